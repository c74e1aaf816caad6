"""One set of rules for sbatch's arguments, a template's directives and SBATCH_* variables."""

import os
from importlib.metadata import requires, version

import pytest

from hhrf_nipype.errors import InputError
from hhrf_nipype.workflows.plugins.slurm.arguments import SbatchArguments
from hhrf_nipype.workflows.plugins.slurm.bundles import Bundle
from hhrf_nipype.workflows.plugins.slurm.commands import SlurmError, scancel
from tests.studies import TinyStudy
from tests.workflows.plugins.slurm.toy import toy_workflow

OURS = {"--job-name", "--output", "--mem", "--cpus-per-task"}


@pytest.fixture(autouse=True)
def no_site(monkeypatch):
    for name in [x for x in os.environ if x.startswith(("SBATCH_", "SLURM_CLUSTERS"))]:
        monkeypatch.delenv(name)


@pytest.fixture
def added(tmp_path):
    """The options that we add to the user's."""
    node = toy_workflow(tmp_path, 2).get_node("square")
    node.base_dir = str(tmp_path)

    def added(arguments="", template="#!/bin/bash"):
        words = SbatchArguments(arguments, template).for_job(Bundle({1: node}, tmp_path / "a/b"))
        return {word.partition("=")[0] for word in words if word not in arguments}

    return added


def directive(text):
    return f"#!/bin/bash\n\n  # it's a remark\n#SBATCH {text}  # isn't it\nmodule load python"


@pytest.mark.parametrize(
    ("option", "spellings", "variable"),
    [
        ("--mem", ["--mem=1G", "--mem 1G", "--mem-per-cpu=1G"], "SBATCH_MEM_PER_NODE"),
        ("--cpus-per-task", ["-c2", "-H -c 2", "--cpus-per-t=2"], "SBATCH_CPUS_PER_GPU"),
        ("--output", ["-o my.log", "--out=my.log"], "SBATCH_OUTPUT"),
        ("--job-name", ["-HJ mine", "--job-name=mine"], "SBATCH_JOB_NAME"),
    ],
)
def test_what_the_user_gives_replaces_ours(added, monkeypatch, option, spellings, variable):
    for text in spellings:
        assert added(text) == added(template=directive(text)) == OURS - {option}
    monkeypatch.setenv(variable, "1")
    assert added() == OURS - {option}


@pytest.mark.parametrize(
    "text",
    [
        "--array=1-2",
        "--arr 1-2",
        "-a1-2",
        "-HQ",
        "--quiet",
        "-W",
        "--wait",
        "--wrap=true",
        "--test-only",
        "-M other",
        "--cluster=other",
        "hetjob",
        "--comment='open",
    ],
)
def test_what_no_job_may_have(added, text):
    with pytest.raises(InputError, match="The sbatch argument"):
        added(text)
    with pytest.raises(InputError, match="The template's directive"):
        added(template=f"#!/bin/bash\n#SBATCH {text}")


@pytest.mark.parametrize("name", ["SBATCH_ARRAY_INX", "SBATCH_WAIT", "SBATCH_CLUSTERS"])
def test_variables_that_no_job_may_have(added, monkeypatch, name):
    monkeypatch.setenv(name, "1")
    with pytest.raises(InputError, match=f"The variable {name} cannot be used"):
        added()


def test_what_only_looks_alike_is_left_alone(added, monkeypatch):
    monkeypatch.setenv("SBATCH_CLUSTERS", "other")
    monkeypatch.setenv("SLURM_CLUSTERS", "other")
    monkeypatch.setenv("SBATCH_WAIT_ALL_NODES", "1")
    monkeypatch.setenv("SBATCH_CPUS_PER_TASK", "4")  # sbatch has no such variable.
    text = "-Aacct -qlong -pmain --mem-bind=local --wait-all-nodes=1 --cluster-constraint=a"
    text += " --account=a --qos=q --comment='not -a 1' --open-mode=append --time=5"
    assert added(text) >= OURS and added(template=directive(text)) == OURS
    assert added(template="#!/bin/bash\ncd /\n#SBATCH --array=1-2 --mem=1G") == OURS


@pytest.mark.parametrize("clusters", ["a,b", "all"])
def test_nothing_is_cancelled_on_several_clusters(tmp_path, monkeypatch, capsys, clusters):
    monkeypatch.setenv("SLURM_CLUSTERS", clusters)
    with pytest.raises(SlurmError, match="several clusters"):
        scancel([77])
    assert TinyStudy(tmp_path).run("--plugin", "SLURM", "--dry-run") == 2
    assert "SLURM_CLUSTERS names several clusters" in capsys.readouterr().err


def test_no_nipype_is_allowed_that_is_newer_than_the_tested_one():
    major, minor = map(int, version("nipype").split(".")[:2])
    (requirement,) = (x for x in requires("hhrf_nipype") if x.startswith("nipype"))
    assert f"<{major}.{minor + 1}" in requirement
