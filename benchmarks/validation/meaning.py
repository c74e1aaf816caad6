"""The tables on whether maps mean what they are read as: height, direction and neighbours."""

from dataclasses import replace

import numpy as np

from hhrf_nipype import fit_arrays
from hhrf_nipype.model.inference.tails import p_from_z
from scenarios import measures
from scenarios.catalogue import COUPLED, DIRECTIONS, PLAIN, SEED, equal_peaks, events
from scenarios.measures import OWN_TESTS, by_setting, own_tests
from scenarios.recipes import CANONICAL, LONG, cue_delay_probe, double_gammas, rhythm, two_groups

from ..tables import in_parallel, percent, publish

LAGS = (0, 0.25, 0.5, 1, 2)


def _difference(scenario, count):
    results = measures.fit(scenario, count, SEED, contrasts={"gap": "a - b"})
    p, glm = (results.get(quantity, contrast="gap") for quantity in ("p", "canonical_z"))
    return p, p_from_z(glm)


def _height(name, scenario):
    late = [c for c in "bd" if c in scenario.means]
    nulls = [_difference(replace(scenario, lags=dict.fromkeys(late, lag)), 5000) for lag in LAGS]
    higher = replace(scenario, means=scenario.means | {"a": 1.2 * scenario.means["a"]})
    power = " / ".join(f"{np.mean(p < 0.005):.2f}" for p in _difference(higher, 5000))
    return [
        name,
        *(f"{percent(ours < 0.05)} / {percent(glm < 0.05, 0)}" for ours, glm in nulls),
        power,
    ]


def _group_height(name, scenario, sizes):
    def rate(lag, factor=1, level=0.05):
        first = replace(scenario, n_subjects=sizes[0], means={"a": factor * scenario.means["a"]})
        second = replace(scenario, n_subjects=sizes[1], lags={"a": lag})
        subjects, groups = two_groups(first, second, 5000, SEED)
        return (
            fit_arrays(subjects, groups=groups).get("p", contrast="a", group="x", versus="y")
            < level
        )

    return [name, *(percent(rate(lag)) for lag in LAGS), ""]


def height():
    cases = [
        (
            f"{len(conditions)} conditions, {shape}, peak {peak}",
            equal_peaks(conditions, peak, responses),
        )
        for conditions in ("ab", "abcd")
        for shape, responses in {"canonical": CANONICAL, "late and long": LONG}.items()
        for peak in (1, 0.3)
    ]
    groups = [
        ("Groups of 20 and 20, peak 0.8", events(peak=0.8), (20, 20)),
        (
            "Groups of 10 and 30, long, peak 0.3",
            replace(events(peak=0.3), responses=LONG),
            (10, 30),
        ),
    ]
    header = ["Equal peaks", *(f"Lag {lag:g} s" for lag in LAGS), "Power"]
    publish("height", header, in_parallel(_height, cases) + in_parallel(_group_height, groups))


def _direction(name, scenario):
    results, sign = measures.fit(scenario, 5000, SEED), np.sign(scenario.means["a"])
    ours, glm = (sign * results.get(q, contrast="a") for q in ("z", "canonical_z"))
    rates = [
        f"{percent(ours < -1.645)} / {percent(glm < -1.645)}",
        f"{np.mean(ours > 2.807):.2f} / {np.mean(glm > 2.807):.2f}",
    ]
    warned = any("cannot tell the sign" in text for text in results.warnings)
    return [name, *rates, f"{np.median(results.get('peak_time')):.1f}", "yes" if warned else "no"]


def direction():
    header = ["Truth", "Wrong sign", "Power", "Peak time (s)", "Warned"]
    publish("direction", header, in_parallel(_direction, DIRECTIONS.items()))


def _own_tests(name, scenario):
    """A tuple is two groups that differ in height, and so in their amplitudes and curves."""
    first, *second = scenario if isinstance(scenario, tuple) else [scenario]
    rates = list(map(percent, own_tests(first, 5000, SEED, *second)))
    false_nulls = range(4) if second else (0, 2) if first.means["a"] else ()
    return [name, *("" if k in false_nulls else rate for k, rate in enumerate(rates))]


def unshrunk():
    cases = {
        "No response": events(peak=0),
        "No response, beside an active condition": replace(
            events("ab", (3, 7)), means={"a": 0, "b": 1}
        ),
        "Active, events": events(peak=0.8),
        "Active, blocks": replace(PLAIN, schedule=rhythm(20, 20), means={"a": 0.15}),
        "Active, one group twice as high": (events(peak=0.4), events(peak=0.8)),
    }
    publish("unshrunk", ["20 and 20 subjects", *OWN_TESTS], in_parallel(_own_tests, cases.items()))


def _own_errors(name, scenario):
    found = measures.own_errors(replace(scenario, latency_sd=1.5), 1000, SEED)
    covers = (percent(found[x]) for x in ("curve", "latency"))
    return [name, f"{found['z']:.1f}", *covers, f"{found['r']:.2f}"]


def own_errors():
    varied = double_gammas(20, SEED)
    cases = {
        f"Events, {name}": replace(events("ab", (4, 10), peak), responses=varied)
        for name, peak in {"weak": 0.5, "moderate": 1, "clear": 2, "very clear": 4}.items()
    }
    cases["Events, clear, canonical"] = events("ab", (4, 10), 2)
    cases["Events, clear, late and long"] = replace(events("ab", (4, 10), 2), responses=LONG)
    for name, peak in {"moderate": 0.15, "clear": 0.4}.items():
        cases[f"Blocks, {name}"] = replace(
            PLAIN, schedule=rhythm(20, 20), means={"a": peak}, responses=varied
        )
    header = ["Study", "A subject's z", "Curves covered", "Latencies covered", "r of latencies"]
    publish("own_errors", header, in_parallel(_own_errors, cases.items()))


def _outlasting(events):
    return events | {"a": events["a"] + np.array([0, 3])}


def _coupled(name, scenario, contrast, is_null):
    found = by_setting(scenario, contrast, 5000, SEED)
    return [name, *(percent(p < 0.05) if is_null else f"{np.mean(p < 0.005):.2f}" for p in found)]


def coupled():
    trial = replace(COUPLED, schedule=cue_delay_probe, subject_sd=0, gain_sd=0.35)
    full = replace(trial, means={"cue": 0.8, "delay": 0.08, "probe": 0.8})
    cases = [
        ("Power for b after a", replace(COUPLED, means={"a": 1, "b": 0.44}), "b", False),
        ("False positives for b after a", replace(COUPLED, means={"a": 1}), "b", True),
        ("The same, with a three times as strong", replace(COUPLED, means={"a": 3}), "b", True),
        (
            "The same, if a lasts 3 s longer than its events",
            replace(COUPLED, means={"a": 0.33}, activity=_outlasting),
            "b",
            True,
        ),
        *((f"Cue-delay-probe: power for the {name}", full, name, False) for name in full.means),
        (
            "Cue-delay-probe: false positives for the delay",
            replace(trial, means={"cue": 0.8, "probe": 0.8}),
            "delay",
            True,
        ),
    ]
    publish(
        "coupled",
        ["20 subjects", "broad", "vascular", "Canonical GLM"],
        in_parallel(_coupled, cases),
    )
