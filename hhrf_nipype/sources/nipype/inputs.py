"""The routes from what a Nipype workflow already holds: models, Bunches or lists of files.

Lists nest by subject, then by run, or have an entry for each run. Problems with single runs are
gathered in ``Study.problems``; InputError is raised if the arguments do not fit together.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from ...errors import InputError, collecting
from ...io.formats.bids_names import run_name
from ...io.study.builder import StudyBuilder
from ...io.study.condition_choices import ConditionChoices, RunConditions
from ...io.study.confounds import parse_confounds
from ...io.study.description import Study, Subject
from ...io.study.events import read_events
from ...io.study.exclusions import Exclusions
from ...io.study.participant_tables import check_joined
from ...io.study.participants import participant_problems, with_participant_columns
from ...io.study.run_reader import RunReader, RunSource
from ...io.study.volumes import Volumes
from ...model.contrasts.group_formula import formula_variables
from ...model.screening.values import note_variables
from ...model.subject.acquisition import Nuisance, Timing, checked_high_pass, stated_timing
from ...notes import Notes, listed, quoted
from ...options import InputOptions
from ...routes import Route, Source
from . import lists
from .bunches import NipypeRun, as_list, session_conditions, session_nuisance, session_of_bunch
from .deletions import absence_problems, check_not_deleted
from .lists import GivenRun
from .metadata import Metadata
from .subjects import SubjectGrouping

Units = Literal["secs", "scans"]
_SOURCES: dict[str, Source] = {
    "session_info": "session_info",
    "subject_info": "subject_info",
    "files": "events_files",
}
_Readers = Callable[[GivenRun, str, float], dict[str, Any]]
"""Takes a run, its name for messages and its TR; gives the RunSource's fields for its design."""


def study_from_session_info(
    session_info: Sequence[Any],
    *,
    units: Units,
    functional_runs: Sequence[Any] | None = None,
    **kwargs: Any,
) -> Study:
    """Build a study from each subject's output of SpecifyModel or SpecifySPMModel.

    Parameters
    ----------
    units
        Of onsets and durations: seconds, unless SpecifySPMModel had ``output_units="scans"``.
    functional_runs
        Files to use in place of the "scans" entries, such as smoothed images.
    **kwargs
        Fields of `Metadata` and of InputOptions.
    """
    _check_units(units)
    metadata, options = _split_kwargs(kwargs)
    sessions = lists.designs_by_entry(session_info, metadata.subject_labels, "session_info")
    if not all(isinstance(run, Mapping) and "cond" in run for runs in sessions for run in runs):
        raise InputError(
            "session_info must hold, per subject and run, the dicts that SpecifyModel writes. "
            "Pass Bunches as subject_info."
        )
    given = lists.given_sessions(sessions, functional_runs)
    readers = partial(_session_readers, None, units, options)
    route = {"route": "session_info", "units": units}
    # One subject's session_info is a flat list too, and its runs must not pass for a group.
    must_be_named = lists.is_flat(session_info)
    return _study(given, readers, metadata, options, route, must_be_named)


def study_from_subject_info(
    subject_info: Sequence[Any], functional_runs: Sequence[Any], *, units: Units, **kwargs: Any
) -> Study:
    """Build a study from the Bunches that SpecifyModel takes, or the same as dicts.

    For the arguments, see `study_from_session_info`.
    """
    _check_units(units)
    metadata, options = _split_kwargs(kwargs)
    high_pass = checked_high_pass(options.high_pass)
    bunches = lists.designs_by_entry(subject_info, metadata.subject_labels, "subject_info")
    images = lists.per_run(functional_runs, bunches, "functional_runs")
    given = lists.map_runs(GivenRun, images, bunches)
    readers = partial(_session_readers, partial(session_of_bunch, high_pass), units, options)
    route = {"route": "subject_info", "units": units, "high_pass": high_pass}
    return _study(given, readers, metadata, options, route)


