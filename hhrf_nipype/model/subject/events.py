"""The rules for a run's events, which are the same for files, Nipype's inputs and arrays."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError
from ...notes import Notes, listed, quoted

MAX_CONDITIONS = 32  # More usually means a column that names each trial.
_LONGEST_RESPONSE = 32.0  # Seconds: the canonical HRF's length in SPM.
_MOST_OVERLAP = 5  # Events that fill a run this many times have durations in other units.
_LONGEST_SCAN = 3600.0  # Seconds. Onsets that span more are in other units.
FEWER_CONDITIONS = (
    "Choose fewer with --conditions, merge some with --rename, fit some away with "
    "--nuisance-conditions, or give another --condition-column."
)
_LEAST_PILE = 3  # Two events at one moment are an ordinary slip of a log.
CLOCK_JITTER = 0.5
"""Seconds by which a logged duration may fall below 0 without being a code or a mistake."""

Events = dict[str, list[list[float]]]
"""By condition, sorted rows of onset (s), duration (s) and amplitude."""
Recorded = dict[str, dict[str, list[float]]]
"""The values that went into the events, before any centring: by condition and then by modulator.

Under the condition "" are the columns of amplitudes and the like.
"""


@dataclass(frozen=True)
class Condition:
    """Parallel arrays, one entry per event. Times are in seconds; a modulator may hold NaN."""

    name: str
    onsets: np.ndarray
    durations: np.ndarray
    amplitudes: np.ndarray
    modulators: dict[str, np.ndarray] = field(default_factory=dict)


def run_events(
    conditions: Sequence[Condition], run_length: float, source: str, notes: Notes
) -> Events:
    """Check a run's onsets and durations, and make each modulator a mean-centred condition.

    Parameters
    ----------
    run_length
        Seconds. Events that start later are left out.
    source
        What errors call the run.
    """
    _check_onsets(conditions, run_length, source, notes)
    _check_durations(conditions, run_length, source, notes)
    events: Events = {}
    for condition in conditions:
        _note_pile(condition, notes)
        for name, rows in _expand_modulators(condition, run_length, notes):
            if name in events:
                raise InputError(f"{source} has two conditions named {quoted(name)}. Rename one.")
            events[name] = sorted(rows.tolist())
    if conditions and not events:
        raise InputError(f"{source} has no event with both an onset and an amplitude. Check it.")
    return dict(sorted(events.items()))


def recorded_values(
    conditions: Iterable[Condition], columns: Mapping[str, np.ndarray]
) -> Recorded:
    """Keep the conditions' modulators, and further ``columns``, wherever they vary."""
    found: Recorded = {}
    for name, own in [("", columns), *((x.name, x.modulators) for x in conditions)]:
        for column, values in own.items():
            known = values[~np.isnan(values)].tolist()
            # A power would only repeat what is wrong with its base.
            if len(set(known)) > 1 and not re.search(r"_pow\d$", column):
                found.setdefault(name, {})[column] = known
    return found


def last_event(conditions: Sequence[Condition]) -> list[float]:
    """The latest onset and the latest end, in seconds."""
    times = [np.c_[x.onsets, x.onsets + x.durations] for x in conditions]
    return np.vstack([np.zeros(2), *times]).max(axis=0).tolist()


def amplitudes_of(conditions: Iterable[Condition]) -> dict[str, np.ndarray]:
    """Each condition's amplitudes as a column, for the routes on which they have no name."""
    return {f"the amplitudes of {x.name}": x.amplitudes for x in conditions}


def check_condition_count(names: Sequence[str], source: str, cure: str = FEWER_CONDITIONS) -> None:
    """Refuse more conditions than can be fitted."""
    if len(names) > MAX_CONDITIONS:
        raise InputError(
            f"{source} has {len(names)} conditions ({listed(names, 4)}), past the limit of "
            f"{MAX_CONDITIONS}. {cure}"
        )


def _check_onsets(
    conditions: Sequence[Condition], run_length: float, source: str, notes: Notes
) -> None:
    if not any(len(condition.onsets) for condition in conditions):
        return
    onsets = np.concatenate([condition.onsets for condition in conditions])
    ends = onsets + np.concatenate([condition.durations for condition in conditions])
    is_late, is_early = onsets >= run_length, ends < -_LONGEST_RESPONSE
    if (is_late | is_early).mean() > 0.5:
        where = "past the end" if is_late.sum() >= is_early.sum() else "before the start"
        raise InputError(
            f"{source}: most onsets ({onsets.min():g} to {onsets.max():g}) are {where} of the "
            f"run, which lasts {run_length:g} s. {_why_outside(onsets, run_length)}"
        )
    notes.add(
        "late-events",
        "Events left out because they start after the run ends: {count}, in {runs}.",
        count=int(is_late.sum()),
    )
    if len(onsets) > 2 and ends.max() < run_length / 2:
        notes.add(
            "early-events",
            "All events are in the first half of {runs}.",
        )


