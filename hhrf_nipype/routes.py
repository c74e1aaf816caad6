"""The ways in which a study reaches us. Advice must name only options that its route has."""

import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, Literal

from .errors import InputError
from .options import (
    ImageOptions,
    InferenceOptions,
    InputOptions,
    ModelOptions,
    OptionField,
    flag,
    option_fields,
)
from .phrases import and_list

Source = Literal["fmriprep", "model", "events_files", "subject_info", "session_info", "arrays"]

DECIDED = {
    **dict.fromkeys(["onset_column", "duration_column", "condition_column"], "the events"),
    **dict.fromkeys(["rename", "conditions", "amplitude_column", "modulators"], "the conditions"),
    **dict.fromkeys(["confounds", "extra_confounds"], "the confounds"),
    "split_by": "what is pooled",
    **dict.fromkeys(
        ["group_by", "covariates", "group_model", "adjust_for"], "the model over subjects"
    ),
}
"""The options whose matter a model file decides."""
OF_EVENTS_FILES = [
    *("condition_column", "onset_column", "duration_column"),
    *("amplitude_column", "modulators", "missing_duration"),
]
_OF_FMRIPREP = [
    *("stats_model", "space", "data_format", "participant_label"),
    *("filters", "bids_filter_file", "scrub_fd", "group_by"),
]
_OF_ARRAYS = {
    *("high_pass", "nuisance_conditions", "split_by", "covariates", "group_model", "adjust_for")
}
_OPTION = re.compile(r"`(--[a-z-]+)([^`]*)`")
_FLAG = re.compile(r"(?<!\S)--[a-z-]+\b")


@dataclass(frozen=True)
class Route:
    """Where the runs came from, and whether their options were flags or arguments in Python."""

    source: Source = "fmriprep"
    in_python: bool = False

    @property
    def lacks(self) -> set[str]:
        """The options that cannot be set on this route."""
        return {
            "fmriprep": set(),
            "model": {*DECIDED, "high_pass"},
            "events_files": {*_OF_FMRIPREP},
            "subject_info": {*_OF_FMRIPREP, *OF_EVENTS_FILES},
            "session_info": {*_OF_FMRIPREP, *OF_EVENTS_FILES, "high_pass"},
            "arrays": {x.name for x in fields(InputOptions) + fields(ImageOptions)} - _OF_ARRAYS,
        }[self.source]

    def allows(self, template: str) -> bool:
        """Whether it has every option that a template names; see ``fill``."""
        return not {_options()[name][0] for name, _ in _OPTION.findall(template)} & self.lacks

    def fill(self, template: str, values: Mapping[str, Any]) -> str:
        """Fill in a template's fields, and spell each option in backticks as this route does.

        Examples
        --------
        >>> Route().fill("Give `--missing-values {rule}`.", {"rule": "my rt=0"})
        "Give --missing-values 'my rt=0'."
        >>> ARRAYS.fill("Give `--high-pass {period}`.", {"period": 500})
        'Give high_pass=500.'
        """
        first, *rest = _OPTION.split(template)
        pieces = [first.format_map(values)]
        for name, words, text in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
            arguments: list[object] = []
            for word in words.split():
                several = values.get(word.strip("{}"))
                arguments += several if isinstance(several, tuple) else [word.format_map(values)]
            pieces += [self._spell(name, list(map(str, arguments))), text.format_map(values)]
        return "".join(pieces)

    def reword(self, problem: str) -> str:
        """Suit an error, which is written for the command, to this route."""
        named = {x: _options()[x][0] for x in _FLAG.findall(problem) if x in _options()}
        # An error that can arise where no route is known gives both spellings itself.
        is_due = {x: self.in_python and f"({name}=" not in problem for x, name in named.items()}
        spelt = {x: name if is_due[x] else x for x, name in named.items()}
        problem = _FLAG.sub(lambda match: spelt.get(match[0], match[0]), problem)
        if not (lacking := [spelt[x] for x, name in named.items() if name in self.lacks]):
            return problem
        given, where = str(self.source), "the code that makes them"
        if self.source == "model":
            given, where = "a model file", "that file, or in the tables that it reads"
        return f"{problem} With {given} there is no {and_list(lacking)}: change that in {where}."

    @contextmanager
    def rewording(self) -> Iterator[None]:
        """Let an InputError out only once its problems are reworded."""
        try:
            yield
        except InputError as error:
            raise InputError(*map(self.reword, error.problems)) from None

    def _spell(self, name: str, arguments: list[str]) -> str:
        if not self.in_python:
            return shlex.join([name, *arguments])
        name, option = _options()[name]
        if not arguments:
            return f"{name}=True" if option.kind is bool else name
        is_text = (option.item if option.kind is list else option.kind) is str
        written = ", ".join(map(repr, arguments) if is_text else arguments)
        return f"{name}=[{written}]" if option.kind is list else f"{name}={written}"


ARRAYS = Route("arrays", in_python=True)


@cache
def _options() -> dict[str, tuple[str, OptionField]]:
    """Every option's name and field, by its flag."""
    classes = InputOptions, ImageOptions, ModelOptions, InferenceOptions
    return {flag(name): (name, x) for own in classes for name, x in option_fields(own).items()}
