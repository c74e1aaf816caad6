import numpy as np
import pytest
from numpy.testing import assert_allclose

from hhrf_nipype import InputError
from hhrf_nipype.model.contrasts.parser import contrast_weights

CONDITIONS = ["01", "a", "b", "go-left", "successful stop", "café"]


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("a - b", [0, 1, -1, 0, 0, 0]),
        ("a-b", [0, 1, -1, 0, 0, 0]),
        ("(a + b) / 2 - café", [0, 0.5, 0.5, 0, 0, -1]),
        ("-2*a + .5 * b - -a", [0, -1, 0.5, 0, 0, 0]),
        ("go-left - successful stop", [0, 0, 0, 1, -1, 0]),
        ("'go-left' + 1e-1*\"a\"", [0, 0.1, 0, 1, 0, 0]),
        ("01 - 1*a", [1, -1, 0, 0, 0, 0]),
    ],
)
def test_weights(text, weights):
    assert contrast_weights("c", text, CONDITIONS) == weights


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a - c", "no condition 'c'"),
        ("a * b", "only be multiplied"),
        ("1 / a", "only be multiplied"),
        ("a + 1", "adds a number"),
        ("a - a", "not all zero"),
        ("a / 0", "by zero"),
        ("(a", "not closed"),
        ("a b", "out of place"),
        ("", "ends too early"),
        ("2", "names no condition"),
        ("__import__('os').getcwd()", "no condition '__import__'"),
        ("(" * 500 + "a" + ")" * 500, "too deeply"),
    ],
)
def test_refusals_give_the_cause_and_the_conditions(text, cause):
    with pytest.raises(InputError, match=f"{cause}.*'go-left', 'successful stop'"):
        contrast_weights("c", text, CONDITIONS)


def test_a_name_that_is_also_a_difference_must_be_quoted():
    conditions = ["a", "a-b", "b"]
    with pytest.raises(InputError, match="both a condition and a sum"):
        contrast_weights("c", "a-b", conditions)
    assert contrast_weights("c", "'a-b'", conditions) == [0, 1, 0]
    assert contrast_weights("c", "a - b", conditions) == [1, 0, -1]


def test_numbered_conditions_are_never_mistaken_for_factors():
    assert contrast_weights("c", "(1 + 2) / 2.0", ["1", "2"]) == [0.5, 0.5]
    with pytest.raises(InputError, match="only be multiplied"):
        contrast_weights("c", "(1 + 2) / 2", ["1", "2"])


def random_sum(rng, depth):
    """A text, its weights, and whether it needs brackets as a factor."""
    if not depth:
        index = rng.integers(len(CONDITIONS))
        quote = rng.choice(["", "'", '"'])
        return f"{quote}{CONDITIONS[index]}{quote}", np.eye(len(CONDITIONS))[index], False
    (left, a, is_sum), (right, b, is_other_sum) = (
        random_sum(rng, rng.integers(depth)) for _ in range(2)
    )
    factor, other = f"({left})" if is_sum else left, f"({right})" if is_other_sum else right
    number, gap = rng.choice(["2", "0.5", ".25", "1e-2", "10.", "3E1"]), rng.choice(["", " "])
    forms = [
        (f"{left}{gap}+{gap}{right}", a + b, True),
        (f"{left}{gap}-{gap}{other}", a - b, True),
        (f"-{gap}{factor}", -a, False),
        (f"{number}{gap}*{gap}{factor}", float(number) * a, False),
        (f"{factor}{gap}*{gap}-{number}", -float(number) * a, False),
        (f"{factor}{gap}/{gap}({number} + 1)", a / (float(number) + 1), False),
    ]
    return forms[rng.integers(len(forms))]


def test_random_sums_have_the_weights_that_they_were_built_from(rng):
    for text, weights, _ in (random_sum(rng, 5) for _ in range(1000)):
        if np.abs(weights).max() > 1e-9:
            assert_allclose(contrast_weights("c", text, CONDITIONS), weights, atol=1e-12)


def test_random_text_is_refused_or_means_what_python_makes_of_it(rng):
    units, n_read = dict(zip("ab", np.eye(2), strict=True)), 0
    words = [*"aabb+-*/()2", " ", "0.", "1e308", "'", "."]
    for _ in range(5000):
        text = " ".join(rng.choice(words, rng.integers(1, 8)))
        try:
            weights = contrast_weights("c", text, list(units))
        except InputError:
            continue
        assert_allclose(weights, eval(text.strip(), units.copy()), err_msg=text)
        n_read += 1
    assert n_read > 100


MODULATED = ["go", "go_x_rt", "go_x_rt_pow2", "go_x_time", "max_x_x_pos"]


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("go*bf(1)", 0),
        ("goxrt^1", 1),
        ("goxrt^1*bf(1)", 1),
        ("goxrt^2", 2),
        ("goxtime^1", 3),
        ("maxxx_pos^1", 4),
        ("max_xxpos^1", 4),
    ],
)
def test_spms_names_mean_our_conditions(name, place):
    expected = (-2 * np.eye(5)[place]).tolist()
    assert contrast_weights("c", {name: -2, "goTD": 0, "Realign1": 0}, MODULATED) == expected
    assert contrast_weights("c", f"-{name} * 2", MODULATED) == expected


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("goxrt^3", "no condition"),
        ("goxrt", "no condition"),
        ("Realign1", "no condition"),
        ("goTD", "further basis function"),
        ("goxrt^1*bf(2)", "further basis function"),
    ],
)
def test_other_columns_of_a_glm_may_have_no_weight(name, cause):
    with pytest.raises(InputError, match=cause):
        contrast_weights("c", {"go": 1, name: 1}, MODULATED)


def test_a_name_of_spms_never_hides_a_condition_or_chooses_between_two():
    assert contrast_weights("c", {"axb^1": 1}, ["a_x_b", "axb^1"]) == [0, 1]
    with pytest.raises(InputError, match="no condition"):
        contrast_weights("c", {"axxb^1": 1}, ["ax_x_b", "a_x_xb"])
