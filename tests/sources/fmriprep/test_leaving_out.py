"""Excluded and unusable runs and participants."""

import re

import numpy as np
import pytest

from hhrf_nipype.errors import InputError
from tests.sources.datasets import (
    BOLD,
    CONFOUNDS,
    EVENTS,
    MASK,
    N_VOLUMES,
    names,
    said,
    write_image,
    write_table,
)

ALL = [f"sub-{label}_run-{run}" for label in "123" for run in "12"]
BAD = "sub-2_run-2"


@pytest.fixture
def data(data):
    return data.fill("task-x_run-01", "task-x_run-02")


def left_out(study):
    return [(entry.run, entry.cause) for entry in study.left_out]


def cut_short(path):
    write_image(path, 4000)
    path.write_bytes(path.read_bytes()[:-20])


def with_truncated_image(run):
    run.as_by_fmriprep(4000)
    cut_short(run.derived(f"{BOLD}.nii.gz"))


FAULTS = {
    "has no events": lambda run: run.events("onset duration trial_type"),
    "no events file": lambda run: run.raw("events.tsv").unlink(),
    "stopped early": lambda run: run.as_by_fmriprep(9),
    "too few are left": lambda run: run.as_by_fmriprep(
        **{f"non_steady_state_outlier{k:02}": np.eye(N_VOLUMES)[k] for k in range(25)}
    ),
    "no trial_type column, though": lambda run: run.events(EVENTS.replace("trial_type", "kind")),
    "another grid": lambda run: write_image(
        run.derived(f"{BOLD}.nii.gz"), N_VOLUMES, affine=np.diag([1.2, 1, 1, 1])
    ),
    "truncated or corrupt": lambda run: run.derived(MASK).write_bytes(b"not an image"),
    "confounds_timeseries.tsv beside": lambda run: run.derived(CONFOUNDS).unlink(),
    "versions of the same run": lambda run: write_image(
        run.derived(BOLD.replace("MNI", "MNI_res-2") + ".nii.gz"), N_VOLUMES
    ),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_bad_run_is_refused_with_two_cures_that_work(data, cause):
    FAULTS[cause](data["sub-2_task-x_run-02"])
    (problem,) = data.discover().problems
    assert cause in problem
    assert "milliseconds" not in problem
    assert problem.endswith(f"with --exclude {BAD} or --skip-unusable.")
    excluded, skipped = data.usable(exclude=[BAD]), data.usable(skip_unusable=True)
    assert excluded.subjects == skipped.subjects
    assert names(skipped) == [name for name in ALL if name != BAD]
    assert (left_out(excluded), left_out(skipped)) == ([(BAD, "excluded")], [(BAD, "unusable")])
    assert cause in skipped.left_out[0].reason
    assert excluded.notes == [f"Left out on request: {BAD}."]
    assert skipped.notes == [f"Left out as unusable: {BAD}. {skipped.left_out[0].reason}"]


def test_a_truncated_image_is_skipped(data):
    with_truncated_image(data["sub-2_task-x_run-02"])
    (entry,) = data.usable(skip_unusable=True).left_out
    assert (entry.run, "truncated" in entry.reason) == (BAD, True)


@pytest.mark.parametrize(
    ("entries", "gone"),
    [
        (["sub-2"], ["sub-2_run-1", BAD]),
        (["2"], ["sub-2_run-1", BAD]),
        (["run-002"], ALL[1::2]),
        (["sub-1_run-1,sub-2_task-x_run-02"], ["sub-1_run-1", BAD]),
        ([f"any/where/sub-2_task-x_run-2_{BOLD}.nii.gz"], [BAD]),
        (["sub-2_task-rest", BAD], [BAD]),
    ],
)
def test_exclusions(data, entries, gone):
    study = data.usable(exclude=entries)
    assert [entry.run for entry in study.left_out] == gone
    assert names(study) == [name for name in ALL if name not in gone]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_exclusions_from_a_file(data, encoding):
    path = data.root / "bad runs.txt"
    path.write_text(f'participant_id\r\n\r\n# motion\r\n "{BAD}" # asleep\r\nsub-3;\r\n', encoding)
    study = data.usable(exclude=[str(path)])
    assert names(study) == ALL[:3]
    assert "no run is analysed: sub-3." in said(study)


@pytest.mark.parametrize("line", ["sub-2 run-2", "sub-2\tmoved", "sub-2_2", "sub-2-run-2"])
def test_a_line_that_could_be_misread_is_refused(data, line):
    (path := data.root / "bad.txt").write_text(f"sub-1\n{line}\n")
    with pytest.raises(InputError, match=r"bad\.txt, line 2"):
        data.discover(exclude=[str(path)])


def test_a_slip_in_an_exclusion_is_refused(data):
    (problem,) = data.discover(exclude=["sub-2_run-3"]).problems
    assert problem.endswith("sub-2_run-1, sub-2_run-2.")
    assert "no 'sub-02'" in data.discover(exclude=["sub-02"]).problems[0]
    with pytest.raises(InputError, match=r"absent\.txt does not exist"):
        data.discover(exclude=["absent.txt"])
    assert "fit no run here: sub-3" in said(
        data.usable(exclude=["sub-3"], participant_label=["1"])
    )


def test_the_offered_exclusion_takes_no_other_run(data):
    data["sub-2_task-x"].as_by_fmriprep(50).events("onset duration")
    (problem,) = data.discover().problems
    assert names(data.usable(exclude=re.findall(r"--exclude (\S+)", problem))) == ALL


def test_an_excluded_run_has_no_say_in_the_space(data):
    write_image(data["sub-4_task-x"].derived(BOLD.replace("MNI", "A") + ".nii.gz"), N_VOLUMES)
    assert data.usable(exclude=["sub-4"]).entities["space"] == "MNI"


@pytest.mark.parametrize("skip_unusable", [False, True])
def test_a_fault_of_all_runs_is_one_line_and_is_never_skipped(data, skip_unusable):
    for name in ALL:
        run = data[name.replace("_run-", "_task-x_run-0")]
        run.events("onset duration trial_type start|n/a 1 a 2|n/a 1 a 50")
    (problem,) = data.discover(skip_unusable=skip_unusable).problems
    assert re.search(
        "column onset is n/a for every event. Give --onset-column.*all 6 runs", problem
    )
    assert data.usable(onset_column="start").runs[0].events == {"a": [[2, 1, 1], [50, 1, 1]]}


@pytest.mark.parametrize("value", ["n/a", "old", None])
def test_a_participant_without_a_value(data, value):
    ages = {"sub-1": 20, "sub-3": 30} | ({"sub-2": value} if value else {})
    columns = {"participant_id": list(ages), "age": list(ages.values())}
    write_table(data.root / "raw/participants.tsv", columns)
    (problem,) = data.discover(covariates=["age"]).problems
    assert problem.endswith("with --exclude sub-2 or --skip-unusable.")
    for cure in ({"skip_unusable": True}, {"exclude": ["sub-2"]}):
        study = data.usable(covariates=["age"], **cure)
        assert [(x.label, x.covariates["age"]) for x in study.subjects] == [("1", 20), ("3", 30)]
        assert [entry.run for entry in study.left_out] == ["sub-2_run-1", BAD]
        assert "no run is analysed: sub-2." in said(study)
