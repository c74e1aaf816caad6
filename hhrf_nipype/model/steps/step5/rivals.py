"""Other templates that fit the mean responses, which a linear standard error cannot see.

A late rise and a prompt fall can fit the same data, and other subjects might choose the other.
No estimate uses this evidence, which depends on signs. It only widens the errors of timing.
"""

from __future__ import annotations

import numpy as np

from ...hrf.templates import Templates
from ...numerics.linalg import balancing, psd_power, solve
from ...subject.summaries import Block

_COVERED = 0.75
"""Seconds. At 0.5, a step of the templates' lags, intervals covered over 98% in simulations."""


def rival_probabilities(block: Block, chosen: np.ndarray, templates: Templates) -> np.ndarray:
    """The (V, S) posterior of each template as the shape of every condition's mean response.

    It fades where the (V, L, C) ``chosen`` templates fit better than any, as when conditions
    differ. ``block`` is in the templates' curves, with ``subject_weights`` as its precision.
    """
    allowed, total, gram = templates.prior > 0, block.score.sum(axis=1), block.gram.sum(axis=0)
    shapes, total = templates.shapes[allowed].astype(total.dtype), total.reshape(chosen.shape)
    whitening = block.once(rival_probabilities, lambda: whitening_along(gram[None], shapes)[0])
    explained = np.sum((whitening @ (total @ shapes.T).T) ** 2, axis=1).T
    seen = chosen.swapaxes(0, 1) @ gram.reshape(*chosen.shape[1:], -1)
    normal = np.einsum("lvma,vma->vlm", seen.reshape(-1, *chosen.shape), chosen)
    along, best = np.sum(total * chosen, axis=2), explained.max(axis=1, keepdims=True)
    ahead = np.maximum(np.sum(along * solve(normal, along), axis=1, keepdims=True) - best, 0)
    variance = 2 * np.mean(1 / block.precision, axis=1, keepdims=True)
    posterior = np.exp((explained - best) / variance) * templates.prior[allowed]
    return posterior * (np.exp(-ahead / variance) / posterior.sum(axis=1, keepdims=True))


def jump_variance(
    probabilities: np.ndarray, templates: Templates, feature: str, values: np.ndarray
) -> np.ndarray:
    """The rivals' mean squared distance from (V,) values, beyond what the linear error covers."""
    theirs = getattr(templates.features, feature)[templates.prior > 0]
    beyond = np.maximum(np.abs(theirs - values[:, None]) - _COVERED, 0)
    return np.sum(probabilities * beyond**2, axis=1)


def whitening_along(gram: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """For (n, LC, LC) grams, what whitens the scores along (S, C) shapes: (n, S, L, L)."""
    n_conditions = gram.shape[1] // shapes.shape[1]
    blocks = gram.reshape(len(gram), *[n_conditions, shapes.shape[1]] * 2)
    normal = np.einsum("sa,jlamb,sb->jslm", shapes, blocks, shapes, optimize=True)
    balance = balancing(gram, n_conditions)
    return (psd_power(balance @ normal @ balance, -0.5) @ balance).astype(shapes.dtype)
