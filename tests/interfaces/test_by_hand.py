"""The interfaces run with ``.run()``, all in one folder."""

import contextlib
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hhrf_nipype import InputError, load_steps
from hhrf_nipype import interfaces as steps
from hhrf_nipype.cache.array_files import StoredMaps
from hhrf_nipype.model.maps import MapKey
from hhrf_nipype.simulation.studies import TIMES
from tests.studies import (
    ACTIVE,
    AFFINE,
    EVENTS,
    MASK,
    ON_DISK,
    RESPONSE,
    TinyStudy,
    assert_same_maps,
    edit_table,
    read_maps,
    save_image,
    simulate,
)


def run(step, **inputs):
    """With those of the inputs that the step has."""
    names = step.input_spec().copyable_trait_names()
    return step(**{name: inputs[name] for name in inputs if name in names}).run().outputs


def each(step, output, over, **inputs):
    rows = zip(*over.values(), strict=True)
    return [getattr(run(step, **inputs | dict(zip(over, x, strict=True))), output) for x in rows]


def analyse(study, **options):
    """Every step's files, by the names of the inputs that take them."""
    f = {"bids_dir": study.bids, "derivatives_dir": study.derivatives, "task": "demo"} | options
    f |= run(steps.DiscoverFMRIPrep, **f, group_by="group").get()
    f |= run(steps.PrepareStudy, **f).get()
    f["series_files"] = each(steps.ReadSeries, "series_file", {"scans_file": f["scans_files"]})
    f |= run(steps.SelectLocations, **f).get()
    own = {"design_file": f["design_files"], "series_file": f["series_files"]}
    f["regression_files"] = each(steps.RegressSubject, "regression_file", own, **f)
    f["noise_file"] = run(steps.EstimateNoise, **f).noise_file
    f["pilot_file"] = run(steps.PilotHRF, **f).pilot_file
    own["regression_file"] = f["regression_files"]
    f["summaries_files"] = each(steps.WhitenSubject, "summaries_file", own, **f)
    f |= run(steps.EstimateEffectCorrelation, **f).get()
    chunks = {"chunk_index": [0, 1]}
    f["variances"] = each(steps.EstimateEffectVariance, "variance_file", chunks, **f, n_chunks=2)
    f["fits"] = each(steps.FitHRF, "fit_file", {"variance_file": f["variances"]}, **f)
    chunks = {"fit_file": f["fits"]}
    f["flips_files"] = each(steps.SignFlipTest, "flips_file", chunks, **f, sign_flips=9)
    f["maps_files"] = [*f["variances"], *f["fits"], run(steps.CorrectFamilyWise, **f).maps_file]
    for test in (steps.ActivationTest, steps.ShapeTest, steps.SubjectHRFs):
        f["maps_files"] += each(test, "maps_file", chunks, **f)
    return f | {name: paths[0] for name, paths in own.items()} | {"fit_file": f["fits"][0]}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Two analyses in one folder, whose arrays all have the same sizes."""
    study = TinyStudy(tmp_path_factory.mktemp("by hand"), simulate(6, n_runs=2))
    expected = study.fit("--group-by", "group", "--subject-hrfs", "--sign-flips", 9)
    with contextlib.chdir(study.folder):
        first = analyse(study)
        edit_table(study.file(EVENTS, "02"), lambda table: table[2:])
        return SimpleNamespace(study=study, expected=expected, first=first, second=analyse(study))


@pytest.fixture(autouse=True)
def in_that_folder(made, monkeypatch):
    monkeypatch.chdir(made.study.folder)


def test_no_file_overwrites_another(made):
    written = run(steps.WriteResults, **made.first)
    assert_same_maps(read_maps("hhrf"), made.expected)
    assert Path(made.first["summaries_files"][3]).name == "SubjectSummaries_sub-04.npys"
    assert Path(made.first["fits"][1]).name == "fit_chunk-1.npys"
    tables = [
        steps.ExportRegionHRF(analysis_file=written.analysis_file, place=[x, -5, -5]).run().outputs
        for x in (33.0, 39.0)
    ]
    first, second = (Path(outputs.table_file).read_text() for outputs in tables)
    assert first != second == Path("hrf.tsv").read_text()


def test_no_methods_describe_tests_that_were_not_made(made, tmp_path):
    run(steps.WriteResults, **made.first, output_dir=tmp_path)
    assert (tmp_path / "logs/CITATION.md").exists()
    untested = {"maps_files": made.first["variances"] + made.first["fits"]}
    run(steps.WriteResults, **made.first | untested, output_dir=tmp_path)
    assert list(tmp_path.glob("group/*hrf.nii.gz")) and not list(tmp_path.glob("logs/*"))


def test_a_test_fits_again_what_step_5_was_not_given(made):
    """Released scripts give FitHRF neither groups nor shapes."""

    def tested(**told):
        inputs = made.first | {"variance_file": made.first["variances"][0], "groups": []} | told
        inputs |= {"fit_file": run(steps.FitHRF, **inputs).fit_file, "shapes": "vascular"}
        maps = StoredMaps(run(steps.ActivationTest, **inputs).maps_file)
        return {key: np.array(values) for key, values in maps.items()}

    expected = tested(groups=made.first["groups"], shapes="vascular")
    assert any(key.versus for key in expected)
    assert_same_maps(tested(), expected)


def test_responses_are_images_by_condition_and_else_the_same_in_compact_files(made, tmp_path):
    study = TinyStudy(tmp_path, simulate(6, n_runs=2))
    images = study.fit("--group-by", "group", "--by-condition")
    compact = {
        k: x for k, x in made.expected.items() if "response" in k.quantity and not k.subject
    }
    assert len(compact) == 2 * 2 * 3
    assert_same_maps(images, compact)
    assert len(list(study.output.glob("group/*desc-response*.nii.gz"))) == len(compact)


def test_the_order_of_the_regressions_does_not_matter_to_the_noise(made):
    backwards = made.first | {"regression_files": made.first["regression_files"][::-1]}
    files = made.first["noise_file"], run(steps.EstimateNoise, **backwards).noise_file
    tables = [load_steps(x, made.first["locations_file"])["step-2_noise"] for x in files]
    pd.testing.assert_frame_equal(*tables)


def twice(name):
    return lambda a, b: {name: [*a[name][:-1], a[name][0]]}


def fewer(name):
    return lambda a, b: {name: a[name][:-1]}


def other(name):
    return lambda a, b: {name: b[name]}


def other_pilot(a, _):
    return {"pilot_file": run(steps.PilotHRF, **a, pilot_lambda=7.0).pilot_file}


def noise_of_fewer(a, _):
    inputs = {"regression_files": a["regression_files"][1:], "locations_file": a["locations_file"]}
    return {"noise_file": run(steps.EstimateNoise, **inputs).noise_file}


def other_groups(a, _):
    inputs = a | {"variance_file": a["variances"][0], "groups": a["groups"][::-1]}
    return {"fit_file": run(steps.FitHRF, **inputs).fit_file}


def other_flips(a, _):
    last = run(steps.SignFlipTest, **a | {"fit_file": a["fits"][1]}, sign_flips=9, seed=1)
    return {"flips_files": [a["flips_files"][0], last.flips_file]}


def smoothed_series(a, _):
    scans = run(steps.PrepareStudy, **a, smoothing_fwhm=4.0).scans_files[0]
    return {"series_file": run(steps.ReadSeries, scans_file=scans).series_file}


def other_splines(a, _):
    design = run(steps.PrepareStudy, **a, window=24.0).design_files[0]
    own = run(steps.RegressSubject, **a | {"design_file": design}).regression_file
    return {"regression_files": [own, *a["regression_files"][1:]]}


@pytest.mark.parametrize(
    ("step", "change", "words"),
    [
        ("SelectLocations", twice("series_files"), "more than one file of subject 01"),
        ("SelectLocations", fewer("series_files"), "subjects .only one of them has 06"),
        ("RegressSubject", lambda a, b: {"series_file": a["series_files"][1]}, "different subj"),
        ("RegressSubject", smoothed_series, "masks or smoothing|different readings"),
        ("PilotHRF", twice("regression_files"), "more than one file of subject 01"),
        ("PilotHRF", other_splines, "different model options"),
        ("EstimateNoise", twice("regression_files"), "more than one file of subject 01"),
        ("WhitenSubject", lambda a, b: {"regression_file": a["regression_files"][1]}, "subjects"),
        ("WhitenSubject", noise_of_fewer, "made without subject 01"),
        ("EstimateEffectCorrelation", twice("summaries_files"), "more than one file"),
        ("EstimateEffectCorrelation", fewer("summaries_files"), "different subjects"),
        ("EstimateEffectCorrelation", other("pilot_file"), "EstimateNoise|timing for subject 02"),
        ("EstimateEffectVariance", other_pilot, "different runs of PilotHRF"),
        ("EstimateEffectVariance", lambda a, b: {"chunk_index": 1}, "no chunk 1 of 1"),
        ("FitHRF", lambda a, b: {"variance_file": b["variances"][0]}, "come from different"),
        ("FitHRF", lambda a, b: {"variance_file": a["variances"][0], "groups": ["x"]}, "1 groups"),
        ("ActivationTest", other("fit_file"), "come from different"),
        ("ActivationTest", other_groups, "into different groups"),
        ("CorrectFamilyWise", twice("flips_files"), "chunks 0 of 2, 0 of 2"),
        ("CorrectFamilyWise", other_flips, "different sign flips"),
        ("WriteResults", fewer("maps_files"), "subjects files in maps_files are the chunks 0 of"),
        ("WriteResults", other("noise_file"), "come from different"),
        ("ExportStep", lambda a, b: {"step_files": a["fits"][:1]}, "Give each chunk once"),
        ("ExportStep", lambda a, b: {"step_files": [a["pilot_file"], b["noise_file"]]}, "differ"),
        ("ExportStep", lambda a, b: {"step_files": a["series_file"]}, "not the result of one of"),
        ("ExportStep", lambda a, b: {"step_files": a["maps_files"]}, "not the result of one of"),
    ],
)
def test_files_that_do_not_belong_together_are_refused(made, step, change, words):
    inputs = made.first | change(made.first, made.second)
    with pytest.raises(InputError, match=words):
        run(getattr(steps, step), **inputs)


def five_steps(files):
    single = [files[f"{name}_file"] for name in ("pilot", "noise", "correlation")]
    return [*files["fits"][::-1], *single, *files["variances"]]


def test_the_steps_are_exported_with_their_meaning(made):
    found = load_steps(five_steps(made.first), made.first["locations_file"])

    def values(name):
        assert_array_equal(found[name].affine, AFFINE)
        return found[name].get_fdata()[MASK][ON_DISK]

    active, expected = ACTIVE[ON_DISK], made.expected
    true_curve = np.interp(np.arange(61) / 2, TIMES, RESPONSE) / RESPONSE.max()
    assert_allclose(values("step-1_hrf")[active].mean(axis=0), true_curve, atol=0.1)
    peak_time = values("step-1_param-peaktime_hrfmap")[active].mean()
    assert peak_time == pytest.approx(TIMES[RESPONSE.argmax()], abs=0.3)
    for step in (1, 5):
        for name, height in {"faces": 2, "houses": 1}.items():
            amplitude = values(f"step-{step}_condition-{name}_stat-effect_statmap")
            assert amplitude[active].mean() == pytest.approx(height, abs=0.15)

    noise = found["step-2_noise"]
    assert list(noise.run.unique()[:3]) == ["sub-01_run-1", "sub-01_run-2", "sub-02_run-1"]
    assert noise.variance.mean() == pytest.approx(0.5**2, rel=0.15)
    assert [noise.ar1.mean(), noise.ar2.mean()] == pytest.approx([0.2, 0], abs=0.07)
    by_parcel = noise.groupby("parcel").ar1.mean()[values("step-2_desc-parcels_dseg")]
    assert_allclose(values("step-2_param-ar1_noisemap"), by_parcel, rtol=1e-5)

    recorded = made.study.record()["effect_correlation"]["autocorrelation"]
    houses = found["step-3_correlation"].query("condition == 'houses'")
    assert_allclose(houses.correlation, recorded[1], atol=1e-4)
    assert list(houses.seconds[:3]) == [0, 2, 4]
    for name, key in {
        "step-2_param-variance_noisemap": MapKey("noise_variance"),
        "step-4_condition-houses_stat-variance_desc-betweenSubjects_statmap": MapKey(
            "between_variance", condition="houses"
        ),
        "step-5_hrf": MapKey("hrf"),
        "step-5_group-old_param-width_desc-se_hrfmap": MapKey("width_se", group="old"),
    }.items():
        assert_allclose(values(name), expected[key], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("regions", [False, True])
def test_the_files_hold_what_the_reader_gives(made, regions):
    files = made.first
    if regions:
        atlas = save_image("atlas.nii", np.indices(MASK.shape, np.int16)[0] + 1)
        files = analyse(made.study, atlas=atlas, region_means=True)
    found = load_steps(five_steps(files), files["locations_file"])
    paths = run(steps.ExportStep, **files, step_files=five_steps(files)).out_files
    assert sorted(Path(path).name.partition(".")[0] for path in paths) == list(found)
    for path in map(Path, paths):
        own = found[path.name.partition(".")[0]]
        if path.suffix == ".tsv":
            table = pd.read_csv(path, sep="\t", dtype={"subject": str, "region": str})
            pd.testing.assert_frame_equal(table, own, check_dtype=False)
        else:
            assert_array_equal(nib.load(path).get_fdata(), own.get_fdata())
