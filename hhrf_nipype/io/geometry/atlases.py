"""Atlases and masks, resampled to the geometry of the data."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path

import numpy as np

from ...errors import InputError, collecting
from ..formats.bids_names import parse_name
from ..formats.images import (
    FilePath,
    Kind,
    file_kind,
    open_cifti,
)
from ..formats.tables import read_table
from . import GEOMETRIES
from .base import Geometry
from .cifti import UNLABELLED, label_table

# Whole numbers come back slightly off from a file of scaled integers.
_INTEGER_TOLERANCE = 0.01
_THRESHOLD_IT = "It looks like a probability or statistic map. Threshold it to 0 and 1."
_BACKGROUND = re.compile(
    r"back.?ground|unknown|unlabel|unclassified|undefined|unassigned|medial.?wall|outside"
    r"|^(bg|none|null|nan?|empty|air|clear( label)?|no.?(label|region|data)|\W*)$",
    re.IGNORECASE,
)


class Overlay:
    """A mask or an atlas, opened to be laid over a ``target`` geometry.

    Parameters
    ----------
    path
        A volume, resampled by nearest neighbour if it is on another grid. Or, for CIFTI and GIFTI
        data, a CIFTI file, matched by structure and vertex number.

    Attributes
    ----------
    source, values
        The file's own geometry, and its (n_locations,) values with 0 for NaN.
    """

    def __init__(self, path: FilePath, target: Geometry) -> None:
        check_overlay(path, kind := file_kind(path), target)
        self.path, self.target = path, target
        self.source, values = GEOMETRIES[kind].read_overlay(path)
        self.values = np.where(np.isnan(values), 0, values)
        if "probseg" in parse_name(Path(path).name)[1].casefold() and len(self.levels) > 1:
            raise InputError(f"{path} has {len(self.levels)} values besides 0. {_THRESHOLD_IT}")

    @cached_property
    def levels(self) -> np.ndarray:
        """Its values other than 0."""
        return np.unique(self.values[self.values != 0])

    @cached_property
    def labels(self) -> np.ndarray:
        """As an atlas: (n_locations,) int32 in the target, with 0 for no region."""
        _require_whole_numbers(
            self.path,
            self.values,
            "An atlas numbers its regions from 1, with 0 elsewhere. Give a discrete segmentation, "
            "resampled by nearest neighbour if at all.",
        )
        return _resample(
            self.path, np.rint(self.values).astype(np.int32), self.source, self.target
        )

    @property
    def mask(self) -> np.ndarray:
        """As a mask: (n_locations,) true where it is neither 0 nor NaN."""
        return as_mask(self.path, self.source, self.values, self.target)

    @property
    def is_mask(self) -> bool:
        """Whether it has one value beside 0, and no name for it, as an atlas might."""
        return len(self.levels) == 1 and self.levels[0] not in self.listed

    @cached_property
    def listed(self) -> dict[int, str]:
        """By label, the names in a dlabel file or a BIDS ``.tsv`` beside it; no background."""
        names = label_table(self.path, open_cifti(self.path)) if self.source.structures else {}
        names = names or (_table_names(table) if (table := names_table(self.path)) else {})
        return {
            label: name
            for label, name in names.items()
            if name != UNLABELLED and (label or not _BACKGROUND.search(name))
        }

    @property
    def is_miscounted(self) -> bool:
        """Whether the names seem to count from 0, and the labels from 1."""
        return 0 in self.listed and round(self.levels[-1]) == max(self.listed) + 1

    @property
    def names(self) -> dict[int, str]:
        """The regions' names by label; their numbers, if each would get its neighbour's name."""
        if self.is_miscounted:
            return {label + 1: str(label + 1) for label in self.listed}
        return {label: name for label, name in self.listed.items() if label}


def read_mask(path: FilePath, geometry: Geometry) -> np.ndarray:
    """Read a file as an ``Overlay``'s mask."""
    return Overlay(path, geometry).mask


