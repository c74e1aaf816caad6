"""New tests of a finished fit: what is kept of it, and how the stages run again on that.

A test of height or latency sees only step 5's readings, and the designs for who can estimate a
contrast. Regions are so few that their whole summaries are kept too, for all the other tests.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np

from ...options import CHUNK_SIZE, InferenceOptions, ModelOptions
from ..contrasts.hypotheses import Hypotheses
from ..hrf.basis import basis_of
from ..inference.caution import EVIDENCE
from ..inference.multiplicity import Neighbourhood
from ..inference.sign_flips import Flipped, draw_signs, family_wise_maps
from ..inference.subject_curves import curve_makers
from ..maps import POSITION, MapKey, Maps
from ..numerics.linalg import unpack_cholesky
from ..steps.step5.fit import PRESENT, TEMPLATES, WEIGHTS, is_tested_reading
from ..subject.summaries import SubjectSummaries
from . import stages
from .join_chunks import AssembledMaps

Pieces = tuple[MapKey, int, Iterable[np.ndarray]]
"""An array's key, its number of rows, and those rows in pieces."""
_PARCELS, _ROOTS = MapKey("parcels"), MapKey("roots")
_SCORES, _PRECISIONS = MapKey("scores"), MapKey("precisions")


class Archive(Protocol):
    """Gives back what ``to_keep`` yielded."""

    def pieces(self, key: MapKey, n_rows: int) -> Iterator[np.ndarray]: ...

    def __iter__(self) -> Iterator[MapKey]: ...


def to_keep(
    maps: AssembledMaps, subjects: Sequence[SubjectSummaries], with_summaries: bool
) -> Iterator[Pieces]:
    """Yield what ``KeptFit`` needs. Locations are in the order of the summaries."""
    order, n = np.asarray(subjects[0].positions), len(subjects)
    yield POSITION, len(order), [order]
    yield PRESENT, 1, [next(maps.pieces(PRESENT, order))[:1]]
    for key in [*filter(is_tested_reading, maps), *(TEMPLATES, WEIGHTS) * with_summaries]:
        yield key, len(order), maps.pieces(key, order)
    if EVIDENCE in maps:
        yield EVIDENCE, len(order), maps.pieces(EVIDENCE, order)
    # Who can estimate a contrast is the same in every parcel.
    parcels = slice(None) if with_summaries else subjects[0].parcels[:1]
    yield _ROOTS, n, (x.roots[parcels][None] for x in subjects)
    if with_summaries:
        yield _PARCELS, len(order), [subjects[0].parcels]
        yield _SCORES, n, (x.scores["gls"][None] for x in subjects)
        yield _PRECISIONS, n, (x.precision[None] for x in subjects)


class KeptFit:
    """A finished fit, at those of its V locations that are ``wanted``.

    Attributes
    ----------
    subjects
        Their summaries at the wanted locations. Unless ``has_scores``, those are zeros.
    """

    def __init__(self, archive: Archive, wanted: np.ndarray, options: ModelOptions) -> None:
        self._archive, self._options, self.has_scores = archive, options, _SCORES in archive
        order, self._present = self._whole(POSITION), self._whole(PRESENT)
        self._rows, self._positions = wanted[order], (np.cumsum(wanted) - 1)[order]
        count, (_, n, n_conditions) = int(wanted.sum()), self._present.shape
        self._width = n_conditions * basis_of(options).size
        if self.has_scores:
            parcels = self._whole(_PARCELS)[self._rows]
            scores, precisions = (self._whole(x)[:, self._rows] for x in (_SCORES, _PRECISIONS))
        else:
            parcels, precisions = np.zeros(count, dtype=int), np.broadcast_to(1.0, (n, count))
            scores = np.broadcast_to(np.float32(0), (n, count, self._width))
        self.subjects = [
            SubjectSummaries(
                self._positions[self._rows], parcels, precision, roots, {"gls": x}, {}
            )
            for precision, roots, x in zip(precisions, self._whole(_ROOTS), scores, strict=True)
        ]

    def grams(self) -> Iterator[np.ndarray]:
        """Each subject's (LK, LK) information in one parcel."""
        for subject in self.subjects:
            gram = np.empty((self._width, self._width))
            unpack_cholesky(subject.roots[subject.parcels[0]], gram)
            yield gram

    def test(
        self, asked: Hypotheses, inference: InferenceOptions, neighbourhood: Neighbourhood | None
    ) -> list[Maps]:
        """Run the tests and the sign flips, and return their chunks of maps."""
        chunks, model, flipped = [], self._options, dict[MapKey, list[Flipped]]()
        for fitted in self._chunks():
            given = self.subjects, fitted, asked, model, inference
            chunks.append(stages.activation_stage(*given, has_scores=self.has_scores))
            if self.has_scores:
                chunks.append(stages.region_stage(*given))
            if inference.sign_flips:
                for key, own in stages.sign_flip_stage(*given, model.seed).items():
                    flipped.setdefault(key, []).append(own)
        if flipped:
            signs = draw_signs(len(self.subjects), inference.sign_flips, model.seed)
            chunks.append(family_wise_maps(flipped, signs, neighbourhood, inference))
        return chunks

    def _chunks(self) -> Iterator[Maps]:
        keys = [
            x for x in self._archive if is_tested_reading(x) or x in (TEMPLATES, WEIGHTS, EVIDENCE)
        ]
        each = zip(*(self._archive.pieces(key, CHUNK_SIZE) for key in keys), strict=True)
        for number, pieces in enumerate(each):
            span = slice(number * CHUNK_SIZE, (number + 1) * CHUNK_SIZE)
            if (rows := self._rows[span]).any():
                present = np.broadcast_to(self._present, (rows.sum(), *self._present.shape[1:]))
                chunk = {key: piece[rows] for key, piece in zip(keys, pieces, strict=True)}
                yield chunk | {POSITION: self._positions[span][rows], PRESENT: present}

    def _whole(self, key: MapKey) -> np.ndarray:
        return np.concatenate(list(self._archive.pieces(key, CHUNK_SIZE)))


def region_maps(
    maps: AssembledMaps,
    subjects: Sequence[SubjectSummaries],
    hypotheses: Hypotheses,
    options: ModelOptions,
    inference: InferenceOptions,
) -> Mapping[MapKey, np.ndarray]:
    """Run ``region_stage`` on a whole analysis, and add the subjects' own curves."""
    order, basis = np.asarray(subjects[0].positions), basis_of(options)
    keys = [*filter(is_tested_reading, maps), PRESENT, TEMPLATES, WEIGHTS]
    fitted = {key: maps[key][order] for key in keys} | {POSITION: order}
    chunk = stages.region_stage(subjects, fitted, hypotheses, options, inference)
    found = AssembledMaps([chunk], len(order), basis, hypotheses.conditions, inference.fdr)
    found.add(curve_makers(subjects, found, hypotheses, basis))
    return found
