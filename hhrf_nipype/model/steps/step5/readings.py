"""Readings of step 5's curves: heights and timing, each with a value per subject.

A reading is linear in the curve, to first order, and the curve is a sum of the subjects' terms.
So the subjects' scatter gives its error, whether or not the weights and the prior are right.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np

from ...hrf.basis import Basis
from ...hrf.features import FEATURES, Features, describe
from ...hrf.templates import templates_of
from ...numerics.batched import diagonal, outer_square, product
from ...numerics.layout import locations_fastest, reshape
from ...numerics.linalg import ratio
from .common_shape import selection_variance
from .solve import Solution

_NEAR = 4.0
"""Seconds from the template's peak within which the curve's is sought: short of the undershoot."""
_GATE = 4.0
"""A condition's own departure starts to count at this squared z, which is about p = 0.05."""
_LEAST_ON_TEMPLATE = 0.5
"""Where a weak curve peaks far from its template, this much of the amplitude still counts."""


@dataclass(frozen=True)
class Reading:
    """One quantity of L conditions in n subjects at V locations: all that a test sees of them."""

    values: np.ndarray
    """(V, n, L) their weighted mean, over those who have a condition, is that of its curve."""
    weights: np.ndarray
    """(V, n)"""
    added: np.ndarray
    """(V, L, L) the covariance of errors that all subjects share, which their scatter hides."""
    noise: np.ndarray
    """(V, L) the variance of the mean amplitudes; it weighs conditions against each other."""
    present: np.ndarray
    """(n, L) who has which condition."""
    opposite: np.ndarray | None = None
    """(V, L) of heights: ``opposite_lobes``. A finished fit does not keep them."""

    @cached_property
    def mean(self) -> np.ndarray:
        """(V, L) the reading of the group's curves."""
        return self._average(self.values, 1)

    @property
    def variance(self) -> np.ndarray:
        """(V, L) that of the ``mean``: the subjects' scatter, and the errors that all share."""
        return self._average((self.values - self.mean[:, None]) ** 2, 2) + diagonal(self.added)

    def _average(self, values: np.ndarray, power: int) -> np.ndarray:
        """Sum (V, n, L) values over those who have a condition, by a power of their shares."""
        sums = np.einsum("vj,vjl,jl->vl", self.weights**power, values, self.present)
        return ratio(sums, (self.weights @ self.present) ** power)


