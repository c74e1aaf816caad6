"""What a run's series show before any fit: outlying volumes, overflow, and copies."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...notes import Notes
from ...options import ModelOptions
from ...phrases import span
from ..hrf import family
from ..hrf.basis import basis_of
from ..numerics.linalg import SD_PER_MAD, block_diagonal, orthonormal_span, remove
from ..subject.acquisition import Acquisition, check_enough_volumes
from ..subject.design import Design
from ..subject.least_squares import RunData
from .copies import find_copies, note_copies, signature

LARGEST_RESPONSE = 10.0
"""Percent. Large veins reach it in single subjects, but no mean over subjects or places does."""
_MOST_LOCATIONS = 2000  # Their mean has a fiftieth of a location's noise.
_FAR, _NEAR = 10.0, 5.0
"""Robust SDs of a mean series. Few measured runs reach the first, and no noise the second."""
_LEAST_CHANGE = 0.05  # Of the signal. Breaths and head motion move people's mean by up to 3%.
_LEAST_UNEXPLAINED = 0.25  # The smooth components miss far less of a response.
_WRAPPED = 0.9  # Of the largest value. Noise round a positive mean falls less far below 0.


def screen(
    run: Acquisition,
    conditions: Sequence[str],
    series: np.ndarray,
    rows: np.ndarray,
    options: ModelOptions,
) -> RunData:
    """Build a run's design with its outlying volumes censored, and record what was found.

    Parameters
    ----------
    series, rows
        (locations, T), and the (V,) rows that are analysed.
    """
    design = run.design(conditions, options)
    sample = series[rows[:: -(-len(rows) // _MOST_LOCATIONS)]]
    outliers = _outlying_volumes(sample.mean(axis=0, dtype=float), design, options)
    if outliers:
        run = replace(run, censored=sorted([*run.censored, *outliers]))
        check_enough_volumes(run, run.name)
        design = run.design(conditions, options)
    stored = np.delete(np.arange(run.n_volumes), run.absent)
    is_wrapped = options.scaling == "percent" and np.any(
        sample.min(axis=1) < -_WRAPPED * sample.max(axis=1)
    )
    findings = {
        "n_censored": len(run.censored),
        "outliers": (np.searchsorted(stored, list(outliers)) + 1).tolist(),
        "n_unsettled": int(design.kept.argmax()) if _is_unsettled(outliers, design, run) else 0,
        "is_wrapped": bool(is_wrapped),
        "signatures": [run.motion, signature(sample)],
    }
    return RunData(design, series, rows, findings)


def _outlying_volumes(mean: np.ndarray, design: Design, options: ModelOptions) -> dict[int, float]:
    """By volume, the deviations in the stretches of a (T,) mean series that stand out.

    A stretch is over ``_NEAR`` throughout. It counts if it is also far somewhere, or is bright and
    starts the run. The drift model would follow a long one, so the trend is a resistant line.
    """
    volumes, values = np.flatnonzero(design.kept), mean[design.kept]
    (t0, t1), (y0, y1) = (map(np.median, np.array_split(x, 2)) for x in (volumes, values))
    # A step can tilt that line, and then a level one fits better.
    fits = (x - np.median(x) for x in (values, values - (y1 - y0) / (t1 - t0) * volumes))
    deviations = min(fits, key=lambda x: np.median(np.abs(x)))
    sizes, level = np.abs(deviations), abs(np.median(values))
    spread = SD_PER_MAD * np.median(sizes)
    if not (is_near := sizes > _NEAR * spread).any():
        return {}
    is_odd = np.abs(_unexplained(deviations, design, options)) > _LEAST_UNEXPLAINED * sizes
    if options.scaling == "percent":
        is_odd |= sizes > LARGEST_RESPONSE / 100 * level
    counts = sizes > max(_FAR * spread, _LEAST_CHANGE * level)
    counts[0] |= deviations[0] > 0
    stretches = np.cumsum(~is_near)
    chosen = is_near & np.isin(stretches, stretches[counts & is_near & is_odd])
    return dict(zip(volumes[chosen].tolist(), deviations[chosen].tolist(), strict=True))


def _unexplained(deviations: np.ndarray, design: Design, options: ModelOptions) -> np.ndarray:
    """What smooth responses to the events leave. They get a quarter of the volumes at most."""
    components = family.components(basis_of(options))
    n_conditions = design.task.shape[1] // len(components)
    affordable = max(len(deviations) // (4 * n_conditions), 1)
    task = design.task[design.kept] @ block_diagonal(n_conditions, components[:, :affordable])
    return remove(orthonormal_span(np.c_[np.ones(len(task)), task]), deviations)


def _is_unsettled(outliers: Mapping[int, float], design: Design, run: Acquisition) -> bool:
    """Whether the outliers are just the first volumes, and bright: dummy scans in all but name."""
    is_first = bool(outliers) and max(outliers) < design.kept.argmax() and not run.absent
    return bool(is_first and min(outliers.values()) > 0)


def note_findings(runs: Sequence[Mapping[str, Any]], notes: Notes) -> None:
    """Warn of what ``screen`` found. Each run has its findings and its ``name``."""
    first = max(run["n_unsettled"] for run in runs)
    for run in runs:
        own, count = notes.about(run["name"]), len(run["outliers"])
        if run["n_unsettled"]:
            cause = (
                "The first volumes of {runs} are brighter than the rest, as before the signal has "
                "settled. They were censored: {count} in all, up to volume {first}."
            )
            own.add("bright-start", cause, count=count, first=first)
        else:
            cause = (
                "Volumes whose mean is far from their run's were censored: {count} in all. "
                "Counted from 1, they are {names}."
            )
            own.add(
                "outlying-volumes",
                cause,
                count=count,
                names={x: [run["name"]] for x in _spans(run)},
            )
        cause = "Some series of {runs} jump from their largest values to as large negative ones."
        own.add("wrapped-values", cause, count=run["is_wrapped"])
    motion, series = ({run["name"]: run["signatures"][k] for run in runs} for k in (0, 1))
    note_copies("series", series, notes, known=find_copies(motion))


def _spans(run: Mapping[str, Any]) -> list[str]:
    """A run's outliers, such as ``7`` and ``148 to 150``."""
    volumes = np.array(run["outliers"])
    stretches = np.split(volumes, np.flatnonzero(np.diff(volumes) > 1) + 1)
    return [span(own.tolist()) for own in stretches if len(own)]
