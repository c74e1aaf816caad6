"""Workflow factories, and a SLURM plugin that runs them safely."""

from .factories import init_fmriprep_wf, init_hhrf_bids_wf, init_hhrf_wf
from .plugins.slurm.plugin import HHRFSLURMPlugin
from .resources import StudySize

__all__ = ["HHRFSLURMPlugin", "StudySize", "init_fmriprep_wf", "init_hhrf_bids_wf", "init_hhrf_wf"]
