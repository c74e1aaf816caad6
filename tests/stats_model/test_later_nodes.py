"""From the nodes above the run to contrasts, parts of the study and a design over subjects."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hhrf_nipype import InputError
from scenarios.zoo_studies import participants
from tests.stats_model.models import A, B, contrast, dataset, edge, node, run, session, subject
from tests.studies import edit_table

D = {A: 1, B: -1}
PEOPLE = participants(12)
MALE, AGE = (PEOPLE.sex == "M").to_numpy(float), PEOPLE.age.to_numpy(float)


def within(**weights):
    """The difference of the conditions, with these weights on the parts."""
    return {f"{name}_{part}": w * weights[part] for name, w in D.items() for part in weights}


def factor(name):
    return [{"Name": "Factor", "Input": name}]


def said(study, words):
    return any(words in note for note in study.notes)


CHANGE = [contrast("change", {"session.post": 1, "session.pre": -1})]
SESSIONS = {"x": ["session.*"], "steps": factor("session"), "contrasts": CHANGE}
POOLED = {
    "run alone": ([run()], {"d": D}),
    "runs and sessions": ([run(), session(), subject(), dataset()], {"d": D}),
    "sessions apart": (
        [run(), session(), dataset(group_by="contrast session")],
        {"d_pre": within(pre=1), "d_post": within(post=1)},
    ),
    "sessions compared": (
        [run(), session(), subject(**SESSIONS), dataset()],
        {"change": within(post=1, pre=-1)},
    ),
    "as a paired test": (
        [
            run(),
            session(),
            dataset(
                x=["session.post", "subject.*"],
                steps=factor(["session", "subject"]),
                dummies=["session.post"],
            ),
        ],
        {"d_session.post": within(post=1, pre=-1)},
    ),
    "by bare levels": (
        [run(), subject(x=["session", 1], contrasts=[contrast("up", {"post": 1, "pre": -1})])],
        {"up": within(post=1, pre=-1)},
    ),
    "by sessions.tsv": (
        [run(), session(), subject(x=["drug"], Formula="1 + drug", dummies=["drug[T.on]"])],
        {"d_drug[T.on]": within(on=1, off=-1)},
    ),
    "by a trend in scans.tsv": (
        [run(), subject(x=[1, "runnum"], contrasts=[contrast("trend", {"runnum": 1})])],
        {"trend": within(runnum1=-0.5, runnum3=0.5)},
    ),
    "contrasts of contrasts": (
        [
            run(contrasts=[]),
            node("s", "Subject", "subject", [A, B], [contrast("sum", {A: 1, B: 2})]),
            dataset(contrasts=[contrast("sum", {"sum": 1}), contrast("less", {1: -1})]),
        ],
        {"sum": {A: 1, B: 2}, "less": {A: -1, B: -2}},
    ),
    "an F test of contrasts": (
        [
            run(contrasts=[]),
            dataset(group_by="", x=[A, B], contrasts=[contrast("any", [D, {A: 1, B: 1}], "F")]),
        ],
        {"any": [D, {A: 1, B: 1}]},
    ),
}


@pytest.mark.parametrize(("nodes", "expected"), POOLED.values(), ids=POOLED)
def test_contrasts_within_subjects(repeated, study_of, nodes, expected):
    study = study_of(repeated, *nodes)
    assert study.contrasts == expected and study.group_design is None
    assert "--split-by" not in " ".join(study.notes)


def test_each_subjects_runs_are_in_their_own_part(repeated, study_of):
    study = study_of(repeated, *POOLED["by sessions.tsv"][0])
    on = [own.name for own in study.runs if f"{A}_on" in own.events]
    sessions = ["01_ses-post_run-1", "02_ses-pre_run-1", "02_ses-pre_run-2", "03_ses-post_run-1"]
    assert on == [f"sub-{name}" for name in sessions]
    assert not said(study, "Sessions (")


def test_edges_choose_contrasts_and_runs(repeated, study_of):
    nodes = run(contrasts=[contrast("d", D), contrast("unwanted", {A: 2})]), dataset()
    study = study_of(repeated, *nodes, Edges=[edge("run", "all", contrast=["d"], run=[1])])
    assert study.contrasts == {"d": D} and len(study.runs) == 6
    assert said(study, "edges: sub-01_ses-pre_run-2") and said(study, "takes up 'unwanted'")
    assert said(study, "each subject counts once")


def test_branches_that_share_a_name_are_told_apart(repeated, study_of):
    nodes = run(), session(), dataset("before"), dataset("both")
    edges = [edge("run", "session"), edge("session", "both")]
    study = study_of(repeated, *nodes, Edges=[*edges, edge("session", "before", session=["pre"])])
    assert study.contrasts == {"before_d": within(pre=1), "both_d": within(pre=0.5, post=0.5)}
    assert said(study, "'d' is not unique, and becomes 'before_d'")


def shares(study, term):
    """The weights on subjects that give a term's estimate."""
    design = study.group_design
    (rows,) = (rows for key, rows in design.contrasts if key == {"term": term})
    return np.array(rows) @ np.linalg.pinv(design.matrix)


