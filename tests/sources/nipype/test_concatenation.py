"""Concatenated runs must come out as they would have without the concatenation."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from nipype.algorithms.modelgen import SpecifySPMModel
from nipype.interfaces.base import Bunch
from numpy.testing import assert_allclose

from hhrf_nipype.sources.nipype.inputs import study_from_session_info
from tests.sources.nipype.given import N_VOLUMES, SECONDS, bunch, image, specify, volumes


def series(lengths, stem="f"):
    return [image(f"{stem}{n}.nii", (2, 2, 2, length)) for n, length in enumerate(lengths)]


def concatenated(files, bunches=None, **inputs):
    return specify(files, copy.deepcopy(bunches), SpecifySPMModel, concatenate_runs=True, **inputs)


def assert_same_runs(found, expected):
    assert found.problems == expected.problems == []
    for run, other in zip(found.runs, expected.runs, strict=True):
        rounded = {"events": {}, "recorded": {}, "last_event": ()}
        assert replace(run, **rounded) == replace(other, **rounded)
        assert list(run.events) == list(other.events)
        for name, rows in run.events.items():
            assert_allclose(rows, other.events[name], atol=1e-8)


def random_bunch(rng, length, unit, is_sorted, has_amplitudes):
    """It starts at the first volume, and its second condition may be empty."""
    onsets = [np.r_[0, rng.uniform(0, length - 12, 4)], rng.uniform(0, 9, rng.integers(3))]
    onsets = [(np.sort(x) if is_sorted else np.sort(x)[::-1]) * unit for x in onsets]
    return Bunch(
        conditions=["a", "b"],
        onsets=[x.tolist() for x in onsets],
        durations=[rng.uniform(0, 2, 5).tolist(), [1.0] * len(onsets[1])],
        amplitudes=[[rng.uniform(1, 2)], rng.uniform(1, 2, len(onsets[1])).tolist()]
        if has_amplitudes
        else None,
        tmod=[2, 0],
        pmod=[Bunch(name=["rt"], poly=[2], param=[rng.normal(size=5).tolist()]), None],
        regressors=[rng.normal(size=length).tolist()],
    )


@pytest.mark.parametrize("seed", range(16))
def test_any_model_is_taken_apart_exactly(seed):
    rng = np.random.default_rng(seed)
    tr, lengths = rng.choice([0.72, 1.1, 2.0, 2.3]), rng.integers(50, 70, rng.integers(2, 5))
    given, wanted = [("secs", "scans")[seed >> bit & 1] for bit in (0, 1)]
    unit = tr if given == "secs" else 1
    bunches = [random_bunch(rng, n, unit, seed & 4, seed & 8) for n in lengths]
    inputs = {"time_repetition": tr, "input_units": given, "output_units": wanted}
    inputs |= {"realignment_parameters": [], "outlier_files": []}
    for n, length in enumerate(lengths):
        np.savetxt(f"rp{n}.txt", rng.normal(size=(length, 6)))
        np.savetxt(f"art{n}.txt", [0, rng.integers(1, length)], "%d")
        inputs["realignment_parameters"].append(f"rp{n}.txt")
        inputs["outlier_files"].append(f"art{n}.txt")
    files, stated = series(lengths), {"units": wanted, "repetition_time": tr}
    (whole,) = concatenated(files, bunches, **inputs)
    apart = specify(files, bunches, SpecifySPMModel, **inputs)
    found, expected = (study_from_session_info([x], **stated) for x in ([whole], apart))
    assert_same_runs(found, expected)
    assert "Concatenation was undone" in " ".join(found.notes)
    assert "indicator" not in " ".join(found.notes)


def test_runs_may_be_lists_of_volumes():
    files = [volumes("a"), volumes("b")]
    found, expected = ([concatenated(files)], [specify(files)])
    assert_same_runs(*(study_from_session_info(x, **SECONDS) for x in (found, expected)))


def test_other_images_may_replace_scans_that_are_gone():
    files, smoothed = series([N_VOLUMES, 30]), series([N_VOLUMES, 30], "s")
    whole, expected = concatenated(files), study_from_session_info([specify(smoothed)], **SECONDS)
    for path in files:
        Path(path).unlink()
    found = study_from_session_info([whole], functional_runs=[smoothed], **SECONDS)
    assert_same_runs(found, expected)


def one_reason(info, **more):
    (problem,) = study_from_session_info([info], **SECONDS | more).problems
    assert "cannot be taken apart" in problem
    return problem


def test_unknown_lengths_are_the_one_reason():
    info = concatenated(files := series([30, 30]))
    Path(files[1]).write_bytes(b"x" * 500)
    assert f"{files[1]} is truncated or corrupt" in one_reason(info)


def test_images_of_other_lengths_are_the_one_reason():
    info, shorter = concatenated(series([30, 30])), series([26, 26], "cut")
    assert "60 values, but the images have 26 + 26" in one_reason(info, functional_runs=[shorter])


@pytest.mark.parametrize(
    "onsets", [([4, 30, 66], [2, 30]), ([30, 4, 66], [-6, 30]), ([4, 30], [2, 130, 8])]
)
def test_events_outside_their_run_are_not_moved_into_another(onsets):
    bunches = [bunch(onsets=[own, [20]]) for own in [*onsets, [12]]]
    reason = one_reason(concatenated(series([30, 30, 30]), bunches))
    assert "outside their own run" in reason and "Give subject_info" in reason


def test_amplitudes_that_belong_to_no_known_event_are_the_one_reason():
    bunches = [bunch(amplitudes=[own, [1]]) for own in ([1, 2], [3])]
    assert "3 values of amplitudes for 4" in one_reason(concatenated(series([30, 30]), bunches))


def test_a_subject_who_cannot_be_taken_apart_can_be_left_out():
    info = [concatenated(series([30, 30], label)) for label in "xy"]
    Path("x0.nii").write_bytes(b"x" * 500)
    for cure in ({"exclude": ["sub-x"]}, {"skip_unusable": True}):
        study = study_from_session_info(info, subject_labels=list("xy"), **SECONDS | cure)
        assert study.problems == [] and [run.name for run in study.runs] == [
            "sub-y_run-1",
            "sub-y_run-2",
        ]
