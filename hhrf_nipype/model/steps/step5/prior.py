"""Step 5's penalty, as a Gaussian prior on how the group's curves depart from their templates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...hrf.basis import Basis
from ...hrf.templates import templates_of
from ...numerics.linalg import psd_power, ratio, stabilised

# By setting of ``shapes``: the standard deviations of the departure that all conditions share, and
# of each one's own. Each is a lag in seconds, and a smooth change as a share of the height.
# Vessels move the peak by about a second (Handwerker et al. 2004), and the undershoot by a tenth
# of the height or more. The figures were settled by simulation on public designs: wider spreads
# cost power, and narrower ones let a neighbour, or a difference in width, pass for something else.
# Even vessels leave a little lag of its own, since noise sets the conditions' templates apart.
PRIORS = {"broad": [(1.0, 0.15), (0.7, 0.02)], "vascular": [(0.8, 0.1), (0.2, 0.0)]}
_SMOOTHNESS = 3.0
"""Seconds over which a smooth change is correlated: about half the width of the canonical HRF."""
_RISE, _FADE = 3.0, 10.0
"""Seconds in which it grows, and after which it fades, as a response does in a 30 s window."""


@dataclass(frozen=True)
class Root:
    """F, where FF' is the (LC, LC) prior covariance at each of V locations.

    Its m columns are those that all conditions share, and then each condition's own.
    """

    common: np.ndarray
    """(V, LC, r)"""
    own: np.ndarray
    """(V, L, C, s) the blocks of a block-diagonal matrix."""

    def times(self, columns: np.ndarray) -> np.ndarray:
        """FX for (V, m, k) columns."""
        common, own = np.split(columns, [self.common.shape[2]], axis=1)
        return self.common @ common + _by_blocks(self.own, own)

    def transposed_times(self, columns: np.ndarray) -> np.ndarray:
        """F'X for (V, LC, k) columns."""
        own = _by_blocks(self.own.swapaxes(2, 3), columns)
        return np.concatenate([self.common.swapaxes(1, 2) @ columns, own], axis=1)

    def system(self, information: np.ndarray) -> np.ndarray:
        """I + F'MF for the (V, LC, LC) information M."""
        product = self.transposed_times(self.transposed_times(information).swapaxes(1, 2))
        return product + np.eye(product.shape[1])


def prior_root(
    shapes: str,
    templates: np.ndarray,
    doubt: np.ndarray,
    heights: np.ndarray,
    misfit: np.ndarray,
    basis: Basis,
) -> Root:
    """Build the prior. Departures grow with the height, so a silent condition has next to none.

    Parameters
    ----------
    templates, doubt
        (V, L, C) the conditions' templates, and (V, L, C, C) the covariance of their choice.
    heights, misfit
        (V, L) the mean amplitudes along the templates, and the ``misfit_variances``.
    """
    smooth = smooth_root(basis)
    slope = (templates @ templates_of(basis).derivative)[..., None]
    ways = np.concatenate([slope, np.broadcast_to(smooth, doubt.shape)], axis=3)
    ways *= heights[..., None, None]
    spreads = (np.repeat(x, [1, len(smooth)]) for x in PRIORS[shapes])
    common, own = (ways[..., x > 0] * x[x > 0] for x in spreads)
    if shapes == "broad":
        covariance = own @ own.swapaxes(2, 3) + heights[..., None, None] ** 2 * doubt
        covariance += misfit[..., None, None] * (smooth @ smooth)
        own = np.linalg.cholesky(stabilised(covariance)) * (covariance[..., :1, :1] > 0)
    return Root(common.reshape(len(common), -1, common.shape[3]), own)


def misfit_variances(
    residuals: np.ndarray, information: np.ndarray, units: np.ndarray, basis: Basis
) -> np.ndarray:
    """Estimate how much smooth shape the templates miss. Real responses leave any family.

    Noise cancels from the products of different subjects' residuals, so what they agree on is
    signal. With S the smooth covariance, the variance is sum(r_i' S r_j, i != j) / tr(SMSM).

    Parameters
    ----------
    residuals, information
        (V, n, LC) the weighted scores r that the templates leave, and their (V, LC, LC) M.
    units
        (L,) each condition's share of the variance.

    Returns
    -------
    numpy.ndarray
        (V, L) in squared units of the signal.
    """
    root = np.sqrt(units)[None, :, None, None] * smooth_root(basis)
    along = _by_blocks(root, residuals.swapaxes(1, 2))
    agreed = np.sum(along.sum(axis=2) ** 2, axis=1) - np.einsum("vaj,vaj->v", along, along)
    seen = _by_blocks(root, _by_blocks(root, information).swapaxes(1, 2))
    return np.outer(ratio(np.maximum(agreed, 0), np.einsum("vab,vab->v", seen, seen)), units)


@cache
def smooth_root(basis: Basis) -> np.ndarray:
    """The symmetric (C, C) root of a covariance of smooth curves, whose largest SD is 1.

    It is Matern's of order 3/2. A Gaussian kernel would all but rule out a sharper peak.
    """
    times, curves = basis.grid, templates_of(basis).on_grid
    fade = _FADE * max(basis.window / 30, 1)
    envelope = np.minimum(times / _RISE, 1) * np.minimum(np.exp(1 - times / fade), 1)
    apart = np.sqrt(3) * np.abs(times[:, None] - times) / _SMOOTHNESS
    kernel = (1 + apart) * np.exp(-apart)
    return psd_power((curves.T * envelope) @ kernel @ (envelope[:, None] * curves), 0.5)


def _by_blocks(blocks: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A block-diagonal matrix, given as (V, L, a, b), times (V, Lb, k) columns."""
    count, width = len(columns), columns.shape[2]
    product = blocks @ columns.reshape(count, blocks.shape[1], blocks.shape[3], width)
    return product.reshape(count, -1, width)