def least_squares(*columns):
    return np.linalg.pinv(np.column_stack(np.broadcast_arrays(*columns)))


def test_weights_are_on_the_files_own_uncentred_columns(single, study_of):
    contrasts = [contrast("at birth", {"sex.M": 1}), contrast("slopes", {"age:sex.M": 1})]
    design = {"x": ["sex.*", "age"], "Formula": "0 + sex.M + sex.F + age + sex.M:age"}
    study = study_of(single, run(), dataset(steps=factor("sex"), contrasts=contrasts, **design))
    expected = least_squares(MALE, 1 - MALE, AGE, MALE * AGE)
    assert_allclose(shares(study, "at birth"), expected[:1], atol=1e-9)
    assert_allclose(shares(study, "slopes"), expected[3:], atol=1e-9)
    assert [x.group for x in study.subjects] == list(PEOPLE.sex)


def test_a_redundant_column_and_an_older_name_of_a_level(single, study_of):
    first = dataset(x=[1, "sex"], contrasts=[contrast("m", {"sex.M": 1, "sex.F": -1})])
    weights = {"C(sex)[T.F]": 1, "C(sex)[T.M]": -1}
    second = dataset("b", x=["sex"], Formula="0 + C(sex)", contrasts=[contrast("f", weights, "F")])
    study = study_of(single, run(), first, second, Edges=[edge("run", x) for x in ("all", "b")])
    assert_allclose(shares(study, "m")[0], (2 * MALE - 1) / 6)
    assert_allclose(shares(study, "f"), -shares(study, "m"))
    assert said(study, "'f' is an F contrast of one row")


def test_each_group_gets_its_own_model(single, study_of):
    demean = [{"Name": "Demean", "Input": "age"}]
    study = study_of(single, run(), dataset(group_by="contrast sex", x=[1, "age"], steps=demean))
    ages = AGE[MALE == 1]
    expected = least_squares(1, ages - AGE.mean())
    assert said(study, "its Demean takes the mean and the SD of 12 rows")
    for term, row in zip(["intercept_M", "age_M"], expected, strict=True):
        assert_allclose(shares(study, term)[0, MALE == 1], row, atol=1e-9)
        assert_allclose(shares(study, term)[0, MALE == 0], 0, atol=1e-9)


