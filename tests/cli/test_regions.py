"""--regions and --participants, from the files to the four long tables."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from hhrf_nipype import ImageOptions, InferenceOptions, InputError, fit_arrays, load_results
from hhrf_nipype.model.inference.multiplicity import fdr_adjusted
from hhrf_nipype.workflows import init_hhrf_wf
from tests.studies import (
    BOLD,
    CONTRAST,
    EVENTS,
    MASK,
    TR,
    TinyStudy,
    assert_same_maps,
    maps_of,
    read_maps,
    save_image,
    simulate,
)

X, Y, Z = np.indices(MASK.shape)
NAMES = ["front", "=ball", "own"]
FILES = {"tests": "tests", "curves": "curves", "subjects": "subjects"}
FILES["subject_curves"] = "subjectcurves"


def regions_of(number):
    """They overlap, and the first reaches beyond the brain mask."""
    return [Y == 0, (X - 3) ** 2 + (Y - 1) ** 2 + (Z - 1) ** 2 <= 1, (X == 2) & (number % 3 == Z)]


def write_inputs(study):
    folder = study.folder
    save_image(folder / "front.nii.gz", regions_of(0)[0].astype("u1"))
    (folder / "spheres.tsv").write_text("name\tx\ty\tz\tradius\n=ball\t39\t-5\t-5\t3\n")
    for number, label in enumerate(study.subjects):
        save_image(folder / f"sub-{label}_own.nii", regions_of(number)[2].astype("u1"))
    rows = [f"sub-{x};{int(x) ** 2 % 7},5;{20190300 + int(x)};n/a\n" for x in study.subjects]
    (folder / "scores.csv").write_text("participant_id;score;date;effect\n" + "".join(rows[::-1]))
    return [str(folder / x) for x in ("front.nii.gz", "spheres.tsv", "sub-{subject}_own.nii")]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = TinyStudy(tmp_path_factory.mktemp("regions"), simulate(6))
    more = ["--participants", study.folder / "scores.csv", "--covariates", "score"]
    more += ["--group-by", "group", "--contrast", CONTRAST, "--sign-flips", 20]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hhrf_nipype.io.outputs.write._ROWS_AT_ONCE", 30)
        study.fit("--regions", *write_inputs(study), *more)
    return study


def scores(study):
    return {"score": {label: int(label) ** 2 % 7 + 0.5 for label in study.subjects}}


def test_regions_equal_arrays_of_their_mean_series(study):
    def means(run, number):
        each = [run.series[:, own[MASK]].mean(axis=1) for own in regions_of(number)]
        return replace(run, series=np.column_stack(each))

    expected = fit_arrays(
        {x: [means(run, n)] for n, (x, (run,)) in enumerate(study.subjects.items())},
        contrasts=dict([CONTRAST.split("=")]),
        groups=study.groups,
        covariates=scores(study),
        inference=InferenceOptions(sign_flips=20),
    )
    found = read_maps(study.output)
    wanted = {key: x for key, x in maps_of(expected).items() if key.quantity in ("z", "response")}
    for key, values in wanted.items():
        assert_allclose(found[key], values, atol=2e-3, err_msg=str(key))
    assert study.record()["region_sizes"] == {"front": [9, 9], "=ball": [6, 6], "own": [3, 3]}
    assert len(list(study.output.glob("group/*"))) < 45 and not list(study.output.glob("sub-*"))


def test_the_files_are_the_tables_as_pandas_reads_them(study):
    results = load_results(study.output)
    for name, ending in FILES.items():
        (path,) = study.output.glob(f"group/*_{ending}.tsv")
        table = results.table(name)
        stored = pd.read_csv(path, sep="\t", dtype={"subject": str})
        assert stored.region.unique().tolist() == ["front", "'=ball", "own"]
        both = (x.drop(columns="region").dropna(axis=1, how="all") for x in (stored, table))
        assert_frame_equal(*both, check_dtype=False)


def test_each_row_has_the_values_of_its_maps(study):
    results = load_results(study.output)
    tests = results.table("tests").fillna({"versus": "", "term": ""})
    assert len(tests) == 3 * 3 * 6
    for (contrast, group, versus, term), rows in tests.groupby(
        ["contrast", "group", "versus", "term"]
    ):
        keys = {"group": group.replace("all", ""), "versus": versus, "term": term}
        assert rows.region.tolist() == NAMES
        for column in ("effect", "z", "p", "fwe_p"):
            assert_allclose(rows[column], results.get(column, contrast=contrast, **keys), 1e-6)
        assert_allclose(
            rows.effect_se**2, results.get("variance", contrast=contrast, **keys), 1e-5
        )
        assert_allclose(rows.fdr_p, fdr_adjusted(rows.p.to_numpy()))
        assert set(rows.n_subjects) == {3 if keys["group"] and not versus else 6}
        is_condition = contrast in results.conditions and not (versus or term)
        assert rows.peak_time.notna().all() == is_condition
        if is_condition:
            curves = results.get("response", condition=contrast, group=keys["group"])
            assert_allclose(rows.peak_time[1:], results.times[curves[1:].argmax(axis=1)], atol=0.3)

    curve = results.table("curves").query(
        "region == 'own' and condition == 'houses' and group == 'old'"
    )
    assert_allclose(curve.time, results.times)
    assert_allclose(
        curve.response_se, results.get("response_se", condition="houses", group="old")[2]
    )
    keys = {"condition": "houses", "subject": "04"}
    curve = results.table("subject_curves").query("condition == 'houses' and subject == '04'")
    assert_allclose(curve.response, results.get("unshrunk_response", **keys).ravel())
    rows = results.table("subjects").query("contrast == 'houses' and subject == '04'")
    assert_allclose(rows.effect, results.get("unshrunk_amplitude", **keys))
    assert_allclose(rows.latency, results.get("latency", **keys))
    about = {"participant_id": "sub-04", "group": "young", "score": 2.5, "date": 20190304}
    assert rows[list(about)].drop_duplicates().to_dict("records") == [about]
    assert rows.participant_effect.isna().all()


def test_new_questions_of_regions_give_all_that_a_full_run_does(study, tmp_path):
    full = TinyStudy(tmp_path, study.subjects)
    more = ["--participants", tmp_path / "scores.csv", "--group-model", "C(group) + age"]
    more += ["--contrast", CONTRAST, "--contrast", "both=faces + houses", "--sign-flips", 20]
    expected = full.fit("--regions", *write_inputs(full), *more)
    asked = {"contrasts": {"both": "faces + houses"}, "group_model": "C(group) + age"}
    results = load_results(study.output).test(**asked)
    del expected[next(key for key in expected if key.quantity == "shape_p" and key.versus)]
    del expected[next(key for key in expected if key.quantity == "shape_fdr_p" and key.versus)]
    assert maps_of(results).keys() == expected.keys()
    assert_same_maps(maps_of(results), expected)
    for name in FILES:
        assert_frame_equal(results.table(name), load_results(full.output).table(name), atol=1e-4)


def test_a_changed_region_reads_only_its_subject_again(tmp_path):
    study = TinyStudy(tmp_path)
    regions = write_inputs(study)

    def read():
        z = study.fit("--regions", *regions)[("z", "faces", *[""] * 6)]
        return z, {x.name: x.stat().st_mtime_ns for x in study.work.rglob("series_*.npys")}

    z, times = read()
    save_image(tmp_path / "sub-02_own.nii", (X == 1).astype("u1"))
    later_z, later = read()
    assert [x for x in times if times[x] != later[x]] == ["series_sub-02.npys"]
    assert later_z[2] < z[2]


@pytest.mark.slow
def test_a_workflow_takes_regions_and_participants(study, tmp_path):
    regions = write_inputs(study)
    workflow = init_hhrf_wf(images=ImageOptions(regions=regions[:1]), report=False)
    workflow.base_dir = str(tmp_path)
    workflow.get_node("inputnode").inputs.trait_set(
        functional_runs=study.files(BOLD),
        events_files=study.files(EVENTS),
        confounds_files=study.files("desc-confounds_timeseries.tsv"),
        repetition_time=TR,
        slice_time_ref=0,
        mask=[os.fspath(study.file("space-MNI152NLin2009cAsym_desc-brain_mask.nii.gz"))] * 6,
        regions=regions,
        participants=[str(study.bids / "participants.tsv"), str(study.folder / "scores.csv")],
        group_model="C(group) + score",
    )
    (write,) = [node for node in workflow.run() if node.name == "write"]
    outputs, results = write.result.outputs, load_results(study.output)
    assert len(outputs.table_files) == 4 and len(outputs.z_maps) == 2
    ours = load_results(outputs.output_dir)
    conditions = "contrast in ['faces', 'houses']"
    expected = results.table("subjects").query(conditions).reset_index(drop=True)
    assert_frame_equal(ours.table("subjects"), expected, atol=1e-4)
    keys = {"contrast": "faces", "covariate": "score"}
    assert_allclose(ours.get("z", **keys), results.get("z", **keys), atol=1e-4)


@pytest.fixture
def said(tmp_path, capsys):
    """What a dry run of a small study prints, and its status."""
    study = TinyStudy(tmp_path)
    write_inputs(study)

    def said(*words):
        status = study.run("--dry-run", *(tmp_path / x if "." in x else x for x in words))
        return status, "".join(capsys.readouterr())

    return said


def test_a_region_outside_the_brain_is_refused(said, tmp_path):
    save_image(tmp_path / "skull.nii", (~MASK).astype("u1"))
    status, text = said("--regions", "front.nii.gz", "skull.nii")
    assert status and "skull.nii: the region 'skull' lies outside every subject's masks" in text


def test_subjects_masks_that_a_shell_has_listed_get_a_warning(said):
    assert "{subject} in place" in said("--regions", "sub-01_own.nii", "sub-02_own.nii")[1]
    assert "in place" not in said("--regions", "sub-{subject}_own.nii")[1]


def test_an_atlas_for_noise_is_refused_beside_regions():
    with pytest.raises(InputError, match="give it among the regions"):
        ImageOptions(regions=["a.nii"], atlas="b.nii")


@pytest.mark.parametrize(
    ("table", "flags", "refused", "message"),
    [
        ("participant_id,iq\nP1,90\n", [], True, "more.csv: sub-01 has no row"),
        ("id,iq\n01,90\n", [], True, "more.csv has no column 'participant_id'"),
        ("participant_id,iq\n01,90\n02,95\n", ["--covariates", "iq"], True, "sub-03 has no row"),
        ("participant_id,age\n01,1\n02,2\n03,3\n", ["--covariates", "age"], True, "both have"),
        (
            "participant_id,iq\n01,9\n02,8\n02,7\n",
            ["--regions", "front.nii.gz"],
            False,
            "has gaps",
        ),
    ],
)
def test_faults_of_a_joined_table_are_named(said, tmp_path, table, flags, refused, message):
    (tmp_path / "more.csv").write_text(table)
    status, text = said("--participants", "more.csv", *flags)
    assert bool(status) == refused and message in text
