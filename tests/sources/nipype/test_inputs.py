import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from nipype.algorithms.modelgen import SpecifySPMModel
from nipype.interfaces.base import Bunch

from hhrf_nipype.errors import InputError
from hhrf_nipype.options import InputOptions
from hhrf_nipype.sources.fmriprep.discovery import discover
from hhrf_nipype.sources.nipype.inputs import (
    study_from_files,
    study_from_session_info,
    study_from_subject_info,
)
from tests.sources.nipype.given import EVENTS, N_VOLUMES, SECONDS, bunch, image, specify, volumes


def test_every_route_gives_the_same_runs():
    motion = np.arange(6.0 * N_VOLUMES).reshape(-1, 6)
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    stem = "sub-01/func/sub-01_task-x_run-1"
    bold = image(f"{stem}_space-MNI_desc-preproc_bold.nii")
    events, confounds = f"{stem}_events.tsv", f"{stem}_desc-confounds_timeseries.tsv"
    Path(events).write_text("onset\tduration\ttrial_type\n14\t.5\ta\n1.4\t.5\ta\n20\t0\tb\n")
    Path("task-x_bold.json").write_text('{"RepetitionTime": 2}')
    np.savetxt(confounds, motion, delimiter="\t", header="\t".join(names), comments="")
    info = bunch(regressors=motion.T.tolist(), regressor_names=names)
    expected = discover(".", ".", InputOptions(task="x")).subjects
    assert expected[0].runs[0].events == EVENTS
    for study in (
        study_from_session_info([specify([bold], [info])], **SECONDS),
        study_from_subject_info([[info]], [[bold]], **SECONDS),
        study_from_subject_info(dict(info.items()), bold, **SECONDS),
        study_from_files([[bold]], [[events]], confounds_files=[confounds], repetition_time=2),
    ):
        assert json.loads(json.dumps(asdict(study)))["subjects"] == [asdict(expected[0])]


def test_scans_as_units_and_lists_of_volumes():
    files = volumes("f")
    info = specify([files], model=SpecifySPMModel, output_units="scans")
    (run,) = study_from_session_info([info], units="scans", repetition_time=2).runs
    assert (run.files, run.n_volumes, run.events) == (files, N_VOLUMES, EVENTS)


def test_seconds_declared_as_scans_are_refused():
    info = specify([image("f.nii")], [bunch(onsets=[[14, 1.4], [40]])])
    study = study_from_session_info([info], units="scans", repetition_time=2)
    assert "Check the units" in study.problems[0]


def test_amplitudes_modulators_regressors_and_outliers():
    np.savetxt("rp.txt", np.arange(6 * N_VOLUMES).reshape(-1, 6))
    Path("outliers.txt").write_text("3\n7\n")
    info = bunch(
        onsets=[[0, 6, 12], [20]],
        amplitudes=[[1], [2.5]],
        tmod=[1, 0],
        pmod=[Bunch(name=["rt"], poly=[2], param=[[1, 2, 6]]), None],
    )
    sessions = specify(
        [image("f.nii")],
        [info],
        realignment_parameters=["rp.txt"],
        outlier_files=["outliers.txt"],
        high_pass_filter_cutoff=np.inf,
    )
    study = study_from_session_info([sessions], slice_time_ref=0.25, **SECONDS)
    (run,) = study.runs
    amplitudes = {name: [row[2] for row in rows] for name, rows in run.events.items()}
    assert amplitudes == {
        "a": [1, 1, 1],
        "a_x_rt": [-2, -1, 3],
        "a_x_rt_pow2": pytest.approx([4 - 14 / 3, 1 - 14 / 3, 9 - 14 / 3]),
        "a_x_time": pytest.approx([-0.1, 0, 0.1]),
        "b": [2.5],
    }
    assert list(run.confounds) == [f"Realign{n}" for n in range(1, 7)]
    assert (run.censored, run.high_pass, run.start_time) == ([3, 7], None, 0.5)
    assert any("moves negative onsets to 0" in note for note in study.notes)
    direct = study_from_subject_info([[info]], [[run.files]], **SECONDS)
    assert direct.runs[0].events == run.events


