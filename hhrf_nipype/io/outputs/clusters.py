"""The clusters of a thresholded map: their peaks, and which of them deserve to be featured."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...model.inference.corrections import FAMILY_WISE_LEVEL, Peak
from ...model.pipeline.peaks import label_clusters, spaced_peaks
from ..geometry.base import Geometry
from .landmarks import Landmarks

PEAKS_WITH_CURVES = 3
MOST_SUBPEAKS, SUBPEAK_MM = 3, 8  # As in nilearn. SPM has the same distance.
_LEAST_SIZE = 5
# Where there are few locations, each is large: it may be a parcel, or a voxel of a coarse grid.
_LOCATIONS_PER_LEAST = 500


class ClusterFinder:
    """Find and describe the clusters of (V,) maps, whose rows are ``locations`` of a geometry."""

    def __init__(
        self, geometry: Geometry, locations: np.ndarray, landmarks: Landmarks, fdr: float
    ) -> None:
        self._geometry, self._locations, self._landmarks = geometry, locations, landmarks
        self._areas, self._fdr = geometry.areas(locations), fdr
        self.neighbourhood = geometry.neighbourhood(locations, landmarks.mesh)

    def labels(self, z: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Number the clusters among the ``active`` locations from 0, with -1 elsewhere."""
        labels, positions = np.full(len(z), -1), np.flatnonzero(active)
        labels[positions] = label_clusters(positions, z, self.neighbourhood, self._areas)
        return labels

    def clusters(
        self,
        z: np.ndarray,
        active: np.ndarray,
        columns: Mapping[str, np.ndarray],
        confirmed: np.ndarray,
    ) -> list[Peak]:
        """Make a ``row`` for each cluster's peak, the strongest first.

        Each also has its cluster's ``size``, ``volume_mm3``, weakest ``least_z``, whether it is
        ``sound``, and the rows of its ``subpeaks``.

        Parameters
        ----------
        confirmed
            (V,) true where a family-wise correction is passed. No speck has any such location.
        """
        if not active.any():
            return []
        labels, positions = self.labels(z, active), np.flatnonzero(active)
        positions = positions[np.lexsort((-np.abs(z[positions]), labels[positions]))]
        members = np.split(positions, np.flatnonzero(np.diff(labels[positions])) + 1)
        members.sort(key=lambda own: (-abs(z[own[0]]), own[0]))
        rows = [self.row(own[0], columns) | self._extent(own, z) for own in members]
        mark_sound(rows, len(z), self._fdr, bool(self._geometry.regions))
        is_top = np.zeros(len(z), bool)
        if self.neighbourhood:
            is_top = self.neighbourhood.local_maxima(np.abs(z), labels)
        for row, own in zip(rows, members, strict=True):
            row["sound"] |= bool(confirmed[own].any())
            tops = own[is_top[own] & row["sound"]]
            row["subpeaks"] = [self.row(x, columns) for x in self._spaced(tops)[1:]]
        return rows

    def row(self, position: int, columns: Mapping[str, np.ndarray]) -> Peak:
        """Say where a position is, and give the value of each of some (V,) maps there."""
        location, atlas = int(self._locations[position]), self._landmarks.atlas
        row = {"place": self._geometry.location_name(location), "location": location}
        row |= {name: values[position].item() for name, values in columns.items()}
        if atlas and atlas.names and not self._geometry.regions:
            row["region"] = atlas.names.get(atlas.labels[location], "")
        return row | {"position": int(position)}

    def _extent(self, members: np.ndarray, z: np.ndarray) -> Peak:
        extent = {"size": len(members), "least_z": abs(z[members[-1]].item())}
        volume = self._geometry.voxel_volume(self._locations[members[0]])
        return extent | ({"volume_mm3": volume * len(members)} if volume else {})

    def _spaced(self, tops: np.ndarray) -> np.ndarray:
        if len(tops) < 2:
            return tops
        points = self._geometry.points(self._locations[tops], self._landmarks.mesh)
        return tops[spaced_peaks(points, SUBPEAK_MM, 1 + MOST_SUBPEAKS)]


def mark_sound(peaks: Sequence[Peak], n_locations: int, fdr: float, are_regions: bool) -> None:
    """Say, under ``sound``, whether each cluster is more than the FDR's false discoveries.

    The rate lets a share of all that passes be false, on average, and that shows as specks. So the
    smallest clusters, up to twice that share, are not sound unless they pass Bonferroni's
    correction. Nor is any of under five locations. For regions the rate is about the rows.
    """
    least = min(_LEAST_SIZE, math.ceil(n_locations / _LOCATIONS_PER_LEAST))
    allowed, so_far = 2 * fdr * sum(peak["size"] for peak in peaks), 0
    for peak in sorted(peaks, key=lambda peak: (peak["size"], -peak["p"])):
        so_far += peak["size"]
        is_strong = peak["p"] * n_locations <= FAMILY_WISE_LEVEL
        stands_out = peak["size"] >= least and (so_far > allowed or is_strong)
        peak["sound"] = bool(peak["size"] if are_regions else stands_out)
