"""Nuisance conditions and split conditions, on arrays."""

from dataclasses import replace

import numpy as np
import pytest

from hhrf_nipype import ArrayRun, InputError, ModelOptions
from hhrf_nipype.model.hrf.family import canonical_hrf
from hhrf_nipype.model.numerics.linalg import remove
from hhrf_nipype.model.pipeline.array_runs import checked_runs
from hhrf_nipype.model.pipeline.fit_arrays import group_hypotheses
from hhrf_nipype.model.screening.designs import note_designs
from hhrf_nipype.notes import Notes
from hhrf_nipype.simulation.studies import TIMES, impulses, regressors, sustained_response

OPTIONS = ModelOptions()
CUES = np.cumsum(np.random.default_rng(0).uniform(10, 18, 25))
JITTERED = CUES + np.random.default_rng(1).uniform(3, 6, len(CUES))


def array_run(events, n_volumes=200, **fields):
    series = 100 + np.random.default_rng(0).normal(size=(n_volumes, 1))
    return ArrayRun(series=series, events=events, tr=2.0, start_time=0.0, **fields)


def checked(*runs, **options):
    notes = Notes()
    given = checked_runs({"01": runs}, OPTIONS, notes, **options)
    runs = [run for run, _ in given["01"]]
    note_designs({"01": runs}, group_hypotheses(given), OPTIONS, notes)
    return runs, " ".join(notes.sentences())


@pytest.mark.parametrize(
    "response",
    [
        sustained_response(3, 6),
        canonical_hrf(1.5 * TIMES) + 0.8 * canonical_hrf(1.5 * (TIMES - 9)),
    ],
    ids=["late and long", "two peaks"],
)
@pytest.mark.parametrize("n_basis", [12, 20])
def test_a_nuisance_response_does_not_leak_into_what_follows(rng, response, n_basis):
    """A group test sees the mean, over subjects, of the amplitude that leaks."""
    options, times, alias = ModelOptions(n_basis=n_basis), 2.0 * np.arange(200), []
    for _ in range(20):
        cues = np.cumsum(rng.uniform(10, 18, 25))
        events = {"cue": cues, "a": cues + rng.uniform(3, 6, 25)}
        (run,), notes = checked(array_run(events), nuisance_conditions=["cue"])
        assert (list(run.events), notes) == (["a"], "")
        signal = regressors(response[None], impulses(cues), times)[0]
        target = regressors(canonical_hrf(TIMES)[None], impulses(events["a"]), times)[0]
        spans = (
            x.design(["a"], options).nuisance for x in (run, replace(run, nuisance_events={}))
        )
        left = [remove(span, target) for span in spans]
        alias.append([x @ signal / (x @ x) for x in left])
    fitted_away, unmodelled = np.abs(np.mean(alias, axis=0))
    assert fitted_away < 0.005
    assert unmodelled > 0.1


def test_a_condition_at_a_fixed_time_after_a_nuisance_gets_a_warning():
    _, notes = checked(array_run({"cue": CUES, "a": CUES + 4}), nuisance_conditions=["cue"])
    assert "their effects mean little: a." in notes


def test_a_short_run_gets_smooth_nuisance_responses_and_a_warning():
    events = {"a": JITTERED[:6], "cue": CUES[:6], "press": JITTERED[:6] ** 0.98 + 2}
    (run,), notes = checked(array_run(events, 50), nuisance_conditions=["cue", "press"])
    assert run.design(["a"], OPTIONS).nuisance.shape[1] == 2 + 2 * 7
    assert "too few volumes in Subject 01, run 1" in notes


def test_sessions_are_split_or_pooled_with_a_warning():
    runs = [array_run({"a": CUES}, entities={"ses": ses}) for ses in ("pre", "post")]
    assert "Sessions (post, pre) are pooled" in checked(*runs)[1]
    split, notes = checked(*runs, split_by="ses")
    assert ([list(run.events) for run in split], notes) == ([["a_pre"], ["a_post"]], "")
    assert [list(run.events) for run in checked(*runs, split_by="run")[0]] == [["a_1"], ["a_2"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split_by": "acq"}, "run 1: its entities have no acq"),
        ({"split_by": "ses"}, "would both be named 'a_b_c'"),
        ({"nuisance_conditions": ["x"]}, "from: a, a_b"),
        ({"nuisance_conditions": ["a", "a_b"]}, "No run has any events"),
    ],
)
def test_refusals(options, message):
    first = array_run({"a": CUES}, entities={"ses": "b_c"})
    with pytest.raises(InputError, match=message):
        checked(first, array_run({"a_b": CUES}, entities={"ses": "c"}), **options)
