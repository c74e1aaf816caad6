"""The part of each subject's data that speaks to one contrast, and to nothing else.

Every other direction of condition space is fitted away with seven smooth curves, so that an active
neighbour of any plausible shape cannot leak in. With fewer, strong neighbours do. Where subjects
share their sequence of events, even a small leak adds up, and more curves are used.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..hrf.basis import Basis
from ..hrf.family import N_COMPONENTS
from ..hrf.templates import templates_of
from ..numerics.layout import mixed, outer, regrouped
from ..numerics.linalg import RANK_TOLERANCE, balancing, ratio
from .summaries import Block, Remembering

_MIN_INFORMATION = 1e-6  # Less is the rounding of a singular design.
_SHARED_LEAK = 0.4
"""Leaks add up if they correlate more than this between subjects."""
_LEAST_KEPT = 0.93
"""The share of a contrast's information that guarding against such leaks must leave."""


@dataclass(frozen=True)
class Filter(Remembering):
    """What the designs of n subjects can tell about one contrast's response, in C curves."""

    columns: np.ndarray
    """(n, LK, C) turn a subject's scores into those of the contrast."""
    gram: np.ndarray
    """(n, C, C) the information that is left once all else is fitted."""
    alone: np.ndarray
    """(n, C, C) the information that there would be if nothing else had to be fitted."""

    def subjects(self, chosen: np.ndarray) -> Filter:
        """The filter of some subjects, given as a boolean mask."""
        return self.once(
            chosen.tobytes(),
            lambda: Filter(self.columns[chosen], self.gram[chosen], self.alone[chosen]),
        )

    @cached_property
    def kept(self) -> np.ndarray:
        """Each subject's share of the information on a canonical response that is left."""
        return ratio(self.gram[:, 0, 0], self.alone[:, 0, 0])

    @property
    def usable(self) -> np.ndarray:
        """Which subjects can estimate the contrast."""
        return self.kept > _MIN_INFORMATION