class Curves:
    """Sum a solution to the group's curves, b = H(a - A delta) + delta, and take readings.

    H are the templates, a the mean amplitudes, A their alias matrix and delta the departure.

    Parameters
    ----------
    posterior
        (V, S) from ``common_shape_posterior``.

    Attributes
    ----------
    mean
        (V, L, C) the curves, in the templates' C curves.
    templates, present
        (V, L, C) those that they depart from, and (L, n) who has which condition.
    features
        Of all V * L curves.
    covariance
        (V, L, C, C) of each curve: the subjects' scatter (HC2), and the errors that all share.
    """

    def __init__(self, solution: Solution, posterior: np.ndarray, basis: Basis) -> None:
        self.solution, self._posterior, self.basis = solution, posterior, basis
        self.templates, self._noise = solution.amplitudes.templates, solution.amplitudes.noise
        self._leverages = solution.amplitudes.leverages.swapaxes(1, 2)
        self._amplitudes = solution.amplitudes.values.swapaxes(1, 2)
        self.present = self._leverages[0] > 0
        corrections, *shared = solution.split(solution.corrections)
        leverages = self._leverages[:, :, None]
        terms = self.templates[..., None] * (leverages * self._amplitudes[:, :, None])
        terms += corrections
        self.mean = terms.sum(axis=3)
        self.features = features_near(self.mean, self.templates, basis)
        terms -= leverages * self.mean[..., None]
        terms *= ratio(1.0, np.sqrt(np.maximum(1 - leverages, 0)))
        # Roots of the covariance: the scatter, the shared errors, and each condition's unfitted.
        self._errors = terms, *shared
        self.covariance: np.ndarray = reduce(np.add, map(outer_square, self._errors))

    def covariance_of_contrasts(self, contrasts: np.ndarray) -> np.ndarray:
        """The (V, k, C, C) covariances of the curves of (k, L) contrasts."""
        *joint, unfitted = (np.array(x, float, order="C") for x in self._errors)
        roots = np.einsum("kl,vlam->vkam", contrasts, np.concatenate(joint, axis=3), optimize=True)
        apart = np.einsum("kl,vlam,vlbm->vkab", contrasts**2, unfitted, unfitted, optimize=True)
        return roots @ roots.swapaxes(2, 3) + apart

    @cached_property
    def shared(self) -> tuple[np.ndarray, np.ndarray, Features]:
        """One (V, C) curve for all conditions, its (V, C, C) covariance, and its features.

        It is the mean of their shapes, each weighted by its squared height over its variance:
        the least-squares fit of one shape to all, as in the paper's equation 2c.
        """
        heights, at_peak = self._by_condition(self.features.peak), self._gradient("peak")
        precisions = ratio(1.0, self._noise)
        weights = precisions * heights
        curve = np.einsum("vl,vla->va", weights, self.mean)
        # A curve's error enters directly, and through its height.
        slopes = (precisions[..., None] * self.mean).swapaxes(1, 2)[..., None] * at_peak[:, None]
        np.einsum("vala->val", slopes)[:] += weights[:, None]
        flat, (*joint, unfitted) = reshape(slopes, curve.shape[1], -1), self._errors
        covariance = outer_square(product(slopes.swapaxes(1, 2), unfitted)).sum(axis=1)
        for errors in joint:
            covariance += outer_square(product(flat, reshape(errors, flat.shape[2], -1)))
        template = np.einsum("vl,vla->va", weights * heights, self.templates)
        return curve, covariance, features_near(curve, template, self.basis)

    @property
    def shape(self) -> np.ndarray:
        """The shared curve in splines, with a peak of 1: (V, K)."""
        curve, _, features = self.shared
        return curve @ templates_of(self.basis).curves.T / features.peak[:, None]

    @cached_property
    def selection_variances(self) -> dict[str, np.ndarray]:
        """By feature, the (V,) variance of choosing a template; all conditions share it."""
        family, shared = templates_of(self.basis), self.shared[2]
        return {x: selection_variance(self._posterior, family, x, shared) for x in FEATURES}

    def heights(self) -> Reading:
        """Read each curve at its peak.

        Under a condition's null its own departure is only noise, and a peak that was sought in
        noise is too high. So that departure counts by the share 1 - 4 / z^2, with z from the
        reading that leaves it out. The square of the rest joins the variance.
        """
        fit, at_peak = self.solution, self._gradient("peak")
        on_template = np.sum(at_peak * self.templates, axis=2, keepdims=True)
        on_template = np.maximum(on_template, _LEAST_ON_TEMPLATE)
        through_amplitude = on_template * fit.own_alias
        rows = np.stack([through_amplitude, at_peak - through_amplitude], axis=2)
        # The second row reads a condition's own departure, and the first the others' alias in it.
        # Both are about departures, so they put back what the corrections lack.
        alias = np.sum(rows * self.templates[:, :, None], axis=3, keepdims=True)
        alias[:, :, 0] -= on_template
        both = product(alias, fit.aliased[:, :, None], product(rows, fit.corrections), sign=1)
        of_others, of_own = both[:, :, 0], both[:, :, 1]

        plain, (corrections, *shared) = on_template * self._amplitudes, fit.split(of_others)
        terms, present = self._leverages * plain + corrections, self._leverages > 0
        count = np.maximum(present.sum(axis=2, keepdims=True, dtype=terms.dtype), 2)
        total = terms.sum(axis=2, keepdims=True)
        variance = np.sum((terms - present * total / count) ** 2 * count / (count - 1), axis=2)
        variance += _sum_of_squares(shared)
        left_out = np.minimum(ratio(_GATE * variance, total[..., 0] ** 2), 1)
        omitted = left_out * fit.split(of_own)[0].sum(axis=2)
        product(1 - left_out[..., None, None], both[:, :, 1:], both[:, :, :1], sign=1)
        reading = self._reading(plain, of_others)
        diagonal(reading.added)[:] += omitted**2
        return reading

    def opposite_lobes(self) -> np.ndarray:
        """(V, L) how far each curve goes to the other side of 0 than its peak."""
        on_samples = self.basis.on_samples @ templates_of(self.basis).curves
        samples = np.tensordot(on_samples.astype(self.mean.dtype), self.mean, (1, 2))
        is_up = self._by_condition(self.features.peak) > 0
        return np.where(is_up, -samples.min(axis=0), samples.max(axis=0))

    def timing(self, feature: str) -> Reading:
        """Read ``peak_time`` or ``width``, in seconds."""
        gradient = self._gradient(feature)
        read = product(gradient[:, :, None], self.solution.corrections)[:, :, 0]
        scatter = np.einsum("vla,vlaj->vlj", gradient, self._errors[0])
        variance = _sum_of_squares([scatter, *self.solution.split(read)[1:]])
        # The gradient grows without bound as a curve vanishes, but no time leaves the window.
        scale = 1 / np.sqrt(np.maximum(variance / self.basis.window**2, 1))
        gradient, read = gradient * scale[..., None], read * scale[..., None]
        corrections = self.solution.split(read)[0]
        plain = np.sum(gradient * self.templates, axis=2)[..., None] * self._amplitudes
        plain -= np.sum(self._leverages * plain + corrections, axis=2, keepdims=True)
        plain += self._by_condition(getattr(self.features, feature))[..., None]
        reading = self._reading(plain, read)
        reading.added[:] += self.selection_variances[feature][:, None, None].astype(plain.dtype)
        return reading

    def _gradient(self, feature: str) -> np.ndarray:
        curves = templates_of(self.basis).curves
        return self._by_condition(self.features.gradients[feature] @ curves)

    def _by_condition(self, values: np.ndarray) -> np.ndarray:
        """Reshape the features' (VL, ...) values to (V, L, ...)."""
        by_location = values.reshape(*self.mean.shape[:2], *values.shape[1:])
        return locations_fastest(by_location, self.mean.dtype)

    def _reading(self, plain: np.ndarray, read: np.ndarray) -> Reading:
        """Add the (V, L, n + m + t) reading of the corrections to that of the amplitudes."""
        corrections, unseen, unfitted = self.solution.split(read)
        # Who lacks a condition still tells of the departures. To the others, that part is shared.
        outside = corrections * ~self.present
        values = plain + ratio(corrections, self._leverages) + outside.sum(axis=2, keepdims=True)
        added = outer_square(unseen) + outer_square(outside)
        diagonal(added)[:] += np.sum(unfitted**2, axis=2)
        weights = self.solution.amplitudes.weights
        return Reading(values.swapaxes(1, 2), weights, added, self._noise, self.present.T)


def _sum_of_squares(roots: Iterable[np.ndarray]) -> np.ndarray:
    return np.sum([np.einsum("vlm,vlm->lv", x, x) for x in roots], axis=0).T


def features_near(curves: np.ndarray, templates: np.ndarray, basis: Basis) -> Features:
    """The features of the lobe of (..., C) curves that lies where their templates peak."""
    family, size = templates_of(basis), curves.shape[-1]
    curves, on_grid = curves.reshape(-1, size), family.on_grid.astype(curves.dtype)
    peaks = (templates.reshape(-1, size) @ on_grid.T).argmax(axis=1)
    is_negative = np.einsum("va,va->v", curves, on_grid[peaks]) < 0
    signs = _signs_near(basis)[is_negative.astype(int), peaks]
    return describe(basis, curves @ family.curves.T.astype(curves.dtype), signs)


@cache
def _signs_near(basis: Basis) -> np.ndarray:
    """By side and by the template's peak on the grid, the signs that ``describe`` takes."""
    is_near = np.abs(basis.grid - basis.grid[:, None]) <= _NEAR
    return np.multiply.outer([1, -1], is_near).astype(np.int8)
