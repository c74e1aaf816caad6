"""The maps of all chunks, joined one at a time so that memory does not grow with their number."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from operator import itemgetter

import numpy as np

from ..contrasts.hypotheses import Hypotheses
from ..hrf.basis import Basis
from ..inference.multiplicity import fdr_adjusted, passes_fdr
from ..inference.subject_curves import curve_makers
from ..maps import POSITION, LazyMaps, MapKey
from ..steps.step2_noise import Noise
from ..subject.summaries import SubjectSummaries


class AssembledMaps(LazyMaps):
    """Assemble a whole map when it is looked up, or derive it: FDR maps, curves from splines.

    Parameters
    ----------
    chunks
        The maps of all stages and chunks, each with its ``POSITION`` among ``count`` locations.
    fdr
        The false discovery rate at which ``fdr_z`` is thresholded.
    """

    def __init__(
        self,
        chunks: Sequence[Mapping[MapKey, np.ndarray]],
        count: int,
        basis: Basis,
        conditions: Sequence[str],
        fdr: float,
    ) -> None:
        super().__init__({})
        self._count, samples = count, basis.on_samples.astype(np.float32)
        self._chunks: dict[MapKey, list[Mapping[MapKey, np.ndarray]]] = {}
        for chunk in chunks:
            for key in chunk:
                self._chunks.setdefault(key, []).append(chunk)

        def derive(key: MapKey, function: Callable[..., np.ndarray], *sources: MapKey) -> None:
            self._makers[key] = lambda: function(*map(self._assemble, sources))

        for key in self._chunks:
            if key.quantity == "coefficients":
                derive(key._replace(quantity="response"), lambda x: x @ samples.T, key)
            elif key.quantity == "effect_variances":
                for k, name in enumerate(conditions):
                    derive(MapKey("between_variance", condition=name), itemgetter((..., k)), key)
            if key != POSITION:
                self._makers[key] = partial(self._assemble, key)
            if key.quantity == "z":
                both = key, key._replace(quantity="p")
                derive(key._replace(quantity="fdr_z"), lambda z, p: z * passes_fdr(p, fdr), *both)
            if key.quantity in ("shape_p", "omnibus_p", "latency_p"):
                adjusted = key._replace(quantity=key.quantity.replace("_p", "_fdr_p"))
                derive(adjusted, fdr_adjusted, key)

    def _assemble(self, key: MapKey) -> np.ndarray:
        positions = np.concatenate([chunk[POSITION] for chunk in self._chunks[key]])
        if len(positions) != self._count or np.bincount(positions).max() > 1:
            raise ValueError(f"The chunks of {key.quantity} do not cover each location once.")
        first = self._chunks[key][0][key]
        whole = np.empty((self._count, *first.shape[1:]), first.dtype)
        for chunk in self._chunks[key]:
            whole[chunk[POSITION]] = chunk[key]
        return whole

    def pieces(self, key: MapKey, order: np.ndarray) -> Iterator[np.ndarray]:
        """Yield a map chunk by chunk, in the ``order`` of the summaries' (V,) positions."""
        ranks = np.argsort(order)
        chunks = sorted(self._chunks[key], key=lambda chunk: ranks[chunk[POSITION][0]])
        return (chunk[key] for chunk in chunks)

    def at(self, key: MapKey, positions: np.ndarray) -> np.ndarray:
        """A map at some positions, read a chunk at a time, since it may be too large to join."""
        found: dict[int, np.ndarray] = {}
        for chunk in self._chunks[key]:
            if (is_wanted := np.isin(chunk[POSITION], positions)).any():
                found.update(zip(chunk[POSITION][is_wanted], chunk[key][is_wanted], strict=True))
        return np.array([found[position] for position in positions])


def all_maps(
    chunks: Sequence[Mapping[MapKey, np.ndarray]],
    subjects: Sequence[SubjectSummaries],
    noise: Noise,
    hypotheses: Hypotheses,
    basis: Basis,
    fdr: float,
) -> AssembledMaps:
    """Join a whole analysis: the chunks' maps, those of the noise, and any subjects' curves."""
    maps = AssembledMaps(chunks, len(noise.parcels), basis, hypotheses.conditions, fdr)
    of_noise = {
        MapKey("noise_variance"): lambda: np.array(noise.mean_variance),
        MapKey("noise_autocorrelation"): lambda: np.array(noise.mean_autocorrelation),
    }
    maps.add(of_noise | curve_makers(subjects, maps, hypotheses, basis))
    return maps
