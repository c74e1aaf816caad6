"""Readings of step 5's curves: heights and timing, each with a value per subject.

A reading is linear in the curve, to first order, and the curve is a sum of the subjects' parts.
So the subjects' scatter gives its error, whether or not the weights and the prior are right.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...hrf.basis import Basis
from ...hrf.features import FEATURES, Features, describe
from ...hrf.templates import templates_of
from ...numerics.linalg import ratio
from .rivals import jump_variance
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

    @cached_property
    def mean(self) -> np.ndarray:
        """(V, L) the reading of the group's curves."""
        weights = self.weights[..., None] * self.present
        return ratio(np.sum(weights * self.values, axis=1), weights.sum(axis=1))


class Curves:
    """The group's curve of each condition, and what can be read off it.

    Parameters
    ----------
    rivals
        From ``rival_probabilities``.

    Attributes
    ----------
    mean
        (V, L, C) the curves, in the templates' C curves.
    features
        Of all V * L curves.
    errors
        (V, L, C, n + m) the root of their covariance: subjects' scatter (HC2), and shared errors.
    """

    def __init__(self, solution: Solution, rivals: np.ndarray, basis: Basis) -> None:
        self.solution, self._rivals, self.basis = solution, rivals, basis
        templates = solution.templates[..., None]

        def in_curves(departures: np.ndarray) -> np.ndarray:
            own = departures.reshape(*templates.shape[:3], -1)
            return own - templates * (solution.leak @ departures)[:, :, None]

        self._shares = solution.shares.swapaxes(1, 2)
        self._amplitudes = solution.amplitudes.swapaxes(1, 2)
        self._corrections, self._unseen = map(in_curves, (solution.departures, solution.unseen))
        shares = self._shares[:, :, None]
        parts = templates * (shares * self._amplitudes[:, :, None]) + self._corrections
        self.mean = parts.sum(axis=3)
        self.features = features_near(self.mean, solution.templates, basis)
        scatter = ratio(parts - shares * self.mean[..., None], np.sqrt(1 - shares))
        self.errors = np.concatenate([scatter, self._unseen], axis=3)

    @cached_property
    def shared(self) -> tuple[np.ndarray, np.ndarray, Features]:
        """One (V, C) curve for all conditions, the root of its covariance, and its features.

        It is the mean of their shapes, each weighted by its squared height over its variance:
        the least-squares fit of one shape to all, as in the paper's equation 2c.
        """
        heights = self.features.peak.reshape(*self.mean.shape[:2], 1)
        of_heights = (self._gradient("peak")[:, :, None] @ self.errors)[:, :, 0]
        precisions = ratio(1.0, self.solution.noise)[..., None]
        curve = np.sum(precisions * heights * self.mean, axis=1)
        errors = np.einsum("vl,vlam->vam", (precisions * heights)[..., 0], self.errors)
        errors += (precisions * self.mean).swapaxes(1, 2) @ of_heights
        template = np.sum(precisions * heights**2 * self.solution.templates, axis=1)
        return curve, errors, features_near(curve, template, self.basis)

    @property
    def shape(self) -> np.ndarray:
        """The shared curve in splines, with a peak of 1: (V, K)."""
        curve, _, features = self.shared
        return curve @ templates_of(self.basis).curves.T / features.peak[:, None]

    @cached_property
    def jumps(self) -> dict[str, np.ndarray]:
        """By feature, the (V,) variance that the rivals add. All conditions would jump alike."""
        family, shared = templates_of(self.basis), self.shared[2]
        return {x: jump_variance(self._rivals, family, x, getattr(shared, x)) for x in FEATURES}

    def heights(self) -> Reading:
        """Read each curve at its peak.

        Under a condition's null its own departure is only noise, and a peak that was sought in
        noise is too high. So that departure counts by the share 1 - 4 / z^2, with z from the
        reading that leaves it out. The square of the rest joins the variance.
        """
        fit, at_peak = self.solution, self._gradient("peak")
        unit = np.eye(at_peak.shape[1])
        on_template = np.maximum(np.sum(at_peak * fit.templates, axis=2), _LEAST_ON_TEMPLATE)
        is_own = np.repeat(unit, at_peak.shape[2], axis=1)
        whole = is_own * at_peak.reshape(len(at_peak), 1, -1) - on_template[..., None] * fit.leak
        of_others, of_own = (
            (rows @ fit.departures, rows @ fit.unseen)
            for rows in (whole * (1 - is_own), whole * is_own)
        )
        plain, unseen = on_template[..., None] * self._amplitudes, of_others[1]
        parts, present = self._shares * plain + of_others[0], self._shares > 0
        count = np.maximum(present.sum(axis=2, keepdims=True), 2)
        total = parts.sum(axis=2, keepdims=True)
        variance = np.sum((parts - present * total / count) ** 2 * count / (count - 1), axis=2)
        variance += np.sum(unseen**2, axis=2)
        left_out = np.minimum(ratio(_GATE * variance, total[..., 0] ** 2), 1)[..., None]
        omitted = left_out * of_own[0].sum(axis=2, keepdims=True) * unit
        unseen = np.concatenate([unseen + (1 - left_out) * of_own[1], omitted], axis=2)
        return self._reading(plain, of_others[0] + (1 - left_out) * of_own[0], unseen)

    def timing(self, feature: str) -> Reading:
        """Read ``peak_time`` or ``width``, in seconds."""
        gradient = self._gradient(feature)[:, :, None]
        # The gradient grows without bound as a curve vanishes, but no time leaves the window.
        error = np.linalg.norm(gradient @ self.errors, axis=3, keepdims=True)
        gradient /= np.maximum(error / self.basis.window, 1)
        corrections, unseen = ((gradient @ x)[:, :, 0] for x in (self._corrections, self._unseen))
        plain = (gradient @ self.solution.templates[..., None])[..., 0] * self._amplitudes
        plain -= np.sum(self._shares * plain + corrections, axis=2, keepdims=True)
        plain += getattr(self.features, feature).reshape(*plain.shape[:2], 1)
        reading = self._reading(plain, corrections, unseen)
        return replace(reading, added=reading.added + self.jumps[feature][:, None, None])

    def _gradient(self, feature: str) -> np.ndarray:
        curves = templates_of(self.basis).curves
        return (self.features.gradients[feature] @ curves).reshape(self.mean.shape)

    def _reading(self, plain: np.ndarray, corrections: np.ndarray, unseen: np.ndarray) -> Reading:
        """From (V, L, n) values along the templates, and parts of what the departure adds."""
        # Who lacks a condition still tells of the departures. To the others, that part is shared.
        present = self._shares[0] > 0
        outside = corrections * ~present
        values = plain + ratio(corrections, self._shares) + outside.sum(axis=2, keepdims=True)
        added = unseen @ unseen.swapaxes(1, 2) + outside @ outside.swapaxes(1, 2)
        weights = self.solution.weights
        return Reading(values.swapaxes(1, 2), weights, added, self.solution.noise, present.T)


def features_near(curves: np.ndarray, templates: np.ndarray, basis: Basis) -> Features:
    """The features of the lobe of (..., C) curves that lies where their templates peak."""
    family, size = templates_of(basis), curves.shape[-1]
    curves, peaks = curves.reshape(-1, size), (templates.reshape(-1, size) @ family.on_grid.T)
    peaks = peaks.argmax(axis=1)
    is_near = np.abs(basis.grid - basis.grid[peaks, None]) <= _NEAR
    is_negative = np.sum(curves * family.on_grid[peaks], axis=1, keepdims=True) < 0
    return describe(basis, curves @ family.curves.T, is_near * np.where(is_negative, -1, 1))
