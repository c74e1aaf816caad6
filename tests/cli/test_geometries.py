"""Surfaces and regions go through the same model as volumes."""

import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.cifti2 import BrainModelAxis, LabelAxis, ScalarAxis
from numpy.testing import assert_allclose

from hhrf_nipype import InputError, region_hrf
from hhrf_nipype.cli.run import main
from hhrf_nipype.interfaces import DiscoverFMRIPrep, PrepareStudy
from hhrf_nipype.model.maps import MapKey
from tests.io.image_files import (
    hemisphere,
    save_dtseries,
    save_hemisphere,
    save_mesh,
    save_surface,
)
from tests.studies import (
    BOLD,
    MASK,
    ON_DISK,
    TinyStudy,
    Z,
    assert_same_maps,
    edit_image,
    read_image,
    read_maps,
    save_image,
)

PARCELS = (np.indices(MASK.shape)[0] * 10 + 3).astype(np.int16)
N_LEFT, N_RIGHT = 20, 13
VERTICES = BrainModelAxis.from_surface(
    np.arange(N_LEFT), N_LEFT, "CortexLeft"
) + BrainModelAxis.from_surface(np.arange(N_RIGHT), N_RIGHT, "CortexRight")


@pytest.fixture
def study(tmp_path):
    return TinyStudy(tmp_path)


@pytest.fixture(scope="module")
def by_volume(tmp_path_factory):
    study = TinyStudy(tmp_path_factory.mktemp("volume"))
    return study.fit("--atlas", save_image(study.folder / "atlas.nii", PARCELS))


def dense_atlas(study):
    labels = PARCELS[MASK][ON_DISK]
    axis = LabelAxis(["parcels"], {int(x): (f"area {x}", (1, 1, 1, 1)) for x in labels})
    path = study.folder / "atlas.dlabel.nii"
    nib.Cifti2Image(labels[None].astype(np.float32), (axis, VERTICES)).to_filename(path)
    return path


def z_file(study, ending):
    (path,) = study.output.glob(f"group/*{ending[0]}*contrast-faces_stat-z_statmap{ending[1]}")
    return path


def test_cifti_files_may_list_their_grayordinates_in_any_order(study, capsys):
    """nibabel's order of voxels is that of fMRIPrep before 23.1.4; the later one is the HCP's."""
    thalamus = np.zeros((3, 3, 3), bool)
    thalamus.flat[:N_RIGHT] = True
    before = VERTICES[:N_LEFT] + BrainModelAxis.from_mask(thalamus, "ThalamusLeft", np.eye(4))
    after = np.r_[:N_LEFT, N_LEFT + np.lexsort(before.voxel[N_LEFT:].T)]
    as_is = np.arange(len(before))

    def fit(*orders):
        for (label, (run,)), order in zip(study.arrays().items(), orders, strict=True):
            path = study.file("space-fsLR_den-91k_bold.dtseries.nii", label)
            save_dtseries(path, run.series.T[order], before[order])
            study.file("space-fsLR_den-91k_bold.json", label).write_text('{"RepetitionTime": 2}')
        return study.fit("--data-format", "cifti")

    expected = fit(as_is, as_is, as_is)
    assert_same_maps(fit(after, as_is, as_is), expected)
    # The maps have the commonest order, whichever structure a file starts with.
    assert_allclose(fit(np.roll(as_is, N_RIGHT), after, after)[Z], expected[Z][after], atol=1e-3)
    assert nib.load(z_file(study, ("fsLR", ".dscalar.nii"))).header.get_axis(1) == before[after]
    path = study.file("space-fsLR_den-91k_bold.dtseries.nii")
    save_dtseries(path, study.arrays()["01"][0].series.T, VERTICES)
    assert study.run("--data-format", "cifti") == 2
    assert "with the same --cifti-output" in capsys.readouterr().err


