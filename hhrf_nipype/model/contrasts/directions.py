"""What a test is about and what its sign means, in words. ``questions`` are the record's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...phrases import weighted_sum
from ..maps import MapKey

_Questions = Mapping[str, Any]


def title_of(key: MapKey, questions: _Questions) -> str:
    """Such as ``faces: old minus young``. An F contrast subtracts no group from another."""
    if key.versus and key.contrast in questions["f_contrasts"]:
        return f"{key.contrast}: {key.group} against {key.versus}"
    return key._replace(contrast=key.contrast or "All conditions").title


def group_weights(key: MapKey, questions: _Questions) -> np.ndarray:
    """The (rows, columns) weights of a test on the group design; no rows for a plain mean."""
    design, name = questions["design"], key._replace(quantity="", contrast="").fields()
    rows = next((rows for fields, rows in design["contrasts"] if fields == name), None)
    return np.array(rows or np.zeros((0, len(design["columns"]))))


def has_direction(key: MapKey, questions: _Questions) -> bool:
    """False for an F contrast, and for a term of several columns."""
    return key.contrast not in questions["f_contrasts"] and len(group_weights(key, questions)) < 2


def is_slope(key: MapKey, questions: _Questions) -> bool:
    """Whether an estimate is per unit of a quantity, and not a difference of levels or a mean."""
    if not (key.term and key.is_comparison):
        return bool(key.covariate)
    tested = np.array(questions["design"]["matrix"]).T[group_weights(key, questions).any(axis=0)]
    return any(len(set(column)) > 2 or np.ptp(column) > 1 for column in tested.round(9))


def is_difference(key: MapKey, questions: _Questions) -> bool:
    """Whether a test sets conditions or subjects against each other, and has a direction."""
    sides = _sides(key, questions)
    return has_direction(key, questions) and (key.is_comparison or all(sides))


def in_words(key: MapKey, is_positive: bool, questions: _Questions) -> str:
    """Say who is higher or later where a test of height or of latency has one sign.

    Examples
    --------
    >>> asked = {"conditions": ["a", "b"], "contrasts": {"d": [1, -1]}}
    >>> in_words(MapKey("z", "d"), False, asked)
    'b is higher than a'
    >>> in_words(MapKey("latency", group="old", versus="young"), False, asked)
    'the response peaks later in young than in old'
    """
    is_latency, sides = key.quantity.startswith("latency"), _sides(key, questions)
    names = [" and ".join(side) if is_latency else weighted_sum(side) for side in sides]
    within = f" in group {key.group}" * bool(key.group and not key.versus)
    if not key.is_comparison:
        first, second = names if is_positive else names[::-1]
        if first and second:
            return f"{first} {'peaks later' if is_latency else 'is higher'} than {second}{within}"
        return f"{first or second} is {'positive' if first else 'negative'}{within}"
    what, more, less = weighted_sum(_weights(key, questions)), "is higher", "is lower"
    if is_latency and all(names):
        what, more, less = f"the lag of {names[0]} behind {names[1]}", "is greater", "is smaller"
    elif is_latency:
        what, more, less = "".join(names) or "the response", "peaks later", "peaks earlier"
    if key.versus:
        first, second = (key.group, key.versus) if is_positive else (key.versus, key.group)
        return f"{what} {more} in {first} than in {second}"
    term = key.term or key.covariate
    change = questions["design"]["directions"].get(term) or (
        f"is greater at higher {term}" if key.covariate else f"gives {term} > 0 in the regression"
    )
    if change.startswith("is greater"):
        return f"{what} {more if is_positive else less}{change.removeprefix('is greater')}{within}"
    if not is_positive and change.startswith("gives"):
        change = " < 0 in the ".join(change.rsplit(" > 0 in the ", 1))
    elif not is_positive:
        change = change.replace("greater", "smaller", 1)
    return f"{'the peak time of ' * (more == 'peaks later')}{what} {change}{within}"


def direction_of(key: MapKey, questions: _Questions) -> str:
    """Which way a map's test is positive, in a sentence for its sidecar."""
    if key.quantity.startswith(("shape", "curve")) or not has_direction(key, questions):
        return "None: this is a joint test, of a difference in any direction."
    what = "The latency is" if key.quantity.startswith("latency") else "The effect and z are"
    return f"{what} positive where {in_words(key, True, questions)}."


def _weights(key: MapKey, questions: _Questions) -> dict[str, float]:
    weights = questions["contrasts"].get(key.contrast, [])
    return dict(zip(questions["conditions"], weights, strict=False))


def _sides(key: MapKey, questions: _Questions) -> list[dict[str, float]]:
    """The sizes of a contrast's positive weights, and of its negative ones."""
    weights = _weights(key, questions)
    return [{name: abs(x) for name, x in weights.items() if sign * x > 0} for sign in (1, -1)]
