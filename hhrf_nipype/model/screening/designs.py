"""Signs that a study's events are not what was meant, or that its model takes them away."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...notes import Notes, listed
from ...options import ModelOptions
from ...phrases import figures
from ..contrasts.hypotheses import Hypotheses
from ..hrf import family
from ..hrf.basis import basis_of
from ..inference.samples import timing_contrast
from ..numerics.linalg import block_diagonal, remove
from ..subject.acquisition import Acquisition
from .copies import note_copies
from .drift import note_drift
from .values import look_alike, note_event_codes

_BRIEF = 0.75  # Seconds. Shorter events count for clearly less than an impulse, which is 1 s.
_LITTLE_LEFT = 0.05  # A variance inflation of 20, twice the usual limit.
_OVERRUN = 1.25  # Of the time to the next event. Logged durations run over by a frame or two.
_NEARLY_ALL = 0.75  # A trial that holds one other event makes it a half.
_LAST_REST, _LAST_SPILL = 35.0, 5.0
"""Seconds by which the last event may end before the run does, as in a block of rest; or start
after it."""
_SMALL_EFFECT, _BEYOND_CHANCE = 0.2, 3.3  # Cohen's d, and the z of a two-sided p of 0.001.


def note_designs(
    subjects: Mapping[str, Sequence[Acquisition]],
    hypotheses: Hypotheses,
    options: ModelOptions,
    notes: Notes,
    duration_column: str | None = None,
) -> None:
    """Run every check of the subjects' runs that needs no series, on whichever route."""
    runs = [run for own in subjects.values() for run in own]
    note_copies("head motion", {run.name: run.motion for run in runs}, notes)
    _note_duration_units(runs, duration_column or "duration", notes)
    _note_onset_units(runs, notes)
    _note_mixed_durations(runs, notes)
    note_event_codes(runs, notes)
    note_drift(subjects, basis_of(options), notes)
    _note_nuisance_costs(runs, options, notes)
    _note_modulator_means(runs, hypotheses, notes)
    alike = [" and ".join(names) for names in look_alike(hypotheses.conditions)]
    cause = "Conditions that look alike are kept apart: {names}."
    notes.add("alike-conditions", cause, count=len(alike), names=alike)


def _note_duration_units(runs: Sequence[Acquisition], column: str, notes: Notes) -> None:
    """Warn if most events outlast the next of their condition, or nearly all the next of any.

    Conditions may well overlap each other, but then some are short, as a response within a trial.
    """
    of_own, of_any = defaultdict[str, list[bool]](list), []
    durations = defaultdict[str, list[float]](list)
    for run in runs:
        events = run.events | run.nuisance_events
        of_any += _overruns(row for rows in events.values() for row in rows)
        for name, rows in events.items():
            of_own[name] += _overruns(rows)
            durations[name] += [duration for _, duration, _ in rows]
    is_all = sum(of_any) > _NEARLY_ALL * len(of_any)
    names = {
        name: [f"typically {np.median(durations[name]):g} s"]
        for name, own in of_own.items()
        if own and (is_all or 2 * sum(own) > len(own))
    }
    notes.add(
        "duration-units",
        "The durations may not be in seconds: most events outlast the start of the next one, in "
        "{names}.",
        count=len(names),
        names=names,
        column=",".join(f"{x.strip().removesuffix(':ms')}:ms" for x in column.split(",")),
    )


def _overruns(rows: Iterable[Sequence[float]]) -> list[bool]:
    """For each onset but the last, whether even its shortest event outlasts the next onset."""
    shortest: dict[float, float] = {}
    for onset, duration, _ in sorted(map(tuple, rows)):
        shortest.setdefault(onset, duration)
    return [shortest[a] > _OVERRUN * (b - a) for a, b in pairwise(shortest)]


def _note_onset_units(runs: Sequence[Acquisition], notes: Notes) -> None:
    """Warn if most runs' events fit them only when they are taken to count volumes."""
    suspects = []
    for run in runs:
        length = run.n_volumes * run.tr
        start, end = run.last_event
        in_seconds = start < length + _LAST_SPILL and end > length - _LAST_REST
        in_volumes = (
            run.tr * start < length + _LAST_SPILL and abs(run.tr * end - length) < _LAST_REST
        )
        # One event, such as an infusion, may stand anywhere in its run.
        suspects += [run] * (
            in_volumes and not in_seconds and sum(map(len, run.events.values())) > 1
        )
    for run in suspects if 2 * len(suspects) > len(runs) else ():
        notes.about(run.name).add(
            "onset-units",
            "The onsets may count volumes, not seconds: the events of {runs} end at {share:.0%} "
            "of the run, and would just fill it if they were multiplied by the TR.",
            share=float(np.median([x.last_event[1] / x.n_volumes / x.tr for x in suspects])),
        )


