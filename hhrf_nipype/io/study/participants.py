"""Groups and covariates from the participants' tables."""

import math
import re
from collections import defaultdict
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import replace

from ...errors import InputError, collecting
from ...model.screening.values import level_key, note_variables
from ...notes import Notes, listed, quoted
from ..formats.tables import Table
from .description import Subject
from .events import note_guessed_text
from .participant_tables import ID, Participants, find_rows, holds_numbers, label_of


def participant_problems(
    labels: Sequence[str],
    participants: Participants,
    *,
    factors: Sequence[str],
    covariates: Sequence[str],
) -> dict[str, str]:
    """By label, why a participant cannot be analysed: no row of their own, or no value.

    ``factors`` are columns of levels. ``covariates`` may hold levels or numbers.
    """
    tables, unknown = {}, list[str]()
    for column in [*factors, *covariates]:
        with collecting(unknown):
            tables[column] = participants.table_of(column)
    if unknown:
        raise InputError(*unknown)
    problems: dict[str, str] = {}
    for column, table in tables.items():
        rows, rowless = find_rows(labels, table, Notes())
        problems = rowless | problems
        is_quantity = column not in factors and holds_numbers(table, column, list(rows.values()))
        for label, row in rows.items():
            try:
                _check_cell(table, column, row, label, is_quantity)
            except InputError as error:
                problems.setdefault(label, str(error))
    return problems


def with_participant_columns(
    subjects: Sequence[Subject],
    participants: Participants,
    *,
    group_by: str | None,
    covariates: Sequence[str],
    notes: Notes,
    for_formula: Container[str] = (),
) -> list[Subject]:
    """Give subjects their group and covariates. Rows of other participants need not be valid.

    Parameters
    ----------
    group_by, covariates
        Names of columns. A categorical covariate is dummy-coded against the first level by name.
    for_formula
        The covariates whose labels are kept, since a formula codes categories itself.
    """
    labels, factors = [subject.label for subject in subjects], [group_by] if group_by else []
    if lacking := participant_problems(
        labels, participants, factors=factors, covariates=covariates
    ):
        raise InputError(*lacking.values())
    problems: list[str] = []

    def locate(column: str) -> tuple[Table, str, list[int]]:
        table = participants.table_of(column)
        return table, column, list(find_rows(labels, table, notes)[0].values())

    groups: Sequence[str | None] = [subject.group for subject in subjects]
    columns: dict[str, Sequence[float | str]] = {}
    if group_by:
        with collecting(problems):
            groups = _levels(*locate(group_by))
    for table, column, rows in map(locate, dict.fromkeys(covariates)):
        with collecting(problems):
            if column not in for_formula:
                columns |= _covariate(table, column, rows, notes)
            elif holds_numbers(table, column, rows):
                columns[column] = table.numbers(column, rows).tolist()
            else:
                columns[column] = _levels(table, column, rows)
    if problems:
        raise InputError(*problems)
    for table, column, rows in map(locate, dict.fromkeys([*factors, *covariates])):
        is_quantity = column not in factors and holds_numbers(table, column, rows)
        values = table.numbers(column, rows).tolist() if is_quantity else table.texts(column, rows)
        note_variables(labels, {column: values}, notes)
        participants.note_capped(table, column, rows, notes)
    for table in participants.tables:
        note_guessed_text(table, notes)
    return [
        replace(
            x, group=groups[i], covariates={**x.covariates, **{y: columns[y][i] for y in columns}}
        )
        for i, x in enumerate(subjects)
    ]


def all_covariates(
    participants: Participants, subjects: Sequence[Subject], wanted: Sequence[str], notes: Notes
) -> dict[str, dict[str, float | str]]:
    """Return the covariates by label, of the subjects and of the tables' other participants.

    Of the others only the ``wanted`` labels are taken, if there are any. Missing values are NaN.
    """
    example = subjects[0].covariates
    found, others = (
        {x.label: dict(x.covariates) for x in subjects},
        dict[str, dict[str, float | str]](),
    )
    for column in example:
        table = participants.table_of(column)
        taken = set(find_rows(list(found), table, Notes())[0].values())
        wanted_rows = set(find_rows(wanted, table, Notes())[0].values())
        for row, identifier in enumerate(table.texts(ID)):
            # A spreadsheet's last row may be a total or a mean.
            is_person = re.search(r"(?i)^sub-|\d", identifier or "")
            if is_person and row not in taken and (not wanted or row in wanted_rows):
                own: dict[str, float | str] = dict.fromkeys(example, math.nan)
                own = others.setdefault(label_of(identifier), own)
                # A fault in their row may be why they are not analysed.
                with suppress(InputError):
                    if isinstance(example[column], str):
                        own[column] = table.texts(column, [row])[0] or math.nan
                    else:
                        own[column] = float(table.numbers(column, [row])[0])
                        participants.note_capped(table, column, [row], notes)
    return found | {label: own for label, own in others.items() if label not in found}


def _check_cell(table: Table, column: str, row: int, label: str, is_quantity: bool) -> None:
    (text,) = table.texts(column, [row])
    if text is None or (is_quantity and math.isnan(table.numbers(column, [row])[0])):
        raise table.error(row, column, f"gives no value for sub-{label}. Fill it in")
    if text.lower() in ("na", "nan", "null"):
        complaint = f"could be a level or a missing value of sub-{label}. Fill it in, or rename it"
        raise table.error(row, column, complaint)


def _levels(table: Table, column: str, rows: list[int]) -> list[str]:
    labels = [label or "" for label in table.texts(column, rows)]
    spelling_of: dict[object, str] = {}
    others = defaultdict(list)
    for row, label in zip(rows, labels, strict=True):
        if label != spelling_of.setdefault(level_key(label), label):
            others[label].append(row)
    problems = []
    for label, own in others.items():
        more = f", as on {len(own) - 1} more line(s)" * (len(own) > 1)
        complaint = (
            f"is another spelling of {quoted(spelling_of[level_key(label)])}{more}. Use one "
            f"spelling, or give --exclude {' '.join(map(str, table.texts(ID, own)))}"
        )
        problems += table.error(own[0], column, complaint).problems
    if problems:
        raise InputError(*problems)
    return labels


def note_quantity(column: str, notes: Notes) -> None:
    """Warn that a column of numbers is read as a quantity, since they may be category codes."""
    notes.add(
        "covariates", "Covariates taken as quantities, not categories: {names}.", names=[column]
    )


def _covariate(table: Table, column: str, rows: list[int], notes: Notes) -> dict[str, list[float]]:
    if holds_numbers(table, column, rows):
        note_quantity(column, notes)
        return {column: table.numbers(column, rows).tolist()}
    labels = _levels(table, column, rows)
    levels = sorted(set(labels), key=str.casefold)
    if len(levels) in (1, len(rows)) and rows:
        raise InputError(
            f"{table.path}: the covariate {column} has {len(levels)} level(s) among {len(rows)} "
            f"participants ({listed(levels, 4)}). Write numbers, or drop it from --covariates."
        )
    notes.add(
        "covariates",
        "Reference levels of categorical covariates: {names}.",
        names=[f"{column} = {level}" for level in levels[:1]],
    )
    return {f"{column}_{level}": [float(x == level) for x in labels] for level in levels[1:]}
