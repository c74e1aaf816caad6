"""The one reader of text tables."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...notes import listed, quoted
from .numerals import MISSING, as_number, decimal_marks, is_numeral, parse_number
from .text import as_western, is_undecoded, read_text, tidy

MAX_ROWS = 200_000
MAX_COLUMNS = 20_000

_SEPARATORS = ("\t", ";", ",", "|", " ")
_HEADER_SEARCH_LINES = 50
# A spreadsheet's errors, such as #DIV/0!, start with # too, but their rows are data.
_REMARK = re.compile(r"^[ \t]*#(?!N/A|[A-Z/0]+[!?]).*", re.MULTILINE)
_CONTROL_CHARACTER = re.compile("[\x00-\x1f\x7f]")


class _Row(NamedTuple):
    line: int
    cells: list[str]


class Table:
    """Named columns of text. A cell is judged only when its column is asked for."""

    def __init__(
        self, path: Path, header: _Row, rows: list[_Row], *, has_commas: bool, is_bare: bool
    ) -> None:
        self.path = path
        self.is_bare = is_bare
        """Whether it is a matrix whose columns are at most numbered; see `read_table`."""
        self.lines = [row.line for row in rows]
        """The one-based line of each row in the file."""
        self.guessed_text: set[str] = set()
        """Names and labels that were not UTF-8 and have been read as Windows-1252."""
        self._rows = [row.cells for row in rows]
        self._has_commas = has_commas
        names = [self._decode(cell, header.line) for cell in header.cells]
        self.columns = [name for name in names if name]
        """Column names in order. A column with no name, such as a row index, is left out."""
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self._positions.setdefault(name, []).append(position)

    def __len__(self) -> int:
        return len(self._rows)

    def find(self, column: str) -> str | None:
        """Find a column's name. Case and spaces count only if two columns differ by no more."""
        if column and column in self._positions:
            return column
        spellings = self._spellings.get(_folded(column), [])
        if len(spellings) > 1:
            raise InputError(
                f"{self.path}: {quoted(column)} could be any of the columns "
                f"{listed(spellings)}. Rename one of them to exactly {quoted(column)}."
            )
        return spellings[0] if spellings else None

    def matching(self, pattern: str) -> list[str]:
        """Columns whose whole name, in lower case with underscores for spaces, fits a regex."""
        fits = re.compile(pattern).fullmatch
        return [name for key, names in self._spellings.items() if fits(key) for name in names]

    def texts(self, column: str, rows: Sequence[int] | None = None) -> list[str | None]:
        """Trimmed labels, None for an empty cell or n/a. ``NA`` and ``01`` stay as they are."""
        labels: list[str | None] = []
        cells = self._cells(column)
        for row in range(len(cells)) if rows is None else rows:
            label = self._decode(cells[row], self.lines[row])
            if _CONTROL_CHARACTER.search(label):
                raise self.error(row, column, "holds a control character. Retype it")
            labels.append(None if label.lower() in ("", "n/a", "#n/a") else label)
        return labels

    def numbers(self, column: str, rows: Sequence[int] | None = None) -> np.ndarray:
        """Finite floats, with NaN for n/a and empty cells; of the given rows only, if any."""
        cells = self._cells(column)
        chosen = cells if rows is None else [cells[row] for row in rows]
        if not self._has_commas and (values := _plain_numbers(chosen)) is not None:
            return values
        marks = (decimal_marks(cells) or self._decimal_marks) if self._has_commas else set()
        numbers = []
        for row in range(len(cells)) if rows is None else rows:
            try:
                numbers.append(parse_number(cells[row], marks))
            except ValueError as error:
                raise self.error(row, column, str(error)) from None
        return np.array(numbers, dtype=float)

    def replace(self, column: str, value: str, new: str) -> list[int]:
        """Change a value throughout a column, however a number is written; return its rows."""
        wanted, cells = as_number(value), self._cells(column)
        rows = [n for n, x in enumerate(cells) if tidy(x) == value or as_number(x) == wanted]
        for row in rows:
            self._rows[row][self._positions[str(self.find(column))][0]] = new
        return rows

    def error(self, row: int, column: str, complaint: str) -> InputError:
        """An error that names the file, line, column and value of one cell."""
        value = quoted(self._cells(column)[row].strip())
        return InputError(
            f"{self.path}, line {self.lines[row]}: {value} in column {column} {complaint}."
        )

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        spellings: dict[str, list[str]] = {}
        for name in dict.fromkeys(self.columns):
            spellings.setdefault(_folded(name), []).append(name)
        return spellings

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return decimal_marks(chain.from_iterable(self._rows))

    def _cells(self, column: str) -> list[str]:
        name = self.find(column)
        if name is None:
            raise InputError(
                f"{self.path} has no column {quoted(column)}; its columns are "
                f"{listed(map(quoted, self.columns), 20)}. Add it or correct the name."
            )
        position, *repeats = self._positions[name]
        if repeats:
            raise InputError(f"{self.path} has several columns named {quoted(name)}. Keep one.")
        return [cells[position] for cells in self._rows]

    def _decode(self, cell: str, line: int) -> str:
        if not is_undecoded(cell):
            return tidy(cell)
        western = as_western(cell)
        if western is None:
            raise InputError(
                f"{self.path}, line {line}: {quoted(cell)} is in an unknown text encoding. "
                "Save the file as UTF-8."
            )
        self.guessed_text.add(tidy(western))
        return tidy(western)


