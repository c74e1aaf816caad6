"""The one mechanism of warnings: codes, order, and cures that exist on the user's route."""

import json
import pickle
import re
import runpy
from collections import defaultdict
from inspect import signature
from pathlib import Path
from typing import get_args

import pytest

from hhrf_nipype import ArrayRun, InputError, InputOptions, fit_arrays
from hhrf_nipype.cli.parser import build_parser
from hhrf_nipype.interfaces import CollectRuns
from hhrf_nipype.notes import Note, Notes, in_order, kinds, restored_notes, stored_notes
from hhrf_nipype.options import option_fields
from hhrf_nipype.routes import ARRAYS, Route, Source

ROOT = Path(__file__).parents[1]
ROUTES = [Route(), Route("model"), *(Route(source, True) for source in get_args(Source))]


def test_the_manual_lists_every_warning_as_it_is():
    script = runpy.run_path(str(ROOT / "docs/list_warnings.py"))
    assert script["PAGE"].read_text() == script["page"](), "run docs/list_warnings.py"


def test_every_code_is_given_somewhere_and_explains_known_ones():
    source = "".join(path.read_text() for path in (ROOT / "hhrf_nipype").rglob("*.py"))
    assert [code for code in kinds() if f'"{code}"' not in source] == []
    given = re.findall(r'(?:notes|own|\))\.add(?:_sentence)?\(\s*"([^"]*)"', source)
    explained = [code for kind in kinds().values() for code in kind.explains]
    assert len(given) > 60 and {*given, *explained} <= kinds().keys()


@pytest.mark.parametrize("route", ROUTES, ids=str)
def test_every_cure_can_be_followed_on_its_route(route):
    flags = set(re.findall(r"--[a-z-]+", build_parser().format_help()))
    for code, kind in kinds().items():
        template = kind.cure_on(route)
        assert route.allows(template) and bool(template) == bool(kind.cure), code
        named = set(re.findall(r"--[a-z-]+", route.fill(template, defaultdict(lambda: "1"))))
        # Only the command checks the path of its work folder.
        assert named <= (flags if not route.in_python or code == "no-cache" else set()), code


def test_the_routes_have_the_options_that_we_say():
    options = option_fields(InputOptions).keys()
    traits = set(CollectRuns.input_spec().editable_traits())
    assert options - Route("events_files").lacks <= traits
    assert options - ARRAYS.lacks <= {
        *signature(fit_arrays).parameters,
        *signature(ArrayRun).parameters,
    }


def test_the_gravest_come_first_none_twice_and_no_symptom_beside_its_cause():
    notes = Notes()
    for run in ("sub-1", "sub-2", "sub-1"):
        notes.about(run).add("late-events", "{count} in {runs}.", count=2)
    notes.add("too-early", "Early.")
    notes.add("sample-size", "Few.")
    notes.add("duration-units", "Long.", column="rt:ms")
    notes.add("copies", "None at all.", count=0)
    said = in_order(notes.sentences() * 2)
    assert [x.code for x in said] == ["duration-units", "sample-size", "late-events"]
    assert [x.gravity for x in said] == ["grave", "doubt", "remark"]
    assert said[2].cause == "6 in 2 runs (sub-1, sub-2)."


@pytest.mark.parametrize(
    ("route", "cure"),
    [
        (Route(), "--missing-values 'my {rt}`=0' 'my {rt}`=-1'."),
        (Route("events_files", True), "missing_values=['my {rt}`=0', 'my {rt}`=-1']."),
        (Route("subject_info", True), "or drop those events."),
        (ARRAYS, "out of that condition."),
    ],
)
def test_users_text_stays_text_in_a_cure(route, cure):
    notes = Notes(route=route)
    notes.add_sentence("event-code", "{x} `--tfce`", rules=("my {rt}`=0", "my {rt}`=-1"))
    (note,) = notes.sentences()
    assert note.cause == "{x} `--tfce`" and note.endswith(cure)


def test_a_warning_is_still_a_sentence_wherever_it_is_kept():
    note = Note.of("sample-size", "Few.")
    assert note == f"Few. {note.cure}" == json.loads(json.dumps(note))
    (stored,) = restored_notes(json.loads(json.dumps(stored_notes([note]))))
    for kept in (stored, pickle.loads(pickle.dumps(note))):
        assert (kept, kept.code, kept.cause) == (note, "sample-size", "Few.")


def test_an_error_says_so_if_its_flag_does_not_exist_on_the_route():
    with pytest.raises(InputError) as caught, Route("model").rewording():
        raise InputError("Give --conditions.", "Give --exclude.")
    first, second = caught.value.problems
    assert "With a model file there is no --conditions" in first and second == "Give --exclude."
