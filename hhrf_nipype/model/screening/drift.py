"""How much of each condition the drift model takes, and which cut-off would spare it."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from ...notes import Notes
from ...phrases import percent
from ..hrf import family
from ..hrf.basis import Basis
from ..numerics.linalg import remove
from ..subject.acquisition import Acquisition
from ..subject.design import convolve, noise_span

_MUCH, _LITTLE = 0.5, 0.2
"""Shares of a regressor's variance. The first doubles the subjects that are needed; 128 s takes
the second from ordinary designs."""
_PERIODS = (64, 100, 128, 200, 300, 400, 500, 750, 1000, 1500, 2000, 4000)
_COSINE = re.compile(r"cosine_?\d+", re.IGNORECASE)
_MOST_SUBJECTS = 8  # Subjects' designs are alike, so a few give the median.

_Regressors = list[list[tuple[Acquisition, np.ndarray]]]
"""By subject, each run with its (T, conditions) canonical regressors."""


def note_drift(subjects: Mapping[str, Sequence[Acquisition]], basis: Basis, notes: Notes) -> None:
    """Warn of the conditions whose canonical regressor is mostly taken for drift."""
    step = -(-len(subjects) // _MOST_SUBJECTS)
    regressors = [
        [(run, _canonical(run, basis)) for run in own if run.events]
        for own in list(subjects.values())[::step]
    ]
    lost = {name: share for name, share in _shares_lost(regressors).items() if share > _MUCH}
    if not lost:
        return
    for period in (*_PERIODS, 0):
        shares = _shares_lost(regressors, period)
        if (left := max(map(shares.__getitem__, lost))) <= _LITTLE:
            break
    has_columns = any(_cosines(run) for own in regressors for run, _ in own)
    notes.add(
        "drift-columns" if has_columns else "drift",
        "The drift model takes much of the variance of {names}, whose response is about as slow "
        "as drift. That costs power, and can reverse the sign of a response that builds up.",
        names={name: [percent(share)] for name, share in lost.items()},
        period=period,
        hertz=f"{1 / period:.2g}" if period else 0,
        share=f"{left:.0%}",
    )


def _canonical(run: Acquisition, basis: Basis) -> np.ndarray:
    times = run.start_time + run.tr * np.arange(run.n_volumes)
    columns = [convolve(basis, rows, times) for rows in run.events.values()]
    return (np.array(columns) @ family.canonical(basis)).T


def _cosines(run: Acquisition) -> list[list[float]]:
    return [values for name, values in run.confounds.items() if _COSINE.fullmatch(name)]


def _shares_lost(regressors: _Regressors, period: float | None = None) -> dict[str, float]:
    """By condition, the median subject's share; under a ``period``, or the runs' own model."""
    shares = defaultdict[str, list[float]](list)
    for runs in regressors:
        squares: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
        for run, columns in runs:
            kept = ~np.isin(np.arange(run.n_volumes), run.censored)
            model = (_cosines(run), run.high_pass) if period is None else ([], period)
            centred = (columns - columns[kept].mean(axis=0)) * kept[:, None]
            both = centred, remove(noise_span(kept, run.tr, *model), centred)
            for name, own in zip(run.events, np.square(both).sum(axis=1).T, strict=True):
                squares[name] += own
        for name, (whole, left) in squares.items():
            shares[name] += [1 - left / whole] if whole else []
    return {name: max(float(np.median(own)), 0) for name, own in shares.items() if own}
