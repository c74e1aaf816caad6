import pytest

from hhrf_nipype import InputError
from hhrf_nipype.workflows import init_hhrf_wf
from hhrf_nipype.workflows.iterables import PickEntries

T = ("a", "T", ["a"], [1])


def picked(iterables, **inputs):
    pick = PickEntries(iterables)
    pick.inputs.trait_set(**inputs)
    return pick.run().outputs.get_traitsfree()


def test_only_lists_with_a_value_per_entry_are_picked_from():
    static = {
        "groups": ["x", "y"],
        "mask": "m.nii",
        "repetition_time": 2.0,
        "f_contrasts": [T] * 4,
    }
    found = picked(
        {"fwhm": [4, 8]},
        fwhm=[4, 4, 8, 8],
        wanted_fwhm=8,
        session_info=list("abcd"),
        covariates={"age": [1, 2, 3, 4], "height": [5, 6]},
        contrasts=[[T], [T], [T, T], [T, T]],
        **static,
    )
    own = {"session_info": ["c", "d"], "covariates": {"age": [3, 4], "height": [5, 6]}}
    assert found == own | static | {"contrasts": [[T, T]] * 2}


def test_several_iterables_name_one_folder_that_stays_inside_the_output():
    iterables = {"task": ["../a b", "..a b"], "fwhm": [4.5, 45]}
    joined = {"task": ["../a b", "..a b"] * 2, "fwhm": [4.5, 4.5, 45, 45], "groups": list("wxyz")}
    found = [
        picked(iterables, wanted_task=task, wanted_fwhm=fwhm, output_dir="/out", **joined)
        for fwhm in iterables["fwhm"]
        for task in iterables["task"]
    ]
    assert [x["groups"] for x in found] == [[group] for group in "wxyz"]
    folders = {x["output_dir"].removeprefix("/out/") for x in found}
    assert len(folders) == 4 and all(x.startswith("_fwhm_4") and "/" not in x for x in folders)


@pytest.mark.parametrize(
    ("joined", "message"), [({}, "Join it"), ({"fwhm": ["4", "8"]}, "fwhm 4, only '4', '8'")]
)
def test_values_that_were_not_joined_are_refused(joined, message):
    with pytest.raises(InputError, match=message):
        picked({"fwhm": [4, 8]}, wanted_fwhm=4, **joined)


@pytest.mark.parametrize(
    "iterables", ["fwhm", ("fwhm", 4), ("fwhm", []), ("fwhm", [4, 4]), ("mask", [1]), ("a.b", [1])]
)
def test_iterables_that_make_no_sense_are_refused_at_once(iterables):
    with pytest.raises(InputError, match="iterables"):
        init_hhrf_wf(iterables=iterables)
