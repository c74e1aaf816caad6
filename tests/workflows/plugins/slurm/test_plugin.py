import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from nipype import Function, Node

from hhrf_nipype.workflows.plugins.slurm.commands import SlurmError
from hhrf_nipype.workflows.plugins.slurm.plugin import HHRFSLURMPlugin, stop_orphans
from tests.slurm_cluster import frozen_controller
from tests.studies import wait_for
from tests.workflows.plugins.slurm.toy import run, toy_workflow
from tests.workflows.slurm_queue import jobs

pytestmark = pytest.mark.usefixtures("slurm")


def add_up(values):
    return sum(values)


@pytest.fixture
def start_driver(tmp_path):
    """Start a driver in its own process, with one job running and one pending."""
    drivers = []

    def start():
        code = (
            "import signal, sys; from tests.workflows.plugins.slurm.toy import *;"
            "from pathlib import Path; signal.signal(signal.SIGINT, signal.default_int_handler);"
            "run(toy_workflow(Path(sys.argv[1]), [2, 3], n_procs=2))"
        )
        root = Path(__file__).parents[4]
        drivers.append(subprocess.Popen([sys.executable, "-c", code, tmp_path], cwd=root))
        wait_for(lambda: len(jobs(tmp_path)) == 2 and jobs(tmp_path, "RUNNING"))
        return drivers[-1]

    yield start
    for driver in drivers:
        driver.kill()
        driver.wait()


def test_mapnode_resources_and_cache_in_an_awkward_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("LOGNAME")
    monkeypatch.setenv("SQUEUE_PARTITION", "elsewhere")
    folder = tmp_path / 'it\'s "50%j" $(é) done; #1'
    events = []

    def run_on(items):
        workflow = toy_workflow(folder, items, mem_gb=1.5, n_procs=2)
        return run(workflow, status_callback=lambda node, event: events.append((node.name, event)))

    single = run_on([2])
    assert single.job == [[str(jobs(folder)[0]), "1536", "2", sys.executable]]
    assert run_on([2, 3]).y == [4, 9]
    assert len(jobs(folder)) == 2, "only the new item is a job; collating is none"
    assert ("_square1", "end") in events
    assert run_on([2, 3]).job[1][1:3] == ["1536", "2"]
    assert len(jobs(folder)) == len(list(folder.glob("toy/batch/*/job.log"))) == 2


def test_results_reach_the_next_node(tmp_path):
    workflow = toy_workflow(tmp_path, [2, 3])
    total = Node(Function(function=add_up), name="total")
    workflow.connect(workflow.get_node("square"), "y", total, "values")
    graph = workflow.run(plugin=HHRFSLURMPlugin(plugin_args={"max_jobs": 1}))
    assert [node.result.outputs.out for node in graph if node.name == "total"] == [13]
    assert len(jobs(tmp_path)) == 3


def test_users_arguments_win(tmp_path):
    workflow = toy_workflow(tmp_path / "back\\slash", 2, mem_gb=999, n_procs=99)
    outputs = run(workflow, sbatch_args="--mem-per-cpu=300 -c 1 --comment='two words'")
    assert outputs.job[1:3] == [None, "1"]
    assert len(list(tmp_path.glob("*/toy/batch/*/job.log"))) == 1


def test_rejection_shows_the_message_of_sbatch(tmp_path):
    with pytest.raises(SlurmError, match=r"toy.square could not(?s:.*)invalid partition.*nowhere"):
        run(toy_workflow(tmp_path, 2), sbatch_args="--partition=nowhere")


def test_cancelled_pending_job_is_not_an_old_result(tmp_path, background):
    toy_workflow(tmp_path, 2).run(plugin="Linear")
    outcome = background(run, toy_workflow(tmp_path, 3), sbatch_args="--hold")
    (job_id,) = wait_for(lambda: jobs(tmp_path, "PENDING"))
    subprocess.run(["scancel", str(job_id)], check=True)
    with pytest.raises(SlurmError, match=f"job {job_id} of node toy.square was cancelled"):
        outcome.result(60)


def test_cancelled_running_job_stops_the_rest(tmp_path, gate, background):
    outcome = background(run, toy_workflow(tmp_path, [2, 3]))
    wait_for(lambda: len(jobs(tmp_path)) == 2 and gate.with_suffix(".reached").exists())
    job_id = jobs(tmp_path)[0]
    subprocess.run(["scancel", str(job_id)], check=True)
    with pytest.raises(SlurmError, match=f"job {job_id} of node toy.square._square0 was cancel"):
        outcome.result(60)
    assert not jobs(tmp_path, "PENDING", "RUNNING")


