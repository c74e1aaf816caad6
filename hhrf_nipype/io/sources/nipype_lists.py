"""Nested lists of a workflow, aligned by subject and run and checked against their file names."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...model.subject.acquisition import checked_tr
from ...notes import listed, quoted
from ...options import entity_name
from ..formats.numerals import is_long_code, is_number
from ..formats.text import tidy
from ..study.description import Subject
from .bids_names import RUN_ENTITIES, entities_of, unpadded
from .nipype_bunches import NipypeRun, as_list

_NO_LABEL = ("", "n/a", "nan", "None")


@dataclass(frozen=True)
class GivenRun:
    files: list[str]
    design: Any
    """A session, a Bunch, or the paths of the events and the confounds."""
    companions: Sequence[str] = ()
    """Other files of the run, whose names must not contradict those of ``files``."""


def session_scans(session: NipypeRun) -> list[str]:
    scans = as_list(session.get("scans"))
    if len(scans) == 1:
        scans = as_list(scans[0])
    if any(map(_is_list, scans)):
        raise InputError(
            f"The session of {listed(as_list(scans[0]), 1)} holds concatenated runs, which would "
            "let responses and noise cross the border between them. Give each run separately "
            "(in SpecifySPMModel, concatenate_runs=False)."
        )
    return _paths(scans, "session_info")


def by_subject(values: Any, labels: Sequence[str] | None, argument: str) -> list[list[Any]]:
    """In a flat list, each entry is a subject with one run, unless there is a single label."""
    entries = as_list(values)
    if len(as_list(labels)) == 1 and not any(map(_is_list, entries)):
        entries = [entries]
    subjects = [as_list(entry) for entry in entries]
    if not subjects or not all(subjects):
        raise InputError(f"{argument} has an empty list. Give every subject at least one run.")
    return subjects


def per_run(files: Any, like: list[list[Any]], argument: str) -> list[list[list[str]]]:
    """Nest files by subject and run as ``like`` is, wherever lists of one were collapsed."""

    def split(values: Any, count: int, what: str) -> list[Any]:
        entries = as_list(values)
        if count == 1 and len(entries) > 1 and (what == "subject(s)" or not _is_list(entries[0])):
            return [entries]
        if len(entries) != count:
            raise InputError(
                f"{argument} has {len(entries)} entries ({listed(entries, 1):.200}) for {count} "
                f"{what}. Give one for each, in the same order."
            )
        return entries

    return [
        [_paths(run, argument) for run in split(subject, len(runs), "run(s)")]
        for subject, runs in zip(split(files, len(like), "subject(s)"), like, strict=True)
    ]


def given_files(images: Any, events: list[list[Any]], confounds: Any) -> list[list[GivenRun]]:
    columns = [per_run(images, events, "functional_runs"), per_run(events, events, "events_files")]
    if confounds is not None:
        columns.append(per_run(confounds, events, "confounds_files"))

    def given(files: list[str], *tables: list[str]) -> GivenRun:
        if any(len(paths) != 1 for paths in tables):
            raise InputError(f"Give {listed(files, 1)} one events table and one confounds table.")
        paths = [path for (path,) in tables]
        return GivenRun(files, paths, paths)

    return [
        [given(*run) for run in zip(*subject, strict=True)]
        for subject in zip(*columns, strict=True)
    ]


def described_subjects(
    given: list[list[GivenRun]],
    subject_labels: Sequence[str] | None,
    groups: Sequence[str] | None,
    covariates: Mapping[str, Sequence[float | str]] | None,
    for_formula: bool = False,
) -> tuple[list[Subject], dict[str, str]]:
    """The subjects in the order given, as yet without runs; and by label, what some lack.

    Only ``for_formula`` may a covariate hold labels, and then no numbers beside them.
    """
    labels = _labels(given, subject_labels)
    levels = (
        [None] * len(labels) if groups is None else _per_subject(groups, len(labels), "groups")
    )
    columns = {
        name: _per_subject(values, len(labels), f"The covariate {name}")
        for name, values in (covariates or {}).items()
    }
    worded = {name for name, own in columns.items() if for_formula and _is_worded(own)}
    subjects, lacking = [], {}
    for i, label in enumerate(labels):
        group = None if groups is None else tidy(str(levels[i]))
        if group in _NO_LABEL:
            lacking[label] = f"groups has no value for sub-{label}. Give every subject a group."
        values = {name: column[i] for name, column in columns.items()}
        for name, value in values.items():
            if name in worded and tidy(str(value)) in _NO_LABEL:
                lacking[label] = f"The covariate {name} has no value for sub-{label}. Give one."
            elif name not in worded and not _counts(value):
                lacking[label] = (
                    f"The covariate {name} is {quoted(str(value))} for sub-{label}. Give finite "
                    "numbers, with categories coded as 0 and 1 or named in a group_model."
                )
        if label not in lacking:
            values = {x: tidy(str(v)) if x in worded else float(v) for x, v in values.items()}
        subjects.append(Subject(label, [], group, values))
    return subjects, lacking


def _is_worded(values: list[Any]) -> bool:
    return not any(map(_counts, values)) or any(is_long_code(str(value)) for value in values)


def _counts(value: object) -> bool:
    return isinstance(value, bool) or is_number(str(value))


def entities_of_runs(
    given: list[list[GivenRun]], labels: list[str], stated: Sequence[Any] | None
) -> list[list[dict[str, str]]]:
    """Each run's entities, from its file's name and what is ``stated`` beside it.

    Runs that they do not tell apart are numbered in the order given.
    """
    more: list[list[Any]] = [[{}] * len(runs) for runs in given]
    if stated is not None:
        more = by_subject(stated, labels, "run_entities")
    is_dict = all(isinstance(entry, Mapping) for own in more for entry in own)
    if not is_dict or list(map(len, more)) != list(map(len, given)):
        raise InputError(
            "Give run_entities one dict, such as {'ses': 'pre'}, per subject and run."
        )
    subjects = []
    for label, runs, own_stated in zip(labels, given, more, strict=True):
        own = [
            _run_entities(*pair) | {"sub": label} for pair in zip(runs, own_stated, strict=True)
        ]
        is_bare = len(own) == 1 and own[0].keys() <= {"sub", "task"}
        if is_bare or len({frozenset(entities.items()) for entities in own}) < len(own):
            own = [entities | {"run": str(n)} for n, entities in enumerate(own, start=1)]
        subjects.append(own)
    return subjects


def _run_entities(run: GivenRun, stated: Mapping[str, Any]) -> dict[str, str]:
    named = entities_of(run.files[0]) if run.files else {}
    entities = {entity: named[entity] for entity in RUN_ENTITIES if entity in named}
    for spelling, value in stated.items():
        entity = entity_name(spelling)
        entities[entity] = unpadded(entity, tidy(str(value)).removeprefix(f"{entity}-"))
    return entities


def repetition_times(repetition_time: float | Sequence[float], n_subjects: int) -> list[float]:
    times = as_list(repetition_time)
    times = times * n_subjects if len(times) == 1 else times
    return [
        checked_tr(float(tr) if is_number(str(tr)) else math.nan, "repetition_time")
        for tr in _per_subject(times, n_subjects, "repetition_time")
    ]


def check_pairing(run: GivenRun, name: str, owners: dict[str, str]) -> None:
    if owners.setdefault(run.files[0], name) != name:
        raise InputError(
            f"{run.files[0]} is given for both {owners[run.files[0]]} and {name}. "
            "Give each run its own images."
        )
    own = entities_of(run.files[0])
    for companion in run.companions[:2]:
        other = entities_of(companion)
        for entity in ("sub", "ses", "task", "run"):
            if entity in own and other.get(entity, own[entity]) != own[entity]:
                raise InputError(
                    f"{run.files[0]} is paired with {companion}, whose name has another "
                    f"{entity}. Give all lists in the same order."
                )


def check_not_one_subject(session_info: Any, given: list[list[GivenRun]]) -> None:
    """One subject's session_info is a flat list too; its runs must not pass for a group."""
    is_flat = len(given) > 1 and not any(map(_is_list, as_list(session_info)))
    if is_flat and not all("sub" in entities_of(x) for (run,) in given for x in run.files[:1]):
        raise InputError(
            "session_info is a flat list, whose entries could be subjects or runs. "
            "Give subject_labels, or one list of runs per subject."
        )


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _paths(files: Any, argument: str) -> list[str]:
    paths = as_list(files)
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(
            f"{argument} has {quoted(str(files))} where a run's files should be. "
            "Nest the lists by subject, then by run."
        )
    return [str(Path(path).absolute()) for path in paths]


