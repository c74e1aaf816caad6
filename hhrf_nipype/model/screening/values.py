"""Values in users' tables that may not mean what they say: codes, and second spellings."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from itertools import combinations
from typing import Any

import numpy as np

from ...notes import Notes, listed, quoted
from ...phrases import span
from ..contrasts.group_design import level_name
from ..subject.acquisition import Acquisition

_USUAL_CODE = re.compile(r"-1|-?9+|-?9+[78]|-?(77+|88+)")
_RESPONSE_TIME = re.compile(r"(?<![a-z])rts?(?![a-z])|(resp(onse)?|reaction)[ _.-]?time", re.I)
_LEAST_DISTINCT = 10  # With fewer, a value that is repeated is simply a level.
_LEAST_REPEATS = 3
_MOST_MISSING = 0.3  # A commoner value is a part of the design.
_BIDS_WORDS = {x[0]: x for x in ("male", "female", "other", "left", "right", "ambidextrous")}
_SHORTEST_MISSPELT = 5  # Shorter labels often differ by one letter on purpose.


def suspect_codes(name: str, given: Iterable[float]) -> list[float]:
    """The values of a column that look like codes for a missing value.

    Examples
    --------
    >>> suspect_codes("rating", [1, 2, 3, 4, 2, 3, 999]), suspect_codes("rt", [0.8, 0, 0.6, 0.7])
    ([999.0], [0.0])
    >>> suspect_codes("rating", [-1, 0, 1, 2, 0, 1])
    []
    """
    values = np.array(list(given), float)
    levels, counts = np.unique(values, return_counts=True)
    impossible = levels[levels <= 0].tolist() if _RESPONSE_TIME.search(name) else []
    # Times that were centred have many such values.
    impossible = impossible if len(impossible) <= min(2, len(levels) - 2) else []
    is_written_so = np.array(
        [bool(_USUAL_CODE.fullmatch(level_name(x))) for x in levels.tolist()], bool
    )
    if len(levels) > _LEAST_DISTINCT:
        is_written_so |= (levels == 0) | (counts >= max(_LEAST_REPEATS, np.sort(counts)[-2]))
    candidates = is_written_so & (counts < _MOST_MISSING * len(values))
    if len(ordinary := levels[~candidates]) < 2:
        return impossible
    others = values[(values >= ordinary[0]) & (values <= ordinary[-1])]
    gap = max(others.std(), 1.5 * np.median(np.diff(ordinary)))
    # A long tail, as of counts, has gaps of its own, but no pile beyond them.
    tails = np.abs(np.quantile(others, [0.25, 0.75]) - ordinary[[0, -1]])
    below, above = np.maximum(gap, np.outer(tails, counts < _LEAST_REPEATS))
    is_far = (levels < ordinary[0] - below) | (levels > ordinary[-1] + above)
    return sorted({*impossible, *levels[is_far].tolist()})


def _beside_others(codes: Sequence[float], values: Sequence[float]) -> str:
    others = [x for x in values if x not in codes]
    return f"{listed(map(level_name, codes))}, where the others are {span(others)}"


def note_event_codes(runs: Sequence[Acquisition], notes: Notes) -> None:
    """Warn of codes among the values that went into the events, over all runs together."""
    pooled = defaultdict[str, list[float]](list)
    for column, values in (
        x for run in runs for own in run.recorded.values() for x in own.items()
    ):
        pooled[column] += values
    for column, values in pooled.items():
        if codes := suspect_codes(column, values):
            notes.add_sentence(
                "event-code",
                f"In {sum(map(values.count, codes))} events, {column} has the value "
                f"{_beside_others(codes, values)}. Taken as a measurement, that can make a slope "
                "or hide one.",
                rules=tuple(f"{column}={level_name(code)}" for code in codes),
            )


def note_variables(
    labels: Sequence[str], variables: Mapping[str, Sequence[Any]], notes: Notes
) -> None:
    """Warn of codes and of second spellings among the subjects' (n,) numbers or levels."""
    for name, values in variables.items():
        if any(isinstance(value, str) for value in values):
            pairs = combinations(Counter(map(str, values)), 2)
            alike = [" and ".join(map(quoted, pair)) for pair in pairs if _may_be_one(*pair)]
            cause = "Levels of {variable} that look alike are kept apart: {names}."
            notes.add("two-spellings", cause, count=len(alike), names=alike, variable=name)
        elif codes := suspect_codes(name, values):
            whose = [f"sub-{x}" for x, own in zip(labels, values, strict=True) if own in codes]
            notes.add_sentence(
                "participant-code",
                f"For {listed(whose)}, {name} is {_beside_others(codes, values)}.",
                rules=tuple(f"{name}={level_name(code)}" for code in codes),
                entries=tuple(whose),
            )


def spelling_key(label: str) -> str | Decimal:
    """What stays of a label whatever its case and spacing, and however a number is written."""
    text = unicodedata.normalize("NFKC", label).casefold().rstrip(".,;")
    with suppress(InvalidOperation):
        if "_" not in text and Decimal(text).is_finite():
            return Decimal(text)
    return re.sub(r"(?<=[^\W_])[\s_-]+(?=[^\W\d_])|(?<=[^\W\d_])[\s_]+(?=\d)", "", text)


def level_key(label: str) -> str | Decimal:
    """The ``spelling_key`` of a participant's level. BIDS lets some words be one letter."""
    return _BIDS_WORDS.get(label.casefold()) or spelling_key(label)


def look_alike(names: Iterable[str]) -> list[list[str]]:
    """The sets of names that have one ``spelling_key``."""
    spellings = defaultdict(list)
    for name in names:
        spellings[spelling_key(name)].append(name)
    return [own for own in spellings.values() if len(own) > 1]


def _may_be_one(*labels: str) -> bool:
    """Whether one level is the other spelt otherwise, or its initial, or has lost a letter."""
    first, second = map(level_key, labels)
    short, long = sorted((str(spelling_key(label)) for label in labels), key=len)
    if first == second or not (short + long).isalpha():
        return first == second
    # A letter in front makes an opposite, as in atypical.
    shortened = {long[:k] + long[k + 1 :] for k in range(1, len(long))}
    is_initial = short == long[0] and len(long) >= _SHORTEST_MISSPELT - 1
    return is_initial or (len(short) >= _SHORTEST_MISSPELT and short in shortened)
