import gzip
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hhrf_nipype.errors import InputError
from hhrf_nipype.io.geometry import read_series
from hhrf_nipype.io.geometry.regions import region_means
from tests.io.image_files import AFFINE, SHAPE, flat, save_run, save_volume

EVERY_VOXEL = np.arange(np.prod(SHAPE))


@pytest.fixture
def data(rng):
    return rng.normal(100, 5, (*SHAPE, 9)).astype(np.float32)


@pytest.mark.parametrize("n_volumes", [2, 32, 70])
@pytest.mark.parametrize("kind", ["volume", "cifti", "gifti", "table"])
def test_every_geometry(tmp_path, kind, n_volumes):
    files, expected = save_run(tmp_path, kind, n_volumes)
    locations = np.arange(0, len(expected), 2)
    series = read_series(files, locations)
    assert series.dtype == np.float32 and series.flags.c_contiguous
    assert_array_equal(series, expected[locations])


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("dtype", ["<i2", ">i2", "u1", ">f4", "<f8"])
@pytest.mark.parametrize("image_class", [nib.Nifti1Image, nib.Nifti2Image])
def test_storage_forms_equal_nibabel(tmp_path, data, image_class, dtype, name):
    header = image_class.header_class(endianness=">" if ">" in dtype else "<")
    header.set_data_dtype(dtype)
    header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"moves the data offset"))
    image_class(data, AFFINE, header).to_filename(tmp_path / name)
    series = read_series([tmp_path / name], EVERY_VOXEL)
    assert_array_equal(series, flat(nib.load(tmp_path / name).get_fdata()).astype(np.float32))
    assert_allclose(series, flat(data), atol=0.1)


@pytest.mark.parametrize(
    ("image_class", "ending"),
    [(nib.Nifti1Image, "nii.gz"), (nib.Nifti1Pair, "hdr"), (nib.Spm2AnalyzeImage, "img")],
)
def test_3d_files_each_with_its_own_scale(tmp_path, data, image_class, ending):
    data *= np.arange(1, 10)
    files = [tmp_path / f"{n}.{ending}" for n in range(9)]
    for n, path in enumerate(files):
        image_class(data[..., n], AFFINE, dtype=np.int16).to_filename(path)
    assert_allclose(read_series(files, EVERY_VOXEL), flat(data), rtol=1e-4)


def test_gifti_with_one_matrix(tmp_path, data):
    files, series = [tmp_path / "l.gii", tmp_path / "r.gii"], flat(data)
    for path, half in zip(files, np.split(series, 2), strict=True):
        nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(half)]).to_filename(path)
    assert_array_equal(read_series(files, EVERY_VOXEL), series)


def test_gzip_in_several_members(tmp_path, data):
    raw = nib.Nifti1Image(data, AFFINE).to_bytes()
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(raw[:3001]) + gzip.compress(raw[3001:]))
    assert_array_equal(read_series([tmp_path / "a.nii.gz"], EVERY_VOXEL), flat(data))


@pytest.mark.parametrize("kind", ["volume", "cifti", "gifti"])
@pytest.mark.parametrize("kept", [200, -300, -3])
def test_truncated_file(tmp_path, kind, kept):
    files, _ = save_run(tmp_path, kind)
    files[-1].write_bytes(files[-1].read_bytes()[:kept])
    with pytest.raises(InputError, match=f"{files[-1].name} is truncated or corrupt"):
        read_series(files, np.arange(2))


def test_complete_gzip_of_a_truncated_image(tmp_path, data):
    (tmp_path / "a.nii.gz").write_bytes(
        gzip.compress(nib.Nifti1Image(data, AFFINE).to_bytes()[:-4])
    )
    with pytest.raises(InputError, match="within volume 9 of 9"):
        read_series([tmp_path / "a.nii.gz"], EVERY_VOXEL)


def test_one_flipped_bit(tmp_path):
    (path,), _ = save_run(tmp_path, "volume", 400)
    content = bytearray(path.read_bytes())
    content[-1000] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="corrupt"):
        read_series([path], EVERY_VOXEL)


@pytest.mark.parametrize("locations", [[-1], [210], np.ones(210, bool)])
def test_stray_locations(tmp_path, locations):
    with pytest.raises(ValueError, match="ocations"):
        read_series(save_run(tmp_path, "volume")[0], locations)


def test_the_image_is_never_held_whole(tmp_path):
    data = np.ones((40, 40, 40, 100), np.float32)
    path = save_volume(tmp_path / "a.nii.gz", data)
    tracemalloc.start()
    read_series([path], np.arange(100))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < data.nbytes / 5


@pytest.mark.filterwarnings("ignore:Non-finite")
@pytest.mark.parametrize("fwhm", [2, 6, 20])
def test_smoothing_equals_nilearn(tmp_path, data, fwhm):
    from nilearn.image import smooth_img

    data[1, 2, 3], data[0, 0, 0, 4], data[3, 0, 0] = np.nan, np.inf, 7
    series = read_series([save_volume(tmp_path / "a.nii", data)], EVERY_VOXEL, smoothing_fwhm=fwhm)
    data[0, 0, 0] = 0
    expected = smooth_img(save_volume(tmp_path / "b.nii", data), fwhm).get_fdata()
    expected[1, 2, 3] = expected[0, 0, 0] = expected[3, 0, 0] = np.nan
    assert_allclose(series, flat(expected), 2e-6)


@pytest.mark.parametrize(("kind", "fwhm"), [("cifti", 4), ("table", 4), ("volume", -4)])
def test_impossible_smoothing(tmp_path, kind, fwhm):
    with pytest.raises(InputError, match="smooth"):
        read_series(save_run(tmp_path, kind)[0], np.arange(2), smoothing_fwhm=fwhm)


def test_region_means_leave_out_unusable_voxels(data):
    series = flat(data)[:6]
    usable = np.array([True, False, True, False, True, True])
    means = region_means(series, [np.r_[4, 5], np.r_[3], np.r_[0:3]], usable)
    assert means.dtype == np.float32
    assert_allclose(means, [series[4:].mean(0), np.full(9, np.nan), series[[0, 2]].mean(0)], 1e-6)
