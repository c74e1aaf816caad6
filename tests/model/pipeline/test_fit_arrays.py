"""The whole model on arrays: an outside reference, invariances, and refusals."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from numpy.testing import assert_allclose
from scipy import stats

from hhrf_nipype import InferenceOptions, InputError, ModelOptions, fit_arrays
from hhrf_nipype.model.steps.step5 import as_printed
from hhrf_nipype.simulation import paper_study
from scenarios.recipes import Scenario, rapid

STUDY = Scenario(schedule=rapid(), means={"a": 1.5, "b": -0.5}, n_subjects=10, tr=2, noise_sd=1)
CONTRASTS = {"d": "a - b"}


def changed(subjects, **changes):
    """Each change is a function of the run."""
    return {
        label: [replace(run, **{name: f(run) for name, f in changes.items()}) for run in runs]
        for label, runs in subjects.items()
    }


@pytest.fixture(scope="module")
def subjects():
    return changed(STUDY.draw(60, seed=0)[0], series=lambda run: run.series.astype(float))


@pytest.fixture(scope="module")
def results(subjects):
    return fit_arrays(subjects, contrasts=CONTRASTS)


def assert_same(first, second, tolerance=1e-4):
    assert first.available() == second.available()
    for key in first.available():
        assert_allclose(
            first.get(**key), second.get(**key), tolerance, tolerance, err_msg=str(key)
        )


def test_canonical_z_is_the_two_stage_glm_on_nilearns_design(subjects):
    effects = []
    for (run,) in subjects.values():
        rows = [(t, 0, name) for name, events in run.events.items() for t in events[:, 0]]
        events = pd.DataFrame(rows, columns=["onset", "duration", "trial_type"])
        with pytest.warns(UserWarning, match="null duration"):
            design = make_first_level_design_matrix(
                2.0 * np.arange(150), events, "spm", high_pass=1 / 128, oversampling=500
            )
        betas = np.linalg.lstsq(design.values, run.series / run.series.mean(axis=0))[0]
        effects.append(betas[0] - betas[1])
    t = stats.ttest_1samp(effects, 0).statistic
    ours = fit_arrays(subjects, contrasts=CONTRASTS, model=ModelOptions(ar_order=0))
    assert_allclose(
        ours.get("canonical_z", contrast="d"), stats.norm.ppf(stats.t.cdf(t, 9)), atol=0.03
    )


def test_effects_are_percent_signal_change_at_the_peak(results):
    assert results.get("effect", contrast="a").mean() == pytest.approx(1.5, abs=0.1)
    assert results.get("effect", contrast="d").mean() == pytest.approx(2.0, abs=0.15)
    assert_allclose(results.get("hrf").max(axis=1), 1, atol=0.02)
    assert (results.get("z", contrast="d") > 0).all()
    # Most of the paper's squares respond late.
    assert [text.partition(":")[0] for text in results.warnings] == ["Peak times"]


def test_a_block_of_one_second_is_about_an_impulse(subjects, results):
    def centred_blocks(run):
        return {name: events + np.array([-0.5, 1]) for name, events in run.events.items()}

    blocks = fit_arrays(changed(subjects, events=centred_blocks))
    ratios = blocks.get("effect", contrast="a") / results.get("effect", contrast="a")
    assert ratios.mean() == pytest.approx(1, abs=0.02)


def test_scanner_units_and_the_clock_do_not_matter(subjects, results):
    moved = changed(
        subjects,
        series=lambda run: 37 * run.series,
        start_time=lambda run: 0.8,
        events=lambda run: {
            name: events + np.array([0.8, 0]) for name, events in run.events.items()
        },
    )
    assert_same(fit_arrays(moved, contrasts=CONTRASTS), results)


def test_rounding_of_the_data_is_not_magnified(rng):
    few = replace(STUDY, n_subjects=5, subject_sd=0.2).draw(60, seed=0)[0]
    exact = changed(few, series=lambda run: run.series.astype(float))
    rounded = changed(exact, series=lambda run: run.series + rng.normal(0, 1e-7, run.series.shape))
    assert_same(fit_arrays(rounded), fit_arrays(exact))


def test_the_units_of_a_modulator_do_not_change_the_tests(subjects, results):
    def in_other_units(run):
        return run.events | {"b": np.c_[run.events["b"], np.full(len(run.events["b"]), 1e4)]}

    scaled = fit_arrays(changed(subjects, events=in_other_units), contrasts={"d": "a - 1e4 * b"})
    for name in "abd":
        assert_allclose(scaled.get("z", contrast=name), results.get("z", contrast=name), atol=1e-4)
    for name in ("shape_p", "omnibus_p"):
        assert_allclose(scaled.get(name), results.get(name), atol=1e-6)
    effects = 1e4 * scaled.get("effect", contrast="b"), results.get("effect", contrast="b")
    assert_allclose(*effects, atol=1e-4)


def test_a_condition_that_lasts_all_run_cannot_be_estimated(subjects):
    always = changed(subjects, events=lambda run: run.events | {"b": [[-100, 1000]]})
    assert list(fit_arrays(always).contrasts) == ["a"]


def test_negating_the_data_negates_effects_and_keeps_shapes(subjects, results):
    mirrored = fit_arrays(
        changed(subjects, series=lambda run: 2 * run.series.mean(axis=0) - run.series)
    )
    for quantity in ("z", "effect"):
        assert_allclose(
            mirrored.get(quantity, contrast="a"), -results.get(quantity, contrast="a"), 1e-5
        )
    assert_allclose(mirrored.get("hrf"), results.get("hrf"), atol=1e-5)


def test_the_order_of_subjects_and_locations_does_not_change_the_tests(subjects, results):
    reordered = changed(subjects, series=lambda run: run.series[:, ::-1])
    other = fit_arrays({str(99 - int(label)): runs for label, runs in reordered.items()})
    assert_allclose(other.get("z", contrast="b")[::-1], results.get("z", contrast="b"), atol=1e-8)
    assert_allclose(other.get("shape_p")[::-1], results.get("shape_p"), atol=1e-8)


def test_censored_volumes_and_confounds_leave_no_trace(subjects, rng):
    motion = rng.normal(size=(150, 2))
    motion -= np.delete(motion, [0, 1, 70], axis=0).mean(axis=0)
    clean = changed(subjects, censored=lambda run: [0, 1, 70], confounds=lambda run: motion)
    spoilt = motion @ [[1.0], [-2.0]] + 40 * np.isin(np.arange(150), [0, 1, 70])[:, None]
    assert_same(
        fit_arrays(changed(clean, series=lambda run: run.series + spoilt)), fit_arrays(clean)
    )


def test_runs_may_differ_in_length_tr_and_conditions():
    def only(name, tr, length):
        scenario = replace(
            STUDY, schedule=rapid(name, length), tr=tr, length=length, subject_sd=0.2
        )
        return scenario.draw(50, seed=ord(name))[0]

    first, second = only("a", 0.8, 200), only("b", 3, 450)
    results = fit_arrays(
        {label: first[label] + second[label] for label in first}, contrasts=CONTRASTS
    )
    assert results.get("effect", contrast="d").mean() == pytest.approx(2, abs=0.1)
    assert results.get("z", contrast="d").min() > 3


def test_onsets_locked_to_a_long_tr():
    onsets = np.column_stack([np.arange(0, 290, 24.0), np.zeros(13)])
    scenario = replace(STUDY, schedule=lambda rng: {"a": onsets}, tr=3)
    results = fit_arrays(scenario.draw(50, seed=0)[0])
    assert results.get("effect", contrast="a").mean() == pytest.approx(1.5, abs=0.15)
    assert all(np.isfinite(results.get(**key)).all() for key in results.available())


def test_z_is_nowhere_zero_or_p_one():
    results = fit_arrays(Scenario(subject_sd=0, n_subjects=8).draw(1000, seed=0)[0])
    assert results.get("z", contrast="a").all() and results.get("p", contrast="a").max() < 1


def test_p_values_resolve_far_into_the_tail():
    p = fit_arrays(replace(STUDY, n_subjects=40).draw(25, seed=0)[0]).get("p", contrast="a")
    assert len(np.unique(p)) == 25 and p.min() > 0 and p.max() < 1e-8


def test_one_sided_tests_halve_p_on_their_own_side(subjects, results):
    def p_of(alternative):
        return fit_arrays(subjects, inference=InferenceOptions(alternative=alternative)).get(
            "p", contrast="a"
        )

    assert_allclose(p_of("greater"), results.get("p", contrast="a") / 2)
    assert p_of("less").min() > 0.5


def without_b(subjects, lacking):
    some = changed(subjects, events=lambda run: {"a": run.events["a"]})
    return subjects | {label: some[label] for label in list(subjects)[:lacking]}


def test_subjects_without_a_condition_are_left_out_of_its_tests_only(subjects):
    given = without_b(subjects, 3)
    mixed = fit_arrays(given, inference=InferenceOptions(subject_hrfs=True))
    mirrored = changed(given, series=lambda run: 2 * run.series.mean(axis=0) - run.series)
    other = fit_arrays(given | dict(list(mirrored.items())[:3]))
    effect, variance, p = (mixed.get(x, contrast="b") for x in ("effect", "variance", "p"))
    assert_allclose(p, 2 * stats.t.sf(np.abs(effect) / np.sqrt(variance), 10 - 3 - 1), rtol=1e-6)
    # They still tell of the shape that the conditions have in common, but not of b's height.
    assert np.median(np.abs(other.get("effect", contrast="b") - effect) / np.sqrt(variance)) < 0.1
    assert mixed.get("z", contrast="a").mean() > 2 * other.get("z", contrast="a").mean()
    assert "Contrast 'b' cannot be estimated in subjects 01, 02, 03." in mixed.warnings
    assert mixed.get("response", subject="01", condition="a").shape == (60, 61)
    with pytest.raises(KeyError, match="There is no map"):
        mixed.get("response", subject="01", condition="b")


def test_a_rare_default_contrast_is_dropped_but_a_named_one_is_refused(subjects):
    results = fit_arrays(without_b(subjects, 8))
    assert list(results.contrasts) == ["a"] and "'b' is left out" in " ".join(results.warnings)
    with pytest.raises(InputError, match="'d' cannot be estimated"):
        fit_arrays(without_b(subjects, 8), contrasts=CONTRASTS)


def test_conditions_that_always_coincide_have_only_a_sum():
    subjects = replace(STUDY, schedule=rapid("a")).draw(60, seed=0)[0]
    subjects = changed(subjects, series=lambda run: run.series.astype(float))
    twins = changed(subjects, events=lambda run: dict.fromkeys("ab", run.events["a"]))
    results = fit_arrays(twins, contrasts={"sum": "a + b"})
    assert list(results.contrasts) == ["sum"]
    assert results.get("effect", contrast="sum").mean() == pytest.approx(1.5, abs=0.2)
    assert 0 < np.median(results.get("variance", contrast="sum")) < 0.2
    # Not exactly, since each of the two may depart from its template in a way of its own.
    single = fit_arrays(subjects).get("z", contrast="a")
    assert_allclose(results.get("z", contrast="sum"), single, rtol=0.05)


def test_non_convergence_is_counted(subjects, monkeypatch):
    monkeypatch.setattr(as_printed, "MAX_STEPS", 1)
    assert fit_arrays(subjects).get("converged").all()
    results = fit_arrays(subjects, model=ModelOptions(preset="paper", correlation_voxels=2))
    assert not results.get("converged").any()
    assert any("did not converge at 60 of 60 locations" in x for x in results.warnings)


def test_the_paper_preset_warns_of_its_statistics(subjects):
    results = fit_arrays(subjects, model=ModelOptions(preset="paper", correlation_voxels=2))
    assert "do not hold their nominal" in results.warnings[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"series": lambda run: run.series - 100}, "run 1: its mean is near zero.*--scaling none"),
        ({"series": lambda run: run.series * (np.arange(60) != 7)}, "column 7.*constant"),
        ({"series": lambda run: run.series[:, 0]}, r"Give \(volumes, locations\)"),
        ({"events": lambda run: {"a": 1000 * run.events["a"]}}, "past the end.*seconds"),
        ({"events": lambda run: {"a": [[10, 2000], [50, 2000]]}}, "not milliseconds"),
        ({"high_pass": lambda run: -128}, "high_pass is -128"),
        ({"events": lambda run: {"a": [[1, -2]]}}, "events of 'a'"),
        ({"tr": lambda run: 2000}, "tr is 2000"),
        ({"high_pass": lambda run: 1 / 128}, "high_pass is"),
        ({"confounds": lambda run: np.ones((3, 2))}, "one row for each of 150"),
        ({"censored": lambda run: np.ones(150, bool)}, "volume numbers"),
        ({"censored": lambda run: range(140)}, "too few are left"),
    ],
)
def test_bad_runs_are_refused(subjects, changes, message):
    with pytest.raises(InputError, match=message):
        fit_arrays(changed(subjects, **changes))


def test_arrays_follow_the_rules_of_files(subjects, results):
    def twice(run):
        return {name: np.r_[events, events] for name, events in run.events.items()}

    repeated = fit_arrays(changed(subjects, events=twice), contrasts=CONTRASTS)
    assert_same(repeated, results)
    assert "Exact repeats of an event that were counted once" in " ".join(repeated.warnings)
    unfiltered = (fit_arrays(changed(subjects, high_pass=lambda _, x=x: x)) for x in (-1, None))
    assert_same(*unfiltered)


def test_bad_questions_are_refused(subjects):
    labels = list(subjects)
    for arguments, message in [
        ({"groups": {s: "xy"[s < "03"] for s in labels}}, "2 in group 'y'"),
        ({"groups": {"01": "x"}}, "no value for subjects 02"),
        ({"covariates": {"age": dict.fromkeys(labels, 30)}}, "age is the same in all subjects"),
        ({"covariates": {"site": {s: s == "03" for s in labels}}}, "singles out subject 03,"),
        ({"contrasts": {"a": "a - b"}}, "name of a condition"),
        ({"shape_reference": (np.arange(0, 3e4, 500), np.arange(60) % 2)}, "cannot follow"),
        ({"parcels": [1, 2]}, "one label per location"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_arrays(subjects, **arguments)
    with pytest.raises(InputError, match="too few subjects"):
        fit_arrays({label: subjects[label] for label in labels[:2]})
    with pytest.raises(InputError, match="n_basis"):
        ModelOptions(n_basis=10_000)


@pytest.mark.parametrize("number", range(1, 6))
def test_the_papers_studies(number):
    study = paper_study(number)
    (run,) = study.subjects["15"]
    assert study.mask.shape == (51, 40, 1) and len(study.subjects) == 15
    assert np.bincount(study.regions + 1)[1:].tolist() == [16] * 25
    silent = run.series[:, study.regions < 0] - 100
    assert silent.var() == pytest.approx(3, abs=0.05)
    lag_one = np.mean(silent[1:] * silent[:-1]) / 3
    assert lag_one == pytest.approx(0.3 if number in (2, 3) else 0, abs=0.01)
    assert list(run.events) == (["a", "b"] if number == 4 else ["a"])
    gaps = np.diff(run.events["a"][:, 0])
    assert ((gaps >= 10) & (gaps <= 20)).all() if number == 5 else (gaps == 30).all()


def test_the_model_imports_neither_nipype_nor_nibabel():
    program = "import sys, hhrf_nipype.model.pipeline.fit_arrays; "
    program += "print({'nipype', 'nibabel'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


def test_a_condition_in_a_runs_last_seconds_is_named_and_left_out(subjects, results):
    late = fit_arrays(changed(subjects, events=lambda run: run.events | {"end": [[297.5, 1]]}))
    assert late.conditions == ["a", "b"]
    assert "peak is not recorded: end." in " ".join(late.warnings)
    assert_allclose(late.get("effect", contrast="a"), results.get("effect", contrast="a"), 0.05)
