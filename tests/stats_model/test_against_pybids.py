"""Random tables and transformations: whatever PyBIDS makes of them, we must make the same."""

import json
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from bids import BIDSLayout
from bids.modeling import BIDSStatsModelsGraph, TransformerManager
from numpy.testing import assert_allclose

from tests.sources.datasets import DataSet, write_image
from tests.stats_model.models import dataset, edge, run, write_model

N_EVENTS, N_MODELS = 18, 25
pytestmark = pytest.mark.filterwarnings("ignore:::bids")


def pick(rng, options):
    return options[rng.integers(len(options))]


def levels(rng, values, count, gap=False):
    cells = [values[n % len(values)] for n in rng.permutation(count)]
    return [*cells[1:], None] if gap else cells


def study_with(root, subjects, events=None, participants=None):
    """The data set, and PyBIDS's index of it."""
    data = DataSet(root).fill("task-x_run-1", subjects=subjects)
    for label in subjects:
        files = data[f"sub-{label}_task-x_run-1"]
        write_image(files.raw("bold.nii.gz"), 40)
        if events is not None:
            events.to_csv(files.raw("events.tsv"), sep="\t", index=False, na_rep="n/a")
    if participants is not None:
        participants.to_csv(root / "raw/participants.tsv", sep="\t", index=False, na_rep="n/a")
    (root / "raw/task-x_bold.json").write_text('{"RepetitionTime": 2}')
    (root / "raw/dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.0"}')
    return data, BIDSLayout(root / "raw", validate=False)


def random_events(rng):
    columns = {
        "onset": 4.0 * np.arange(N_EVENTS) + 1,
        "duration": rng.uniform(0.5, 2, N_EVENTS).round(1),
        "kind": levels(rng, ["go", "Stop", "no-go"], N_EVENTS),
        "load": levels(rng, pick(rng, [[2, 5, 10], [-1, 9, 10], [0.5, 1.0, 10.0]]), N_EVENTS),
        "code": levels(rng, [1000001, 1000002, 999], N_EVENTS),
        "correct": levels(rng, [True, True, False], N_EVENTS, gap=pick(rng, [True, False])),
        "hand": levels(rng, [1, 2], N_EVENTS, gap=True),
        "rt": levels(rng, rng.uniform(0.3, 2, N_EVENTS).round(2), N_EVENTS, gap=True),
        "gain": rng.normal(size=N_EVENTS).round(2),
    }
    return pd.DataFrame(columns, dtype=object)


def random_step(rng, variables, output):
    def values(name):
        return [x for x in np.ravel(variables[name].values).tolist() if x == x]

    # PyBIDS would take the brackets of Split's results for a wildcard, and do nothing.
    # Its order of the variables changes from one process to the next.
    variables = {x: variables[x] for x in sorted(variables) if "[" not in x and values(x)}
    name, other = (pick(rng, list(variables)) for _ in range(2))
    few = pick(rng, [x for x in variables if len(set(values(x))) < 4] or [name])
    first, second = (pick(rng, values(few)) for _ in range(2))
    stem = pick(rng, [x.partition(".")[0] for x in variables if "." in x] or [name])
    count = sum(x.startswith(f"{stem}.") for x in variables)
    query = pick(
        rng,
        [
            *(f"{few} {sign} {first!r}" for sign in ("==", "!=", ">", "<=")),
            f"{few} in [{first!r}, {second!r}]",
            f"not {few} == {first!r} | {name} > 0.7",
            f"{few} != {first!r} & -1 < 2 * {name} - 1 <= 1.5",
        ],
    )
    factor = {"Name": "Factor", "Input": [few]}
    constraint = {"Constraint": pick(rng, ["drop_one", "mean_zero"])}
    to = {"Input": [name], **pick(rng, [{}, {"Output": [output]}])}
    options = [
        *(factor, factor | constraint, factor | {"RefLevel": first}),
        factor | constraint | {"RefLevel": first},
        *[{"Name": "Filter", "By": [few], "Query": query, **to}] * 4,
        {"Name": pick(rng, ["Product", "And", "Or"]), "Input": [name, other], "Output": output},
        {"Name": pick(rng, ["Demean", "Scale", "Not", "DropNA"]), **to},
        {"Name": "Threshold", "Threshold": 0.8, "Binarize": pick(rng, [True, False]), **to},
        {"Name": "Replace", "Input": [few], "Replace": {first: second}},
        {"Name": "Assign", "Input": ["gain"], "Target": [name], "Output": [output]},
    ]
    wildcards = [
        {"Name": "Sum", "Input": [f"{stem}.*"], "Weights": [*range(count)], "Output": output},
        {"Name": "Rename", "Input": [f"{stem}.*"], "Output": [output + x for x in "abc"[:count]]},
    ]
    # PyBIDS splits variables that have lost rows by the wrong ones.
    is_whole = all(len(variables[x].values) == N_EVENTS for x in (name, few))
    options += [{"Name": "Split", "Input": [name], "By": [few]}] * is_whole
    options += wildcards * 2 * (stem not in variables)
    return json.loads(json.dumps(pick(rng, options)))


