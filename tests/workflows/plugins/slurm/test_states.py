"""What the watcher makes of squeue's lines over time, for the states that need a real site."""

from types import SimpleNamespace

import pytest

from hhrf_nipype.workflows.plugins.slurm import commands, watcher
from hhrf_nipype.workflows.plugins.slurm.bundles import Bundle
from tests.workflows.plugins.slurm.toy import toy_workflow

MINUTE, DAY = 60, 24 * 3600


class Queue:
    """A watcher of some jobs, on a clock that the test sets."""

    def __init__(self, folder, monkeypatch, n_jobs=1):
        self.now, self.lines, self.told = 0, [], []
        monkeypatch.setattr(watcher, "time", SimpleNamespace(monotonic=lambda: self.now))
        monkeypatch.setattr(commands, "_call", self.call)
        self.watcher = watcher.Watcher({"squeue_interval": 0}, 5, self.told.append)
        node = toy_workflow(folder, 2).get_node("square")
        node.base_dir = str(folder)
        (folder / "outcomes").mkdir()
        for number in range(1, n_jobs + 1):
            self.watcher.add(number, Bundle({number: node}, folder))

    def call(self, *command):
        self.asked = command
        return "".join(f"{line}|main|/job.sh\n" for line in self.lines)

    def at(self, seconds, *lines):
        """The message of any failure, once squeue has printed id, state, reason and priority."""
        self.now, self.lines = seconds, lines or self.lines
        return "".join(failure.message for failure in self.watcher.poll())


@pytest.fixture
def queue(tmp_path, monkeypatch):
    return Queue(tmp_path, monkeypatch)


@pytest.mark.parametrize(
    ("line", "shown"),
    [
        ("PENDING|InvalidAccount|1", "InvalidAccount"),
        ("PENDING|Priority|1", "Priority"),
        ("PENDING|QOSMaxJobsPerUserLimit|1", "QOSMaxJobsPerUserLimit"),
        ("PENDING|AssocGrpCPUMinutesLimit|1", "AssocGrpCPUMinutesLimit"),
        ("PENDING|PartitionNodeLimit|1", "PartitionNodeLimit"),
        ("PENDING|Nodes are DOWN | DRAINED, or 5|1", "Nodes are DOWN | DRAINED, or 5"),
        ("PENDING|JobHeldUser|0", "JobHeldUser"),
        ("PENDING|JobHeldAdmin|0", "JobHeldAdmin"),
        ("SUSPENDED|None|0", "SUSPENDED"),
        ("OF_TOMORROW|Because|1", "OF_TOMORROW: Because"),
    ],
)
def test_a_wait_is_shown_and_borne_for_a_week(queue, line, shown):
    assert not any(queue.at(second, f"1|{line}") for second in (0, 1, 2, 17, 6 * DAY))
    assert queue.told == [f"Jobs waiting in the queue: 1 ({shown})"]
    assert f"will not start ({shown}); no job has run for a week" in queue.at(7 * DAY)


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("RESV_DEL_HOLD|Reservation ours was deleted", "correct --reservation"),
        ("REQUEUE_HOLD|launch failure limit exceeded requeued held", "--exclude the nodes"),
        ("PENDING|user env retrieval failed requeued held", "leave out --export"),
        ("SPECIAL_EXIT|JobHeldUser", "SLURM has held it"),
        ("OF_TOMORROW|Because", "SLURM has held it"),
    ],
)
def test_a_job_that_slurm_holds_stops_the_run_at_once(queue, line, cure):
    assert cure in queue.at(0, f"1|{line}|0")


@pytest.mark.parametrize(
    ("reason", "cure"),
    [
        ("QOSMaxWallDurationPerJobLimit", "--time"),
        ("AssocMaxCpuMinutesPerJobLimit", "--time"),
        *((x, "limits per job") for x in ("MaxMemPerLimit", "AssocMaxCpuPerNode", "QOSMinGRES")),
        ("QOSNotAllowed", "--qos"),
        ("DependencyNeverSatisfied", "--dependency"),
    ],
)
def test_a_fault_of_the_request_is_believed_after_five_minutes_of_its_own(queue, reason, cure):
    assert not queue.at(0, "1|PENDING|Priority|1")
    assert not queue.at(DAY, f"1|PENDING|{reason}|1") and cure in queue.told[-1]
    assert not any(queue.at(DAY + second) for second in range(0, 5 * MINUTE, 10))
    assert cure in queue.at(DAY + 5 * MINUTE)


def test_no_wait_counts_while_another_job_of_the_run_runs(tmp_path, monkeypatch):
    queue, waiting = Queue(tmp_path, monkeypatch, n_jobs=2), "2|PENDING|PartitionConfig|1"
    assert not queue.at(0, "1|RUNNING|None|1", waiting) and not queue.at(DAY)
    assert not queue.at(DAY + 4 * MINUTE, "1|PENDING|BeginTime|1", waiting)
    assert "SLURM job 2 " in queue.at(DAY + 5 * MINUTE)


@pytest.mark.parametrize("step", [1, -1])
def test_in_a_federation_the_cluster_that_runs_a_job_counts(queue, step):
    assert not queue.at(0, *["1|REVOKED|None|1", "1|RUNNING|None|1"][::step]) and not queue.told
    assert {"--federation", "--sibling"} <= set(queue.asked)
    assert "ran out of time" in queue.at(9, *["1|REVOKED|None|1", "1|TIMEOUT|TimeLimit|1"][::step])
