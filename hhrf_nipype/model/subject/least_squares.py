"""One pass over a subject's series: the least-squares summaries that steps 1 and 2 start from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...options import ModelOptions
from ..hrf import family
from ..hrf.basis import basis_of
from ..numerics.autoregression import bias_weights, lagged_products
from ..numerics.linalg import block_diagonal, orthonormal_span, remove
from .design import Design

_ROWS_AT_ONCE = 512  # Their series stay in the processor's cache.


@dataclass(frozen=True)
class RunData:
    """A run's design and series; ``rows`` picks the V analysed locations from the series."""

    design: Design
    series: np.ndarray
    rows: np.ndarray
    findings: dict[str, Any] = field(default_factory=dict)
    """What ``screening.series.screen`` found, as plain values."""

    def scaled_series(
        self, options: ModelOptions, positions: np.ndarray | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Centred and scaled (rows, T) series at some or all locations, in cache-sized pieces."""
        rows = self.rows if positions is None else self.rows[positions]
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            piece = slice(start, start + _ROWS_AT_ONCE)
            series = self.series.take(rows[piece], axis=0)
            yield piece, _centre(series, self.design.kept, options.scaling == "percent")


@dataclass(frozen=True)
class LeastSquares:
    """One subject's r runs, with R the projection off the nuisance regressors."""

    gram: np.ndarray
    """(LK, LK) X'RX, summed over runs."""
    score: np.ndarray
    """(V, LK) X'Ry, summed over runs."""
    products: np.ndarray
    """(r, V, p + 1) lagged products of the residuals."""
    bias: np.ndarray
    """(r, p + 1, lags) the expected products per unit of the noise's autocovariance."""


def regress(runs: Sequence[RunData], options: ModelOptions) -> LeastSquares:
    """Reduce one subject's runs to the normal equations of ordinary least squares.

    The residuals, after the nuisance and task regressors, are kept only as lagged products.

    Parameters
    ----------
    runs
        With (T, LK) designs and the same V locations. ``options.scaling`` sets the series' units.
    """
    count, size = len(runs[0].rows), runs[0].design.task.shape[1]
    order = max(options.noise_order, 2)
    gram, score = np.zeros((size, size)), np.zeros((count, size), runs[0].series.dtype)
    products, bias = np.empty((len(runs), count, order + 1), score.dtype), []
    for index, run in enumerate(runs):
        task = remove(run.design.nuisance, run.design.task)
        explained = _explained_span(run.design, options)
        gram += task.T @ task
        bias.append(bias_weights(explained, run.design.kept, order))
        task, explained = task.astype(score.dtype), explained.astype(score.dtype)
        for piece, series in run.scaled_series(options):
            score[piece] += series @ task
            series -= (series @ explained) @ explained.T
            products[index, piece] = lagged_products(series, order)
    return LeastSquares(gram, score, products, np.array(bias))


def _centre(series: np.ndarray, kept: np.ndarray, percent: bool) -> np.ndarray:
    """Take the mean from (V, T) series in place, perhaps scale to percent; 0 where censored."""
    mean = series @ (kept / kept.sum()).astype(series.dtype)
    series -= mean[:, None]
    if percent:
        series *= (100 / mean)[:, None]
    series[:, ~kept] = 0
    return series


def _explained_span(design: Design, options: ModelOptions) -> np.ndarray:
    """The (T, q) orthonormal span of the regressors that are removed before noise is measured.

    With many conditions the full basis would leave nothing, so the task gets at most half of the
    degrees of freedom: the whole basis if that fits, or else as many smooth components as do.
    """
    basis = basis_of(options)
    n_conditions = design.task.shape[1] // basis.size
    present = int(design.task.reshape(-1, n_conditions, basis.size).any(axis=(0, 2)).sum())
    affordable = design.n_free // (2 * max(present, 1))
    task = design.task
    if affordable < basis.size:
        task = task @ block_diagonal(n_conditions, family.components(basis)[:, : affordable or 1])
    return orthonormal_span(np.hstack([design.nuisance, task]))
