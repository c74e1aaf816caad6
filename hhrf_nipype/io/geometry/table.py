"""Named regions: runs in tables with a column per region, and maps in ``.tsv`` files."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..formats.tables import Table, read_table
from ..formats.writing import as_text, write_tsv
from .base import Files, Frames, Geometry, only_file

_ROW_LABEL = re.compile(
    r"unnamed.*|index|t|tr|time([ _]?points?)?|seconds|frame|volume|scan", re.I
)


class TableGeometry(Geometry):
    """Some ``regions``, of which only the names are known. Their maps are read as float64."""

    kind, noun, outside = "table", "region", np.nan
    overlay_cure = "Region tables need no mask or atlas: leave it out"
    mismatch_cure = "Give tables of one atlas."

    @classmethod
    def probe(cls, files: Files) -> tuple[Geometry, int]:
        table = read_table(path := only_file(files))
        names = tuple(table.columns)
        if len(table) < 2:
            raise InputError(
                f"{path} has no time series. Give one row per volume below the header."
            )
        is_numbered = all(map(str.isdecimal, names))
        if is_numbered and list(names) != sorted(set(names), key=int) and _is_like_rows(table):
            raise InputError(
                f"{path} seems to start with values. Add a first row that names the regions; "
                "if the names are numbers, they must be in rising order."
            )
        counters = [name for name in names if _ROW_LABEL.fullmatch(name)]
        for name in counters:
            if len(counters) == len(names) or not _counts_from_start(table, name):
                raise InputError(
                    f"Column {name!r} of {path} looks like row labels, but does not count evenly "
                    "from the first volume. If rows were cut, use the whole table; if it is a "
                    "region, rename it."
                )
        return cls(regions=tuple(x for x in names if x not in counters)), len(table)

    @property
    def n_locations(self) -> int:
        return len(self.regions)

    def describe(self) -> str:
        more = ", ..." if len(self.regions) > 5 else ""
        return f"{len(self.regions):,} regions ({', '.join(self.regions[:5])}{more})"

    def location_name(self, index: int) -> str:
        return self.regions[index]

    def read_series(self, files: Files, n_volumes: int, locations: np.ndarray) -> np.ndarray:
        table = read_table(files[0])
        present = set(table.columns)
        absent = np.full(n_volumes, np.nan)
        names = (self.regions[index] for index in locations)
        columns = [table.numbers(name) if name in present else absent for name in names]
        return np.array(columns, np.float32).reshape(len(locations), n_volumes)

    def _write(self, stem: Path, frames: Frames, times: Any, intent: str) -> list[Path]:
        time_cells = [[]] if times is None else [[f"{time:.10g}"] for time in times]
        rows = (
            [as_text(name), *time, "n/a" if np.isnan(value) else str(value)]
            for name, series in zip(self.regions, np.array(list(frames)).T, strict=True)
            for time, value in zip(time_cells, series, strict=True)
        )
        header = ["region", "value"] if times is None else ["region", "time", "value"]
        return [write_tsv(Path(f"{stem}.tsv"), header, rows)]

    def _read(self, files: Files) -> tuple[Iterable[np.ndarray], bool]:
        with Path(files[0]).open(encoding="utf-8", newline="") as stream:
            header, *rows = csv.reader(stream, delimiter="\t")
        n_times = len(rows) // self.n_locations
        regions = [as_text(name) for name in self.regions for _ in range(n_times)]
        if not rows or [row[0] for row in rows] != regions:
            raise self._foreign(files[0])
        values = np.array([np.nan if row[-1] == "n/a" else float(row[-1]) for row in rows])
        return values.reshape(self.n_locations, n_times).T, "time" in header


def _is_like_rows(table: Table) -> bool:
    """Whether a header of whole numbers repeats one, or has only whole numbers below it."""
    if len(set(table.columns)) < len(table.columns):
        return True
    return not any(np.nan_to_num(table.numbers(name) % 1).any() for name in table.columns)


def _counts_from_start(table: Table, column: str) -> bool:
    values = table.numbers(column)
    step = (values[-1] - values[0]) / (len(values) - 1)
    is_even = step > 0 and np.allclose(np.diff(values), step, rtol=0.05, atol=0)
    return bool(is_even and 0 <= values[0] <= 1.05 * step)
