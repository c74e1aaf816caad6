"""fMRIPrep's filter file, against PyBIDS, which reads it there."""

import json
from itertools import product

import pytest

from hhrf_nipype import InputError
from tests.sources.datasets import names, said

RUNS = ["ses-a_task-x_run-1", "ses-a_task-x_acq-mb_run-02", "ses-b_task-x", "ses-b_task-y_run-3"]
STEPS = [
    {"Name": "Factor", "Input": ["trial_type"]},
    {"Name": "Convolve", "Input": ["trial_type.a"], "Model": "spm"},
]
RUN_NODE = {
    "Level": "Run",
    "Name": "run",
    "GroupBy": ["run", "subject"],
    "Transformations": {"Transformer": "pybids-transforms-v1", "Instructions": STEPS},
    "Model": {"Type": "glm", "X": ["trial_type.a", 1]},
    "DummyContrasts": {"Contrasts": ["trial_type.a"], "Test": "t"},
}
MODEL = {"Name": "m", "BIDSModelVersion": "1.0.0", "Nodes": [RUN_NODE]}


@pytest.fixture
def select(data):
    data.fill(*RUNS)

    def select(content, **options):
        (path := data.root / "filters.json").write_text(json.dumps(content))
        return data.usable(bids_filter_file=str(path), **options)

    return select


@pytest.mark.parametrize(
    "bold",
    [
        {"datatype": "func", "suffix": "bold", "part": [None, "mag"]},
        {"session": "a"},
        {"session": "a", "acquisition": None},
        {"acquisition": "*"},
        {"run": 2},
        {"run": [1, None], "task": ["x", "y"]},
        {"run": "*", "subject": ["1", "3"]},
    ],
)
def test_the_runs_are_those_that_pybids_selects(data, select, bold):
    from bids import BIDSLayout
    from bids.layout import Query

    def query(value):
        if isinstance(value, list):
            return list(map(query, value))
        return {None: Query.NONE, "*": Query.ANY}.get(value, value)

    study = select({"t1w": {"session": "z"}, "bold": bold})
    layout = BIDSLayout(data.root / "out", validate=False, is_derivative=True)
    asked = {key: query(value) for key, value in bold.items()}
    asked |= {"task": "x", "suffix": "bold", "extension": ".nii.gz"}
    assert {x.files[0] for x in study.runs} == set(layout.get(return_type="file", **asked))
    assert "filter file" not in said(study)


def test_flags_may_narrow_it_and_what_is_absent_is_named(select):
    study = select({"bold": {"session": ["a", "b", "c"]}}, filters=["run=1"])
    assert names(study) == [f"sub-{n}_ses-a_run-1" for n in "123"]
    assert "The filter file lists more than the selected series have. Left out: ses-b" in said(
        study
    )
    study = select({"bold": {"session": "*", "run": "<Query.NONE: 1>"}}, filters=["ses=b"])
    assert names(study) == [f"sub-{n}_ses-b" for n in "123"]


@pytest.mark.parametrize("tasks", [["x", "y"], []])
def test_it_narrows_a_models_input(data, select, tasks):
    given = {"session": ["a", "b"], "subject": ["1", "2"]} | ({"task": tasks} if tasks else {})
    (path := data.root / "model.json").write_text(json.dumps(MODEL | {"Input": given}))
    study = select({"bold": {"task": "x", "run": "*"}}, task=None, stats_model=str(path))
    assert study.entities["task"] == study.provenance["input_options"]["task"] == "x"
    assert {(x.entities["sub"], x.entities["run"]) for x in study.runs} == set(product("12", "12"))


def test_a_file_without_a_bold_entry_gets_a_warning(select):
    study = select({"BOLD": {"session": "a"}})
    assert len(study.runs) == 9 and "filters.json has no bold entry" in said(study)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"session": "a"}, "'session' must hold the filters of a kind of file"),
        ({"bold": {"aquisition": None}}, "'aquisition' in its bold entry is no entity"),
        ({"bold": {"session": "a.*", "regex_search": True}}, "is no label of ses"),
        ({"bold": {"session": []}}, "is no label of ses"),
        ({"bold": {"run": True}}, "is no label of run"),
        ({"bold": {"session": "c"}}, "no preprocessed series has ses=c.*choose from: a, b"),
        ({"bold": {"task": "y"}}, "it leaves out task x, which another option asks for"),
    ],
)
def test_refusals(select, content, message):
    with pytest.raises(InputError, match=rf"filters\.json: .*{message}"):
        select(content)