def _note_modulator_means(
    runs: Sequence[Acquisition], hypotheses: Hypotheses, notes: Notes
) -> None:
    """A modulator is centred within each condition, so it adjusts no difference between them."""
    for column in dict.fromkeys(x for run in runs for own in run.recorded.values() for x in own):
        values = [
            [x for run in runs if (x := run.recorded.get(name, {}).get(column))]
            for name in hypotheses.conditions
        ]
        counts = np.array([sum(map(len, own)) for own in values])
        if np.count_nonzero(counts) < 2:
            continue
        means = np.array([np.concatenate(own).mean() if own else 0 for own in values])
        spread = np.sqrt(np.mean([np.var(x, ddof=1) for own in values for x in own]))
        for name, rows in hypotheses.all_contrasts.items():
            for row in (x for x in np.array(rows) * (counts > 0) if x.min() < 0 < x.max()):
                weights = timing_contrast(row)
                error = np.sqrt(np.sum(weights**2 / np.maximum(counts, 1)))
                if abs(weights @ means) > spread * max(_SMALL_EFFECT, _BEYOND_CHANCE * error):
                    sides = (figures(means @ np.maximum(x, 0)) for x in (weights, -weights))
                    notes.add(
                        "modulator-means",
                        "The mean of the modulator {column} differs between the two sides of "
                        "{names}. It is centred within each condition, so it adjusts no "
                        "difference between them: one that is found may be its effect.",
                        names={name: [" against ".join(sides)]},
                        column=column,
                    )


def _note_mixed_durations(runs: Iterable[Acquisition], notes: Notes) -> None:
    """Warn that events of duration 0 count for much more stimulus than brief ones do."""
    durations = [(name, row[1]) for run in runs for name in run.events for row in run.events[name]]
    instant = sorted({name for name, duration in durations if duration == 0})
    brief = [(name, duration) for name, duration in durations if 0 < duration < _BRIEF]
    if instant and brief:
        typical = float(np.median([duration for _, duration in brief]))
        notes.add(
            "mixed-durations",
            "Durations of 0, which count as 1 s of stimulus, are mixed with brief ones of about "
            f"{typical:.2g} s: {{names}}. Effects are per second, so the same response seems "
            f"{1 / typical:.2g} times larger after a brief event, and a contrast of the two is "
            "misleading.",
            names=[f"0 in {listed(instant)}; brief in {listed(sorted(dict(brief)))}"],
        )


def _note_nuisance_costs(runs: Iterable[Acquisition], options: ModelOptions, notes: Notes) -> None:
    """Warn where nuisance conditions are fitted too stiffly, or take a condition with them."""
    basis, shares = basis_of(options), defaultdict(list)
    for run in (run for run in runs if run.events and run.nuisance_events):
        names = list(run.events)
        design = run.design(names, options)
        plain = replace(run, nuisance_events={}).design(names, options)
        if not design.is_flexible:
            notes.about(run.name).add(
                "stiff-nuisance",
                "There are too few volumes in {runs} to give the nuisance conditions any shape, "
                "so they get smooth ones. An unusual response to them may leak into conditions "
                "that follow.",
            )
        task = plain.task @ block_diagonal(len(names), family.canonical(basis)[:, None])
        whole, left = (np.sum(remove(x.nuisance, task) ** 2, axis=0) for x in (plain, design))
        for k in np.flatnonzero(whole):
            shares[names[k]].append(left[k] / whole[k])
    absorbed = sorted(name for name, own in shares.items() if np.median(own) < _LITTLE_LEFT)
    notes.add(
        "absorbed-conditions",
        "Some conditions come at so regular a time from the nuisance conditions that nearly all "
        "of their response is fitted away too, and their effects mean little: {names}.",
        count=len(absorbed),
        names=absorbed,
    )