def test_bunches_keep_negative_onsets():
    study = study_from_subject_info(bunch(onsets=[[-4], [20]]), image("f.nii"), **SECONDS)
    assert study.runs[0].events["a"] == [[-4, 0.5, 1]]


def test_subjects_keep_their_own_values_when_sorted_and_collapsed():
    first, second = specify([image("b1.nii"), image("b2.nii")]), specify([image("a.nii")])
    smoothed = [[image("sb1.nii"), image("sb2.nii")], volumes("sa")]
    study = study_from_session_info(
        [first, second[0]],
        units="secs",
        repetition_time=[2, 3],
        subject_labels=["sub-b", "a"],
        functional_runs=smoothed,
        groups=["old", "young"],
        covariates={"age": [70, 20]},
    )
    described = [(x.label, x.group, x.covariates["age"], x.runs[0].tr) for x in study.subjects]
    assert described == [("a", "young", 20, 3), ("b", "old", 70, 2)]
    assert [run.files for run in study.runs] == [smoothed[1], smoothed[0][:1], smoothed[0][1:]]


@pytest.mark.parametrize("nothing", [[], [np.nan], np.array([])])
def test_a_condition_may_be_empty_in_a_run(nothing):
    pmod = [None, Bunch(name=["rt"], poly=[1], param=[[]]), None]
    info, file = bunch(onsets=[[14, 1.4], nothing], pmod=pmod), image("f.nii")
    for study in (
        study_from_session_info([specify([file], [info])], **SECONDS),
        study_from_subject_info([[info]], [[file]], **SECONDS),
    ):
        assert study.runs[0].events == {"a": EVENTS["a"]}
        assert "No event of b has an onset" in " ".join(study.notes)


def test_one_bunch_cannot_serve_several_series():
    study = study_from_subject_info([[bunch()]], [[[image("1.nii"), image("2.nii")]]], **SECONDS)
    (problem,) = study.problems
    assert "are concatenated into one run" in problem


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"conditions": [], "onsets": [], "durations": []}, "has no conditions"),
        ({"onsets": [[], []]}, "has no event"),
        ({"onsets": [[1, np.nan], [2]]}, "finite numbers"),
        ({"durations": [[1, 2, 3], [1]]}, "3 values for 2 onsets"),
        ({"amplitudes": [[np.nan], [1]]}, "finite numbers"),
        ({"regressors": [[1, 2]]}, "2 values but the run has 24"),
        ({"conditions": ["a", "a"]}, "two conditions named 'a'"),
        ({"pmod": [Bunch(name=["rt"], poly=[1], param=[[1]])]}, "each of the 2 onsets"),
    ],
)
def test_broken_models_are_problems(fields, message):
    file = image("f.nii")
    for study in (
        study_from_session_info([specify([file], [bunch(**fields)])], **SECONDS),
        study_from_subject_info([[bunch(**fields)]], [[file]], **SECONDS),
    ):
        (problem,) = study.problems
        assert message in problem
        assert file in problem


def test_odd_grids_repeated_images_and_lists_out_of_order_are_problems():
    files = [image(f"sub-{n}_bold.nii") for n in (1, 2)]
    odd = image("odd.nii", (3, 2, 2, N_VOLUMES))
    study = study_from_subject_info([bunch()] * 4, [odd, *files, files[0]], **SECONDS)
    assert "is given for both" in study.problems[1]
    assert study.problems[0].startswith(f"{odd} is on another grid")
    smoothed = [image(f"ssub-{n}_bold.nii") for n in (2, 1)]
    info = [specify([file]) for file in files]
    study = study_from_session_info(info, functional_runs=smoothed, **SECONDS)
    assert "same order" in study.problems[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"units": "ms"}, "'secs' or 'scans'"),
        ({"repetition_time": 2000}, "not milliseconds"),
        ({"groups": ["a"]}, "1 values for 2 subject"),
        ({"subject_labels": ["2", "1"]}, "order of the images"),
        ({"subject_labels": ["x", "x"]}, "sub-1, sub-2 are given as runs of one subject"),
        ({"functional_runs": ["f.nii"]}, "1 entries"),
    ],
)
def test_arguments_that_do_not_fit_are_refused(arguments, message):
    info = [specify([image(f"sub-{n}_bold.nii")]) for n in (1, 2)]
    with pytest.raises(InputError, match=message):
        study_from_session_info(info, **SECONDS | arguments)