def random_model(rng, collection):
    """Five steps that PyBIDS accepts, and the events that they leave by name."""
    steps = []
    while len(steps) < 5:
        step, trial = (
            random_step(rng, collection.variables, f"new{len(steps)}"),
            collection.clone(),
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                warnings.filterwarnings("error", "Forcing all sparse")
                TransformerManager(keep_history=False).transform(trial, [step])
        except Exception:
            continue
        steps, collection = [*steps, step], trial
    events = {}
    for name, variable in collection.variables.items():
        if (values := np.ravel(variable.values)).dtype.kind in "bif" and np.isfinite(values).any():
            rows = np.column_stack([variable.onset, variable.duration, values]).astype(float)
            events[name] = rows[np.abs(rows[:, 2]) > 1e-10]
    return steps, {name: rows for name, rows in events.items() if len(rows)}


@pytest.mark.parametrize("seed", range(4))
def test_a_runs_conditions_are_pybids_variables(tmp_path, seed):
    rng, used = np.random.default_rng(seed), Counter()
    data, layout = study_with(tmp_path, "1", random_events(rng))
    (collection,) = layout.get_collections("run", types=["events"], drop_na=False)
    for _ in range(N_MODELS):
        steps, expected = random_model(rng, collection)
        used.update(step["Name"] for step in steps)
        node = run(list(expected), [], [*steps, {"Name": "Convolve", "Input": list(expected)}])
        path = write_model(tmp_path / "m.json", node, Input={})
        study = data.discover(stats_model=str(path))
        assert study.problems == [], steps
        assert study.runs[0].events.keys() == expected.keys(), steps
        for name, rows in expected.items():
            assert_allclose(study.runs[0].events[name], rows, err_msg=f"{name} after {steps}")
    assert used["Factor"] > 10 and used["Filter"] > 10 and len(used) > 8


def random_dataset_node(rng, people):
    factor = pick(rng, ["dose", "site", "arm"])
    steps = pick(rng, [[], *([{"Name": x, "Input": ["age"]}] for x in ("Demean", "Scale"))])
    if rng.integers(2):
        formula = pick(rng, ["1 + C({}) + age", "0 + C({}) + center(age)", "C({}) * I(age / 10)"])
        model = {"x": [1, factor, "age"], "Formula": formula.format(factor)}
    else:
        reference = pick(rng, [{}, {"RefLevel": people[factor].tolist()[0]}])
        coding = {"Constraint": pick(rng, ["drop_one", "mean_zero"])}
        steps = [*steps, {"Name": "Factor", "Input": [factor], **coding, **reference}]
        model = {"x": [1, f"{factor}.*", "age"]}
    return dataset(steps=steps, **model)


@pytest.mark.parametrize("seed", range(2))
def test_a_dataset_nodes_design_is_pybids_design(tmp_path, seed):
    rng, labels = np.random.default_rng(seed), [f"{n:02}" for n in range(16)]
    people = {
        "participant_id": [f"sub-{label}" for label in labels],
        "age": rng.integers(20, 70, len(labels)),
        "dose": levels(rng, [5, 10], len(labels)),
        "site": levels(rng, [1000001, 1000002, 999], len(labels)),
        "arm": levels(rng, ["control", "Patient"], len(labels)),
    }
    data, layout = study_with(tmp_path, labels, participants=(people := pd.DataFrame(people)))
    convolve = {"Name": "Convolve", "Input": ["trial_type.a"]}
    first = run(["trial_type.a"], [], [{"Name": "Factor", "Input": ["trial_type"]}, convolve])
    first["GroupBy"] = ["run", "subject"]
    for _ in range(4):
        node, edges = random_dataset_node(rng, people), [edge("run", "all", subject=labels[2:])]
        path = write_model(tmp_path / "m.json", first, node, Input={"task": ["x"]}, Edges=edges)
        graph = BIDSStatsModelsGraph(layout, json.loads(path.read_text()))
        graph.load_collections()
        graph.run_graph()
        (theirs,), ours = graph.nodes["all"].outputs_, data.usable(stats_model=str(path))
        expected = theirs.X.rename(columns=lambda x: x.replace("Int", "int").replace(".0]", "]"))
        design = pd.DataFrame(ours.group_design.matrix, columns=ours.group_design.columns)
        assert set(design) == set(expected), node
        assert_allclose(design, expected[list(design)].astype(float), err_msg=str(node))
