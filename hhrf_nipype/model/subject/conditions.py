"""Which conditions a study has: merged, fitted away, or kept apart by session."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ...errors import InputError
from ...notes import Notes, quoted
from .acquisition import Acquisition
from .events import Condition, Events

_TIME_TO_PEAK = 5.0  # Seconds: the canonical HRF's.

_Run = TypeVar("_Run", bound=Acquisition)


def renamed(conditions: Iterable[Condition], new_names: Mapping[str, str]) -> list[Condition]:
    """Give conditions their new names, and merge those that then share one."""
    kept, merging = [], defaultdict(list)
    for condition in conditions:
        name = new_names.get(condition.name, condition.name)
        if name in new_names.values():
            merging[name].append(condition)
        else:
            kept.append(condition)
    return kept + [_merge(name, own) for name, own in merging.items()]


def _merge(name: str, conditions: Sequence[Condition]) -> Condition:
    modulators = {}
    for modulator in dict.fromkeys(x for own in conditions for x in own.modulators):
        each = [x.modulators.get(modulator, np.full(len(x.onsets), np.nan)) for x in conditions]
        modulators[modulator] = np.concatenate(each)
    rows = np.hstack([[x.onsets, x.durations, x.amplitudes] for x in conditions])
    return Condition(name, rows[0], rows[1], rows[2], modulators)


def set_nuisance_aside(
    events: Events, conditions: Iterable[Condition], nuisance: Collection[str]
) -> tuple[Events, Events]:
    """The events of interest, and those of the nuisance conditions and of their modulators."""
    names = set(nuisance)
    names |= {f"{c.name}_x_{x}" for c in conditions if c.name in nuisance for x in c.modulators}
    return (
        {name: rows for name, rows in events.items() if name not in names},
        {name: rows for name, rows in events.items() if name in names},
    )


def without_unseen(run: _Run, notes: Notes) -> _Run:
    """Fit away the conditions whose responses all peak after the run ends, or before it starts.

    The edge of a response is so low that any noise in it would be scaled up to an absurd height.
    """
    kept = np.setdiff1d(np.arange(run.n_volumes), run.censored)
    first, last = run.start_time + run.tr * kept[[0, -1]] - _TIME_TO_PEAK
    unseen = {
        name: rows
        for name, rows in run.events.items()
        if rows
        and not any(first - _TIME_TO_PEAK < t + length and t < last for t, length, _ in rows)
    }
    notes.add(
        "absent-conditions",
        "Conditions left out of {runs}, because they occur only so close to the end or so far "
        "before the start that the response's peak is not recorded: {names}.",
        count=len(unseen),
        names=list(unseen),
    )
    seen = {name: rows for name, rows in run.events.items() if name not in unseen}
    return replace(run, events=seen, nuisance_events=run.nuisance_events | unseen)


def split_runs(runs: Sequence[_Run], entities: Sequence[str]) -> list[_Run]:
    """Keep conditions apart by the runs' entities: in the session ``pre``, a becomes a_pre."""
    origins: dict[str, tuple[str, ...]] = {}
    split = []
    for run in runs:
        levels, events = [run.entities[entity] for entity in entities], {}
        for name, rows in run.events.items():
            new_name = "_".join([name, *levels])
            if origins.setdefault(new_name, (name, *levels)) != (name, *levels):
                raise InputError(
                    f"Once split, {quoted(name)} and {quoted(origins[new_name][0])} would both be "
                    f"named {quoted(new_name)}. Rename one."
                )
            events[new_name] = rows
        recorded = {name and "_".join([name, *levels]): x for name, x in run.recorded.items()}
        split.append(replace(run, events=events, recorded=recorded))
    return split


def note_pooling(
    subjects: Mapping[str, Sequence[Acquisition]], split_by: Collection[str], notes: Notes
) -> None:
    """Say where one condition's events come from several sessions or tasks of a subject."""
    for entity, plural in {"ses": "Sessions", "task": "Tasks"}.items():
        for runs in subjects.values() if entity not in split_by else ():
            levels = defaultdict(set)
            for run in runs:
                for name in run.events if entity in run.entities else ():
                    levels[name].add(run.entities[entity])
            pooled = sorted({level for own in levels.values() if len(own) > 1 for level in own})
            notes.add(
                "pooled",
                f"{plural} ({{names}}) are pooled in {{count}} subject(s): a condition has one "
                "response for all of them.",
                entity=entity,
                word=plural.lower().removesuffix("s"),
                count=bool(pooled),
                names=pooled,
            )
