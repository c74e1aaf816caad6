"""What every result must obey, whatever the data, the route, the preset and the shapes."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest

from hhrf_nipype.model.maps import MapKey
from tests.laws import routes
from tests.laws.routes import GRID, MODULATOR, ROUTES, SUBJECTS, is_signed, random_study

SETTINGS = list(product(["default", "paper"], ["broad", "vascular"]))
# Each case has a seed of its own: its place in this list.
CASES = [(route, *setting) for route in ROUTES for setting in SETTINGS]
TOLERANCE = 2e-3
"""Of a map's largest value. Series are in single precision, with a baseline of 100."""

CURVE = {"hrf", "peak_time", "width", "onset", "response", "amplitude", "between_variance"}
ERRORS_OF_THE_CURVE = {"hrf_se", "peak_time_se", "width_se", "onset_se"}
POWERS = {"effect": 1, "variance": 2, "unshrunk_amplitude": 1, "unshrunk_variance": 2}
"""Of the unit of the signal."""


def cases(routes=("arrays",), presets=("default", "paper")):
    chosen = [case for case in CASES if case[0] in routes and case[1] in presets]
    return pytest.mark.parametrize("case", chosen, ids="-".join)


def broken(reason):
    """A law that the method as printed does not obey."""
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)


def rename_conditions(study, rng):
    return replace(study, names=study.names | {"a": "zebra", "b": "yak", "c": "ant"})


def rename_subjects(study, rng):
    labels = [f"p{n}" for n in rng.permutation(len(SUBJECTS))]
    return replace(study, names=study.names | dict(zip(SUBJECTS, labels, strict=True)))


def rename_groups(study, rng):
    return replace(study, names=study.names | {"x": "young", "y": "old"})


def move_locations(study, rng):
    return replace(study, order=rng.permutation(GRID[0]))


def negate(study, rng):
    """About each series' mean, which percent signal change refers to."""
    runs = {
        subject: replace(run, series=2 * run.series.mean(axis=0, dtype=float) - run.series)
        for subject, run in study.runs.items()
    }
    return replace(study, runs=runs)


def in_milliseconds(study, rng):
    return replace(study, times={subject: 1000 * x for subject, x in study.times.items()})


RENAMINGS = [rename_conditions, rename_subjects, rename_groups, move_locations]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The maps of a case's study, after any changes to it."""

    @cache
    def fit(case, *changes):
        route, preset, shapes = case
        study, rng = random_study(CASES.index(case)), np.random.default_rng(CASES.index(case))
        for change in changes:
            study = change(study, rng)
        return routes.fit(route, study, preset, shapes, tmp_path_factory.mktemp("laws"))

    return fit


def assert_close(actual, expected):
    if not expected:
        pytest.fail("There is nothing to compare.")
    errors = {
        key: np.abs(actual[key] - values).max() / max(np.abs(values).max(), 1e-12)
        for key, values in expected.items()
    }
    assert {key: error for key, error in errors.items() if not error < TOLERANCE} == {}


def only(maps, wanted):
    return {key: values for key, values in maps.items() if wanted(key)}


def is_printed(key):
    """Whether under the paper's preset the map depends on its step 3.

    That step samples locations by their places, and its likelihood has flat ridges along which
    the search magnifies rounding.
    """
    return (
        key.quantity in CURVE | ERRORS_OF_THE_CURVE | {"wald_z", "converged"}
        or key.quantity.startswith("paper_")
        or (key.quantity in ("effect", "variance") and not (key.is_comparison or key.term))
    )


def steady(maps, case):
    """All but the maps that ``broken`` marks for renamings."""
    return only(maps, lambda key: case[1] == "default" or not is_printed(key))


def negated(maps):
    return {key: -values if is_signed(key) else values for key, values in maps.items()}


@cases()
def test_effects_scale_with_the_weights_and_z_follows_their_sign(fitted, case):
    maps = fitted(case)
    assert maps[MapKey("z", "a")].max() > 3
    multiples = [("less", "a", -1), ("tenfold", "a", 10), ("small", "sum", -0.01)]
    multiples += [("reversed", "difference", -3), ("rescaled", "any", 1)]
    for name, original, factor in multiples:
        expected = {}
        for key, values in only(maps, lambda key, x=original: key.contrast == x).items():
            # Turning a difference round swaps its sides; a sum peaks when it does.
            turns = is_signed(key) or (key.quantity, original) == ("latency", "difference")
            scale = factor ** POWERS[key.quantity] if key.quantity in POWERS else None
            expected[key._replace(contrast=name)] = values * (scale or np.sign(factor) ** turns)
        assert_close(maps, expected)


def differences_of_effects(maps):
    return {
        key._replace(contrast="difference"): values - maps[key._replace(contrast="b")]
        for key, values in maps.items()
        if (key.quantity, key.contrast) == ("effect", "a")
    }


@cases()
def test_effects_add(fitted, case):
    assert_close(fitted(case), differences_of_effects(fitted(case)))


@cases()
@pytest.mark.parametrize("change", RENAMINGS)
def test_names_and_order_change_nothing(fitted, case, change):
    assert fitted(case, change).keys() == fitted(case).keys()
    is_exact = change is rename_groups or case[1] == "default"
    assert_close(fitted(case, change), fitted(case) if is_exact else steady(fitted(case), case))


@broken("the printed step 3 samples locations by their places")
@cases(presets=["paper"])
def test_the_order_of_locations_moves_none_of_the_papers_maps(fitted, case):
    assert_close(fitted(case, move_locations), fitted(case))


@cases()
def test_negated_data_give_negated_maps(fitted, case):
    maps = steady(fitted(case), case)
    assert_close(fitted(case, negate), negated(maps))


def in_seconds(maps):
    """The tests' maps, with the modulator's effects per second again."""
    scales = {(quantity, MODULATOR): 1e3**power for quantity, power in POWERS.items()}
    return {
        key: values * scales.get(key[:2], 1)
        for key, values in maps.items()
        if key.contrast or key.quantity.endswith("_p")
    }


@cases(presets=["default"])
def test_a_modulators_unit_moves_no_test(fitted, case):
    assert_close(fitted(case), in_seconds(fitted(case, in_milliseconds)))


@broken("the printed pilot has one penalty for all conditions, and the noise is what it leaves")
@cases(presets=["paper"])
def test_a_modulators_unit_moves_no_z_of_the_papers_preset(fitted, case):
    z_maps = only(fitted(case), lambda key: key.quantity == "z")
    assert_close(fitted(case, in_milliseconds), z_maps)


@cases(presets=["default"])
def test_a_modulators_unit_moves_no_curve(fitted, case):
    curves = only(fitted(case), lambda key: key.quantity == "hrf")
    assert_close(fitted(case, in_milliseconds), curves)


@pytest.mark.slow
@cases(["flags", "model file", "session_info"])
def test_files_obey_all_these_laws_at_once(fitted, case):
    test_effects_scale_with_the_weights_and_z_follows_their_sign(fitted, case)
    test_effects_add(fitted, case)
    changed = fitted(case, *RENAMINGS, negate, *[in_milliseconds] * (case[1] == "default"))
    assert changed.keys() == fitted(case).keys()
    changed = in_seconds(changed) if case[1] == "default" else steady(changed, case)
    assert_close(fitted(case), negated(changed))
