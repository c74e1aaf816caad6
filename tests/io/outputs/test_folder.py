"""An output folder under kills, full disks, second writers and second spaces."""

import errno
import itertools
import os
import shutil
import sys
from pathlib import Path

import pytest

from hhrf_nipype import InputError, InputOptions
from hhrf_nipype.cli.run import main
from hhrf_nipype.interfaces import WriteReport
from hhrf_nipype.io.outputs.file_names import analysis_name
from hhrf_nipype.io.outputs.folder import finished_analyses, publishing, sole_writer
from hhrf_nipype.io.outputs.record import ANALYSIS
from hhrf_nipype.simulation.bids import SPACE
from hhrf_nipype.workflows import init_hhrf_bids_wf
from tests.studies import BOLD, TinyStudy, assert_same_maps, edit_json, read_maps

MNI, T1W, NONE = ({"task": "x", **x} for x in ({"space": "MNI"}, {"space": "T1w"}, {}))
OLD, NEW = ["group/both", "sub-1/old"], ["group/both", "group/new", "sub-2/new"]


def publish(folder, content, names=(), entities=MNI):
    with publishing(folder, entities) as (staging, pages):
        for name in [*names, *pages.values(), analysis_name(entities)]:
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text(content)
        record = {"pages": pages, "content": content, "files": [*names, *pages.values()]}
        ANALYSIS.save(staging / analysis_name(entities), record)
    return pages["report"]


def whole_result(path):
    record = ANALYSIS.load(path)
    assert {(path.parents[1] / name).read_text() for name in record["files"]} == {
        record["content"]
    }
    return record["content"]


def listing(folder):
    return sorted(path.relative_to(folder) for path in folder.rglob("*"))


def is_killed(act, step):
    """Run in a process that dies, with no cleaning up, before its step-th call on a file."""
    if not (child := os.fork()):
        calls = itertools.count()
        is_on_file = ("open", "os.", "shutil.")
        sys.addaudithook(
            lambda x, _: x.startswith(is_on_file) and next(calls) == step and os._exit(9)
        )
        try:
            act()
            os._exit(0)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, 9)
    return status == 9


def no_links(*_):
    raise OSError(errno.EPERM, "Operation not permitted")


@pytest.mark.parametrize("has_links", [True, False])
def test_a_kill_at_any_moment_leaves_a_whole_result(tmp_path, monkeypatch, has_links):
    if not has_links:
        monkeypatch.setattr(Path, "hardlink_to", no_links)
    folder, seen = tmp_path / "out", []
    publish(tmp_path / "clean", "third", ["group/third"])
    for step in itertools.count():
        shutil.rmtree(folder, ignore_errors=True)
        publish(folder, "old", OLD)
        was_killed = is_killed(lambda: publish(folder, "new", NEW), step)
        seen += map(whole_result, finished_analyses(folder))
        # Whoever goes by the visible analysis file finds no mixture either.
        assert {whole_result(x) for x in folder.glob("group/*.json")} <= {"old", "new"}
        publish(folder, "third", ["group/third"])
        assert listing(folder) == listing(tmp_path / "clean")
        if not was_killed:
            break
    assert len(seen) == step + 1 and seen == sorted(seen, reverse=True)
    assert seen.count("old") > 10 and seen.count("new") > 10


def test_a_second_space_gets_pages_of_its_own_and_each_keeps_them(tmp_path):
    expected = [
        "task-x_report.html",
        "task-x_space-T1w_report.html",
        "task-x_space-none_report.html",
    ]
    for content in ("first", "second"):
        names = [publish(tmp_path, content + x.get("space", ""), [], x) for x in (MNI, T1W, NONE)]
        assert names == expected
    assert [(tmp_path / x).read_text() for x in names] == ["secondMNI", "secondT1w", "second"]
    assert publish(tmp_path, "other", [], {"task": "xy", "space": "T1w"}) == "task-xy_report.html"

    (tmp_path / analysis_name(MNI)).unlink()
    assert publish(tmp_path, "alone", [], T1W) == expected[0]
    assert not (tmp_path / expected[1]).exists()
    assert publish(tmp_path, "back", [], MNI) == "task-x_space-MNI_report.html"
    assert (tmp_path / expected[0]).read_text() == "alone"


