"""The record's tests as tables: one test's FDR clusters, and the peaks of all under each
correction."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...model.contrasts.directions import has_direction, in_words
from ...model.inference.corrections import FAMILY_WISE, FDR, numbered, tables_of
from ...model.maps import MapKey
from ..formats.writing import as_text, write_tsv
from ..geometry.base import Geometry

PEAKS = (
    "Each cluster of each test of height, under each correction, with its peak (1) and subpeaks. "
    "corrected_p is the family-wise p at the peak, and z_threshold the weakest |z| that passes."
)
_Columns = dict[str, list[Any]]
# Programs may read these by position, so new ones go to the end.
_OF_CLUSTERS = (
    *("size", "z", "p", "effect", "effect_se", "peak_time", "width", "shape_p"),
    *("canonical_z", *FAMILY_WISE[::-1], "dof"),
    *("latency", "latency_se", "latency_p", "region", "caution"),
    *("volume_mm3", "peak_time_se"),
)
_OF_TESTS = ("contrast", "group", "versus", "covariate", "term", "correction", "z_threshold")
_OF_PEAKS = (
    *("region", "size", "volume_mm3", "z", "p", "corrected_p", "dof", "effect", "effect_se"),
    *("direction", "peak_time", "peak_time_se", "width", "width_se", "caution", "speck"),
)


def cluster_columns(test: Mapping[str, Any], geometry: Geometry) -> _Columns:
    """Tabulate a test of the record by column, with a row for each cluster that passes the FDR."""
    peaks = test["peaks"] if test["significant"] else []
    names = [name for name in _OF_CLUSTERS if any(name in peak for peak in test["peaks"])]
    return {"cluster": list(range(1, len(peaks) + 1))} | _placed(peaks, names, geometry)


def peak_columns(
    tests: Sequence[Mapping[str, Any]], questions: Mapping[str, Any], geometry: Geometry
) -> _Columns:
    """Tabulate all tests by column, as ``PEAKS`` says. What does not apply is None."""
    rows = [row for test in tests for row in _peak_rows(test, questions)]
    first = {name: [row.get(name) for row in rows] for name in (*_OF_TESTS, "cluster", "peak")}
    return first | _placed(rows, _OF_PEAKS, geometry)


def _peak_rows(test: Mapping[str, Any], questions: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    key = MapKey(**test["key"])
    for correction, clusters in tables_of(test).items():
        about = test["key"] | {"correction": correction.rpartition("_")[0]}
        about["z_threshold"] = min((x["least_z"] for x in clusters), default=None)
        for cluster in numbered(clusters):
            whole = {name: cluster.get(name) for name in ("size", "volume_mm3")}
            whole |= {"cluster": cluster["number"], "speck": int(not cluster["sound"])}
            if has_direction(key, questions):
                whole["direction"] = in_words(key, cluster["z"] > 0, questions)
            for number, peak in enumerate([cluster, *cluster["subpeaks"]], start=1):
                corrected = None if correction == FDR else peak[correction]
                yield peak | about | whole | {"peak": number, "corrected_p": corrected}


def _placed(
    rows: Sequence[Mapping[str, Any]], names: Sequence[str], geometry: Geometry
) -> _Columns:
    columns = geometry.places([row["location"] for row in rows], "place")
    for name in names:
        # Beside coordinates, the name z is taken.
        columns[f"{name}_stat" if name in columns else name] = [row.get(name) for row in rows]
    return columns


def write_columns(path: Path, columns: _Columns) -> None:
    """Write either table as a ``.tsv``."""

    def cell(value: Any) -> str:
        if value is None or isinstance(value, str):
            return as_text(value or "n/a")
        return f"{value:.6g}" if abs(value) < 1e6 else f"{value:.0f}"

    write_tsv(path, columns, (map(cell, row) for row in zip(*columns.values(), strict=True)))
