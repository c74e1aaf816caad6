"""Contrast expressions. They are parsed, never evaluated as code."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from ...errors import InputError

_MAX_LENGTH, _MAX_DEPTH = 10_000, 20  # Beyond any real contrast, and within Python's stack.
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_UP_TO_SEMICOLON = r"""(?:"[^"]*"|'[^']*'|[^;])+"""

Row = str | Mapping[str, float]
Definitions = Mapping[str, Row | Sequence[Row]]
"""By name, an expression or weights by condition; for an F contrast, a list of those."""


def with_f_contrasts(contrasts: Definitions, f_contrasts: Definitions) -> Definitions:
    """Merge t and F contrasts by name. An F contrast's rows may be one text, split at ;."""
    if both := contrasts.keys() & f_contrasts.keys():
        raise InputError(f"Two contrasts are named {min(both)!r}. Rename one.")

    def rows(definition: Row | Sequence[Row]) -> list[Row]:
        if isinstance(definition, str):
            return list(filter(str.strip, re.findall(_UP_TO_SEMICOLON, definition)))
        return [definition] if isinstance(definition, Mapping) else list(definition)

    return {**contrasts, **{name: rows(definition) for name, definition in f_contrasts.items()}}


def contrast_rows(
    name: str, definition: Row | Sequence[Row], conditions: Sequence[str]
) -> list[list[float]]:
    """Turn a definition into a contrast matrix of full rank, (q, L), or raise InputError.

    Parameters
    ----------
    definition
        An expression or weights by condition. Of a list of those, the rows that follow from
        earlier ones are left out.

    Examples
    --------
    >>> contrast_rows("any", ["a - b", "b - c", "a - c"], ["a", "b", "c"])
    [[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]]
    """
    rows: list[list[float]] = []
    for row in [definition] if isinstance(definition, str | Mapping) else definition or [""]:
        extended = np.array([*rows, contrast_weights(name, row, conditions)])
        scaled = extended / np.abs(extended).max(axis=1, keepdims=True)
        if np.linalg.matrix_rank(scaled) > len(rows):
            rows = extended.tolist()
    return rows


def contrast_weights(name: str, definition: Row, conditions: Sequence[str]) -> list[float]:
    """A weight per condition, from an expression or from weights by name.

    Examples
    --------
    >>> contrast_weights("mean", "(a + b) / 2 - c", ["a", "b", "c"])
    [0.5, 0.5, -1.0]
    >>> contrast_weights("gain", {"axgain^1": 1, "Realign1": 0}, ["a", "a_x_gain"])
    [0.0, 1.0]
    """
    try:
        if isinstance(definition, str):
            weights = _Parser(definition, tuple(conditions)).parse()
        else:
            weights = np.zeros(len(conditions))
            # Contrasts for a GLM often list all its columns, with 0 for those that we lack.
            for condition in filter(definition.get, definition):
                weights += definition[condition] * _unit(condition, tuple(conditions))
        if not np.isfinite(weights).all() or not weights.any():
            raise ValueError("its weights must be finite and not all zero")
    except ValueError as error:
        known = ", ".join(map(repr, conditions))
        raise InputError(
            f"Contrast {name!r}: {error}. Write a weighted sum such as 'a - (b + c) / 2', with "
            f"unusual names in quotes. The conditions are {known}."
        ) from None
    return weights.tolist()


@lru_cache(maxsize=8)
def _places(conditions: tuple[str, ...]) -> dict[str, int]:
    """Each condition's place, by its own name and by those of SPM's names that mean only it."""
    meant = defaultdict(set)
    for place, condition in enumerate(conditions):
        for name in _spm_names(condition):
            meant[name].add(place)
    own = {condition: place for place, condition in enumerate(conditions)}
    return {name: min(found) for name, found in meant.items() if len(found) == 1} | own


