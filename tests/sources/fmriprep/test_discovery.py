import json
import shutil
from dataclasses import asdict

import nibabel as nib
import numpy as np
import pytest

from hhrf_nipype.errors import InputError
from hhrf_nipype.io.study.confounds import STRATEGIES
from hhrf_nipype.io.study.description import Study
from hhrf_nipype.options import InputOptions
from hhrf_nipype.sources.fmriprep.discovery import discover

N_VOLUMES = 20
EVENTS = "onset\tduration\ttrial_type\n1.4\t0\ta\n30\t2.5\tb\n"
BOLD = "space-MNI_desc-preproc_bold"
CONFOUNDS = "desc-confounds_timeseries.tsv"


def save_image(path, shape):
    nib.Nifti1Image(np.ones(shape, np.int16), np.eye(4)).to_filename(path)


def save_table(path, columns, n_rows=N_VOLUMES):
    values = np.arange(n_rows * len(columns)).reshape(n_rows, -1)
    np.savetxt(path, values, delimiter="\t", header="\t".join(columns), comments="")


class Dataset:
    """Three subjects as fMRIPrep 20.2 leaves them: nested, and with run-01 turned into run-1."""

    def __init__(self, folder):
        self.root, self.out = folder / "raw data", folder / "out (1)"
        for n in (1, 2, 3):
            self.events(n).parent.mkdir(parents=True)
            self.events(n).write_text(EVENTS)
            self.derived(n, "").parent.mkdir(parents=True)
            save_image(self.derived(n, f"{BOLD}.nii.gz"), (2, 2, 2, N_VOLUMES))
            save_image(self.derived(n, "space-MNI_desc-brain_mask.nii.gz"), (2, 2, 2))
            save_table(self.derived(n, CONFOUNDS), STRATEGIES["motion"])
            self.sidecar(n, RepetitionTime=2, SliceTimingCorrected=True, StartTime=0.975)

    def events(self, n):
        return self.root / f"sub-0{n}/ses-a/func/sub-0{n}_ses-a_task-x_run-01_events.tsv"

    def derived(self, n, ending):
        return self.out / f"fmriprep/sub-0{n}/ses-a/func/sub-0{n}_ses-a_task-x_run-1_{ending}"

    def sidecar(self, n, **fields):
        self.derived(n, f"{BOLD}.json").write_text(json.dumps(fields))

    def discover(self, **options):
        return discover(self.root, self.out, InputOptions(task="x", **options))


@pytest.fixture
def dataset(tmp_path):
    return Dataset(tmp_path)


def test_a_clean_study(dataset):
    study = dataset.discover()
    assert (study.problems, study.notes) == ([], [])
    assert study.entities == {"task": "x", "space": "MNI"}
    run = study.subjects[1].runs[0]
    assert (run.name, run.n_volumes, run.tr, run.start_time) == (
        "sub-02_ses-a_run-1",
        20,
        2,
        0.975,
    )
    assert run.files == [str(dataset.derived(2, f"{BOLD}.nii.gz"))]
    assert run.mask == str(dataset.derived(2, "space-MNI_desc-brain_mask.nii.gz"))
    assert run.events == {"a": [[1.4, 0, 1]], "b": [[30, 2.5, 1]]}
    assert list(run.confounds) == STRATEGIES["motion"]
    assert (
        Study.from_dict(json.loads(json.dumps(study.to_dict(), default=asdict, allow_nan=False)))
        == study
    )


def test_events_and_sidecars_are_inherited(dataset):
    (dataset.root / "task-x_events.tsv").write_text(EVENTS.replace("1.4", "7"))
    (dataset.root / "task-x_echo-1_bold.json").write_text('{"RepetitionTime": 2.0}')
    for n in (1, 2):
        dataset.events(n).unlink()
        dataset.derived(n, f"{BOLD}.json").unlink()
    study = dataset.discover()
    assert [run.events["a"][0][0] for run in study.runs] == [7, 7, 1.4]
    assert [run.start_time for run in study.runs] == [1, 1, 0.975]
    assert len(study.notes) == 2
    assert "No StartTime is known for 2 runs" in study.notes[0]


def test_the_slice_time_reference_overrides_the_sidecar(dataset):
    assert {run.start_time for run in dataset.discover(slice_time_ref=0).runs} == {0}


def test_links_keep_their_names(dataset, tmp_path):
    before = dataset.discover()
    for n, link in enumerate([dataset.events(1), dataset.derived(1, f"{BOLD}.nii.gz")]):
        link.symlink_to(link.rename(tmp_path / f"MD5E-{n}"))
    assert dataset.discover() == before


def test_region_tables_take_the_timing_of_their_volumes(dataset):
    for n in (1, 2, 3):
        save_table(dataset.derived(n, "seg-A_stat-mean_timeseries.tsv"), ["V1", "M1"])
    study = dataset.discover(data_format="table")
    assert study.entities == {"task": "x"}
    assert [(run.start_time, run.mask) for run in study.runs] == [(0.975, None)] * 3


