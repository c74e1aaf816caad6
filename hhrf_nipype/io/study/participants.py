"""Groups and covariates from participants.tsv, and from the tables that are joined to it."""

import math
import re
from collections import defaultdict
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...errors import InputError, collecting
from ...notes import Notes, listed, quoted
from ..formats.numerals import is_long_code
from ..formats.tables import Table, read_table
from .description import Subject
from .events import note_guessed_text

Columns = dict[str, list[float | str | None]]
"""By name, each subject's number or label; None for none."""
_ID = "participant_id"
_NUMERAL = re.compile(r"[+\u2212-]?[\d.,\s]*\d([eE][+-]?\d+)?")


class Participants:
    """Tables that are joined by ``participant_id``. Only the cells in use must be valid."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.tables = [read_table(path, header_hint=[_ID]) for path in dict.fromkeys(paths)]
        self.columns = list(dict.fromkeys(x for table in self.tables for x in table.columns))

    def table_of(self, column: str) -> Table:
        """Find the table that has a column. If several do, they must agree."""
        tables = [table for table in self.tables if table.find(column)]
        if not tables:
            raise InputError(
                f"{listed(table.path for table in self.tables)} "
                f"{'has' if len(self.tables) == 1 else 'have'} no column {quoted(column)}. Choose "
                f"groups and covariates from: {listed(self.columns, 30)}."
            )
        for other in tables[1:]:
            ours, theirs = (_by_label(table, column) for table in (tables[0], other))
            if differing := [
                label for label in ours if theirs.get(label, ours[label]) != ours[label]
            ]:
                raise InputError(
                    f"{tables[0].path} and {other.path} both have the column {quoted(column)}, "
                    f"and differ for sub-{differing[0]}. Rename one of the columns."
                )
        return max(tables, key=len)


def participant_problems(
    labels: Sequence[str],
    paths: Sequence[Path],
    *,
    factors: Sequence[str],
    covariates: Sequence[str],
) -> dict[str, str]:
    """By label, why a participant cannot be analysed: no row of their own, or no value.

    ``factors`` are columns of levels. ``covariates`` may hold levels or numbers.
    """
    participants, tables, unknown = Participants(paths), {}, list[str]()
    for column in [*factors, *covariates]:
        with collecting(unknown):
            tables[column] = participants.table_of(column)
    if unknown:
        raise InputError(*unknown)
    problems: dict[str, str] = {}
    for column, table in tables.items():
        rows, rowless = _find_rows(labels, table, Notes())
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
    paths: Sequence[Path],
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
    if lacking := participant_problems(labels, paths, factors=factors, covariates=covariates):
        raise InputError(*lacking.values())
    participants = Participants(paths)
    problems: list[str] = []

    def locate(column: str) -> tuple[Table, str, list[int]]:
        table = participants.table_of(column)
        return table, column, list(_find_rows(labels, table, notes)[0].values())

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
    for table in participants.tables:
        note_guessed_text(table, notes)
    return [
        replace(
            x, group=groups[i], covariates={**x.covariates, **{y: columns[y][i] for y in columns}}
        )
        for i, x in enumerate(subjects)
    ]


def check_joined(labels: Sequence[str], paths: Sequence[Path]) -> None:
    """Refuse a table that the user named, if it cannot be read or has none of the subjects."""
    for table in Participants(paths).tables:
        rows, problems = _find_rows(labels, table, Notes())
        if problems and not rows:
            raise InputError(next(iter(problems.values())))


def all_columns(labels: Sequence[str], paths: Sequence[Path], notes: Notes) -> Columns:
    """Every column of the tables, for the subjects. No test uses these, so faults only warn.

    A column whose name an earlier table has, with other values, gets its table's name too.
    """
    columns: Columns = {}
    for path in dict.fromkeys(paths):
        problems: list[str] = []
        with collecting(problems):
            table = read_table(path, header_hint=[_ID])
            rows, rowless = _find_rows(labels, table, notes)
            problems += rowless.values()
            for name in dict.fromkeys(x for x in table.columns if x != table.find(_ID)):
                with collecting(problems):
                    cells = dict(zip(rows, _cells(table, name, [*rows.values()]), strict=True))
                    values = list(map(cells.get, labels))
                    if columns.setdefault(name, values) != values:
                        columns[f"{path.stem}_{name}"] = values
            note_guessed_text(table, notes)
        if problems:
            more = f" So it is with {len(problems) - 1} more." * (len(problems) > 1)
            notes.add_sentence(f"The table of subjects has gaps. {problems[0]}{more}")
    return columns


def _cells(table: Table, column: str, rows: list[int]) -> Sequence[float | str | None]:
    """Numbers if all are numbers, and else the text as it stands."""
    with suppress(InputError):
        if holds_numbers(table, column, rows):
            return [None if math.isnan(x) else x for x in table.numbers(column, rows).tolist()]
    return table.texts(column, rows)


def _label(identifier: str | None) -> str:
    return re.sub("(?i)^sub-", "", identifier or "")


def _by_label(table: Table, column: str) -> dict[str, float | str | None]:
    cells = _cells(table, column, list(range(len(table))))
    return dict(zip(map(_label, table.texts(_ID)), cells, strict=True))


def _find_rows(
    labels: Sequence[str], table: Table, notes: Notes
) -> tuple[dict[str, int], dict[str, str]]:
    """Find each label's row. Also return, by label, the problem of having none or several."""
    rows_by_id = defaultdict(list)
    identifiers = table.texts(_ID)
    first_ids = listed(quoted(identifier or "") for identifier in identifiers[:2])
    for row, identifier in enumerate(identifiers):
        rows_by_id[_label(identifier)].append(row)
    taken = set(labels)
    rows, problems = {}, {}
    for label in labels:
        found = rows_by_id.get(label, [])
        # A spreadsheet turns a bare 007 into 7.
        if not found and label.isdigit() and (number := label.lstrip("0") or "0") not in taken:
            found = rows_by_id.get(number, [])
            taken.add(number)
            notes.add("Participants matched without their leading zeros: {names}.", names=[label])
        if len(found) == 1:
            rows[label] = found[0]
        else:
            lines = listed(table.lines[row] for row in found)
            absent = f"has no row; participant_id starts with {first_ids}. Add or correct it"
            cause = f"is on lines {lines}. Keep one" if found else absent
            problems[label] = f"{table.path}: sub-{label} {cause}."
    return rows, problems


