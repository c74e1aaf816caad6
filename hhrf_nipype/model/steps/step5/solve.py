"""Step 5 by default: the paper's equation 10, linearised at the templates, in one solve.

Letters in ``einsum``: v location, j subject, l and m condition, a and b coefficient.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...hrf.basis import Basis
from ...numerics.autoregression import toeplitz
from ...numerics.layout import mixed
from ...numerics.linalg import ratio, stabilised
from ...subject.summaries import Block
from ..step4_variance import block_traces
from .prior import misfit_variances, prior_root
from .template_choice import Choice

_RIDGE = 1e-6
"""Above the rounding of single precision, which collinear conditions would otherwise magnify."""


@dataclass(frozen=True)
class Solution:
    """The curves of L conditions at V locations, from n subjects, in the templates' C curves.

    Condition l's curve is (amplitude - leak @ departure) * template + departure, where the
    amplitude and the departure are sums of the subjects' parts.
    """

    templates: np.ndarray
    """(V, L, C) with a peak of 1."""
    weights: np.ndarray
    """(V, n) how much each subject's amplitudes count, in every condition."""
    shares: np.ndarray
    """(V, n, L) the weights over their sum; 0 where a subject lacks the condition."""
    amplitudes: np.ndarray
    """(V, n, L) each subject's, along the templates."""
    noise: np.ndarray
    """(V, L) the variance of the mean amplitudes that steps 2 to 4 expect."""
    leak: np.ndarray
    """(V, L, LC) what a departure adds to the mean amplitudes."""
    departures: np.ndarray
    """(V, LC, n) each subject's part of the group's departure."""
    unseen: np.ndarray
    """(V, LC, m) the root of the covariance of what the prior keeps out of that departure."""


def subject_weights(
    block: Block, variances: np.ndarray, autocorrelation: np.ndarray, n_curves: int
) -> np.ndarray:
    """Lower each subject's precision by what differences between subjects add to the noise.

    One weight stands in for the inverse of the paper's equation 5. From the (V, L) variances of
    step 4 and the (L, K) autocorrelations of step 3; returns (V, n).
    """
    traces = block.once(block_traces, lambda: block_traces(block.gram, toeplitz(autocorrelation)))
    added = mixed(variances, traces.T) / (variances.shape[1] * n_curves)
    return block.precision / (1 + block.precision * added)


def solve_curves(
    block: Block, choice: Choice, present: np.ndarray, shapes: str, basis: Basis
) -> Solution:
    """Fit each subject's amplitudes along the templates, and the group's departure from them.

    With G, u and w a subject's gram, score and weight, and H the templates, the amplitudes are
    a = (H'GH)^-1 H'u. They leave the score r = u - GHa and the information G - GH(H'GH)^-1 H'G,
    whose weighted sum is M. Under the prior FF' the departure is F (I + F'MF)^-1 F' sum(w r).

    Parameters
    ----------
    block
        The subjects of one group in the templates' curves, with ``subject_weights`` as precision.
    choice
        The conditions' templates.
    present
        (n, L) whose amplitudes count.
    shapes
        ``"broad"`` or ``"vascular"``.
    """
    templates, weights = choice.templates, np.array(block.precision, float, order="C")
    (count, n_conditions, size), n_subjects = templates.shape, len(block.gram)
    score = np.array(block.score, float, order="C")
    rows = block.once(solve_curves, lambda: _rows_by_condition(block.gram, n_conditions))
    flat = np.empty((count, n_conditions, rows.shape[2]))
    np.matmul(templates.swapaxes(0, 1), rows, out=flat.swapaxes(0, 1))
    seen = flat.reshape(count, n_conditions, n_subjects, -1).swapaxes(1, 2)
    normal = np.einsum("vjlma,vma->vjlm", seen.reshape(*seen.shape[:3], -1, size), templates)
    inverse = np.linalg.inv(stabilised(normal, _RIDGE))
    along = np.einsum("vjla,vla->vjl", score.reshape(count, n_subjects, -1, size), templates)
    amplitudes = np.einsum("vjlm,vjm->vjl", inverse, along)
    residuals = (score - (amplitudes[:, :, None] @ seen)[:, :, 0]) * weights[..., None]
    leaks = np.empty((count, n_conditions, n_subjects, seen.shape[3]))
    np.matmul(inverse * weights[..., None, None], seen, out=leaks.swapaxes(1, 2))
    information = np.tensordot(weights, block.gram, 1)
    information -= _stacked(seen.swapaxes(1, 2)).swapaxes(1, 2) @ _stacked(leaks)

    variances = np.einsum("vjll->vjl", inverse) / weights[..., None]
    counts = _one_weight_each(variances, present)
    shares = counts[..., None] * present
    shares = ratio(shares, shares.sum(axis=1, keepdims=True))
    units = ratio(present.sum(axis=0), np.einsum("jaa->a", block.gram[:, ::size, ::size]))
    misfit = misfit_variances(residuals, information, units, basis)
    heights = np.sum(shares * amplitudes, axis=1)
    root = prior_root(shapes, templates, choice.doubt, heights, misfit, basis)

    unseen = root.times(np.linalg.inv(root.system(information)))
    return Solution(
        templates=templates,
        weights=counts,
        shares=shares,
        amplitudes=amplitudes,
        noise=np.sum(shares**2 * variances, axis=1),
        leak=((shares / weights[..., None]).swapaxes(1, 2)[:, :, None] @ leaks)[:, :, 0],
        departures=unseen @ root.transposed_times(residuals.swapaxes(1, 2)),
        unseen=unseen,
    )


def _one_weight_each(variances: np.ndarray, present: np.ndarray) -> np.ndarray:
    """(V, n) weights: one over the mean of a subject's (V, n, L) relative variances.

    With one weight for all conditions, the effect of a contrast is that contrast of the effects.
    """
    typical = ratio(np.sum(present / variances, axis=1, keepdims=True), present.sum(axis=0))
    return ratio(present.sum(axis=1), np.sum(present * variances * typical, axis=2))


def _rows_by_condition(gram: np.ndarray, n_conditions: int) -> np.ndarray:
    """From (n, LC, LC) to (L, C, nLC)."""
    return gram.swapaxes(0, 1).reshape(n_conditions, gram.shape[1] // n_conditions, -1)


def _stacked(blocks: np.ndarray) -> np.ndarray:
    return blocks.reshape(len(blocks), -1, blocks.shape[3])
