"""Voxels: runs in NIfTI or Analyze files, read a volume at a time, and maps in ``.nii.gz``."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip
from nibabel.affines import voxel_sizes
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError

from ...errors import InputError
from ..formats.images import FilePath, count_volumes, open_volume, stream_volumes
from ..formats.writing import replacing
from .base import FWHM_PER_SIGMA, Files, Frames, Geometry, concatenation_error
from .grid import Grid, Indices, point_name
from .surfaces import Mesh

_VOLUMES_PER_BLOCK = 32


class VolumeGeometry(Geometry):
    """Every voxel of a ``grid``. A run is one 4-D image, or many 3-D images."""

    kind = overlay_kind = "volume"
    noun, needs_mask = "voxel", True
    overlay_cure = "Give a 3-D NIfTI image in the same space"
    mismatch_cure = (
        "Bring all runs to one grid (in fMRIPrep, name a resolution: MNI152NLin2009cAsym:res-2)."
    )

    @classmethod
    def probe(cls, files: Files) -> tuple[Geometry, int]:
        first = open_volume(files[0])
        geometry = cls(Grid.of_image(files[0], first))
        if len(files) == 1:
            if count_volumes(first) == 1:
                raise InputError(
                    f"{files[0]} is a single volume. Give a 4-D image, or all the 3-D images of "
                    "a run."
                )
            return geometry, count_volumes(first)
        seen = {Path(first.file_map["image"].filename)}
        for path in files[1:]:
            image = open_volume(path)
            if count_volumes(first) > 1 or count_volumes(image) > 1:
                raise concatenation_error(files[0], path)
            if not geometry.grid.matches(other := Grid.of_image(path, image)):
                raise InputError(
                    f"{path} has {other.describe()}, but {files[0]} of the same run has "
                    f"{geometry.describe()}. Reslice the run's volumes to one grid."
                )
            if (data_file := Path(image.file_map["image"].filename)) in seen:
                raise InputError(
                    f"{path} repeats a volume of its run. List each volume once, "
                    "and only the .img file of an .hdr/.img pair."
                )
            seen.add(data_file)
        return geometry, len(files)

    @property
    def n_locations(self) -> int:
        return int(np.prod(self.grid.shape))

    def describe(self) -> str:
        return self.grid.describe()

    def location_name(self, index: int) -> str:
        return self.grid.voxel_name(index)

    def location_at(self, xyz: Sequence[float] | np.ndarray) -> int:
        location = int(self.grid.nearest_voxels(np.array([xyz], dtype=float))[0])
        if location < 0:
            raise InputError(
                f"{point_name(xyz)} is outside the grid of {self.describe()}. "
                "Give a point in the space of the images."
            )
        return location

    def places(self, locations: Indices, heading: str) -> dict[str, Any]:
        return dict(zip("xyz", self.grid.coordinates(locations).T, strict=True))

    def unflatten(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*self.grid.shape, *values.shape[1:], order="F")

    def neighbours(self, locations: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        return self.grid.neighbours(self.checked_locations(locations))

    def read_series(self, files: Files, n_volumes: int, locations: np.ndarray) -> np.ndarray:
        return _gather(_volumes(files), locations, n_volumes)

    def read_smoothed(
        self, files: Files, n_volumes: int, locations: np.ndarray, fwhm: float, mesh: Mesh
    ) -> np.ndarray:
        """Smooth whole volumes, as ``nilearn.image.smooth_img`` does.

        A voxel that is ever not finite counts as 0 in every volume, and comes back as NaN. A
        constant voxel comes back as NaN too: it would otherwise pass on its neighbours' signal.
        """
        broken, varies = np.zeros((2, self.n_locations), dtype=bool)
        first = next(_volumes(files)).astype(np.float32)

        def cleaned() -> Iterator[np.ndarray]:
            for volume in _volumes(files):
                values = volume.astype(np.float32)
                varies[:] |= values != first
                broken[:] |= ~np.isfinite(values)
                values[broken] = 0
                yield values

        series = _gather(_smooth(cleaned(), self.grid, fwhm), locations, n_volumes)
        if np.isfinite(first[broken]).any():
            # A voxel that dropped to 0 in mid-run has put a step into its neighbours.
            del series
            series = _gather(_smooth(cleaned(), self.grid, fwhm), locations, n_volumes)
        series[(broken | ~varies)[locations]] = np.nan
        return series

    @classmethod
    def read_overlay(cls, path: FilePath) -> tuple[Geometry, np.ndarray]:
        image = open_volume(path)
        if count_volumes(image) > 1:
            raise InputError(
                f"{path} is 4-D, with {count_volumes(image)} volumes. A mask or an atlas is "
                "one volume; for a probabilistic atlas, give its maximum-probability version."
            )
        (values,) = stream_volumes(path, image)
        return cls(Grid.of_image(path, image)), values

    def resample(self, path: FilePath, source: Geometry, values: np.ndarray) -> np.ndarray:
        return source.grid.sample(values, self.grid.coordinates(np.arange(self.n_locations)))

    def _write(self, stem: Path, frames: Frames, times: Any, intent: str) -> list[Path]:
        path, first = Path(f"{stem}.nii.gz"), next(frames)
        header = _nifti_header(self.grid, first.dtype, times)
        header.set_intent(intent)
        with (
            replacing(path) as partial,
            partial.open("wb") as raw,
            igzip.IGzipFile(filename="", mode="wb", compresslevel=1, fileobj=raw, mtime=0) as out,
        ):
            header.write_to(out)
            for frame in chain([first], frames):
                out.write(frame.data)
        return [path]

    def _read(self, files: Files) -> tuple[Iterable[np.ndarray], bool]:
        image = open_volume(files[0])
        if not Grid.of_image(files[0], image).matches(self.grid):
            raise self._foreign(files[0])
        return stream_volumes(files[0], image), len(image.shape) > 3


def _volumes(files: Files) -> Iterator[np.ndarray]:
    for path in files:
        yield from stream_volumes(path, open_volume(path))


def _gather(volumes: Iterable[np.ndarray], locations: np.ndarray, n_volumes: int) -> np.ndarray:
    series = np.empty((len(locations), n_volumes), np.float32)
    # Transposing a block at a time fills whole cache lines; a column at a time would not.
    block = np.empty((_VOLUMES_PER_BLOCK, len(locations)), np.float32)
    for index, volume in enumerate(volumes):
        row = index % _VOLUMES_PER_BLOCK
        # The locations have been checked, and any mode but "raise" spares NumPy a copy.
        volume.astype(np.float32, copy=False).take(locations, out=block[row], mode="clip")
        if row + 1 == _VOLUMES_PER_BLOCK or index + 1 == n_volumes:
            series[:, index - row : index + 1] = block[: row + 1].T
    return series


def _smooth(volumes: Iterable[np.ndarray], grid: Grid, fwhm: float) -> Iterator[np.ndarray]:
    """Filter each axis by a matrix product, which is several times faster than convolving."""
    from scipy.ndimage import gaussian_filter1d

    sigmas = fwhm / (FWHM_PER_SIGMA * voxel_sizes(grid.affine))
    along_x, along_y, along_z = (
        gaussian_filter1d(np.eye(n), sigma, axis=0).astype(np.float32)
        for n, sigma in zip(grid.shape, sigmas, strict=True)
    )
    nx, ny, nz = grid.shape
    for volume in volumes:
        values = along_y @ (volume.reshape(-1, nx) @ along_x.T).reshape(nz, ny, nx)
        yield (along_z @ values.reshape(nz, -1)).ravel()


def _nifti_header(grid: Grid, dtype: np.dtype, times: np.ndarray | None) -> Any:
    shape = grid.shape if times is None else (*grid.shape, len(times))
    header: Any = Nifti1Header() if max(shape) <= np.iinfo(np.int16).max else Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_sform(grid.affine, grid.space_code)
    try:
        header.set_qform(grid.affine, grid.space_code, strip_shears=False)
    except HeaderDataError:
        # A qform cannot hold a shear, and none is better than a wrong one.
        header.set_qform(grid.affine, 0)
    header.set_xyzt_units("mm", None if times is None else "sec")
    if times is not None:
        steps = np.diff(times) if len(times) > 1 else np.ones(1)
        if not np.allclose(steps, steps.mean(), rtol=1e-3):
            raise ValueError("A NIfTI header can only describe evenly spaced times.")
        header.set_zooms((*voxel_sizes(grid.affine), steps.mean()))
        header["toffset"] = times[0]
    return header
