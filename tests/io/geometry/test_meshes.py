"""Meshes: reading and finding them, and neighbours and smoothing against independent answers."""

import pwd
from dataclasses import replace
from unittest.mock import Mock

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis
from numpy.testing import assert_allclose
from scipy import ndimage, sparse, special
from scipy.sparse.csgraph import connected_components

from hhrf_nipype import InputError
from hhrf_nipype.io.geometry import GiftiGeometry, probe, read_series
from hhrf_nipype.io.geometry.base import Structure
from hhrf_nipype.io.geometry.diffusion import diffuse
from hhrf_nipype.io.geometry.mesh_files import (
    MeshFiles,
    read_mesh,
    templateflow_meshes,
    write_mesh,
)
from hhrf_nipype.io.geometry.surfaces import Surface
from hhrf_nipype.io.study.anatomy import find_mesh
from hhrf_nipype.io.study.description import Study, Subject
from hhrf_nipype.model.inference.multiplicity import Neighbourhood
from tests.io.image_files import AFFINE, hemisphere, save_dtseries, save_mesh, save_surface

COUNT = 200


def surfaces(*sizes):
    names = ("CortexLeft", "CortexRight")
    parts = (
        Structure.from_indices(x, np.arange(n), n) for x, n in zip(names, sizes, strict=False)
    )
    return GiftiGeometry(structures=tuple(parts))


def fsaverage5(name):
    from nilearn.datasets import load_fsaverage

    part = load_fsaverage("fsaverage5")[name].parts["left"]
    return Surface(part.coordinates, part.faces)


def smoothed(values, surface, sigma):
    series, count = np.array(values, np.float32).reshape(len(values), -1), len(values)
    diffuse(series, np.ones(count, bool), surfaces(count), {"CortexLeft": surface}, sigma)
    return series


@pytest.mark.parametrize("degree", [0, 8, 20])
def test_smoothing_damps_spherical_harmonics_as_theory_says(degree):
    sphere, sigma = fsaverage5("sphere"), 5.0
    wave = special.eval_legendre(degree, sphere.coordinates @ [0.6, 0, 0.8] / 100)
    expected = wave * np.exp(-degree * (degree + 1) * sigma**2 / 2 / 100**2)
    assert_allclose(smoothed(wave, sphere, sigma)[:, 0], expected, atol=0.025 * expected.max())


def test_smoothing_a_folded_sheet_is_a_gaussian_filter_of_the_flat_one(rng):
    """The folds bring points that are 8 mm apart along the sheet within 1 mm of each other."""
    rows, columns = np.indices((80, 60))
    zigzag = np.abs(rows % 16 - 8) * 0.5
    folded = np.stack([rows * 0.06, columns * 0.5, zigzag * np.sqrt(1 - 0.12**2)], axis=-1)
    corners = (60 * rows + columns)[:-1, :-1].reshape(-1, 1)
    faces = np.vstack([corners + np.array([0, 1, 60]), corners + np.array([1, 61, 60])])
    values = rng.normal(size=(80, 60))
    ours = smoothed(values.ravel(), Surface(folded.reshape(-1, 3), faces), 2.0).reshape(80, 60)
    expected = ndimage.gaussian_filter(values, 4.0, mode="mirror")
    # A mirror gives a corner a quarter of a cell, and the triangles there a third or a sixth.
    assert_allclose(ours[8:-8], expected[8:-8], atol=0.05 * expected.std())


def test_cifti_is_smoothed_within_structures_and_not_through_bad_locations(tmp_path):
    block = np.zeros((30, 21, 21), bool)
    block[:21] = True
    axis = BrainModelAxis.from_surface(np.arange(10, COUNT), COUNT, "CortexLeft")
    axis += BrainModelAxis.from_mask(block, "ThalamusLeft", AFFINE)
    axis += BrainModelAxis.from_mask(~block, "PutamenLeft", AFFINE)
    series = np.tile(np.float32([100, 101, 100]), (len(axis), 1))
    series[3, 1], series[4] = np.nan, 0
    in_thalamus = axis.name == "CIFTI_STRUCTURE_THALAMUS_LEFT"
    series[(axis.voxel == 10).all(axis=1), 2] += 1000
    series[axis.name == "CIFTI_STRUCTURE_PUTAMEN_LEFT"] *= 5
    path = save_dtseries(tmp_path / "a.dtseries.nii", series, axis)
    mesh = MeshFiles.of_pair(*save_mesh(tmp_path, COUNT))
    result = read_series([path], np.arange(len(axis)), smoothing_fwhm=8, mesh=mesh)
    assert_allclose(result[~in_thalamus], series[~in_thalamus], rtol=1e-5)
    spread = (result[in_thalamus, 2] - result[in_thalamus, 0]) / 1000
    offsets = (axis.voxel[in_thalamus] - 10) * [2, 3, 2.5]
    assert spread.sum() == pytest.approx(1, abs=0.002)
    assert_allclose(np.sqrt(spread @ offsets**2 * 8 * np.log(2)), 8, rtol=0.02)


