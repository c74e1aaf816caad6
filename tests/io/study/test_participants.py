import pytest

from hhrf_nipype.errors import InputError
from hhrf_nipype.io.study.description import Subject
from hhrf_nipype.io.study.participant_tables import Participants
from hhrf_nipype.io.study.participants import with_participant_columns
from hhrf_nipype.notes import Notes

TABLE = """participant_id group age site
sub-03 old 70 b
sub-01 young 21.5 C
sub-09 n/a old A
sub-02 young 30 a
sub-04 old 65 a
"""


@pytest.fixture
def read(tmp_path):
    def read(text, notes=None):
        path = tmp_path / "participants.tsv"
        path.write_text(text.replace(" ", "\t"))
        subjects = [Subject(f"0{n}", []) for n in (1, 2, 3, 4)]
        return with_participant_columns(
            subjects,
            Participants([path]),
            group_by="group",
            covariates=["age", "site"],
            notes=notes or Notes(),
        )

    return read


@pytest.mark.parametrize("prefix", ["sub-0", "0", ""])
def test_rows_are_matched_by_label_and_categories_are_coded(read, prefix):
    subjects = read(TABLE.replace("sub-0", prefix))
    assert [subject.group for subject in subjects] == ["young", "young", "old", "old"]
    assert subjects[0].covariates == {"age": 21.5, "site_b": 0, "site_C": 1}
    assert subjects[1].covariates == {"age": 30, "site_b": 0, "site_C": 0}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sub-02", "sub-22", "sub-02 has no row"),
        ("sub-09", "sub-02", "sub-02 is on lines 4, 5"),
        ("70", "n/a", "line 2: 'n/a' in column age gives no value"),
        ("70", "70s", "'70s' in column age is not a finite number"),
        ("03 old", "03 Old", "another spelling"),
        ("03 old", "03 NA", "level or a missing value"),
        ("65 a", "65 d", r"site has 4 level\(s\) among 4"),
        ("age", "years", "no column 'age'"),
    ],
)
def test_refusals(read, old, new, message):
    with pytest.raises(InputError, match=f"participants.tsv.*{message}"):
        read(TABLE.replace(old, new))


def test_codes_that_are_too_long_for_a_float_are_labels(read):
    codes = {"70": "1", "21.5": "1", "30": "2", "65": "2"}
    text = TABLE
    for age, code in codes.items():
        text = text.replace(f" {age} ", f" 1000000000000000{code}0{code} ")
    assert [x.covariates["age_1000000000000000202"] for x in read(text)] == [0, 1, 0, 1]


@pytest.mark.parametrize("cap", [89, 90])
def test_a_capped_age_is_read_with_a_warning_if_it_is_used(read, cap):
    used, unused = Notes(), Notes()
    subjects = read(TABLE.replace("70", f"{cap}+").replace("65", str(cap)), used)
    assert [x.covariates["age"] for x in subjects] == [21.5, 30, cap, cap]
    (warning,) = (x for x in used.sentences() if x.code == "capped-age")
    assert f"{cap}+ is read as {cap} for sub-03." in warning
    read(TABLE.replace("n/a old", f"n/a {cap}+"), unused)
    assert "capped-age" not in [x.code for x in unused.sentences()]


def test_classes_of_age_stay_labels(read):
    text = TABLE.replace("70", "36+").replace("65", "36+").replace("21.5", "22-25")
    subjects = read(text.replace(" 30 ", " 22-25 "))
    assert [x.covariates["age_36+"] for x in subjects] == [0, 0, 1, 1]
