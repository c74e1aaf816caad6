"""Whether maps mean what they are read as, on fewer locations than the benchmarks use.

A limit of 7% on 2,000 locations is four standard errors above 5%, and 2.5% is five below.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from hhrf_nipype import fit_arrays
from hhrf_nipype.simulation.studies import sustained_response
from scenarios import measured_sets, measures, public_designs
from scenarios.catalogue import COUPLED, DIRECTIONS, MISFITS, PLAIN, RAPID, equal_peaks, events
from scenarios.recipes import LONG, SQUARES, cue_delay_probe, following, two_groups

SEED = 0


def difference(scenario, count):
    return measures.fit(scenario, count, SEED, contrasts={"d": "a - b"})


@pytest.mark.parametrize(("lag", "peak"), [(0.5, 1), (2, 0.5)])
def test_a_later_response_is_not_a_lower_one_but_is_another_curve(lag, peak):
    results = difference(replace(equal_peaks(peak=peak), lags={"b": lag}), 2000)
    assert 0.025 <= np.mean(results.get("p", contrast="d") < 0.05) <= 0.07
    assert np.mean(results.get("curve_p", contrast="d") < 0.05) > 0.8


def test_a_late_and_long_response_that_is_a_fifth_higher_is_found():
    results = difference(replace(equal_peaks(responses=LONG), means={"a": 1.2, "b": 1}), 400)
    assert np.mean(results.get("p", contrast="d") < 0.005) > 0.85
    assert results.get("effect", contrast="d").mean() == pytest.approx(0.2, abs=0.02)


def test_a_later_group_is_not_a_lower_one():
    subjects, groups = two_groups(events(), replace(events(), lags={"a": 2}), 2000, SEED)
    p = fit_arrays(subjects, groups=groups).get("p", contrast="a", group="x", versus="y")
    assert 0.025 <= np.mean(p < 0.05) <= 0.07


@pytest.mark.parametrize("name", DIRECTIONS)
def test_responses_do_not_come_out_upside_down(name):
    results, sign = (
        measures.fit(DIRECTIONS[name], 1000, SEED),
        np.sign(DIRECTIONS[name].means["a"]),
    )
    z = results.get("z", contrast="a")
    assert np.mean(sign * z < -1.645) <= 0.07 < np.mean(sign * z > 1.645)
    assert (np.sign(z) == np.sign(results.get("effect", contrast="a"))).all()


def test_a_fixed_rhythm_gets_a_warning_and_a_jittered_design_none():
    for name, expected in {
        "Deactivation, an event every 12 s": 1,
        "Peak at 3 s, rapid": 0,
    }.items():
        warnings = measures.fit(DIRECTIONS[name], 20, SEED).warnings
        assert sum("cannot tell the sign" in text for text in warnings) == expected


def test_an_undershoot_is_not_taken_for_the_peak():
    results = measures.fit(DIRECTIONS["An undershoot deeper than the peak"], 300, SEED)
    assert np.median(results.get("peak_time")) == pytest.approx(5, abs=0.5)


def test_users_own_tests_of_subjects_values_hold_their_rate():
    rates = measures.own_tests(replace(events(peak=0), n_subjects=12), 2500, SEED)
    assert 0.025 <= min(rates) <= max(rates) <= 0.065


def test_vascular_shapes_win_back_power_without_the_glms_false_positives():
    _, vascular, glm = measures.by_setting(replace(COUPLED, means={"a": 1}), "b", 3000, SEED)
    assert 0.025 <= np.mean(vascular < 0.05) <= 0.07 and np.mean(glm < 0.05) > 0.3
    active = replace(COUPLED, means={"a": 1, "b": 0.44})
    broad, vascular, _ = measures.by_setting(active, "b", 500, SEED)
    assert np.mean(vascular < 0.005) > np.mean(broad < 0.005) > 0.8
    assert any(
        "--shapes" not in x and "shapes='vascular'" in x
        for x in measures.fit(active, 9, SEED).warnings
    )


def test_under_vascular_shapes_a_silent_delay_is_not_found_between_cue_and_probe():
    """If templates that differ by noise cannot come together again, it is in 18%."""
    means = {"cue": 0.8, "probe": 0.8}
    trial = replace(COUPLED, schedule=cue_delay_probe, means=means, subject_sd=0, gain_sd=0.35)
    assert 0.025 <= np.mean(measures.by_setting(trial, "delay", 2000, SEED)[1] < 0.05) <= 0.07


def test_conditions_of_different_shapes_keep_their_effects_and_get_a_warning():
    results = measures.fit(replace(events("ab", (3, 7)), lags={"b": 4}), 200, SEED)
    for name in "ab":
        assert results.get("effect", contrast=name).mean() == pytest.approx(1, abs=0.05)
    assert np.mean(results.get("shared_shape_p") < 0.05) > 0.95
    assert any(text.startswith("Shared shape") for text in results.warnings)


def test_band_passed_series_get_a_warning():
    subjects = events().draw(100, SEED)[0]
    assert fit_arrays(subjects).warnings == []
    low_pass = signal.butter(2, 0.1, fs=0.5, output="sos")
    filtered = {
        label: [replace(run, series=signal.sosfiltfilt(low_pass, run.series, axis=0))]
        for label, (run,) in subjects.items()
    }
    assert any("band-passed" in text for text in fit_arrays(filtered).warnings)


def test_onsets_on_the_wrong_clock_get_a_warning():
    warnings = measures.fit(replace(events(), lags={"a": 8}), 50, SEED).warnings
    assert any("s to the onsets would give a usual peak" in text for text in warnings)


@pytest.mark.parametrize(("n_late", "n_prompt"), [(1, 0), (2, 0), (6, 3)])
def test_a_late_region_is_no_reason_to_move_the_clock(n_late, n_prompt):
    late = sustained_response(6, 1)
    responses = np.array([late] * n_late + [sustained_response(0, 1)] * n_prompt)
    results = measures.fit(replace(events(), responses=responses), len(responses), SEED)
    assert np.median(results.get("peak_time")) > 10
    assert not any("onset_shift" in text for text in results.warnings)


def test_a_misfit_does_not_make_a_large_studys_curves_ring():
    """Under a penalty that ignores misfit, most of these curves have two peaks."""
    scenario = replace(MISFITS["Bursts at both ends of 12 s blocks"], n_subjects=120)
    assert measures.share_ringing(scenario, 50, 4) < 0.1


def test_a_long_response_does_not_leak_into_a_modulator_of_one_shared_sequence():
    """Under seven curves for the neighbours, the worst of these sequences has 16%."""
    lasting = sustained_response(0, 18)[None]
    for seed in range(4):
        ours, _ = measures.modulator_p(lasting, 5, 1000, seed)
        assert np.mean(ours < 0.05) <= 0.08
    # Beside so strong a response the test is cautious, so the other side is its power.
    assert np.mean(measures.modulator_p(lasting, 5, 100, SEED, slope=0.5)[0] < 0.05) > 0.8


def test_the_interval_of_an_effect_allows_for_a_late_response_that_isolation_hides():
    """From the scatter of subjects alone, it holds the truth in under two thirds."""
    scenario = replace(RAPID, schedule=following)
    assert 0.85 < measures.coverage(scenario, 500, SEED)["effect"] < 0.995


def test_conditions_that_cannot_be_isolated_still_show_their_common_shape():
    """From the isolated conditions alone, these peak times are 2 s off."""
    means = {"cue": 0.8, "delay": 0.08, "probe": 0.8}
    scenario = replace(PLAIN, schedule=cue_delay_probe, means=means, responses=SQUARES)
    assert measures.peak_error(scenario, 250, SEED) < 0.42


@pytest.mark.slow
def test_forrests_marked_signs_are_not_confirmed_by_other_runs(public_data):
    data = measured_sets.load(public_data, "forrest")
    odd, even = (data.with_runs(slice(start, None, 2)).fit() for start in (0, 1))
    signs = np.sign(odd.get("fdr_z", contrast="sameScene"))
    is_marked = odd.get("caution", contrast="sameScene")[signs != 0] == 1
    agreement = (signs * even.get("z", contrast="sameScene"))[signs != 0]
    assert is_marked.any() and agreement[is_marked].max() < 1.96 < np.median(agreement)


@pytest.mark.slow
def test_on_a_public_design_power_holds_where_the_glms_falls(public_data):
    design = public_designs.designs_in(public_data)["ds001_balloon"]
    (size, power), _, (glm_size, glm_power) = np.moveaxis(
        public_designs.on_design(design, 150, SEED)[:3], 2, 1
    )
    assert 0.02 <= size.mean() <= 0.07 < 0.15 < glm_size[2]
    assert power.min() > 0.55 and power[2] > glm_power[2] + 0.1


@pytest.mark.slow
def test_a_ghost_beside_measured_responses_is_not_found(public_data):
    ours, _, glm = np.hstack([public_designs.ghost_p(public_data, "forrest", k) for k in range(3)])
    assert 0.01 <= np.mean(ours < 0.05) <= 0.08 < np.mean(glm < 0.05)
