"""Each subject's own curves, heights and latencies, as users test them."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hhrf_nipype import InferenceOptions, ModelOptions, fit_arrays
from hhrf_nipype.model.hrf.basis import Basis
from hhrf_nipype.model.hrf.templates import templates_of
from hhrf_nipype.model.subject.design import build_design
from hhrf_nipype.simulation.studies import jittered
from scenarios import measured_sets, measures
from scenarios.catalogue import events
from scenarios.measures import of_subjects
from scenarios.recipes import double_gammas

SEED = 0
OWN = InferenceOptions(subject_hrfs=True)
WHITE = ModelOptions(ar_order=0, scaling="none")


def test_a_curve_is_the_subjects_own_least_squares_fit():
    subjects, _ = replace(events("ab", (3, 7)), n_subjects=3).draw(4, SEED)
    results, basis = fit_arrays(subjects, model=WHITE, inference=OWN), Basis()
    (run,), curves = subjects["02"], templates_of(basis).curves
    rows = {name: np.c_[own, np.ones(len(own))] for name, own in run.events.items()}
    design = build_design(basis, ["a", "b"], rows, n_volumes=200, tr=2.0, high_pass=128)
    x = np.hstack([design.task @ np.kron(np.eye(2), curves), design.nuisance])
    coefficients, squares, *_ = np.linalg.lstsq(x, run.series, rcond=None)
    samples, inverse = basis.on_samples @ curves, np.linalg.inv(x.T @ x)[12:24, 12:24]
    errors = np.outer(squares / (200 - x.shape[1]), np.diag(samples @ inverse @ samples.T)) ** 0.5
    keys = {"condition": "b", "subject": "02"}
    # The ridge on the finest curves moves it by a small part of its error.
    difference = results.get("unshrunk_response", **keys) - (samples @ coefficients[12:24]).T
    assert np.all(np.abs(difference) <= 0.15 * errors + 1e-9)
    assert_allclose(results.get("unshrunk_response_se", **keys), errors, rtol=0.08, atol=1e-9)


def test_no_other_subject_moves_a_curve():
    subjects, _ = replace(events(), n_subjects=4).draw(6, SEED)
    others = replace(events(peak=-3), n_subjects=4).draw(6, SEED + 1)[0] | {"01": subjects["01"]}
    first, second = (
        fit_arrays(x, inference=OWN, parcels=np.zeros(6, int)).get(
            "unshrunk_response", condition="a", subject="01"
        )
        for x in (subjects, others)
    )
    assert_allclose(first, second, atol=1e-5)


def test_what_the_design_cannot_see_has_a_large_error():
    """With onsets on the volumes and a TR of 5 s, six points must carry twelve curves."""
    scenario = replace(events(), n_subjects=3, tr=5.0, length=1000)
    schedule = {"a": np.c_[np.cumsum([30, 35, 40, 45] * 6, dtype=float), np.zeros(24)]}
    subjects, truth = replace(scenario, schedule=lambda _: schedule).draw(40, SEED)
    results = fit_arrays(subjects, inference=OWN)
    true = np.array([truth.curves(label, "a", results.times) for label in subjects])
    errors = np.abs(of_subjects(results, "unshrunk_response") - true)[..., 1:-1]
    assert np.mean(errors < 1.96 * of_subjects(results, "unshrunk_response_se")[..., 1:-1]) > 0.9


def test_errors_cover_the_truth_and_latencies_follow_it():
    clear = replace(events("ab", (4, 10), 2), latency_sd=1.5, responses=double_gammas(20, SEED))
    found = measures.own_errors(clear, 100, SEED)
    assert 0.9 < found["latency"] < 0.98 and 0.92 < found["curve"] < 0.97 and found["r"] > 0.85


def test_a_contrast_has_the_subjects_difference_in_height_and_in_time():
    scenario = replace(events("ab", (4, 10)), means={"a": 3, "b": 2}, gain_sd=0, lags={"a": 1})
    subjects, _ = replace(scenario, n_subjects=8).draw(50, SEED)
    results = fit_arrays(subjects, contrasts={"d": "a - b"}, inference=OWN)
    for quantity in ("unshrunk_amplitude", "latency"):
        assert of_subjects(results, quantity, contrast="d").mean() == pytest.approx(1, abs=0.15)
    tabled = results.table("subjects").query("contrast == 'd' and subject == '03'")
    assert_allclose(tabled.latency_se, results.get("latency_se", contrast="d", subject="03"))


def test_pointwise_t_tests_hold_their_rate_at_rest(public_data, rng):
    data, rates = measured_sets.load(public_data, "rest"), []
    for _ in range(8):
        subjects = {
            label: [
                replace(x, events=jittered("ab", (3, 13), len(x.series) * x.tr)(rng)) for x in runs
            ]
            for label, runs in data.subjects.items()
        }
        results = replace(data, subjects=subjects).fit(inference=OWN)
        rates.append(measures.own_rates(results, rng.permutation(27) < 13)[2:4])
    # Parcels and times are correlated: so few designs leave a wide margin.
    assert_allclose(np.mean(rates, axis=0), 0.05, atol=0.025)


def test_conditions_that_always_come_together_still_have_a_difference(public_data):
    results = measured_sets.load(public_data, "wager").fit(inference=OWN)
    own, other = (
        of_subjects(results, "unshrunk_response", condition=x) for x in ("self", "other")
    )
    assert own.std() > 10 * (own - other).std()
    own_t = stats.ttest_1samp(
        of_subjects(results, "unshrunk_amplitude", contrast="selfVsOther"), 0
    )
    assert np.corrcoef(own_t.statistic, results.get("z", contrast="selfVsOther"))[0, 1] > 0.9
