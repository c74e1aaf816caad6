"""``Results.test``: new questions of a folder that has been moved, and whose images are gone."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from hhrf_nipype import InferenceOptions, InputError, fit_arrays, load_results, region_hrf
from hhrf_nipype.model.inference.multiplicity import fdr_adjusted, passes_fdr
from hhrf_nipype.model.maps import MapKey
from hhrf_nipype.model.pipeline import retest
from tests.studies import (
    AFFINE,
    CONTRAST,
    MASK,
    TinyStudy,
    assert_same_maps,
    edit_json,
    maps_of,
    save_image,
    simulate,
)

FLIPS = InferenceOptions(sign_flips=60, tfce=True, alternative="greater", fdr=0.1)
NEW = {"contrasts": {"sum": "faces + 2 * houses"}, "f_contrasts": {"any": "faces; houses"}}
SMALL = MASK & (np.indices(MASK.shape)[1] == 1)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """One subject has no houses."""
    subjects = simulate(9)
    del subjects["05"][0].events["houses"]
    return TinyStudy(tmp_path_factory.mktemp("retested"), subjects)


@pytest.fixture(scope="module")
def folders(study, tmp_path_factory):
    """The output of a plain run, and of one that asked everything."""
    plain = ["--group-by", "group", "--contrast", CONTRAST, "--chunk-size", 20]
    study.fit(*plain)
    moved = shutil.copytree(study.output, tmp_path_factory.mktemp("moved") / "out")
    shutil.rmtree(moved / "work")
    more = ["--contrast", "sum=faces + 2 * houses", "--f-contrast", "any=faces; houses"]
    more += ["--sign-flips", 60, "--tfce", "--alternative", "greater", "--fdr", 0.1]
    study.fit(*plain, *more, "--covariates", "age")
    shutil.rmtree(study.bids)
    shutil.rmtree(study.output / "work")
    return moved, study.output


@pytest.fixture
def results(folders):
    return load_results(folders[0])


def test_it_equals_a_full_run(study, folders, results, monkeypatch):
    monkeypatch.setattr(retest, "CHUNK_SIZE", 7)
    new = results.test(**NEW, covariates={"age": study.ages}, inference=FLIPS)
    found, full = maps_of(new), load_results(folders[1])
    expected = maps_of(full)
    assert_same_maps(expected, found)
    lacking = {key.quantity for key in expected.keys() - found.keys()}
    assert lacking == {"curve_p", "canonical_z", "shape_p", "shape_fdr_p"}
    assert MapKey("canonical_z", "faces") in found
    assert any("need the series" in text for text in new.warnings)
    assert "Contrast 'sum' cannot be estimated in subjects 05." in new.warnings
    assert (new.contrasts, new.f_contrasts) == (full.contrasts, full.f_contrasts)
    ours, theirs = (x.table("clusters", contrast="sum") for x in (new, full))
    assert len(ours) and new.get("p", contrast="sum")[0, 0, 0] == 1
    assert_frame_equal(ours, theirs.drop(columns="canonical_z"), atol=1e-4)
    assert_allclose(
        new.image("z", contrast="sum").get_fdata(), full.get("z", contrast="sum"), atol=1e-4
    )
    assert "sum" not in results.contrasts


def test_a_small_volume_moves_no_z_and_corrects_within_it(folders, tmp_path):
    whole = load_results(folders[1])
    small = whole.test(mask=save_image(tmp_path / "small.nii", SMALL.astype("u1")))
    assert_array_equal(small.get("mask"), SMALL)
    keys = {"contrast": "faces_vs_houses"}
    fwe = whole.get("fwe_p", **keys)[SMALL]
    assert_allclose(small.get("z", **keys), whole.get("z", **keys) * SMALL, atol=1e-5)
    assert np.all(small.get("fwe_p", **keys)[SMALL] <= fwe)
    assert np.any(small.get("fwe_p", **keys)[SMALL] < fwe)
    z, p = (whole.get(x, contrast="faces")[SMALL] for x in ("z", "p"))
    assert_allclose(small.get("fdr_z", contrast="faces")[SMALL], z * passes_fdr(p, 0.1), atol=1e-5)
    assert_allclose(small.get("shape_fdr_p")[SMALL], fdr_adjusted(whole.get("shape_p")[SMALL]))
    assert "chosen without these data" in " ".join(small.warnings)
    assert not small.get("hrf")[~SMALL].any() and region_hrf(small, (39, -5, -5))

    # A further question keeps the mask, and an image in memory is the same as its file.
    again = whole.test(contrasts={"less": "-faces"}).test(
        mask=nib.Nifti1Image(SMALL * 1.0, AFFINE)
    )
    assert_same_maps(maps_of(again), maps_of(small))
    assert_same_maps(maps_of(small.test(contrasts={"less": "-faces"})), maps_of(again))


def test_a_new_model_names_what_it_drops_and_may_use_what_was_recorded(folders):
    full = load_results(folders[1])
    new = full.test(group_model="age", inference=InferenceOptions())
    assert "The new group model no longer allows for C(group)[young]." in " ".join(new.warnings)
    assert not [key for key in new.available() if "group" in key or "fwe" in key["quantity"]]
    interaction = full.test(group_model="C(group) * age", inference=InferenceOptions())
    assert interaction.get("z", contrast="faces", term="C(group):age").any()
    assert not any("no longer" in text for text in interaction.warnings)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (
            {
                "covariates": {"sex": {f"0{n}": "MF"[n < 5] for n in range(10)}},
                "group_model": "sex",
            },
            "groups F, M, which had no templates of their own.*again with this --group-model",
        ),
        (
            {"inference": InferenceOptions(shapes="vascular")},
            "run the analysis with --shapes vascular",
        ),
        ({"inference": InferenceOptions(subject_hrfs=True)}, "subject_hrfs needs the series"),
        ({"covariates": {"iq": {"01": 100}}}, "iq has no value for subjects 02"),
        ({"contrasts": {"d": "faces - cars"}}, "cars"),
        ({"mask": SMALL}, "Give a path or an image"),
        ({"mask": nib.Nifti1Image(1.0 * ~MASK, AFFINE)}, "lies outside the analysis"),
    ],
)
def test_what_cannot_be_asked_names_its_cure(results, asked, message):
    with pytest.raises(InputError, match=message):
        results.test(**asked)


def test_what_the_analysis_adjusted_for_stays_in_a_new_model(tmp_path):
    study = TinyStudy(tmp_path, simulate(8))
    expected = study.fit("--adjust-for", "C(group)", "--covariates", "age")
    study.fit("--adjust-for", "C(group)")
    assert_same_maps(
        expected, maps_of(load_results(study.output).test(covariates={"age": study.ages}))
    )


def test_results_without_usable_readings_say_so(folders, tmp_path):
    with pytest.raises(InputError, match="Ask fit_arrays"):
        fit_arrays(simulate()).test()
    copy = shutil.copytree(folders[0], tmp_path / "copy")
    (path,) = copy.glob("group/*_readings.npz")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"readings\.npz is truncated or corrupt"):
        load_results(copy).test()
    edit_json(next(copy.glob("group/*_analysis.json")), model_options={"preset": "paper"})
    with pytest.raises(InputError, match="paper's preset"):
        load_results(copy).test()
    path.unlink()
    with pytest.raises(InputError, match=r"readings\.npz is missing"):
        load_results(copy).test()


def test_voxels_have_no_long_tables_and_keep_no_unused_column(folders, results):
    with pytest.raises(InputError, match="Run the analysis with --regions"):
        results.table("subjects")
    assert '"age"' not in next(folders[0].glob("group/*_analysis.json")).read_text()