def read_table(path: Path | str, *, header_hint: Sequence[str] = (), bare_name: str = "") -> Table:
    """Read a table with a header, whatever its separator, line ends and decimal mark.

    Parameters
    ----------
    header_hint
        Names of columns to expect, which tell the header from a title above it.
    bare_name
        Also accept a bare matrix, such as SPM's motion parameters, in which lines that start with
        # are remarks. Unless a first row numbers its columns, they get this name and 1, 2, ...
    """
    path = Path(path)
    text = read_text(path)
    if text.count("\n") > MAX_ROWS + _HEADER_SEARCH_LINES:
        raise _too_large_error(path, f"{MAX_ROWS:,} rows")
    hints = {_folded(name) for name in header_hint}
    is_bare = bool(bare_name) and _is_bare(path, _top(path, text), hints)
    if is_bare:
        text = _REMARK.sub("", text)
    separator, header_line = _locate_header(path, text, hints)
    rows = [row for row in _split(text, separator) if _is_filled(row.cells)]
    if is_bare:
        header = rows[0] if _numbers_the_columns(rows[0]) else _made_up_header(rows, bare_name)
    else:
        header = next(row for row in rows if row.line >= header_line)
        _check_header(path, header, [row for row in rows if row.line < header.line], hints)
    body = [row for row in rows if row.line > header.line]
    _check_widths(path, header, body)
    has_commas = "," in text and (separator != "," or '"' in text)
    return Table(path, header, body, has_commas=has_commas, is_bare=is_bare)


def _is_bare(path: Path, top: list[str], hints: set[str]) -> bool:
    """Whether no line has an expected name, and most cells of the first row are numbers."""
    text = _REMARK.sub("", "".join(top))
    if _header_by_name(top, hints) or not text.strip():
        return False
    separator, _ = _header_by_shape(path, text)
    first = next(row for row in _split(text, separator) if _is_filled(row.cells))
    cells = [_folded(cell) for cell in first.cells if cell.strip()]
    return 2 * sum(is_numeral(x) or x in MISSING for x in cells) > len(cells)


def _numbers_the_columns(row: _Row) -> bool:
    """Whether it reads 0, 1, 2, ... as pandas heads unnamed columns, or 1, 2, 3, ..."""
    cells = [cell.strip() for cell in row.cells if cell.strip()]
    counts = ([str(start + n) for n in range(len(cells))] for start in (0, 1))
    return len(cells) > 1 and cells in counts


def _made_up_header(rows: list[_Row], name: str) -> _Row:
    return _Row(0, [f"{name}{n + 1}" for n in range(max(map(_width, rows)))])


def _width(row: _Row) -> int:
    return max(position for position, cell in enumerate(row.cells, start=1) if cell.strip())


def _folded(name: str) -> str:
    return "_".join(tidy(name).casefold().split())


def _plain_numbers(cells: list[str]) -> np.ndarray | None:
    """Convert a machine-written column quickly; None if any cell needs `parse_number`."""
    try:
        values = np.array([np.nan if cell == "n/a" else float(cell) for cell in cells])
    except ValueError:
        return None
    return None if np.isinf(values).any() or "_" in "".join(cells) else values


