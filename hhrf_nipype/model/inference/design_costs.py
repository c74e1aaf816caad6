"""What a design can tell about each contrast, and at what cost against the ordinary GLM."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..hrf.basis import Basis
from ..hrf.templates import templates_of
from ..numerics.linalg import block_diagonal, condition_scales, project_grams, psd_power, ratio
from ..steps.step5.prior import PRIORS, Prior
from ..subject.isolation import contrast_designs
from ..subject.summaries import Block

COSTLY = 2.0
"""A contrast that needs more than this many times the GLM's subjects gets a warning."""
COST_CODES = {"broad": "costly-contrasts", "vascular": "collinear-conditions"}
"""Of that warning, by the setting of ``shapes``."""
_STRONG_Z = 10
"""Of the other conditions, for which costs are worked out: about that of a sensory cortex."""
_OPPOSITE = -0.85
"""A cosine below which noise often takes one response for the other upside down."""
_LATEST_PEAK = 12.0
"""Seconds. Later templates are so rare that they seldom decide a sign."""


@dataclass(frozen=True)
class DesignQuality:
    """One contrast in n subjects. Each array has a row per subject."""

    usable: np.ndarray
    efficiency: np.ndarray
    """The share of its information that the other conditions leave."""
    broad: np.ndarray
    """Its variance under ``--shapes broad`` over the GLM's, if the others respond strongly."""
    vascular: np.ndarray
    """The same ratio under ``--shapes vascular``."""
    gram: np.ndarray
    """(n, C, C) that of its ``ContrastDesign``."""

    @classmethod
    def concatenate(cls, qualities: Sequence[DesignQuality]) -> DesignQuality:
        by_field = zip(*(vars(quality).values() for quality in qualities), strict=True)
        return cls(*map(np.concatenate, by_field))

    def costs(self) -> dict[str, float]:
        """By setting, how many times the GLM's subjects it needs, where noise dominates."""
        return {name: float(np.median(getattr(self, name)[self.usable])) for name in PRIORS}

    def hides_the_sign(self, basis: Basis) -> bool:
        """Whether some plausible response looks like the canonical one upside down."""
        templates, gram = templates_of(basis), self.gram.sum(axis=0)
        plausible = (templates.prior > 0) & (templates.features.peak_time <= _LATEST_PEAK)
        shapes, canonical = templates.shapes[plausible], templates.shapes[templates.canonical]
        lengths = np.sqrt(np.sum(shapes @ gram * shapes, axis=1) * (canonical @ gram @ canonical))
        return bool(ratio(shapes @ gram @ canonical, lengths).min() < _OPPOSITE)


def design_qualities(
    grams: np.ndarray,
    contrasts: Mapping[tuple[str, int], Sequence[float]],
    basis: Basis,
    n_subjects: int,
) -> dict[tuple[str, int], DesignQuality]:
    """Compute each contrast's efficiency, and its variance inflation over the canonical GLM.

    The inflation is that of step 5 where the contrast is zero and all responses are canonical:
    what stays unknown of their departures, under its prior, adds to the variance of the GLM.

    Parameters
    ----------
    grams, n_subjects
        (n, LK, LK) of some subjects, and how many the whole study has.
    contrasts
        (L,) weights, by name and row.
    """
    family = templates_of(basis)
    count, canonical = grams.shape[1] // basis.size, family.shapes[family.canonical]
    gram, along = project_grams(grams, family.curves), block_diagonal(count, canonical[:, None])
    designs = contrast_designs(Block(gram, np.empty(0), np.empty(0)), contrasts.values(), basis)
    balance = condition_scales(gram, count)
    inverse = balance @ psd_power(balance @ along.T @ gram @ along @ balance, -1) @ balance
    alias = inverse @ along.T @ gram
    information = n_subjects * np.mean(gram - gram @ along @ alias, axis=0)
    strong = _STRONG_Z * np.sqrt(np.median(np.einsum("jll->jl", inverse), axis=0) / n_subjects)
    templates, found = np.tile(canonical, (1, count, 1)), {}
    no_covariance, priors = np.zeros((*templates.shape, len(canonical))), {}
    for shapes in PRIORS:
        unit_prior = Prior.of(shapes, templates, no_covariance, np.ones((1, count)), basis)
        common = unit_prior.common.reshape(gram.shape[1], -1)
        priors[shapes] = common @ common.T + block_diagonal(count, unit_prior.own[0, 0])
    at_peak = family.on_grid[(family.on_grid @ canonical).argmax()]
    for (name, given), own in zip(contrasts.items(), designs, strict=True):
        weights = np.array(given)
        direction = balance**2 @ weights
        null = strong - direction * (strong @ weights) / (direction @ weights)
        reading = np.kron(weights, at_peak) - weights @ alias.mean(axis=0)
        costs = {}
        for shapes, of_unit_heights in priors.items():
            heights = null.repeat(len(canonical))
            prior = heights[:, None] * of_unit_heights * heights
            system = np.eye(len(prior)) + prior @ information
            added = reading @ np.linalg.solve(system, prior @ reading)
            costs[shapes] = 1 + ratio(n_subjects * added, inverse @ weights @ weights)
        found[name] = DesignQuality(own.usable, own.efficiency, gram=own.gram, **costs)
    return found
