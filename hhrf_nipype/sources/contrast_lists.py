"""Contrasts as the command and Nipype's users write them."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.contrasts.parser import Definitions, with_f_contrasts

Contrasts = Mapping[str, Any] | Sequence[Any]


def named_contrasts(
    contrasts: Contrasts | None, f_contrasts: Contrasts | None = None, n_runs: int = 0
) -> Definitions:
    """Collect contrasts by name, from mappings or lists of ``name=a - b`` or Nipype's tuples.

    A join over subjects repeats a list of contrasts. The copies must agree.

    Parameters
    ----------
    n_runs
        The most that a subject has, if that is known. Weights per session must cover them all.

    Examples
    --------
    >>> named_contrasts([("any", "F", [("a", "T", ["a"], [1]), ("b", "T", ["b"], [1])])])
    {'any': [{'a': 1}, {'b': 1}]}
    >>> named_contrasts(["d=a - b"], ["any=a;b"])
    {'d': 'a - b', 'any': ['a', 'b']}
    """
    return with_f_contrasts(_by_name(contrasts or {}, n_runs), _by_name(f_contrasts or {}, n_runs))


def is_collection(entry: Any) -> bool:
    """Whether an entry of a list is itself a list or a mapping of contrasts."""
    if isinstance(entry, list | tuple):
        is_one = any(isinstance(item, str) and "=" not in item for item in entry)
        return not is_one
    return isinstance(entry, Mapping)


def _by_name(contrasts: Contrasts, n_runs: int) -> Definitions:
    named: dict[str, Any] = {}
    for name, definition in _entries(contrasts, n_runs):
        if named.setdefault(name, definition) != definition:
            cure = "Rename one."
            if any(map(is_collection, contrasts)):
                cure = "Give one for all; it is tested in the subjects who have its conditions."
            raise InputError(
                f"Two contrasts are named {name!r}: {named[name]!r} and {definition!r}. {cure}"
            )
    return named


def _entries(contrasts: Contrasts, n_runs: int) -> Iterator[tuple[str, Any]]:
    if isinstance(contrasts, Mapping):
        yield from contrasts.items()
        return
    for entry in contrasts:
        yield from _entries(entry, n_runs) if is_collection(entry) else [_parse(entry, n_runs)]


def _parse(entry: Any, n_runs: int) -> tuple[str, Any]:
    parts = entry
    if isinstance(entry, list | tuple):
        parts = [x.tolist() if isinstance(x, np.ndarray) else x for x in entry]
    match parts:
        case str() if "=" in entry:
            name, _, expression = entry.partition("=")
            return name.strip(), expression
        case [str(name), "T", [*conditions], [*weights], *sessions] if len(sessions) < 2:
            if len(conditions) == len(weights) and all(isinstance(x, Real) for x in weights):
                sign = _sign_of_sessions(name, sessions[0] if sessions else None, n_runs)
                pairs = [(x, sign * w) for x, w in zip(conditions, weights, strict=True) if w]
                if len(dict(pairs)) == len(pairs):
                    return name, dict(pairs)
        case [str(name), "F", [*rows]]:
            definitions = [_parse(row, n_runs)[1] for row in rows]
            if not any(isinstance(row, list) for row in definitions):
                return name, definitions
    raise InputError(
        f"The contrast {entry!r} cannot be read. Write 'name=a - b', (name, 'T', conditions, "
        "weights) with each condition once and a number for each, or (name, 'F', [T contrasts])."
    )


def _sign_of_sessions(name: str, weights: Any, n_runs: int) -> int:
    """Equal weights on all runs pool them, as the model does anyway. Only their sign counts."""
    match weights:
        case None | []:
            return 1
        case [float() | int() as first, *rest] if first and all(x == first for x in rest):
            if len(weights) >= n_runs:
                return 1 if first > 0 else -1
    raise InputError(
        f"The contrast {name!r} has the weights {weights} for sessions, which are not the same "
        "for all of a subject's runs. Leave them out to pool the runs; split_by='run' makes "
        "conditions of the runs, which a contrast can then weight."
    )
