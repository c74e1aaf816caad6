"""Nested lists of a workflow, aligned by subject and run and checked against their file names."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import starmap
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...io.formats.bids_names import RUN_ENTITIES, entities_of
from ...notes import listed, quoted
from .bunches import NipypeRun, as_list
from .concatenation import Concatenation, scans_by_run


@dataclass(frozen=True)
class GivenRun:
    """One run's items from a workflow's lists."""

    files: list[str]
    design: Any
    """A session, a Bunch, or the path of the events."""
    companions: Sequence[str] = ()
    """Its events, or the scans that ``files`` replace. Their names must not contradict those."""
    concatenated: Concatenation | None = None
    """Set if other runs share its session."""
    confounds: str | None = None
    entities: Mapping[str, str] = field(default_factory=dict)
    """What its folders say, if it was an entry of its own."""

    @property
    def named_entities(self) -> dict[str, str]:
        """The entities in the name of its first image that tell one run from another."""
        named = entities_of(self.files[0]) if self.files else {}
        return {entity: named[entity] for entity in RUN_ENTITIES if entity in named}


def by_entry(values: Any, labels: Sequence[str] | None, argument: str) -> list[list[Any]]:
    """Nest a workflow's list by entry, then by run. An entry is a subject, or some runs of one.

    Parameters
    ----------
    labels
        The subject labels. A flat list has a run in each entry, unless there is a single label.
    argument
        The input's name, for messages.
    """
    entries = as_list(values)
    if len(as_list(labels)) == 1 and not any(map(_is_list, entries)):
        entries = [entries]
    subjects = [as_list(entry) for entry in entries]
    if not subjects or not all(subjects):
        raise InputError(f"{argument} has an empty list. Give every subject at least one run.")
    return subjects


def is_flat(values: Any) -> bool:
    """Whether there are several entries, and none is a list."""
    return len(as_list(values)) > 1 and not any(map(_is_list, as_list(values)))


def designs_by_entry(values: Any, labels: Sequence[str] | None, argument: str) -> list[list[Any]]:
    """``by_entry`` for sessions or Bunches. A join over runs leaves each in a list of its own."""
    entries = by_entry(values, labels, argument)
    return list(map(flattened, entries))


def flattened(values: Any) -> list[Any]:
    """The items of lists that nest to any depth. An empty list counts as an item."""
    if _is_list(values) and values:
        return [item for value in values for item in flattened(value)]
    return [values]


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
        [paths_of(run, argument) for run in split(subject, len(runs), "run(s)")]
        for subject, runs in zip(split(files, len(like), "subject(s)"), like, strict=True)
    ]


def given_sessions(sessions: list[list[NipypeRun]], images: Any) -> list[list[GivenRun]]:
    """List each entry's runs, several of which may share a session. ``images`` replace scans."""
    by_session = [list(map(scans_by_run, own)) for own in sessions]
    scans = [[paths_of(run, "session_info") for runs in own for run in runs] for own in by_session]
    files = scans if images is None else per_run(images, scans, "functional_runs")
    entries: list[list[GivenRun]] = [[] for _ in sessions]
    for n, given in enumerate(entries):
        for session, runs in zip(sessions[n], by_session[n], strict=True):
            places = range(len(given), len(given) + len(runs))
            shared = Concatenation(session, [files[n][k] for k in places]) if runs[1:] else None
            given += [GivenRun(files[n][k], session, scans[n][k], shared) for k in places]
    return entries


def given_files(images: Any, events: list[list[Any]]) -> list[list[GivenRun]]:
    """Pair each run's images with its events table, by subject and run."""
    return map_runs(
        lambda files, table: GivenRun(files, table, [table]),
        per_run(images, events, "functional_runs"),
        _one_per_run(events, events, "events_files"),
    )


def with_confounds(entries: list[list[GivenRun]], tables: Any) -> list[list[GivenRun]]:
    """Give each run its table of confounds, if there are any."""
    if tables is None:
        return entries
    tables = _one_per_run(tables, entries, "confounds_files")
    return map_runs(lambda run, table: replace(run, confounds=table), entries, tables)


def map_runs(function: Callable[..., GivenRun], *nested: list[list[Any]]) -> list[list[GivenRun]]:
    """Call a function with each run's items from several lists that nest alike."""
    return [list(starmap(function, zip(*own, strict=True))) for own in zip(*nested, strict=True)]


def check_pairing(run: GivenRun, name: str, owners: dict[str, str]) -> None:
    """Refuse images that ``owners`` has for another run, or whose companions name another."""
    if owners.setdefault(run.files[0], name) != name:
        raise InputError(
            f"{run.files[0]} is given for both {owners[run.files[0]]} and {name}. "
            "Give each run its own images."
        )
    for companion in filter(None, [*run.companions[:1], run.confounds]):
        check_same_names(run, companion, ["sub", "ses", "task", "run"])


def check_same_names(run: GivenRun, companion: str, entities: Sequence[str]) -> None:
    """Refuse a file whose name has other values of some entities than the run's images have."""
    own, other = run.named_entities, entities_of(companion)
    for entity in entities:
        if entity in own and other.get(entity, own[entity]) != own[entity]:
            raise InputError(
                f"{run.files[0]} is paired with {companion}, whose name has another {entity}. "
                "Give all lists in the same order."
            )


def paths_of(files: Any, argument: str) -> list[str]:
    """One run's files as absolute paths."""
    paths = as_list(files)
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(
            f"{argument} has {quoted(str(files))} where a run's files should be. "
            "Nest the lists by subject, then by run."
        )
    return [str(Path(path).absolute()) for path in paths]


def _one_per_run(files: Any, like: list[list[Any]], argument: str) -> list[list[str]]:
    nested = per_run(files, like, argument)
    if odd := [paths for own in nested for paths in own if len(paths) != 1]:
        raise InputError(f"{argument} has {listed(odd[0], 2)} for one run. Give each run one.")
    return [[path for (path,) in own] for own in nested]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)
