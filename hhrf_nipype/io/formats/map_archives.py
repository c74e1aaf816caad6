"""Arrays under their keys in one file, which is written and read a few rows at a time.

It is a NumPy ``.npz``: row i of ``keys`` has the fields of the ``MapKey`` of the array ``i``.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import IO
from zipfile import ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy

from ...model.maps import LazyMaps, MapKey
from .images import reading, require_files


def write_archive(path: Path, arrays: Iterable[tuple[MapKey, int, Iterable[np.ndarray]]]) -> None:
    """Write arrays, each given as its key, its number of rows, and those rows in pieces."""
    keys: list[MapKey] = []
    with ZipFile(path, "w") as archive:

        def write(name: str, n_rows: int, pieces: Iterable[np.ndarray]) -> None:
            with archive.open(ZipInfo(f"{name}.npy"), "w", force_zip64=True) as stream:
                for number, piece in enumerate(map(np.ascontiguousarray, pieces)):
                    if not number:
                        header = npy.header_data_from_array_1_0(piece)
                        header["shape"] = (n_rows, *piece.shape[1:])
                        npy.write_array_header_1_0(stream, header)
                    stream.write(piece.tobytes())

        for key, n_rows, pieces in arrays:
            write(str(len(keys)), n_rows, pieces)
            keys.append(key)
        write("keys", len(keys), [np.array(keys, str)])


class MapArchive(LazyMaps):
    """Open what ``write_archive`` wrote. A damaged array fails its checksum."""

    def __init__(self, path: Path) -> None:
        require_files([path])
        self._path = path
        with reading(path), ZipFile(path) as archive, archive.open("keys.npy") as stream:
            keys = npy.read_array(stream).tolist()
        self._names = {MapKey(*fields): f"{number}.npy" for number, fields in enumerate(keys)}
        super().__init__({key: partial(self._read, key) for key in self._names})

    def pieces(self, key: MapKey, n_rows: int) -> Iterator[np.ndarray]:
        """Yield an array some rows at a time."""
        with reading(self._path), ZipFile(self._path) as zipped:
            yield from _pieces(zipped.open(self._names[key]), n_rows)

    @cached_property
    def _whole(self) -> dict[MapKey, np.ndarray]:
        with reading(self._path), ZipFile(self._path) as zipped:
            return {key: npy.read_array(zipped.open(name)) for key, name in self._names.items()}

    def _read(self, key: MapKey) -> np.ndarray:
        return self._whole[key]


def _pieces(stream: IO[bytes], n_rows: int) -> Iterator[np.ndarray]:
    npy.read_magic(stream)
    shape, _, dtype = npy.read_array_header_1_0(stream)
    while piece := stream.read(n_rows * dtype.itemsize * int(np.prod(shape[1:]))):
        yield np.frombuffer(piece, dtype).reshape(-1, *shape[1:])
