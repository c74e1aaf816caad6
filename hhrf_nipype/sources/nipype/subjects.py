"""Which entries of a workflow's lists belong to one subject.

A join over subjects and runs gives an entry per run. Taken for people, those would count each
subject twice and make every p too small. So entries are grouped by their labels, or by what their
paths say, and never in silence by their places alone.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any

from ...errors import InputError
from ...io.formats.text import tidy
from ...notes import Notes, listed, quoted
from .bunches import as_list
from .lists import GivenRun, flattened
from .paths import distinct_parts, entities_in, named_subjects, one_subject, with_entities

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
    """

    def __init__(
        self,
        entries: list[list[GivenRun]],
        stated: Sequence[str] | None,
        notes: Notes,
        must_be_named: bool = False,
    ) -> None:
        self._entries, self._notes = entries, notes
        named, is_by_name = named_subjects(entries)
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
        self._entries = with_entities(entries) if is_grouped else entries
        self.runs = self.nest_by_subject(self._entries)
        self._is_stated = stated is not None
        self._named = {
            label: one_subject({named[index] for index in members})
            for label, members in self._members.items()
        }
        if is_grouped and stated is None:
            notes.add_sentence(
                "participants",
                f"The {len(entries)} entries of the lists are taken as runs of {len(self.labels)} "
                f"subject(s), as their paths say: {listed(self.labels)}.",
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

    def check_runs(self, label: str, entities: list[dict[str, str]]) -> None:
        """Refuse or warn of two entries that may be one run, for instance smoothed in two ways.

        Parameters
        ----------
        entities
            Of each of the subject's runs, by its paths and by what the user states.
        """
        seen: dict[frozenset[tuple[str, str]], GivenRun] = {}
        place = 0
        for index in self._members[label] if self._named[label] else ():
            run, own = self._entries[index][0], entities[place]
            place += len(self._entries[index])
            if (other := seen.setdefault(frozenset(own.items()), run)) is run:
                continue
            doubt = (
                f"{listed([*other.files[:1], *run.files[:1]])} are both of sub-{label}, and their "
                "paths name no run or session that tells them apart. If they are one run, "
                "processed in two ways, give init_hhrf_wf those iterables, such as "
                "iterables=('fwhm', [4, 8]), for an analysis of each."
            )
            if not self._is_stated:
                raise InputError(f"{doubt} If they are two runs: {_CURE}")
            if _design_of(run) == _design_of(other):
                raise InputError(f"{doubt} If they are two runs of one design, give run_entities.")
            self._notes.add("participants", "{names} They are taken as two runs.", names=[doubt])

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
                doubt = f"The images of sub-{name} have the label {label}."
                # A folder's number need not be the subject's label.
                if is_by_name:
                    raise InputError(f"{doubt} Give subject_labels in the order of the images.")
                self._notes.add_sentence("subject-labels", doubt)
                break
        pairs = [(label, name) for label, name in set(zip(labels, named, strict=True)) if name]
        if len(pairs) > len({name for _, name in pairs}):
            self._notes.add_sentence(
                "subject-labels",
                "subject_labels makes several subjects of entries whose paths name one. If they "
                "are one person, the tests count them twice.",
            )
        return labels

    def _number_entries(self, named: list[str], must_be_named: bool) -> list[str]:
        count, first = len(named), [runs[0] for runs in self._entries]
        labels = [str(n).zfill(max(2, len(str(count)))) for n in range(1, count + 1)]
        if all(named):
            if named != labels:
                self._notes.add_sentence(
                    "subject-numbers",
                    f"Subjects are numbered in the order given, though their paths call them "
                    f"{listed(named)}.",
                )
            return labels
        iterated = [
            entities_in([part for part in parts if part.startswith("_")])
            for parts in distinct_parts([path for run in first for path in run.files[:1]])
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
                "subject-labels",
                f"Nothing names the subjects, so each of the lists' {count} entries is taken for "
                f"another person. If some are runs of one, every p is too small.",
            )
        return labels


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
