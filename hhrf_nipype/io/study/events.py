"""Events tables to conditions."""

from collections import defaultdict
from contextlib import suppress
from itertools import compress
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...model.subject.events import CLOCK_JITTER, Condition
from ...notes import Notes, listed, quoted
from ...options import InputOptions
from ..formats.numerals import is_number
from ..formats.tables import Table, read_table
from .condition_choices import UNNAMED_CONDITION, ConditionChoices, RunConditions
from .missing_values import blank_codes

_MOST_LEVELS = 12
_IN_MILLISECONDS = ":ms"


def read_events(path: Path, options: InputOptions, notes: Notes) -> RunConditions:
    """Read a BIDS events table into conditions, in seconds. Only what is used must be valid."""
    timing_columns = options.onset_column or "onset", options.duration_column or "duration"
    table = open_events(path, list(map(_column_of, ",".join(timing_columns).split(","))))
    blanked = blank_codes(table, options.missing_values)
    has_labels = bool(options.condition_column or table.find("trial_type"))
    rows_of = _labelled_rows(table, options, notes) if has_labels else _one_condition(table, notes)
    choices = ConditionChoices.of(options)
    conditions = [
        _read_condition(table, label, rows_of[label], options, choices, notes)
        for label in choices.select(rows_of, str(path), notes)
    ]
    if conditions and not any(len(condition.onsets) for condition in conditions):
        raise InputError(
            f"{path}: the column {timing_columns[0]} is n/a for every event. Give --onset-column "
            f"the one that has the times, among: {listed(table.columns, 20)}."
        )
    if "modulation" in table.columns and not (options.amplitude_column or options.modulators):
        notes.add(
            "unused-modulation",
            "The column modulation of {runs} is not used.",
        )
    note_guessed_text(table, notes)
    named = options.amplitude_column, options.duration_column
    used = [row for x in conditions if not choices.is_nuisance(x.name) for row in rows_of[x.name]]
    columns = {}
    for name in (_column_of(x) for x in named if x and table.find(_column_of(x))):
        # A cell that is no number is in an event that was skipped, or it would have been refused.
        with suppress(InputError):
            columns[name] = table.numbers(name, used)
    labels = sorted(rows_of) if has_labels else []
    return RunConditions(str(path), conditions, labels, columns, blanked)


def open_events(path: Path, timing_columns: list[str]) -> Table:
    """Read an events table, whose header is the line that names the timing columns."""
    if not len(table := read_table(path, header_hint=timing_columns)):
        raise InputError(f"{path} has no events. Fill it in.")
    return table


def has_onset(onsets: np.ndarray, notes: Notes) -> np.ndarray:
    """Return a mask of the events whose onset is not n/a, and warn of the others."""
    is_missing = np.isnan(onsets)
    count = int(is_missing.sum())
    notes.add(
        "skipped-events",
        "Events skipped because their onset is n/a: {count}, in {runs}.",
        count=count,
    )
    return ~is_missing


def fill_durations(durations: np.ndarray, seconds: float, notes: Notes) -> np.ndarray:
    """Replace the durations that are n/a or negative with ``seconds``, and warn of them."""
    is_missing = ~(durations >= 0)
    notes.add(
        "skipped-events",
        f"Events with no duration, or a negative one, that were given {seconds:g} s: "
        "{count}, in {runs}.",
        count=int(is_missing.sum()),
    )
    return np.where(is_missing, seconds, durations)


def note_guessed_text(table: Table, notes: Notes) -> None:
    """Warn of the labels whose encoding had to be guessed."""
    notes.add(
        "encoding",
        "Text that is not UTF-8 was read as Windows-1252: {names}.",
        count=len(table.guessed_text),
        names=sorted(table.guessed_text),
    )


def _require_column(table: Table, column: str, cure: str) -> None:
    if not table.find(column):
        raise InputError(
            f"{table.path} has no column {quoted(column)}. Give {cure} one of: "
            f"{listed(table.columns, 20)}."
        )


def _column_of(spelling: str) -> str:
    return spelling.strip().removesuffix(_IN_MILLISECONDS)


def _seconds(table: Table, spelling: str, rows: list[int], cure: str) -> np.ndarray:
    """The times in a column, which is in milliseconds if it is spelt like ``rt:ms``."""
    _require_column(table, _column_of(spelling), cure)
    times = table.numbers(_column_of(spelling), rows)
    return times / 1000 if spelling.strip().endswith(_IN_MILLISECONDS) else times


