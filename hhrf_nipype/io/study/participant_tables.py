"""participants.tsv and the tables that are joined to it: whose row is which."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ...errors import InputError, collecting
from ...notes import Notes, listed, quoted
from ..formats.numerals import is_long_code
from ..formats.tables import Table, read_table
from .events import note_guessed_text
from .missing_values import blank_codes

Columns = dict[str, list[float | str | None]]
"""By name, each subject's number or label; None for none."""
ID = "participant_id"
_AGE = "(.*_)?age(_.*)?"
"""Columns that may be capped for privacy, as BIDS 1.10 recommends."""
_NUMERAL = re.compile(r"[+\u2212-]?[\d.,\s]*\d([eE][+-]?\d+)?")


class Participants:
    """Tables that are joined by ``participant_id``. Only the cells in use must be valid."""

    def __init__(self, paths: Sequence[Path], missing_values: Sequence[str] = ()) -> None:
        self.paths, self._missing_values = list(dict.fromkeys(paths)), missing_values
        self._opened: dict[Path, tuple[Table, dict[str, int]]] = {}
        self._capped: dict[tuple[Path, str], dict[int, str]] = {}

    def open(self, path: Path) -> Table:
        """Read one of the tables, once, with n/a for its missing values and 89 for "89+"."""
        if path not in self._opened:
            table = read_table(path, header_hint=[ID])
            self._opened[path] = table, blank_codes(table, self._missing_values)
            for column in table.matching(_AGE):
                with suppress(InputError):
                    self._capped[path, column] = _uncap(table, column)
        return self._opened[path][0]

    def note_capped(self, table: Table, column: str, rows: list[int], notes: Notes) -> None:
        """Warn of the ages such as "89+" among the rows that are used."""
        capped = self._capped.get((table.path, str(table.find(column))), {})
        for row in filter(capped.__contains__, rows):
            notes.add(
                "capped-age",
                "In the column {column}, {cap}+ is read as {cap} for {names}.",
                names=[str(table.texts(ID, [row])[0])],
                column=column,
                cap=capped[row],
            )

    @property
    def tables(self) -> list[Table]:
        return list(map(self.open, self.paths))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(x for table in self.tables for x in table.columns))

    def blanked(self) -> list[dict[str, int]]:
        """From ``blank_codes``, for each table that can be read."""
        for path in self.paths:
            with suppress(InputError):
                self.open(path)
        return [counts for _, counts in self._opened.values()]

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


def _uncap(table: Table, column: str) -> dict[int, str]:
    """Read "89+" as 89, unless the column holds classes such as 18-30. Return those rows' ages."""
    rows = list(range(len(table)))
    texts = set(table.texts(column)) if holds_numbers(table, column, rows) else set()
    caps = [match for text in texts if (match := re.fullmatch(r"(\d+) ?\+", text or ""))]
    return {row: cap[1] for cap in caps for row in table.replace(column, cap[0], cap[1])}


def check_joined(labels: Sequence[str], paths: Sequence[Path]) -> None:
    """Refuse a table that the user named, if it cannot be read or has none of the subjects."""
    for table in Participants(paths).tables:
        rows, problems = find_rows(labels, table, Notes())
        if problems and not rows:
            raise InputError(next(iter(problems.values())))


def all_columns(labels: Sequence[str], participants: Participants, notes: Notes) -> Columns:
    """Every column of the tables, for the subjects. No test uses these, so faults only warn.

    A column whose name an earlier table has, with other values, gets its table's name too.
    """
    columns: Columns = {}
    for path in participants.paths:
        problems: list[str] = []
        with collecting(problems):
            table = participants.open(path)
            rows, rowless = find_rows(labels, table, notes)
            problems += rowless.values()
            for name in dict.fromkeys(x for x in table.columns if x != table.find(ID)):
                with collecting(problems):
                    cells = dict(zip(rows, _cells(table, name, [*rows.values()]), strict=True))
                    values = list(map(cells.get, labels))
                    participants.note_capped(table, name, [*rows.values()], notes)
                    if columns.setdefault(name, values) != values:
                        columns[f"{path.stem}_{name}"] = values
            note_guessed_text(table, notes)
        if problems:
            more = f" That table has {len(problems)} such problems." * (len(problems) > 1)
            notes.add_sentence(
                "participants",
                f"The output table of subjects has gaps, which affect no test. "
                f"{problems[0]}{more}",
            )
    return columns


def _cells(table: Table, column: str, rows: list[int]) -> Sequence[float | str | None]:
    """Numbers if all are numbers, and else the text as it stands."""
    with suppress(InputError):
        if holds_numbers(table, column, rows):
            return [None if math.isnan(x) else x for x in table.numbers(column, rows).tolist()]
    return table.texts(column, rows)


def label_of(identifier: str | None) -> str:
    """A ``participant_id`` without its ``sub-``."""
    return re.sub("(?i)^sub-", "", identifier or "")


def _by_label(table: Table, column: str) -> dict[str, float | str | None]:
    cells = _cells(table, column, list(range(len(table))))
    return dict(zip(map(label_of, table.texts(ID)), cells, strict=True))


def find_rows(
    labels: Sequence[str], table: Table, notes: Notes
) -> tuple[dict[str, int], dict[str, str]]:
    """Find each label's row. Also return, by label, the problem of having none or several."""
    rows_by_id = defaultdict(list)
    identifiers = table.texts(ID)
    first_ids = listed(quoted(identifier or "") for identifier in identifiers[:2])
    for row, identifier in enumerate(identifiers):
        rows_by_id[label_of(identifier)].append(row)
    taken = set(labels)
    rows, problems = {}, {}
    for label in labels:
        found = rows_by_id.get(label, [])
        # A spreadsheet turns a bare 007 into 7.
        if not found and label.isdigit() and (number := label.lstrip("0") or "0") not in taken:
            found = rows_by_id.get(number, [])
            taken.add(number)
            notes.add(
                "participants",
                "Participants matched without their leading zeros: {names}.",
                names=[label],
            )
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
