"""Regression over subjects that allows for unequal variances: Welch's test, generalised."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..numerics.linalg import add_ridge, gram_schmidt, mahalanobis, orthonormal_span, ratio
from ..subject.summaries import Memoised
from .tails import hotelling_p

MEAN = np.ones((1, 1))
"""The rows that test the mean in ``GroupRegression.of_mean``."""
_T_GRID = np.geomspace(1.5, 40, 12)
# With more degrees of freedom than this, two moments describe a variance well enough.
_AMPLE_DOF = 60


@dataclass(frozen=True)
class GroupRegression(Memoised):
    """Fit the second level by least squares, with the HC2 sandwich variance.

    With a the weights that estimate a contrast, e the residuals and h the leverages, that is
    sum(a^2 e^2 / (1 - h)), but see ``_hc2_factors``. Values are (..., n).
    """

    design: np.ndarray
    """(n, p)"""
    strata: np.ndarray
    """(n, groups) indicators of the sets of subjects whose variances are expected to be alike."""

    @classmethod
    def of_mean(cls, n_subjects: int) -> GroupRegression:
        """The regression on a constant, for the one-sample tests of Student and of Hotelling."""
        return cls(np.ones((n_subjects, 1)), np.ones((n_subjects, 1)))

    def is_comparison(self, rows: np.ndarray) -> bool:
        """Whether (r, p) combinations ignore whatever all subjects have in common."""
        estimator = self.estimator(rows)
        return bool(np.all(np.abs(estimator.sum(axis=1)) < 1e-8 * np.abs(estimator).sum(axis=1)))

    def estimator(self, rows: np.ndarray) -> np.ndarray:
        """The weights on subjects that estimate (..., p) combinations of the coefficients."""
        return rows @ self._inverse

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """The least-squares residuals of (..., n) values."""
        flat = values.reshape(-1, values.shape[-1])
        inverse, design = (x.astype(values.dtype) for x in (self._inverse, self.design))
        return (flat - flat @ inverse.T @ design.T).reshape(values.shape)

    def null_residuals(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The residuals of the model in which the (r, p) combinations are zero."""
        tested = np.linalg.qr(self.estimator(rows).T)[0]
        return self.residuals(values) + values @ tested @ tested.T

    def t_tests(
        self, row: np.ndarray, values: np.ndarray, added: np.ndarray | float = 0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Estimate, variance and degrees of freedom of one combination, for (..., n) values.

        ``added`` is a further variance that the subjects' scatter does not show.
        """
        estimate = values @ self.estimator(row)
        weights = self._hc2_factors(row)[:, None] ** 2 * self.strata
        by_stratum = self.residuals(values) ** 2 @ weights
        variance = by_stratum.sum(axis=-1)
        t = ratio(np.abs(estimate), np.sqrt(variance + added))
        own = np.stack([np.interp(t, _T_GRID, dof) for dof in self._tail_dof(row)], axis=-1)
        dof = np.maximum(ratio(variance**2, (by_stratum**2 / own).sum(axis=-1)), 1)
        return estimate, variance + added, dof

    def statistic(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For (r, p) combinations in (..., q, n) values: t if r = q = 1, else the root of T^2."""
        estimates, covariance = self._moments(rows, values, np.ones((len(self.design), 1)))
        if len(estimates) == 1:
            return ratio(estimates[0], np.sqrt(covariance[0, 0, ..., 0]))
        return np.sqrt(mahalanobis(covariance[..., 0], estimates))

    def under_flips(self, rows: np.ndarray, signs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The (flips, V) ``statistic`` of (V, q, n) values under (flips, n) signs.

        For a t, no flipped values are formed. Their squares do not change, and all else in its
        variance is linear in the signs: sum(w e^2) = y'Wy - y'Q (2Q'W - Q'WQQ') y, where the
        orthonormal Q spans the design.
        """
        if len(rows) > 1 or values.shape[1] > 1:
            return self.statistic(rows, signs[:, None, None] * values)
        y, weights, span = values[:, 0].T, self._hc2_factors(rows[0]) ** 2, self._span.T
        fitted = 2 * span * weights - (span * weights) @ span.T @ span
        linear = np.vstack([self.estimator(rows), span, fitted]).astype(y.dtype)
        stacked = (linear[:, None] * signs).reshape(-1, len(y))
        sums = (stacked @ y).reshape(len(linear), len(signs), -1)
        explained = np.einsum("pfv,pfv->fv", *np.split(sums[1:], 2))
        variance = weights.astype(y.dtype) @ y**2 - explained
        return ratio(sums[0], np.sqrt(np.maximum(variance, 0)))

    def joint_test(
        self, rows: np.ndarray, values: np.ndarray, added: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Test that (r, p) combinations are zero in all of (V, q, n) values.

        ``added`` is a further (V, rq, rq) covariance. Returns Hotelling's T squared, its degrees
        of freedom (Krishnamoorthy and Yu 2004), and p.
        """
        estimates, by_stratum = self._moments(rows, values, self.strata)
        width, by_stratum = len(estimates), by_stratum.transpose(2, 3, 0, 1)
        if added is not None:
            by_stratum += added[:, None] / by_stratum.shape[1]
        inverse = np.linalg.inv(add_ridge(by_stratum.sum(axis=1)))
        shares = by_stratum @ inverse[:, None]
        spread = np.einsum("vgab,vgba->vg", shares, shares) + np.einsum("vgaa->vg", shares) ** 2
        dof = np.maximum(ratio(width + width**2, spread @ (1 / self._stratum_dof(rows))), width)
        squared = np.einsum("av,vab,bv->v", estimates, inverse, estimates)
        return squared, dof, hotelling_p(squared, width, dof)

    def typical_dof(self, rows: np.ndarray) -> float:
        """The degrees of freedom near p = 0.001, if all subjects have one variance."""
        shares = (self.estimator(rows) ** 2).sum(axis=0) @ self.strata
        if len(rows) > 1:
            dof = self._stratum_dof(rows)
        else:
            dof = np.array([np.interp(4.0, _T_GRID, own) for own in self._tail_dof(rows[0])])
        return float(shares.sum() ** 2 / np.sum(shares**2 / dof))

    def effective_subjects(self, rows: np.ndarray) -> float:
        """How many subjects of equal weight would give the least certain of the variances."""
        squares = self.estimator(rows) ** 2
        return float(np.min(squares.sum(axis=1) ** 2 / (squares**2).sum(axis=1)))

    def variance_inflation(self, row: np.ndarray) -> float:
        """The variance that one combination gets over its true one, if all subjects are alike."""
        expected = self._hc2_factors(row) ** 2 @ (1 - self.leverages)
        return float(expected / np.sum(self.estimator(row) ** 2))

    @property
    def leverages(self) -> np.ndarray:
        return 1 - np.diag(self._residual_maker)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.pinv(self.design)

    @cached_property
    def _span(self) -> np.ndarray:
        return orthonormal_span(self.design)

    @cached_property
    def _residual_maker(self) -> np.ndarray:
        return self.residuals(np.eye(len(self.design)))

    def _hc2_factors(self, row: np.ndarray) -> np.ndarray:
        """The factors that turn each subject's residual into their error in the estimate.

        Subjects far out on a covariate often vary more, which their residuals understate. So the
        factors are made right for variances that grow with leverage; within groups of equal
        leverage that changes nothing.
        """

        def make() -> np.ndarray:
            left = np.maximum(np.diag(self._residual_maker), 1e-9)
            estimator = self.estimator(row)
            expected = (estimator**2 / left) @ (self._residual_maker**2 @ (1 / left))
            return estimator / np.sqrt(left) * np.sqrt(estimator**2 @ (1 / left) / expected)

        return self.cached(("spread", row.tobytes()), make)

    def _moments(
        self, rows: np.ndarray, values: np.ndarray, strata: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The d = rq estimates, (d, ...), and each stratum's part of their covariance."""
        pairs = [(row, column) for row in rows for column in range(values.shape[-2])]
        residuals, dtype = self.residuals(values), values.dtype
        estimators = [(self.estimator(row).astype(dtype), k) for row, k in pairs]
        estimates = np.array([values[..., k, :] @ estimator for estimator, k in estimators])
        covariance = np.empty((len(pairs), *estimates.shape, strata.shape[1]), dtype)
        for a, (row, k) in enumerate(pairs):
            for b, (other, m) in enumerate(pairs[: a + 1]):
                weights = (self._hc2_factors(row) * self._hc2_factors(other))[:, None] * strata
                products = residuals[..., k, :] * residuals[..., m, :]
                covariance[a, b] = covariance[b, a] = products @ weights.astype(dtype)
        return estimates, covariance

    def _stratum_dof(self, rows: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each stratum's variance (Bell and McCaffrey 2002)."""

        def make() -> np.ndarray:
            squares = np.array(list(map(self._hc2_factors, rows)))[:, None] ** 2 * self.strata.T
            spread = np.sum(squares * (squares @ self._residual_maker**2), axis=2).sum(axis=0)
            means = (squares @ np.diag(self._residual_maker)) ** 2
            return np.maximum(ratio(means.sum(axis=0), spread), 1)

        return self.cached(("dof", rows.tobytes()), make)

    def _tail_dof(self, row: np.ndarray) -> list[np.ndarray]:
        """For each stratum and each t of a grid, the degrees of freedom that give the true tail.

        When a few subjects carry a slope, its variance has few degrees of freedom by its moments,
        but is never as small as so few would allow. Student's tail would cost nearly all power.
        """

        def of_stratum(members: np.ndarray, dof: float) -> np.ndarray:
            if dof <= _AMPLE_DOF:
                factors, maker = self._hc2_factors(row), self._residual_maker[members][:, members]
                weights = np.linalg.eigvalsh(factors[members, None] * maker * factors[members])
                weights = weights[weights > 1e-9 * np.abs(factors).max() ** 2]
                if len(weights) and np.ptp(weights) >= 1e-6 * weights.max():
                    return _matching_dof(weights)
            return np.full(len(_T_GRID), dof)

        each = self.strata.T > 0, self._stratum_dof(row[None])
        return self.cached(("tail", row.tobytes()), lambda: list(map(of_stratum, *each)))


def _matching_dof(weights: np.ndarray) -> np.ndarray:
    """The degrees of freedom at which Student's tail is that of z / sqrt(weighted chi-squares).

    The exact tail is an integral over a quarter circle (Craig 1991); the rest is bisection.
    """
    angles = (np.arange(64) + 0.5) * np.pi / 128
    stretched = (_T_GRID[:, None] / np.sin(angles))[..., None] ** 2 * weights / weights.sum()
    tails = np.exp(-np.log1p(stretched).sum(axis=2) / 2).mean(axis=1) / 2
    low, high = np.ones(len(_T_GRID)), np.full(len(_T_GRID), float(len(weights)))
    for _ in range(30):
        middle = (low + high) / 2
        is_heavy = special.stdtr(middle, -_T_GRID) > tails
        low, high = np.where(is_heavy, middle, low), np.where(is_heavy, high, middle)
    return low


def hotelling(values: np.ndarray) -> np.ndarray:
    """The p of Hotelling's test that (V, n, q) values have a mean of zero, with n > q."""
    _, n_subjects, width = values.shape
    explained = np.sum(gram_schmidt(values.astype(float)).sum(axis=1) ** 2, axis=1) / n_subjects
    return special.betainc((n_subjects - width) / 2, width / 2, np.clip(1 - explained, 1e-16, 1))
