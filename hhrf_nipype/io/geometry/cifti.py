"""Grayordinates: runs in ``.dtseries.nii``, and maps in ``.dscalar.nii``."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.cifti2.cifti2 import Cifti2Image
from nibabel.cifti2.cifti2_axes import BrainModelAxis, LabelAxis, ScalarAxis, SeriesAxis
from nibabel.nifti2 import Nifti2Header

from ...errors import InputError
from ..formats.images import FilePath, open_cifti, reading
from ..formats.writing import replacing
from .base import Files, Frames, Geometry, Structure, only_file
from .grid import Grid
from .structured import TIME_PREFIX, StructuredGeometry, frame_names

UNLABELLED = "???"
_PREFIX = "CIFTI_STRUCTURE_"


class CiftiGeometry(StructuredGeometry):
    """The vertices of surfaces, and voxels of subcortical structures on a ``grid``."""

    kind, noun = "cifti", "grayordinate"

    @classmethod
    def probe(cls, files: Files) -> tuple[Geometry, int]:
        image = open_cifti(only_file(files))
        geometry = cls.of_image(files[0], image)
        if not isinstance(image.header.get_axis(0), SeriesAxis):
            raise InputError(f"{files[0]} has no time axis. Give a .dtseries.nii file.")
        return geometry, int(image.shape[0])

    def describe(self) -> str:
        return f"{self.n_locations:,} CIFTI grayordinates in {len(self.structures)} structures"

    def read_series(self, files: Files, n_volumes: int, locations: np.ndarray) -> np.ndarray:
        series = np.empty((len(locations), n_volumes), np.float32)
        with reading(files[0]):
            matrix, _ = _open_matrix(files[0])
            # On disk each grayordinate's series is contiguous.
            step = max(1, 2**22 // n_volumes)
            for start in range(0, self.n_locations, step):
                wanted = (locations >= start) & (locations < start + step)
                series[wanted] = matrix[:, start : start + step].T[locations[wanted] - start]
        return series

    @classmethod
    def read_overlay(cls, path: FilePath) -> tuple[Geometry, np.ndarray]:
        image = open_cifti(path)
        source = cls.of_image(path, image)
        if image.shape[0] > 1:
            raise InputError(
                f"{path} holds {image.shape[0]} maps. Extract one with 'wb_command -cifti-merge'."
            )
        values = source.read_map([path]).ravel()
        unlabelled = [key for key, name in label_table(path, image).items() if name == UNLABELLED]
        return source, np.where(np.isin(values, unlabelled), 0, values)

    def _write(self, stem: Path, frames: Frames, times: Any, intent: str) -> list[Path]:
        axes = ScalarAxis(frame_names(stem, times)), self._brain_model_axis()
        image, path = Cifti2Image(np.array(list(frames)), axes), Path(f"{stem}.dscalar.nii")
        image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
        with replacing(path) as partial:
            partial.write_bytes(image.to_bytes())
        return [path]

    def _read(self, files: Files) -> tuple[Iterable[np.ndarray], bool]:
        matrix, xml = _open_matrix(files[0])
        return np.asarray(matrix), f"<MapName>{TIME_PREFIX}".encode() in xml

    @classmethod
    def of_image(cls, path: FilePath, image: Any) -> Geometry:
        """Take the grayordinates from an open image. ``path`` is for messages."""
        with reading(path):
            axis = image.header.get_axis(1)
        if not isinstance(axis, BrainModelAxis):
            raise InputError(
                f"{path} is not a dense CIFTI file. Give the file of vertices and voxels, "
                "or save parcel series as a table with a column per region."
            )
        structures = tuple(_structure(name, model) for name, _, model in axis.iter_structures())
        if axis.affine is None:
            return cls(structures=structures)
        volume = image.header.get_index_map(1).volume
        exponent = volume.transformation_matrix_voxel_indices_ijk_to_xyz.meter_exponent
        affine = np.diag([10.0 ** (exponent + 3)] * 3 + [1]) @ axis.affine
        return cls(Grid(tuple(int(n) for n in axis.volume_shape), affine), structures)

    def _brain_model_axis(self) -> Any:
        """Invert ``of_image``."""
        names, nvertices, grid = [], {}, self.grid
        voxels, vertices = np.full((self.n_locations, 3), -1), np.full(self.n_locations, -1)
        for structure, span in self.spans.items():
            name = _PREFIX + re.sub(r"(?<=.)(?=[A-Z])", "_", structure.name).upper()
            names += [name] * structure.size
            if structure.mesh_size is None:
                voxels[span] = grid.voxels(structure.indices)
            else:
                vertices[span], nvertices[name] = structure.indices, structure.mesh_size
        return BrainModelAxis(names, voxels, vertices, grid.affine, grid.shape, nvertices)


def label_table(path: FilePath, image: Any) -> dict[int, str]:
    """Read the names of a dlabel image by their keys; other images have none."""
    with reading(path):
        axis = image.header.get_axis(0)
    if not isinstance(axis, LabelAxis):
        return {}
    return {int(label): str(name) for label, (name, _colour) in axis.label[0].items()}


def _open_matrix(path: FilePath) -> tuple[Any, bytes]:
    """Return a file's (frames, grayordinates) values, still on disk, and its header's XML.

    It is opened as plain NIfTI-2, since nibabel takes half a second to parse the grayordinates.
    """
    with Path(path).open("rb") as stream:
        header = Nifti2Header(stream.read(Nifti2Header.sizeof_hdr))
        xml = stream.read(header.get_data_offset() - Nifti2Header.sizeof_hdr)
    return ArrayProxy(path, header, mmap=False).reshape(header.get_data_shape()[4:]), xml


def _structure(cifti_name: str, model: Any) -> Structure:
    name = cifti_name.removeprefix(_PREFIX).title().replace("_", "")
    if cifti_name in model.nvertices:
        return Structure.from_indices(name, model.vertex, int(model.nvertices[cifti_name]))
    indices = np.ravel_multi_index(tuple(model.voxel.T), model.volume_shape, order="F")
    return Structure.from_indices(name, np.asarray(indices), None)
