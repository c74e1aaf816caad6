"""The output folder as BIDS's own tools see it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from hhrf_nipype import InferenceOptions, InputOptions
from hhrf_nipype.workflows import init_hhrf_bids_wf
from tests.cli.test_geometries import N_LEFT, VERTICES
from tests.io.image_files import save_dtseries, save_hemisphere
from tests.studies import TinyStudy, simulate


def validator_errors(folder):
    """The validator carries its own schema, and needs no network."""
    done = subprocess.run(
        [Path(sys.executable).with_name("bids-validator-deno"), folder, "--format", "json"],
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"},
        capture_output=True,
    )
    issues = json.loads(done.stdout)["issues"]["issues"]
    return [
        (x["code"], x.get("subCode"), x["location"]) for x in issues if x["severity"] == "error"
    ]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """One output folder with every geometry, and with every kind of map."""
    study = TinyStudy(tmp_path_factory.mktemp("bids"), simulate(6))
    for label, (run,) in study.arrays().items():
        path = study.file("space-fsLR_den-91k_bold.dtseries.nii", label)
        save_dtseries(path, run.series.T, VERTICES)
        for side, series in zip("LR", np.split(run.series.T, [N_LEFT]), strict=True):
            save_hemisphere(study.file(f"hemi-{side}_space-myMesh_bold.func.gii", label), series)
        table = study.file("seg-mine_timeseries.tsv", label)
        np.savetxt(table, run.series[:, :2], delimiter="\t", header="V1\tV2", comments="")
    study.output.mkdir()
    (study.output / ".bidsignore").write_text("notes.txt")
    (study.output / "notes.txt").write_text("the user's own")
    options = ["--group-by", "group", "--covariates", "age", "--subject-hrfs", "--by-condition"]
    options += ["--sign-flips", 5, "--f-contrast", "any=faces; houses"]
    for kind in ("cifti", "table", "volume"):
        assert study.run(*options, "--data-format", kind) == 0
    workflow = init_hhrf_bids_wf(
        bids_dir=study.bids,
        derivatives_dir=study.derivatives,
        output_dir=study.output,
        inputs=InputOptions(task="demo", data_format="gifti", group_by="group"),
        inference=InferenceOptions(subject_hrfs=True),
    )
    workflow.base_dir = str(study.work.parent)
    (study.written,) = (x.result.outputs for x in workflow.run() if x.name == "write")
    return study


def test_the_validator_finds_no_error(study):
    (study.output / "task-demo_explorer.html").write_text("<html></html>")
    assert validator_errors(study.output) == []
    stray = study.output / "sub-01" / "stray.nii.gz"
    stray.write_text("no image")
    assert "/sub-01/stray.nii.gz" in str(validator_errors(study.output))
    stray.unlink()


def test_pybids_indexes_the_results_and_not_the_cache(study):
    from bids import BIDSLayout, BIDSLayoutIndexer

    indexer = BIDSLayoutIndexer(index_metadata=False)
    layout = BIDSLayout(study.output, validate=False, is_derivative=True, indexer=indexer)
    folders = {Path(path).parent.name for path in layout.get(return_type="file")}
    assert folders == {"out", "group", "logs", *(f"sub-{label}" for label in study.subjects)}


def test_volumes_of_z_and_p_say_what_they_are(study):
    intents = {"_stat-z_": "z score", "_stat-p_": "p value"}
    for path in study.output.glob("group/*.nii.gz"):
        expected = next((name for part, name in intents.items() if part in path.name), "none")
        assert nib.load(path).header.get_intent()[0] == expected, path.name


def test_gifti_maps_have_the_intent_that_freeview_loads(study):
    images = map(nib.load, study.output.glob("group/*.func.gii"))
    assert {array.intent for image in images for array in image.darrays} == {0}


def test_a_gifti_map_is_a_pair_of_files(study):
    for pair in [*study.written.z_maps, study.written.subject_amplitude_maps[1][2]]:
        assert "hemi-L" in pair[0] and pair[1:] == [pair[0].replace("hemi-L", "hemi-R")]
    assert len(study.written.z_maps) == len(study.written.contrast_names)
