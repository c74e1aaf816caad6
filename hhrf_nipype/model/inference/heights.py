"""Each subject's height of a contrast: the one number per subject that every z test is about.

A condition's height is the amplitude along its own template, which has a peak of 1. Conditions,
and groups when they are compared, have one form but each its own lag. So a response that merely
comes later does not pass for a lower one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ..hrf.basis import Basis
from ..hrf.templates import templates_of
from ..numerics.layout import mixed, outer, regrouped, weighted_sum
from ..numerics.linalg import ratio
from ..steps.matching import Match, Matching, mean_likelihood
from ..subject.isolation import Isolated, isolate, isolate_each
from ..subject.summaries import Block

_SHIFT_SD = 1.5
"""Seconds by which a template may be off, before the mean response says more."""
# Set by simulation, so that weak responses 2 s apart hold the test's size: the allowance for
# unknown lags, and the variance of a lag (s^2) at which half of it applies.
_LAG_ALLOWANCE, _UNSURE_LAG = 1.5, 1.0
_RIDGE = 0.01
# Below these shares of a contrast's information, its conditions say too little on their own.
_LEAST_FOR_A_DIFFERENCE, _LEAST_FOR_A_SUM = 0.05, 0.4
_LEAST_READING = 0.4
_GRID_ERROR = 0.03
"""The relative error of a height that remains when the best template is certain."""


@dataclass(frozen=True)
class Heights:
    """A contrast in n subjects at V locations. Arrays are (V, n), with 0 for absent subjects."""

    values: np.ndarray
    information: np.ndarray
    """One over the variance that noise alone gives a value."""
    slopes: np.ndarray
    """The contrast's coefficients of the templates' time derivatives."""
    bend: np.ndarray
    """(V,) a shift of d seconds lowers an amplitude by the share bend * d ** 2 / 2."""
    shared_variance: np.ndarray
    """(V,) of an error in the mean that all subjects share, so that their scatter hides it."""
    scale_variance: np.ndarray
    """(V,) of the factor by which a wrong shape would multiply all values."""

    def subjects(self, chosen: np.ndarray) -> Heights:
        """The values of some subjects."""
        if chosen.all():
            return self
        by_subject = ("values", "information", "slopes")
        return replace(self, **{name: getattr(self, name)[:, chosen] for name in by_subject})

    @cached_property
    def weights(self) -> np.ndarray:
        """Precise subjects count more, unless subjects differ anyway. No sign affects this.

        The weights have a mean of 1.
        """
        squares = (self.information * self.values**2).sum(axis=1) - self.values.shape[1]
        between = np.maximum(ratio(squares, self.information.sum(axis=1)), 0)
        weights = self.information / (1 + between[:, None] * self.information)
        return ratio(weights, weights.mean(axis=1, keepdims=True))


@dataclass(frozen=True)
class ShiftedFit:
    """One condition's template and its time derivative, fitted to each of n subjects."""

    match: Match
    plain: np.ndarray
    """(V, n) amplitudes along the template alone."""
    information: np.ndarray
    """(V, n) on those, at unit precision."""
    amplitudes: np.ndarray
    """(V, n)"""
    slopes: np.ndarray
    """(V, n) a response that is d seconds later than the template has -d times its amplitude."""
    bend: np.ndarray
    """(V,) see ``Heights``."""
    usable: np.ndarray
    """(n,)"""


