"""The options that reshape a study's conditions, confounds and masks."""

import shutil

import numpy as np
import pytest

from hhrf_nipype.errors import InputError
from hhrf_nipype.io.study.confounds import STRATEGIES
from tests.sources.datasets import (
    BOLD,
    CONFOUNDS,
    MASK,
    N_VOLUMES,
    design_notes,
    names,
    noise,
    said,
    write_image,
    write_table,
)

RUN, MOTION = "sub-1_task-x", STRATEGIES["motion"]
TRIALS = "onset duration trial_type rt|2 3 a 0.9|20 3 b n/a|50 3 c 1.5|60 3 b 2.4"


def run_with(data, events, **options):
    data[RUN].as_by_fmriprep().events(events)
    return data.discover(**options)


@pytest.mark.parametrize(
    ("options", "durations"),
    [
        ({"duration_column": "rt", "missing_duration": 2}, [0.9, 2, 1.5, 2.4]),
        ({"duration_column": "rt,duration"}, [0.9, 3, 1.5, 2.4]),
        ({"duration_column": "none", "missing_duration": 0}, [0, 0, 0, 0]),
    ],
)
def test_durations_from_other_columns(data, options, durations):
    (run,) = run_with(data, TRIALS, **options).runs
    assert [row[1] for row in sorted(row for x in run.events.values() for row in x)] == durations


def test_columns_in_milliseconds(data):
    (problem,) = run_with(data, "onset duration trial_type|2500 750 a|60000 500 a").problems
    assert "--onset-column onset:ms" in problem
    assert "--duration-column duration:ms" in data.discover(onset_column="onset:ms").problems[0]
    (run,) = data.usable(onset_column="onset:ms", duration_column="duration:ms").runs
    assert run.events == {"a": [[2.5, 0.75, 1], [60, 0.5, 1]]}


def test_a_few_slightly_negative_durations_are_skipped_or_replaced(data):
    study = run_with(data, TRIALS.replace("60 3", "60 -0.013"))
    assert study.runs[0].events["b"] == [[20, 3, 1]]
    assert "slightly negative duration: 1" in said(study)
    assert data.usable(missing_duration=3).runs[0].events["b"] == [[20, 3, 1], [60, 3, 1]]
    assert "--missing-duration" in run_with(data, TRIALS.replace(" 3", " -0.013")).problems[0]


@pytest.mark.parametrize(("other", "warns"), [(0.1, True), (1, False), (0, False)])
def test_durations_of_zero_beside_brief_ones(data, other, warns):
    study = run_with(data, TRIALS.replace("3 a", "0 a").replace(" 3 ", f" {other} "))
    assert ("0 in a; brief in b, c" in " ".join(design_notes(study))) == warns


def test_columns_of_labels_are_listed_with_their_values_in_all_runs(data):
    data.fill("task-x_run-1", "task-x_run-2", subjects="1")
    for run, kind in {"1": "face", "2": "house"}.items():
        data[f"{RUN}_run-{run}"].events(f"onset duration rt kind|2 1 0.4 {kind}|50 20 0.7 n/a")
    assert "label them: kind (face, n/a, house)." in said(data.usable())


def test_merged_conditions_are_modulated_as_one(data):
    options = {"rename": ["ac=a, c", "other=b"], "modulators": ["ac:rt"], "conditions": ["ac"]}
    (run,) = run_with(data, TRIALS, **options).runs
    assert list(run.events) == ["ac", "ac_x_rt"]
    np.testing.assert_allclose(run.events["ac_x_rt"], [[2, 3, -0.3], [50, 3, 0.3]])


def test_names_may_be_swapped_and_may_hold_commas(data):
    (run,) = run_with(data, TRIALS.replace(" c ", " c,d "), rename=["a=b", 'b=a,"c,d"']).runs
    onsets = {name: [row[0] for row in rows] for name, rows in run.events.items()}
    assert onsets == {"a": [20, 60], "b": [2, 50]}


def test_nuisance_conditions_are_not_conditions(data):
    study = run_with(data, TRIALS, conditions=["a"], nuisance_conditions=["b"])
    assert (study.conditions, list(study.runs[0].nuisance_events)) == (["a"], ["b"])
    (run,) = run_with(
        data, TRIALS.replace("2.4", "n/a"), amplitude_column="rt", nuisance_conditions=["b"]
    ).runs
    assert (run.events["a"], run.nuisance_events["b"][0]) == ([[2, 3, 0.9]], [20, 3, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rename": ["x=a,d"]}, "'d'. Choose --rename from: a, b, c"),
        ({"rename": ["x=a"], "conditions": ["a", "b"]}, "--conditions from: b, c, x"),
        ({"rename": ["x=a", "y=a"]}, "two names"),
        ({"rename": ["a,b"]}, "not understood"),
        ({"nuisance_conditions": ["d"]}, "Choose --nuisance-conditions from: a, b, c"),
        ({"nuisance_conditions": ["a"], "conditions": ["a"]}, "in both"),
        ({"duration_column": "RTs"}, "--duration-column one of: onset, duration, trial_type, rt"),
        ({"split_by": "ses"}, "has the entity 'ses' in its name. Give --split-by one of: task"),
        ({"split_by": "subject"}, "no group to test"),
        ({"task": "x,y"}, "no task 'y'"),
        ({"extra_confounds": "absent"}, "Correct --extra-confounds"),
    ],
)
def test_options_that_match_nothing(data, options, message):
    with pytest.raises(InputError, match=message):
        raise InputError(*run_with(data, TRIALS, **options).problems)


