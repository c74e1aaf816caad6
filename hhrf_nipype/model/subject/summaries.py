"""Whitened summaries: all that steps 3 to 5 and the tests need from the series."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ..numerics.layout import locations_fastest, mixed, regrouped
from ..numerics.linalg import per_condition

SEGMENT_BYTES = 30 * 2**20  # Read at once: few reads per subject, in little memory.
BLOCK_BYTES = 2**23  # About the processor's cache.
_MOST_IN_A_BLOCK = 1008  # Whole registers, but no power of two, which the cache handles badly.
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class SubjectSummaries:
    """One subject. Locations are sorted by parcel, so that a chunk is one contiguous read.

    With W the whitening filter and R the projection off the whitened nuisance regressors,
    a location's information is ``precision * gram`` and its score is ``precision * score``.
    """

    positions: np.ndarray
    """(V,) the position of each row among the analysed locations."""
    parcels: np.ndarray
    """(V,) the parcel of each row, ascending."""
    precision: np.ndarray
    """(V,) inverse noise variance, relative to the parcel's."""
    grams: dict[str, np.ndarray]
    """(parcels, LK, LK) each. ``gls`` is X'W'RWX, summed over runs."""
    scores: dict[str, np.ndarray]
    """(V, LK) each. ``gls`` is X'W'RWy, summed over runs."""


@dataclass(frozen=True)
class Remembering:
    """Keeps what was worked out from a parcel's grams for the parcel's other blocks."""

    memory: dict[Hashable, Any] = field(default_factory=dict, kw_only=True, repr=False)

    def once(self, name: Hashable, make: Callable[[], _Value]) -> _Value:
        """What ``make`` returned when it was first asked for under this name."""
        if name not in self.memory:
            self.memory[name] = make()
        return self.memory[name]


@dataclass(frozen=True)
class Block(Remembering):
    """All n subjects at V locations of one parcel."""

    gram: np.ndarray
    """(n, LK, LK)"""
    score: np.ndarray
    """(V, n, LK)"""
    precision: np.ndarray
    """(V, n)"""
    printed_grams: dict[str, np.ndarray] = field(default_factory=dict)
    """Further summaries that only the paper's equations use; see ``whitening.printed_filters``."""
    printed_scores: dict[str, np.ndarray] = field(default_factory=dict)

    def subjects(self, chosen: np.ndarray) -> Block:
        """The block of some subjects only."""
        return Block(
            self.gram[chosen],
            self.score[:, chosen],
            self.precision[:, chosen],
            {name: gram[chosen] for name, gram in self.printed_grams.items()},
            {name: score[:, chosen] for name, score in self.printed_scores.items()},
            memory=self.once(("subjects", chosen.tobytes()), dict),
        )

    def locations(self, chosen: slice | np.ndarray, dtype: type | None = None) -> Block:
        """The block of some locations only, in the memory order of ``numerics.layout``."""

        def cut(values: np.ndarray) -> np.ndarray:
            return locations_fastest(values[chosen], dtype or self.score.dtype)

        printed = {name: cut(score) for name, score in self.printed_scores.items()}
        return replace(
            self, score=cut(self.score), precision=cut(self.precision), printed_scores=printed
        )

    def less(self, response: np.ndarray) -> Block:
        """The block of what remains after a (V, LK) response common to all subjects."""
        dtype, size = self.score.dtype, self.gram.shape[-1]
        rows = self.once(dtype, lambda: self.gram.reshape(-1, size).astype(dtype, copy=False))
        fitted = regrouped(mixed(response.astype(dtype), rows.T), -1, size)
        return Block(self.gram, np.subtract(self.score, fitted, out=fitted), self.precision)

    def within(self, columns: np.ndarray) -> Block:
        """The block of the smaller model whose regressors are X times (LK, m) columns."""
        score = self.score.reshape(-1, len(columns)) @ columns
        return Block(
            columns.T @ self.gram @ columns,
            score.reshape(*self.precision.shape, -1),
            self.precision,
        )

    def in_curves(self, curves: np.ndarray) -> Block:
        """The block of the smaller model in which every response is a mix of (K, C) curves."""
        columns = per_condition(self.gram.shape[1] // len(curves), curves)
        gram = self.once(curves.tobytes(), lambda: columns.T @ self.gram @ columns)
        memory: dict[Hashable, Any] = self.once(("memory", curves.tobytes()), dict)
        score = mixed(
            regrouped(self.score, gram.shape[0] * gram.shape[1] // curves.shape[1], -1), curves
        )
        return Block(gram, regrouped(score, *gram.shape[:2]), self.precision, memory=memory)


def blocks(
    subjects: Sequence[SubjectSummaries], positions: np.ndarray, *, square: bool = True
) -> Iterator[tuple[np.ndarray, Block]]:
    """Yield some locations in cache-sized blocks, each with its positions, in stored order.

    ``square`` is for work that holds an (LK, LK) matrix per location, and needs double precision.
    Other work keeps the precision of the series.
    """
    first = subjects[0]
    rows = np.flatnonzero(np.isin(first.positions, positions))
    size = first.scores["gls"].shape[1]
    parcels = np.asarray(first.parcels[rows])
    per_segment = max(SEGMENT_BYTES // (4 * len(subjects) * size * len(first.scores)), 1)
    per_block = min(BLOCK_BYTES // (4 * len(subjects) * size), _MOST_IN_A_BLOCK)
    if square:
        # Larger blocks let the kernel group locations by which of their variances are zero.
        per_block = min(per_block // 2, 256, 6 * BLOCK_BYTES // (8 * size**2))
    per_block = 16 * max(per_block // 16, 1)
    per_segment = per_block * max(per_segment // per_block, 1)
    for parcel in np.unique(parcels):
        in_parcel = rows[parcels == parcel]
        memory: dict[Hashable, Any] = {}
        for start in range(0, len(in_parcel), per_segment):
            segment_rows = in_parcel[start : start + per_segment]
            segment = replace(_gather(subjects, segment_rows, parcel), memory=memory)
            for offset in range(0, len(segment_rows), per_block):
                part = slice(offset, offset + per_block)
                yield (
                    first.positions[segment_rows[part]],
                    segment.locations(part, float if square else None),
                )


def _gather(subjects: Sequence[SubjectSummaries], rows: np.ndarray, parcel: int) -> Block:
    first, count = subjects[0], len(subjects)
    grams = {name: np.empty((count, *g.shape[1:])) for name, g in first.grams.items()}
    scores = {
        name: np.empty((count, len(rows), s.shape[1]), s.dtype).swapaxes(0, 1)
        for name, s in first.scores.items()
    }
    precision = np.empty((count, len(rows))).T
    contiguous = rows[-1] - rows[0] + 1 == len(rows)
    index = slice(rows[0], rows[-1] + 1) if contiguous else rows
    for j, subject in enumerate(subjects):
        precision[:, j] = subject.precision[index]
        for name, gram in grams.items():
            gram[j] = subject.grams[name][parcel]
        for name, score in scores.items():
            score[:, j] = subject.scores[name][index]
    return Block(grams.pop("gls"), scores.pop("gls"), precision, grams, scores)