def test_centring_takes_in_participants_who_are_not_analysed(single, study_of, tmp_path):
    bids = shutil.copytree(single, tmp_path / "bids")
    edit_table(bids / "participants.tsv", lambda t: t.assign(age=["old", *t.age[1:]]))
    total = pd.DataFrame({"participant_id": ["Total"], "age": [AGE.sum()]})
    edit_table(bids / "participants.tsv", lambda t: pd.concat([t, total]))
    last = dataset(x=[1, "age"], steps=[{"Name": "Demean", "Input": "age"}])
    study = study_of(bids, run(), last, options={"exclude": ["sub-01", "sub-02"]})
    assert_allclose(np.array(study.group_design.matrix)[:, 1], AGE[2:] - AGE[1:].mean())
    study = study_of(bids, run(), last, Input={"subject": ["03", "04", "05", "06"]})
    assert_allclose(np.array(study.group_design.matrix)[:, 1], AGE[2:6] - AGE[2:6].mean())
    assert not said(study, "as in PyBIDS")
    edit_table(bids / "participants.tsv", lambda t: t.replace("old", "89+"))
    study = study_of(bids, run(), last, options={"exclude": ["sub-01", "sub-02"]})
    assert_allclose(np.array(study.group_design.matrix)[:, 1], AGE[2:] - np.mean([89, *AGE[1:]]))
    assert said(study, "89+ is read as 89 for sub-01")


def test_a_negative_weight_on_the_mean_is_kept(single, study_of):
    less = [contrast("less", {1: -1})]
    assert study_of(single, run(), dataset(contrasts=less)).contrasts == {"less": {A: -1, B: 1}}


def test_edges_choose_subjects(single, study_of):
    women = edge("run", "women", sex=["F"])
    study = study_of(single, run(), dataset("women"), Edges=[women])
    assert [x.label for x in study.subjects] == ["02", "04", "06", "08", "10", "12"]
    study = study_of(single, run(), dataset("women"), dataset(), Edges=[women, edge("run", "all")])
    assert [x.group for x in study.subjects] == list(PEOPLE.sex)
    assert said(study, "Node 'women': its results are the maps of the groups F;")


@pytest.mark.parametrize(
    ("last", "words"),
    [
        (dataset(x=[1, "height"]), "X has 'height'"),
        (dataset(x=["age"]), "has no constant"),
        (dataset(x=[1, "sex"]), "'intercept' cannot be estimated"),
        (dataset(x=[1, "age", "session"]), "mixes what differs between subjects"),
        (dataset(x=[1, "participant_id"], dummies=[1]), "cannot be estimated"),
        (dataset(x=["age"], Formula="1 + open(age)"), "only arithmetic"),
        (dataset(contrasts=[contrast("c", {"age": 1})]), "names 'age', which is no column"),
        (dataset(group_by="contrast site"), "no column of participants.tsv"),
        (dataset(group_by="contrast age"), "each group needs 3 subjects"),
    ],
)
def test_refusals_between_subjects(single, study_of, last, words):
    with pytest.raises(InputError, match=rf"node 'all': .*{words}"):
        study_of(single, run(), last)


def test_two_designs_over_subjects_are_refused(single, study_of):
    nodes = run(), dataset(x=[1, "age"]), dataset("b", x=["sex"])
    with pytest.raises(InputError, match=r"node 'b': its design .* each analysis has one"):
        study_of(single, *nodes, Edges=[edge("run", "all"), edge("run", "b")])


@pytest.mark.parametrize(
    ("nodes", "edges", "words"),
    [
        (
            [run(), subject(), dataset(group_by="contrast session")],
            None,
            "earlier node has pooled",
        ),
        ([run(), subject(), dataset(**SESSIONS)], None, "session differs between"),
        ([run(), dataset(x=[1, "days"])], None, "no subject has them all"),
        ([run(contrasts=[]), dataset(group_by="")], None, "average the different contrasts"),
        ([run(), dataset("first"), dataset()], None, "already joined the subjects"),
        ([run(), run() | {"Name": "all"}], None, "second node of the Level Run"),
        ([run(), subject(), dataset()], [edge("run", "subject")], "no edges lead to it"),
        ([run(), dataset()], [edge("run", "all")] * 2, "several edges"),
        ([run(), dataset()], [edge("run", "all", contrast=["e"])], "no such t contrast"),
        ([run(), dataset()], [edge("run", "all", session=["mid"])], "let no run through"),
    ],
)
def test_refusals_of_the_graph(repeated, study_of, nodes, edges, words):
    with pytest.raises(InputError, match=rf"node 'all': .*{words}"):
        study_of(repeated, *nodes, Edges=edges)
