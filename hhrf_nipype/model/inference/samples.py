"""From step 5's readings to what a regression over subjects takes: their values of a contrast."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.linalg import ratio
from ..steps.step5.fit import Readings
from .group_regression import MEAN, GroupRegression

_UNSHARED = 1 / 3
"""The share of a group's added variance in timing that other groups do not have in common.

In simulations, all of it left 1% of false positives, and none let width pass for latency in 8%.
"""


@dataclass(frozen=True)
class Sample:
    """The m subjects of one test at V locations, and the r combinations of them that it tests.

    Its methods return values with the subjects on the last axis, and the covariance that the
    subjects' shared errors add to the estimates.
    """

    groups: Sequence[tuple[np.ndarray, Readings]]
    """Each fitted group's boolean mask over all n subjects, and its readings."""
    subjects: np.ndarray
    """(n,) true for those m."""
    regression: GroupRegression
    rows: np.ndarray
    """(r, p) weights on the regression's columns."""

    @property
    def is_mean(self) -> bool:
        return self.rows is MEAN

    def heights(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Apply (q, L) contrasts to the heights: (V, q, m) values, and a (V, rq, rq) covariance.

        In a mean, precise subjects count more. Comparisons are unweighted, so that a group or an
        age is not represented by its quietest subjects.
        """
        values = np.empty((self._count, len(contrasts), self.subjects.sum()))
        added = np.zeros((len(values), *[len(self.rows) * len(contrasts)] * 2))
        for members, readings in self.groups:
            reading = readings["height"]
            chosen, own = self.subjects[members], members[self.subjects]
            values[..., own] = (reading.values @ contrasts.T)[:, chosen].swapaxes(1, 2)
            if self.is_mean:
                weights = reading.weights[:, None, chosen]
                values *= weights / weights.mean(axis=2, keepdims=True)
            entering = np.kron(self._estimator[:, own].sum(axis=1, keepdims=True), contrasts)
            added += entering @ (reading.added @ entering.T)
        return values, added

    def parts(self) -> list[np.ndarray]:
        """What each group adds to the estimates of each condition's height: (V, r, L) each."""
        found = []
        for members, readings in self.groups:
            reading, chosen = readings["height"], self.subjects[members]
            estimator = self._estimator[:, members[self.subjects]]
            if self.is_mean:
                estimator = normalise(reading.weights[:, None, chosen])
            found.append(estimator @ reading.values[:, chosen])
        return found

    def timing(self, feature: str, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Apply ([V,] k, L) contrasts to times: (V, k, m) seconds, and (V, k, r, r) covariances.

        A subject's value is that of the group's curve, plus a shift times the subject's relative
        height. So an error in the group's value enters each subject's in proportion to that
        height. Unless it is allowed for, a slope of height passes for one of timing.
        """
        values = np.empty((self._count, contrasts.shape[-2], self.subjects.sum()))
        added = np.zeros((*values.shape[:2], len(self.rows), len(self.rows)))
        unshared = _UNSHARED if len(self.groups) > 1 else 1
        for members, readings in self.groups:
            reading = readings[feature]
            chosen, own = self.subjects[members], members[self.subjects]
            weights = reading.weights[:, chosen, None] * reading.present[chosen]
            weights = ratio(weights, weights.mean(axis=1, keepdims=True))
            mean = np.mean(weights * reading.values[:, chosen], axis=1, keepdims=True)
            shifts = (weights * (reading.values[:, chosen] - mean)).swapaxes(1, 2)
            values[..., own] = contrasts @ (mean.swapaxes(1, 2) + shifts)

            heights = weights * readings["height"].values[:, chosen]
            size, estimator = heights.mean(axis=1, keepdims=True), self._estimator[:, own]
            # Without a response the size is near 0. A hundredth of its variance keeps it away.
            least = heights.var(axis=1, keepdims=True) / own.sum() / 100
            relative = ratio(np.sign(size) * (estimator @ heights), np.sqrt(size**2 + least))
            beyond = (relative - estimator.sum(axis=1, keepdims=True)) / own.sum()
            entering = relative[:, :, None] * contrasts[..., None, :, :]
            beyond = beyond[:, :, None] * contrasts[..., None, :, :]
            scatter, shared = beyond @ shifts[:, None], entering @ reading.added[:, None]
            added += unshared * np.einsum("vakl,vbkl->vkab", shared, entering)
            added += np.einsum("vakj,vbkj->vkab", scatter, scatter)
        return values, added

    @cached_property
    def precisions(self) -> np.ndarray:
        """(V, L) in proportion to how well each condition's timing is known in all the groups.

        As weights they are the same for all subjects. Otherwise a group that responds more to a
        late condition would seem to be later.
        """
        variances = [
            np.where(x.present.sum(axis=0) > 1, x.noise / np.maximum(x.mean**2, 1e-200), np.inf)
            for x in (readings["height"] for _, readings in self.groups)
        ]
        return ratio(1.0, np.sum(variances, axis=0))

    @property
    def _count(self) -> int:
        return len(self.groups[0][1]["height"].values)

    @cached_property
    def _estimator(self) -> np.ndarray:
        return self.regression.estimator(self.rows)


def timing_contrast(weights: np.ndarray) -> np.ndarray:
    """Rescale (L,) weights to the mean of their positive side less that of their negative side.

    If they have only one side, the result gives that side's mean.
    """
    positive, negative = normalise(np.maximum([weights, -weights], 0))
    return positive - negative if positive.any() else negative


def normalise(weights: np.ndarray) -> np.ndarray:
    """Scale (..., L) weights to a sum of 1."""
    return ratio(weights, weights.sum(axis=-1, keepdims=True))
