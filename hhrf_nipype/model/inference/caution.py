"""What is known against a z: the ``caution`` map."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..hrf import family
from ..hrf.basis import Basis
from ..maps import MapKey
from ..numerics.layout import matmul
from ..numerics.linalg import block_diagonal, condition_scales, psd_power, ratio
from ..steps.step5.fit import Readings
from ..subject.summaries import Block
from .samples import Sample
from .tails import z_from_t

DOUBTFUL_SIGN, TOO_EARLY, MAYBE_TIMING = 1, 2, 4
CAUTIONS = {
    DOUBTFUL_SIGN: "the sign is doubtful",
    TOO_EARLY: "the response is too early to be haemodynamic",
    MAYBE_TIMING: "a weak difference in height may be one of timing",
}
"""A location's caution is the sum of those that hold."""
_FINDING = 0.05  # A larger p is no finding, and its curves follow the noise.
_EARLIEST_PEAK = 2.5
"""Seconds. Blood takes at least 3 s in people, and motion shows at once."""
_CLEAR_Z, _AS_CLEAR, _LARGE_SHARE = 2.6, 0.9, 0.5
"""A signal in the first second counts if its p is under 0.01, its z is about the response's own,
and it is half as high. Measured responses that start early have a far smaller z there."""
_N_SMOOTH = 3  # Further components are fast enough to take that signal themselves.
_FWHM_PER_SD, _LEAST_SUPPORT = 2.355, 1.0
"""The response may lie in another lobe if the peak's error is larger than its spread, or if an
opposite lobe has a large share of its height. That is a doubt unless the canonical t is over this
in our direction. A sure, late peak is none, though the GLM takes it for a dip."""
_LAGGED, _WEAK_Z = 1.25, 3.5
"""Seconds that noise seldom puts between like responses, and a z that a lag seldom gives."""

EVIDENCE = MapKey("evidence")
"""(V, 5, L) from ``evidence_of``, which new tests of a finished fit take as they are."""
Doubts = dict[int, np.ndarray]
"""By caution, (V, L) true where it holds of a condition's response."""


def evidence_of(block: Block, everyone: Readings, basis: Basis) -> np.ndarray:
    """What the doubts need beyond heights and peak times, for each condition: (V, 5, L).

    The rows are a curve's width, and the size of its opposite lobe; the t of the canonical GLM;
    and the t and the size of a signal in the first second after each event, beside a smooth
    response. No template has such a signal, so step 5 takes it for something else, even for a dip.
    """
    size, first = basis.size, basis.on_grid[:, 0].max()
    n_conditions, smooth = block.gram.shape[1] // size, family.components(basis)

    def estimator(curves: np.ndarray) -> np.ndarray:
        """(n, LK, L) from scores to the first curve's coefficients; 0 for a missing condition."""
        along = np.kron(condition_scales(block.gram, n_conditions), curves)
        inverse = along @ psd_power(along.T @ block.gram @ along, -1) @ along.T
        return inverse @ block_diagonal(n_conditions, np.linalg.pinv(curves)[:1].T)

    def make() -> np.ndarray:
        sudden = np.c_[np.eye(size, 1) / first, smooth[:, :_N_SMOOTH]]
        both = [estimator(smooth[:, :1]), estimator(sudden)]
        return np.concatenate(both, axis=2, dtype=block.dtype)

    columns = block.cached(evidence_of, make)
    values, present = matmul(block.score, columns), columns.any(axis=1)
    count = np.maximum(present.sum(axis=0), 2)
    mean = values.sum(axis=1) / count
    squares = np.sum(present * (values - mean[:, None]) ** 2, axis=1)
    t = ratio(mean, np.sqrt(squares / (count - 1) / count))
    of_curves = [everyone["width"].mean, np.asarray(everyone["height"].opposite)]
    rows = np.hstack([*of_curves, t, mean[:, n_conditions:]])
    return rows.reshape(len(t), 5, -1).astype(np.float32)


def doubts_of(readings: Readings, everyone: Readings, evidence: np.ndarray) -> Doubts:
    """Judge one group's response to each condition, given the ``EVIDENCE`` of ``everyone``."""
    width, lobe, canonical_t, sudden_t, sudden = evidence.swapaxes(0, 1)
    peaks, heights = readings["peak_time"], readings["height"]
    is_unsure = peaks.variance > (width / _FWHM_PER_SD) ** 2
    is_unsure |= lobe > _LARGE_SHARE * np.abs(everyone["height"].mean)
    is_unsure &= np.sign(everyone["height"].mean) * canonical_t < _LEAST_SUPPORT
    # A z is slow to compute, and never larger than its t.
    is_sudden = np.abs(sudden_t) > _CLEAR_Z
    is_sudden &= np.abs(sudden) > _LARGE_SHARE * np.abs(heights.mean)
    own_t = ratio(heights.mean, np.sqrt(heights.variance))
    sudden_z, own_z = (
        z_from_t(np.abs(t[is_sudden]), len(of["height"].present) - 1)
        for t, of in [(sudden_t, everyone), (own_t, readings)]
    )
    is_sudden[is_sudden] = sudden_z > np.maximum(_CLEAR_Z, _AS_CLEAR * own_z)
    return {
        DOUBTFUL_SIGN: is_unsure,
        TOO_EARLY: is_sudden | (peaks.mean < _EARLIEST_PEAK),
    }


def caution(
    sample: Sample, contrasts: np.ndarray, doubts: Sequence[Doubts], maps: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Sum the cautions of one test, (V,).

    A doubt about some conditions is one about the test if they make over half of its effect: their
    reversal would then reverse it.

    Parameters
    ----------
    contrasts, doubts
        (q, L) weights, and the doubts of each of the sample's groups.
    maps
        The test's ``p`` and ``z``, and any ``effect``, ``latency`` and ``latency_se``.
    """
    parts = sample.parts()
    whole = sum(parts) @ contrasts.T

    def carries(code: int) -> np.ndarray:
        part = sum(own * x[code][:, None] for own, x in zip(parts, doubts, strict=True))
        return np.sum((part @ contrasts.T - whole / 2) * whole, axis=(1, 2)) > 0

    holds = {TOO_EARLY: carries(TOO_EARLY)}
    if "effect" in maps:
        holds[DOUBTFUL_SIGN] = carries(DOUBTFUL_SIGN) & ~holds[TOO_EARLY]
    if "effect" in maps and "latency" in maps and (sample.is_mean or len(parts) > 1):
        is_lagged = np.abs(maps["latency"]) > np.maximum(_LAGGED, maps["latency_se"])
        holds[MAYBE_TIMING] = is_lagged & (np.abs(maps["z"]) < _WEAK_Z)
    codes = sum(code * where for code, where in holds.items())
    return np.where(maps["p"] <= _FINDING, codes, 0).astype(np.uint8)
