"""The caution map marks what it should, and little else."""

from dataclasses import replace

import numpy as np
import pytest

from hhrf_nipype import fit_arrays
from hhrf_nipype.simulation.studies import sustained_response
from scenarios import measures
from scenarios.catalogue import DIRECTIONS, events
from scenarios.cautions import lagged_difference, task_locked_motion
from scenarios.recipes import CANONICAL, SQUARES, faster

SEED = 0


@pytest.mark.parametrize(("gaps", "size"), [((4, 12), 0.2), ((14, 18), -0.4)])
def test_motion_at_the_events_is_marked_and_responses_are_not(gaps, size):
    scenario = events(gaps=gaps, peak=0.5)
    found, marked, real = task_locked_motion(scenario, size, (0.5, 2.5), 1000, SEED)
    assert found > 0.6 and marked >= 0.9 and real <= 0.05


@pytest.mark.parametrize("peak", [0.3, 0.5])
def test_late_and_long_responses_are_not_marked(peak):
    results = measures.fit(replace(events(peak=peak), responses=SQUARES), 500, SEED)
    found = results.get("fdr_z", contrast="a") != 0
    assert found.mean() > 0.8 and np.mean(results.get("caution", contrast="a")[found] > 0) <= 0.05


def test_wrong_signs_are_marked():
    results = measures.fit(DIRECTIONS["Peak at 3 s, 10 s on and 10 s off"], 1500, SEED)
    z, is_marked = results.get("z", contrast="a"), results.get("caution", contrast="a") > 0
    assert np.sum(z < -2) > 20 and is_marked[z < -2].mean() > 0.8
    assert is_marked[z > 2].mean() < 0.1 and not is_marked[np.abs(z) < 1.9].any()


@pytest.mark.parametrize(("dip", "share"), [(0.7, 1), (0.1, 0)])
def test_a_late_rise_after_a_deep_dip_has_a_doubtful_sign(dip, share):
    responses = sustained_response(7, 1) - dip * CANONICAL
    results = measures.fit(replace(events(peak=2), responses=responses), 400, SEED)
    is_marked = results.get("caution", contrast="a")[results.get("z", contrast="a") > 2] == 1
    assert len(is_marked) > 20 and is_marked.mean() == pytest.approx(share, abs=0.2)
    assert ("doubtful-signs" in [x.code for x in results.warnings]) == bool(share)


def test_a_weak_difference_is_marked_only_where_the_timing_differs():
    assert lagged_difference(3, (0.3, 0.3), 1000, SEED)[1] > 0.5
    found, marked = lagged_difference(0, (0.5, 0.3), 500, SEED)
    assert found > 0.9 and marked <= 0.05


def test_a_doubt_follows_its_condition_into_the_tests_that_it_carries():
    scenario = replace(
        events("ab", (4, 12)), own_responses={"a": faster(3)[0] * 2 / faster(3).max()}
    )
    subjects = replace(scenario, responses=CANONICAL).draw(40, SEED)[0]
    results = fit_arrays(subjects, contrasts={"mostly_a": "3 * a - b", "mostly_b": "a / 9 + b"})
    shares = {x: np.mean(results.get("caution", contrast=x) & 2 > 0) for x in results.contrasts}
    assert min(shares["a"], shares["mostly_a"]) > 0.9
    assert max(shares["b"], shares["mostly_b"]) < 0.1
