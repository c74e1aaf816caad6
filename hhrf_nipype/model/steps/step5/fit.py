"""The default's step 5 for one block: everyone's curves and each group's, with their readings."""

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...hrf.basis import Basis
from ...hrf.family import N_COMPONENTS
from ...hrf.templates import templates_of
from ...maps import MapBuffer, MapKey, Maps
from ...numerics.layout import locations_in_bytes
from ...subject.isolation import estimable_conditions
from ...subject.summaries import Block
from .common_shape import common_shape_posterior
from .curve_maps import response_maps
from .prior import PRIORS
from .readings import Curves, Reading
from .solve import MOST_IN_FULL, solve_curves
from .template_choice import Choice, choose_templates

WEIGHTS = MapKey("subject_weights")
TEMPLATES = MapKey("templates")
"""(V, L, C) those of all subjects together."""
Readings = dict[str, Reading]
"""By ``height``, ``peak_time`` and ``width``."""
PRESENT = MapKey("present")
"""(V, n, L) who has which condition; the same at every location."""
_QUANTITIES = ("height", "peak_time", "width")
_STORED = ("values", "weights", "added", "noise")
_BYTES_AT_ONCE = 2**23
"""Of the largest arrays of a solve, so that they stay in the processor's cache."""


def fit_curves(
    block: Block,
    weights: np.ndarray,
    groups: Mapping[str, np.ndarray],
    shapes: str,
    basis: Basis,
    most_in_full: int = MOST_IN_FULL,
) -> Iterator[tuple[str, slice, Curves]]:
    """Fit each group on its own. Yield its name, a slice of the locations, and its curves there.

    Parameters
    ----------
    block, weights
        All subjects at V locations in the templates' curves, and their (V, n) ``subject_weights``.
    groups
        By name, (n,) boolean masks that split the subjects; all are the one group "".
    shapes
        ``"broad"`` or ``"vascular"``, which names the prior.
    most_in_full
        With more conditions than this, their own departures are fitted in seven curves.
    """
    family, present = templates_of(basis), estimable_conditions(block, basis)
    n_fitted = family.curves.shape[1]
    if present.shape[1] > most_in_full:
        n_fitted = min(n_fitted, N_COMPONENTS)
    choices = choose_templates(block, basis, list(groups.values()))
    for (level, members), choice in zip(groups.items(), choices, strict=True):
        own = replace(block, precision=weights).subjects(members).locations(slice(None))
        posterior, size = common_shape_posterior(own, choice.templates, family), own.gram.shape[1]
        step = locations_in_bytes(_BYTES_AT_ONCE // size // (size + 4 * len(own.gram)), own.dtype)
        for rows in (slice(start, start + step) for start in range(0, len(weights), step)):
            some = replace(own, score=own.score[rows], precision=own.precision[rows])
            chosen = Choice(choice.templates[rows], choice.covariance[rows])
            solution = solve_curves(some, chosen, present[members], n_fitted, shapes, basis)
            yield level, rows, Curves(solution, posterior[rows], basis)


def fit_block(
    block: Block,
    weights: np.ndarray,
    groups: Mapping[str, np.ndarray],
    shapes: str,
    basis: Basis,
    conditions: Sequence[str] = (),
    by_condition: bool = False,
    most_in_full: int = MOST_IN_FULL,
) -> Maps:
    """The readings of ``fit_curves`` as maps; given the conditions, its ``response_maps`` too."""
    found = {level: MapBuffer(len(weights)) for level in groups}
    for level, _, curves in fit_curves(block, weights, groups, shapes, basis, most_in_full):
        maps = response_maps(curves, conditions, by_condition) if conditions else {}
        maps[TEMPLATES] = curves.templates
        maps[reading_key(shapes, field="opposite")] = curves.opposite_lobes()
        for quantity in _QUANTITIES:
            reading = curves.heights() if quantity == "height" else curves.timing(quantity)
            maps |= {
                reading_key(shapes, quantity, name): getattr(reading, name) for name in _STORED
            }
        found[level].append({key: x.astype(block.dtype, copy=False) for key, x in maps.items()})
    maps = {key._replace(group=g): x for g, own in found.items() for key, x in own.maps.items()}
    present = estimable_conditions(block, basis)
    return maps | {PRESENT: np.broadcast_to(present, (len(weights), *present.shape))}


def readings_of(
    block: Block,
    fitted: Maps,
    groups: Mapping[str, np.ndarray],
    basis: Basis,
    shapes: str | None = None,
) -> dict[str, Readings]:
    """By group, the readings among step 5's maps; by default under the ``shapes`` that it had.

    What step 5 was not asked to fit is fitted now.
    """
    shapes = shapes or heights_key(fitted).term
    if not all(reading_key(shapes, group=level) in fitted for level in groups):
        in_curves = block.in_curves(templates_of(basis).curves)
        fitted = fit_block(in_curves, fitted[WEIGHTS], groups, shapes, basis)

    def reading(quantity: str, level: str) -> Reading:
        stored = {
            x: np.array(fitted[reading_key(shapes, quantity, x, level)], float) for x in _STORED
        }
        opposite = fitted.get(reading_key(shapes, quantity, "opposite", level))
        return Reading(**stored, present=fitted[PRESENT][0, groups[level]], opposite=opposite)

    kept = [
        x for x in _QUANTITIES if any(reading_key(shapes, x, group=g) in fitted for g in groups)
    ]
    return {level: {x: reading(x, level) for x in kept} for level in groups}


def is_tested_reading(key: MapKey) -> bool:
    """Whether it is part of a reading that the tests of height and of latency take."""
    quantity, _, field = key.quantity.rpartition("_")
    return quantity in ("height", "peak_time") and field in _STORED


def heights_key(fitted: Container[MapKey]) -> MapKey:
    """Find the key of all subjects' (V, n, L) heights, whose ``term`` names the prior."""
    return next(key for key in map(reading_key, PRIORS) if key in fitted)


def reading_key(
    shapes: str, quantity: str = "height", field: str = "values", group: str = ""
) -> MapKey:
    """The key of one field of a group's ``Reading``, under the prior that ``shapes`` names."""
    return MapKey(f"{quantity}_{field}", group=group, term=shapes)
