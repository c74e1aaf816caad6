"""The files that pass between nodes: JSON, and arrays that are memory-mapped.

A file of arrays holds them as ``.npy`` records in a row, then a line of JSON that names them.
An ``.npz`` cannot be mapped; and a folder of ``.npy`` files could not be passed on, hashed or
copied to a DataSink as the one file that the interfaces promise.
"""

import hashlib
import mmap
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
from numpy.lib import format as npy

from ..io.formats.documents import Format
from ..io.formats.images import FilePath
from ..model.maps import MapKey, Maps

WORK_VERSION = 5
"""Work files are a cache, so this may be raised freely. Finished outputs have their own."""
_ARRAY = "__array__"
_Item = TypeVar("_Item")


def save_json(path: Path, kind: str, content: Mapping[str, Any]) -> str:
    """Write a work file that holds no large arrays."""
    return Format(kind, WORK_VERSION).save(path, content)


def load_json(path: FilePath, kind: str) -> dict[str, Any]:
    """Read what ``save_json`` or ``save_plan`` wrote."""
    return Format(kind, WORK_VERSION).load(path)


def save_plan(folder: Path, kind: str, content: Mapping[str, Any]) -> str:
    """Write JSON under a name that holds its digest.

    Plans are written anew on every run. Nodes hash the name and not the file's time, so they run
    again exactly when the content has changed.
    """
    digest = hashlib.sha256(Format(kind, WORK_VERSION).text(content).encode()).hexdigest()[:24]
    return save_json(folder / f"{kind}_{digest}.json", kind, content)


def save_arrays(path: Path, kind: str, content: Mapping[str, Any]) -> str:
    """Write a work file that holds arrays, and return its path.

    Parameters
    ----------
    kind
        What the file is, such as ``"series"``. Readers name it too, and refuse any other file.
    content
        Nested dicts, lists, dataclasses and arrays. A generator's items are written as it yields
        them, so that only one is in memory.
    """
    with path.open("wb") as stream:

        def stored(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return _append_array(stream, np.ascontiguousarray(value))
            if is_dataclass(value):
                value = {field.name: getattr(value, field.name) for field in fields(value)}
            if isinstance(value, Mapping):
                return {name: stored(item) for name, item in value.items()}
            return list(map(stored, value)) if isinstance(value, list | Iterator) else value

        index = Format(kind, WORK_VERSION).text(stored(content))
        stream.write(f"\n{index}".encode())
    return str(path)


def load_arrays(path: FilePath, kind: str) -> dict[str, Any]:
    """Invert ``save_arrays``, with dataclasses as dicts and arrays memory-mapped."""
    return _with_arrays(load_index(path, kind), _memory_map(path))


def load_maps(path: FilePath) -> Maps:
    """Open all the maps of a chunk at once."""
    return {MapKey(*key): values for key, values in load_arrays(path, "maps")["maps"]}


class StoredMaps(Mapping[MapKey, np.ndarray]):
    """The maps of a chunk, opened one at a time so that each leaves memory after its use."""

    def __init__(self, path: FilePath) -> None:
        index = load_index(path, "maps")
        self.path, self.options = path, index["options"]
        self._entries = {MapKey(*key): entry for key, entry in index["maps"]}

    def __getitem__(self, key: MapKey) -> np.ndarray:
        return _with_arrays(self._entries[key], _memory_map(self.path))

    def __iter__(self) -> Iterator[MapKey]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


class OnDemand(Sequence[_Item]):
    """Items that are loaded when asked for, so that a large study never has all its files open."""

    def __init__(self, load: Callable[..., _Item], *arguments: Sequence[Any]) -> None:
        self._load, self._arguments = load, list(zip(*arguments, strict=True))

    def __getitem__(self, index: Any) -> Any:
        return self._load(*self._arguments[operator.index(index)])

    def __iter__(self) -> Iterator[_Item]:
        return (self._load(*arguments) for arguments in self._arguments)

    def __len__(self) -> int:
        return len(self._arguments)


def _append_array(stream: IO[bytes], array: np.ndarray) -> dict[str, Any]:
    # NumPy is slow on unaligned data, and a record's header keeps the alignment of its start.
    stream.write(bytes(-stream.tell() % npy.ARRAY_ALIGN))
    npy.write_array_header_1_0(stream, npy.header_data_from_array_1_0(array))
    entry = {"shape": array.shape, "dtype": array.dtype.str, "offset": stream.tell()}
    stream.write(array.reshape(-1).view(np.uint8).data)
    return {_ARRAY: entry}


def _memory_map(path: FilePath) -> mmap.mmap:
    with Path(path).open("rb") as stream:
        return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)


def _with_arrays(entry: Any, memory: mmap.mmap) -> Any:
    """Copy an entry of a file's index, with views of ``memory`` in the places of its arrays."""
    if isinstance(entry, list):
        return [_with_arrays(item, memory) for item in entry]
    if not isinstance(entry, dict):
        return entry
    if _ARRAY not in entry:
        return {name: _with_arrays(item, memory) for name, item in entry.items()}
    return np.ndarray(**entry[_ARRAY], buffer=memory)


def load_index(path: FilePath, kind: str) -> dict[str, Any]:
    """Read a file as ``load_arrays`` does, but open no array. Do not change what is returned."""
    status = Path(path).stat()
    if not status.st_size:
        raise Format(kind).refusal(path)
    return _read_index(str(path), kind, (status.st_ino, status.st_size, status.st_ctime_ns))


@lru_cache(maxsize=8192)
def _read_index(path: str, kind: str, _revision: tuple[int, ...]) -> dict[str, Any]:
    with _memory_map(path) as memory:
        return Format(kind, WORK_VERSION).parse(memory[memory.rfind(b"\n") + 1 :], path)