def _per_subject(values: Any, n_subjects: int, argument: str) -> list[Any]:
    entries = as_list(values)
    if len(entries) != n_subjects:
        raise InputError(
            f"{argument} has {len(entries)} values for {n_subjects} subject(s). "
            "Give one per subject, in the same order."
        )
    return entries


def _labels(given: list[list[GivenRun]], subject_labels: Sequence[str] | None) -> list[str]:
    named = [
        sorted({entities_of(file).get("sub", "") for run in runs for file in run.files[:1]} - {""})
        for runs in given
    ]
    if mixed := [f"sub-{label}" for labels in named if len(labels) > 1 for label in labels]:
        raise InputError(
            f"Images of {listed(mixed)} are given as runs of one subject. "
            "Nest the lists by subject, then by run."
        )
    if subject_labels is not None:
        values = _per_subject(subject_labels, len(given), "subject_labels")
        labels = [tidy(str(value)).removeprefix("sub-") for value in values]
    elif all(named):
        labels = [names[0] for names in named]
    else:
        labels = [str(n).zfill(max(2, len(str(len(given))))) for n in range(1, len(given) + 1)]
    _check_labels(labels, named if subject_labels is not None else [[] for _ in labels])
    return labels


def _check_labels(labels: list[str], named: list[list[str]]) -> None:
    known, seen = set(labels), set()
    for label, names in zip(labels, named, strict=True):
        if not label or "/" in label or not label.isprintable():
            raise InputError(f"{quoted(label)} cannot label a subject. Use letters and digits.")
        if label in seen:
            raise InputError(
                f"sub-{label} is given as more than one subject. Put all runs of a subject in "
                "one list, and give each subject a label of its own."
            )
        if names and names[0] != label and names[0] in known:
            raise InputError(
                f"The images of sub-{names[0]} have the label {label}. "
                "Give subject_labels in the order of the images."
            )
        seen.add(label)