def study_from_files(
    functional_runs: Sequence[Any], events_files: Sequence[Any], **kwargs: Any
) -> Study:
    """Build a study from images and BIDS events tables. No sidecar is read.

    For the arguments, see `study_from_session_info`.
    """
    wants_motion = parse_confounds(as_list(kwargs.get("confounds", "motion"))) == ["motion"]
    if wants_motion and not kwargs.keys() & {"confounds_files", "extra_confounds"}:
        kwargs.pop("confounds", None)
    metadata, options = _split_kwargs(kwargs)
    high_pass = checked_high_pass(options.high_pass)
    events = lists.by_entry(events_files, metadata.subject_labels, "events_files")

    def drift_only(_volumes: Volumes, notes: Notes) -> Nuisance:
        if wants_motion and not options.confounds:
            notes.add(
                "no-motion", "No confounds files were given, so head motion is not modelled."
            )
        return Nuisance(high_pass=high_pass)

    def readers(run: GivenRun, _source: str, _tr: float) -> dict[str, Any]:
        return {
            "conditions": lambda _, notes: read_events(Path(run.design), options, notes),
            "regressors": None if run.confounds else drift_only,
        }

    given = lists.given_files(functional_runs, events)
    route = {"route": "files", "confounds": options.confounds, "high_pass": high_pass}
    return _study(given, readers, metadata, options, route)


def _split_kwargs(kwargs: dict[str, Any]) -> tuple[Metadata, InputOptions]:
    options = {"task": "task", **kwargs}
    stated = {x.name: options.pop(x.name) for x in fields(Metadata) if x.name in options}
    has_tables = stated.get("confounds_files") is not None
    requests = parse_confounds(as_list(options.pop("confounds", ["motion"] * has_tables)))
    if requests and not (has_tables or "extra_confounds" in options):
        raise InputError(f"The confounds {listed(requests)} need confounds_files. Give them.")
    return Metadata(**stated), InputOptions(**options, confounds=requests)


def _check_units(units: str) -> None:
    if units not in ("secs", "scans"):
        raise InputError(f"The units of onsets are {quoted(str(units))}. Give 'secs' or 'scans'.")


def _session_readers(
    convert: Callable[[Any, str, Notes], NipypeRun] | None,
    units: Units,
    options: InputOptions,
    run: GivenRun,
    source: str,
    tr: float,
) -> dict[str, Any]:
    """Make a RunSource's readers for an entry of session_info, or a Bunch to ``convert``."""
    design = run.design
    problems: list[str] = []
    if run.concatenated:
        with collecting(problems):
            design = run.concatenated.session_of(run.files, 1.0 if units == "scans" else tr)

    def session(notes: Notes) -> NipypeRun:
        return convert(design, source, notes) if convert else design

    def conditions(n_volumes: int | None, notes: Notes) -> RunConditions:
        unit, choices = tr if units == "scans" else 1.0, ConditionChoices.of(options)
        found = session_conditions(session(notes), unit, choices, source, notes)
        onsets = [onset for condition in found.conditions for onset in condition.onsets]
        n_late = sum(onset >= n_volumes * tr for onset in onsets) if n_volumes else 0
        # Seconds mistaken for scans at a TR of 2 s put only about half of the onsets too late.
        if units == "scans" and n_late > len(onsets) / 4:
            raise InputError(
                f"{source}: taken as scans, {n_late} of {len(onsets)} onsets are past the end of "
                "the run. Check the units, as SpecifyModel always writes 'secs', and whether the "
                "scan stopped early."
            )
        if not convert and 0 in onsets:
            notes.add(
                "clipped-onsets",
                "Some onsets are 0 in {runs}. SpecifyModel moves negative onsets to 0.",
            )
        if run.concatenated:
            notes.add(
                "concatenation",
                "Concatenation was undone for {runs}. The result is wrong if the Bunches list "
                "their conditions in different orders, or if an event lies outside its own run, "
                "as when a scan stopped early.",
            )
        return found

    def regressors(volumes: Volumes, notes: Notes) -> Nuisance:
        return session_nuisance(session(notes), volumes, source, notes)

    return {"conditions": conditions, "regressors": regressors, "problems": problems}


