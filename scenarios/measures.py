"""Error rates, power, coverage and prediction error on simulated data."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats
from scipy.signal import find_peaks

from hhrf_nipype import InferenceOptions, fit_arrays
from hhrf_nipype.model.hrf import family
from hhrf_nipype.model.hrf.basis import Basis
from hhrf_nipype.model.inference.tails import p_from_z
from hhrf_nipype.model.numerics.linalg import remove
from hhrf_nipype.model.subject.design import build_design
from hhrf_nipype.simulation.studies import TIMES, jittered, regressors

from .catalogue import PLAIN
from .recipes import true_features, two_groups


def fit(scenario, n_locations, seed, **arguments):
    return fit_arrays(scenario.draw(n_locations, seed)[0], **arguments)


def power(scenario, n_locations, seed, level=0.005):
    """By test, the power for condition a in each of the scenario's shapes."""
    results, regions = fit(scenario, n_locations, seed), scenario.regions(n_locations)
    p = {name: results.get(name, contrast="a") for name in ("p", "curve_p")}
    p["GLM"] = p_from_z(results.get("canonical_z", contrast="a"))
    return {name: np.bincount(regions, p[name] < level) / np.bincount(regions) for name in p}


def peak_error(scenario, n_locations, seed):
    """The mean absolute error of the peak time, in seconds."""
    truth = true_features(scenario.responses)["peak_time"][scenario.regions(n_locations)]
    return np.abs(fit(scenario, n_locations, seed).get("peak_time") - truth).mean()


def coverage(scenario, n_locations, seed):
    """How often 95% intervals hold the common curve's truth, and the effect of condition a."""
    found = _against_truth(fit(scenario, n_locations, seed), scenario, "a", "")
    return {quantity: covered for quantity, (_, covered) in found.items()}


def own_curves(scenario, n_locations, seed):
    """By condition and quantity, the mean error and the coverage of ``--by-condition``."""
    results = fit(scenario, n_locations, seed, inference=InferenceOptions(by_condition=True))
    return {name: _against_truth(results, scenario, name, name) for name in scenario.means}


def _against_truth(results, scenario, contrast, condition):
    """By quantity, the mean error and the coverage; for the curve, over its inner samples."""
    effect = results.get("effect", contrast=contrast)
    later = TIMES - scenario.lags.get(condition, 0)
    curves = np.array([np.interp(later, TIMES, row) for row in scenario.responses])
    truths = true_features(curves)
    truths["hrf"] = np.array([np.interp(results.times, TIMES, row) for row in curves])
    get, regions = partial(results.get, condition=condition), scenario.regions(len(effect))
    pairs = {q: (get(q) - truth[regions], get(f"{q}_se")) for q, truth in truths.items()}
    pairs["hrf"] = tuple(values[:, 1:-1] for values in pairs["hrf"])
    variance = results.get("variance", contrast=contrast)
    pairs["effect"] = effect - scenario.means[contrast], np.sqrt(variance)
    reach = stats.t.ppf(0.975, scenario.n_subjects - 1)
    return {q: (e.mean(), np.mean(abs(e) <= reach * se)) for q, (e, se) in pairs.items()}


def group_rates(first, second, n_locations, seed, *, with_covariate=False):
    """Rejections at 5% of equal amplitude, equal shape and, if asked, a useless covariate."""
    subjects, groups = two_groups(first, second, n_locations, seed)
    ages = np.random.default_rng(seed).normal(size=len(subjects))
    covariates = {"age": dict(zip(subjects, ages, strict=True))} if with_covariate else None
    results = fit_arrays(subjects, groups=groups, covariates=covariates)
    p = {
        "amplitude": results.get("p", contrast="a", group="x", versus="y"),
        "shape": results.get("shape_p", group="x", versus="y"),
    }
    if with_covariate:
        p["covariate"] = results.get("p", contrast="a", covariate="age")
    return {name: np.mean(values < 0.05) for name, values in p.items()}


def subject_errors(scenario, n_locations, seed):
    """Root mean squared errors of subjects' curves and amplitudes in condition a, by method.

    The fit to a subject alone has our penalty, at the weight that the truth shows to be best.
    """
    subjects, truth = scenario.draw(n_locations, seed)
    results = fit_arrays(subjects, inference=InferenceOptions(subject_hrfs=True))
    curves = np.array([truth.curves(label, "a", results.times) for label in subjects])
    amplitudes = np.array([truth.amplitudes[label]["a"] for label in subjects])

    def each(quantity):
        return np.array([results.get(quantity, subject=s, condition="a") for s in subjects])

    def error(estimate, true):
        return np.sqrt(np.mean((estimate - true) ** 2))

    effect = results.get("effect", contrast="a")
    alone = [
        error([_alone(runs[0], weight, results.times) for runs in subjects.values()], curves)
        for weight in np.geomspace(0.01, 10, 10)
    ]
    return {
        "predicted": (error(each("response"), curves), error(each("amplitude"), amplitudes)),
        "alone": (min(alone), error(each("unshrunk_amplitude"), amplitudes)),
        "group": (error(effect[:, None] * results.get("hrf"), curves), error(effect, amplitudes)),
    }