def _note_pile(condition: Condition, notes: Notes) -> None:
    """Warn of events at one moment, unless that is usual, as for the items of one display."""
    onsets, counts = np.unique(condition.onsets, return_counts=True)
    *_, second, largest = 0, 0, *np.sort(counts)
    if largest >= _LEAST_PILE and largest > 2 * second:
        notes.add(
            "same-onset",
            "In {runs}, {share} events of a condition start at one moment: {names}.",
            names={condition.name: [f"{onsets[counts.argmax()]:g} s"]},
            share="several" if second else "all",
        )


def _why_outside(onsets: np.ndarray, run_length: float) -> str:
    """The likely cause of onsets that lie outside their run, and its cure."""
    if np.ptp(onsets) > max(_LONGEST_SCAN, 10 * run_length):
        return "Give seconds, not milliseconds; --onset-column onset:ms converts a column."
    if -_LONGEST_RESPONSE < onsets.min() < run_length:
        return "The scan seems to have stopped early; if it did not, check the TR."
    return (
        "They seem to count from another moment than the first volume: give --onset-shift, or "
        "another --onset-column."
    )


def _check_durations(
    conditions: Sequence[Condition], run_length: float, source: str, notes: Notes
) -> None:
    n_events = sum(len(condition.durations) for condition in conditions)
    n_negative = sum(int((condition.durations < 0).sum()) for condition in conditions)
    are_few = n_negative <= max(1, n_events / 10)
    for condition in conditions:
        if (condition.durations < (-CLOCK_JITTER if are_few else 0)).any():
            raise InputError(
                f"{source}: the events of {quoted(condition.name)} have negative durations, down "
                f"to {condition.durations.min():g} s. Correct them; in an events file, "
                "--missing-duration replaces them."
            )
        total = condition.durations[condition.onsets < run_length].sum()
        if total > _MOST_OVERLAP * run_length:
            raise InputError(
                f"{source}: the durations of {quoted(condition.name)} add up to {total:g}, in a "
                f"run of {run_length:g} s. Unless the scan stopped early, give seconds, not "
                "milliseconds; --duration-column duration:ms converts a column."
            )
    notes.add(
        "skipped-events",
        "Events skipped for a slightly negative duration: {count}, in {runs}.",
        count=n_negative,
    )


def _expand_modulators(
    condition: Condition, run_length: float, notes: Notes
) -> Iterable[tuple[str, np.ndarray]]:
    """Yield the condition and each of its modulators as rows of onset, duration, amplitude."""
    columns = [condition.onsets, condition.durations, condition.amplitudes]
    rows = np.column_stack([*columns, *condition.modulators.values()])
    rows = _without_repeats(rows[(rows[:, 0] < run_length) & (rows[:, 1] >= 0)], notes)
    if not rows[:, 2].any():
        notes.add(
            "absent-conditions",
            "No event of {names} has an onset in the run and a non-zero amplitude in {runs}.",
            names=[condition.name],
        )
        return
    yield condition.name, rows[:, :3]
    for position, modulator in enumerate(condition.modulators, start=3):
        name = f"{condition.name}_x_{modulator}"
        known = rows[~np.isnan(rows[:, position])]
        values = known[:, position]
        if not len(values) or np.ptp(values) <= 1e-12 * np.abs(values).max():
            notes.add(
                "absent-conditions",
                "Modulators left out of {runs} for not varying: {names}.",
                names=[name],
            )
            continue
        notes.add(
            "skipped-events",
            "Events left unmodulated because their value is n/a: {count}, in {runs}.",
            count=len(rows) - len(known),
        )
        yield name, np.column_stack([known[:, :2], known[:, 2] * (values - values.mean())])


def _without_repeats(rows: np.ndarray, notes: Notes) -> np.ndarray:
    # NaN differs from itself, so rows are compared with infinity in its place.
    keys = map(tuple, np.where(np.isnan(rows), np.inf, rows).tolist())
    row_of = {key: row for row, key in enumerate(keys)}
    notes.add(
        "skipped-events",
        "Exact repeats of an event that were counted once: {count}, in {runs}.",
        count=len(rows) - len(row_of),
    )
    return rows[[row_of[key] for key in sorted(row_of)]]
