"""Undoing ``SpecifySPMModel(concatenate_runs=True)``.

Left as one session, runs would share a baseline and a drift model, and responses and noise would
cross the borders between them. Nipype appends each run's events and regressors to the last one's,
with the onsets moved by the length of the runs before it, so those lengths give each its own back.
"""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...io.formats.images import header_length
from ...io.geometry import probe
from ...notes import listed, quoted
from .bunches import NipypeRun, as_list

_DECIMALS = 9  # Adding and subtracting a run's length must not push an onset of 0 over a border.
_CURE = "Give subject_info and functional_runs in place of session_info."


def scans_by_run(session: NipypeRun) -> list[list[Any]]:
    """List the images of each run in an entry of ``session_info``.

    Several files are one run if they are its volumes or its hemispheres, and else a run each.
    """
    scans = as_list(session.get("scans"))
    if any(isinstance(entry, list | tuple) for entry in scans):
        return list(map(as_list, scans))
    if len(scans) < 2:
        return [scans]
    if (first := Path(str(scans[0]))).exists():
        are_runs = header_length(first) is not None
    else:
        # Nipype adds a regressor for each run but the last, and those have a value per volume.
        lengths = [len(as_list(x.get("val"))) for x in as_list(session.get("regress"))]
        are_runs = max(lengths, default=0) > len(scans) and first.suffix != ".gii"
    return [[path] for path in scans] if are_runs else [scans]


class Concatenation:
    """A session that holds several runs, each given by its images. It is cut up only once."""

    def __init__(self, session: NipypeRun, runs: list[list[str]]) -> None:
        self._runs, self._separate = runs, cache(partial(_separate, session, runs))

    def session_of(self, files: list[str], units_per_volume: float) -> NipypeRun:
        """Return one run's own session, or raise InputError with one reason.

        Parameters
        ----------
        units_per_volume
            The TR if onsets are in seconds; 1 if they are in scans.
        """
        return self._separate(units_per_volume)[self._runs.index(files)]


def _separate(
    session: NipypeRun, runs: list[list[str]], units_per_volume: float
) -> list[NipypeRun]:
    try:
        borders = np.cumsum([0, *(len(run) if run[1:] else probe(run)[1] for run in runs)])
        regressors = _regressors(as_list(session.get("regress")), borders)
        conditions = _conditions(as_list(session.get("cond")), borders[:-1] * units_per_volume)
    except InputError as error:
        raise InputError(
            f"The runs that are concatenated with {listed(runs[0][:1])} cannot be taken apart: "
            f"{error.problems[0]}"
        ) from None
    pairs = zip(conditions, regressors, strict=True)
    return [{**session, "cond": own, "regress": series} for own, series in pairs]


def _regressors(entries: list[NipypeRun], borders: np.ndarray) -> list[list[NipypeRun]]:
    """Each run's share, less what is constant in it: runs' indicators, other runs' outliers."""
    found: list[list[NipypeRun]] = [[] for _ in borders[1:]]
    for entry in entries:
        if len(values := np.array(as_list(entry.get("val")))) != borders[-1]:
            raise InputError(
                f"the regressor {quoted(str(entry.get('name')))} has {len(values)} values, but "
                f"the images have {' + '.join(map(str, np.diff(borders)))} volumes. {_CURE}"
            )
        for own, part in zip(found, np.split(values, borders[1:-1]), strict=True):
            if (part != part[0]).any():
                own.append({**entry, "val": part})
    return found


def _conditions(entries: list[NipypeRun], starts: np.ndarray) -> list[list[NipypeRun]]:
    """Each run's events, by the time at which they start."""
    found: list[list[NipypeRun]] = [[] for _ in starts]
    onsets = [np.array(as_list(entry.get("onset")), float) for entry in entries]
    owners = [np.searchsorted(starts[1:] - 10.0**-_DECIMALS, times) for times in onsets]
    _check_order(entries, onsets, owners)
    for entry, times, runs in zip(entries, onsets, owners, strict=True):
        for index, own in enumerate(found):
            events = {
                **_share(entry, ["duration", "amplitudes"], runs, index, len(starts)),
                "onset": np.round(times[runs == index] - starts[index], _DECIMALS),
                "pmod": [
                    _share(modulator, ["param"], runs, index, len(starts))
                    for modulator in as_list(entry.get("pmod"))
                ],
            }
            own.append(events)
    return found


def _share(
    entry: NipypeRun, keys: list[str], runs: np.ndarray, index: int, n_runs: int
) -> dict[str, Any]:
    """Cut lists down to the events of one run. Each had a value per event, per run, or for all."""
    own = dict(entry)
    for key in keys:
        values = as_list(entry.get(key))
        if len(values) == len(runs):
            own[key] = [value for value, run in zip(values, runs, strict=True) if run == index]
        elif key != "param" and all(value == values[0] for value in values):
            own[key] = values[:1]
        elif key == "amplitudes" and len(values) == n_runs:
            own[key] = [values[index]]
        else:
            raise InputError(
                f"{quoted(str(entry.get('name')))} has {len(values)} values of {key} for "
                f"{len(runs)} onsets. {_CURE}"
            )
    return own


def _check_order(
    entries: list[NipypeRun], onsets: list[np.ndarray], owners: list[np.ndarray]
) -> None:
    """Refuse events that lay outside their own run, as far as the order of the onsets shows it.

    They now fall into a neighbour, where time then seems to step back. If it does so in the first
    run too, the lists were never sorted, and only a step back over a border tells.
    """
    steps = [np.flatnonzero(np.diff(times) < 0) for times in onsets]
    is_unsorted = any((runs[back] == 0).any() for runs, back in zip(owners, steps, strict=True))
    for entry, times, runs, back in zip(entries, onsets, owners, steps, strict=True):
        if len(telling := back[runs[back] > runs[back + 1]] if is_unsorted else back):
            before, after = times[telling[0] : telling[0] + 2]
            raise InputError(
                f"the onsets of {quoted(str(entry.get('name')))} step back from {before:g} to "
                f"{after:g}, so some may lie outside their own run, as when a scan stopped early. "
                f"{_CURE}"
            )
