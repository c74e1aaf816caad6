"""Numbers in table cells, with either decimal mark."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null", "none"})

_GROUP_SPACES = re.compile("(?<=\\d)[ \u00a0\u202f'\u2019](?=\\d{3}(?!\\d))")
_EITHER_READING = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WRITTEN_WITH = {
    ".": re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(,\d{3})+)\.\d+([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][+-]?\d+)?"),
}


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell can only be using for decimals: 0,5 counts and 1,500 does not."""
    numerals = {_plain(cell) for cell in cells if "," in cell or "." in cell}
    telling = [numeral for numeral in numerals if not _EITHER_READING.fullmatch(numeral)]
    return {mark for mark, form in _WRITTEN_WITH.items() if any(map(form.fullmatch, telling))}


def parse_number(cell: str, marks: set[str]) -> float:
    """Convert a cell to a float, NaN if it is missing; raise ValueError with the cause and cure.

    Parameters
    ----------
    marks
        The decimal marks that neighbouring cells are known to use, from `decimal_marks`.
    """
    numeral = _plain(cell)
    if numeral.lower() in MISSING:
        return math.nan
    if _EITHER_READING.fullmatch(numeral):
        is_clear = marks == {","} if "," in numeral else "," not in marks
        if not is_clear:
            raise ValueError(
                "could have a decimal mark or a thousands separator. "
                "Write the table with decimal points and no thousands separators"
            )
    if _WRITTEN_WITH[","].fullmatch(numeral):
        numeral = numeral.replace(".", "").replace(",", ".")
    elif _WRITTEN_WITH["."].fullmatch(numeral):
        numeral = numeral.replace(",", "")
    if not is_number(numeral):
        raise ValueError("is not a finite number. Write a number, or n/a if there is none")
    return float(numeral)


def is_number(text: str) -> bool:
    """Whether the text is a finite number with a decimal point, if any."""
    try:
        return "_" not in text and math.isfinite(float(text))
    except ValueError:
        return False


def is_numeral(cell: str) -> bool:
    """Whether a cell looks like a number, with either decimal mark and either minus sign."""
    return not math.isnan(as_number(cell))


def as_number(cell: str) -> float:
    """The value of such a cell, taking any comma for the decimal mark; NaN for other text."""
    numeral = _plain(cell).replace(",", ".")
    return float(numeral) if is_number(numeral) else math.nan


def is_long_code(text: str | None) -> bool:
    """Whether the text is an integer with more digits than a float keeps, like a serial number."""
    return re.fullmatch(r"\d{16,}", text or "") is not None


def _plain(cell: str) -> str:
    return _GROUP_SPACES.sub("", cell.strip().replace("\u2212", "-"))
