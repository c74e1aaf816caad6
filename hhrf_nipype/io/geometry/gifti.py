"""Vertices: runs and maps in pairs of ``.func.gii`` files."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from ...errors import InputError
from ..formats.images import FilePath, reading
from ..formats.writing import replacing
from .base import Files, Frames, Geometry, Structure
from .structured import TIME_PREFIX, StructuredGeometry, frame_names
from .surfaces import HEMISPHERES, hemisphere_path


class GiftiGeometry(StructuredGeometry):
    """Every vertex of the left hemisphere, then of the right."""

    kind, noun = "gifti", "vertex"
    overlay_cure = (
        f"{StructuredGeometry.overlay_cure}; 'wb_command -cifti-create-label' makes one from a "
        "GIFTI pair"
    )

    @classmethod
    def probe(cls, files: Files) -> tuple[Geometry, int]:
        if len(files) != 2:
            raise InputError(
                f"The run of {files[0]} has {len(files)} GIFTI file(s). "
                "Give two: the left hemisphere, then the right."
            )
        structures, lengths = [], []
        for path, (side, name) in zip(files, HEMISPHERES.items(), strict=True):
            n_vertices, n_volumes = _probe_hemisphere(path, side)
            structures.append(Structure.from_indices(name, np.arange(n_vertices), n_vertices))
            lengths.append(n_volumes)
        if lengths[0] != lengths[1]:
            raise InputError(
                f"{files[0]} has {lengths[0]} volumes but {files[1]} has {lengths[1]}. "
                "Give the two hemispheres of one run."
            )
        return cls(structures=tuple(structures)), lengths[0]

    def describe(self) -> str:
        return f"{' + '.join(f'{own.size:,}' for own in self.structures)} GIFTI vertices"

    def read_series(self, files: Files, n_volumes: int, locations: np.ndarray) -> np.ndarray:
        halves = [np.column_stack([x.data for x in _data_arrays(path)]) for path in files]
        return np.ascontiguousarray(np.concatenate(halves)[locations], np.float32)

    def _write(self, stem: Path, frames: Frames, times: Any, intent: str) -> list[Path]:
        values, names = np.array(list(frames)), frame_names(stem, times)
        if values.dtype == np.float64:
            # GIFTI has no such type, and a tiny p must not become 0.
            smallest = np.finfo(np.float32).tiny
            values = np.where(values > 0, values.clip(min=smallest), values).astype(np.float32)
        paths = [hemisphere_path(stem, side, ".func.gii") for side in HEMISPHERES]
        for path, (structure, span) in zip(paths, self.spans.items(), strict=True):
            # FreeView loads no array that has the intent of a statistic.
            arrays = [
                GiftiDataArray(frame, "none", meta=GiftiMetaData(Name=name))
                for frame, name in zip(values[:, span], names, strict=True)
            ]
            meta = GiftiMetaData(AnatomicalStructurePrimary=structure.name)
            with replacing(path) as partial:
                partial.write_bytes(GiftiImage(meta=meta, darrays=arrays).to_bytes())
        return paths

    def _read(self, files: Files) -> tuple[Iterable[np.ndarray], bool]:
        halves = list(map(_data_arrays, files))
        frames = np.hstack([[array.data for array in half] for half in halves])
        return frames, halves[0][0].meta.get("Name", "").startswith(TIME_PREFIX)


def _data_arrays(path: FilePath) -> list[Any]:
    with reading(path):
        return GiftiImage.from_filename(Path(path)).darrays


def _probe_hemisphere(path: FilePath, side: str) -> tuple[int, int]:
    """The numbers of vertices and volumes in a GIFTI series."""
    shapes, structures = _scan_gifti(path)
    named = re.findall(r"(?:hemi-|\.)([LR])(?=[_.])", Path(path).name)
    if (structures | {HEMISPHERES[letter] for letter in named}) - {HEMISPHERES[side]}:
        raise InputError(
            f"{path} is given as {HEMISPHERES[side]}, but its name or its metadata say otherwise. "
            "Give the left hemisphere, then the right."
        )
    if len(shapes) == 1 and len(shapes[0]) == 2 and shapes[0][1] > 1:
        return shapes[0][0], shapes[0][1]
    if len(shapes) > 1 and len(set(shapes)) == 1 and shapes[0][1:] in ((), (1,)):
        return shapes[0][0], len(shapes)
    raise InputError(f"{path} is not a series of values per vertex. Give a .func.gii time series.")


def _scan_gifti(path: FilePath) -> tuple[list[tuple[int, ...]], set[str]]:
    """The arrays' shapes and the structures named; nibabel would decode all the data for this."""
    shapes, structures = [], set()
    with reading(path), Path(path).open("rb") as stream:
        for _, element in iterparse(stream):
            if element.tag == "MD" and element.findtext("Name") == "AnatomicalStructurePrimary":
                structures.add(element.findtext("Value", "").strip())
            elif element.tag == "DataArray":
                axes = range(int(element.get("Dimensionality", "")))
                shapes.append(tuple(int(element.get(f"Dim{axis}", "")) for axis in axes))
                element.clear()
    return shapes, structures - {"", "Invalid"}
