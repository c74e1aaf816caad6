"""What the names of files, and of the folders of Nipype's iterables, say of subjects and runs."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import PurePath

from ...errors import InputError
from ...io.formats.bids_names import unpadded
from ...notes import listed
from .lists import GivenRun

_ENDING = r"(?:_?(?:ids?|idx|index|label|list|name|num|number|code))"
# Nipype names a folder _key_value_key_value, with the keys in order. A label may hold _ too, so
# it ends where a key that sorts after the subject's could begin.
_ITERATED_SUBJECT = [
    re.compile(
        rf"^(?:_.*?)?_(?:subject|subj|sub|participant){ending}_(?:sub-)?"
        r"(.+?)(?=_[r-z][a-z]+_|_(?:run|ses)|$)",
        re.IGNORECASE,
    )
    # subject_id counts before subject_group.
    for ending in (_ENDING, "")
]
_BIDS_SUBJECT = re.compile(r"(?<![a-z0-9])sub-([a-z0-9]+)", re.IGNORECASE)
_ENTITY_PATTERNS = {
    entity: re.compile(
        rf"(?<![a-z])(?:{words}){_ENDING}?(?:[-_](?:{entity}-)?([a-z0-9]+)|(\d+))", re.IGNORECASE
    )
    for entity, words in {
        "ses": "session|sess|ses|visit",
        "task": "task",
        "acq": "acquisition|acq",
        "run": "run|scan|block",
    }.items()
}


def named_subjects(entries: list[list[GivenRun]]) -> tuple[list[str], bool]:
    """Each entry's subject, or "", by its paths; and whether the images' own names say so."""

    def of_entries(of_runs: list[str]) -> list[str]:
        names = iter(of_runs)
        return [one_subject({next(names) for _ in own}) for own in entries]

    runs = [run for own in entries for run in own]
    by_name = of_entries([run.named_entities.get("sub", "") for run in runs])
    if not all(by_name):
        for paths in ([run.files for run in runs], [run.companions for run in runs]):
            if all(paths):
                found = list(map(_subject_in, distinct_parts([own[0] for own in paths])))
                if all(found):
                    return of_entries(found), False
    return by_name, True


def one_subject(names: set[str]) -> str:
    """The one name that is not empty, if any. Raises InputError if there are several."""
    if len(names := names - {""}) > 1:
        raise InputError(
            f"Images of {listed(f'sub-{name}' for name in sorted(names))} are given as runs of "
            "one subject. Give each their own label, and nest the lists by subject, then by "
            "run: join the runs first."
        )
    return min(names, default="")


def distinct_parts(paths: list[str]) -> list[list[str]]:
    """Each path's folders and name, less those that say nothing of whose run it is.

    Those are the ones that all paths have, and those of a MapNode's items, which are numbered.
    """
    each = [
        [part for above, part in pairwise(PurePath(path).parts) if above != "mapflow"]
        for path in paths
    ]
    shared = set(each[0]).intersection(*each) if each else set()
    return [[part for part in parts if part not in shared] for parts in each]


def _subject_in(parts: Sequence[str]) -> str:
    for part in reversed(parts):
        for pattern in [*_ITERATED_SUBJECT, _BIDS_SUBJECT]:
            if found := pattern.search(part):
                return found[1]
    return ""


def entities_in(parts: Sequence[str]) -> dict[str, str]:
    """The run, session and so on that some folders and names tell of; the last one counts."""
    return {
        entity: unpadded(entity, found[1] or found[2])
        for part in parts
        for entity, pattern in _ENTITY_PATTERNS.items()
        if (found := pattern.search(part))
    }


def with_entities(entries: list[list[GivenRun]]) -> list[list[GivenRun]]:
    """Give each run the entities that its paths tell of. The image's name counts most."""
    runs = [run for own in entries for run in own]
    found: list[dict[str, str]] = [{} for _ in runs]
    for paths in ([run.companions for run in runs], [run.files for run in runs]):
        distinct = distinct_parts([own[0] for own in paths]) if all(paths) else []
        for entities, parts in zip(found, distinct, strict=False):
            entities |= entities_in(parts)
    for entities, run in zip(found, runs, strict=True):
        entities |= {x: value for x, value in run.named_entities.items() if x != "sub"}
    told = iter(found)
    return [[replace(run, entities=next(told)) for run in own] for own in entries]
