"""Outlying volumes, overflow, copies and sizes: found where they are, and nowhere else."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from hhrf_nipype import ModelOptions, fit_arrays
from hhrf_nipype.model.screening.copies import find_copies, signature
from scenarios import measured_sets
from scenarios.catalogue import PLAIN
from scenarios.recipes import rhythm
from tests.model.screening.faults import CLEAN, changed, clean, warnings


def scaled(volumes, factor):
    def change(run):
        series = run.series.copy()
        series[volumes] *= np.reshape(factor, (-1, 1))
        return {"series": series}

    return change


def test_a_clean_study_has_no_warning():
    assert warnings(clean()) == {}


@pytest.mark.parametrize(
    ("volumes", "factor", "code", "words"),
    [
        ([197, 198, 199], 0.02, "outlying-volumes", "198 to 200"),
        ([0, 1], 0, "outlying-volumes", "1 to 2"),
        ([60, 130], [1.2, 0.9], "outlying-volumes", "131 (Subject 01, run 1"),
        (range(140, 200), 0.5, "outlying-volumes", "141 to 200"),
        ([0, 1, 2], [1.4, 1.15, 1.05], "bright-start", "put range(3) into the censored"),
    ],
)
def test_outlying_volumes_are_named_and_give_the_maps_of_censoring_them(
    volumes, factor, code, words
):
    found = fit_arrays(changed(clean(), scaled(list(volumes), factor)))
    wanted = fit_arrays(changed(clean(), lambda _: {"censored": volumes}))
    for quantity in ("z", "effect"):
        assert_allclose(*(x.get(quantity, contrast="a") for x in (found, wanted)), rtol=2e-3)
    assert found.warnings[0].code == code and words in found.warnings[0]


def test_outlying_volumes_are_found_in_one_run_of_demeaned_series():
    spoilt = changed(clean(), scaled([50], 0.8), ["03"])
    demeaned = changed(spoilt, lambda x: {"series": x.series - x.series.mean(axis=0)})
    (note,) = warnings(demeaned, model=ModelOptions(scaling="none")).values()
    assert "1 in all. Counted from 1, they are 51 (Subject 03, run 1)." in note


def test_a_strong_rare_response_everywhere_is_no_outlier():
    scenario = replace(PLAIN, schedule=rhythm(0, 90), means={"a": 6}, n_subjects=10, gain_sd=0.1)
    assert warnings(scenario.draw(200, 0)[0]) == {}


def test_overflow_is_told():
    def wrapped(run):
        series = run.series.astype(float)
        series[:, 0] = (series[:, 0] * 32767 / np.sort(series[:, 0])[-8]).astype(int).astype("i2")
        return {"series": series}

    assert "Subject 02" in warnings(changed(clean(), wrapped, ["02"]))["wrapped-values"]


def test_effects_of_tens_of_percent_are_no_bold_whatever_the_unit_of_the_amplitudes():
    def per_thousand(run):
        return {"events": {c: np.c_[x, np.full(len(x), 1e-3)] for c, x in run.events.items()}}

    assert warnings(changed(clean(), per_thousand)) == {}
    nearly_demeaned = changed(clean(), lambda x: {"series": x.series - 96})
    assert "which is no BOLD" in warnings(nearly_demeaned)["implausible-effects"]


@pytest.mark.parametrize(
    "copy",
    [
        lambda y: y,
        lambda y: np.rint(37 * y + 500),
        lambda y: y[5:],
        lambda y: y[:-8],
    ],
    ids=["same", "rescaled and rounded", "without its start", "without its end"],
)
def test_a_copied_series_is_named_with_its_original(copy):
    series = copy(clean()["02"][0].series)
    said = warnings(changed(clean(), lambda _: {"series": series}, ["07"]))
    assert "Subject 07, run 1 (as Subject 02, run 1)" in said["copies"]


def test_copied_motion_is_told_once_and_a_shared_regressor_is_none(rng):
    moving = changed(clean(), lambda _: {"confounds": rng.normal(size=(200, 6)).cumsum(axis=0)})
    said = fit_arrays(moving | {"07": moving["02"]}).warnings
    assert [x.code for x in said] == ["copies"] and "head motion" in said[0]
    times = np.linspace(-1, 1, 200)[:, None]
    for shared in (times ** np.arange(1, 7), np.cos(times * np.arange(1, 9) * 3)):
        assert "copies" not in warnings(changed(clean(), lambda _, x=shared: {"confounds": x}))


@pytest.mark.parametrize(("n_volumes", "rho"), [(30, 0), (60, 0.9), (300, 0.99)])
def test_a_thousand_independent_runs_have_no_copies(rng, n_volumes, rho):
    runs = signal.lfilter([1], [1, -rho], rng.normal(size=(1000, 6, n_volumes)))
    assert find_copies({str(k): signature(run) for k, run in enumerate(runs)}) == {}


def test_people_who_respond_alike_to_the_same_events_are_no_copies(rng):
    same = CLEAN.schedule(rng)
    scenario = replace(CLEAN, schedule=lambda _: same, noise_sd=0.3, means={"a": 2, "b": 2})
    assert warnings(scenario.draw(500, 0)[0]) == {}


@pytest.mark.parametrize("name", ["ds000009", "alice", "dots"])
def test_measured_studies_draw_no_grave_warning_and_lose_no_volume(public_data, name):
    said = measured_sets.load(public_data, name).fit().warnings
    assert [x for x in said if x.gravity == "grave" or "censored" in x or "early" in x.code] == []