def _alone(run, weight, times):
    basis = Basis()
    events = {name: np.c_[rows, np.ones(len(rows))] for name, rows in run.events.items()}
    design = build_design(
        basis, sorted(events), events, n_volumes=len(run.series), tr=run.tr, high_pass=128
    )
    x = remove(design.nuisance, design.task)
    penalty = np.kron(np.eye(len(events)), weight * family.graded_penalty(basis))
    coefficients = np.linalg.solve(x.T @ x + penalty, x.T @ run.series)
    return (basis.values(times) @ coefficients[: basis.size]).T


OWN_TESTS = [
    *(f"{x}, {y}" for x in ("Amplitude", "Curve") for y in ("one sample", "two groups")),
    "Latency, two groups",
]


def of_subjects(results, quantity, **keys):
    """(subjects, locations, ...) of condition a, unless other keys are given."""
    keys = keys or {"condition": "a"}
    return np.array([results.get(quantity, subject=label, **keys) for label in results.subjects])


def own_rates(results, in_first):
    """The false positives of users' t tests: of amplitudes and of curves' points, each in one
    sample and between two groups; and of latencies between the groups."""
    # A curve is 0 at both ends, where there is nothing to test.
    curves = of_subjects(results, "unshrunk_response")[..., 1:-1]
    latencies, tests = of_subjects(results, "latency"), []
    for values in (of_subjects(results, "unshrunk_amplitude"), curves, latencies):
        tests += [stats.ttest_1samp(values, 0)] * (values is not latencies)
        tests.append(stats.ttest_ind(values[in_first], values[~in_first], equal_var=False))
    return [np.mean(test.pvalue < 0.05) for test in tests]


def own_tests(scenario, count, seed, second=None):
    """``own_rates`` when two groups are given, but are alike unless there is a ``second``."""
    subjects, groups = two_groups(scenario, second or scenario, count, seed)
    results = fit_arrays(subjects, groups=groups, inference=InferenceOptions(subject_hrfs=True))
    return own_rates(results, np.array([groups[label] == "x" for label in results.subjects]))


def own_errors(scenario, count, seed):
    """In condition a: a subject's typical z; how often 95% intervals cover their curve and their
    peak time; and how the latencies at a location correlate with the true ones, on average."""
    subjects, truth = scenario.draw(count, seed)
    results = fit_arrays(subjects, inference=InferenceOptions(subject_hrfs=True))
    own = partial(of_subjects, results)
    curves = np.array([truth.curves(label, "a", results.times) for label in subjects])
    peaks = TIMES[truth.responses.argmax(axis=1)][[truth.rows[label] for label in subjects]]
    covered = np.abs(own("unshrunk_response") - curves) < 1.96 * own("unshrunk_response_se")
    return {
        "z": np.median(own("unshrunk_amplitude") / np.sqrt(own("unshrunk_variance"))),
        "curve": covered[..., 1:-1].mean(),
        "latency": np.mean(np.abs(own("latency") - peaks) < 1.96 * own("latency_se")),
        "r": np.mean(stats.zscore(own("latency")) * stats.zscore(peaks)),
    }


def by_setting(scenario, contrast, count, seed):
    """p under each setting of ``shapes``, and of the GLM."""
    subjects = scenario.draw(count, seed)[0]
    fits = [
        fit_arrays(subjects, inference=InferenceOptions(shapes=s)) for s in ("broad", "vascular")
    ]
    glm = p_from_z(fits[0].get("canonical_z", contrast=contrast))
    return [*(results.get("p", contrast=contrast) for results in fits), glm]


def share_ringing(scenario, count, seed):
    """Of the curves, those with a second peak of at least a quarter of the first."""
    curves = fit(scenario, count, seed).get("hrf")
    return np.mean([len(find_peaks(x, height=0.25, prominence=0.25)[0]) > 1 for x in curves])


def modulator_p(responses, peak, count, seed, slope=0):
    """p of a modulator, by our test and the GLM. ``slope`` is its effect, in percent per SD.

    Everyone has the same events and the same values, so that no leak averages out.
    """
    rng = np.random.default_rng(seed)
    events = jittered(["a"], (4, 10), 390)(rng)
    values = rng.normal(size=len(events["a"]))
    modelled = events | {"m": np.column_stack([events["a"], values - values.mean()])}
    scenario = replace(PLAIN, schedule=lambda _: events, means={"a": peak}, responses=responses)
    subjects = scenario.draw(count, seed)[0]
    (run,) = subjects["01"]
    times = run.tr * np.arange(len(run.series))
    effect = slope * sum(x[2] * regressors(responses, [x[:2]], times) for x in modelled["m"]).T
    for label, (run,) in subjects.items():
        subjects[label] = [replace(run, events=modelled, series=run.series + np.float32(effect))]
    results = fit_arrays(subjects)
    return results.get("p", contrast="m"), p_from_z(results.get("canonical_z", contrast="m"))