def test_the_runs_of_one_subject_are_not_taken_for_subjects():
    info = specify([image(f"sub-1_run-{n}_bold.nii") for n in (1, 2)])
    assert len(study_from_session_info(info, **SECONDS).subjects) == 1
    assert len(study_from_session_info(info, subject_labels=["1"], **SECONDS).runs) == 2
    unnamed = specify([image(f"run{n}.nii") for n in (1, 2)])
    with pytest.raises(InputError, match="subjects or runs"):
        study_from_session_info(unnamed, **SECONDS)


def names_of(study):
    assert study.problems == []
    return [run.name for run in study.runs]


def by_every_route(paths, **arguments):
    """An entry for each image, as a join over all iterables gives."""
    files = list(map(image, paths))
    Path("events.tsv").write_text("onset\tduration\ttrial_type\n14\t.5\ta\n20\t0\tb\n")
    yield lambda: study_from_session_info([specify([x]) for x in files], **SECONDS | arguments)
    yield lambda: study_from_subject_info([bunch()] * len(files), files, **SECONDS | arguments)
    events = ["events.tsv"] * len(files)
    yield lambda: study_from_files(files, events, **{"repetition_time": 2} | arguments)


def iterated(pattern, runs=(2, 1)):
    return [f"sub-pilot/{pattern.format(s=s, r=r)}" for r in runs for s in ("07", "03")]


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("_run_id_{r}_subject_id_{s}/smooth/filtered_func_data.nii.gz", "sub-{s}_run-{r}"),
        ("_subject_id_sub-{s}/_run_0{r}/smooth/mapflow/_smooth0/f.nii", "sub-{s}_run-{r}"),
        ("_fwhm_6_run_{r}_subj_a_{s}_width_3/f.nii", "sub-a_{s}_run-{r}"),
        ("_participant_label_{s}_session_id_t{r}/f.nii", "sub-{s}_ses-t{r}"),
        ("_run_{r}_subject_group_a_subject_id_{s}/run_model/f.nii", "sub-{s}_run-{r}"),
        ("_run_{r}_subject_{s}/sub_smooth/mapflow/_sub_smooth{r}/f.nii", "sub-{s}_run-{r}"),
        ("_subject_{s}_task_name_t{r}/f.nii", "sub-{s}_task-t{r}"),
        ("_in_file_..data..sub-{s}_run-{r}_bold.nii/f.nii", "sub-{s}_run-{r}"),
        ("sub-{s}/run{r}.feat/filtered_func_data.nii.gz", "sub-{s}_run-{r}"),
        ("swsub-{s}_dir-{r}_bold.nii", "sub-{s}_dir-{r}"),
    ],
)
def test_runs_are_grouped_by_their_paths(pattern, name):
    expected = {
        name.format(s=s, r=r): pattern.format(s=s, r=r) for s in ("03", "07") for r in "12"
    }
    for read in by_every_route(iterated(pattern), groups=["old", "young"]):
        study = read()
        assert sorted(names_of(study)) == list(expected)
        assert all(run.files[0].endswith(expected[run.name]) for run in study.runs)
        assert [subject.group for subject in study.subjects] == ["young", "old"]
        assert "as runs of 2 subject(s)" in " ".join(study.notes)


def test_runs_are_grouped_by_their_labels_with_values_per_run_or_per_subject():
    arguments = {"subject_labels": list("yxyx"), "covariates": {"age": [70, 20, 70, 20]}}
    arguments |= {"run_entities": [{"ses": x} for x in "aabb"], "repetition_time": [3, 2]}
    for read in by_every_route([f"{n}.nii" for n in range(4)], **arguments):
        study = read()
        assert names_of(study) == [f"sub-{x}_ses-{ses}" for x in "xy" for ses in "ab"]
        assert [Path(run.files[0]).stem for run in study.runs] == list("1302")
        assert [(x.covariates["age"], x.runs[1].tr) for x in study.subjects] == [(20, 2), (70, 3)]
        assert "subject_labels" not in " ".join(study.notes)


