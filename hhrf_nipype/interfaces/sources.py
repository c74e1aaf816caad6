"""Where a study comes from: fMRIPrep derivatives, or the lists of another workflow."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from nipype.interfaces.base import Directory, File, InputMultiObject, TraitedSpec, traits

from ..cache.array_files import save_json
from ..errors import InputError
from ..io.study.description import Study
from ..options import InputOptions
from ..routes import OF_EVENTS_FILES, Route, Source
from ..sources.fmriprep.discovery import discover
from ..sources.nipype.inputs import (
    study_from_files,
    study_from_session_info,
    study_from_subject_info,
)
from .base import Step, StepInputSpec, option, out_file


class _StudyOutputSpec(TraitedSpec):
    study_file = out_file("subjects, runs, events and confounds, as JSON")


def _save_study(study: Study, folder: Path) -> dict[str, Any]:
    return {"study_file": save_json(folder / "study.json", "study", study.to_dict())}


class _SourceInputSpec(StepInputSpec):
    exclude = option(InputOptions, "exclude")
    skip_unusable = option(InputOptions, "skip_unusable")
    brain_mask = File(exists=True, desc="image that replaces the runs' own brain masks")
    onset_column = option(InputOptions, "onset_column")
    duration_column = option(InputOptions, "duration_column")
    onset_shift = option(InputOptions, "onset_shift")
    rename = option(InputOptions, "rename")
    nuisance_conditions = option(InputOptions, "nuisance_conditions")
    split_by = option(InputOptions, "split_by")
    extra_confounds = Directory(exists=True, desc="more confounds tables, named like their runs")
    dummy_scans = option(InputOptions, "dummy_scans")
    censor_volumes = option(InputOptions, "censor_volumes")
    missing_values = option(InputOptions, "missing_values")
    participants = InputMultiObject(
        File(exists=True),
        value=[],
        usedefault=True,
        desc="tables to join by participant_id, whose columns the group model may name",
    )


class _DiscoverFMRIPrepInputSpec(_SourceInputSpec):
    bids_dir = Directory(exists=True, mandatory=True, desc="the raw BIDS data set, for events")
    derivatives_dir = Directory(exists=True, mandatory=True, desc="fMRIPrep's output")
    task = option(InputOptions, "task")
    stats_model = File(exists=True, desc="BIDS Stats Model that says what to read and to test")
    space = option(InputOptions, "space")
    data_format = option(InputOptions, "data_format")
    participant_label = option(InputOptions, "participant_label")
    filters = option(InputOptions, "filters")
    bids_filter_file = File(exists=True, desc="fMRIPrep's filters, whose bold entry selects runs")
    condition_column = option(InputOptions, "condition_column")
    conditions = option(InputOptions, "conditions")
    amplitude_column = option(InputOptions, "amplitude_column")
    modulators = option(InputOptions, "modulators")
    missing_duration = option(InputOptions, "missing_duration")
    confounds = option(InputOptions, "confounds")
    scrub_fd = option(InputOptions, "scrub_fd")
    high_pass = option(InputOptions, "high_pass")
    repetition_time = option(InputOptions, "repetition_time")
    slice_time_ref = option(InputOptions, "slice_time_ref")
    group_by = option(InputOptions, "group_by")
    covariates = option(InputOptions, "covariates")
    group_model = option(InputOptions, "group_model")
    adjust_for = option(InputOptions, "adjust_for")


class DiscoverFMRIPrep(Step):
    """Pair runs with their events, confounds and masks by BIDS entities. It is never cached.

    Its inputs are the fields of :class:`~hhrf_nipype.InputOptions`. It reads headers, tables and
    sidecars, but no series. Faults of single runs are passed on, so that PrepareStudy can report
    all at once.

    Raises
    ------
    InputError
        If the options are invalid, or single out no data.

    Examples
    --------
    >>> from nipype import Node
    >>> discover = Node(DiscoverFMRIPrep(task="faces", confounds=["motion24"]), "discover")
    """

    input_spec = _DiscoverFMRIPrepInputSpec
    output_spec = _StudyOutputSpec
    _always_run = True
    _in_python = True
    """False in the command's graph, whose warnings advise flags."""

    def _compute(self, folder: Path) -> dict[str, Any]:
        given = self.inputs.bids_dir, self.inputs.derivatives_dir, self._options(InputOptions)
        return _save_study(discover(*given, in_python=self._in_python), folder)