def test_surface_clusters_are_those_of_nilearn(rng):
    from nilearn.image import threshold_img
    from nilearn.surface import InMemoryMesh, SurfaceImage

    pial, count = fsaverage5("pial"), 10_242
    values = smoothed(rng.normal(size=count), pial, 3.0)[:, 0]
    active = np.flatnonzero(values > 1.5 * values.std())
    edges = surfaces(count).neighbours(np.arange(count), {"CortexLeft": pial})
    labels = Neighbourhood(edges, count).clusters(active, np.zeros(len(active), int))
    image = SurfaceImage({"left": InMemoryMesh(pial.coordinates, pial.faces)}, {"left": values})
    kept = threshold_img(image, float(1.5 * values.std()), cluster_threshold=8, two_sided=False)
    theirs = np.flatnonzero(kept.data.parts["left"])
    assert active[np.bincount(labels)[labels] >= 8].tolist() == theirs.tolist()
    assert 0 < len(theirs) < len(active)


def test_tfce_on_a_mesh_is_the_sum_over_thresholds(rng):
    surface = Surface(*hemisphere("L", COUNT))
    heights = smoothed(rng.normal(0.3, 3, COUNT), surface, 8.0)[:, 0].astype(float)
    pairs = surface.faces.ravel(), np.roll(surface.faces, 1, axis=1).ravel()
    graph, expected = sparse.csr_array((np.ones(len(pairs[0])), pairs)), np.zeros(COUNT)
    for height in np.arange(0.002, heights.max(), 0.004):
        above = np.flatnonzero(heights > height)
        labels = connected_components(graph[above][:, above], directed=False)[1]
        expected[above] += np.sqrt(np.bincount(labels)[labels]) * height**2 * 0.004
    edges = surfaces(COUNT).neighbours(np.arange(COUNT), {"CortexLeft": surface})
    ours = Neighbourhood(edges, COUNT).tfce(heights.clip(0))
    assert_allclose(ours, expected, atol=0.005 * expected.max())


def test_grayordinates_touch_by_vertex_number_and_by_face(tmp_path, rng):
    vertices, cube = rng.permutation(COUNT)[:150], np.zeros((4, 2, 2), bool)
    cube[:2] = True
    axis = BrainModelAxis.from_surface(vertices, COUNT, "CortexRight")
    axis += BrainModelAxis.from_mask(cube, "ThalamusLeft", AFFINE)
    axis += BrainModelAxis.from_mask(~cube, "PutamenLeft", AFFINE)
    geometry, _ = probe([save_dtseries(tmp_path / "a.dtseries.nii", np.ones((166, 2)), axis)])
    locations = np.delete(np.arange(166), [5, 70, 153])
    mesh = read_mesh(MeshFiles.of_pair(*save_mesh(tmp_path, COUNT)), geometry)
    triangles = [set(face) for face in mesh["CortexRight"].faces.tolist()]

    def touch(a, b):
        if b < 150:
            return any({vertices[a], vertices[b]} <= face for face in triangles)
        return axis.name[a] == axis.name[b] and np.abs(axis.voxel[a] - axis.voxel[b]).sum() == 1

    found = np.sort(locations[geometry.neighbours(locations, mesh)], axis=1)
    expected = [[a, b] for a in locations for b in locations if a < b and touch(a, b)]
    assert sorted(found.tolist()) == expected
    assert geometry.neighbours(locations) is None


def sphere(path):
    points, faces = hemisphere("L", COUNT)
    points -= (points.max(axis=0) + points.min(axis=0)) / 2
    save_surface(path, 100 * points / np.linalg.norm(points, axis=1, keepdims=True), faces)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "does not exist"),
        (lambda path: path.write_text("<GIFTI"), "truncated or corrupt"),
        (lambda path: path.write_text("<html></html>"), "not a surface"),
        (lambda path: nib.GiftiImage().to_filename(path), "not a surface"),
        (lambda path: save_surface(path, *hemisphere("L", 150)), "150 vertices, but .* 200"),
        (sphere, "sphere or a flat map"),
        (
            lambda path: save_surface(path, *hemisphere("L", COUNT), GeometricType="Inflated"),
            "is inflated",
        ),
        (
            lambda path: save_surface(
                path, *hemisphere("L", COUNT), AnatomicalStructurePrimary="CortexRight"
            ),
            "say otherwise",
        ),
    ],
)
def test_a_wrong_surface_is_refused_by_name(tmp_path, write, message):
    write(path := tmp_path / "first.surf.gii")
    files = MeshFiles.of_pair(path, save_mesh(tmp_path, COUNT)[1])
    with pytest.raises(InputError, match=f"first.surf.gii.*{message}"):
        read_mesh(files, surfaces(COUNT, COUNT), for_distances=True)