def _spm_names(condition: str) -> list[str]:
    """What SPM may call a condition or a modulator, without and with its first basis function.

    Examples
    --------
    >>> _spm_names("a_x_rt_pow2")[:3]
    ['a_x_rt_pow2', 'axrt_pow2^1', 'axrt^2']
    """
    names = [condition]
    for joint in re.finditer("(?=_x_)", condition):
        product = f"{condition[: joint.start()]}x{condition[joint.start() + 3 :]}"
        names.append(f"{product}^1")
        if power := re.fullmatch(r"(.*)_pow(\d)", product):
            names.append(f"{power[1]}^{power[2]}")
    return [*names, *(f"{name}*bf(1)" for name in names)]


def _unit(name: str, conditions: tuple[str, ...]) -> np.ndarray:
    places = _places(conditions)
    if name in places:
        return (np.arange(len(conditions)) == places[name]).astype(float)
    if re.sub(r"(TD|\*bf\(\d+\))$", "", name) in places:
        raise ValueError(
            f"{name!r} is a further basis function of a GLM, such as a derivative. This model "
            "estimates the whole shape instead, so leave it out and read the latency or shape test"
        )
    raise ValueError(f"there is no condition {name!r}")


class _Parser:
    """Recursive descent. A value is a float, or an array of weights."""

    def __init__(self, text: str, conditions: tuple[str, ...]) -> None:
        if len(text) > _MAX_LENGTH:
            raise ValueError(f"it is longer than {_MAX_LENGTH} characters")
        self._conditions, known = conditions, _places(conditions)
        # Known names come first, longest first, so that 'go-left' is a name and not a difference.
        names = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
        pattern = (
            rf"""\s*(?:(?P<quoted>"[^"]*"|'[^']*')|(?P<name>(?:{names})(?![\w.]))"""
            rf"|(?P<number>{_NUMBER}(?!\w))|(?P<word>[\w.]+)|(?P<symbol>\S))"
        )
        self._tokens = [
            (str(match.lastgroup), match.group().strip()) for match in re.finditer(pattern, text)
        ]
        for kind, token in self._tokens:
            parts = {part.strip() for part in re.split(r"[-+]", token)}
            if kind == "name" and token not in parts and parts <= known.keys():
                raise ValueError(f"{token!r} is both a condition and a sum; quote it or space it")

    def parse(self) -> np.ndarray:
        value = self._sum(0)
        if self._tokens:
            raise ValueError(f"{self._tokens[0][1]!r} is out of place")
        if isinstance(value, float):
            raise ValueError("it names no condition")
        return value

    def _take(self, symbols: str) -> str:
        if self._tokens and self._tokens[0][0] == "symbol" and self._tokens[0][1] in symbols:
            return self._tokens.pop(0)[1]
        return ""

    def _sum(self, depth: int) -> float | np.ndarray:
        value = self._product(depth)
        while operator := self._take("+-"):
            term = self._product(depth)
            if isinstance(value, float) != isinstance(term, float):
                raise ValueError("it adds a number to a condition")
            value = value + term if operator == "+" else value - term
        return value

    def _product(self, depth: int) -> float | np.ndarray:
        value = self._factor(depth)
        while operator := self._take("*/"):
            factor = self._factor(depth)
            if not isinstance(factor, float) and (operator == "/" or not isinstance(value, float)):
                raise ValueError("conditions can only be multiplied or divided by numbers")
            if operator == "/" and factor == 0:
                raise ValueError("it divides by zero")
            value = value * factor if operator == "*" else value / factor
        return value

    def _factor(self, depth: int) -> float | np.ndarray:
        if depth > _MAX_DEPTH:
            raise ValueError("it is nested too deeply")
        if sign := self._take("+-"):
            return self._factor(depth + 1) * (-1.0 if sign == "-" else 1.0)
        if self._take("("):
            value = self._sum(depth + 1)
            if not self._take(")"):
                raise ValueError("a bracket is not closed")
            return value
        if not self._tokens:
            raise ValueError("it ends too early")
        kind, token = self._tokens.pop(0)
        if kind == "number":
            return float(token)
        if kind == "symbol":
            raise ValueError(f"{token!r} is out of place")
        return _unit(token[1:-1] if kind == "quoted" else token, self._conditions)
