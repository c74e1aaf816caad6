"""The command when it, a worker or a job is killed: a clear failure, then a rerun that resumes."""

import os
import signal
import subprocess
import sys
from copy import copy
from pathlib import Path

import pytest

from tests.slurm_cluster import frozen_controller
from tests.studies import CONTRAST, TinyStudy, assert_same_maps, read_maps, wait_for
from tests.workflows.slurm_queue import jobs

pytestmark = pytest.mark.slow

COMMAND = "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler);"
COMMAND += "from hhrf_nipype.cli.run import main; sys.exit(main())"
STALL_WHILE_WRITING = """
import multiprocessing, os, pathlib, time
from hhrf_nipype.io.outputs import write

STALLED = pathlib.Path("stalled").absolute()

def write_quantity(*arguments, real=write.write_quantity, **options):
    real(*arguments, **options)
    (STALLED / str(os.getpid())).touch()
    time.sleep(600)

write.write_quantity = write_quantity
multiprocessing.set_start_method("fork")
"""
FILL_THE_DISK = """
import multiprocessing, pathlib
from nipype.pipeline.engine import nodes

def save(result, folder, name, real=nodes._save_resultfile, **options):
    if "activation" not in name:
        return real(result, folder, name, **options)
    pathlib.Path("/dev/full").write_text("a node's result, even that of its failure")

nodes._save_resultfile = save
multiprocessing.set_start_method("fork")
"""


@pytest.fixture
def study(tmp_path):
    """With finished results, which must stand until the next run has finished."""
    study = TinyStudy(tmp_path)
    study.earlier = study.fit()
    (tmp_path / "stalled").mkdir()
    return study


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return TinyStudy(tmp_path_factory.mktemp("expected")).fit("--contrast", CONTRAST)


@pytest.fixture
def start(study):
    drivers = []

    def start(*options, prelude=""):
        words = [sys.executable, "-c", prelude + COMMAND, *study.command("--contrast", CONTRAST)]
        drivers.append(
            subprocess.Popen(
                [*words, *options],
                cwd=study.folder,
                stderr=subprocess.PIPE,
                text=True,
                process_group=0,
            )
        )
        return drivers[-1]

    yield start
    for driver in drivers:
        driver.kill()
        driver.wait()


def stalled(study):
    return int(wait_for(lambda: list((study.folder / "stalled").iterdir()))[0].name)


def stalling_jobs(study):
    """Bash runs the file in BASH_ENV before a job's script."""
    gate = study.folder / "gate.sh"
    gate.write_text(f"touch {study.folder}/stalled/$SLURM_JOB_ID; exec sleep 600\n")
    return "--plugin", "SLURM", "--sbatch-args", f"--export=ALL,BASH_ENV={gate}"


def failure_of(driver, study):
    """The driver's message. Its pipe closes only when all its workers have gone too."""
    message = driver.communicate(timeout=180)[1]
    assert driver.returncode != 0
    assert "Traceback" not in message
    assert driver.returncode < 0 or "still holds the earlier result task-demo_space" in message
    found = read_maps(study.output)
    assert found.keys() == study.earlier.keys()
    assert_same_maps(found, study.earlier)
    return message


def assert_resumes(study, expected, *options):
    (fit,) = study.work.rglob("fit_chunk-0.npys")
    fitted_at = fit.stat().st_mtime_ns
    assert_same_maps(study.fit("--contrast", CONTRAST, *options), expected)
    assert fit.stat().st_mtime_ns == fitted_at
    assert not list(study.output.glob(".*unfinished"))