class Isolator:
    """Makes the ``Filter`` of any contrast from one inversion of each subject's gram.

    Parameters
    ----------
    gram
        (n, LK, LK)
    curves
        (K, C) in which a contrast's own response is written.
    nuisance
        (K, m) with which all other responses are fitted.
    """

    def __init__(self, gram: np.ndarray, curves: np.ndarray, nuisance: np.ndarray) -> None:
        self._gram, self._curves = gram, curves
        self._balance = balancing(gram, gram.shape[1] // len(curves))
        self._nuisance = np.kron(self._balance, nuisance)
        information = self._nuisance.T @ gram @ self._nuisance
        # The ridge stands in for a pseudo-inverse where a design is singular.
        size = np.trace(information, axis1=1, axis2=2)[:, None, None] / information.shape[1]
        ridge = 0.1 * RANK_TOLERANCE * np.where(size > 0, size, 1) * np.eye(information.shape[1])
        self._inverse = np.linalg.inv(information + ridge)

    def filter(self, weights: Sequence[float] | np.ndarray) -> Filter:
        """For the contrast with these weights on the conditions."""
        contrast = self._balance @ np.asarray(weights, dtype=float)[:, None]
        interest = np.kron(self._balance @ contrast / (contrast**2).sum(), self._curves)
        # Fit all conditions' nuisance curves, but under the constraint that their contrast is 0.
        constraint = np.kron(contrast, np.eye(self._inverse.shape[1] // len(contrast)))
        rows = interest.any(axis=1)
        seen = self._gram[:, rows].swapaxes(1, 2) @ interest[rows]
        free, along = self._inverse @ (self._nuisance.T @ seen), self._inverse @ constraint
        fitted = free - along @ np.linalg.solve(constraint.T @ along, constraint.T @ free)
        columns = interest - self._nuisance @ fitted
        found = Filter(columns, columns.swapaxes(1, 2) @ self._gram @ columns, interest.T @ seen)
        usable = found.usable[:, None, None]
        return Filter(columns * usable, found.gram * usable, found.alone)

    def leaks(self, found: Filter, weights: Sequence[float] | np.ndarray) -> np.ndarray:
        """How much of each curve, in any other response, enters each subject's estimate."""
        contrast = self._balance @ np.asarray(weights, dtype=float)
        others = np.eye(len(contrast)) - np.outer(contrast, contrast) / (contrast @ contrast)
        seen = np.einsum("jab,jb->ja", self._gram, found.columns[..., 0])
        seen = seen.reshape(len(seen), len(contrast), -1) @ self._curves
        return (others @ self._balance @ seen).reshape(len(seen), -1)[found.usable]


class FlexibleIsolator:
    """For our tests: the response in the templates' curves, and its neighbours in seven.

    What seven leave of an odd neighbour averages out over subjects whose sequences of events
    differ. If it does not, the neighbours get all the curves, unless that costs too much.
    """

    def __init__(self, gram: np.ndarray, basis: Basis) -> None:
        self._gram, self._curves = gram, templates_of(basis).curves
        self._usual = Isolator(gram, self._curves, self._curves[:, :N_COMPONENTS])

    @cached_property
    def _wider(self) -> Isolator:
        return Isolator(self._gram, self._curves, self._curves)

    def filter(self, weights: Sequence[float] | np.ndarray) -> Filter:
        """For the contrast with these weights on the conditions."""
        usual = self._usual.filter(weights)
        leaks = self._usual.leaks(usual, weights)
        squares = np.sum(leaks**2)
        if np.sum(leaks.sum(axis=0) ** 2) - squares <= _SHARED_LEAK * (len(leaks) - 1) * squares:
            return usual
        wider = self._wider.filter(weights)
        is_cheap = wider.kept.sum() >= _LEAST_KEPT * usual.kept.sum()
        return wider if is_cheap and np.array_equal(wider.usable, usual.usable) else usual


def canonical_isolator(gram: np.ndarray, basis: Basis) -> Isolator:
    """For the ordinary GLM, in which every response is the canonical HRF."""
    canonical = templates_of(basis).curves[:, :1]
    return Isolator(gram, canonical, canonical)


@dataclass(frozen=True)
class Isolated:
    """One contrast in n subjects at V locations. Who cannot estimate it has zeros."""

    design: Filter
    score: np.ndarray
    """(V, n, C)"""
    precision: np.ndarray
    """(V, n)"""

    def subjects(self, chosen: np.ndarray) -> Isolated:
        """The part of some subjects, given as a boolean mask."""
        if chosen.all():
            return self
        design = self.design.subjects(chosen)
        return Isolated(design, self.score[:, chosen], self.precision[:, chosen])

    def along(self, shapes: np.ndarray) -> np.ndarray:
        """Each subject's score for each location's own (V, C) shape: (V, n)."""
        return np.einsum("vjc,vc->vj", self.score, shapes)

    def overlap(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The inner product of two (V, C) shapes under each subject's gram: (V, n)."""
        gram = self.design.gram
        return mixed(regrouped(outer(first, second), -1), gram.reshape(len(gram), -1).T)

    def as_block(self, n_curves: int | None = None) -> Block:
        """As the block of a study with one condition, in its first curves or in all."""
        part = slice(n_curves)
        return Block(self.design.gram[:, part, part], self.score[..., part], self.precision)


def isolate(
    block: Block, weights: Sequence[float], basis: Basis, flexible: bool = True
) -> Isolated:
    """A contrast's part of a block: for our tests, or else as the canonical GLM sees it."""
    design = filter_of(block, weights, basis, flexible)
    return Isolated(design, mixed(block.score, design.columns), block.precision)


def isolate_each(block: Block, basis: Basis) -> list[Isolated]:
    """``isolate`` for every condition, in one matrix product."""
    units = np.eye(block.gram.shape[1] // basis.size).tolist()
    designs = [filter_of(block, unit, basis) for unit in units]
    columns = block.once(
        isolate_each,
        lambda: np.concatenate([x.columns for x in designs], 2, dtype=block.score.dtype),
    )
    scores = np.split(mixed(block.score, columns), len(units), axis=2)
    return [Isolated(*pair, block.precision) for pair in zip(designs, scores, strict=True)]


def filter_of(
    block: Block, weights: Sequence[float], basis: Basis, flexible: bool = True
) -> Filter:
    """The design's part of ``isolate``, which is worked out once for a parcel."""
    make: Callable[..., Isolator | FlexibleIsolator]
    make = FlexibleIsolator if flexible else canonical_isolator
    isolator = block.once(make, lambda: make(block.gram, basis))
    return block.once((make, *weights), lambda: isolator.filter(weights))


def presence(block: Block, basis: Basis) -> np.ndarray:
    """Which subjects can estimate which conditions: (n, L).

    Of conditions that nobody can tell apart a sum may still be estimated, by all who have them.
    """
    units = np.eye(block.gram.shape[1] // basis.size).tolist()
    designs = [filter_of(block, unit, basis) for unit in units]
    return np.column_stack([x.usable if x.usable.any() else x.alone[:, 0, 0] > 0 for x in designs])