def _labelled_rows(table: Table, options: InputOptions, notes: Notes) -> dict[str, list[int]]:
    column = options.condition_column or "trial_type"
    _require_column(table, column, "--condition-column")
    labels = table.texts(column)
    rows_of = defaultdict(list)
    for row, label in enumerate(labels):
        if label is not None:
            rows_of[label].append(row)
    if not rows_of:
        raise InputError(
            f"{table.path} has no label in its column {column}. "
            "Fill it in, or choose another with --condition-column."
        )
    notes.add(
        "skipped-events",
        "Events skipped for want of a label: {count}, in {runs}.",
        count=labels.count(None),
    )
    return rows_of


def _one_condition(table: Table, notes: Notes) -> dict[str, list[int]]:
    warning = "There is no trial_type column for {runs}, so all events are one condition, "
    warning += f"'{UNNAMED_CONDITION}'"
    if columns := _label_columns(table):
        warning += ", even those that are rest or responses. Other columns seem to label them: "
        warning += "{names}"
    notes.add("one-condition", f"{warning}.", names=columns)
    return {UNNAMED_CONDITION: list(range(len(table)))}


def _label_columns(table: Table) -> dict[str, list[str]]:
    """Find the columns that could be a trial_type, with their values; words before integers."""
    words, codes = {}, {}
    for column in table.columns:
        with suppress(InputError):
            values = sorted({label or "n/a" for label in table.texts(column)})
            numbers = [float(value) for value in values if is_number(value)]
            if column.lower() in ("onset", "duration") or not 1 < len(values) <= _MOST_LEVELS:
                continue
            if not numbers:
                words[column] = values
            elif all(map(float.is_integer, numbers)) and 2 * len(values) <= len(table):
                codes[column] = values
    return words | codes


def _read_condition(
    table: Table,
    label: str,
    rows: list[int],
    options: InputOptions,
    choices: ConditionChoices,
    notes: Notes,
) -> Condition:
    onsets = _seconds(table, options.onset_column or "onset", rows, "--onset-column")
    is_timed = has_onset(onsets, notes)
    rows = list(compress(rows, is_timed))
    modulators = {}
    for column in choices.modulators_of(label):
        _require_column(table, column, "--modulators")
        modulators[column] = table.numbers(column, rows)
    return Condition(
        label,
        onsets[is_timed],
        _read_durations(table, rows, options, notes),
        _read_amplitudes(table, rows, options.amplitude_column, choices.is_nuisance(label)),
        modulators,
    )


def _duration_columns(table: Table, options: InputOptions) -> list[str]:
    """The columns to try in turn for each event's duration."""
    given = options.duration_column or "duration"
    if table.find(given):
        return [given]
    if options.missing_duration is not None and options.duration_column in (None, "none"):
        return []
    return given.split(",")


def _read_durations(
    table: Table, rows: list[int], options: InputOptions, notes: Notes
) -> np.ndarray:
    durations, columns = np.full(len(rows), np.nan), _duration_columns(table, options)
    cure = "--missing-duration in seconds, or --duration-column"
    for column in columns:
        times = _seconds(table, column, rows, cure)
        durations = np.where(np.isnan(durations), times, durations)
        if options.missing_duration is None and (is_code := durations < -CLOCK_JITTER).any():
            complaint = "is negative. Correct it, or give --missing-duration to take its place"
            raise table.error(rows[is_code.argmax()], _column_of(column), complaint)
    if options.missing_duration is not None:
        return fill_durations(durations, options.missing_duration, notes)
    if np.isnan(durations).any():
        raise table.error(
            rows[np.isnan(durations).argmax()],
            _column_of(columns[-1]),
            "gives no duration. Fill it in, give --missing-duration in seconds (0 for a brief "
            "event) or another --duration-column, or leave the condition out with --conditions",
        )
    return durations


def _read_amplitudes(
    table: Table, rows: list[int], column: str | None, is_nuisance: bool
) -> np.ndarray:
    if column is None:
        return np.ones(len(rows))
    _require_column(table, column, "--amplitude-column")
    amplitudes = table.numbers(column, rows)
    # Button presses and the like have no value in a column that describes the stimuli.
    if is_nuisance and not np.nan_to_num(amplitudes).any():
        return np.ones(len(rows))
    if np.isnan(amplitudes).any():
        raise table.error(
            rows[np.isnan(amplitudes).argmax()],
            column,
            "gives no amplitude. Fill it in, or use the column in --modulators, which allows n/a",
        )
    return amplitudes