def test_a_claim_admits_its_own_nodes_and_other_spaces_only(tmp_path):
    folder, work = tmp_path / "out", tmp_path / "work"
    with sole_writer(folder, MNI, work):
        with sole_writer(folder, MNI, work / "write"), sole_writer(folder, T1W, tmp_path):
            pass
        for other in (work, tmp_path / "work2" / "write"):
            refusal = pytest.raises(InputError, match=f"from the work folder {work}")
            with refusal, sole_writer(folder, MNI, other):
                pass
    with sole_writer(folder, MNI, tmp_path):
        pass
    assert not listing(folder)


def with_pages(study, *more):
    return main([word for word in study.command(*more) if word != "--no-report"])


def contents(study):
    files = [*study.output.glob("group/*"), *study.output.glob("*.html")]
    return {path: path.read_bytes() for path in files}


@pytest.fixture
def study(tmp_path):
    study = TinyStudy(tmp_path)
    assert with_pages(study) == 0
    return study


@pytest.mark.slow
def test_a_rerun_that_fails_leaves_maps_and_pages_and_says_so(study, monkeypatch, capsys):
    def fill_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(study)
    monkeypatch.setattr("hhrf_nipype.report.page._contents", fill_disk)
    image = study.file(BOLD)
    for fail in (lambda: 0, lambda: os.truncate(image, image.stat().st_size // 2), image.unlink):
        fail()
        assert with_pages(study, "--fdr", 0.2) != 0
        assert "still holds the earlier result task-demo_space" in capsys.readouterr().err
        assert contents(study) == before
    assert with_pages(study, "--task", "other") == 2
    assert "still holds" not in capsys.readouterr().err


@pytest.mark.slow
def test_a_swap_that_was_cut_off_is_read_whole_and_later_completed(study, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr("hhrf_nipype.io.outputs.folder._place", no_links)
        assert study.run("--contrast", "new=-faces") == 1
    hidden = read_maps(study.output)
    assert not contents(study) and any(key.contrast == "new" for key in hidden)
    assert "still holds" not in capsys.readouterr().err
    assert study.run("--work-dir", study.file(BOLD)) == 2
    assert "still holds the earlier result" in capsys.readouterr().err
    assert contents(study) and not list(study.output.glob(".*finished"))
    assert_same_maps(read_maps(study.output), hidden)


@pytest.mark.slow
def test_workflows_and_interfaces_are_second_writers_too(study, monkeypatch):
    monkeypatch.chdir(study.folder)
    places = {"bids_dir": study.bids, "derivatives_dir": study.derivatives}
    workflow = init_hhrf_bids_wf(
        **places, output_dir=study.output, inputs=InputOptions(task="demo")
    )
    workflow.base_dir = workflow.config["execution"]["crashdump_dir"] = str(study.folder)
    with sole_writer(study.output, study.record()["entities"], study.work):
        with pytest.raises(RuntimeError, match=r"Node prepare(?s:.*)Another run is using"):
            workflow.run()
        with pytest.raises(InputError, match="Another run is using"):
            WriteReport(analysis_file=study.analysis_files()[0]).run()


@pytest.mark.slow
def test_the_command_keeps_the_pages_of_a_released_folders_other_space(study, capsys):
    edit_json(study.analysis_files()[0], format_version=2, pages=None)
    before = contents(study)
    for path in list(study.derivatives.rglob(f"*space-{SPACE}*")):
        shutil.copy(path, str(path).replace(SPACE, "other"))
    assert with_pages(study, "--space", "other") == 0
    assert before.items() < contents(study).items()
    report = study.output / "task-demo_space-other_report.html"
    assert f"Report: {report}" in capsys.readouterr().out
    assert 'href="task-demo_space-other_explorer.html' in report.read_text()
