"""fMRIPrep's ``--bids-filter-file``, whose ``bold`` entry selects runs as ``--filters`` does."""

import re
from pathlib import Path
from typing import Any

from ...errors import InputError, attributed_to
from ...io.formats.bids_names import ABSENT, RUN_ENTITIES, BidsFile, Layout, unpadded
from ...io.formats.json_files import read_json
from ...io.study.filters import Filters, chosen_labels, with_labels
from ...notes import Notes, listed, quoted
from ...options import InputOptions, entity_name
from .series import group_series, matches, values_of

_ANY = "*"
_QUERIES = {"NONE": {ABSENT}, "ANY": {_ANY}, "OPTIONAL": {ABSENT, _ANY}}
"""PyBIDS's special values, which fMRIPrep also takes when written as ``<Query.NONE: 1>``."""
_OF_RAW_FILES = {"datatype", "suffix", "extension"}
"""These say which raw files are BOLD images, and fMRIPrep has already settled that."""
_ENTITIES = {*RUN_ENTITIES, "echo", "part", "chunk", "space", "res", "den", "desc"}


def with_filter_file(
    options: InputOptions, by_flags: Filters, derivatives: Layout, notes: Notes
) -> InputOptions:
    """Narrow the options to what the file selects. It may list what these runs lack.

    Parameters
    ----------
    by_flags
        What the user's other options ask for, as opposed to a model's Input. They may narrow the
        file's choice, but not contradict it.
    """
    path = Path(str(options.bids_filter_file))
    content, chosen = read_json(path), chosen_labels(options)
    with attributed_to(path):
        wanted = _bold_filters(content, {x for file in derivatives.files for x in file.entities})
        for entity in sorted(wanted.keys() & by_flags.keys()):
            allowed = wanted.pop(entity)
            if others := sorted(x for x in by_flags[entity] if not _allows(allowed, x)):
                raise InputError(
                    f"it leaves out {entity} {listed(others)}, which another option asks for. "
                    "Change one of the two."
                )
        series = _narrowed(group_series(derivatives, chosen | wanted), chosen, wanted)
    if "bold" not in content:
        notes.add_sentence("unused-input", f"{path} has no bold entry, so it selects nothing.")
    found = {entity: set(values_of(series, entity)) for entity in wanted if series}
    # A list with null in it, such as fMRIPrep's own [null, "mag"], promises none of its labels.
    promised = {x: wanted[x] - {_ANY} for x in found if ABSENT not in wanted[x]}
    names = [f"{x}-{label}" for x in promised for label in sorted(promised[x] - found[x])]
    cause = "The filter file lists more than the selected series have. Left out: {names}."
    notes.add("absent-input", cause, count=len(names), names=names)
    return with_labels(options, chosen | found)


def _bold_filters(content: dict[str, Any], named: set[str]) -> Filters:
    """The labels that each entity may have. ``named`` are the entities of the data's files."""
    if loose := [key for key, entry in content.items() if not isinstance(entry, dict)]:
        raise InputError(
            f"{listed(map(quoted, loose))} must hold the filters of a kind of file. Write it like "
            '{"bold": {"session": "pre", "run": [1, 2]}}.'
        )
    filters: Filters = {}
    for key, value in content.get("bold", {}).items():
        if (entity := entity_name(key)) in _OF_RAW_FILES or (key, value) == (
            "regex_search",
            False,
        ):
            continue
        if entity not in _ENTITIES | named:
            raise InputError(
                f"{quoted(key)} in its bold entry is no entity of a BOLD file. Remove it, or "
                "correct it to one such as session, acquisition, direction or run."
            )
        values = value if isinstance(value, list) and value else [value]
        filters[entity] = {label for own in values for label in _labels(entity, own)}
    return filters


def _labels(entity: str, value: object) -> set[str]:
    if value is None or value == _ANY:
        return {_ANY if value else ABSENT}
    text = str(value).strip() if type(value) in (str, int) else ""
    if query := re.fullmatch(rf"<Query\.({'|'.join(_QUERIES)}): \d>", text):
        return _QUERIES[query[1]]
    if label := re.fullmatch(rf"(?:{re.escape(entity)}-)?([\w+]+)", text):
        return {unpadded(entity, label[1])}
    raise InputError(
        f"{quoted(str(value))} is no label of {entity}. Give a label, a list of labels, null for "
        'files without one, or "*" for files with any.'
    )


def _allows(labels: set[str], label: str) -> bool:
    return label in labels or (_ANY in labels and label != ABSENT)


def _narrowed(series: list[BidsFile], chosen: Filters, wanted: Filters) -> list[BidsFile]:
    """Apply the file's filters. If the flags alone leave nothing, discovery will say so."""
    series = [file for file in series if matches(file, chosen)]
    for entity, labels in wanted.items() if series else ():
        present = values_of(series, entity)
        if not (kept := {x for x in present if _allows(labels, x)}):
            raise InputError(
                f"no preprocessed series has {entity}={listed(sorted(labels))} among those "
                f"selected. Remove {entity} from its bold entry, or choose from: "
                f"{listed(present, 30)}."
            )
        series = [file for file in series if matches(file, {entity: kept})]
    return series