def test_a_label_per_subject_renames_those_of_the_folders():
    for read in by_every_route(iterated("_run_{r}_subject_{s}/f.nii"), subject_labels=["b", "a"]):
        assert names_of(read()) == [f"sub-{x}_run-{n}" for x in "ab" for n in (2, 1)]


def test_runs_may_be_joined_before_subjects():
    files = [[image(f"_subject_id_{s}/_run_id_{r}/f.nii") for r in (1, 2)] for s in ("01", "02")]
    for study in (
        study_from_session_info([[specify([x]) for x in own] for own in files], **SECONDS),
        study_from_subject_info([[[bunch()]] * 2] * 2, files, **SECONDS),
    ):
        assert [[run.files[0] for run in x.runs] for x in study.subjects] == files
        assert "subject_labels" not in " ".join(study.notes)
    with pytest.raises(InputError, match="sub-01, sub-02 are given as runs of one subject"):
        study_from_subject_info([[bunch()] * 2] * 2, list(zip(*files, strict=True)), **SECONDS)


@pytest.mark.parametrize(
    ("pattern", "arguments", "message"),
    [
        ("_fwhm_{r}_subject_id_{s}/f.nii", {}, "processed in two ways"),
        ("_fwhm_{r}_subject_{s}/f.nii", {"subject_labels": list("abab")}, "give run_entities"),
        ("_fwhm_{r}_subject_{s}/f.nii", {"run_entities": [{"ses": "a"}] * 4}, "in two ways"),
        (
            "_run_{r}_subject_{s}/f.nii",
            {"subject_labels": list("aabb"), "run_entities": [{"run": n} for n in "1212"]},
            "runs of one subject",
        ),
        ("_id_{s}_run_id_{r}/f.nii", {}, "name runs, but no subjects"),
        ("_run_{r}_subject_{s}/f.nii", {"groups": list("abba")}, "a, b for the runs of sub-07"),
        ("_run_{r}_subject_{s}/f.nii", {"groups": list("abc")}, "one for each of the 4 entries"),
        ("_run_{r}_subject_{s}/f.nii", {"subject_labels": list("aabb")}, "runs of one subject"),
        ("{r}{s}.nii", {"subject_labels": list("ab")}, "2 values for 4 entries"),
    ],
)
def test_entries_that_cannot_be_grouped_are_refused(pattern, arguments, message):
    for read in by_every_route(iterated(pattern), **arguments):
        with pytest.raises(InputError, match=message):
            read()


@pytest.mark.parametrize(
    ("pattern", "labels", "count", "warning"),
    [
        ("{r}{s}.nii", None, 4, "each of the lists' 4 entries is taken for another person"),
        ("_run_{r}_subject_{s}/f.nii", list("abcd"), 4, "the tests count them twice"),
        ("mapflow/_subject_smooth{r}{s}/f.nii", None, 4, "Nothing names the subjects"),
        ("_run_{r}_subject_{s}/f.nii", ["03", "07"], 2, "sub-07 have the label 03"),
        ("_subject_{s}{r}/f.nii", None, 4, "their paths call them 072, 032, 071, 031"),
    ],
)
def test_a_doubt_about_who_is_who_is_told(pattern, labels, count, warning):
    for read in by_every_route(iterated(pattern), subject_labels=labels):
        study = read()
        assert len(study.subjects) == count and warning in " ".join(study.notes)


