"""A grid of voxels. They are numbered in Fortran order, as on disk."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.nifti1 import Nifti1Pair
from nibabel.orientations import aff2axcodes

from ..formats.images import FilePath, affine_in_mm

TOLERANCE_MM = 0.01
"""Grids are the same if no voxel is further than this from its counterpart."""
_ALIGNED_SPACE = 2

Indices = Sequence[int] | np.ndarray


@dataclass(frozen=True, eq=False)
class Grid:
    """The voxels of a volume, or of a CIFTI file's subcortex. Without a shape there are none."""

    shape: tuple[int, ...] = ()
    affine: np.ndarray = field(default_factory=lambda: np.eye(4))
    """From voxel indices to millimetres."""
    space_code: int = _ALIGNED_SPACE
    """NIfTI's code for the space that ``affine`` leads to; 4 is MNI."""

    @classmethod
    def of_image(cls, path: FilePath, image: Any) -> Grid:
        """Take the grid from the header of a NIfTI or Analyze image. ``path`` is for messages."""
        code = _ALIGNED_SPACE
        if isinstance(image, Nifti1Pair):
            code = int(image.header["sform_code"] or image.header["qform_code"])
        return cls(tuple(int(n) for n in image.shape[:3]), affine_in_mm(path, image), code)

    def matches(self, other: Grid, within_voxels: float = 0.0) -> bool:
        """Whether each voxel is at the same place in both, give or take part of a voxel."""
        if self.shape != other.shape or not self.shape:
            return self.shape == other.shape
        corners = list(itertools.product(*[(0, n) for n in self.shape]))
        shifts = apply_affine(self.affine, corners) - apply_affine(other.affine, corners)
        if np.linalg.norm(shifts, axis=1).max() <= TOLERANCE_MM:
            return True
        in_voxels = shifts @ np.linalg.pinv(other.affine[:3, :3]).T
        return bool(np.abs(in_voxels).max() < within_voxels)

    def describe(self) -> str:
        """A phrase for messages and reports."""
        axes, first = "".join(aff2axcodes(self.affine)), point_name(self.affine[:3, 3])
        sizes = _join(voxel_sizes(self.affine), " x ")
        return f"{_join(self.shape, ' x ')} voxels of {sizes} mm ({axes}, the first at {first})"

    def voxel_name(self, index: int) -> str:
        """Name a voxel by its centre."""
        return point_name(self.coordinates([index])[0].round(1))

    def voxels(self, indices: Indices) -> np.ndarray:
        """Convert flat indices to (n, 3) voxel indices."""
        flat = np.asarray(indices, dtype=np.intp)
        return np.column_stack(np.unravel_index(flat, self.shape, order="F"))

    def coordinates(self, indices: Indices) -> np.ndarray:
        """Convert flat indices to the (n, 3) centres of their voxels, in millimetres."""
        return apply_affine(self.affine, self.voxels(indices))

    def nearest_voxels(self, points: np.ndarray) -> np.ndarray:
        """Flat indices of the voxels that hold (n, 3) points in mm; -1 outside the grid."""
        position = apply_affine(np.linalg.inv(self.affine), points)
        # Rounding first sends all points on a border the same way, whatever their float noise.
        voxels = np.floor(position.round(4) + 0.5)
        inside = ((voxels >= 0) & (voxels < self.shape)).all(axis=1)
        return np.where(inside, voxels @ self._strides, -1).astype(np.intp)

    def sample(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Look up a flat image at (n, 3) points in mm, by nearest neighbour; 0 outside."""
        voxels = self.nearest_voxels(points)
        return np.where(voxels >= 0, values[voxels], values.dtype.type(0))

    def neighbours(self, indices: np.ndarray) -> np.ndarray:
        """Voxels that share a face, as (edges, 2) positions among flat indices into the grid."""
        position = np.full(np.prod(self.shape), -1)
        position[indices] = np.arange(len(indices))
        voxels = self.voxels(indices)
        edges = []
        for axis, stride in enumerate(self._strides):
            first = np.flatnonzero(voxels[:, axis] < self.shape[axis] - 1)
            second = position[indices[first] + stride]
            edges.append(np.column_stack([first, second])[second >= 0])
        return np.concatenate(edges)

    @property
    def _strides(self) -> np.ndarray:
        return np.cumprod([1, *self.shape[:2]])


def point_name(xyz: Sequence[float] | np.ndarray) -> str:
    """Write coordinates for a message, such as ``-42, 18, 6 mm``."""
    return f"{_join(xyz, ', ')} mm"


def _join(numbers: Sequence[float] | np.ndarray, separator: str) -> str:
    return separator.join(f"{round(float(number), 3) + 0.0:g}" for number in numbers)