@pytest.mark.parametrize("in_driver", [False, True])
def test_failing_node(tmp_path, in_driver):
    with pytest.raises(SlurmError, match=r"toy.square failed(?s:.*)no negative numbers"):
        run(toy_workflow(tmp_path, -1, run_without_submitting=in_driver))
    assert len(jobs(tmp_path)) == (0 if in_driver else 1)
    assert len(list(tmp_path.glob("crash-*"))) == 1


@pytest.mark.parametrize(("status", "file_patience"), [(0, 0.3), (1, 600)])
def test_job_that_dies_before_python_shows_its_log(tmp_path, background, status, file_patience):
    """Files are worth a long wait only if the job may have succeeded."""
    template = f"#!/bin/bash\necho no such module; exit {status}"
    workflow = toy_workflow(tmp_path, 2)
    outcome = background(run, workflow, template=template, file_patience=file_patience)
    with pytest.raises(SlurmError, match=r"ended without a result(?s:.*)no such module"):
        outcome.result(60)


@pytest.mark.parametrize("way", ["argument", "directive", "variable"])
def test_a_failure_shows_the_log_that_the_user_chose(tmp_path, monkeypatch, way):
    log = f"{tmp_path}/my-%j.log"
    if way == "variable":
        monkeypatch.setenv("SBATCH_OUTPUT", log)
    directive = f"#SBATCH --output={log}\n" * (way == "directive")
    template = f"#!/bin/bash\n{directive}echo no such module; exit 1"
    with pytest.raises(SlurmError, match=r"The end of .*my-\d+\.log:\nno such module"):
        run(
            toy_workflow(tmp_path, 2),
            template=template,
            sbatch_args=f"-o {log}" * (way == "argument"),
        )


def test_squeue_outage_is_not_completion(tmp_path, gate, background, monkeypatch):
    calls, real_run = [], subprocess.run

    def recording_run(command, **options):
        done = real_run(command, **options)
        calls.append((command[0], done.returncode))
        return done

    outcome = background(run, toy_workflow(tmp_path, [2, 3]), squeue_interval=0)
    wait_for(lambda: len(jobs(tmp_path, "RUNNING")) == 2 and gate.with_suffix(".reached").exists())
    (tmp_path / "broken.conf").write_text("not a configuration\n")
    with monkeypatch.context() as patch:
        patch.setenv("SLURM_CONF", str(tmp_path / "broken.conf"))
        patch.setattr(subprocess, "run", recording_run)
        wait_for(lambda: calls.count(("squeue", 1)) >= 20)
    gate.unlink()
    assert outcome.result(60).y == [4, 9]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_interrupted_driver_cancels_its_jobs(tmp_path, gate, start_driver, number):
    driver = start_driver()
    driver.send_signal(number)
    assert driver.wait(60) in (128 + number, -signal.SIGINT)
    assert not jobs(tmp_path, "PENDING", "RUNNING")


def test_rerun_cancels_only_the_orphans_of_a_killed_driver(
    tmp_path, gate, start_driver, background
):
    driver = start_driver()
    orphans = jobs(tmp_path)
    with pytest.raises(SlurmError, match="Another run is using"):
        run(toy_workflow(tmp_path, [4, 5]))
    assert jobs(tmp_path, "PENDING", "RUNNING") == orphans
    os.kill(driver.pid, signal.SIGKILL)
    driver.wait()
    background(run, toy_workflow(tmp_path / "other", 2), sbatch_args="--hold")
    bystander = wait_for(lambda: jobs(tmp_path / "other"))
    seen = []

    def open_gate(node, event):
        seen.append(jobs(tmp_path, "CANCELLED"))
        gate.unlink(missing_ok=True)

    assert run(toy_workflow(tmp_path, [4, 5]), status_callback=open_gate).y == [16, 25]
    assert seen[0] == orphans
    assert jobs(tmp_path, "PENDING") == bystander


def test_orphans_end_by_themselves_when_the_controller_is_unreachable(
    tmp_path, gate, start_driver, slurm
):
    driver = start_driver()
    wait_for(gate.with_suffix(".reached").exists)
    driver.kill()
    driver.wait()
    told = []
    with frozen_controller(slurm):
        stop_orphans(tmp_path / "toy" / "batch", on_waiting=told.append)
        logs = [path.read_text() for path in tmp_path.glob("toy/batch/*/job.log")]
    assert "will now end by themselves" in told[0] and "Socket timed out" in told[0]
    assert len(logs) == 1 and "no longer wanted" in logs[0], "the running one, before we go on"
    gate.unlink()
    wait_for(lambda: len(jobs(tmp_path, "FAILED")) == 2)
    assert not list(tmp_path.rglob("result_*"))
