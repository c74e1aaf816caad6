"""What users and runners of BIDS Apps expect: their flags, logs/, and no need of a home."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from hhrf_nipype import InputOptions, load_results
from hhrf_nipype.cli.parser import parse
from hhrf_nipype.report.text.citation import as_latex, as_markdown
from hhrf_nipype.workflows import init_fmriprep_wf, init_hhrf_bids_wf
from tests.cli.test_geometries import VERTICES
from tests.io.image_files import save_dtseries
from tests.studies import TinyStudy, simulate

WITHOUT_A_HOME = """
import pwd, sys

def unknown(uid):
    raise KeyError(uid)

pwd.getpwuid = unknown
from hhrf_nipype.cli.run import main
sys.exit(main())
"""


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("--task x -w w -vv", "--task x --work-dir w --verbose"),
        ("--task-id x --task_id y", "--task x,y"),
        ("--stats-model m.json --random-seed 7", "--model m.json --seed 7"),
        *((f"--task x {flag} 3", "--task x --n-procs 3") for flag in ("--nprocs", "--nthreads")),
        ("--task x --n_cpus=3 --mem_mb 1536", "--task x --n-procs 3 --mem-gb 1.5"),
        ("--task x --mem-mb 8G", "--task x --mem-gb 8"),
        ("--task x --session-label a b --filters run=1", "--task x --filters ses=a ses=b run=1"),
        ("--task x --skip_bids_validator --skip-bids-validation --notrack", "--task x"),
    ],
)
def test_other_spellings(theirs, ours):
    first, second = (
        vars(parse(f"in out group --derivatives d {x}".split())) for x in (theirs, ours)
    )
    assert {x for x in first if first[x] != second[x]} <= {"command", "skip_bids_validator"}


def test_the_workflow_keeps_its_first_name():
    assert init_fmriprep_wf is init_hhrf_bids_wf


def test_a_filter_file_reaches_the_graph_by_a_relative_path(tmp_path, monkeypatch):
    study = TinyStudy(tmp_path, simulate(n_runs=2))
    monkeypatch.chdir(tmp_path)
    Path("filters.json").write_text(json.dumps({"bold": {"run": 2}}))
    assert study.run("--bids_filter_file", "filters.json") == 0
    assert [run["name"] for run in study.record()["runs"]] == [f"sub-0{n}_run-2" for n in "123"]


def test_logs_hold_each_tasks_methods_and_command(tmp_path):
    study = TinyStudy(tmp_path)
    for path in list(study.bids.rglob("*task-demo*")):
        path.with_name(path.name.replace("task-demo", "task-other")).write_bytes(path.read_bytes())

    def read(name):
        return (study.output / "logs" / name).read_text("utf-8")

    study.fit("--sign-flips", 5)
    assert study.run("--task", "other", "--contrast", "it's=faces - houses") == 0
    for name in ("CITATION.md", "CITATION.tex"):
        assert (
            read(name).count("Data from 3 subjects") == 2 and read(name).count("sign flips") == 1
        )
    cited = set(re.findall(r"\\citealp{(\w+)}", read("CITATION.tex")))
    assert sorted(re.findall(r"@article{(\w+),", read("CITATION.bib"))) == sorted(cited)
    assert {"degras2014", "lauter1996", "nichols2002"} <= cited
    assert "- Degras D, Lindquist MA (2014). A hierarchical model" in read("CITATION.md")

    echoed = subprocess.check_output(
        ["bash", "-ec", "hhrf() { printf '%s\\n' \"$@\"; }\n" + read("command.txt")], text=True
    )
    second = study.command("--task", "other", "--contrast", "it's=faces - houses")
    assert echoed.splitlines() == [*study.command("--sign-flips", 5), *second]

    # A failure changes nothing. A new result replaces its own sections, and no others.
    before = read("command.txt")
    assert study.run("--contrast", "c=nothing") == 2 and read("command.txt") == before
    workflow = init_hhrf_bids_wf(
        bids_dir=study.bids,
        derivatives_dir=study.derivatives,
        output_dir=study.output,
        inputs=InputOptions(task="demo"),
        report=False,
    )
    workflow.base_dir = str(study.work.parent)
    workflow.run()
    assert read("CITATION.md").count("Data from") == 2 and "sign flips" not in read("CITATION.md")
    assert "nichols" not in read("CITATION.bib")
    assert re.findall(r"# task-(\w+?)_", read("command.txt")) == ["other"]


def test_users_text_stays_text_in_the_methods():
    text = "\\input{x} 5%\n\n$a_b$ *c* <i> [d](e) @f a--b"
    assert as_latex(text) == (
        r"\textbackslash{}input\{x\} 5\% \$a\_b\$ *c* \textless{}i\textgreater{} [d](e) @f a-{}-b"
    )
    assert as_markdown(text) == r"\\input{x} 5% \$a_b\$ \*c\* \<i\> \[d\](e) \@f a-\-b"


@pytest.mark.slow
def test_a_user_without_a_home_or_a_name(tmp_path):
    """As in a container that is run with --user."""
    study = TinyStudy(tmp_path)
    for label, (run,) in study.arrays().items():
        path = study.file("space-fsLR_den-91k_bold.dtseries.nii", label)
        save_dtseries(path, run.series.T, VERTICES)
    words = [x for x in study.command("--data-format", "cifti") if x != "--no-report"]
    kept = {x: os.environ[x] for x in ("PATH", "NUMBA_CACHE_DIR") if x in os.environ}
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_A_HOME, *words, "--plugin", "MultiProc"],
        env=kept,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "no-mesh" in [x.code for x in load_results(study.output).warnings]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bids", "out"]
