"""Which entries of a workflow's lists belong to one subject.

A join over subjects and runs gives an entry per run. Taken for people, those would count each
subject twice and make every p too small. So entries are grouped by their labels, or by what their
paths say, and never in silence by their places alone.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, islice, pairwise
from pathlib import PurePath
from typing import Any

from ...errors import InputError
from ...io.formats.bids_names import unpadded
from ...io.formats.text import tidy
from ...notes import Notes, listed, quoted
from .bunches import as_list
from .lists import GivenRun, flattened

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
_CURE = "Give subject_labels, with a label for each entry and the same for one person's runs."


class SubjectGrouping:
    """Group the entries of a workflow's lists into subjects, in order of first appearance.

    Parameters
    ----------
    entries
        The runs in each entry of the lists.
    stated
        A label for each entry; or for each subject, if the paths group the entries.
    must_be_named
        Whether to refuse entries that neither labels nor paths assign.
    has_run_entities
        Whether the user tells a subject's runs apart, so that their paths need not.
    """

    def __init__(
        self,
        entries: list[list[GivenRun]],
        stated: Sequence[str] | None,
        notes: Notes,
        must_be_named: bool = False,
        has_run_entities: bool = False,
    ) -> None:
        self._entries, self._notes = entries, notes
        named, is_by_name = _named_subjects(entries)
        if stated is not None:
            labels = self._use_labels(stated, named, is_by_name)
        elif all(named) and (is_by_name or len(set(named)) < len(named)):
            labels = named
        else:
            labels = self._number_entries(named, must_be_named)
        self._members: dict[str, list[int]] = defaultdict(list)
        for index, label in enumerate(labels):
            if not label or "/" in label or not label.isprintable():
                raise InputError(
                    f"{quoted(label)} cannot label a subject. Use letters and digits."
                )
            self._members[label].append(index)
        self.labels = list(self._members)
        is_grouped = len(self.labels) < len(entries)
        self._entries = _with_entities(entries) if is_grouped else entries
        self.runs = self.nest_by_subject(self._entries)
        for label in () if has_run_entities else self.labels:
            self._check_runs(label, named, stated is not None)
        if is_grouped and stated is None:
            notes.add_sentence(
                f"The {len(entries)} entries of the lists are taken as runs of {len(self.labels)} "
                f"subject(s), as their paths say: {listed(self.labels)}."
            )

    def per_subject(self, values: Any, argument: str) -> list[Any]:
        """Return a value for each subject, from one per subject or one per entry."""
        given, n_entries = _single_values(values, argument), len(self._entries)
        if len(given) == len(self.labels):
            return given
        if len(given) != n_entries:
            each_entry = f", or one for each of the {n_entries} entries"
            raise InputError(
                f"{argument} has {len(given)} values for {len(self.labels)} subject(s). Give one "
                f"per subject{each_entry * (n_entries > len(self.labels))}, in the same order."
            )
        for label, members in self._members.items():
            if len(own := dict.fromkeys(str(given[index]) for index in members)) > 1:
                raise InputError(
                    f"{argument} has {listed(own)} for the runs of sub-{label}. Give one value."
                )
        return [given[members[0]] for members in self._members.values()]

    def per_run(self, values: Any, argument: str) -> list[list[Any]]:
        """Return a value for each subject's runs, from one per run, entry or subject."""
        given = list(map(flattened, as_list(values)))
        every, n_runs = [x for own in given for x in own], sum(map(len, self.runs))
        for groups in (self._entries, self.runs):
            if len(given) == len(groups):
                own = [
                    x * len(r) if len(x) == 1 else x for x, r in zip(given, groups, strict=True)
                ]
                if list(map(len, own)) == list(map(len, groups)):
                    return own if groups is self.runs else self.nest_by_subject(own)
        if len(every) != len(given) or len(every) not in (1, n_runs):
            raise InputError(
                f"{argument} has {len(every)} values for {len(self.labels)} subject(s) with "
                f"{n_runs} runs. Give one per subject or one per run, nested like the images."
            )
        rest = cycle(every)
        return self.nest_by_subject([list(islice(rest, len(runs))) for runs in self._entries])

    def nest_by_subject(self, values: list[list[Any]]) -> list[list[Any]]:
        """Regroup values by subject if they nest as the entries do; else return them as is."""
        if list(map(len, values)) != list(map(len, self._entries)):
            return values
        return [[x for index in own for x in values[index]] for own in self._members.values()]

    def _use_labels(self, stated: Sequence[str], named: list[str], is_by_name: bool) -> list[str]:
        values = _single_values(stated, "subject_labels")
        labels = [tidy(str(value)).removeprefix("sub-") for value in values]
        people = list(dict.fromkeys(named))
        if all(named) and len(labels) == len(people):
            labels = [labels[people.index(name)] for name in named]
        if len(labels) != len(named):
            raise InputError(
                f"subject_labels has {len(labels)} values for {len(named)} entries. {_CURE}"
            )
        known = set(labels)
        for label, name in zip(labels, named, strict=True):
            if name and name != label and name in known:
                doubt = (
                    f"The images of sub-{name} have the label {label}. "
                    "Give subject_labels in the order of the images."
                )
                # A folder's number need not be the subject's label.
                if is_by_name:
                    raise InputError(doubt)
                self._notes.add_sentence(doubt)
                break
        pairs = [(label, name) for label, name in set(zip(labels, named, strict=True)) if name]
        if len(pairs) > len({name for _, name in pairs}):
            self._notes.add_sentence(
                "subject_labels makes several subjects of entries whose paths name one. If they "
                "are one person, the tests count them twice: give them one label."
            )
        return labels

    def _number_entries(self, named: list[str], must_be_named: bool) -> list[str]:
        count, first = len(named), [runs[0] for runs in self._entries]
        labels = [str(n).zfill(max(2, len(str(count)))) for n in range(1, count + 1)]
        if all(named):
            if named != labels:
                self._notes.add_sentence(
                    f"Subjects are numbered in the order given, though their paths call them "
                    f"{listed(named)}. To keep those labels, give subject_labels."
                )
            return labels
        iterated = [
            _entities_in([part for part in parts if part.startswith("_")])
            for parts in _distinct_parts([path for run in first for path in run.files[:1]])
        ]
        if any(own != iterated[0] for own in iterated):
            raise InputError(
                f"The folders of {listed(first[0].files[:1])} and the other entries name runs, "
                f"but no subjects. {_CURE}"
            )
        if must_be_named:
            raise InputError(
                f"session_info is a flat list, whose entries could be subjects or runs. {_CURE}"
            )
        if count > 1:
            self._notes.add_sentence(
                f"Nothing names the subjects, so each of the lists' {count} entries is taken for "
                f"another person. If some are runs of one, every p is too small. {_CURE}"
            )
        return labels

    def _check_runs(self, label: str, named: list[str], is_stated: bool) -> None:
        """Refuse or warn of two entries that may be one run, for instance smoothed in two ways."""
        is_named = _one_subject({named[index] for index in self._members[label]})
        seen: dict[frozenset[tuple[str, str]], GivenRun] = {}
        for run, *_ in (self._entries[index] for index in self._members[label]):
            if (other := seen.setdefault(frozenset(run.entities.items()), run)) is run:
                continue
            doubt = (
                f"{listed([*other.files[:1], *run.files[:1]])} are both of sub-{label}, and their "
                "paths name no run or session that tells them apart. If they are one run, "
                "processed in two ways, give init_hhrf_wf those iterables, such as "
                "iterables=('fwhm', [4, 8]), for an analysis of each."
            )
            if not is_stated:
                raise InputError(f"{doubt} If they are two runs: {_CURE}")
            if is_named and _design_of(run) == _design_of(other):
                raise InputError(f"{doubt} If they are two runs of one design, give run_entities.")
            if is_named:
                self._notes.add("{names} They are taken as two runs.", names=[doubt])


