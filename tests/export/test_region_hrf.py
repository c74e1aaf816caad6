from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nilearn.image import math_img, resample_img
from numpy.testing import assert_allclose

from hhrf_nipype import InputError, fit_arrays, load_results, region_hrf
from hhrf_nipype.interfaces import ExportRegionHRF
from hhrf_nipype.simulation.studies import TIMES, regressors, sustained_response
from tests.studies import ACTIVE, AFFINE, MASK, ON_DISK, RESPONSE, TR, TinyStudy, simulate

EARLY = sustained_response(0, 1)
REGION = MASK & (np.indices(MASK.shape)[0] >= 2)
IMAGE = nib.Nifti1Image(REGION.astype(np.uint8), AFFINE)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The active voxels also fall after cues, and 3 s sooner than they rise after the rest."""
    subjects, rng = simulate(6), np.random.default_rng(1)
    for runs in subjects.values():
        cues = np.c_[np.sort(rng.uniform(0, 180, 12)), np.ones(12)]
        fall = np.outer(regressors(EARLY[None], cues, TR * np.arange(100)), 2 * ACTIVE)
        runs[0] = replace(
            runs[0], series=runs[0].series - fall, events=runs[0].events | {"cue": cues}
        )
    study = TinyStudy(tmp_path_factory.mktemp("regions"), subjects)
    study.fit("--by-condition", "--group-by", "group")
    return study


@pytest.fixture(scope="module")
def results(study):
    return load_results(study.output)


@pytest.mark.parametrize("region", [REGION, MASK], ids=["active", "half silent"])
@pytest.mark.parametrize(("condition", "truth"), [("faces", RESPONSE), ("cue", EARLY)])
def test_a_condition_has_its_own_curve_with_a_peak_of_one(results, region, condition, truth):
    hrf = region_hrf(results, region, condition=condition)
    assert hrf.values.max() == pytest.approx(1)
    assert_allclose(hrf.values, np.interp(hrf.times, TIMES, truth), atol=0.12)


def test_at_one_place_it_is_the_stored_shape(results):
    for keys in ({}, {"condition": "cue"}, {"condition": "faces", "group": "old"}):
        stored = results.get("hrf", **keys)[3, 1, 1]
        found = region_hrf(results, (39, -5, -5), **keys).values
        assert_allclose(found, stored / stored.max(), atol=1e-4)


def test_every_form_of_a_mask_gives_the_same_curve(study, results, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    IMAGE.to_filename(tmp_path / "region.nii.gz")
    expected = region_hrf(study.output, tmp_path / "region.nii.gz").values
    finer = nib.affines.from_matvec(np.diag([-1.0, 1, 1]), [42, -10, -10])
    for region in (
        "~/region.nii.gz",
        IMAGE,
        REGION,
        nib.load(tmp_path / "region.nii.gz"),
        nib.MGHImage(REGION.astype(np.float32), AFFINE),
        nib.Nifti1Image(np.where(REGION, 1, np.nan)[..., None], AFFINE),
        resample_img(IMAGE, finer, (15, 12, 12), "nearest"),
        math_img("z * 0 + r > 0", z=results.image("z", contrast="faces"), r=IMAGE),
    ):
        assert_allclose(region_hrf(results, region).values, expected, err_msg=str(region))
    assert np.abs(region_hrf(results, ~REGION).values - expected).max() > 0.1


def test_the_results_of_arrays_take_rows(study, results):
    fitted = fit_arrays(study.arrays())
    for region, rows in [(REGION, ACTIVE[ON_DISK]), ((39, -8, -8), 2)]:
        expected = region_hrf(results, region, condition="cue").values
        assert_allclose(region_hrf(fitted, rows, condition="cue").values, expected, atol=1e-3)
    for region in (IMAGE, (39, -8, -8), 33, -1, np.zeros(33, bool)):
        with pytest.raises(InputError, match="Give a row from 0 to 32"):
            region_hrf(fitted, region)


def test_what_is_no_region_is_refused(results):
    far = nib.affines.from_matvec(np.eye(3), [200, 0, 0])
    for region, message in [
        (results.image("z", contrast="faces"), "Threshold it"),
        (results.image("hrf"), "several maps"),
        (nib.Nifti1Image(np.ones((2, 2, 2)), far), "does not overlap"),
        (nib.Nifti1Image(np.ones((2, 2, 2)), None), "no place in space"),
        (nib.Nifti1Image((~MASK).astype(np.uint8), AFFINE), "outside the analysis mask"),
        (REGION[1:], r"Give it a map's, \(4, 3, 3\)"),
        (REGION.astype(int), "a boolean array"),
        (None, "a boolean array"),
    ]:
        with pytest.raises(InputError, match=message):
            region_hrf(results, region)
    with pytest.raises(InputError, match=r"'cars' has a curve. Choose from: 'cue', 'faces'"):
        region_hrf(results, IMAGE, condition="cars")
    with pytest.raises(InputError, match=r"no group 'x' with an HRF. Choose from: 'old', 'young'"):
        region_hrf(results, IMAGE, group="x")


def test_the_interface_takes_a_condition(study, results, tmp_path):
    export = ExportRegionHRF(analysis_file=study.analysis_files()[0], place=[39.0, -5, -5])
    table = export.run(condition="cue", cwd=str(tmp_path)).outputs.table_file
    expected = region_hrf(results, (39, -5, -5), condition="cue").values
    assert_allclose(np.loadtxt(table, skiprows=1)[:, 1], expected, atol=1e-5)
