"""Whitened summaries: all that steps 3 to 5 and the tests need from the series."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ..numerics.layout import LANES, locations_fastest, matmul, reshape, select_subjects
from ..numerics.linalg import project_grams, unpack_cholesky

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
    roots: np.ndarray
    """(parcels, LK (LK + 1) / 2) the ``pack_cholesky`` of each gram X'W'RWX, summed over runs."""
    scores: dict[str, np.ndarray]
    """(V, LK) each. ``gls`` is X'W'RWy, summed over runs."""
    printed_grams: dict[str, np.ndarray]
    """(parcels, LK, LK) each, for the paper's equations only."""
    findings: list[dict[str, Any]] = field(default_factory=list)
    """Those of each run's ``RunData``, on their way to the warnings."""


@dataclass(frozen=True)
class Memoised:
    """Keeps what was worked out from the design alone, for the other blocks that share it."""

    memo: dict[Hashable, Any] = field(default_factory=dict, kw_only=True, repr=False)

    def cached(self, name: Hashable, make: Callable[[], _Value]) -> _Value:
        """What ``make`` returned when it was first asked for under this name."""
        if name not in self.memo:
            self.memo[name] = make()
        return self.memo[name]


@dataclass(frozen=True)
class Block(Memoised):
    """All n subjects at V locations of one parcel."""

    gram: np.ndarray
    """(n, LK, LK)"""
    score: np.ndarray
    """(V, n, LK)"""
    precision: np.ndarray
    """(V, n)"""
    printed_grams: dict[str, np.ndarray] = field(default_factory=dict)
    """What only the paper's equations use; see ``step2_whitening.printed_filters``."""
    printed_scores: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type of the scores."""
        return self.score.dtype

    def subjects(self, chosen: np.ndarray) -> Block:
        """The block of some subjects only."""
        if chosen.all():
            return self
        memo: dict[Hashable, Any] = self.cached(("subjects", chosen.tobytes()), dict)
        return Block(
            self.cached(("gram", chosen.tobytes()), lambda: self.gram[chosen]),
            select_subjects(self.score, chosen),
            select_subjects(self.precision, chosen),
            {name: gram[chosen] for name, gram in self.printed_grams.items()},
            {name: score[:, chosen] for name, score in self.printed_scores.items()},
            memo=memo,
        )

    def locations(self, chosen: slice | np.ndarray, dtype: type | None = None) -> Block:
        """The block of some locations only, in the memory order of ``numerics.layout``."""

        def cut(values: np.ndarray) -> np.ndarray:
            return locations_fastest(values[chosen], dtype or self.dtype)

        printed = {name: cut(score) for name, score in self.printed_scores.items()}
        score, precision = cut(self.score), cut(self.precision)
        return replace(self, score=score, precision=precision, printed_scores=printed)

    def pooled(self) -> Block:
        """The block of one subject who has everyone's grams and scores, added up."""
        gram = self.cached("pooled gram", lambda: self.gram.sum(axis=0, keepdims=True))
        score = self.score.sum(axis=1, keepdims=True)
        return Block(gram, score, np.ones_like(score[..., 0]), memo=self.cached("pooled", dict))

    def subtract(self, response: np.ndarray) -> Block:
        """The block of the residuals about a (V, LK) response that is common to all subjects."""
        dtype, size = self.dtype, self.gram.shape[-1]
        rows = self.cached(dtype, lambda: self.gram.reshape(-1, size).astype(dtype, copy=False))
        fitted = reshape(matmul(response.astype(dtype), rows.T), -1, size)
        score = np.subtract(self.score, fitted, out=fitted)
        return Block(self.gram, score, self.precision, memo=self.memo)

    def in_curves(self, curves: np.ndarray) -> Block:
        """The block of the smaller model whose responses are in the span of (K, C) curves."""
        gram = self.cached(curves.tobytes(), lambda: project_grams(self.gram, curves))
        memo: dict[Hashable, Any] = self.cached(("memory", curves.tobytes()), dict)
        responses = reshape(self.score, -1, len(curves))
        score = matmul(responses, curves)
        return Block(gram, reshape(score, *gram.shape[:2]), self.precision, memo=memo)


def blocks(
    subjects: Sequence[SubjectSummaries], positions: np.ndarray, *, square: bool = True
) -> Iterator[tuple[np.ndarray, Block]]:
    """Yield locations in cache-sized blocks, each after its (V,) positions, in stored order.

    Parameters
    ----------
    positions
        Those that are wanted, in any order.
    square
        For work that holds an (LK, LK) matrix per location: smaller blocks, of doubles.
        Otherwise they keep the floating-point type of the series.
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
    per_block = LANES * max(per_block // LANES, 1)
    per_segment = per_block * max(per_segment // per_block, 1)
    for parcel in np.unique(parcels):
        in_parcel, (gram, printed) = rows[parcels == parcel], _grams(subjects, parcel)
        memo: dict[Hashable, Any] = {}
        for start in range(0, len(in_parcel), per_segment):
            segment_rows = in_parcel[start : start + per_segment]
            precision, scores = _scores(subjects, segment_rows)
            segment = Block(gram, scores.pop("gls"), precision, printed, scores, memo=memo)
            for offset in range(0, len(segment_rows), per_block):
                piece = slice(offset, offset + per_block)
                block = segment.locations(piece, float if square else None)
                yield first.positions[segment_rows[piece]], block


def _grams(
    subjects: Sequence[SubjectSummaries], parcel: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Unpack each subject's X'X in a parcel, (n, LK, LK); and by name the paper's preset's."""
    first, width = subjects[0], subjects[0].scores["gls"].shape[1]
    shape = len(subjects), width, width
    gram, printed = np.empty(shape), {name: np.empty(shape) for name in first.printed_grams}
    for j, subject in enumerate(subjects):
        unpack_cholesky(subject.roots[parcel], gram[j])
        for name, own in printed.items():
            own[j] = subject.printed_grams[name][parcel]
    return gram, printed


def _scores(
    subjects: Sequence[SubjectSummaries], rows: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    scores = {
        name: np.empty((len(subjects), len(rows), s.shape[1]), s.dtype).swapaxes(0, 1)
        for name, s in subjects[0].scores.items()
    }
    precision = np.empty((len(subjects), len(rows))).T
    contiguous = rows[-1] - rows[0] + 1 == len(rows)
    index = slice(rows[0], rows[-1] + 1) if contiguous else rows
    for j, subject in enumerate(subjects):
        precision[:, j] = subject.precision[index]
        for name, score in scores.items():
            score[:, j] = subject.scores[name][index]
    return precision, scores
