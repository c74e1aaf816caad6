"""The regions whose mean series are fitted: masks, atlases' parcels and spheres."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError, collecting
from ...notes import Notes, listed, quoted
from ...options import ImageOptions
from ..formats.images import file_kind, require_files
from ..formats.tables import read_table
from .atlases import Overlay, region_names
from .base import Geometry
from .overlay_checks import check_atlas, check_mask

SUBJECT = "{subject}"
_SPHERE = ("name", "x", "y", "z", "radius")
_ON_THE_SURFACE = 1e-4  # Millimetres, so that rounding drops no voxel at just the radius.


@dataclass(frozen=True)
class Region:
    """One row of a region analysis."""

    name: str
    file: str
    """As the user gave it, perhaps with ``{subject}``."""
    part: str
    """Its name within that file; empty for a mask."""
    label: int
    """Its number in an atlas; 0 for a mask or a sphere."""


class _Part(NamedTuple):
    label: int
    locations: np.ndarray


def region_files(images: ImageOptions, subject: str) -> list[str]:
    """The files that hold one subject's regions."""
    return [name.replace(SUBJECT, subject) for name in images.region_files]


class RegionReader:
    """Read the regions that some options name, at the locations of the data's geometry.

    Given ``notes``, it also checks each image against the ``space`` of the data.
    """

    def __init__(
        self,
        images: ImageOptions,
        geometry: Geometry,
        space: str | None = None,
        notes: Notes | None = None,
    ) -> None:
        self._images, self._geometry, self._space, self._notes = images, geometry, space, notes
        self._parts = lru_cache(2 * len(images.region_files))(self._read)

    def survey(self, subjects: Sequence[str]) -> list[Region]:
        """List the regions that any subject has, in the files' order, with distinct names."""
        problems: list[str] = []
        labels: dict[tuple[str, str], int] = {}
        for file in dict.fromkeys(self._images.region_files):
            for subject in subjects if SUBJECT in file else [""]:
                with collecting(problems):
                    parts = self._of_subject(file, subject)
                    labels |= {(file, name): part.label for name, part in parts.items()}
        if problems:
            raise InputError(*problems)
        names = {(file, part): part or _short_name(file) for file, part in labels}
        taken = Counter(names.values())
        for (file, part), name in names.items():
            if part and taken[name] > 1:
                names[file, part] = f"{name} ({_short_name(file)})"
        name, count = Counter(names.values()).most_common(1)[0]
        if count > 1:
            raise InputError(
                f"{listed(file for (file, _), own in names.items() if own == name)} would each "
                f"give a region named {quoted(name)}. Rename the files; or, if each is one "
                f"subject's, give one path with {SUBJECT} in place of the label."
            )
        return [Region(names[key], *key, label) for key, label in labels.items()]

    def locations(self, regions: Sequence[Region], subject: str) -> list[np.ndarray]:
        """The flat indices of each region in one subject; none if the subject lacks it."""
        none = _Part(0, np.zeros(0, dtype=np.intp))
        return [self._of_subject(x.file, subject).get(x.part, none).locations for x in regions]

    def as_atlas(
        self, regions: Sequence[Region], subjects: Sequence[str]
    ) -> tuple[np.ndarray, dict[int, str]]:
        """Flatten the regions for drawing, to (n_locations,) labels and their names.

        Subjects' own regions show where most of them agree, and small regions lie on large ones.
        """
        counts: list[Counter[int]] = [Counter() for _ in regions]
        for subject in subjects if any(SUBJECT in x.file for x in regions) else [""]:
            for count, own in zip(counts, self.locations(regions, subject), strict=True):
                count.update(own.tolist())
        shown = []
        for count in counts:
            most = max(count.values())
            shown.append([location for location, n in count.items() if 2 * n >= most])
        numbers = [region.label for region in regions]
        if len(set(numbers) - {0}) < len(numbers):
            numbers = list(range(1, len(regions) + 1))
        labels = np.zeros(self._geometry.n_locations, np.int32)
        for k in np.argsort([-len(own) for own in shown], kind="stable"):
            labels[shown[k]] = numbers[k]
        return labels, {n: region.name for n, region in zip(numbers, regions, strict=True)}

    def _of_subject(self, file: str, subject: str) -> dict[str, _Part]:
        try:
            return self._parts(file.replace(SUBJECT, subject))
        except InputError as error:
            cure = f" Or leave the subject out, with --exclude sub-{subject}." * (SUBJECT in file)
            raise InputError(*(problem + cure for problem in error.problems)) from None

    def _read(self, path: str) -> dict[str, _Part]:
        require_files([path])
        if file_kind(path) == "table":
            return _read_spheres(path, self._geometry)
        overlay = Overlay(path, self._geometry)
        is_mask = path != self._images.atlas and overlay.is_mask
        if self._notes:
            (check_mask if is_mask else check_atlas)(overlay, self._space, self._notes)
        if is_mask:
            return {"": _Part(0, np.flatnonzero(overlay.mask))}
        labels, names = overlay.labels, overlay.names
        inside = np.flatnonzero(labels)
        inside = inside[np.argsort(labels[inside], kind="stable")]
        members = np.split(inside, np.flatnonzero(np.diff(labels[inside])) + 1)
        named = region_names(labels, names).items()
        return {name: _Part(n, own) for (n, name), own in zip(named, members, strict=True)}