def test_cifti(study, by_volume):
    for label, (run,) in study.arrays().items():
        path = study.file("space-fsLR_den-91k_bold.dtseries.nii", label)
        save_dtseries(path, run.series.T, VERTICES)
        study.file("space-fsLR_den-91k_bold.json", label).write_text('{"RepetitionTime": 2}')
    assert_same_maps(study.fit("--data-format", "cifti", "--atlas", dense_atlas(study)), by_volume)
    image = nib.load(z_file(study, ("space-fsLR", ".dscalar.nii")))
    assert image.header.get_axis(1) == VERTICES
    assert_allclose(image.get_fdata()[0], by_volume[Z], atol=1e-4)
    assert_masks_choose_a_vertex(study)
    by_region = study.fit("--data-format", "cifti", "--regions", dense_atlas(study))
    volumes = TinyStudy(study.folder / "volumes")
    parcels = save_image(study.folder / "parcels.nii", PARCELS)
    assert_same_maps(by_region, volumes.fit("--regions", parcels))


def assert_masks_choose_a_vertex(study):
    """``region_hrf`` takes the images of nibabel and of nilearn."""
    from nilearn.surface import InMemoryMesh, SurfaceImage

    row = N_LEFT + 3
    values = (np.arange(N_LEFT + N_RIGHT) == row).astype(np.float32)
    parts = {"right": values[N_LEFT:], "left": values[:N_LEFT]}
    meshes = {side: InMemoryMesh(*hemisphere("L", len(x))) for side, x in parts.items()}
    dense = nib.Cifti2Image(values[None], (ScalarAxis(["mask"]), VERTICES))
    for mask in (SurfaceImage(meshes, parts), dense):
        assert_allclose(
            region_hrf(study.output, mask).values, region_hrf(study.output, row).values
        )
    with pytest.raises(InputError, match="cannot be laid over"):
        region_hrf(study.output, nib.Nifti1Image(np.ones((2, 2, 2)), np.eye(4)))


def test_gifti(study, by_volume):
    for label, (run,) in study.arrays().items():
        for side, series in zip("LR", np.split(run.series.T, [N_LEFT]), strict=True):
            save_hemisphere(
                study.file(f"hemi-{side}_space-fsaverage5_bold.func.gii", label), series
            )
    assert_same_maps(study.fit("--data-format", "gifti", "--atlas", dense_atlas(study)), by_volume)
    right = nib.load(z_file(study, ("hemi-R", ".func.gii"))).agg_data()
    assert_allclose(right, by_volume[Z][N_LEFT:], atol=1e-4)
    assert_masks_choose_a_vertex(study)


def test_region_means_equal_tables_and_volumes_of_the_means(study, capsys):
    names = ["V1", "NA", "pré cuneus", "=A1"]
    atlas = save_image(study.folder / "atlas_dseg.nii", PARCELS)
    rows = pd.DataFrame({"index": np.unique(PARCELS), "name": names})
    rows.to_csv(atlas.with_suffix(".tsv"), sep="\t", index=False)
    edit_image(study.file(BOLD, "02"), (3, 1, 1, 50), np.nan)
    by_atlas = study.fit("--atlas", atlas, "--region-means")
    assert "By subject: 02 (1)." in capsys.readouterr().out

    for label in study.subjects:
        data = read_image(study.file(BOLD, label)).astype(float)
        usable = MASK & np.isfinite(data).all(axis=-1)
        means = np.array([data[usable & (x == PARCELS)].mean(0) for x in rows["index"]], "f4")
        table = pd.DataFrame(means.T.astype(float), columns=names)
        table.to_csv(study.file("seg-mine_timeseries.tsv", label), sep="\t", index=False)
        data[:] = 0
        data[:, 2, 2] = means
        save_image(study.file(BOLD, label), data.astype(np.float32))
    as_volume = study.fit()
    analysed = as_volume[MapKey("mask")] != 0
    assert_same_maps(by_atlas, {key: values[analysed] for key, values in as_volume.items()})

    assert study.run("--data-format", "table") == 0, "beside the analysis that has a space"
    tidy = pd.read_csv(z_file(study, ("demo", ".tsv")), sep="\t", keep_default_na=False)
    assert list(tidy.region) == [*names[:3], "'=A1"]
    assert_allclose(tidy.value, by_atlas[Z], atol=1e-4)
    study.output = study.folder / "tables alone"
    assert_same_maps(study.fit("--data-format", "table"), by_atlas)
    assert_allclose(region_hrf(study.output, "=A1").values.max(), 1)


