"""Where the NIfTI and CIFTI standards say more than nibabel applies."""

import gzip

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hhrf_nipype import InputError
from hhrf_nipype.io.formats.images import check_whole
from hhrf_nipype.io.geometry import probe, read_series
from hhrf_nipype.io.outputs.for_nilearn import mask_of
from tests.io.image_files import AFFINE, SHAPE, flat, save_run, save_volume

EVERY = np.arange(np.prod(SHAPE))


def without_offset(path, image):
    content = image.to_bytes()
    header = type(image.header)(content[: image.header.sizeof_hdr])
    header["vox_offset"] = 0
    content = header.binaryblock + content[header.sizeof_hdr :]
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


def in_unit(path, data, unit, per_mm):
    image = nib.Nifti1Image(data, np.diag([per_mm] * 3 + [1]) @ AFFINE)
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(path)
    return path


@pytest.fixture
def data(rng):
    return rng.normal(100, 5, (*SHAPE, 20)).astype(np.float32)


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("name", ["bold.nii", "bold.nii.gz"])
def test_with_an_offset_of_0_the_data_follow_the_header(tmp_path, data, kind, name):
    path = without_offset(tmp_path / name, kind(data, AFFINE))
    check_whole([path])
    assert_array_equal(read_series([path], EVERY), flat(data))


def test_with_an_offset_of_0_a_short_file_is_still_noticed(tmp_path, data):
    path = without_offset(tmp_path / "bold.nii", nib.Nifti1Image(data, AFFINE))
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(InputError, match="truncated"):
        probe([path])


def test_the_data_of_a_pair_start_at_0(tmp_path, data):
    nib.Nifti1Pair(data, AFFINE).to_filename(tmp_path / "bold.img")
    assert_array_equal(read_series([tmp_path / "bold.img"], EVERY), flat(data))


@pytest.mark.parametrize(("unit", "per_mm"), [("micron", 1000), ("meter", 0.001), ("unknown", 1)])
def test_any_unit_gives_the_same_places_and_smoothing(tmp_path, data, unit, per_mm):
    usual = [save_volume(tmp_path / "mm.nii", data)]
    other = [in_unit(tmp_path / "other.nii", data, unit, per_mm)]
    assert_allclose(probe(other)[0].grid.affine, AFFINE, rtol=1e-6)
    smoothed = [read_series(files, EVERY, smoothing_fwhm=5) for files in (other, usual)]
    assert_allclose(*smoothed, rtol=1e-5)


@pytest.mark.parametrize("unit", ["micron", "meter"])
def test_millimetres_under_another_name_are_refused(tmp_path, data, unit):
    with pytest.raises(InputError, match=r"bold\.nii gives its sizes in m.* mm wide"):
        probe([in_unit(tmp_path / "bold.nii", data, unit, 1)])


@pytest.mark.parametrize("opened", [str, nib.load])
def test_masks_follow_both_rules_as_files_and_as_images(tmp_path, data, opened):
    geometry, _ = probe([save_volume(tmp_path / "bold.nii", data)])
    inside = (data[..., 0] > 100).astype(np.uint8)
    for path in (
        without_offset(tmp_path / "early.nii", nib.Nifti1Image(inside, AFFINE)),
        in_unit(tmp_path / "microns.nii", inside, "micron", 1000),
    ):
        assert_array_equal(mask_of(opened(path), geometry), flat(inside))


def test_the_unit_of_ciftis_voxels(tmp_path):
    (path,), _ = save_run(tmp_path, "cifti")
    path.write_bytes(path.read_bytes().replace(b'MeterExponent="-3"', b'MeterExponent="-2"'))
    assert_allclose(probe([path])[0].grid.affine[:3], 10 * AFFINE[:3])