def test_swapped_hemispheres_are_noticed_without_any_label(tmp_path):
    paths = [
        save_surface(tmp_path / f"{n}.gii", *hemisphere(x, COUNT)) for n, x in enumerate("RL")
    ]
    with pytest.raises(InputError, match="does not lie to the left"):
        read_mesh(MeshFiles.of_pair(*paths), surfaces(COUNT, COUNT))


def test_a_mesh_is_found_in_freesurfers_folder_then_a_subjects_then_templateflow(
    tmp_path, monkeypatch
):
    count, root = 1000, tmp_path / "fmriprep"
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "cache"))
    study = Study(
        [Subject("01", []), Subject("02", [])],
        provenance={"derivatives_dir": str(root)},
        grid_files=["sub-01_task-x_hemi-L_space-fsaverage6_bold.func.gii"],
    )

    def found(study=study):
        files = find_mesh(study, surfaces(count, count))
        return files and files.description

    name = "tpl-fsaverage_hemi-{}_den-1k_%s.surf.gii"
    for path in save_mesh(tmp_path / "cache/tpl-fsaverage", count, name % "midthickness"):
        path.write_bytes(b"")  # as TemplateFlow leaves what it has not downloaded
    save_mesh(root / "sub-01/anat", count, "sub-01_hemi-{}_midthickness.surf.gii")
    assert found() is None
    for layer in ("white", "pial"):
        save_mesh(tmp_path / "cache/tpl-fsaverage", count, name % layer)
    assert found() == "TemplateFlow's fsaverage (den-1k)"
    name = "sub-02_ses-1_hemi-{}_space-fsaverage6_midthickness.surf.gii"
    save_mesh(root / "sub-02/ses-1/anat", count, name)
    assert found() == "the fsaverage6 midthickness surface of sub-02"
    (folder := root / "sourcedata/freesurfer/fsaverage6/surf").mkdir(parents=True)
    for name in ("lh.white", "lh.pial", "rh.white", "rh.pial"):
        nib.freesurfer.write_geometry(folder / name, *hemisphere(name[0].upper(), count))
    assert found() == "FreeSurfer's fsaverage6"
    assert found(replace(study, grid_files=["sub-01_hemi-L_space-onavg_bold.func.gii"])) is None


@pytest.mark.parametrize("folder", ["xdg", "home/.cache"])
def test_templateflows_folder_of_today_and_of_earlier_releases(tmp_path, monkeypatch, folder):
    monkeypatch.delenv("TEMPLATEFLOW_HOME", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    name = "tpl-fsLR_den-1k_hemi-{}_midthickness.surf.gii"
    left, _ = save_mesh(tmp_path / folder / "templateflow/tpl-fsLR", 1000, name)
    study = Study([], grid_files=["sub-01_space-fsLR_bold.dtseries.nii"])
    assert find_mesh(study, surfaces(1000, 1000)).left == [str(left)]
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "chosen"))
    assert find_mesh(study, surfaces(1000, 1000)) is None


def test_without_a_home_folder_only_a_named_cache_is_searched(monkeypatch):
    for name in ("HOME", "XDG_CACHE_HOME", "TEMPLATEFLOW_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(pwd, "getpwuid", Mock(side_effect=KeyError))
    assert list(templateflow_meshes("fsLR", surfaces(9, 9))) == []
    monkeypatch.setenv("XDG_CACHE_HOME", "/cache")
    first, *_ = templateflow_meshes("fsLR", surfaces(9, 9))
    assert first.left[0].startswith("/cache/templateflow/tpl-fsLR/")


@pytest.mark.parametrize(("name", "kind"), [("pial", "Anatomical"), ("inflated", "Inflated")])
def test_a_written_mesh_tells_workbench_its_type(tmp_path, name, kind):
    given = save_mesh(tmp_path, COUNT, f"hemi-{{}}_{name}.surf.gii")
    mesh = read_mesh(MeshFiles.of_pair(*given), surfaces(COUNT, COUNT))
    for path in write_mesh(tmp_path / "task-x_midthickness", mesh):
        assert nib.load(path).darrays[0].meta["GeometricType"] == kind