def as_gifti(study, count, space):
    """Save the study's series, repeated as need be, on that many vertices of each hemisphere."""
    for label, (run,) in study.subjects.items():
        series = np.resize(run.series.T, (count, len(run.series)))
        for side in "LR":
            save_hemisphere(study.file(f"hemi-{side}_space-{space}_bold.func.gii", label), series)
    return "--data-format", "gifti"


def test_what_needs_a_mesh_says_how_to_give_one(study, capsys):
    gifti, mesh = as_gifti(study, 40, "onavg"), save_mesh(study.folder, 40)
    assert study.run(*gifti, "--smoothing-fwhm", 4, "--sign-flips", 9, "--tfce") == 2
    assert capsys.readouterr().err.count("Give --mesh LEFT RIGHT") == 2
    assert study.run(*gifti, "--dry-run") == 0
    assert "No mesh was found" in capsys.readouterr().out
    assert study.run(*gifti, "--mesh", *mesh[::-1]) == 2
    assert "the left hemisphere, then the right" in capsys.readouterr().err
    assert study.run("--mesh", *mesh) == 2
    assert "Drop --mesh" in capsys.readouterr().err
    assert not study.output.exists()


def test_a_changed_mesh_smooths_again_and_no_page_is_left_behind(study, monkeypatch):
    monkeypatch.chdir(study.folder)
    mesh = save_mesh(Path(), 40)
    words = [*as_gifti(study, 40, "onavg"), "--smoothing-fwhm", 30, "--mesh", *mesh]
    assert main([x for x in study.command(*words) if x != "--no-report"]) == 0
    assert len(list(study.output.glob("*.html"))) == 2
    before, (points, faces) = read_maps(study.output), hemisphere("L", 40)
    save_surface(mesh[0], points / 2, faces)
    change = np.abs(study.fit(*words)[MapKey("mean_signal")] - before[MapKey("mean_signal")])
    assert change[:40].max() > 1e-3 and change[40:].max() == 0
    assert not list(study.output.glob("*.html"))


def in_a_new_process(script, *arguments):
    """The modules that it has loaded by its end."""
    code = f"import sys; {script}; print(*sys.modules)"
    return subprocess.check_output([sys.executable, "-c", code, *arguments], text=True).split()


@pytest.mark.slow
def test_no_step_of_a_fit_imports_nilearn(study):
    words = [*as_gifti(study, 40, "onavg"), "--mesh", *save_mesh(study.folder, 40)]
    words += ["--smoothing-fwhm", 9, "--sign-flips", 7, "--tfce", "--subject-hrfs"]
    script = "from hhrf_nipype.cli.run import main; assert main(sys.argv[1:]) == 0"
    loaded = in_a_new_process(script, *study.command(*words))
    assert "hhrf_nipype.io.geometry.diffusion" in loaded and "nilearn" not in loaded


@pytest.mark.slow
def test_fsaverage5_needs_no_mesh_and_its_subjects_jobs_no_nilearn(study, monkeypatch):
    monkeypatch.chdir(study.folder)
    as_gifti(study, 10_242, "fsaverage5")
    found = DiscoverFMRIPrep(
        bids_dir=study.bids, derivatives_dir=study.derivatives, task="demo", data_format="gifti"
    ).run()
    plan = PrepareStudy(study_file=found.outputs.study_file, smoothing_fwhm=6).run().outputs
    assert "nilearn's fsaverage5" in Path(plan.scans_files[0]).read_text()
    script = "from hhrf_nipype.interfaces import *; ReadSeries(scans_file=sys.argv[1]).run()"
    loaded = in_a_new_process(script, plan.scans_files[0])
    assert "hhrf_nipype.io.geometry.diffusion" in loaded and "nilearn" not in loaded