class Conditions:
    """The conditions of one block, each isolated from the others, and their templates.

    Parameters
    ----------
    groups
        Boolean masks that split the subjects into sets with lags of their own; by default one.
        Give them only to compare subjects: the templates then depend on the overall mean.
    """

    def __init__(self, block: Block, basis: Basis, groups: Sequence[np.ndarray] = ()) -> None:
        self.block, self.basis, self.templates = block, basis, templates_of(basis)
        self.groups, self._is_comparison = (
            list(groups) or [np.ones(len(block.gram), bool)],
            bool(groups),
        )
        self.count = block.gram.shape[1] // basis.size
        self.parts = isolate_each(block, basis)
        units = map(tuple, np.eye(self.count).tolist())
        self._isolated = dict(zip(units, self.parts, strict=True))
        self._fits: dict[tuple[int, tuple[float, ...]], list[ShiftedFit]] = {}
        self._hints: dict[tuple[float, ...], np.ndarray | None] = {(): None}
        self._heights: dict[tuple[float, ...], Heights] = {}

    @cached_property
    def matching(self) -> Matching:
        """Of every condition in every group."""
        parts = [part.subjects(members) for part in self.parts for members in self.groups]
        return Matching(self.templates, parts)

    def contrast(self, weights: Sequence[float]) -> Isolated:
        """A contrast's part of the block."""
        if tuple(weights) not in self._isolated:
            self._isolated[tuple(weights)] = isolate(self.block, weights, self.basis)
        return self._isolated[tuple(weights)]

    def fits(self, condition: int, contrast: Sequence[float] = ()) -> list[ShiftedFit]:
        """A condition's fit in each group, for use in a contrast; by default in its own.

        If the contrast is a difference, or subjects are compared, the mean response of its
        conditions is beside the point, and so may guide the choice of templates.
        """
        weights = np.array(contrast) if len(contrast) else np.eye(self.count)[condition]
        is_free = self._is_comparison or weights.min() < 0 < weights.max()
        hinted = tuple(_even_sides(weights).tolist()) if is_free else ()
        if hinted not in self._hints:
            self._hints[hinted] = mean_likelihood(self.parts, hinted, self.templates)
        if (condition, hinted) not in self._fits:
            self._fits[condition, hinted] = [
                _shifted_fit(
                    self.parts[condition].subjects(members),
                    self.matching.own(condition * len(self.groups) + index, self._hints[hinted]),
                )
                for index, members in enumerate(self.groups)
            ]
        return self._fits[condition, hinted]

    def heights(self, weights: Sequence[float]) -> Heights:
        """Each subject's weighted sum of the conditions' heights."""
        if tuple(weights) not in self._heights:
            self._heights[tuple(weights)] = joined(self._by_group(weights), self.groups)
        return self._heights[tuple(weights)]

    def _by_group(self, weights: Sequence[float]) -> list[Heights]:
        whole, members = self.contrast(weights), np.flatnonzero(weights).tolist()
        parts = [whole.subjects(group) for group in self.groups]
        is_difference = min(weights) < 0 < max(weights)
        if len(members) == 1:
            fits = self.fits(members[0])
            return [_of_one(part, fit.match) for part, fit in zip(parts, fits, strict=True)]
        least = _LEAST_FOR_A_DIFFERENCE if is_difference else _LEAST_FOR_A_SUM
        if _share_of_members(whole, self.parts, weights) < least:
            matching = Matching(self.templates, parts)
            return [_of_one(part, matching.own(k)) for k, part in enumerate(parts)]
        return [
            _of_several(
                part,
                [weights[k] for k in members],
                [self.parts[k].subjects(group) for k in members],
                [self.fits(k, weights)[index] for k in members],
            )
            for index, (part, group) in enumerate(zip(parts, self.groups, strict=True))
        ]


