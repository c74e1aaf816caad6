"""Each subject's own response curves, from nobody else's data."""

from collections.abc import Callable, Container, Sequence
from functools import lru_cache, partial

import numpy as np

from ..contrasts.hypotheses import Hypotheses
from ..hrf.basis import Basis
from ..hrf.family import N_COMPONENTS
from ..hrf.templates import templates_of
from ..maps import MapKey
from ..numerics.linalg import project_grams, unpack_cholesky
from ..subject.summaries import SubjectSummaries

_RIDGE = 1e-6, 1e-2
"""On the first seven curves and on the finer ones, as shares of the information on the canonical
HRF. The first only keeps a singular design finite. The second damps wiggles that the design sees a
hundred times less well, as with blocks, whose curves are otherwise six times as noisy."""


class SubjectCurves:
    """Fit one subject's responses to all conditions by least squares: b = (G + R)^-1 u.

    The ridge R depends on the design alone, so b is linear in the subject's series and has mean
    zero where nothing responds. The standard errors are those of (G + R)^-1.
    """

    def __init__(self, subject: SubjectSummaries, basis: Basis) -> None:
        self._subject, self._curves = subject, templates_of(basis).curves
        self._samples, size = basis.on_samples @ self._curves, self._curves.shape[1]
        shares = np.where(np.arange(size) < N_COMPONENTS, *_RIDGE)
        gram, self._parcels = np.empty([subject.scores["gls"].shape[1]] * 2), []
        for parcel in np.unique(subject.parcels):
            unpack_cholesky(subject.roots[parcel], gram)
            (own,) = project_grams(gram[None], self._curves)
            canonical = np.diag(own)[::size]
            ridge = np.outer(np.where(canonical > 0, canonical, 1), shares)
            rows = slice(*np.searchsorted(subject.parcels, [parcel, parcel + 1]))
            self._parcels.append((rows, np.linalg.inv(own + np.diag(ridge.ravel()))))

    def response(self, condition: int) -> np.ndarray:
        """A condition's (V, times) curves, by position."""
        found, own = self._empty(), self._columns(condition)
        for rows, inverse in self._parcels:
            estimator = inverse[own].reshape(len(self._samples.T), -1, len(self._samples.T))
            estimator = (estimator @ self._curves.T).reshape(len(estimator), -1)
            coefficients = self._subject.scores["gls"][rows] @ estimator.T
            found[self._subject.positions[rows]] = coefficients @ self._samples.T
        return found

    def standard_error(self, condition: int) -> np.ndarray:
        """The (V, times) errors that the subject's noise gives those curves."""
        found, own = self._empty(), self._columns(condition)
        for rows, inverse in self._parcels:
            variance = np.sum(self._samples @ inverse[own, own] * self._samples, axis=1)
            precision = self._subject.precision[rows, None]
            found[self._subject.positions[rows]] = np.sqrt(variance / precision)
        return found

    def _columns(self, condition: int) -> slice:
        size = self._curves.shape[1]
        return slice(condition * size, (condition + 1) * size)

    def _empty(self) -> np.ndarray:
        return np.empty((len(self._subject.positions), len(self._samples)), np.float32)


def curve_makers(
    subjects: Sequence[SubjectSummaries],
    others: Container[MapKey],
    hypotheses: Hypotheses,
    basis: Basis,
) -> dict[MapKey, Callable[[], np.ndarray]]:
    """By key, what makes each own curve and its error; they are too large to keep in the chunks.

    A subject has a curve for each condition whose ``unshrunk_amplitude`` is among the ``others``.
    """
    fit = lru_cache(1)(lambda j: SubjectCurves(subjects[j], basis))
    methods = {
        "unshrunk_response": lambda j, k: fit(j).response(k),
        "unshrunk_response_se": lambda j, k: fit(j).standard_error(k),
    }
    return {
        MapKey(quantity, condition=name, subject=label): partial(method, j, k)
        for j, label in enumerate(hypotheses.subjects)
        for k, name in enumerate(hypotheses.conditions)
        if MapKey("unshrunk_amplitude", condition=name, subject=label) in others
        for quantity, method in methods.items()
    }
