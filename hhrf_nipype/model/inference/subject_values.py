"""The maps of single subjects: predictions to look at, and values to test."""

from functools import cache

import numpy as np

from ..contrasts.hypotheses import Hypotheses
from ..hrf.basis import Basis
from ..hrf.templates import LAGS, templates_of
from ..maps import MapKey, Maps
from ..numerics.layout import matmul, outer, reshape
from ..numerics.linalg import ratio
from ..steps.step5.fit import TEMPLATES, readings_of
from ..subject.isolation import Isolated, isolate, isolate_each
from ..subject.summaries import Block
from .samples import normalise, timing_contrast

_SPREAD = 2.0
"""Seconds that a subject's peak may lie from the templates', as a standard deviation. People
differ by about 1 s (Handwerker et al. 2004), and conditions by as much again."""


def unshrunk_maps(block: Block, fitted: Maps, basis: Basis, hypotheses: Hypotheses) -> Maps:
    """Make each subject's (V,) maps of amplitude h'u / h'Gh and of latency, with their errors.

    A user's own test cannot allow for an error that all subjects share. So h is the condition's
    template, which no mean response affects, and the condition is isolated in the subject. A named
    contrast is isolated as a whole, and measured along the mean of its conditions' templates.

    Parameters
    ----------
    block, fitted
        All subjects at V locations, and step 5's maps there. The groups' fits are not used.
    """
    heights = readings_of(block, fitted, hypotheses.everyone, basis)[""]["height"]
    family, templates = templates_of(basis), fitted[TEMPLATES]
    block = block.in_curves(family.curves)
    isolated = isolate_each(block, basis)
    # One centre for all conditions, or its error would pass for a difference between them.
    centre = basis.grid[(templates @ family.on_grid.T).argmax(axis=2)].mean(axis=1)
    times, variances = np.stack([_peak_times(own, centre, basis) for own in isolated], axis=3)
    maps: Maps = {}

    def add(whose: MapKey, usable: np.ndarray, timing: np.ndarray, **found: np.ndarray) -> None:
        found["latency"] = np.sum(times * timing, axis=2)
        found["latency_se"] = np.sqrt(np.sum(variances * timing**2, axis=2))
        for j in np.flatnonzero(usable):
            key = whose._replace(subject=hypotheses.subjects[j])
            maps.update({key._replace(quantity=q): x[:, j] for q, x in found.items()})

    named = {x: w for x, w in hypotheses.contrasts.items() if x not in hypotheses.conditions}
    keys = [MapKey("", condition=name) for name in hypotheses.conditions]
    keys += [MapKey("", contrast=name) for name in named]
    rows = np.array([*np.eye(len(isolated)), *named.values()])
    isolated += isolate(block, named.values(), basis)
    for key, weights, own in zip(keys, rows, isolated, strict=True):
        template = np.abs(weights) @ templates
        template /= (template @ family.on_grid.T).max(axis=1, keepdims=True)
        add(key, own.design.usable, timing_contrast(weights), **_amplitudes(own, template))
    together = normalise(ratio(heights.mean**2, heights.noise))[:, None]
    add(MapKey(""), hypotheses.everyone[""], together)
    return {key: values.astype(np.float32) for key, values in maps.items()}


def _amplitudes(own: Isolated, template: np.ndarray) -> dict[str, np.ndarray]:
    """The (V, n) least-squares amplitudes along a (V, C) template, and their variances."""
    grams = own.design.gram.reshape(len(own.design.gram), -1)
    information = matmul(reshape(outer(template, template), -1), grams.T)
    return {
        "unshrunk_amplitude": ratio(np.einsum("vjc,vc->vj", own.score, template), information),
        "unshrunk_variance": ratio(1.0, information * own.precision),
    }


def _peak_times(own: Isolated, centre: np.ndarray, basis: Basis) -> np.ndarray:
    """The posterior mean and variance of each subject's peak time: (2, V, n).

    As in step 5, a template g has the log likelihood (g'u)^2 / 2g'Gg, here of one subject. The
    prior of the peak time is normal about the (V,) ``centre``.
    """
    shapes, times, log_prior = _candidates(basis)

    def standardised() -> np.ndarray:
        information = np.sum(shapes @ own.design.gram * shapes, axis=2)
        return shapes.T * ratio(1.0, np.sqrt(2 * np.maximum(information, 0)))[:, None]

    scores = (own.score * np.sqrt(own.precision)[..., None]).swapaxes(0, 1)
    weights = np.square(scores @ own.design.cached(_peak_times, standardised))
    weights += log_prior - ((times - centre[:, None]) / _SPREAD) ** 2 / 2
    weights -= weights.max(axis=2, keepdims=True)
    # Single precision is ample for the weights, and several times faster unless they underflow.
    weights = np.exp(np.maximum(weights, -40, dtype=np.float32))
    total, first, second = (weights @ np.vander(times, 3, increasing=True)).T
    mean, rounding = first / total, (LAGS[1] - LAGS[0]) ** 2 / 12
    return np.array([mean, np.maximum(second / total - mean**2, 0) + rounding])


@cache
def _candidates(basis: Basis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (S, C) templates, their peak times, and a log prior that favours forms but no time."""
    family = templates_of(basis)
    allowed = family.prior > 0
    times, prior = family.features.peak_time[allowed], family.prior[allowed]
    density = np.exp(-(((times[:, None] - times) / (LAGS[1] - LAGS[0])) ** 2) / 2) @ prior
    return family.shapes[allowed], times, np.log(prior / density)


def predicted_maps(
    block: Block,
    responses: np.ndarray,
    shapes: np.ndarray,
    basis: Basis,
    subjects: list[str],
    conditions: list[str],
) -> Maps:
    """The maps of (V, n, L, K) predicted responses, and their amplitudes along (V, K) shapes."""
    samples = basis.on_samples
    metric = shapes @ (samples.T @ samples)
    sizes = np.einsum("vjlk,vk->vjl", responses, metric / (metric * shapes).sum(axis=1)[:, None])
    present = np.einsum("jaa->ja", block.gram).reshape(*sizes.shape[1:], -1).any(axis=2)
    return {
        MapKey(q, condition=conditions[c], subject=subjects[j]): values[:, j, c].astype(np.float32)
        for j, c in np.argwhere(present)
        for q, values in (("coefficients", responses), ("amplitude", sizes))
    }
