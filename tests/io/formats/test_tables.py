import numpy as np
import pytest

from hhrf_nipype.errors import InputError
from hhrf_nipype.io.formats import tables
from hhrf_nipype.io.formats.json_files import read_json
from hhrf_nipype.io.formats.tables import read_table

HEADER = "onset\tduration\ttrial_type\n"
ROWS = "0.5\t2\tcafé\n12.125\tn/a\tNA\n1200.25\t0\t01\n"
CLEAN = HEADER + ROWS
FORMS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-le"),
    "utf32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n\t\t\n"),
    "stray spaces": CLEAN.replace("\t", " \t "),
    "header as words": "Onset\tDURATION\tTrial Type\n" + ROWS,
    "title": "Onsets, second try\n\nExported\t2024\n" + CLEAN,
    "trailing separator": CLEAN.replace("\n", "\t\n"),
    "commas": CLEAN.replace("\t", ","),
    "spaces": CLEAN.replace("\t", "   "),
    "decimal commas": CLEAN.replace(".", ","),
    "semicolons": CLEAN.replace(".", ",").replace("\t", ";"),
    "thousands points": CLEAN.replace(".", ",").replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200", "1,200"),
    "quoted": ('"' + CLEAN.replace("\t", '","').replace("\n", '"\n"'))[:-1].replace(".", ","),
    "row index": "\t" + HEADER + "".join(f"7\t{row}\n" for row in ROWS.splitlines()),
}


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "table.tsv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("hint", [(), ("onset", "duration")])
@pytest.mark.parametrize("form", FORMS)
def test_spreadsheet_forms_read_as_the_clean_table(write, form, hint):
    table = read_table(write(FORMS[form]), header_hint=hint)
    assert len(table.columns) == 3
    assert table.numbers("onset").tolist() == [0.5, 12.125, 1200.25]
    np.testing.assert_array_equal(table.numbers("duration"), [2, np.nan, 0])
    assert table.texts("trial_type") == ["café", "NA", "01"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + "1,500\t2\ta\n", "line 2: '1,500' in column onset could have a decimal mark"),
        (HEADER + "0.5\t2\ta\n1,500\t2\ta\n", "line 3: '1,500'"),
        (HEADER + "900\t0,5\ta\n1.500\t2\ta\n", "line 3: '1.500'"),
        (HEADER + "\ninf\t2\ta\n", "line 3: 'inf' in column onset is not a finite number"),
        (HEADER + "1_0\t2\ta\n", "'1_0'"),
        (HEADER + "#DIV/0!\t2\ta\n", "'#DIV/0!'"),
        (HEADER + "1\ta\n", "line 2: 2 values for the 3 columns"),
        ("onset,duration\n1,5,2\n", "line 2: 3 values for the 2 columns"),
        (ROWS.replace("n/a", "1") + HEADER, "data above the header"),
        ("onset\tonset\tduration\n1\t2\t3\n", "several columns named 'onset'"),
        ("Onset\tONSET\tduration\n1\t2\t3\n", "could be any of the columns"),
        ("0.5\t1.5\n2.5\t1.5\n", "Add a header row"),
        ("start\tlength\n1\t2\n", "no column 'onset'; its columns are 'start', 'length'"),
        ("", "is empty"),
        ("\t\t\n", "is empty"),
        (b"PK\x03\x04", "workbook"),
        (b"/annex/objects/MD5E-s1", "datalad get"),
        (CLEAN.encode("utf-16")[:-1], "damaged"),
    ],
)
def test_ambiguous_and_broken_tables_are_refused(write, content, message):
    with pytest.raises(InputError, match=message) as error:
        read_table(write(content), header_hint=["onset", "duration"]).numbers("onset")
    assert "table.tsv" in str(error.value)


def test_another_column_settles_the_decimal_mark(write):
    table = read_table(write(HEADER + "12,000\t0,500\ta\n"))
    assert table.numbers("onset").tolist() == [12.0]


def test_an_unknown_code_page_matters_only_in_a_column_that_is_used(write):
    table = read_table(write((HEADER + "1\t2\tжди\n").encode("cp1251")))
    assert table.numbers("onset").tolist() == [1]
    with pytest.raises(InputError, match=r"line 2.*Save the file as UTF-8"):
        table.texts("trial_type")


def test_stray_quotation_marks_swallow_no_rows(write):
    table = read_table(write('onset\tword\n1\t"Well\n2\tthen\n3\tgo"\n'))
    assert table.numbers("onset").tolist() == [1, 2, 3]


def test_an_exact_name_wins_over_another_case(write):
    table = read_table(write("feedback\tFeedback\n1\t2\n"))
    assert table.numbers("Feedback").tolist() == [2]


def test_limits(write):
    with pytest.raises(InputError, match="200,000 rows"):
        read_table(write("a\n" * 2 * tables.MAX_ROWS))
    with pytest.raises(InputError, match="20,000 columns"):
        read_table(write("a\t" * 2 * tables.MAX_COLUMNS))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_json_in_any_encoding(write, encoding):
    assert read_json(write('{"Name": "é",\r\n"TR": 2}'.encode(encoding)))["TR"] == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{\n"TR": 2,5}', "line 2: not valid JSON"),
        ('{"TR": 2, "TR": 3}', "'TR' two different values"),
        ("[2]", "not a JSON sidecar"),
        pytest.param("[" * 100_000, "not a JSON sidecar", id="deep"),
    ],
)
def test_broken_json_is_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        read_json(write(content))
