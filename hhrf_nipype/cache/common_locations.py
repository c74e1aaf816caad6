"""The locations that every subject has, and how many are lost through each subject alone."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.geometry import geometry_from_dict
from ..io.geometry.atlases import Overlay
from ..io.geometry.mesh_files import MeshFiles, read_mesh
from ..io.geometry.regions import Region, RegionReader
from ..io.geometry.table import TableGeometry
from ..io.study.coverage import note_lacking
from ..notes import Notes, stored_notes
from ..options import ImageOptions
from ..routes import Route
from .array_files import load_arrays

_COSTLY = 0.05


def select_locations(grid: Mapping[str, Any], series_files: Mapping[str, str]) -> dict[str, Any]:
    """Intersect the subjects' usable locations, and return the content of SelectLocations' file.

    Parameters
    ----------
    grid
        The content of PrepareStudy's ``grid_file``.
    series_files
        By subject, in the study's order.
    """
    geometry, images = geometry_from_dict(grid["geometry"]), ImageOptions(**grid["images"])
    labels, atlas, mesh = None, None, None
    if grid["mesh"]:
        files = MeshFiles(**grid["mesh"])
        mesh = {"description": files.description, "surfaces": read_mesh(files, geometry)}
    if regions := [Region(**fields) for fields in grid["regions"]]:
        drawn, names = RegionReader(images, geometry).as_atlas(regions, grid["subjects"])
        atlas = {"geometry": geometry.to_dict(), "labels": drawn, "names": names}
        geometry = TableGeometry(regions=tuple(names.values()))
    elif images.atlas:
        overlay = Overlay(images.atlas, geometry)
        labels, names = overlay.labels, overlay.names
        atlas = {"geometry": geometry.to_dict(), "labels": labels, "names": names}

    n_usable, signal = np.zeros(geometry.n_locations, dtype=int), np.zeros(geometry.n_locations)
    for path in series_files.values():
        locations, mean, _ = _usable(path)
        n_usable[locations] += 1
        signal[locations] += mean
    selected = np.flatnonzero(n_usable == len(series_files))
    lacked_by_one = n_usable == len(series_files) - 1
    coverage: list[dict[str, Any]] = []
    lacking: dict[str, list[str]] = defaultdict(list)
    for subject, path in series_files.items():
        locations, _, unusable = _usable(path)
        for row in np.setdiff1d(np.arange(len(geometry.regions)), locations):
            lacking[geometry.regions[row]].append(subject)
        cost = lacked_by_one.sum() - lacked_by_one[locations].sum()
        coverage.append(
            {"subject": subject, "usable": len(locations), "unusable": unusable, "cost": int(cost)}
        )
    if not len(selected):
        worst = max(coverage, key=lambda row: (row["cost"], -row["usable"]))["subject"]
        raise InputError(
            f"No location is usable in every subject; subject {worst} costs the most. Check the "
            "masks and the registration; give --brain-mask to replace the masks, or "
            f"--exclude sub-{worst}."
        )
    # Every later step hashes this file, and the command shares its cache with workflows.
    notes = Notes(route=Route(in_python=True))
    unsaid = {name: own for name, own in lacking.items() if name not in grid["outside"]}
    if not grid["geometry"]["names"]:
        _note_unusable(coverage, notes)
    _note_coverage(coverage, len(selected), unsaid, notes)
    return stored_notes(notes.sentences()) | {
        "geometry": geometry.to_dict(),
        "locations": selected,
        "labels": None if labels is None else labels[selected],
        "atlas": atlas,
        "mesh": mesh,
        "mean_signal": signal[selected] / len(series_files),
        "coverage": coverage,
        "n_in_any": int(np.count_nonzero(n_usable)),
    }


def _usable(series_file: str) -> tuple[np.ndarray, np.ndarray, int]:
    """A subject's usable locations, their mean signal, and the number that are not usable."""
    stored = load_arrays(series_file, "series")
    usable = np.all([run["usable"] for run in stored["runs"]], axis=0)
    mean = np.mean([run["mean"][usable] for run in stored["runs"]], axis=0)
    left_out = np.unique(np.concatenate([run["left_out"] for run in stored["runs"]]))
    return stored["locations"][usable], mean, len(left_out)


def _note_unusable(coverage: list[dict[str, Any]], notes: Notes) -> None:
    affected = [f"{row['subject']} ({row['unusable']})" for row in coverage if row["unusable"]]
    notes.add(
        "unusable-locations",
        "Locations that are constant, not finite, or too dim for percent signal change are left "
        "out. By subject: {names}.",
        count=len(affected),
        names=affected,
    )


def _note_coverage(
    coverage: list[dict[str, Any]], count: int, lacking: Mapping[str, list[str]], notes: Notes
) -> None:
    costly = [f"{r['subject']} ({r['cost']})" for r in coverage if r["cost"] > _COSTLY * count]
    cause = f"Some subjects alone cost the analysis many locations ({count} remain): {{names}}."
    notes.add("coverage", cause, count=len(costly), names=costly)
    note_lacking(lacking, notes)
