"""The values that stand for n/a in the user's events and participants' tables."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from ...errors import InputError
from ...notes import Notes, listed, quoted
from ..formats.tables import Table
from ..formats.text import tidy


def parse_missing_values(rules: Iterable[str]) -> dict[str, tuple[str, str]]:
    """Parse --missing-values into a column and a value for each rule."""
    parsed = {}
    for rule in rules:
        column, _, value = map(tidy, rule.rpartition("="))
        if not (column and value):
            raise InputError(
                f"{quoted(rule)} is not understood. Give --missing-values as COLUMN=VALUE, such "
                "as response_time=0, once for each value."
            )
        parsed[rule] = column, value
    return parsed


def blank_codes(table: Table, rules: Iterable[str]) -> dict[str, int]:
    """Make those values n/a. Return how often each rule applied, if the table has its column."""
    parsed = parse_missing_values(rules).items()
    return {
        rule: len(table.replace(x, value, "n/a")) for rule, (x, value) in parsed if table.find(x)
    }


def account_for(rules: Sequence[str], counts: Iterable[Mapping[str, int]], notes: Notes) -> None:
    """Say what ``blank_codes`` did to all tables, and refuse a rule whose column none has."""
    totals = Counter[str]()
    for own in counts:
        totals.update(own)
    if unknown := [quoted(rule) for rule in rules if rule not in totals]:
        raise InputError(
            f"No events file or table of participants has the column of {listed(unknown)}. "
            "Correct --missing-values."
        )
    names = {rule: [f"{totals[rule]} times" if totals[rule] else "never found"] for rule in rules}
    notes.add("missing-values", "Values read as n/a: {names}.", count=len(rules), names=names)
