"""Error rates, power, coverage and prediction error on simulated data. The tests use them too."""

import numpy as np
from scipy import stats

from hhrf_nipype import InferenceOptions, fit_arrays
from hhrf_nipype.model.hrf import family
from hhrf_nipype.model.hrf.basis import Basis
from hhrf_nipype.model.inference.tails import p_from_z
from hhrf_nipype.model.numerics.linalg import remove
from hhrf_nipype.model.subject.design import build_design
from hhrf_nipype.simulation.studies import TIMES

from .scenarios import true_features, two_groups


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
    """How often 95% intervals hold the truth; for the curve, averaged over its inner samples."""
    results, regions = fit(scenario, n_locations, seed), scenario.regions(n_locations)
    curves = np.array([np.interp(results.times, TIMES, row) for row in scenario.responses])
    truth = true_features(scenario.responses) | {"hrf": curves}
    errors = {
        name: (results.get(name) - truth[name][regions], results.get(f"{name}_se"))
        for name in truth
    }
    errors["hrf"] = tuple(values[:, 1:-1] for values in errors["hrf"])
    errors["effect"] = (
        results.get("effect", contrast="a") - scenario.means["a"],
        np.sqrt(results.get("variance", contrast="a")),
    )
    quantile = stats.t.ppf(0.975, scenario.n_subjects - 1)
    return {name: np.mean(np.abs(error) <= quantile * se) for name, (error, se) in errors.items()}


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
