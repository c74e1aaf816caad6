import nibabel as nib
import numpy as np
import pytest
from nilearn.maskers import NiftiSpheresMasker
from numpy.testing import assert_allclose, assert_array_equal

from hhrf_nipype import ImageOptions, InputError
from hhrf_nipype.io.geometry.grid import Grid
from hhrf_nipype.io.geometry.regions import RegionReader
from hhrf_nipype.io.geometry.table import TableGeometry
from hhrf_nipype.io.geometry.volume import VolumeGeometry

SHAPE = (9, 8, 7)
AFFINE = nib.affines.from_matvec(np.diag([-2.0, 3, 2.5]), [8, -12, -5])
GEOMETRY = VolumeGeometry(Grid(SHAPE, AFFINE))
HEADER = "name,x,y,z,radius\n"


def read(*files, subjects=("01",), geometry=GEOMETRY):
    reader = RegionReader(ImageOptions(regions=list(files)), geometry)
    return reader, reader.survey(subjects)


def image(path, *slabs, value=None):
    values = np.zeros(SHAPE, np.int16)
    for label, slab in enumerate(slabs, start=1):
        values[slab] = value or label
    path.parent.mkdir(exist_ok=True)
    nib.Nifti1Image(values, AFFINE).to_filename(path)
    return path


def test_spheres_hold_the_voxels_that_nilearns_do(tmp_path, rng):
    values = rng.normal(size=(*SHAPE, 2))
    spheres = {"wide": (0, 0, 0, 6), "between": (1.2, -4, 3, 4.4), "point": (4, 3, 5, 0.1)}
    rows = (f"{name},{','.join(map(str, own))}\n" for name, own in spheres.items())
    (path := tmp_path / "spheres.csv").write_text(HEADER + "".join(rows))
    reader, regions = read(path)
    assert [region.name for region in regions] == list(spheres)
    for (*centre, radius), own in zip(
        spheres.values(), reader.locations(regions, "01"), strict=True
    ):
        masker = NiftiSpheresMasker([centre], radius, standardize=None)
        expected = masker.fit_transform(nib.Nifti1Image(values, AFFINE))[:, 0]
        assert_allclose(values.reshape(-1, 2, order="F")[own].mean(axis=0), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("index,name\n1,a\n", "has no column x, y, z, radius.*For an atlas, give its image"),
        (HEADER, "has no rows"),
        (HEADER + "a,0,0,0,4\na,2,0,0,4\n", "line 3.*used above"),
        (HEADER + ",0,0,0,4\n", "line 2.*is empty"),
        (HEADER + "a,0,n/a,0,4\n", "line 2.*column y is no number"),
        (HEADER + "a,0,0,0,-4\n", "radius is negative"),
        (HEADER + "a,45,60,40,4\n", "line 2: 'a'.*centre outside.*millimetres"),
    ],
)
def test_bad_spheres_are_refused_by_line(tmp_path, text, message):
    (path := tmp_path / "spheres.csv").write_text(text)
    with pytest.raises(InputError, match=f"spheres.csv.*{message}"):
        read(path)


def test_spheres_need_volumes(tmp_path):
    (path := tmp_path / "spheres.csv").write_text(HEADER + "a,0,0,0,4\n")
    with pytest.raises(InputError, match="need volumes"):
        read(path, geometry=TableGeometry(regions=("a",)))


def test_masks_take_their_files_names_and_atlases_their_tables(tmp_path):
    files = [
        image(tmp_path / "left.v1.nii.gz", 0, value=255),
        image(tmp_path / "lobes.nii", 1, 2, 3),
        image(tmp_path / "bands.nii", 4, 5),
    ]
    (tmp_path / "lobes.tsv").write_text("index\tname\n1\tfront\n3\tback\n9\tcut off\n")
    reader, regions = read(*files)
    assert [x.name for x in regions] == ["left.v1", "front", "2 (lobes)", "back", "1", "2 (bands)"]
    for slab, own in enumerate(reader.locations(regions, "01")):
        assert_array_equal(GEOMETRY.grid.voxels(own)[:, 0], [slab] * 56)


def test_masks_of_one_name_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"named 'ffa'.*with {subject} in place"):
        read(*(image(tmp_path / folder / "ffa.nii", 0) for folder in "ab"))


def test_own_regions_are_drawn_where_most_agree_and_small_ones_on_top(tmp_path):
    for label, slab in {"01": np.s_[2:4], "02": np.s_[3:5], "03": 3}.items():
        image(tmp_path / f"sub-{label}_ffa.nii", slab)
    files = tmp_path / "sub-{subject}_ffa.nii", image(tmp_path / "lobe.nii", np.s_[1:6])
    reader, regions = read(*files, subjects=["01", "02", "03"])
    labels, names = reader.as_atlas(regions, ["01", "02", "03"])
    assert names == {1: "ffa", 2: "lobe"}
    assert labels[:9].tolist() == [0, 2, 2, 1, 2, 2, 0, 0, 0]
    with pytest.raises(InputError, match=r"sub-04_ffa\.nii does not exist.*--exclude sub-04"):
        read(*files, subjects=["01", "04"])
