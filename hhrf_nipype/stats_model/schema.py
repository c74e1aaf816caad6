"""The form of a model file: bsmschema's, with the spellings that FitLins also allows."""

import json
import unicodedata
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from bsmschema.models import BIDSStatsModel
from pydantic import BaseModel, ValidationError

from ..errors import InputError
from ..io.formats.images import require_files
from ..io.formats.json_files import read_json
from ..io.formats.text import is_undecoded
from ..notes import Notes, listed, quoted

_FILTERS = ("Input", "Filter", "Mask")


def read_model(path: Path, notes: Notes) -> BIDSStatsModel:
    """Read and validate a model file. InputError lists all that is wrong with its form."""
    require_files([path])
    content = read_json(path)
    if "Steps" in content:
        raise InputError(
            f"{path} has Steps, as models did before version 1.0 of BIDS Stats Models. Rewrite it "
            "with Nodes, each with a Name and a GroupBy."
        )
    if is_undecoded(_all_text(content)):
        raise InputError(f"{path} has text in an unknown encoding. Save it as UTF-8.")
    normaliser = _Normaliser()
    # Accents are composed, as in the tables whose labels the model names.
    content = json.loads(unicodedata.normalize("NFC", json.dumps(content, ensure_ascii=False)))
    content = normaliser.normalise(content, BIDSStatsModel, ())
    problems = normaliser.problems
    try:
        model = BIDSStatsModel.model_validate(content)
    except ValidationError as error:
        for found in error.errors():
            # A value that fits no member of a union is reported once for each.
            place = _path_in_file(content, found["loc"], is_missing=found["type"] == "missing")
            problems.setdefault(place, _complaint(found))
    if problems:
        raise InputError(
            *(
                f"{path}{_format_path(content, place)} is not valid in a BIDS Stats Model: {text}."
                for place, text in problems.items()
            )
        )
    if normaliser.changes:
        notes.add_sentence(
            "model-file",
            f"{path.name} departs from the schema, and is read as FitLins reads it: "
            f"{listed(dict.fromkeys(normaliser.changes), 12)}.",
        )
    return model


class _Normaliser:
    """Corrects the case of keys and words, lone values for lists, and a missing Type.

    It also finds unknown keys, which the schema would pass over, misspelt or not.
    """

    def __init__(self) -> None:
        self.changes: list[str] = []
        self.problems: dict[tuple[Any, ...], str] = {}

    def normalise(self, value: Any, annotation: Any, place: tuple[Any, ...]) -> Any:
        kind = _innermost_type(annotation)
        if isinstance(value, list):
            return [self.normalise(x, annotation, (*place, n)) for n, x in enumerate(value)]
        if isinstance(value, dict) and place and place[-1] in _FILTERS:
            self.changes += [f"{k} as a list" for k in value if not isinstance(value[k], list)]
            return {key: x if isinstance(x, list) else [x] for key, x in value.items()}
        if isinstance(value, dict) and isinstance(kind, type) and issubclass(kind, BaseModel):
            return self._fix_keys(value, kind, place)
        if isinstance(value, str) and get_origin(kind) is Literal:
            return self._fix_case(value, [x for x in get_args(kind) if isinstance(x, str)])
        return value

    def _fix_keys(
        self, given: dict[str, Any], kind: Any, place: tuple[Any, ...]
    ) -> dict[str, Any]:
        fields, content = kind.model_fields, {}
        for written, value in given.items():
            key = self._fix_case(written, list(fields))
            if key in content:
                self.problems[*place, key] = "it is given twice. Keep one"
            elif key in fields:
                content[key] = self.normalise(value, fields[key].annotation, (*place, key))
            elif not key.startswith(("$", "_")):
                close = get_close_matches(key, fields, 1)
                cure = f"Write {close[0]}, or remove it" if close else "Remove it"
                self.problems[*place, key] = f"there is no such key. {cure}"
        if "Type" in fields and "Type" not in content:
            content["Type"] = "glm"
            self.changes.append("a Model without a Type as glm")
        return content

    def _fix_case(self, word: str, known: list[str]) -> str:
        proper = next((x for x in known if x.lower() == word.lower()), word)
        self.changes += [f"{word} as {proper}"] * (proper != word)
        return proper


def _innermost_type(annotation: Any) -> Any:
    """The type within any Optional and list."""
    while get_origin(annotation) not in (None, Literal, dict):
        annotation = get_args(annotation)[0]
    return annotation


def _all_text(value: Any) -> str:
    """Join all keys and values except descriptions, which change no result."""
    if isinstance(value, dict):
        return _all_text([[key, x] for key, x in value.items() if key != "Description"])
    return "".join(map(_all_text, value)) if isinstance(value, list) else str(value)


def _complaint(found: Any) -> str:
    if found["type"] == "missing":
        return "it is missing. Add it"
    return f"{found['msg'].replace('Input should', 'it should')}. Correct it"


def _path_in_file(content: Any, place: tuple[Any, ...], is_missing: bool) -> tuple[Any, ...]:
    """The part of pydantic's location that is a path in the file."""
    for depth, step in enumerate(place):
        try:
            content = content[step]
        except (KeyError, IndexError, TypeError):
            return place[: depth + is_missing]
    return place


def _format_path(content: dict[str, Any], place: tuple[Any, ...]) -> str:
    """Format a place in the file for a message, such as ``, node 'run': Model.X[2]``."""
    node = ""
    if place[0] == "Nodes" and len(place) > 2:
        node = f", node {quoted(str(content['Nodes'][place[1]].get('Name', place[1] + 1)))}"
        place = place[2:]
    path = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in place)
    return f"{node}: {path.removeprefix('.')}"
