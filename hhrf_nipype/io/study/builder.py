"""Which of the runs that a route found make up the study, and why the others do not."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ...errors import InputError, collecting
from ...model.subject.conditions import note_pooling, split_runs
from ...notes import Notes, listed
from ..formats.bids_names import is_concatenation_of
from ..geometry import probe
from .consistency import (
    check_grids,
    check_labels,
    check_split,
    check_study_size,
    lacked_regions,
    note_differences,
)
from .description import LeftOut, Study, Subject
from .exclusions import Exclusions, entry_for
from .missing_values import account_for
from .participant_tables import Participants
from .run_reader import CheckedRun, RunReader, RunSource

_LEAST_MERGED = 3
_MOST_NAMED = 20
_RUN_SPECIFIC = re.compile(r"(?<![A-Za-z])(sub|ses|task|acq|dir|run)-[A-Za-z0-9+]+|\d+(\.\d+)?")


class StudyBuilder:
    """Read the runs that are not excluded and check them against each other, for `build`.

    Parameters
    ----------
    sources
        Every run that a route found, the excluded ones too.
    """

    def __init__(
        self,
        sources: Sequence[RunSource],
        reader: RunReader,
        excluded: Exclusions,
        participant_files: Sequence[Path],
        notes: Notes,
    ) -> None:
        self.participants = Participants(participant_files, reader.options.missing_values)
        self.problems: list[str] = []
        """Problems of the whole study, which leaving out runs would not cure."""
        self._reader, self.notes = reader, notes
        self._skips = reader.options.skip_unusable
        self._sources = _without_concatenations(sources, notes)
        self._left_out = [
            LeftOut(source.subject, source.name, "excluded")
            for source in self._sources
            if source.entities in excluded
        ]
        self._runs = [reader.read(x) for x in self._sources if x.entities not in excluded]
        self._unusable_participants: dict[str, str] = {}
        self._grid_files = check_grids(self._runs, notes)
        check_labels(self._runs)
        check_split(self._runs, reader.split_by)

    @property
    def labels(self) -> list[str]:
        """The labels of the participants who have not been left out so far."""
        runs = self._usable if self._skips else self._runs
        wanted = (x for x in runs if x.problems or (x.run and x.run.events))
        labels = {checked.source.subject for checked in wanted}
        return sorted(labels.difference(self._unusable_participants))

    def mark_unusable(self, problems: Mapping[str, str]) -> None:
        """Mark the participants who lack a group or a covariate, given the reason by label."""
        self._unusable_participants |= {x: problems[x] for x in self.labels if x in problems}

    def build(
        self, subjects: Iterable[Subject], finish: Callable[[Study], Study] | None = None
    ) -> Study:
        """Build the study, skipping the unusable runs or listing them among its problems.

        Parameters
        ----------
        subjects
            With their groups and covariates, and as yet no runs.
        finish
            Applies a model file, in place of ``split_by``. Only called if there are no problems.
        """
        notes, own_runs = self.notes, defaultdict(list)
        for checked in self._usable:
            source, run = checked.source, checked.run
            if run and run.events:
                notes.absorb(checked.notes)
                own_runs[source.subject].append(run)
            else:
                self._left_out.append(LeftOut(source.subject, source.name, "no conditions"))
        problems = self._skip_or_report(may_skip=self._skips and bool(own_runs)) + self.problems
        subjects = [replace(x, runs=own_runs[x.label]) for x in subjects if x.label in own_runs]
        study = Study(
            subjects,
            route=notes.route,
            left_out=self._left_out,
            grid_files=self._grid_files,
            lacked_regions=lacked_regions(self._usable),
            participant_files=list(map(str, self.participants.paths)),
        )
        if not problems and self._runs:
            read = [x.conditions for x in self._runs if x.conditions]
            with collecting(problems):
                self._reader.choices.check(read, study.runs)
            if rules := self._reader.options.missing_values:
                with collecting(problems):
                    counts = [x.blanked for x in read] + self.participants.blanked()
                    account_for(rules, counts, notes)
        self._note_left_out(own_runs.keys())
        note_differences(study, notes)
        with collecting(problems):
            if finish and not problems:
                study = finish(study)
            else:
                study = study.with_runs(split_runs(study.runs, self._reader.split_by))
            check_study_size(study)
        note_pooling({x.label: x.runs for x in study.subjects}, self._reader.split_by, notes)
        return replace(study, problems=list(dict.fromkeys(problems)))

    @property
    def _usable(self) -> list[CheckedRun]:
        return [
            checked
            for checked in self._runs
            if not checked.problems and checked.source.subject not in self._unusable_participants
        ]

    def _skip_or_report(self, *, may_skip: bool) -> list[str]:
        """Leave out unusable runs, or else return their problems. Like messages are merged."""
        if may_skip:
            for checked in self._runs:
                source = checked.source
                lack = self._unusable_participants.get(source.subject, "")
                if reason := " ".join(checked.problems) or lack:
                    reason = self.notes.route.reword(reason)
                    self._left_out.append(LeftOut(source.subject, source.name, "unusable", reason))
        alike = defaultdict(list)
        every_run = [source.entities for source in self._sources]
        for checked in self._runs:
            for problem in checked.problems:
                entry = entry_for(checked.source.entities, every_run)
                alike[_RUN_SPECIFIC.sub("", problem)].append((problem, entry))
        for label, problem in self._unusable_participants.items():
            alike[_RUN_SPECIFIC.sub("", problem)].append((problem, f"sub-{label}"))
        problems = []
        for found in alike.values():
            are_many = len({entry for _, entry in found}) >= _LEAST_MERGED
            groups = defaultdict(list)
            for problem, entry in found:
                groups["" if are_many else problem].append((problem, entry))
            for group in groups.values():
                problem, entries = group[0][0], list(dict.fromkeys(entry for _, entry in group))
                if may_skip:
                    names = f"{listed(entries, _MOST_NAMED)}. {'For example: ' * are_many}"
                    problem = self.notes.route.reword(problem)
                    self.notes.add_sentence("left-out", f"Left out as unusable: {names}{problem}")
                else:
                    problems.append(f"{problem} {self._exclusion_advice(entries)}")
        return problems

    def _exclusion_advice(self, entries: list[str]) -> str:
        if len(entries) == 1:
            return f"Or leave it out, with --exclude {entries[0]} or --skip-unusable."
        if len(entries) == len(self._runs):
            return f"The same holds for all {len(entries)} runs."
        named = " ".join(entries[:_MOST_NAMED]) + " ..." * (len(entries) > _MOST_NAMED)
        return (
            f"The same holds for {len(entries) - 1} more. To leave them all out, give "
            f"--exclude {named} or --skip-unusable."
        )

    def _note_left_out(self, analysed: Iterable[str]) -> None:
        reasons = {"excluded": "on request", "no conditions": "for having no chosen condition"}
        for cause, reason in reasons.items():
            if runs := [entry.run for entry in self._left_out if entry.cause == cause]:
                self.notes.add_sentence(
                    "left-out", f"Left out {reason}: {listed(runs, _MOST_NAMED)}."
                )
        if gone := sorted({entry.subject for entry in self._left_out}.difference(analysed)):
            names = listed((f"sub-{label}" for label in gone), _MOST_NAMED)
            self.notes.add_sentence(
                "left-out", f"Participants of whom no run is analysed: {names}."
            )


def _without_concatenations(sources: Sequence[RunSource], notes: Notes) -> list[RunSource]:
    """XCP-D also writes a subject's runs joined into one series, which would count them twice."""
    by_subject = defaultdict(list)
    for source in sources:
        by_subject[source.subject].append(source)
    kept = []
    for source in sources:
        own = by_subject[source.subject]
        pieces = [x for x in own if is_concatenation_of(source.entities, x.entities)]
        # One other run of the same length may simply be another run.
        is_suspect = len(pieces) > 1 or (pieces and source.outliers and not source.raw_image)
        if is_suspect and _total_volumes([source]) == _total_volumes(pieces) != 0:
            notes.about(source.name).add(
                "left-out",
                "A series that only joins other runs together is not counted as a run: {runs}.",
            )
        else:
            kept.append(source)
    return kept


def _total_volumes(sources: Iterable[RunSource]) -> int:
    try:
        return sum(probe(source.files)[1] for source in sources)
    except InputError:
        return 0