def test_sessions_are_pooled_with_a_warning_or_split(data):
    data.fill("ses-pre_task-x").fill("ses-post_task-x", subjects="12")
    assert "Sessions (post, pre) are pooled in 2 subject(s)" in said(data.usable())
    study = data.usable(split_by="session")
    assert (study.conditions, study.notes) == (["a_post", "a_pre", "b_post", "b_pre"], [])
    assert [list(run.events) for run in study.subjects[2].runs] == [["a_pre", "b_pre"]]


def test_several_tasks(data):
    data.fill("task-x", "task-y", "task-z", subjects="1")
    data["sub-1_task-y"].events("onset duration trial_type|2 1 a|50 1 c")
    study = data.usable(task="x, task-y")
    assert (study.entities["task"], study.conditions) == ("x+y", ["a", "b", "c"])
    assert names(study) == ["sub-1_task-x", "sub-1_task-y"]
    (note,) = study.notes
    assert note.startswith("Tasks (x, y) are pooled")
    assert data.usable(task="x,y", split_by="task").conditions == ["a_x", "a_y", "b_x", "c_y"]


def test_a_confound_without_values_is_left_out_of_its_run(data):
    data[RUN].as_by_fmriprep(csf=["n/a"] * N_VOLUMES, **noise(["white_matter"]))
    study = data.usable(confounds=["wm_csf"])
    assert list(study.runs[0].confounds) == ["white_matter"]
    assert study.notes == ["Confounds left out of sub-1 for being n/a: csf."]


@pytest.mark.parametrize(
    "path",
    [
        "sub-1/func/sub-1_task-x_run-01_desc-physio_timeseries.tsv",
        "sub-1_task-x_run-1_confounds.tsv",
        "sub-1/task-x_run-1/desc-confounds_regressors.tsv",
    ],
)
def test_extra_confounds(data, path):
    data.fill("task-x_run-1", subjects="1")
    columns, options = noise(["pulse", "breath"]), {"extra_confounds": str(data.root / "more")}
    write_table(data.root / "more" / path, columns | {"remark": ["fine"] * N_VOLUMES})
    write_table(data.root / "more/sub-1_task-x_run-2_timeseries.tsv", noise(["other"]))
    found = data.usable(**options).runs[0].confounds
    assert (list(found), found["pulse"]) == ([*MOTION, *columns], columns["pulse"])
    chosen = data.usable(confounds=["rot_x", "b*"], **options)
    assert list(chosen.runs[0].confounds) == ["rot_x", "breath"]
    data.fill("task-x_run-1", subjects="2")
    assert "no table for sub-2_task-x_run-1" in data.discover(**options).problems[0]


def test_only_the_components_that_tedana_rejected_are_confounds(data):
    data.fill(subjects="1")
    folder, columns = data.root / "tedana", noise(["ICA_00", "ICA_01", "ICA_02"], N_VOLUMES - 2)
    write_table(folder / f"{RUN}_desc-ICA_mixing.tsv", columns)
    options = {"extra_confounds": str(folder), "confounds": ["none"]}
    assert "metrics.tsv does not exist" in data.discover(**options).problems[0]
    write_table(folder / f"{RUN}_desc-tedana_metrics.tsv", {"Component": [], "classification": []})
    assert "judges 0 components" in data.discover(**options).problems[0]
    verdicts = {"Component": list(columns), "classification": ["accepted", "rejected", "accepted"]}
    write_table(folder / f"{RUN}_desc-tedana_metrics.tsv", verdicts)
    assert "38 rows but its run has 40" in data.discover(**options).problems[0]
    errors = noise(["rmse_mean", "rmse_median"], N_VOLUMES - 2)
    write_table(folder / f"{RUN}_desc-confounds_timeseries.tsv", errors)
    write_table(folder / f"{RUN}_desc-globalSignal_timeseries.tsv", noise(["x"], N_VOLUMES - 2))
    (run,) = data.usable(dummy_scans=2, **options).runs
    assert (run.confounds, run.censored) == ({"ICA_01": [0, 0, *columns["ICA_01"]]}, [0, 1])


def test_copies_of_files_are_passed_over(data):
    run = data[RUN].as_by_fmriprep()
    expected = data.usable().subjects
    write_image(run.derived(f"{BOLD}.nii"), N_VOLUMES)
    write_image(run.derived(MASK.removesuffix(".gz")))
    run.derived(CONFOUNDS.replace("timeseries", "regressors")).write_text("stale")
    study = data.usable()
    assert (study.subjects, len(study.notes)) == (expected, 2)


def test_aroma_series_are_offered_and_can_be_chosen(data):
    run = data[RUN].as_by_fmriprep()
    aroma = run.derived("space-B_desc-smoothAROMAnonaggr_bold.nii.gz")
    shutil.copy(run.derived(f"{BOLD}.nii.gz"), aroma)
    with pytest.raises(InputError, match="give --filters desc=smoothAROMAnonaggr"):
        data.discover(space="B")
    study = data.usable(space="B", filters=["desc=smoothAROMAnonaggr"], repetition_time=2)
    assert study.runs[0].files == [str(aroma)]


def test_nearly_equal_grids_take_the_usual_one(data):
    data.fill()
    write_image(data[RUN].derived(f"{BOLD}.nii.gz"), N_VOLUMES, affine=np.diag([1, 1, 1.02, 1]))
    study = data.usable()
    assert (len(study.runs), study.grid_files) == (3, study.runs[1].files)
    assert f"on theirs: {RUN}_" in said(study)