class _CollectRunsInputSpec(_SourceInputSpec):
    session_info = traits.List(desc="per subject, the output of SpecifyModel or SpecifySPMModel")
    subject_info = traits.List(desc="per subject, the Bunches that SpecifyModel takes")
    events_files = traits.List(desc="per subject and run, a BIDS events table")
    functional_runs = traits.List(
        desc="per subject and run, an image or a list of 3-D images; replaces session_info's scans"
    )
    confounds_files = traits.List(
        desc="per subject and run, a confounds table, or motion parameters without a header"
    )
    confounds = traits.List(traits.Str, desc="with confounds_files: what to take (unset: motion)")
    mask = traits.Union(
        File(exists=True),
        traits.List(),
        desc="brain masks by subject or by run; or one file, which replaces PrepareStudy's mask",
    )
    condition_column = traits.Str(desc="with events_files: column of labels (unset: trial_type)")
    conditions = traits.List(traits.Str, desc="those to model (unset: all)")
    amplitude_column = traits.Str(desc="with events_files: column that scales each event")
    modulators = traits.List(traits.Str, desc="with events_files: COLUMN or CONDITION:COLUMN")
    missing_duration = traits.Float(desc="with events_files: seconds, for durations that are n/a")
    units = traits.Enum("secs", "scans", desc="of the times in session_info or subject_info")
    repetition_time = traits.Union(
        traits.Float, traits.List(), mandatory=True, desc="seconds; or one per subject"
    )
    high_pass = traits.Float(desc="cut-off period in seconds (unset: 128, or session_info's hpf)")
    slice_time_ref = traits.Float(desc="time of each volume as a fraction of the TR (unset: 0.5)")
    subject_labels = traits.List(
        desc="per entry, and the same for one person's runs (unset: from the paths)"
    )
    run_entities = traits.List(
        desc="per subject and run, such as {'ses': 'pre'}, if no file name says so"
    )
    groups = traits.List(desc="each subject's group")
    covariates = traits.Dict(traits.Str, traits.List, desc="by name, each subject's value")
    group_model = traits.Str(desc="formula over the covariates, which may be labels, and group")
    adjust_for = traits.List(traits.Str, desc="terms over the covariates that are not tested")
    task = traits.Str("task", usedefault=True, desc="label for the names of the outputs")


class _Route(NamedTuple):
    collect: Callable[..., Study]
    needed: list[str]
    optional: list[str]


_ROUTES: dict[Source, _Route] = {
    "session_info": _Route(study_from_session_info, ["units"], ["functional_runs"]),
    "subject_info": _Route(study_from_subject_info, ["units", "functional_runs"], ["high_pass"]),
    "events_files": _Route(study_from_files, ["functional_runs"], ["high_pass", *OF_EVENTS_FILES]),
}
_ON_ANY_ROUTE = [
    *("repetition_time", "slice_time_ref", "subject_labels", "groups", "covariates"),
    *("run_entities", "exclude", "skip_unusable", "brain_mask", "extra_confounds", "dummy_scans"),
    *("onset_shift", "rename", "conditions", "nuisance_conditions", "split_by"),
    *("group_model", "adjust_for", "confounds_files", "confounds", "mask", "participants"),
    *("censor_volumes", "missing_values"),
]
COLLECTED = list(
    dict.fromkeys(
        name
        for source, route in _ROUTES.items()
        for name in [source, *route.needed, *route.optional, *_ON_ANY_ROUTE]
    )
)
"""The inputs of CollectRuns that describe the data."""


class CollectRuns(Step):
    """Make a study of ``session_info``, ``subject_info`` or ``events_files``; never cached.

    Lists nest by subject, then by run; or they have an entry per run, and ``subject_labels`` or
    the images' paths say whose it is. Runs that SpecifySPMModel concatenated are taken apart. No
    sidecar is read, so the timing must be stated.

    Raises
    ------
    InputError
        Unless exactly one of the three is set; or if another input has no effect with it, the
        lists do not match, or images have been deleted from the workflow's folder.

    Examples
    --------
    >>> from nipype import Node
    >>> collect = Node(CollectRuns(units="secs", repetition_time=2.0), "collect")
    """

    input_spec = _CollectRunsInputSpec
    output_spec = _StudyOutputSpec
    _always_run = True

    def _compute(self, folder: Path) -> dict[str, Any]:
        given = self._given(*COLLECTED)
        sources = [name for name in _ROUTES if name in given]
        if len(sources) != 1:
            raise InputError(f"Give exactly one of {', '.join(_ROUTES)}; {len(sources)} are set.")
        source, route = sources[0], _ROUTES[sources[0]]
        problems = [f"{source} needs {x}. Set it." for x in route.needed if x not in given]
        problems += [
            f"{name} has no effect with {source}. Leave it out."
            for name in given
            if name not in [source, *route.needed, *route.optional, *_ON_ANY_ROUTE]
        ]
        if problems:
            raise InputError(*problems)
        with Route(source, in_python=True).rewording():
            return _save_study(route.collect(**given, task=self.inputs.task), folder)