def test_all_problems_are_listed_at_once(dataset):
    dataset.events(1).unlink()
    save_table(dataset.derived(1, CONFOUNDS), STRATEGIES["motion"], n_rows=19)
    unfetched = dataset.derived(2, "space-MNI_desc-brain_mask.nii.gz")
    unfetched.unlink()
    unfetched.symlink_to("absent")
    dataset.sidecar(2, VolumeTiming=[0, 1])
    save_image(dataset.derived(2, f"{BOLD}.nii.gz"), (3, 2, 2, N_VOLUMES))
    study = dataset.discover()
    causes = ["19 rows", "no events file", "datalad get", "VolumeTiming", "another grid"]
    for n, cause, problem in zip([1, 1, 2, 2, 2], causes, study.problems, strict=True):
        assert cause in problem
        assert problem.startswith(str(dataset.derived(n, "")))
    assert [subject.label for subject in study.subjects] == ["03"]


@pytest.mark.parametrize(
    ("sidecar", "message"),
    [
        ({}, "no RepetitionTime"),
        ({"RepetitionTime": 2000}, "not milliseconds"),
        ({"RepetitionTime": True}, "number of seconds"),
        ({"RepetitionTime": 2, "StartTime": 975}, "outside the first TR"),
    ],
)
def test_bad_timing_is_refused(dataset, sidecar, message):
    dataset.sidecar(1, **sidecar)
    (problem,) = dataset.discover().problems
    assert message in problem


def test_raw_and_derived_repetition_times_must_agree(dataset):
    (dataset.root / "task-x_bold.json").write_text('{"RepetitionTime": 2.5}')
    assert "2.5 s. Correct the one that is wrong" in dataset.discover().problems[0]


def test_no_confounds_need_no_table(dataset):
    dataset.derived(1, CONFOUNDS).unlink()
    assert "--confounds none" in dataset.discover().problems[0]
    study = dataset.discover(confounds=["none"], high_pass=0)
    assert [(run.confounds, run.high_pass) for run in study.runs] == [({}, None)] * 3


def test_participants_are_chosen_and_described(dataset):
    dataset.events(2).write_text("")
    (dataset.root / "participants.tsv").write_text("participant_id\tg\tage\n03\tb\t9\n01\ta\t8\n")
    study = dataset.discover(participant_label=["sub-03", "01"], group_by="g", covariates=["age"])
    assert not study.problems
    assert [(x.group, x.covariates["age"]) for x in study.subjects] == [("a", 8), ("b", 9)]


def test_absences_are_noted(dataset):
    shutil.rmtree(dataset.out / "fmriprep/sub-03")
    dataset.derived(1, CONFOUNDS.replace("desc", "acq-b_desc")).touch()
    dataset.events(2).write_text(EVENTS.replace("\tb", "\tc"))
    study = dataset.discover(conditions=["b"])
    assert [run.name for run in study.runs] == ["sub-01_ses-a_run-1"]
    notes = " ".join(study.notes)
    for phrase in ("data: sub-03", "out: sub-01_ses-a_acq-b_run-1", "condition: sub-02"):
        assert phrase in notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conditions": ["a", "c"]}, "condition 'c'. Choose --conditions from: a, b"),
        ({"modulators": ["c:onset"]}, "modulator 'c:onset'"),
        ({"participant_label": ["01", "2"]}, "for sub-2"),
        ({"group_by": "g"}, "participants.tsv does not exist"),
    ],
)
def test_choices_that_match_nothing_are_problems(dataset, options, message):
    (problem,) = dataset.discover(**options).problems
    assert message in problem


def test_labels_must_be_in_all_runs_or_none(dataset):
    dataset.events(1).write_text(EVENTS.replace("trial_type", "kind"))
    assert "no trial_type column, though other runs have" in dataset.discover().problems[0]


def test_invalid_options_are_refused_together(dataset):
    with pytest.raises(InputError, match="3 problems"):
        dataset.discover(confounds=["none", "csf"], high_pass=0.008, slice_time_ref=16)
    with pytest.raises(InputError, match="3 problems"):
        InputOptions(task="t", scrub_fd=float("nan"), missing_duration=-1, participant_label="01")


def test_public_study(public_data):
    root = public_data / "ds000009"
    options = InputOptions(task="emotionalregulation", confounds=["none"])
    study = discover(root, root / "derivatives", options)
    assert (len(study.subjects), len(study.runs), study.problems) == (11, 22, [])
    assert study.conditions == ["attend_negative", "attend_neutral", "rate", "suppress_negative"]


@pytest.mark.parametrize(
    ("version", "fault"),
    [
        ("23.2.0", "misplaced"),
        ("25.1.0", "artefacts"),
        ("25.1.4+g1234", "artefacts"),
        *((version, None) for version in ("20.0.1", "23.2.1", "25.0.0", "25.2.0", "25.10.0")),
    ],
)
def test_releases_of_fmriprep_with_known_faults(data, version, fault):
    description = {"GeneratedBy": [{"Name": "fMRIPrep", "Version": version}]}
    (data.fill().root / "out/dataset_description.json").write_text(json.dumps(description))
    warnings = [x for x in data.usable().notes if x.code == "faulty-preprocessing"]
    assert [version in x and fault in x for x in warnings] == [True] * bool(fault)
