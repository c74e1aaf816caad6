"""From a subject's series and the noise model to whitened summaries."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ...options import ModelOptions
from ..numerics.autoregression import Whitener
from ..numerics.linalg import pack_cholesky, remove
from ..preset import choices_of
from ..subject.design import Design
from ..subject.least_squares import LeastSquares, RunData
from ..subject.summaries import SubjectSummaries
from .step2_noise import Noise, relative_precision

_Matrices = dict[str, np.ndarray]


def summarise(
    runs: Sequence[RunData],
    regression: LeastSquares,
    noise: Noise,
    index: int,
    options: ModelOptions,
) -> SubjectSummaries:
    """Prewhiten one subject's runs, and reduce them to the sufficient statistics G and u.

    After this no step needs the series: the sums in the paper's equations 7 to 13 depend on them
    only through each subject's gram and scores. Noisier runs count for less.

    Parameters
    ----------
    runs, regression
        The subject's designs and series, and what ``regress`` made of them.
    noise, index
        From step 2, and the subject's number in it.
    """
    order = np.argsort(noise.parcels, kind="stable")
    edges = np.concatenate([[0], np.cumsum(np.bincount(noise.parcels))])
    size, dtype = runs[0].design.task.shape[1], runs[0].series.dtype
    own, choices = noise.runs_of(index), choices_of(options)
    roots = np.empty((len(edges) - 1, size * (size + 1) // 2), dtype)
    printed: _Matrices = defaultdict(lambda: np.zeros((len(roots), size, size)))
    scores: _Matrices = defaultdict(lambda: np.zeros((len(order), size), dtype))
    for parcel, rows in enumerate(map(slice, edges, edges[1:])):
        gram = np.zeros((size, size))
        models = noise.coefficients[own, parcel], noise.variance[own, parcel]
        for run, coefficients, variance in zip(runs, *models, strict=True):
            whitener = Whitener(coefficients)
            task = _whitened_task(run.design, whitener)
            gram += task.T @ task / variance
            filters = {"gls": whitener.apply_transpose(task) / variance}
            if choices.residuals == "raw":
                more_filters, more_grams = printed_filters(run.design, whitener, variance)
                filters |= more_filters
                for name, matrix in more_grams.items():
                    printed[name][parcel] += matrix
            filters = {name: matrix.astype(dtype) for name, matrix in filters.items()}
            for piece, series in run.scaled_series(options, order[rows]):
                for name, matrix in filters.items():
                    scores[name][rows][piece] += series @ matrix
        roots[parcel] = pack_cholesky(gram)
    is_shared = choices.noise == "shared"
    precision = np.ones(len(order)) if is_shared else relative_precision(regression, noise, index)
    sorted_by_parcel = order, noise.parcels[order], precision[order]
    findings = [run.findings for run in runs]
    return SubjectSummaries(*sorted_by_parcel, roots, dict(scores), dict(printed), findings)


def _whitened_task(design: Design, whitener: Whitener) -> np.ndarray:
    """RWX, (T, LK): what the whitened nuisance regressors and censoring leave of the task's."""
    both = whitener.interpolate(np.hstack([design.nuisance, design.task]), design.kept)
    nuisance, task = np.hsplit(whitener.apply(both), [design.nuisance.shape[1]])
    # The columns were orthonormal before whitening, so normal equations are well conditioned.
    return task - nuisance @ np.linalg.solve(nuisance.T @ nuisance, nuisance.T @ task)


def printed_filters(
    design: Design, whitener: Whitener, variance: float
) -> tuple[_Matrices, _Matrices]:
    """Filters and grams for the paper's steps 3 and 4 and its omnibus test.

    Those use least-squares residuals R(y - Xh) against the unprojected X. With V the noise
    covariance, the scores are ``ols`` X'Ry and ``white`` X'V^-1 Ry, and the grams ``ols`` X'RX,
    ``ols_noise`` X'RVRX, ``plain`` X'X, ``plain_noise`` X'VX, ``white`` X'V^-1 X and
    ``white_fitted`` X'V^-1 RX.
    """
    task = design.task
    projected = remove(design.nuisance, task)
    white = whitener.apply_transpose(whitener.apply(task)) / variance
    return {"ols": projected, "white": remove(design.nuisance, white * design.kept[:, None])}, {
        "ols": projected.T @ projected,
        "ols_noise": variance * projected.T @ whitener.correlate(projected),
        "plain": task.T @ task,
        "plain_noise": variance * task.T @ whitener.correlate(task),
        "white": white.T @ task,
        "white_fitted": white.T @ projected,
    }