def _study(
    entries: list[list[GivenRun]],
    readers: _Readers,
    metadata: Metadata,
    options: InputOptions,
    route: dict[str, Any],
    must_be_named: bool = False,
) -> Study:
    notes = Notes(route=Route(_SOURCES[route["route"]], in_python=True))
    reader, excluded = RunReader(options), Exclusions(options.exclude)
    entries = lists.with_confounds(entries, metadata.confounds_files)
    given = SubjectGrouping(entries, metadata.subject_labels, notes, must_be_named)
    subjects, lacking = metadata.subjects(given, bool(options.group_model or options.adjust_for))
    runs = _sources(given, metadata, readers, options.slice_time_ref)
    tables = [Path(path).absolute() for path in options.participants]
    builder = StudyBuilder([source for _, source in runs], reader, excluded, tables, notes)
    wanted = [(run, x) for run, x in runs if run.files and x.entities not in excluded]
    # Neither of these is a reason to skip a run. Which files are gone depends on the order in
    # which jobs finish, and lists that are out of step spoil more runs than their names show.
    check_not_deleted(str(p) for _, x in wanted for p in [*x.files, x.confounds, x.mask] if p)
    owners: dict[str, str] = {}
    for run, source in wanted:
        with collecting(builder.problems):
            lists.check_pairing(run, source.name, owners)
    with collecting(builder.problems):
        excluded.check([source.entities for _, source in runs], [], [], notes)
    builder.mark_unusable(lacking)
    _note_stated([x for x in subjects if x.label in builder.labels], notes)
    with collecting(builder.problems):
        subjects = _with_tables(subjects, options, builder) if tables else subjects
    study = builder.build(sorted(subjects, key=lambda subject: subject.label))
    defaults = asdict(InputOptions(task=options.task, confounds=options.confounds))
    chosen = {name: value for name, value in asdict(options).items() if value != defaults[name]}
    return replace(
        study,
        entities={"task": str(options.task)},
        notes=notes.sentences(),
        mask=metadata.common_mask,
        group_model=options.group_model,
        adjust_for=options.adjust_for,
        provenance={"input_options": chosen | route | {"slice_time_ref": options.slice_time_ref}},
    )


def _note_stated(subjects: list[Subject], notes: Notes) -> None:
    """Screen the groups and covariates that came as lists, as those of tables are."""
    variables = defaultdict(list)
    for subject in subjects:
        for name, value in {"groups": subject.group or "", **subject.covariates}.items():
            variables[name].append(value)
    note_variables([subject.label for subject in subjects], variables, notes)


def _with_tables(
    subjects: list[Subject], options: InputOptions, builder: StudyBuilder
) -> list[Subject]:
    """Take from the participants' tables the variables of the formulas that were not stated."""
    tables = builder.participants
    check_joined(builder.labels, tables.paths)
    stated = [*subjects[0].covariates, *["group"] * (subjects[0].group is not None)]
    formulas = filter(None, [options.group_model, *options.adjust_for])
    names = [name for name in formula_variables(*formulas) if name not in stated]
    builder.mark_unusable(
        participant_problems(builder.labels, tables, factors=[], covariates=names)
    )
    usable = [subject for subject in subjects if subject.label in builder.labels]
    return with_participant_columns(
        usable, tables, group_by=None, covariates=names, notes=builder.notes, for_formula=names
    )


def _sources(
    given: SubjectGrouping, metadata: Metadata, readers: _Readers, slice_time_ref: float | None
) -> list[tuple[GivenRun, RunSource]]:
    """Pair every run with what the study's builder needs in order to read it."""
    times, entities = metadata.repetition_times(given), metadata.entities(given)
    has_tasks = len({run.get("task") for own in entities for run in own}) > 1
    found = []
    for *own, tr in zip(given.runs, entities, metadata.masks(given), times, strict=True):
        for run, run_entities, mask in zip(*own, strict=True):
            name = run_name(run_entities, with_task=has_tasks)
            source = RunSource(
                name=name,
                entities=run_entities,
                files=run.files,
                timing=partial(_timing, tr, slice_time_ref),
                confounds=run.confounds and Path(run.confounds),
                may_lack_header=True,
                mask=mask,
                **readers(run, f"{name} ({listed(run.files[:1])})", tr),
            )
            if not run.files:
                source.problems.append(f"{name} has no images. Give them as functional_runs.")
            elif not source.problems:
                source.problems.extend(absence_problems(run.files))
            found.append((run, source))
    return found


def _timing(tr: float, slice_time_ref: float | None, _: int | None, notes: Notes) -> Timing:
    return stated_timing(tr, slice_time_ref, notes)
