"""Jobs that wait, files that are late, and how often SLURM is asked."""

import os
import subprocess
import time
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import pytest

from hhrf_nipype.workflows.plugins.slurm import backoff
from hhrf_nipype.workflows.plugins.slurm import watcher as slurm_watcher
from hhrf_nipype.workflows.plugins.slurm.commands import SlurmError, sbatch, scancel, squeue
from hhrf_nipype.workflows.plugins.slurm.messages import (
    is_outage,
    is_submit_limit,
)
from tests.studies import wait_for
from tests.workflows.plugins.slurm.toy import run, toy_workflow
from tests.workflows.slurm_queue import jobs

FAILED = "sbatch: error: Batch job submission failed: "
POLICY = "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"


def test_a_request_beyond_the_limits_gets_its_cure_and_then_stops_the_run(
    tmp_path, slurm, background, monkeypatch
):
    told = []
    arguments = {"sbatch_args": "-p short --time=10", "on_waiting": told.append}
    outcome = background(run, toy_workflow(tmp_path, 2), **arguments)
    wait_for(lambda: "(PartitionTimeLimit; lower --time" in "".join(told) or outcome.done())
    assert not outcome.done()
    monkeypatch.setattr(slurm_watcher, "FAULT_PATIENCE", 0)
    with pytest.raises(SlurmError, match=r"toy.square will not start \(PartitionTimeLimit\); low"):
        outcome.result(60)
    assert len(jobs(tmp_path, "CANCELLED")) == 1


def test_a_job_that_slurm_holds_after_it_ran(tmp_path, slurm, background):
    """``RequeueExitHold`` in ``local-slurm`` has this status."""
    template = "#!/bin/bash\necho no licence; exit 42"
    outcome = background(run, toy_workflow(tmp_path, 2), template=template)
    with pytest.raises(SlurmError, match=r"\(SPECIAL_EXIT.*SLURM has held it(?s:.*)no licence"):
        outcome.result(60)
    wait_for(lambda: jobs(tmp_path, "CANCELLED"))


def test_a_job_that_one_of_its_partitions_can_run_waits_and_says_why(tmp_path, slurm, background):
    """While the node is taken, SLURM gives the reason of the partition that it tried last."""
    blocker = tmp_path / "blocker.sh"
    blocker.write_text("#!/bin/bash\nexec sleep 600\n")
    blocker_id = sbatch(["--exclusive", f"--output={tmp_path}/started"], blocker)
    wait_for((tmp_path / "started").exists)
    told = []
    arguments = {"sbatch_args": "-p local,short --time=10", "on_waiting": told.append}
    outcome = background(run, toy_workflow(tmp_path, 2), **arguments)
    sentence = "Jobs waiting in the queue: 1 (PartitionTimeLimit)"
    wait_for(lambda: sentence in told or outcome.done())
    time.sleep(0.4)
    assert sentence in told and all(a != b for a, b in pairwise(told)), "only changes are told"
    scancel([blocker_id])
    assert outcome.result(60).y == 4


def test_squeue_is_asked_ever_less_often(tmp_path, slurm, background, monkeypatch):
    """On a clock that gains a second whenever the driver reads it."""
    clock, asked_at = SimpleNamespace(now=0), []

    def tick():
        clock.now += 1
        return clock.now

    monkeypatch.setattr(backoff, "time", SimpleNamespace(monotonic=tick))
    monkeypatch.setattr(slurm_watcher, "squeue", lambda: asked_at.append(clock.now) or squeue())
    workflow = toy_workflow(tmp_path, 2)
    workflow.config["execution"]["poll_sleep_duration"] = 0.001
    outcome = background(run, workflow, sbatch_args="--hold", squeue_interval=None)
    wait_for(lambda: len(asked_at) >= 7)
    subprocess.run(["scancel", str(jobs(tmp_path)[0])], check=True)
    with pytest.raises(SlurmError, match="was cancelled"):
        outcome.result(60)
    assert [b - a - 1 for a, b in pairwise(asked_at[:7])] == [4, 8, 16, 32, 60, 60]


def test_files_that_appear_long_after_their_job_has_ended(tmp_path, slurm, background):
    """The job leaves its work to the test, which does it after Nipype's own timeout."""
    outcome = background(
        run, toy_workflow(tmp_path, 2), template='#!/bin/bash\n[ "$GO" ] || exit 0'
    )
    wait_for(lambda: jobs(tmp_path, "COMPLETED"))
    time.sleep(0.6)
    (script,) = tmp_path.glob("toy/batch/*/job.sh")
    subprocess.run(["bash", script], env=os.environ | {"GO": "1"}, check=True)
    assert outcome.result(60).y == 4


def test_a_host_that_remembers_missing_files(tmp_path, slurm, background, monkeypatch):
    """As NFS does: what was missing stays so for the driver until its folder is opened."""
    missing, stat, scandir = set(), os.stat, os.scandir

    def remembering(path, **options):
        if not isinstance(path, int) and Path(path).is_relative_to(tmp_path):
            if missing & {Path(path), *Path(path).parents}:
                raise FileNotFoundError(2, "remembered", path)
            if not os.access(path, os.F_OK):
                missing.add(Path(path))
        return stat(path, **options)

    def forgetting(folder):
        missing.difference_update([path for path in missing if path.parent == Path(folder)])
        return scandir(folder)

    (tmp_path / "toy" / "batch").mkdir(parents=True)
    workflow = toy_workflow(tmp_path, 2)
    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", remembering)
        patch.setattr(os, "scandir", forgetting)
        assert not (tmp_path / "toy" / "square" / "result_square.pklz").exists() and missing
        assert background(run, workflow, file_patience=0).result(60).y == 4


@pytest.mark.parametrize(
    ("message", "limit", "outage"),
    [
        (f"sbatch: error: AssocMaxSubmitJobLimit\n{FAILED}{POLICY}", True, False),
        (f"sbatch: error: QOSMaxWallDurationPerJobLimit\n{FAILED}{POLICY}", False, False),
        (FAILED + POLICY, True, False),
        (FAILED + "Resource temporarily unavailable", True, False),
        (FAILED + "Unable to contact slurm controller (connect failure)", False, True),
        (FAILED + "Zero Bytes were transmitted or received", False, True),
        (FAILED + "Invalid account or account/partition combination specified", False, False),
    ],
)
def test_what_sbatch_says(message, limit, outage):
    assert (is_submit_limit(message), is_outage(message)) == (limit, outage)