def as_mask(
    path: FilePath, source: Geometry, values: np.ndarray, geometry: Geometry
) -> np.ndarray:
    """Bring a mask's values from their ``source`` to a geometry. ``path`` is for messages."""
    inside = values[values != 0]
    if inside.size and not 0 < inside.min() == inside.max():
        _require_whole_numbers(path, values, _THRESHOLD_IT)
        values = np.rint(values)
    return _resample(path, values != 0, source, geometry)


def common_mask(paths: Iterable[FilePath | None], geometry: Geometry) -> np.ndarray:
    """Intersect those masks that are given. An InputError names each bad one."""
    inside = np.ones(geometry.n_locations, dtype=bool)
    problems: list[str] = []
    for path in dict.fromkeys(filter(None, paths)):
        with collecting(problems):
            inside &= read_mask(path, geometry)
    if problems:
        raise InputError(*problems)
    return inside


def region_names(labels: np.ndarray, names: Mapping[int, str]) -> dict[int, str]:
    """A name of its own for every label that occurs, in order; a nameless one gets its number."""
    chosen = {x: names.get(x, str(x)) for x in np.setdiff1d(labels, 0).tolist()}
    counts = Counter(chosen.values())
    return {x: f"{name} ({x})" if counts[name] > 1 else name for x, name in chosen.items()}


def names_table(path: FilePath) -> Path | None:
    """The ``.tsv`` named like an atlas, with or without its ``space``, ``res`` and ``den``."""
    stem = re.sub(r"(\.d(label|scalar))?\.(nii|img|hdr)(\.gz)?$", "", Path(path).name, flags=re.I)
    for dropped in ("", r"_(res|den)-[^_]+", r"_(space|res|den)-[^_]+"):
        candidate = Path(path).with_name(re.sub(dropped, "", stem) + ".tsv")
        if candidate.exists() or candidate.is_symlink():
            return candidate
    return None


def _table_names(path: Path) -> dict[int, str]:
    table = read_table(path, header_hint=("index", "name"))
    if not (table.find("index") and table.find("name")):
        return {}
    names: dict[int, str | None] = {}
    for row, (label, name) in enumerate(
        zip(table.numbers("index"), table.texts("name"), strict=True)
    ):
        if not label.is_integer():
            raise table.error(row, "index", "is not a whole number. Give the label in the atlas")
        if names.setdefault(int(label), name) != name:
            raise table.error(row, "index", "has been given another name above. Keep one")
    return {label: name for label, name in names.items() if name}


def check_overlay(path: FilePath, kind: Kind | None, target: Geometry) -> None:
    """Refuse a mask or an atlas of a kind that does not suit the data, as a volume on surfaces."""
    if kind != target.overlay_kind:
        raise InputError(f"{path} cannot be laid over {target.describe()}. {target.overlay_cure}.")


def atlas_geometry(path: FilePath) -> Geometry:
    """The grid or the grayordinates that an atlas is stored on."""
    return GEOMETRIES["cifti" if file_kind(path) == "cifti" else "volume"].read_overlay(path)[0]


def _require_whole_numbers(path: FilePath, values: np.ndarray, cure: str) -> None:
    values = values[values != 0].astype(float)
    bounded = values.clip(0, np.iinfo(np.int32).max)
    wrong = np.abs(values - np.rint(bounded)) > _INTEGER_TOLERANCE
    if wrong.any():
        raise InputError(f"{path} holds values such as {values[wrong][0]:g}. {cure}")


def _resample(
    path: FilePath, values: np.ndarray, source: Geometry, target: Geometry
) -> np.ndarray:
    if not values.any():
        raise InputError(f"{path} is 0 everywhere. Check how it was made.")
    if source.matches(target):
        return values
    resampled = target.resample(path, source, values)
    if not resampled.any():
        raise InputError(
            f"{path}, with {source.describe()}, does not overlap the data's {target.describe()}. "
            "Give one in the same space as the data."
        )
    return resampled
