"""A test's clusters: which of them deserve to be featured, and their table."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.writing import as_text, write_tsv
from ..geometry.base import Geometry
from .landmarks import Atlas

PEAKS_WITH_CURVES = 3
FAMILY_WISE = ("fwe_p", "cluster_fwe_p", "tfce_fwe_p")
FAMILY_WISE_LEVEL = 0.05
_COLUMNS = (
    *("size", "z", "p", "effect", "effect_se", "peak_time", "width", "shape_p"),
    *("canonical_z", *FAMILY_WISE, "dof"),
    *("latency", "latency_se", "latency_p", "region", "caution"),
)
_LEAST_SIZE = 5
# Where there are few locations, each is large: it may be a parcel, or a voxel of a coarse grid.
_LOCATIONS_PER_LEAST = 500


def described_peaks(
    peaks: Sequence[tuple[int, int]],
    columns: Mapping[str, np.ndarray],
    geometry: Geometry,
    locations: np.ndarray,
    atlas: Atlas | None,
    fdr: float,
) -> list[dict[str, Any]]:
    """Make the record's row for each cluster's peak: where it is, its size and its statistics.

    Parameters
    ----------
    peaks
        Each one's row among the (V,) ``locations``, and its cluster's size.
    columns
        By name, a value for each peak.
    """
    rows: list[dict[str, Any]] = [
        {"place": geometry.location_name(int(locations[position])), "size": size}
        | {"location": int(locations[position]), "position": position}
        | {name: values[row].item() for name, values in columns.items()}
        for row, (position, size) in enumerate(peaks)
    ]
    if atlas and atlas.names and not geometry.regions:
        for row in rows:
            row["region"] = atlas.names.get(atlas.labels[row["location"]], "")
    mark_sound(rows, len(locations), fdr, bool(geometry.regions))
    return rows


def mark_sound(
    peaks: Sequence[dict[str, Any]], n_locations: int, fdr: float, are_regions: bool
) -> None:
    """Say, under ``sound``, whether each cluster is more than the FDR's false discoveries.

    The rate lets a share of all that passes be false, on average, and that shows as specks. So the
    smallest clusters, up to twice that share, are not sound unless they pass a family-wise
    correction too. Nor is any of under five locations. For regions the rate is about the rows.
    """
    least = min(_LEAST_SIZE, math.ceil(n_locations / _LOCATIONS_PER_LEAST))
    allowed, so_far = 2 * fdr * sum(peak["size"] for peak in peaks), 0
    for peak in sorted(peaks, key=lambda peak: (peak["size"], -peak["p"])):
        so_far += peak["size"]
        corrected = min(peak["p"] * n_locations, *(peak.get(name, 1) for name in FAMILY_WISE))
        stands_out = peak["size"] >= least and (so_far > allowed or corrected <= FAMILY_WISE_LEVEL)
        peak["sound"] = bool(peak["size"] if are_regions else stands_out)


def cluster_columns(test: Mapping[str, Any], geometry: Geometry) -> dict[str, Any]:
    """Tabulate a test of the record by column, with a row for each cluster that passes the FDR."""
    peaks = test["peaks"] if test["significant"] else []
    columns: dict[str, Any] = {"cluster": list(range(1, len(peaks) + 1))}
    columns |= geometry.places([peak["location"] for peak in peaks], "place")
    for name in filter(test["peaks"][0].__contains__, _COLUMNS):
        # Beside coordinates, the name z is taken.
        columns[f"{name}_stat" if name in columns else name] = [peak[name] for peak in peaks]
    return columns


def write_clusters(path: Path, test: Mapping[str, Any], geometry: Geometry) -> None:
    """Write ``cluster_columns`` as a ``.tsv``."""
    columns = cluster_columns(test, geometry)
    rows = (
        [(as_text(x) or "n/a") if isinstance(x, str) else f"{x:.6g}" for x in row]
        for row in zip(*columns.values(), strict=True)
    )
    write_tsv(path, columns, rows)
