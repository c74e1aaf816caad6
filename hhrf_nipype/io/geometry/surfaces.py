"""Triangle meshes of the cortex: which vertices touch, and how far apart they are."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

HEMISPHERES = {"L": "CortexLeft", "R": "CortexRight"}


@dataclass(frozen=True)
class Surface:
    """One hemisphere."""

    coordinates: np.ndarray
    """(vertices, 3) in millimetres."""
    faces: np.ndarray
    """(triangles, 3) vertex numbers."""
    is_inflated: bool = False

    def edges(self) -> np.ndarray:
        """The (edges, 2) pairs of vertices, each pair once and the lower first."""
        first, second = self.faces.astype(np.int64), np.roll(self.faces, 1, axis=1)
        count = len(self.coordinates)
        names = np.unique(np.minimum(first, second) * count + np.maximum(first, second))
        return np.column_stack(np.divmod(names, count))

    def face_normals(self) -> np.ndarray:
        """A normal per triangle, as long as twice its area."""
        a, b, c = self.coordinates[self.faces.T].astype(float)
        return np.cross(b - a, c - a)

    def around_vertices(self, values: np.ndarray) -> np.ndarray:
        """For each vertex, the sum of (triangles,) values over the triangles that meet there."""
        return np.bincount(self.faces.ravel(), np.repeat(values, 3), len(self.coordinates))


Mesh = Mapping[str, Surface]
"""Both hemispheres, by the name of their structure."""


def hemisphere_path(stem: Path, side: str, extension: str) -> Path:
    """Name a hemisphere's file, with ``hemi-L`` or ``hemi-R`` where BIDS wants it."""
    entities = stem.name.split("_")
    leading = [n for n, entity in enumerate(entities, 1) if re.match("(sub|ses|task)-", entity)]
    entities.insert(max(leading, default=0), f"hemi-{side}")
    return stem.with_name("_".join(entities) + extension)