@pytest.mark.parametrize(
    ("victim", "number", "message"),
    [
        ("driver", signal.SIGKILL, ""),
        ("worker", signal.SIGKILL, "A worker process died"),
    ],
)
def test_killed_under_multiproc(study, start, expected, capsys, victim, number, message):
    driver = start("--plugin", "MultiProc", prelude=STALL_WHILE_WRITING)
    worker = stalled(study)
    for work_dir in ([], ["--work-dir", study.folder / "other"]):
        assert study.run(*work_dir) == 2
        assert "choose another output folder" in capsys.readouterr().err
    assert not (study.folder / "other").exists()
    other = copy(study)
    other.output = study.folder / "elsewhere"
    assert other.run("--work-dir", study.work.parent) == 2
    assert "choose another work folder" in capsys.readouterr().err
    os.kill(driver.pid if victim == "driver" else worker, number)
    assert message in failure_of(driver, study)
    assert_resumes(study, expected)


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc", "SLURM"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_within_a_step(study, start, expected, request, plugin, number):
    """It goes to the whole process group, as from a terminal or from scancel."""
    if plugin == "SLURM":
        request.getfixturevalue("slurm")
    options = stalling_jobs(study) if plugin == "SLURM" else ("--plugin", plugin)
    driver = start(*options, prelude=STALL_WHILE_WRITING)
    stalled(study)
    os.killpg(driver.pid, number)
    assert "interrupted. Run the same command again to resume" in failure_of(driver, study)
    assert driver.returncode == 128 + number
    assert plugin != "SLURM" or not jobs(study.work, "PENDING", "RUNNING")
    assert_resumes(study, expected)


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_a_full_disk_is_named(study, start, expected, plugin):
    message = failure_of(start("--plugin", plugin, prelude=FILL_THE_DISK), study)
    assert "The disk is full" in message and "memory" not in message
    assert f"the work folder {study.work.parent} has" in message
    assert_resumes(study, expected)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_the_demo_simulates(tmp_path, number):
    words = [sys.executable, "-c", COMMAND.replace("cli.run", "cli.demo"), str(tmp_path)]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as demo:
        wait_for((tmp_path / "bids").exists)
        demo.send_signal(number)
        message = demo.communicate(timeout=60)[1]
    assert demo.returncode == 128 + number
    assert message == "hhrf: interrupted. Run the same command again to resume.\n"


@pytest.mark.parametrize("state", ["PENDING", "RUNNING"])
def test_cancelled_job(study, start, expected, slurm, state):
    if state == "PENDING":
        driver = start("--plugin", "SLURM", "--sbatch-args", "--hold")
        job_id = wait_for(lambda: jobs(study.work, state))[0]
    else:
        driver = start(*stalling_jobs(study))
        job_id = stalled(study)
    subprocess.run(["scancel", str(job_id)], check=True)
    message = failure_of(driver, study)
    assert f"SLURM job {job_id} of node hhrf_demo_wf." in message
    assert "was cancelled" in message
    assert not jobs(study.work, "PENDING", "RUNNING")
    assert_resumes(study, expected)


@pytest.mark.parametrize("plugin", ["SLURM", "MultiProc"])
def test_the_jobs_of_a_killed_driver_are_stopped_by_the_rerun(
    study, start, expected, slurm, plugin
):
    driver = start(*stalling_jobs(study))
    orphan = stalled(study)
    driver.kill()
    failure_of(driver, study)
    assert orphan in jobs(study.work, "RUNNING")
    assert_resumes(study, expected, "--plugin", plugin)
    assert orphan in jobs(study.work, "CANCELLED")


def test_a_local_rerun_needs_no_controller(study, start, expected, slurm):
    driver = start("--plugin", "SLURM", "--sbatch-args", "--hold")
    orphan = wait_for(lambda: jobs(study.work, "PENDING"))[0]
    driver.kill()
    failure_of(driver, study)
    with frozen_controller(slurm):
        assert_resumes(study, expected)
    results = {path: path.stat().st_mtime_ns for path in study.work.rglob("result_*")}
    subprocess.run(["scontrol", "release", ",".join(map(str, jobs(study.work)))], check=True)
    wait_for(lambda: not jobs(study.work, "PENDING", "RUNNING"))
    assert orphan in jobs(study.work, "FAILED")
    assert results == {path: path.stat().st_mtime_ns for path in study.work.rglob("result_*")}


def test_rejected_sbatch(study, start, slurm):
    message = failure_of(start("--plugin", "SLURM", "--sbatch-args", "-p nowhere"), study)
    assert "sbatch: error: invalid partition specified: nowhere" in message


def test_slurm_is_not_installed(study, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(Path(sys.executable).with_name("nothing")))
    assert study.run("--plugin", "SLURM") == 1
    assert "sbatch is not on the PATH" in capsys.readouterr().err
