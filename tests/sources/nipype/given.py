"""Tiny images and models, as a workflow would hand them over."""

from pathlib import Path

import nibabel as nib
import numpy as np
from nipype.algorithms.modelgen import SpecifyModel
from nipype.interfaces.base import Bunch

N_VOLUMES = 24
SECONDS = {"units": "secs", "repetition_time": 2.0}
EVENTS = {"a": [[1.4, 0.5, 1], [14, 0.5, 1]], "b": [[20, 0, 1]]}


def image(name, shape=(2, 2, 2, N_VOLUMES)):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(np.ones(shape, np.int16), np.eye(4)).to_filename(name)
    return str(Path(name).absolute())


def volumes(prefix):
    return [image(f"{prefix}{n}.nii", (2, 2, 2)) for n in range(N_VOLUMES)]


def bunch(**fields):
    usual = {"conditions": ["a", "b"], "onsets": [[14, 1.4], [20]], "durations": [[0.5], [0]]}
    return Bunch(**usual | fields)


def specify(runs, bunches=None, model=SpecifyModel, **inputs):
    usual = {"input_units": "secs", "time_repetition": 2.0, "high_pass_filter_cutoff": 128.0}
    bunches = bunches or [bunch() for _ in runs]
    interface = model(functional_runs=runs, subject_info=bunches, **usual | inputs)
    return interface.run().outputs.session_info
