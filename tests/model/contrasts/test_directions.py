"""Who is higher or later, in words, against data in which that is plain."""

from dataclasses import asdict

import numpy as np
import pytest

from hhrf_nipype.model.contrasts.directions import group_weights, in_words, is_slope, title_of
from hhrf_nipype.model.contrasts.group_formula import with_group_model
from hhrf_nipype.model.contrasts.hypotheses import Hypotheses
from hhrf_nipype.model.maps import MapKey

AGE, IS_OLD = np.tile([20.0, 30, 45, 60], 4), np.repeat([0, 1], 8)
IS_MALE = np.tile([0, 0, 1, 1, 1, 0, 1, 0], 2)
CONTRASTS = {"a": [1, 0], "d": [-2, 1], "less": [-1, 0]}
QUESTIONS = asdict(
    with_group_model(
        Hypotheses(list("abcdefghijklmnop"), ["a", "b"], CONTRASTS, f_contrasts={"f": [[1, 0]]}),
        [],
        {
            "arm": np.where(IS_OLD, "old", "Young").tolist(),
            "sex": np.where(IS_MALE, "m", "f").tolist(),
            "age": AGE.tolist(),
        },
        "arm * age + arm * sex",
    )
)


@pytest.mark.parametrize(
    ("heights", "whom", "said"),
    [
        (IS_OLD, {"group": "old", "versus": "Young"}, "a is higher in old than in Young"),
        (-IS_OLD, {"group": "old", "versus": "Young"}, "a is higher in Young than in old"),
        (IS_OLD, {"term": "arm"}, "a is higher where arm is old than where it is Young"),
        (-IS_MALE, {"term": "sex"}, "a is lower where sex is m than where it is f"),
        (-AGE, {"covariate": "age"}, "a is lower at higher age"),
        (
            AGE * IS_OLD,
            {"group": "old", "covariate": "age"},
            "a is higher at higher age in group old",
        ),
        (
            -AGE * IS_OLD,
            {"term": "arm:age"},
            "a has a smaller slope on age where arm is old than where it is Young",
        ),
        (
            IS_OLD * IS_MALE,
            {"term": "arm:sex"},
            "a has a greater difference in arm, old minus Young, "
            "where sex is m than where it is f",
        ),
    ],
)
def test_a_comparison_of_subjects_is_worded_as_the_data_are(heights, whom, said):
    key = MapKey("z", "a", **whom)
    coefficients = np.linalg.lstsq(QUESTIONS["design"]["matrix"], heights, rcond=None)[0]
    (estimate,) = group_weights(key, QUESTIONS) @ coefficients
    assert abs(estimate) > 0.9 and in_words(key, estimate > 0, QUESTIONS) == said
    assert is_slope(key, QUESTIONS) == ("age" in said)


@pytest.mark.parametrize(
    ("key", "positive", "negative"),
    [
        (MapKey("z", "d"), "b is higher than 2 a", "2 a is higher than b"),
        (MapKey("z", "less"), "a is negative", "a is positive"),
        (MapKey("latency", "d"), "b peaks later than a", "a peaks later than b"),
        (
            MapKey("latency_p", "less", covariate="age"),
            "a peaks later at higher age",
            "a peaks earlier at higher age",
        ),
        (
            MapKey("latency", "d", group="old", versus="Young"),
            "the lag of b behind a is greater in old than in Young",
            "the lag of b behind a is greater in Young than in old",
        ),
    ],
)
def test_both_signs_of_a_contrast(key, positive, negative):
    assert [in_words(key, sign, QUESTIONS) for sign in (True, False)] == [positive, negative]


def test_an_f_contrast_subtracts_no_group():
    titles = [title_of(MapKey("z", x, group="old", versus="Young"), QUESTIONS) for x in "af"]
    assert titles == ["a: old minus Young", "f: old against Young"]
