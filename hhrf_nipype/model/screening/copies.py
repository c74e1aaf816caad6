"""Runs that are copies of each other, found by the ups and downs of their series or motion."""

from collections.abc import Container, Iterable, Mapping, Sequence

import numpy as np

from ...notes import Notes
from ..numerics.linalg import ratio

_STEPS = 128
_ALIKE = 0.85
"""A correlation of signs, which series have that correlate at 0.97. Rounding to integers leaves
more, and the response that different people share far less."""
_BEYOND_CHANCE = 6.0  # A z that no pair of some thousand runs reaches.
_ROWS_AT_ONCE = 512
_MOTION_PARAMETERS = 6


def signature(series: np.ndarray) -> str:
    """Whether a mixture of (n, T) series falls, stays or rises from each volume to the next.

    It is the same in any unit, and a few bad volumes hardly change it. The series take turns in
    sign, so that a response which all runs share cancels.
    """
    mixture = series[::2].sum(axis=0, dtype=float) - series[1::2].sum(axis=0, dtype=float)
    return (np.sign(np.diff(mixture)) + ord("1")).astype(np.uint8).tobytes().decode()


def motion_signature(confounds: Iterable[Sequence[float] | np.ndarray]) -> str:
    """The ``signature`` of (T,) confounds; empty if they are too few to hold head motion."""
    columns = np.nan_to_num(np.array(list(confounds), float))
    if len(columns) < _MOTION_PARAMETERS:
        return ""
    return signature(ratio(columns, np.diff(columns).std(axis=1, keepdims=True)))


def find_copies(signatures: Mapping[str, str]) -> dict[str, str]:
    """By name, each run that is a copy, and the first run like it. One end may have been cut."""
    names, found = list(signatures), {}
    for end in (slice(_STEPS), slice(None, -_STEPS - 1, -1)):
        text = "".join(own[end].ljust(_STEPS, "1") for own in signatures.values())
        signs = np.frombuffer(text.encode(), np.uint8).reshape(-1, _STEPS) - np.float32(ord("1"))
        # Smooth series agree more easily, since they seldom turn.
        turns = np.sum(signs[:, 1:] * signs[:, :-1] < 0, axis=1)
        counts = np.minimum(np.count_nonzero(signs, axis=1), 2 * turns)
        least = np.maximum(_ALIKE, _BEYOND_CHANCE / np.sqrt(np.maximum(counts, 1)))
        signs = ratio(signs, np.linalg.norm(signs, axis=1, keepdims=True))
        for start in range(0, len(names), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            is_like = np.tril(signs[rows] @ signs.T > least[rows, None], start - 1)
            for row in np.flatnonzero(is_like.any(axis=1)):
                found[names[start + row]] = names[is_like[row].argmax()]
    return {name: found[name] for name in names if name in found}


def note_copies(
    what: str, signatures: Mapping[str, str], notes: Notes, known: Container[str] = ()
) -> None:
    """Warn of the runs that have another's signature, unless they are ``known`` to be copies."""
    copies = {name: first for name, first in find_copies(signatures).items() if name not in known}
    notes.add(
        "copies",
        "Some runs have the same {what} as another, so one scan seems to count twice, and p is "
        "too small: {names}.",
        count=len(copies),
        names={name: [f"as {first}"] for name, first in copies.items()},
        what=what,
        entries=tuple(copies),
    )
