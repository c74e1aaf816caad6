"""All that is known of a run besides its series, and the rules that every input route applies."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError
from ...notes import Notes
from ...options import ModelOptions
from ..hrf.basis import basis_of
from ..hrf.family import N_COMPONENTS
from .design import Design, build_design, noise_span
from .events import Events, Recorded

MIN_TR, MAX_TR = 0.02, 30.0  # Seconds. Beyond these it is in other units.
MIN_HIGH_PASS = 10.0  # Seconds. Less would remove the response, and is likely in Hz.
_SPARE_VOLUMES = 10  # With fewer left over, the noise cannot be estimated.


@dataclass(frozen=True)
class Timing:
    """When the volumes were taken: volume k is at ``start_time + k * tr`` seconds."""

    tr: float
    start_time: float
    timing_source: str
    """Where ``start_time`` came from, as a phrase for the log and the report."""
    timing_assumed: bool = False
    """Whether it is our guess, for want of any statement."""


@dataclass(frozen=True, kw_only=True)
class Nuisance:
    """What a run's design takes besides the events."""

    confounds: dict[str, list[float]] = field(default_factory=dict)
    """Finite series with a value per volume, without the constant."""
    censored: list[int] = field(default_factory=list)
    """Zero-based volumes to leave out."""
    high_pass: float | None = None
    """Cut-off period (s) of the cosine drift model that is added to the confounds."""


@dataclass(frozen=True, kw_only=True)
class Acquisition(Timing, Nuisance):
    """One continuous run."""

    name: str
    """Short and unique in the study, such as ``sub-01_ses-a_run-2``."""
    n_volumes: int
    events: Events
    nuisance_events: Events = field(default_factory=dict)
    """Of conditions that are fitted away, and are not conditions of the study."""
    entities: dict[str, str] = field(default_factory=dict)
    """Its BIDS entities, such as ``ses`` and ``run``, as far as they are known."""
    absent: list[int] = field(default_factory=list)
    """The volumes that were cut from the series. They count in ``n_volumes``, and are censored."""
    recorded: Recorded = field(default_factory=dict)
    last_event: Sequence[float] = (0.0, 0.0)
    """The latest onset and the latest end (s) among the events as given, even past the run's."""
    motion: str = ""
    """The ``copies.signature`` of its head motion, if that is known."""

    def design(self, conditions: Sequence[str], options: ModelOptions) -> Design:
        """The run's design matrices, with the conditions in the given order."""
        return build_design(
            basis_of(options),
            conditions,
            self.events,
            n_volumes=self.n_volumes,
            tr=self.tr,
            start_time=self.start_time,
            confounds=list(self.confounds.values()),
            censored=self.censored,
            high_pass=self.high_pass,
            nuisance_events=self.nuisance_events.values(),
        )


def check_enough_volumes(run: Acquisition, source: str) -> None:
    """Refuse a run whose nuisance regressors leave too little to measure responses and noise."""
    kept = ~np.isin(np.arange(run.n_volumes), run.censored)
    taken = noise_span(kept, run.tr, run.confounds.values(), run.high_pass).shape[1]
    taken += np.count_nonzero(~kept) + N_COMPONENTS * len(run.nuisance_events)
    if run.n_volumes - taken < len(run.events) + _SPARE_VOLUMES:
        fitted_away = ", nuisance conditions" * bool(run.nuisance_events)
        raise InputError(
            f"{source} has {run.n_volumes} volumes, of which {len(run.censored)} are censored. "
            f"With drift{fitted_away} and {len(run.confounds)} confounds, too few are left "
            f"({max(run.n_volumes - taken, 0)}). Use fewer confounds, or censor less."
        )


def stated_timing(
    tr: float, slice_time_ref: float | None, notes: Notes, middle: tuple[float, str] | None = None
) -> Timing:
    """Timing from a fraction of the TR if one is given, and else from the middle of a volume.

    ``middle`` is its time in seconds and how that is known; by default it is half of the TR.
    """
    if slice_time_ref is not None:
        return Timing(tr, slice_time_ref * tr, f"slice time reference of {slice_time_ref:g} TR")
    start_time, rule = middle or (tr / 2, "TR / 2")
    notes.add(
        "assumed-timing",
        f"No StartTime is known for {{runs}}, so each volume is placed at mid-acquisition "
        f"({rule}).",
    )
    source = f"mid-acquisition ({rule}), assumed for want of a StartTime"
    return Timing(tr, start_time, source, timing_assumed=True)


def checked_tr(tr: float, source: str) -> float:
    """Refuse a repetition time that cannot be in seconds."""
    if not MIN_TR <= tr <= MAX_TR:
        raise InputError(
            f"{source} is {tr:g}, outside {MIN_TR:g} to {MAX_TR:g}. "
            "Give it in seconds, not milliseconds."
        )
    return tr


def checked_high_pass(period: float | None, source: str = "The high-pass cut-off") -> float | None:
    """The period in seconds, or None for any of the usual ways to turn the filter off."""
    if period is None or period in (0, -1, math.inf):
        return None
    if not period >= MIN_HIGH_PASS:
        raise InputError(
            f"{source} is {period:g}. Give a period of at least {MIN_HIGH_PASS:g} seconds, "
            "such as 128, not a frequency; 0 turns the filter off."
        )
    return float(period)


def nuisance_of(
    series: Mapping[str, np.ndarray],
    censored: set[int],
    n_volumes: int,
    high_pass: float | None,
    source: str,
    notes: Notes,
) -> Nuisance:
    """Gather finite series. One that marks a single volume censors that volume instead."""
    spikes = {name for name, values in series.items() if np.count_nonzero(values) == 1}
    marked = {int(np.flatnonzero(series[name])[0]) for name in spikes} - censored
    notes.add(
        "censored", "Volumes censored by spike regressors: {count}, in {runs}.", count=len(marked)
    )
    censored = censored | marked
    if len(censored) >= n_volumes:
        raise InputError(f"{source} censors every volume. Censor less.")
    if len(censored) > n_volumes / 2:
        notes.add("heavy-censoring", "More than half of the volumes are censored in {runs}.")
    confounds = {name: values.tolist() for name, values in series.items() if name not in spikes}
    return Nuisance(confounds=confounds, censored=sorted(censored), high_pass=high_pass)
