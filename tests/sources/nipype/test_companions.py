"""Confounds and masks beside the designs, and files that a pipeline has deleted."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nipype import Node
from nipype.algorithms.modelgen import SpecifyModel
from numpy.testing import assert_allclose

from hhrf_nipype.errors import InputError
from hhrf_nipype.interfaces import CollectRuns, PrepareStudy, ReadSeries
from hhrf_nipype.sources.nipype.inputs import study_from_session_info, study_from_subject_info
from tests.sources.nipype.given import SECONDS, bunch, image, specify
from tests.studies import BOLD, EVENTS, TinyStudy

LENGTH = 60
MOTION = np.random.default_rng(0).normal(0, 0.1, (LENGTH, 6)).round(6) * (np.c_[:LENGTH] > 0)
NAMES = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
WRITERS = {
    "spm": lambda path: np.savetxt(path, MOTION, "%16.7e", ""),
    "fsl": lambda path: np.savetxt(path, MOTION, "%g", "  ", "  \n"),
    "afni": lambda path: np.savetxt(path, MOTION, "%9.6f", header="3dvolreg\nroll pitch yaw"),
    "narps": lambda path: pd.DataFrame(MOTION).to_csv(path, sep="\t", index=False, header=False),
    "pandas": lambda path: pd.DataFrame(MOTION).to_csv(path),
    "commas": lambda path: pd.DataFrame(MOTION).to_csv(path, sep=";", decimal=",", index=False),
    "fmriprep": lambda path: pd.DataFrame(MOTION, columns=NAMES).assign(csf=1).to_csv(path),
    "indexed": lambda path: pd.DataFrame(MOTION, columns=NAMES).to_csv(path, index_label="#"),
}


def with_table(write, info=None, **more):
    write("table.txt")
    file = image("f.nii", (2, 2, 2, LENGTH))
    arguments = SECONDS | {"confounds_files": ["table.txt"]} | more
    return study_from_subject_info(info or bunch(), file, **arguments)


@pytest.mark.parametrize("writer", WRITERS)
def test_motion_is_read_however_it_was_written(writer):
    (run,) = with_table(WRITERS[writer], bunch(regressors=[list(range(LENGTH))])).runs
    assert_allclose(list(run.confounds.values()), [range(LENGTH), *MOTION.T])


def test_a_file_beside_the_bunches_equals_one_given_to_specify_model():
    (run,) = with_table(WRITERS["spm"], high_pass=90).runs
    inputs = {"high_pass_filter_cutoff": 90}
    for info, more in [
        (specify(run.files, realignment_parameters="table.txt", **inputs), {}),
        (specify(run.files, **inputs), {"confounds_files": ["table.txt"]}),
    ]:
        assert study_from_session_info([info], **SECONDS | more).runs == [run]


@pytest.mark.parametrize(
    ("names", "confounds", "expected"),
    [("12", ["*"], ["1", "2"]), ("01", ["1"], ["1"]), ("0", ["0"], ["0"]), ("73", ["3"], ["3"])],
)
def test_columns_may_have_numbers_for_names(names, confounds, expected):
    table = pd.DataFrame(MOTION[:, : len(names)], columns=list(names))
    (run,) = with_table(lambda path: table.to_csv(path, index=False), confounds=confounds).runs
    assert run.confounds == {name: table[name].tolist() for name in expected}


def test_bare_motion_is_expanded_as_fmripreps_is():
    bare, named = (with_table(WRITERS[x], confounds=["motion24"]) for x in ("spm", "fmriprep"))
    assert len(bare.runs[0].confounds) == 24
    assert_allclose(*(list(x.runs[0].confounds.values()) for x in (bare, named)))


def test_more_bare_columns_are_all_used_with_a_word_and_never_expanded():
    def write(path):
        np.savetxt(path, np.c_[MOTION, np.arange(LENGTH) == 3, MOTION[:, 0] ** 2])

    study = with_table(write)
    assert (len(study.runs[0].confounds), study.runs[0].censored) == (7, [3])
    assert "all their columns are used" in " ".join(study.notes)
    assert "8 unnamed columns" in with_table(write, confounds=["motion24"]).problems[0]


@pytest.mark.parametrize("more", [{}, {"dummy_scans": 4}])
def test_a_longer_table_never_moves_the_clock_of_a_bunch(more):
    (problem,) = with_table(lambda x: np.savetxt(x, np.r_[MOTION[:4], MOTION]), **more).problems
    assert "has 64 rows but its run has 60" in problem


def test_a_short_row_and_confounds_without_files_are_refused():
    (problem,) = with_table(lambda x: Path(x).write_text("1 2 3\n1 2\n1 2 3\n")).problems
    assert "line 2: 2 values" in problem
    (problem,) = with_table(lambda x: Path(x).write_text("inf 2 3\n" + "1 2 3\n" * 59)).problems
    assert "line 1: 'inf' in column Realign1" in problem
    with pytest.raises(InputError, match="need confounds_files"):
        study_from_subject_info(bunch(), image("f.nii"), confounds=["motion"], **SECONDS)


def test_a_bare_matrix_may_have_typographic_minus_signs():
    values = -0.1 - abs(MOTION)
    text = pd.DataFrame(values).to_csv(index=False, header=False).replace("-", "\u2212")
    (run,) = with_table(lambda path: Path(path).write_text(text, "utf-8")).runs
    assert_allclose(list(run.confounds.values()), values.T)


@pytest.mark.parametrize("cell", ["#DIV/0!", "#NAME?", "#N/A"])
def test_a_spreadsheets_error_is_no_remark(cell):
    """Without its row the table would pass for one that lacks the dummy scan, a volume late."""
    table = pd.DataFrame(MOTION).astype(str)
    table.loc[30, 0] = cell
    study = with_table(lambda path: table.to_csv(path, index=False, header=False), dummy_scans=1)
    assert "line 31" in study.problems[0] and "Realign1" in study.problems[0]


def test_confounds_of_another_run_are_refused():
    files = [image(f"sub-1_run-{n}_bold.nii", (2, 2, 2, LENGTH)) for n in (1, 2)]
    tables = [f"rp_sub-1_run-{n}_bold.txt" for n in (2, 1)]
    for path in tables:
        WRITERS["spm"](path)
    study = study_from_subject_info([[bunch()] * 2], [files], confounds_files=[tables], **SECONDS)
    assert "has another run" in study.problems[0]


def masks_of(entries, masks):
    def mask(names):
        return (
            list(map(mask, names)) if isinstance(names, list) else image(f"{names}.nii", (2,) * 3)
        )

    files = [[image(f"sub-{s}_run-{r}_bold.nii") for s, r in own] for own in entries]
    info = [[bunch()] * len(own) for own in files]
    study = study_from_subject_info(info, files, mask=mask(masks), **SECONDS)
    assert study.problems == []
    return "".join(Path(run.mask).stem for run in study.runs), study.mask


NESTED, FLAT = [["b1", "b2"], ["a1"]], [["b1"], ["a1"], ["b2"]]


@pytest.mark.parametrize(
    ("entries", "masks", "expected"),
    [
        (NESTED, ["x", "y"], "yxx"),
        (NESTED, [["x", "y"], "z"], "zxy"),
        (NESTED, [[["x"], ["y"]], [["z"]]], "zxy"),
        (NESTED, ["x", "y", "z"], "zxy"),
        (NESTED, ["x"], "xxx"),
        (FLAT, ["x", "y", "z"], "yxz"),
        (FLAT, ["x", "y"], "yxx"),
        (FLAT, [["x", "y"], ["z"]], "zxy"),
        (NESTED, ["sub-a"] * 2, "sub-a" * 3),
    ],
)
def test_masks_go_by_subject_or_by_run(entries, masks, expected):
    assert masks_of(entries, masks) == (expected, None)


@pytest.mark.parametrize(
    ("masks", "message"),
    [
        (list("wxyz"), "4 values for 2 subject"),
        (["x", ["y", "z"]], "nested like the images"),
        (["sub-a", "sub-b"], "has another sub"),
    ],
)
def test_masks_that_do_not_fit_are_refused(masks, message):
    with pytest.raises(InputError, match=message):
        masks_of(NESTED, masks)


def test_a_deleted_image_is_never_skipped_and_a_mistyped_one_is_not_called_deleted(tmp_path):
    files = [image("unzipped/1.nii"), image("unzipped/2.nii")]
    model = SpecifyModel(input_units="secs", time_repetition=2, high_pass_filter_cutoff=128)
    model.inputs.trait_set(functional_runs=files, subject_info=[bunch(), bunch()])
    info = Node(model, "specify", base_dir=str(tmp_path)).run().outputs.session_info
    Path(files[1]).unlink()
    with pytest.raises(InputError, match=f"{files[1]} was deleted before.*images_read"):
        study_from_session_info([info], skip_unusable=True, **SECONDS)
    assert len(study_from_session_info([info], exclude=["run-2"], **SECONDS).runs) == 1
    (problem,) = study_from_subject_info([[bunch()] * 2], [files], **SECONDS).problems
    assert "Check the path" in problem and "images_read" in problem


def test_deletion_is_named_at_every_later_moment(tmp_path):
    study = TinyStudy(tmp_path)
    inputs = {"functional_runs": study.files(BOLD), "events_files": study.files(EVENTS)}
    study_file = CollectRuns(repetition_time=2.0, **inputs).run().outputs.study_file
    plans = PrepareStudy(study_file=study_file).run().outputs.scans_files
    shutil.rmtree(study.derivatives / "sub-02")
    for step in (PrepareStudy(study_file=study_file), ReadSeries(scans_file=plans[1])):
        with pytest.raises(InputError, match=r"sub-02.* was deleted before.*images_read"):
            step.run()


def test_what_a_removal_waits_on_names_no_file_but_follows_the_images(tmp_path):
    """Nipype hashes a node's paths before it runs, and another removal may be deleting them."""
    study = TinyStudy(tmp_path)
    inputs = {"functional_runs": study.files(BOLD), "events_files": study.files(EVENTS)}
    study_file = CollectRuns(repetition_time=2.0, **inputs).run().outputs.study_file

    def receipt():
        plans = PrepareStudy(study_file=study_file).run().outputs.scans_files
        return ReadSeries(scans_file=plans[1]).run().outputs.images_read

    first = receipt()
    assert first == receipt() and "/" not in first
    Path(study.files(BOLD)[1][0]).touch()
    assert receipt() != first
