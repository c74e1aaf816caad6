import numpy as np
import pytest

from hhrf_nipype import InputError
from hhrf_nipype.sources.contrast_lists import named_contrasts

A, D = ("a", "T", ["a", "b"], [1, 0]), ["a > b", "T", ["a", "b"], [1.0, -1.0]]
LISTED = [A, D, ("any", "F", [A, D])]
MEANT = {"a": {"a": 1}, "a > b": {"a": 1, "b": -1}, "any": [{"a": 1}, {"a": 1, "b": -1}]}


@pytest.mark.parametrize(
    "given",
    [
        LISTED,
        [LISTED] * 3,
        [[LISTED] * 2] * 3,
        [MEANT, LISTED],
        [LISTED, [("a", "T", ["a"], [1])]],
    ],
)
def test_a_join_may_repeat_the_contrasts(given):
    assert named_contrasts(given) == MEANT


def test_expressions_may_be_joined_and_weights_may_be_arrays():
    assert named_contrasts([["d=a - b", "e=a"]] * 2) == {"d": "a - b", "e": "a"}
    assert named_contrasts([("a", "T", np.array(["a", "b"]), np.eye(2)[0])]) == {"a": {"a": 1}}


def test_subjects_cannot_have_different_contrasts_of_one_name():
    with pytest.raises(InputError, match=r"named 'a'.*Give one for all"):
        named_contrasts([[A], [("a", "T", ["a", "b"], [0.5, 0.5])]])


@pytest.mark.parametrize(("sessions", "sign"), [([1, 1], 1), ([0.5, 0.5], 1), ([-1, -1], -1)])
def test_equal_weights_on_all_sessions_pool_them(sessions, sign):
    assert named_contrasts([(*A, sessions)], n_runs=2) == {"a": {"a": sign}}


@pytest.mark.parametrize("sessions", [[1, 0], [1, -1], [0, 0], [1]])
def test_other_weights_on_sessions_are_refused(sessions):
    with pytest.raises(InputError, match="split_by='run'"):
        named_contrasts([(*A, sessions)], n_runs=2)


@pytest.mark.parametrize(
    "entry",
    [
        ("a", "T", ["a", "b"], [1]),
        ("a", "T", ["a", "a"], [1, 1]),
        ("a", "T", ["a"], ["1"]),
        ("a", "T", "a", [1]),
        ("f", "F", [LISTED[2]]),
        "a - b",
    ],
)
def test_what_is_no_contrast_is_refused(entry):
    with pytest.raises(InputError, match="cannot be read"):
        named_contrasts([entry])
