"""The one mechanism of warnings, and the quoting of users' text in them and in errors.

Code that finds something gives its cause, under a code. ``warnings.toml`` has each code's gravity
and cures. Each warning is said once, with counts and names, and with the cure of the user's route.
"""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any

from .routes import Route


@dataclass(frozen=True)
class Kind:
    """All that the warnings of one code have in common; ``warnings.toml`` explains the fields."""

    gravity: str
    rank: int
    when: str
    cure: str = ""
    on: Mapping[str, str] = field(default_factory=dict)
    otherwise: str = ""
    explains: Iterable[str] = ()

    def cure_on(self, route: Route) -> str:
        """The template of the cure that works on a route."""
        return self.on.get(route.source, self.cure if route.allows(self.cure) else self.otherwise)


@cache
def kinds() -> dict[str, Kind]:
    """Every kind of warning by its code, the gravest first."""
    tables = tomllib.loads((files(__package__) / "warnings.toml").read_text("utf-8"))
    rows = [(gravity, code, x) for gravity, own in tables.items() for code, x in own.items()]
    return {code: Kind(gravity, rank, **own) for rank, (gravity, code, own) in enumerate(rows)}


class Note(str):
    """A warning. As text it is its ``cause`` and then its ``cure``; its ``code`` never changes."""

    code: str
    cause: str
    cure: str

    def __new__(cls, code: str, cause: str, cure: str = "") -> Note:
        note = super().__new__(cls, f"{cause} {cure}" if cure else cause)
        note.code, note.cause, note.cure = code, cause, cure
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return Note, (self.code, self.cause, self.cure)

    @classmethod
    def of(cls, code: str, cause: str, route: Route | None = None, **values: Any) -> Note:
        """Give a finished cause its cure, whose fields are filled from ``values``."""
        route = route or Route()
        return cls(code, cause, route.fill(kinds()[code].cure_on(route), values))

    @property
    def gravity(self) -> str:
        """``grave``, ``doubt`` or ``remark``."""
        return kinds()[self.code].gravity

    @property
    def line(self) -> str:
        """For a log: with the code, by which the manual lists it."""
        return f"{self} [{self.code}]"


def in_order(notes: Iterable[Note]) -> list[Note]:
    """The gravest first, none twice, and none that is only a symptom of another."""
    distinct = list(dict.fromkeys(notes))
    explained = {code for note in distinct for code in kinds()[note.code].explains}
    kept = (note for note in distinct if note.code not in explained)
    return sorted(kept, key=lambda note: kinds()[note.code].rank)


def stored_notes(notes: Iterable[Note]) -> dict[str, Any]:
    """Warnings ``in_order`` as plain values for JSON: sentences, and their parts."""
    ordered = in_order(notes)
    return {"warnings": list(map(str, ordered)), "warning_parts": list(map(vars, ordered))}


def restored_notes(document: Mapping[str, Any]) -> list[Note]:
    """The warnings of a document that holds what ``stored_notes`` made."""
    return [Note(**parts) for parts in document["warning_parts"]]


@dataclass
class _Tally:
    count: int = 0
    runs: dict[str, None] = field(default_factory=dict)
    names: dict[str, dict[str, None]] = field(default_factory=dict)
    """Each with the values to show in brackets after it, if any."""

    def add(self, count: int, runs: Iterable[str], names: Iterable[str]) -> None:
        self.count += count
        self.runs.update(dict.fromkeys(runs))
        for name in names:
            values = names[name] if isinstance(names, Mapping) else ()
            self.names.setdefault(name, {}).update(dict.fromkeys(values))


class Notes:
    """Gather warnings. Causes have the fields ``{count}``, ``{runs}`` and ``{names}``."""

    def __init__(self, run: str = "", route: Route | None = None) -> None:
        self.run, self.route = run, route or Route()
        self._tallies: dict[tuple[str, str, tuple[tuple[str, Any], ...]], _Tally] = {}

    def about(self, run: str) -> Notes:
        """The same notes, with what is added to them counted against the named run."""
        notes = Notes(run, self.route)
        notes._tallies = self._tallies
        return notes

    def add(
        self, code: str, cause: str, *, count: int = 1, names: Iterable[str] = (), **values: Any
    ) -> None:
        """Count an occurrence. Users' text goes in ``names`` or ``values``, never in the cause.

        Parameters
        ----------
        names
            If it is a mapping, each name is shown with its values from all occurrences.
        **values
            Further fields, of the cause and of the cure.
        """
        if count:
            tally = self._tallies.setdefault((code, cause, tuple(values.items())), _Tally())
            tally.add(count, [self.run], names)

    def add_sentence(self, code: str, cause: str, **values: Any) -> None:
        """Add a finished cause, which may hold users' text."""
        self.add(code, "{sentence}", **values, sentence=cause)

    def absorb(self, other: Notes) -> None:
        """Take over notes that were kept apart until it was clear that their run is analysed."""
        for key, tally in other._tallies.items():
            self._tallies.setdefault(key, _Tally()).add(tally.count, tally.runs, tally.names)

    def sentences(self) -> list[Note]:
        """All that was added, ``in_order``."""
        notes = []
        for (code, cause, values), tally in self._tallies.items():
            fields = dict(values, count=tally.count, runs=_runs(tally), names=_names(tally))
            notes.append(Note.of(code, self.route.fill(cause, fields), self.route, **dict(values)))
        return in_order(notes)


def _names(tally: _Tally) -> str:
    return listed(f"{name} ({listed(own)})" if own else name for name, own in tally.names.items())


def _runs(tally: _Tally) -> str:
    names = listed(tally.runs, 2)
    return names if len(tally.runs) == 1 else f"{len(tally.runs)} runs ({names})"


def quoted(text: str) -> str:
    """Show a user's value in a message: short, and with invisible characters spelled out."""
    shown = re.sub("[\udc80-\udcff]", "\ufffd", text)
    return repr(shown if len(shown) <= 60 else shown[:57] + "...")


def listed(items: Iterable[object], limit: int = 8) -> str:
    """Join the first few items for a message and count the rest."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest or "none"