def centred_on_the_mean(heights: Heights, estimator: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values for a comparison of subjects, with the template moved between the two sides.

    ``estimator`` holds the comparison's (n,) weights on subjects. Returns the (V, n) values, and
    the (V,) variance that the uncertainty of the move adds to the estimate.
    """
    importance = np.abs(estimator) / np.abs(estimator).mean()
    shift, variance = _shift(heights.values * importance, heights.slopes * importance)
    apart = (heights.slopes @ estimator) ** 2
    values = heights.values + (heights.bend * shift)[:, None] * heights.slopes
    return values, heights.bend**2 * apart * variance


def _even_sides(weights: np.ndarray) -> np.ndarray:
    """Heights of a contrast's conditions under which each of its sides adds up to 1."""
    sides = np.maximum([weights, -weights], 0)
    return ratio(sides > 0, sides.sum(axis=1, keepdims=True)).sum(axis=0)


def _share_of_members(
    whole: Isolated, parts: Sequence[Isolated], weights: Sequence[float]
) -> float:
    """The information on a contrast from its conditions one by one, over that from itself."""
    each = [max(part.design.gram[:, 0, 0].sum(), 1e-200) for part in parts]
    return float(ratio(1 / np.sum(np.square(weights) / each), whole.design.gram[:, 0, 0].sum()))


def _shifted_fit(part: Isolated, match: Match, shape: np.ndarray | None = None) -> ShiftedFit:
    shape = match.mean if shape is None else shape
    slope = mixed(shape, match.templates.derivative)
    own, crossed, of_slope = (
        part.overlap(*x) for x in [(shape, shape), (shape, slope), (slope, slope)]
    )
    first, second = part.along(shape), part.along(slope)
    # A modulator's units can take these products beyond the range of single precision.
    own, crossed, of_slope = (x.astype(float) for x in (own, crossed, of_slope))
    inverse = ratio(1.0, own * of_slope * (1 + 1e-6) - crossed**2)
    return ShiftedFit(
        match,
        plain=ratio(first, own),
        information=own,
        amplitudes=(of_slope * first - crossed * second) * inverse,
        slopes=(own * second - crossed * first) * inverse,
        bend=ratio(of_slope.sum(axis=1), own.sum(axis=1)),
        usable=part.design.usable,
    )


def _of_one(part: Isolated, match: Match) -> Heights:
    """The heights of a contrast along one template. Its weights are in ``part``."""
    fit = _shifted_fit(part, match)
    peak = match.templates.peaks(match.mean)[:, None]
    return Heights(
        values=fit.plain * peak,
        information=fit.information * part.precision / peak**2,
        slopes=fit.slopes * peak,
        bend=fit.bend,
        shared_variance=np.zeros(len(peak)),
        scale_variance=_scale_variance(part, match),
    )


def _of_several(
    whole: Isolated, weights: list[float], parts: list[Isolated], fits: list[ShiftedFit]
) -> Heights:
    """The heights of a weighted sum of conditions, each along its own template.

    The contrast's own curve is measured along the mean template, which is the most precise way.
    Each condition's curve then supplies only what its own template measures differently.
    """
    templates, shares = fits[0].match.templates, np.abs(weights) * _even_sides(np.array(weights))
    shares /= shares.sum()
    middle = weighted_sum(shares, [fit.match.mean for fit in fits])
    own, gram = _shifted_fit(whole, fits[0].match, middle), whole.design.gram.sum(axis=0)
    values, bend = own.plain, own.bend
    for weight, part, fit in zip(weights, parts, fits, strict=True):
        change = _meter(fit.match.mean, gram) - _meter(middle, gram)
        values += weight * _measured(part, fit, change)

    slopes = weighted_sum(weights, [fit.slopes for fit in fits])
    shared = np.zeros(len(values))
    usable = whole.design.usable
    if min(weights) < 0 < max(weights) and usable.sum() > 1:
        # Templates that are both a little early favour the earlier response. Undo that.
        sums = (
            weighted_sum(np.abs(weights), [getattr(f, x) for f in fits])
            for x in ("amplitudes", "slopes")
        )
        shift, variance = _shift(*(total[:, usable] for total in sums))
        values += (bend * shift)[:, None] * slopes
        # Where the conditions differ in timing but are too weak to show their own lags, the
        # uncertainty of that shift leaks into the difference.
        apart = _beyond_noise(own.slopes[:, usable])
        unsure = shares @ [fit.match.lag_variance for fit in fits]
        shared = _LAG_ALLOWANCE * bend**2 * apart * variance * unsure / (unsure + _UNSURE_LAG)
    peak = shares @ [templates.peaks(fit.match.mean) for fit in fits]
    scales = [_scale_variance(whole, fit.match) for fit in fits]
    return Heights(
        values=values * usable * peak[:, None],
        information=own.information * whole.precision / peak[:, None] ** 2,
        slopes=slopes * usable * peak[:, None],
        bend=bend,
        shared_variance=shared * peak**2,
        scale_variance=shares @ scales,
    )


def _meter(shapes: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """The (V, C) weights on a curve's coefficients that estimate its amplitude along a shape."""
    seen = mixed(shapes, gram)
    return seen * ratio(1.0, np.sum(seen * shapes, axis=1))[:, None]


def _measured(part: Isolated, fit: ShiftedFit, meter: np.ndarray) -> np.ndarray:
    """Apply a (V, C) meter to each subject's curve, which is shrunk toward its fitted template."""

    def make() -> tuple[np.ndarray, np.ndarray]:
        gram = part.design.gram
        ridge = _RIDGE * np.linalg.eigvalsh(gram)[:, -1:, None] + 1e-200
        inverse = np.linalg.inv(gram + ridge * np.eye(gram.shape[1]))
        return inverse * part.design.usable[:, None, None], ridge * inverse

    inverse, lost = part.design.once(_measured, make)
    restored = mixed(regrouped(outer(meter, fit.match.mean), -1), lost.reshape(len(lost), -1).T)
    return np.einsum("vjc,vc->vj", mixed(part.score, inverse), meter) + fit.plain * restored


def _shift(amplitudes: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By how many seconds the mean response precedes its template, and that figure's variance."""
    size, noise = amplitudes.mean(axis=1), slopes.var(axis=1, ddof=1) / slopes.shape[1]
    inverse = ratio(1.0, size**2 + noise / _SHIFT_SD**2)
    return size * slopes.mean(axis=1) * inverse, noise * inverse


def _beyond_noise(values: np.ndarray) -> np.ndarray:
    """The square of the mean of (V, n) values, less what their scatter adds to it."""
    return np.maximum(values.mean(axis=1) ** 2 - values.var(axis=1, ddof=1) / values.shape[1], 0)


def _scale_variance(part: Isolated, match: Match) -> np.ndarray:
    """How far the height would be off if the truth were another of the likely templates."""
    readings = mixed(_meter(match.shape, part.design.gram.sum(axis=0)), match.templates.shapes.T)
    errors = np.reciprocal(np.maximum(readings, _LEAST_READING, out=readings), out=readings)
    errors -= 1
    return (
        np.einsum("vs,vs->v", match.probabilities, np.square(errors, out=errors)) + _GRID_ERROR**2
    )


def joined(parts: list[Heights], groups: list[np.ndarray]) -> Heights:
    """Put the groups' subjects back in order; what is per location is averaged."""
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate([np.flatnonzero(members) for members in groups]))
    columns = ([getattr(part, entry.name) for part in parts] for entry in fields(Heights))
    return Heights(
        *(np.hstack(x)[:, order] if x[0].ndim == 2 else np.mean(x, axis=0) for x in columns)
    )