def _design_of(run: GivenRun) -> str:
    """A run's events and regressors, as text that can be compared."""
    fields = run.design.items() if hasattr(run.design, "items") else [("events", run.design)]
    return str([run.confounds, *(field for field in fields if field[0] != "scans")])


def _single_values(values: Any, argument: str) -> list[Any]:
    """One value for each item of a list. A join over runs has repeated it for each run."""
    nested = list(map(flattened, as_list(values)))
    if odd := [own for own in nested if len(set(map(str, own))) > 1]:
        raise InputError(
            f"{argument} has {listed(odd[0])} for one entry. Nest the lists by subject, then by "
            "run: join the runs first."
        )
    return [own[0] for own in nested]


def _named_subjects(entries: list[list[GivenRun]]) -> tuple[list[str], bool]:
    """Each entry's subject, or "", by its paths; and whether the images' own names say so."""

    def of_entries(of_runs: list[str]) -> list[str]:
        names = iter(of_runs)
        return [_one_subject({next(names) for _ in own}) for own in entries]

    runs = [run for own in entries for run in own]
    by_name = of_entries([run.named_entities.get("sub", "") for run in runs])
    if not all(by_name):
        for paths in ([run.files for run in runs], [run.companions for run in runs]):
            if all(paths):
                found = list(map(_subject_in, _distinct_parts([own[0] for own in paths])))
                if all(found):
                    return of_entries(found), False
    return by_name, True


def _one_subject(names: set[str]) -> str:
    """The one name that is not empty, if any. Raises InputError if there are several."""
    if len(names := names - {""}) > 1:
        raise InputError(
            f"Images of {listed(f'sub-{name}' for name in sorted(names))} are given as runs of "
            "one subject. Give each their own label, and nest the lists by subject, then by "
            "run: join the runs first."
        )
    return min(names, default="")


def _distinct_parts(paths: list[str]) -> list[list[str]]:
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


def _entities_in(parts: Sequence[str]) -> dict[str, str]:
    """The run, session and so on that some folders and names tell of; the last one counts."""
    return {
        entity: unpadded(entity, found[1] or found[2])
        for part in parts
        for entity, pattern in _ENTITY_PATTERNS.items()
        if (found := pattern.search(part))
    }


def _with_entities(entries: list[list[GivenRun]]) -> list[list[GivenRun]]:
    """Give each run the entities that its paths tell of. The image's name counts most."""
    runs = [run for own in entries for run in own]
    found: list[dict[str, str]] = [{} for _ in runs]
    for paths in ([run.companions for run in runs], [run.files for run in runs]):
        distinct = _distinct_parts([own[0] for own in paths]) if all(paths) else []
        for entities, parts in zip(found, distinct, strict=False):
            entities |= _entities_in(parts)
    for entities, run in zip(found, runs, strict=True):
        entities |= {x: value for x, value in run.named_entities.items() if x != "sub"}
    told = iter(found)
    return [[replace(run, entities=next(told)) for run in own] for own in entries]
