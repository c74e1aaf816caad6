"""Runs that are given as arrays, and their checks."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, attributed_to, collecting
from ...notes import Notes, listed, quoted
from ...options import ModelOptions, entity_name, split_entities
from ..screening.copies import motion_signature
from ..subject.acquisition import (
    Acquisition,
    Timing,
    check_enough_volumes,
    checked_high_pass,
    checked_tr,
    nuisance_of,
    stated_timing,
)
from ..subject.conditions import (
    note_pooling,
    set_nuisance_aside,
    split_runs,
    without_unseen,
)
from ..subject.events import (
    Condition,
    Events,
    amplitudes_of,
    last_event,
    recorded_values,
    run_events,
)
from ..subject.scaling import usable_locations


@dataclass(frozen=True, kw_only=True)
class ArrayRun:
    """One run for :func:`fit_arrays`."""

    series: ArrayLike
    """(volumes, locations)"""
    events: Mapping[str, ArrayLike]
    """By condition, onsets in seconds, or rows of onset, duration and optionally amplitude."""
    tr: float
    """Seconds between volumes."""
    start_time: float | None = None
    """Time of the first volume in seconds; by default half a TR."""
    confounds: ArrayLike | None = None
    """(volumes, regressors)"""
    censored: Sequence[int] = field(default_factory=list)
    """Zero-based volumes to leave out."""
    high_pass: float | None = 128.0
    """Cut-off period of the cosine drift model, in seconds."""
    entities: Mapping[str, str] = field(default_factory=dict)
    """Labels such as ``{"ses": "pre"}``, by which ``split_by`` keeps conditions apart."""


CheckedRuns = dict[str, list[tuple[Acquisition, np.ndarray]]]
"""By subject, in sorted order: each run with its (V, T) series."""


def checked_runs(
    subjects: Mapping[str, Sequence[ArrayRun]],
    options: ModelOptions,
    notes: Notes,
    nuisance_conditions: Sequence[str] = (),
    split_by: str | None = None,
) -> CheckedRuns:
    """Apply the rules for files to runs of arrays, or raise InputError with every problem.

    The parameters are those of ``fit_arrays``. The names in ``events`` are the conditions.
    """
    nuisance = (
        [nuisance_conditions] if isinstance(nuisance_conditions, str) else nuisance_conditions
    )
    subjects, entities = {x: subjects[x] for x in sorted(subjects)}, split_entities(split_by)
    known = sorted({name for runs in subjects.values() for run in runs for name in run.events})
    problems = [f"Subject {label} has no runs." for label, runs in subjects.items() if not runs]
    problems += [
        f"No run has the condition {quoted(name)}. "
        f"Choose nuisance_conditions from: {listed(known, 40)}."
        for name in nuisance
        if name not in known
    ]
    runs: dict[str, list[Acquisition]] = {label: [] for label in subjects}
    all_series = []
    for label, own in subjects.items():
        for number, run in enumerate(own, start=1):
            name = f"Subject {label}, run {number}"
            with collecting(problems):
                with attributed_to(name):
                    all_series.append(_checked_series(run, options))
                    run = replace(run, entities=_entities(run, number, entities))
                n_volumes = all_series[-1].shape[1]
                runs[label].append(_acquisition(run, name, n_volumes, nuisance, notes.about(name)))
    if len(widths := set(map(len, all_series))) > 1:
        problems.append(f"Runs have {sorted(widths)} locations. Series are (volumes, locations).")
    if problems:
        raise InputError(*problems)
    every_run = [run for own in runs.values() for run in own]
    if not any(rows for run in every_run for rows in run.events.values()):
        raise InputError("No run has any events. Give each run's conditions and onsets.")
    note_pooling(runs, entities, notes)
    checked = zip(split_runs(every_run, entities), all_series, strict=True)
    return {label: list(islice(checked, len(own))) for label, own in runs.items()}


def _entities(run: ArrayRun, number: int, needed: Sequence[str]) -> dict[str, str]:
    given = {entity_name(entity): str(value) for entity, value in run.entities.items()}
    entities = {"run": str(number), **given}
    if lacking := [entity for entity in needed if not entities.get(entity)]:
        raise InputError(f"its entities have no {listed(lacking)} to split by. Add it.")
    return entities


def _checked_series(run: ArrayRun, options: ModelOptions) -> np.ndarray:
    series = np.asarray(run.series)
    if series.ndim != 2 or not series.size:
        raise InputError(f"the series has shape {series.shape}. Give (volumes, locations).")
    series = np.ascontiguousarray(series.T, np.float32 if series.dtype == np.float32 else float)
    usable = usable_locations(series, percent=options.scaling == "percent")[0]
    if not usable.all():
        raise InputError(
            f"{np.sum(~usable)} locations (the first is column {np.argmin(usable)}) are constant, "
            "not finite, or too dim for percent signal change. Leave them out of every run."
        )
    return series


def _acquisition(
    run: ArrayRun, name: str, n_volumes: int, nuisance: Collection[str], notes: Notes
) -> Acquisition:
    """Apply to arrays the rules that hold for files."""
    with attributed_to(name):
        timing = _timing(run, notes)
        high_pass = checked_high_pass(run.high_pass, "high_pass")
        confounds, censored = _confounds(run, n_volumes), _censored(run, n_volumes)
        conditions = [_condition(label, rows) for label, rows in run.events.items()]
    conditions = [condition for condition in conditions if len(condition.onsets)]
    # A condition with no events stays one of the study's, so that its absence is reported.
    events: Events = {label: [] for label in run.events if label not in nuisance}
    events |= run_events(conditions, n_volumes * timing.tr, name, notes)
    events, nuisance_events = set_nuisance_aside(events, conditions, nuisance)
    acquisition = Acquisition(
        name=name,
        n_volumes=n_volumes,
        events=events,
        nuisance_events=nuisance_events,
        entities=dict(run.entities),
        recorded=recorded_values([], amplitudes_of(conditions)),
        last_event=last_event(conditions),
        motion=motion_signature(confounds.values()),
        **vars(timing),
        **vars(nuisance_of(confounds, censored, n_volumes, high_pass, name, notes)),
    )
    check_enough_volumes(acquisition, name)
    return without_unseen(acquisition, notes)


def _timing(run: ArrayRun, notes: Notes) -> Timing:
    tr = checked_tr(run.tr, "tr")
    if run.start_time is None:
        return stated_timing(tr, None, notes)
    if not np.isfinite(run.start_time):
        raise InputError(f"start_time is {run.start_time}. Give it in seconds.")
    return Timing(tr, run.start_time, "start_time of the ArrayRun")


def _confounds(run: ArrayRun, n_volumes: int) -> dict[str, np.ndarray]:
    given = np.zeros((n_volumes, 0)) if run.confounds is None else np.asarray(run.confounds, float)
    if len(given) != n_volumes or not np.isfinite(given).all():
        raise InputError(
            f"confounds must be finite, with one row for each of {n_volumes} volumes."
        )
    return {f"column {k}": values for k, values in enumerate(given.reshape(n_volumes, -1).T)}


def _censored(run: ArrayRun, n_volumes: int) -> set[int]:
    if not all(
        type(k) is not bool and isinstance(k, int | np.integer) and 0 <= k < n_volumes
        for k in run.censored
    ):
        raise InputError(f"censored must list volume numbers from 0 to {n_volumes - 1}.")
    return set(map(int, run.censored))


def _condition(name: str, events: ArrayLike) -> Condition:
    given = np.asarray(events, dtype=float)
    given = given.reshape(-1, 1) if given.ndim < 2 else given
    if given.ndim > 2 or given.shape[1] > 3 or not np.isfinite(given).all():
        raise InputError(
            f"the events of {name!r} must be finite onsets, or rows of onset, duration and "
            "amplitude."
        )
    rows = np.tile([0.0, 0.0, 1.0], (len(given), 1))
    rows[:, : given.shape[1]] = given
    return Condition(name, rows[:, 0], rows[:, 1], rows[:, 2])
