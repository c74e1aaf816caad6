"""Sums over subjects of squared projections on many templates, without storing the projections.

``scores`` are (tiles, n, C, lanes), and ``templates`` (S, n, C). These differ by subject because
they are standardised by each one's design.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .compiling import compiled
from .lanes import load, repeat, store


@compiled
def sum_squares(
    scores: np.ndarray, templates: np.ndarray, rows: np.ndarray, total: np.ndarray
) -> None:
    """Put each template's sum into its one of the (S,) ``rows`` of (tiles, rows, lanes)."""
    for tile in range(len(scores)):
        for first in range(0, len(templates), 4):
            sums = _four_sums(scores, templates, tile, first)
            for k in range(min(4, len(templates) - first)):
                store(total, (tile, rows[first + k]), sums[k])


@compiled
def _four_sums(scores: np.ndarray, templates: np.ndarray, tile: int, first: int) -> Any:
    """For four templates at once, which keeps the processor's units busy."""
    last = len(templates) - 1
    second, third, fourth = min(first + 1, last), min(first + 2, last), min(first + 3, last)
    zero = repeat(templates.dtype.type(0))
    sum_a = sum_b = sum_c = sum_d = zero
    for j in range(templates.shape[1]):
        a = b = c = d = zero
        for curve in range(templates.shape[2]):
            score = load(scores, (tile, j, curve))
            a += score * templates[first, j, curve]
            b += score * templates[second, j, curve]
            c += score * templates[third, j, curve]
            d += score * templates[fourth, j, curve]
        sum_a, sum_b, sum_c, sum_d = sum_a + a * a, sum_b + b * b, sum_c + c * c, sum_d + d * d
    return sum_a, sum_b, sum_c, sum_d