def _short_name(file: str) -> str:
    """A file's name without its ending and the subject; or else its folder's."""
    stem = re.sub(r"(?i)(\.d(label|scalar))?\.[a-z]+(\.gz)?$", "", Path(file).name)
    names = (re.sub(r"(sub-?)?\{subject\}[_.-]?", "", x) for x in (stem, Path(file).parent.name))
    return next(filter(None, (name.strip("_.-") for name in names)), "region")


def _read_spheres(path: str, geometry: Geometry) -> dict[str, _Part]:
    """A sphere holds the voxels whose centres lie within it, and always the one at its centre."""
    if geometry.kind != "volume":
        raise InputError(
            f"{path} has spheres, which need volumes and not {geometry.describe()}. "
            f"{geometry.overlay_cure}."
        )
    table, grid = read_table(path, header_hint=_SPHERE), geometry.grid
    if (lacking := [x for x in _SPHERE if not table.find(x)]) or not len(table):
        raise InputError(
            f"{path} has no {f'column {listed(lacking)}' if lacking else 'rows'}. A table of "
            f"spheres has the columns {listed(_SPHERE)}, in millimetres. For an atlas, give its "
            "image."
        )
    numbers = np.column_stack([table.numbers(column) for column in _SPHERE[1:]])
    points, spheres = grid.coordinates(np.arange(geometry.n_locations)), {}
    for row, name in enumerate(table.texts("name")):
        centre, radius = numbers[row, :3], numbers[row, 3]
        if not name or name in spheres:
            raise table.error(row, "name", "is empty or used above. Give each sphere its own")
        if np.isnan(numbers[row]).any():
            column = _SPHERE[1 + np.isnan(numbers[row]).argmax()]
            raise table.error(row, column, "is no number. Give it in millimetres")
        if radius < 0:
            raise table.error(row, "radius", "is negative. Give it in millimetres")
        if (middle := grid.nearest_voxels(centre[None])[0]) < 0:
            where = f"has its centre outside the {grid.describe()}"
            raise table.error(row, "name", f"{where}. Give millimetres in the space of the data")
        inside = np.sum((points - centre) ** 2, axis=1) <= (radius + _ON_THE_SURFACE) ** 2
        inside[middle] = True
        spheres[name] = _Part(0, np.flatnonzero(inside))
    return spheres


def region_means(series: np.ndarray, rows: Sequence[np.ndarray], usable: np.ndarray) -> np.ndarray:
    """Average each region's ``rows`` of (n, T) series, less the unusable; NaN if none is left."""
    means = np.full((len(rows), series.shape[1]), np.nan, np.float32)
    for mean, own in zip(means, rows, strict=True):
        if usable[own].any():
            mean[:] = series[own[usable[own]]].mean(axis=0, dtype=np.float64)
    return means
