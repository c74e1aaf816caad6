import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, LabelAxis, ScalarAxis
from numpy.testing import assert_array_equal

from hhrf_nipype.errors import InputError
from hhrf_nipype.io.geometry import Grid, VolumeGeometry, probe
from hhrf_nipype.io.geometry.atlases import Overlay, atlas_geometry, read_mask
from tests.io.image_files import AFFINE, SHAPE, flat, grayordinates, save_run, save_volume

GRID = VolumeGeometry(Grid(SHAPE, AFFINE))


@pytest.fixture
def atlas(rng):
    return rng.integers(0, 9, SHAPE).astype(np.float32)


def read_labels(path, geometry):
    return Overlay(path, geometry).labels


def label_names(path):
    return Overlay(path, atlas_geometry(path)).names


def save_dlabel(path, mesh_size=6):
    """Whole cortices, right before left, each vertex with its own label."""
    axis = BrainModelAxis.from_surface(np.arange(6), mesh_size, "CortexRight")
    axis += BrainModelAxis.from_surface(np.arange(6), mesh_size, "CortexLeft")
    table = {n: ("???" if n == 12 else f"area {n}", (0, 0, 0, 1)) for n in range(1, 13)}
    nib.Cifti2Image(np.arange(1.0, 13)[None], (LabelAxis(["atlas"], [table]), axis)).to_filename(
        path
    )
    return path


def test_same_grid_with_nan_background(tmp_path, atlas):
    path = save_volume(tmp_path / "a.nii.gz", np.where(atlas, atlas, np.nan)[..., None])
    labels, mask = read_labels(path, GRID), read_mask(path, GRID)
    assert (labels.dtype, mask.dtype) == (np.int32, bool)
    assert_array_equal(labels, flat(atlas))
    assert_array_equal(mask, flat(atlas) > 0)


def test_reoriented_and_scaled_atlas(tmp_path, atlas):
    image = nib.Nifti1Image(atlas, AFFINE).as_reoriented([[2, -1], [0, 1], [1, -1]])
    image.to_filename(tmp_path / "a.nii", dtype=np.int16)
    assert_array_equal(read_labels(tmp_path / "a.nii", GRID), flat(atlas))


def test_resampling_equals_nilearn(tmp_path, rng):
    from nilearn.image import resample_img

    fine = np.pad(rng.integers(1, 99, (8, 20, 20)), 1).astype(np.int16)
    affine = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.1, 0.2), [0.3, -10.2, -6.1])
    path = save_volume(tmp_path / "a.nii", fine, affine)
    expected = flat(resample_img(path, AFFINE, SHAPE, interpolation="nearest").get_fdata())
    assert 0.3 < np.mean(expected > 0) < 1
    assert_array_equal(read_labels(path, GRID), expected)


@pytest.mark.parametrize("read", [read_labels, read_mask])
@pytest.mark.parametrize(
    ("spoil", "shift", "complaint"),
    [
        (lambda atlas: atlas / 8, 0, "values such as 0\\."),
        (lambda atlas: atlas - 1, 0, "values such as -1"),
        (lambda atlas: np.stack([atlas, atlas], axis=3), 0, "4-D"),
        (lambda atlas: atlas * 0, 0, "0 everywhere"),
        (lambda atlas: atlas, 100, "does not overlap"),
    ],
)
def test_refusals(tmp_path, atlas, read, spoil, shift, complaint):
    affine = AFFINE.copy()
    affine[0, 3] += shift
    with pytest.raises(InputError, match=f"a.nii.*{complaint}"):
        read(save_volume(tmp_path / "a.nii", spoil(atlas), affine), GRID)


@pytest.mark.parametrize("kind", ["cifti", "gifti", "table"])
def test_volume_atlas_for_other_data(tmp_path, atlas, kind):
    with pytest.raises(InputError, match="cannot be laid over"):
        read_labels(save_volume(tmp_path / "a.nii", atlas), probe(save_run(tmp_path, kind)[0])[0])


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("cifti", [7, 9, 10, 0, 2, 3, 5, 0, 0]), ("gifti", [7, 8, 9, 10, 11, 0, 1, 2, 3, 4, 5, 6])],
)
def test_dlabel_is_matched_by_structure_and_vertex(tmp_path, kind, expected):
    geometry, _ = probe(save_run(tmp_path, kind)[0])
    assert_array_equal(read_labels(save_dlabel(tmp_path / "a.dlabel.nii"), geometry), expected)
    with pytest.raises(InputError, match="7 vertices in CortexLeft"):
        read_labels(save_dlabel(tmp_path / "b.dlabel.nii", mesh_size=7), geometry)


def test_subcortical_dscalar_mask(tmp_path):
    geometry, _ = probe(save_run(tmp_path, "cifti")[0])
    image = nib.Cifti2Image(np.ones((1, 1)), (ScalarAxis(["mask"]), grayordinates()[8:]))
    image.to_filename(tmp_path / "a.dscalar.nii")
    assert_array_equal(read_mask(tmp_path / "a.dscalar.nii", geometry), np.arange(9) == 8)


def test_names_from_a_dlabel(tmp_path):
    names = label_names(save_dlabel(tmp_path / "a.dlabel.nii"))
    assert names == {n: f"area {n}" for n in range(1, 12)}


def test_names_from_a_table(tmp_path):
    path, table = tmp_path / "atlas-X_res-2_dseg.nii.gz", tmp_path / "atlas-X_dseg.tsv"
    nib.Nifti1Image(np.arange(3, dtype="i2").reshape(3, 1, 1), np.eye(4)).to_filename(path)
    assert label_names(path) == {}
    table.write_text("index\tname\n0\tBackground\n2\tNA\n1\tV1\n")
    assert label_names(path) == {1: "V1", 2: "NA"}
    table.write_text("index\tname\n1\tV1\n1\tV2\n")
    with pytest.raises(InputError, match="line 3"):
        label_names(path)
