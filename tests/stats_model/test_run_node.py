"""From the run node to conditions and confounds, against values worked out from the tables."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hhrf_nipype import InputError
from tests.sources.datasets import design_notes
from tests.stats_model.models import CONVOLVE, FACTOR, A, B, contrast, run
from tests.studies import edit_table

THREE = {"participant_label": ["01", "02", "03"]}


@pytest.fixture
def read(single, study_of):
    return lambda node, **options: study_of(single, node, options=THREE | options)


def table_of(bids, ending):
    return pd.read_csv(next(bids.rglob(f"sub-01_*{ending}.tsv")), sep="\t")


def convolve(*names, **more):
    return {"Name": "Convolve", "Input": list(names), **more}


def said(study, words):
    return any(words in note for note in study.notes)


def test_conditions_have_the_durations_and_amplitudes_of_before_the_convolution(single, read):
    steps = [
        FACTOR,
        {"Name": "Copy", "Input": "rt", "Output": "centred"},
        {"Name": "Demean", "Input": "centred", "GroupBy": ["trial_type.word"]},
        {"Name": "Assign", "Input": "rt", "Target": B, "TargetAttr": "duration", "Output": "long"},
        {"Name": "AND", "Input": [A, "hand==2"], "Output": "right"},
        convolve(A, "centred", "long", "right", Derivative=True),
        {"Name": "Rename", "Input": A, "Output": "word"},
    ]
    x = ["word", "centred", "long", "right", "word_derivative"]
    study = read(run(x, [], steps), missing_duration=0.25)
    events, found = table_of(single, "events"), study.runs[0].events
    is_word, timed = events.trial_type == "word", events.dropna()
    expected = {
        "word": events[is_word].assign(amplitude=1),
        "centred": timed.assign(
            amplitude=timed.rt - timed.groupby("trial_type").rt.transform("mean")
        ),
        "long": events[~is_word].assign(duration=events.rt.fillna(0.25), amplitude=1),
        "right": events[is_word & (events.hand == 2)].assign(amplitude=1),
    }
    assert found.keys() == expected.keys() == study.contrasts.keys()
    for name, rows in expected.items():
        assert_allclose(found[name], rows[["onset", "duration", "amplitude"]], err_msg=name)
    assert said(study, "derivatives of the HRF are dropped") and said(study, "word_derivative")
    assert said(study, "no part of it: centred") and said(study, "gets a constant")


def test_the_rest_of_x_are_confounds(single, read):
    steps = [
        FACTOR,
        convolve(A, Output="word"),
        {"Name": "Scale", "Input": "csf"},
        {"Name": "Threshold", "Input": "framewise_displacement", "Threshold": 0.1,
         "Binarize": True, "Output": "moved"},
    ]  # fmt: skip
    x = ["word", B, "csf", "moved", "rot_?", "a_comp_cor_00", "motion_outlier*", 1]
    study = read(run(x, [], steps))
    first, table = study.runs[0], table_of(single, "timeseries")
    assert list(first.events) == list(study.contrasts) == ["word"]
    assert first.confounds.keys() == {
        B,
        "csf",
        "moved",
        "a_comp_cor_00",
        "rot_x",
        "rot_y",
        "rot_z",
    }
    assert_allclose(first.confounds["rot_y"], table.rot_y)
    assert_allclose(first.confounds["csf"], (table.csf - table.csf.mean()) / table.csf.std())
    assert_allclose(first.confounds["moved"], table.framewise_displacement >= 0.1)
    onsets = table_of(single, "events").query("trial_type == 'pseudoword'").onset
    boxes = np.array(first.confounds[B])
    assert boxes.sum() == pytest.approx(len(onsets))
    assert np.flatnonzero(boxes)[0] == onsets.min() // 2
    assert first.high_pass is None and said(study, "no drift model")
    assert said(study, "entries of X: motion_outlier*")
    assert said(study, "contrasts of confounds") and said(study, "are confounds, with no HRF")


@pytest.mark.parametrize(
    ("columns", "hertz", "n_cosines", "period"),
    [(["cosine*"], None, 3, None), ([], 0.01, 0, 100), (["cosine*"], 0.008, 3, None),
     (["cosine*"], 0.02, 0, 50)],
)  # fmt: skip
def test_the_drift_model_is_the_files_once(read, columns, hertz, n_cosines, period):
    x = [A, B, "a_comp_cor_0*", *columns]
    first = read(run(x, Options={"HighPassFilterCutoffHz": hertz})).runs[0]
    assert (len(first.confounds) - 6, first.high_pass) == (n_cosines, period)


def test_the_hrf_section_convolves_once_and_needs_no_factor(read):
    expected = read(run()).runs[0].events
    for steps in ([], [FACTOR], [FACTOR, CONVOLVE]):
        hrf = {"Variables": [A, B], "Model": "glover"}
        assert read(run(steps=steps, HRF=hrf)).runs[0].events == expected


def test_a_convolved_series_is_an_event_per_volume(single, read):
    found = read(run(["csf"], [], [convolve("csf")]), onset_shift=5).runs[0].events["csf"]
    values = table_of(single, "timeseries").csf
    assert_allclose(found, np.column_stack([2 * values.index, np.full(len(values), 2), values]))


def test_untidy_events(single, study_of, tmp_path):
    """One run lacks a level, and one has a row of n/a and a column that is n/a throughout."""
    bids = shutil.copytree(single, tmp_path / "bids")
    first, second = sorted(bids.rglob("*events.tsv"))[:2]
    edit_table(first, lambda table: table[table.trial_type == "word"])
    edit_table(second, lambda t: pd.concat([t, pd.DataFrame({"onset": [9]})]).assign(hand="n/a"))
    steps = [FACTOR, {"Name": "Or", "Input": [A, B], "Output": "any"}, convolve("any", B, "hand")]
    options = {"participant_label": ["01", "02", "03", "04", "05"]}
    study = study_of(bids, run(["any", B, "hand"], [], steps), options=options)
    assert [list(own.events) for own in study.runs[:2]] == [["any", "hand"], ["any", B]]
    assert len(study.runs[1].events["any"]) == len(pd.read_csv(second, sep="\t")) - 1


def test_a_level_that_one_run_lacks_is_no_confound(single, study_of, tmp_path):
    bids = shutil.copytree(single, tmp_path / "bids")
    edit_table(min(bids.rglob("*events.tsv")), lambda table: table[table.trial_type == "word"])
    study = study_of(bids, run(), options={"participant_label": ["01", "02", "03", "04"]})
    assert list(study.runs[0].events) == [A] and not study.runs[0].confounds


def test_a_level_may_be_spelt_as_a_decimal(read):
    steps = [{"Name": "Factor", "Input": "hand"}, convolve("hand.*")]
    first, second = (
        read(run([name], [], steps)).runs[0].events for name in ("hand.1", "hand.1.0")
    )
    assert first["hand.1"] == second["hand.1.0"]


def test_slips_in_the_tables_are_read_or_told(single, study_of, tmp_path):
    bids = shutil.copytree(single, tmp_path / "bids")
    events = min(bids.rglob("*events.tsv"))
    edit_table(events, lambda t: t.assign(trial_type=["Word", *t.trial_type[1:]]))
    edit_table(min(bids.rglob("*timeseries.tsv")), lambda table: table.rename(columns=str.upper))
    study = study_of(bids, run([A, B, "rot_*"], steps=[convolve(A, B)]), options=THREE)
    assert said(study, "events of sub-01_run-1: trial_type.Word.")
    assert len(study.runs[0].confounds) == 3
    edit_table(events, lambda t: t.assign(rt=["about 1", *t.rt[1:]]))
    with pytest.raises(InputError, match="line 2: 'about 1' in column rt"):
        study_of(bids, run(steps=[{"Name": "Demean", "Input": "rt"}, CONVOLVE]), options=THREE)


def test_fractions_and_f_contrasts_keep_their_names(read):
    rows = [{A: 1, B: 0, "csf": 0}, {A: 0, B: 1, "csf": 0}, {A: 0, B: 0, "csf": 1}]
    contrasts = [contrast("a third", {A: "1/3", B: 0}), contrast("any", rows, "F")]
    study = read(run([A, B, "csf"], contrasts))
    assert study.contrasts == {"a third": {A: pytest.approx(1 / 3)}, "any": [{A: 1}, {B: 1}]}
    assert said(study, "'any' (some rows)")


def test_a_level_without_events_is_skipped_on_request_with_its_contrasts(read):
    error = "trial_type.error"
    contrasts = [contrast("d", {A: 1, B: -1}), contrast("wrong", {error: 1, A: -1})]
    node = run([A, B, error], contrasts, [convolve(A, B, error)])
    with pytest.raises(InputError, match=rf"level '{error}'.*--skip-unusable"):
        read(node)
    study = read(node, skip_unusable=True)
    assert study.contrasts == {"d": {A: 1, B: -1}}
    assert said(study, f"contrast 'wrong' cannot be estimated: it needs '{error}'")


@pytest.fixture
def edited(single, study_of, tmp_path):
    """Read three subjects, after a change to each one's events. It takes the subject's number."""

    def edited(change, node):
        bids = shutil.copytree(single, tmp_path / "bids", dirs_exist_ok=True)
        for number, path in enumerate(sorted(bids.rglob("*events.tsv"))[:3]):
            edit_table(path, lambda table, n=number: change(table, n))
        return study_of(bids, node, options=THREE)

    return edited


@pytest.mark.parametrize("target", [True, 1])
def test_fractions_can_be_assigned_to_booleans_and_whole_numbers(edited, target):
    steps = [{"Name": "Assign", "Input": "gain", "Target": "busy"}, convolve("busy")]
    study = edited(lambda t, _: t.assign(busy=target, gain=0.25), run(["busy"], [], steps))
    assert {row[2] for row in study.runs[0].events["busy"]} == {0.25}


def test_a_duration_of_0_among_response_times_is_no_event(edited, single):
    """The first subject never responded."""
    assign = {"Name": "Assign", "Input": "rt", "Target": "busy", "TargetAttr": "duration"}
    study = edited(
        lambda t, n: t.assign(busy=1, duration=0, rt=n * 0.25 * (t.trial_type == "word")),
        run([A, B, "busy"], steps=[assign, convolve(A, B, "busy")]),
    )
    assert "busy" not in study.runs[0].events
    for n, own in enumerate(study.runs[1:], start=1):
        assert own.events["busy"] == [[row[0], n * 0.25, 1] for row in own.events[A]]
        assert {row[1] for row in own.events[A] + own.events[B]} == {0}
    assert said(study, "those of duration 0 count as nothing")
    (mixed,) = (note for note in design_notes(study) if note.code == "mixed-durations")
    assert "--duration-column" not in mixed


def test_a_duration_of_0_in_the_table_is_compared_within_its_run(edited):
    study = edited(
        lambda t, n: t.assign(duration=n * (t.index % 2), other=1), run([A, B, "other"])
    )
    first, second, _ = ([row[1] for row in x.events[A]] for x in study.runs)
    assert (set(first), set(second)) == ({0}, {1})
    assert sum(study.runs[1].confounds["other"]) * 2 == pytest.approx(
        len(second) + len(study.runs[1].events[B])
    )


@pytest.mark.parametrize("reference", [2, "2", 2.0, "2.0"])
def test_a_reference_level_is_dropped_though_the_column_has_a_gap(single, read, reference):
    factor = {"Name": "Factor", "Input": "hand", "Constraint": "mean_zero", "RefLevel": reference}
    events = read(run(["hand.*"], [], [factor, convolve("hand.*")])).runs[0].events
    hands = table_of(single, "events").hand.dropna()
    assert {x: [row[2] for row in rows] for x, rows in events.items()} == {
        "hand.1": hands.map({1: 1, 2: -1}).tolist()
    }


def test_either_spelling_of_a_level_is_one_variable(read):
    steps = [{"Name": "Factor", "Input": "hand"}, convolve("hand.1.0", "hand.2")]
    study = read(run(["hand.*"], [contrast("d", {"hand.1": 1, "hand.2.0": -1})], steps))
    assert study.contrasts == {"d": {"hand.1.0": 1, "hand.2": -1}}
    assert study.conditions == ["hand.1.0", "hand.2"] and not study.runs[0].confounds


def test_level_0_of_a_column_that_ends_in_a_digit_is_not_the_column(edited):
    x = ["cue1.0", "cue1.1"]
    study = edited(lambda t, _: t.assign(cue1=t.index % 3), run(x, [], steps=[convolve(*x)]))
    level_0, level_1 = (np.array(study.runs[0].events[name]) for name in x)
    assert level_0[0, 0] < level_1[0, 0] and set(level_0[:, 2]) == {1}
    assert not set(level_0[:, 0]) & set(level_1[:, 0])


@pytest.mark.parametrize("separator", ["_", "", "=="])
def test_a_level_may_be_a_decimal_after_any_separator(read, separator):
    level = f"hand{separator}1"
    factor = [{"Name": "Factor", "Input": "hand", "Sep": separator}] * (separator != "==")
    assert read(run([f"{level}.0"], [], [*factor, convolve(level)])).conditions == [f"{level}.0"]


def test_codes_that_are_too_long_for_a_float_stay_apart(edited):
    codes = [str(10**17 + n) for n in (1, 2)]
    study = edited(
        lambda t, _: t.assign(code=np.resize(codes, len(t))),
        run(["code.*"], [], [{"Name": "Factor", "Input": "code"}, convolve("code.*")]),
    )
    assert study.conditions == [f"code.{code}" for code in codes]


def test_a_stray_word_does_not_make_a_query_miss_in_silence(edited):
    with pytest.raises(InputError, match=r"holds 1.0 as text.*line 2: '\?' in column hand"):
        edited(lambda t, _: t.assign(hand=["?", *t.hand[1:]]), run(steps=[FILTERED, CONVOLVE]))


FILTERED = {"Name": "Filter", "Input": "rt", "By": "hand", "Query": "hand == 1"}


@pytest.mark.parametrize(
    ("node", "words"),
    [
        (run(steps=[FACTOR]), "convolves nothing"),
        (run(steps=[FACTOR, CONVOLVE | {"Model": "fir"}]), "FIR model"),
        (run(steps=[FACTOR, CONVOLVE, {"Name": "Scale", "Input": A}]), "after convolution"),
        (
            run(steps=[CONVOLVE, {"Name": "Orthogonalize", "Input": "rt", "Other": B}]),
            "after conv",
        ),
        (run(steps=[CONVOLVE, {"Name": "Smooth", "Input": A}]), "no transformation 'Smooth'"),
        (
            run(steps=[CONVOLVE, {"Name": "Demean", "Input": "RT2"}]),
            "no variable 'RT2' in .*events",
        ),
        (run(steps=[{"Name": "Demean", "Input": "trial_type"}, CONVOLVE]), "cannot apply Demean"),
        (run(steps=[FILTERED, FILTERED, CONVOLVE]), "do not have the same rows"),
        (run(steps=[FILTERED | {"Query": "rt.to_csv('x')"}, CONVOLVE]), "only name and compare"),
        (run(steps=[FILTERED | {"Query": ["rt > 0", "f(1)"]}, CONVOLVE]), "only name and compare"),
        (run(steps=[FILTERED | {"Query": "rt"}, CONVOLVE]), "not true or false"),
        (run(steps=[{"Name": "Split", "Input": "rt", "By": "f(1)"}, CONVOLVE]), "no plain name"),
        (run(steps=[FILTERED, {"Name": "Split", "Input": "rt", "By": A}, CONVOLVE]), "same rows"),
        (run(steps=[FACTOR | {"RefLevel": "wrod"}, CONVOLVE]), "of the level 'trial_type.wrod'"),
        (run(steps=[convolve(A, B, "trial_type.wrod")]), "of the level 'trial_type.wrod'"),
        (run(["trial_type"], [], [convolve("trial_type")]), "holds text, such as '.*word'"),
        (run([A, B, "heart"]), "X has 'heart', which no transformation makes"),
        (run(steps=[FACTOR, CONVOLVE, {"Name": "Delete", "Input": B}]), "X has 'trial_type.pseu"),
        (run([A]), "names 'trial_type.pseudoword', which is not in X"),
        (run([A, "csf"], [contrast("c", {A: 1, "csf": -1})]), "weighs responses against csf"),
        (run([A, "csf"], [contrast("c", {"csf": 1})]), "all about confounds"),
        (run(contrasts=[contrast("c", {A: "one"})]), "Write numbers or fractions"),
        (run(contrasts=[contrast("c", {A: 1}) | {"Weights": [1, 2]}]), "2 Weights for 1"),
        (run(contrasts=[contrast("c", {A: 1})] * 2), "two contrasts are named 'c'"),
        (run(Formula=f"1 + {A} * {B}"), "Formula would combine"),
        (run(Options={"HighPassFilterCutoffHz": 128}), "Give a frequency"),
        (run(Options={"LowPassFilterCutoffHz": 0.1}), "low-pass"),
        (run(Options={"Mask": {"desc": ["V1"]}}), "give it as --mask"),
        (run(Options={"HighPassFilterCutoff": 128}), "Write HighPassFilterCutoffHz"),
        (run(Type="anova"), r"Model\.Type is not valid"),
        (run([A, 2]), r"Model\.X\[1\] is not valid"),
    ],
)
def test_refusals_name_the_file_the_node_and_the_reason(read, node, words):
    with pytest.raises(InputError, match=rf"m_smdl\.json, node 'run': .*{words}"):
        read(node)
