import csv

import pytest

from hhrf_nipype.errors import InputError
from hhrf_nipype.io.study.events import read_events
from hhrf_nipype.model.subject.events import run_events
from hhrf_nipype.notes import Notes
from hhrf_nipype.options import InputOptions


def events_of(path, run_length=100, **options):
    notes = Notes().about("run")
    file = read_events(path, InputOptions(task="x", **options), notes)
    return run_events(file.conditions, run_length, str(path), notes), " ".join(notes.sentences())


@pytest.fixture
def read(tmp_path):
    def read(rows, header="onset duration trial_type", **options):
        path = tmp_path / "events.tsv"
        path.write_text("\n".join([header, *rows.split("|")]).replace(" ", "\t"))
        return events_of(path, **options)

    return read


def test_rows_are_sorted_and_keep_negative_onsets_overlaps_and_zero_durations(read):
    events, notes = read("60.25 0 a|-3 5 a|1 5 a")
    assert events == {"a": [[-3, 5, 1], [1, 5, 1], [60.25, 0, 1]]}
    assert not notes


def test_what_is_left_out_is_counted(read):
    events, notes = read("70 1 a|70 1 a|5 n/a n/a|6 1 |n/a 1 a|100 1 b|80 1 a")
    assert events == {"a": [[70, 1, 1], [80, 1, 1]]}
    for phrase in ("label: 2", "onset is n/a: 1", "counted once: 1", "run ends: 1"):
        assert phrase in notes


def test_labels_stay_text(read):
    assert list(read("1 1 NA|2 1 01|3 1 1|4 1 None|5 1 {x}")[0]) == [
        "01",
        "1",
        "NA",
        "None",
        "{x}",
    ]


def test_a_table_without_labels_is_one_condition_unless_a_column_is_named(read):
    events, notes = read("1 1 a|9 1 b", header="onset duration kind")
    assert list(events) == ["event"]
    assert "kind (a, b). If another column labels them, give it as --condition-column" in notes
    events, _ = read("1 1 a|9 1 b", header="onset duration kind", condition_column="kind")
    assert list(events) == ["a", "b"]


def test_missing_durations_need_a_policy_only_in_chosen_conditions(read):
    rows = "1 2 a|9 n/a b"
    with pytest.raises(InputError, match=r"line 3.*--missing-duration"):
        read(rows)
    assert read(rows, conditions=["a"])[0] == {"a": [[1, 2, 1]]}
    assert read(rows, missing_duration=0.5)[0]["b"] == [[9, 0.5, 1]]


def test_modulators_are_centred_over_the_events_that_are_modelled(read):
    rows = "9 1 a 4|1 1 a 2|1 1 a 2|20 1 a n/a|500 1 a 90|30 1 b 7|40 1 b 7"
    events, notes = read(rows, header="onset duration trial_type rt", modulators=["rt"])
    assert list(events) == ["a", "a_x_rt", "b"]
    assert events["a_x_rt"] == [[1, 1, -1], [9, 1, 1]]
    assert len(events["a"]) == 3
    assert "not varying: b_x_rt" in notes


def test_a_modulator_of_one_condition_ignores_the_others(read):
    header = "onset duration trial_type rt"
    events, _ = read("1 1 a 1|2 1 a 2|3 1 b slow", header=header, modulators=["a:rt"])
    assert list(events) == ["a", "a_x_rt", "b"]


def test_amplitudes_are_used_only_on_request(read):
    header = "onset duration trial_type modulation"
    assert read("1 1 a 3", header=header, amplitude_column="modulation")[0] == {"a": [[1, 1, 3]]}
    events, notes = read("1 1 a 3", header=header)
    assert events == {"a": [[1, 1, 1]]}
    assert "--amplitude-column" in notes


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("0 1 a|12000 1 a|24000 1 a", {}, "past the end.*milliseconds"),
        ("-900 1 a|-800 1 a", {}, "before the start"),
        ("0 500 a|12 500 a", {}, "durations of 'a'.*milliseconds"),
        ("0 -1 a", {}, "line 2: '-1' in column duration is negative"),
        ("", {}, "has no events"),
        ("1 1 n/a", {}, "no label"),
        ("n/a 1 a", {}, "column onset is n/a for every event"),
        ("1 1 a", {"amplitude_column": "gain"}, "no column 'gain'"),
        ("1 1 a|5 1 a|9 1 a_x_onset", {"modulators": ["onset"]}, "two conditions named"),
        ("|".join(f"{n} 1 c{n}" for n in range(33)), {}, "limit of 32"),
    ],
)
def test_refusals(read, rows, options, message):
    with pytest.raises(InputError, match=f"events.tsv.*{message}"):
        read(rows, **options)


def test_public_events_agree_with_a_plain_reading(public_data):
    paths = sorted((public_data / "events").rglob("*_events.tsv"))
    assert paths
    for path in paths:
        with path.open(newline="") as stream:
            rows = list(csv.DictReader(stream, delimiter="\t"))
        if not rows:
            with pytest.raises(InputError, match="no events"):
                events_of(path)
            continue
        events, _ = events_of(path, run_length=1000, missing_duration=0)
        expected = {(row.get("trial_type", "event"), float(row["onset"])) for row in rows}
        found = {(name, row[0]) for name in events for row in events[name]}
        assert found == {event for event in expected if event[0] != "n/a"}, path
