"""Units, drift, piles of events and values that are codes, from arrays."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from hhrf_nipype import InputError, fit_arrays
from hhrf_nipype.model.contrasts.group_formula import with_group_model
from hhrf_nipype.model.contrasts.hypotheses import Hypotheses
from hhrf_nipype.model.inference.group_checks import note_weak_terms
from hhrf_nipype.model.screening.values import note_variables, suspect_codes
from hhrf_nipype.notes import Notes
from scenarios.recipes import cue_delay_probe, rhythm
from tests.model.screening.faults import CLEAN, changed, clean, warnings


def with_events(change):
    return changed(clean(), lambda run: {"events": change(run.events)})


@pytest.mark.parametrize("longer", ["a", "ab"])
def test_durations_in_milliseconds_are_the_one_warning(longer):
    said = warnings(with_events(lambda own: own | {c: np.add(own[c], [0, 33]) for c in longer}))
    assert "a (typically 33 s)" in said["duration-units"]
    assert not {"peak-times", "too-early", "drift"} & said.keys()


@pytest.mark.parametrize("tr", [2, 0.72])
def test_onsets_that_count_volumes_are_told(tr):
    subjects = replace(CLEAN, tr=tr).draw(30, 0)[0]
    counted = changed(subjects, lambda x: {"events": {c: y / tr for c, y in x.events.items()}})
    assert "multiply the onsets and durations by the TR" in warnings(counted)["onset-units"]


def test_trials_with_parts_and_runs_that_end_in_rest_are_in_seconds():
    def with_trials(rng):
        own = cue_delay_probe(rng)
        return own | {"trial": np.c_[own["cue"][:, 0] - 1, own["delay"][:, 1] + 4]}

    for schedule in (with_trials, rhythm(20, 20, 330)):
        said = warnings(replace(CLEAN, schedule=schedule).draw(30, 0)[0])
        assert [x for x in said.values() if x.gravity == "grave"] == []


def test_events_at_one_moment_are_told_unless_that_is_the_design():
    said = warnings(with_events(lambda own: own | {"missed": np.zeros(5)}))
    assert "all events of a condition start at one moment: missed (0 s)" in said["same-onset"]
    assert "same-onset" not in warnings(with_events(lambda x: x | {"a": x["a"].repeat(3, axis=0)}))


@pytest.mark.parametrize("seconds", [80, 120])
def test_the_advised_high_pass_spares_a_slow_condition(seconds):
    scenario = replace(CLEAN, schedule=rhythm(seconds, seconds, 400), means={})
    before = fit_arrays(subjects := scenario.draw(30, 0)[0])
    assert before.warnings[0].code == "drift"
    period = float(re.search(r"high_pass=(\d+)", before.warnings[0].cure)[1])
    after = fit_arrays(changed(subjects, lambda _: {"high_pass": period}))
    assert "drift" not in [note.code for note in after.warnings]
    variances = [np.median(x.get("variance", contrast="a")) for x in (before, after)]
    assert variances[1] < variances[0] * 0.5 / 0.8


def test_ordinary_blocks_are_no_drift():
    assert "drift" not in warnings(replace(CLEAN, schedule=rhythm(30, 30)).draw(30, 0)[0])


@pytest.mark.parametrize(
    ("name", "usual", "codes"),
    [
        ("response_time", np.linspace(0.1, 2, 90), [0]),
        ("stim.RT", np.linspace(300, 1500, 90), [-1, 9999]),
        ("latency", np.linspace(0.6, 1.4, 90), [0]),
        ("latency", stats.norm.ppf(np.linspace(0.001, 0.999, 999), 0.8, 0.17), [0]),
        ("rating", [1, 2, 3, 4, 5] * 18, [-1, 99]),
        ("score", np.linspace(80, 130, 90), [-888]),
        ("score", np.linspace(-2, 2, 90), [50]),
    ],
)
def test_codes_are_found_among_measurements(name, usual, codes):
    assert suspect_codes(name, usual) == []
    assert suspect_codes(name, [*usual, *codes * 4]) == codes


def test_measurements_are_seldom_taken_for_codes(rng):
    draws = [
        lambda n: rng.lognormal(0, 0.6, n).round(2),
        lambda n: rng.normal(0, 2, n).round(),
        lambda n: rng.normal(100, 15, n).round(),
        lambda n: rng.integers(0, 10, n),
        lambda n: rng.poisson(3, n),
        lambda n: rng.choice([-1, 1], n),
    ]
    for draw in draws:
        wrong = [bool(suspect_codes("x", draw(n))) for n in [20, 60, 2000] * 100]
        assert np.mean(wrong) <= 0.03


def test_a_code_among_amplitudes_or_covariates_is_named(rng):
    def rated(own):
        ratings = np.r_[999, rng.integers(1, 6, len(own["a"]) - 1)]
        return own | {"rating": np.c_[own["a"], ratings]}

    assert (
        "the amplitudes of rating has the value 999" in warnings(with_events(rated))["event-code"]
    )
    ages = dict(zip(clean(), [21, 34, -1, 28, 25, 31, 22, 38, 27, 30], strict=True))
    said = warnings(clean(), covariates={"age": ages})
    assert "For sub-03, age is -1, where the others are 21 to 38." in said["participant-code"]


def test_an_extreme_covariate_names_its_subject_and_value():
    doses = dict(zip(clean(), [2, 3, 1, 4, 250, 2.5, 3.5, 1.5, 5, 4.5], strict=True))
    said = warnings(clean(), covariates={"dose": doses})["extreme-covariate"]
    assert "Subject 05 has dose = 250, where the others have 1 to 5." in said
    assert "adjusted mean" in said


def test_an_extreme_covariate_is_named_when_it_carries_only_its_own_groups_slope(rng):
    labels, arms = [f"{k:02}" for k in range(40)], ["drug"] * 20 + ["placebo"] * 20

    def said(doses):
        columns = {"arm": arms, "dose": doses.tolist()}
        asked = with_group_model(Hypotheses(labels, ["a"], {"a": [1]}), [], columns, "arm * dose")
        note_weak_terms(asked, notes := Notes())
        return " ".join(notes.sentences())

    doses = rng.uniform(1, 5, 40)
    assert not said(doses)
    doses[3] = 40
    assert "Subject 03 has dose = 40" in said(doses)
    assert "the test of dose in group drug" in said(doses) and "placebo" not in said(doses)


def test_a_nested_factor_is_named_with_the_one_that_determines_it():
    sites = dict(zip(clean(), "pppqqqrrrr", strict=True))
    arms = {label: "drug" if site == "r" else "placebo" for label, site in sites.items()}
    with pytest.raises(InputError, match=r"arm\)? is determined by (C\()?site"):
        fit_arrays(clean(), covariates={"site": sites, "arm": arms}, group_model="site + arm")


@pytest.mark.parametrize(
    ("levels", "is_told"),
    [
        *((x, True) for x in ["Old,old", "F,female", "control,controls", "1,1.0", "a b,a_b"]),
        *((x, False) for x in ["typical,atypical", "male,female", "site1,site2", "AD,ASD"]),
    ],
)
def test_two_spellings_of_one_level(levels, is_told):
    note_variables(["1", "2"], {"group": levels.split(",")}, notes := Notes())
    assert [note.code for note in notes.sentences()] == ["two-spellings"] * is_told
