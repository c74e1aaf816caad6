"""Data sets of tiny constant images, for the tests that need discovery only."""

import json

import nibabel as nib
import numpy as np

from hhrf_nipype.io.study.confounds import STRATEGIES
from hhrf_nipype.model.contrasts.hypotheses import Hypotheses
from hhrf_nipype.model.screening.designs import note_designs
from hhrf_nipype.notes import Notes
from hhrf_nipype.options import InputOptions, ModelOptions
from hhrf_nipype.simulation.bids import write_table
from hhrf_nipype.sources.fmriprep.discovery import discover

N_VOLUMES = 40
EVENTS = "onset duration trial_type|2 1 a|20 1 b|50 1 a|60 1 b"
BOLD, MASK = "space-MNI_desc-preproc_bold", "space-MNI_desc-brain_mask.nii.gz"
CONFOUNDS, REGIONS = "desc-confounds_timeseries.tsv", "space-MNI_seg-A_stat-mean_timeseries.tsv"


def write_image(path, *length, affine=None):
    data = np.ones((2, 2, 2, *length), np.int16)
    nib.Nifti1Image(data, np.eye(4) if affine is None else affine).to_filename(path)


def noise(names, n_rows=N_VOLUMES):
    values = np.random.default_rng(n_rows).normal(size=(len(names), n_rows)).round(3)
    return dict(zip(names, values.tolist(), strict=True))


class RunOnDisk:
    def __init__(self, root, stem):
        folder = "/".join(x for x in stem.split("_") if x[:4] in ("sub-", "ses-")) + "/func"
        self._raw, self._derived = root / "raw" / folder / stem, root / "out" / folder / stem
        for prefix in (self._raw, self._derived):
            prefix.parent.mkdir(parents=True, exist_ok=True)

    def raw(self, ending):
        return self._raw.with_name(f"{self._raw.name}_{ending}")

    def derived(self, ending):
        return self._derived.with_name(f"{self._derived.name}_{ending}")

    def events(self, text):
        self.raw("events.tsv").write_text(text.replace(" ", "\t").replace("|", "\n"))

    def sidecar(self, **fields):
        self.derived(f"{BOLD}.json").write_text(json.dumps(fields))

    def as_by_fmriprep(self, n_volumes=N_VOLUMES, **more_confounds):
        self.events(EVENTS)
        write_image(self.derived(f"{BOLD}.nii.gz"), n_volumes)
        write_image(self.derived(MASK))
        confounds = noise(STRATEGIES["motion"], n_volumes) | more_confounds
        write_table(self.derived(CONFOUNDS), confounds)
        self.sidecar(RepetitionTime=2, StartTime=1)
        return self

    def as_by_xcpd(self, n_rows, outliers=None, n_raw=None):
        self.events(EVENTS)
        self.raw("bold.json").write_text('{"RepetitionTime": 2}')
        write_table(self.derived(REGIONS), noise(["V1", "M1"], n_rows))
        if outliers is not None:
            flags = {"framewise_displacement": np.asarray(outliers, float)}
            write_table(self.derived("outliers.tsv"), flags)
        if n_raw:
            write_image(self.raw("bold.nii.gz"), n_raw)
        return self


class DataSet:
    def __init__(self, root):
        self.root = root

    def __getitem__(self, stem):
        return RunOnDisk(self.root, stem)

    def fill(self, *runs, subjects="123"):
        """Give each subject these runs, such as ``task-x_run-1``."""
        for label in subjects:
            for run in runs or ["task-x"]:
                self[f"sub-{label}_{run}"].as_by_fmriprep()
        return self

    def discover(self, **options):
        return discover(
            self.root / "raw", self.root / "out", InputOptions(**{"task": "x"} | options)
        )

    def usable(self, **options):
        study = self.discover(**options)
        assert study.problems == []
        return study


def names(study):
    return [run.name for run in study.runs]


def said(study):
    return " ".join(study.notes)


def design_notes(study):
    """The warnings about the runs' designs, of a study that may have too few subjects to fit."""
    notes, runs = Notes(route=study.route), {x.label: x.runs for x in study.subjects}
    note_designs(runs, Hypotheses(list(runs), study.conditions, {}), ModelOptions(), notes)
    return notes.sentences()