def holds_numbers(table: Table, column: str, rows: list[int]) -> bool:
    """Whether a column is a quantity, in which any other text is a mistake."""
    labels = table.texts(column, rows)
    return any(_NUMERAL.fullmatch(x or "") for x in labels) and not any(map(is_long_code, labels))


def all_covariates(
    paths: Sequence[Path], subjects: Sequence[Subject], wanted: Sequence[str]
) -> dict[str, dict[str, float | str]]:
    """Return the covariates by label, of the subjects and of the tables' other participants.

    Of the others only the ``wanted`` labels are taken, if there are any. Missing values are NaN.
    """
    participants, example = Participants(paths), subjects[0].covariates
    found, others = (
        {x.label: dict(x.covariates) for x in subjects},
        dict[str, dict[str, float | str]](),
    )
    for column in example:
        table = participants.table_of(column)
        taken = set(_find_rows(list(found), table, Notes())[0].values())
        wanted_rows = set(_find_rows(wanted, table, Notes())[0].values())
        for row, identifier in enumerate(table.texts(_ID)):
            # A spreadsheet's last row may be a total or a mean.
            is_person = re.search(r"(?i)^sub-|\d", identifier or "")
            if is_person and row not in taken and (not wanted or row in wanted_rows):
                own: dict[str, float | str] = dict.fromkeys(example, math.nan)
                own = others.setdefault(_label(identifier), own)
                # A fault in their row may be why they are not analysed.
                with suppress(InputError):
                    if isinstance(example[column], str):
                        own[column] = table.texts(column, [row])[0] or math.nan
                    else:
                        own[column] = float(table.numbers(column, [row])[0])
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
    spelling_of: dict[str, str] = {}
    problems = []
    for row, label in zip(rows, labels, strict=True):
        first = spelling_of.setdefault(label.casefold(), label)
        if label != first:
            (identifier,) = table.texts(_ID, [row])
            complaint = (
                f"differs from {quoted(first)} only in case. Use one spelling, or give "
                f"--exclude {identifier}"
            )
            problems += table.error(row, column, complaint).problems
    if problems:
        raise InputError(*problems)
    return labels


def note_quantity(column: str, notes: Notes) -> None:
    """Warn that a column of numbers is read as a quantity, since they may be category codes."""
    notes.add("Covariates taken as quantities, not categories: {names}.", names=[column])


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
        "Reference levels of categorical covariates: {names}.",
        names=[f"{column} = {level}" for level in levels[:1]],
    )
    return {f"{column}_{level}": [float(x == level) for x in labels] for level in levels[1:]}
