"""Which volumes of a scan its preprocessed series still has.

XCP-D and other tools cut out dummy scans and high-motion volumes. Taken as evenly spaced, the rest
would drift away from the events, so a series is checked against whatever else knows its length.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...notes import Notes, listed
from ..formats.tables import read_table

_OUTLIER_COLUMNS = ("denoising", "framewise_displacement")
"""Where XCP-D cuts for several reasons, the first marks them all."""
_CUT_FROM_START = "Volumes taken to be dummy scans cut from the start: {count}, in {runs}."
_MOST_DUMMIES = 0.2
"""The largest share of a scan that is taken for dummy scans unless the user says so."""


class ScanLength(NamedTuple):
    """The number of volumes that were acquired, and the raw image or the table that tells it."""

    n_volumes: int
    path: Path


@dataclass(frozen=True)
class Volumes:
    """A scan of ``count`` volumes, numbered from the moment from which onsets count."""

    count: int
    stored: list[int]
    """The volume that each row of the series is."""
    n_dummies: int = 0
    outliers: frozenset[int] = frozenset()

    @property
    def absent(self) -> list[int]:
        return sorted(set(range(self.count)).difference(self.stored))

    @property
    def censored(self) -> set[int]:
        return {*self.absent, *range(min(self.n_dummies, self.count)), *self.outliers}

    def row_volumes(self, n_rows: int) -> list[int] | None:
        """Return the volume of each row of a regressor, whole or cut; None if no length fits."""
        layouts = (range(self.count), range(self.n_dummies, self.count), self.stored)
        return next((list(volumes) for volumes in layouts if len(volumes) == n_rows), None)

    def zero_filled(self, values: np.ndarray) -> np.ndarray:
        """Expand a regressor that fits `row_volumes` to (T,), with 0 for the volumes it lacks."""
        whole = np.zeros(self.count)
        whole[self.row_volumes(len(values))] = values
        return whole


def align_volumes(
    series: str,
    n_rows: int,
    scan: ScanLength | None,
    outliers_table: Path | None,
    dummy_scans: int | None,
    notes: Notes,
) -> Volumes:
    """Find which volume of its scan each row of a series is, or refuse the series.

    Parameters
    ----------
    series, n_rows
        The file, for messages, and the number of volumes that it stores.
    outliers_table
        XCP-D's flags of the volumes that it cut or interpolated.
    dummy_scans
        The number of volumes to censor at the start, which may have been cut. None if not stated.
    """
    is_whole = scan is not None and scan.n_volumes == n_rows
    try:
        flags = None if outliers_table is None else _outlier_flags(outliers_table, series, n_rows)
    except InputError:
        if not is_whole:
            raise
        notes.add(
            "unused-input",
            "The outliers table of {runs} does not fit its series, and is not used.",
        )
        flags = None
    if flags is None:
        volumes = _align_by_length(series, n_rows, scan, dummy_scans, notes)
    else:
        # A confounds table that was cut like the series says nothing more about the scan.
        scan = None if is_whole and n_rows < len(flags) else scan
        volumes = _align_by_outliers(series, n_rows, flags, scan, dummy_scans, notes)
    notes.add(
        "censored",
        "Dummy volumes left out of the fit: {count}, in {runs}.",
        count=len(set(range(volumes.n_dummies)).difference(volumes.absent)),
    )
    return volumes


def with_censored(volumes: Volumes, numbers: Sequence[int], series: str, notes: Notes) -> Volumes:
    """Also censor some volumes of a series, which are counted from 1, or from -1 at its end."""
    if beyond := [number for number in numbers if abs(number) > len(volumes.stored)]:
        raise InputError(
            f"{series} has {len(volumes.stored)} volumes, so it has no volume {listed(beyond)}. "
            "Correct --censor-volumes, in which -1 is the last."
        )
    chosen = {volumes.stored[number - (number > 0)] for number in numbers}
    notes.add("censored", "Volumes censored on request: {count}, in {runs}.", count=len(chosen))
    return replace(volumes, outliers=volumes.outliers | chosen)


def _outlier_flags(path: Path, series: str, n_rows: int) -> np.ndarray:
    table = read_table(path, header_hint=_OUTLIER_COLUMNS)
    # Its multiverse layout puts the hash of the settings after each name.
    named = (name for x in _OUTLIER_COLUMNS for name in table.matching(rf"{x}(_hash-\S+)?"))
    values = table.numbers(column := next(named, _OUTLIER_COLUMNS[-1]))
    if len(odd := np.flatnonzero(~np.isin(values, (0, 1)))):
        raise table.error(odd[0], column, "is neither 0 (kept) nor 1 (cut). Correct it")
    if n_rows not in (len(values), len(values) - values.sum()):
        raise InputError(
            f"{series} has {n_rows} volumes, but {path.name} beside it lists {len(values)} and "
            f"marks {values.sum():g} as cut, so their times are unknown. Use the run's own table."
        )
    return values == 1


def _align_by_outliers(
    series: str,
    n_rows: int,
    flags: np.ndarray,
    scan: ScanLength | None,
    dummy_scans: int | None,
    notes: Notes,
) -> Volumes:
    """XCP-D drops the dummy scans first, so its table of outliers starts after them."""
    n_cut = scan.n_volumes - len(flags) if scan else dummy_scans or 0
    if scan and n_cut < 0:
        raise _too_long_error(series, len(flags), scan)
    if scan and n_cut > _MOST_DUMMIES * scan.n_volumes and n_cut != dummy_scans:
        raise _too_short_error(series, len(flags), scan, "")
    if scan is None and dummy_scans is None:
        notes.add(
            "unknown-dummies",
            "Nothing tells whether dummy scans were cut from the start of {runs}; none are "
            "assumed.",
        )
    notes.add("cut-volumes", _CUT_FROM_START, count=n_cut)
    notes.add(
        "censored",
        "Volumes that the outliers table marks are censored, and the rest keep their times: "
        "{count}, in {runs}.",
        count=int(flags.sum()),
    )
    stored = np.arange(n_rows) if n_rows == len(flags) else np.flatnonzero(~flags)
    outliers = frozenset((n_cut + np.flatnonzero(flags)).tolist())
    n_dummies = max(n_cut, dummy_scans or 0)
    return Volumes(n_cut + len(flags), (n_cut + stored).tolist(), n_dummies, outliers)


def _align_by_length(
    series: str, n_rows: int, scan: ScanLength | None, dummy_scans: int | None, notes: Notes
) -> Volumes:
    if scan is None or scan.n_volumes == n_rows:
        return Volumes(n_rows, list(range(n_rows)), dummy_scans or 0)
    if scan.n_volumes < n_rows:
        raise _too_long_error(series, n_rows, scan)
    if dummy_scans == scan.n_volumes - n_rows:
        notes.add("cut-volumes", _CUT_FROM_START, count=dummy_scans)
        return Volumes(scan.n_volumes, list(range(dummy_scans, scan.n_volumes)), dummy_scans)
    if dummy_scans != 0:
        raise _too_short_error(series, n_rows, scan, "; if from the end, --dummy-scans 0")
    notes.add(
        "cut-volumes",
        "Volumes that are missing are taken to be the last of their scan: {count}, in {runs}.",
        count=scan.n_volumes - n_rows,
    )
    return Volumes(scan.n_volumes, list(range(n_rows)))


def _too_short_error(series: str, n_volumes: int, scan: ScanLength, other_cure: str) -> InputError:
    n_cut = scan.n_volumes - n_volumes
    return InputError(
        f"{series} accounts for {n_volumes} volumes, but {scan.path} has {scan.n_volumes}, so "
        f"their times are unknown. If some were cut from the start, give --dummy-scans {n_cut}"
        f"{other_cure}. To censor more, add --censor-volumes. If they were scrubbed, use the "
        "uncut series with --scrub-fd, or put XCP-D's *_outliers.tsv beside it."
    )


def _too_long_error(series: str, n_volumes: int, scan: ScanLength) -> InputError:
    if scan.path.suffix == ".tsv":
        return row_count_error(scan.path, scan.n_volumes, n_volumes)
    return InputError(
        f"{series} has {n_volumes} volumes, but its raw image {scan.path} has only "
        f"{scan.n_volumes}. It may be several runs joined together, or of another scan."
    )


def row_count_error(path: Path, n_rows: int, n_volumes: int) -> InputError:
    """The error for a table whose rows cannot be matched with its run's volumes."""
    return InputError(
        f"{path} has {n_rows} rows but its run has {n_volumes} volumes. Use the table of this "
        "run; if it lacks only the dummy scans, give their number as --dummy-scans."
    )