def test_labelled_entries_are_runs_if_their_designs_or_their_entities_differ():
    files = list(map(image, iterated("_x_{r}_subject_{s}/f.nii")))
    arguments = SECONDS | {"subject_labels": list("abab")}
    study = study_from_subject_info(
        [bunch(onsets=[[n], [9]]) for n in range(4)], files, **arguments
    )
    assert len(study.subjects) == 2 and "They are taken as two runs" in " ".join(study.notes)
    arguments["run_entities"] = [{"run": n} for n in (1, 1, 2, 2)]
    study = study_from_subject_info([bunch()] * 4, files, **arguments)
    assert len(study.subjects) == 2 and "two runs" not in " ".join(study.notes)


def test_a_second_join_may_repeat_a_subjects_values_for_each_run():
    files = [[image(f"{s}{r}.nii") for r in "12"] for s in "ab"]
    repeated = {"subject_labels": [[7, 7], [3, 3]], "repetition_time": [[2, 2], [3, 3]]}
    study = study_from_subject_info([[bunch()] * 2] * 2, files, **SECONDS | repeated)
    assert [(x.label, x.runs[1].tr) for x in study.subjects] == [("3", 3), ("7", 2)]
    with pytest.raises(InputError, match=r"7, 3 for one entry.*join the runs first"):
        study_from_subject_info([[bunch()] * 2] * 2, files, subject_labels=[[7, 3]] * 2, **SECONDS)


def test_bunches_take_the_options_of_the_command():
    runs = [[image(f"{label}{n}.nii") for n in (1, 2)] for label in "xyz"]
    three = {"conditions": ["a", "b", "err"], "durations": [[1]] * 3}
    usual, faultless = (bunch(onsets=[[14], [20], errors], **three) for errors in ([30], []))
    arguments = {
        "subject_labels": list("xyz"),
        "run_entities": [[{"ses": "pre"}, {"session": "post"}]] * 3,
        "covariates": {"age": [20, 30, np.nan]},
        "rename": ["ab=a,b"],
        "nuisance_conditions": ["err"],
        "split_by": "ses",
        "onset_shift": -2,
        "dummy_scans": 1,
        "exclude": ["sub-x_ses-post"],
        **SECONDS,
    }
    info = [[usual, usual], [faultless, bunch(onsets=[[1], []])], [usual, usual]]
    problems = study_from_subject_info(info, runs, **arguments).problems
    assert [problem.rpartition("--exclude ")[2] for problem in problems] == [
        "sub-z or --skip-unusable."
    ]
    info[1][1] = bunch(onsets=[[900], [950]])
    study = study_from_subject_info(info, runs, skip_unusable=True, **arguments)
    assert [(run.name, run.nuisance_events, run.censored) for run in study.runs] == [
        ("sub-x_ses-pre", {"err": [[28, 1, 1]]}, [0]),
        ("sub-y_ses-pre", {}, [0]),
    ]
    assert study.runs[0].events == {"ab_pre": [[12, 1, 1], [18, 1, 1]]}
    assert [entry.cause for entry in study.left_out] == ["excluded", *["unusable"] * 3]
    assert "count from another moment" in study.left_out[1].reason


def test_given_tables_are_placed_by_the_outliers_beside_them():
    rows = np.arange(2.0 * (N_VOLUMES - 1)).reshape(-1, 2)
    table = "sub-1_task-x_seg-A_timeseries.tsv"
    np.savetxt(table, rows, delimiter="\t", header="V1\tM1", comments="")
    flags = np.arange(N_VOLUMES) == 5
    np.savetxt("sub-1_task-x_outliers.tsv", flags, header="framewise_displacement", comments="")
    info = bunch(regressors=[rows[:, 0].tolist()])
    (run,) = study_from_subject_info(info, table, **SECONDS).runs
    assert (run.n_volumes, run.absent, run.censored) == (N_VOLUMES, [5], [5])
    assert run.confounds["UR1"][4:7] == [8, 0, 10]


def test_lists_that_are_out_of_step_are_never_skipped():
    files = [image(f"sub-{n}_bold.nii") for n in (1, 2, 3)]
    info = [specify([file]) for file in files]
    swapped = [files[0], files[2], files[1]]
    study = study_from_session_info(info, functional_runs=swapped, skip_unusable=True, **SECONDS)
    assert "same order" in study.problems[0]
