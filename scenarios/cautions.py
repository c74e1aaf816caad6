"""What the caution map marks, where the truth is known."""

from dataclasses import replace

import numpy as np

from hhrf_nipype import fit_arrays
from hhrf_nipype.model.inference.caution import MAYBE_TIMING, TOO_EARLY

from .catalogue import events
from .recipes import double_gammas

N_SHAPES = 50


def task_locked_motion(scenario, size, window, count, seed):
    """The share of artefacts that are found, the share of those that are marked as too early, and
    the share of the real findings that have any caution.

    A fifth of the locations change by ``size`` noise SDs during a ``window`` of seconds after each
    onset, by a factor with an SD of 0.5 between subjects. Two fifths respond, as vessels do.
    """
    rng, shapes = np.random.default_rng([seed, 1]), double_gammas(2 * N_SHAPES, seed)
    silent = np.zeros((3 * N_SHAPES, shapes.shape[1]))
    scenario = replace(scenario, responses=np.vstack([silent, shapes]))
    subjects, kind = scenario.draw(count, seed)[0], scenario.regions(count) // N_SHAPES
    for (run,) in subjects.values():
        times = run.start_time + run.tr * np.arange(len(run.series))
        since = times[:, None] - run.events["a"][:, 0]
        moves = np.any((since >= window[0]) & (since < window[1]), axis=1)
        run.series[np.ix_(moves, kind == 0)] += size * rng.normal(1, 0.5, np.sum(kind == 0))
    results = fit_arrays(subjects)
    found, caution = results.get("fdr_z", contrast="a") != 0, results.get("caution", contrast="a")
    marked = caution[found & (kind == 0)] & TOO_EARLY > 0
    return found[kind == 0].mean(), marked.mean(), np.mean(caution[found & (kind > 2)] > 0)


def lagged_difference(lag, heights, count, seed):
    """The share of differences with p < 0.05, and of those, the share marked as perhaps timing."""
    means = dict(zip("ab", heights, strict=True))
    scenario = replace(events("ab", (2, 4)), means=means, lags={"a": lag})
    results = fit_arrays(scenario.draw(count, seed)[0], contrasts={"d": "a - b"})
    found = results.get("p", contrast="d") < 0.05
    return found.mean(), np.mean(results.get("caution", contrast="d")[found] & MAYBE_TIMING > 0)