def _is_filled(cells: list[str]) -> bool:
    return any(map(str.strip, cells)) and not cells[0].startswith("```")


def _split(text: str, separator: str) -> list[_Row]:
    if '"' not in text:
        return list(_split_literally(text, separator))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        rows = [_Row(reader.line_num, cells) for cells in reader]
    except csv.Error:
        rows = []
    # Two stray quotation marks would swallow the rows between them.
    if rows and not any("\n" in cell and separator in cell for row in rows for cell in row.cells):
        return rows
    return [
        _Row(line, [re.sub(r'^"(.*)"$', r"\1", cell) for cell in cells])
        for line, cells in _split_literally(text, separator)
    ]


def _split_literally(text: str, separator: str) -> Iterator[_Row]:
    for number, line in enumerate(text.split("\n"), start=1):
        yield _Row(number, line.split(None if separator == " " else separator))


def _locate_header(path: Path, text: str, hints: set[str]) -> tuple[str, int]:
    """Return the separator and the line of the header."""
    top = _top(path, text)
    return _header_by_name(top, hints) or _header_by_shape(path, "".join(top))


def _top(path: Path, text: str) -> list[str]:
    """The lines among which the header is looked for."""
    lines = (match[0] for match in re.finditer(".*\n?", text))
    top = list(islice(lines, _HEADER_SEARCH_LINES))
    if any(line.count(mark) > MAX_COLUMNS for line in top for mark in _SEPARATORS[:-1]):
        raise _too_large_error(path, f"{MAX_COLUMNS:,} columns")
    return top


def _header_by_name(top: list[str], hints: set[str]) -> tuple[str, int] | None:
    best, most_found = None, 0
    for number, line in enumerate(top if hints else (), start=1):
        separator = next((mark for mark in _SEPARATORS if mark in line), "\t")
        found = len(hints.intersection(map(_folded, _split(line, separator)[0].cells)))
        is_prose = separator == " " and found < 2
        if found > most_found and not is_prose:
            best, most_found = (separator, number), found
        if most_found == len(hints):
            break
    return best


def _header_by_shape(path: Path, top: str) -> tuple[str, int]:
    """The header is the first row that reaches as far to the right as most rows do."""
    lines = [line.strip(" ") for line in top.split("\n") if _is_filled([line])]
    common = (mark for mark in _SEPARATORS if 2 * sum(mark in x for x in lines) > len(lines))
    separator = next(common, "\t")
    last_filled = {
        line: max(position for position, cell in enumerate(cells) if cell.strip())
        for line, cells in _split(top, separator)
        if _is_filled(cells)
    }
    if not last_filled:
        raise InputError(f"{path} does not start with a table. Put the column names on line 1.")
    usual = Counter(reversed(last_filled.values())).most_common(1)[0][0]
    return separator, next(line for line in last_filled if last_filled[line] >= usual)


def _check_header(path: Path, header: _Row, above: list[_Row], hints: set[str]) -> None:
    names = [cell for cell in header.cells if cell.strip()]
    if all(map(is_numeral, names)) and not all(name.strip().isdigit() for name in names):
        raise InputError(
            f"{path}, line {header.line}: found numbers where column names should be. "
            "Add a header row."
        )
    hinted = [position for position, name in enumerate(header.cells) if _folded(name) in hints]
    for line, cells in above if hinted else ():
        if len(cells) > hinted[-1] and all(is_numeral(cells[i]) for i in hinted):
            raise InputError(
                f"{path}, line {line}: there are data above the header on line {header.line}. "
                "Move the header to the top."
            )


def _check_widths(path: Path, header: _Row, body: list[_Row]) -> None:
    width = _width(header)
    whose = f"named on line {header.line}" if header.line else "of the other rows"
    for line, cells in body:
        if len(cells) < width or any(map(str.strip, cells[width:])):
            raise InputError(
                f"{path}, line {line}: {len(cells)} values for the {width} columns {whose}. "
                "Give each row one value per column, with n/a for none."
            )


def _too_large_error(path: Path, limit: str) -> InputError:
    return InputError(f"{path} is past the limit of {limit}. Check that it is the right file.")
