"""A study as every input route describes it: plain values and paths, no image data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from ...model.contrasts.group_design import GroupDesign
from ...model.contrasts.parser import Definitions
from ...model.subject.acquisition import Acquisition
from ...notes import Note, restored_notes, stored_notes
from ...routes import Route


@dataclass(frozen=True, kw_only=True)
class Run(Acquisition):
    """A run whose series is in files."""

    files: list[str]
    """One 4-D image, many 3-D images, one CIFTI, GIFTI left then right, or one region table."""
    mask: str | None = None


@dataclass(frozen=True)
class LeftOut:
    """A run that was found but is not analysed."""

    subject: str
    run: str
    cause: Literal["excluded", "unusable", "no conditions"]
    reason: str = ""
    """Why it, or its participant, is unusable."""


@dataclass(frozen=True)
class Subject:
    """One participant. ``label`` has no ``sub-`` prefix."""

    label: str
    runs: list[Run]
    group: str | None = None
    covariates: Mapping[str, float | str] = field(default_factory=dict)
    """Numbers; with a group model, its variables, which may be labels."""


@dataclass(frozen=True)
class Study:
    """The subjects and their runs, sorted by label, and what is to be tested."""

    subjects: list[Subject]
    entities: dict[str, str] = field(default_factory=dict)
    """What output names start with, in order: ``task``, then ``space`` if there is one."""
    notes: list[Note] = field(default_factory=list)
    """Warnings and assumptions for the log and the report."""
    route: Route = field(default_factory=Route)
    problems: list[str] = field(default_factory=list)
    """Reasons to refuse the study. If there are any, ``subjects`` holds only what was readable."""
    provenance: dict[str, Any] = field(default_factory=dict)
    """JSON-ready record of the input options and the preprocessing version."""
    left_out: list[LeftOut] = field(default_factory=list)
    grid_files: list[str] = field(default_factory=list)
    """The files of a run on the grid that most runs have, which the maps get."""
    lacked_regions: dict[str, list[str]] = field(default_factory=dict)
    """Of region tables: by region, the subjects in whose tables it is missing."""
    mask: str | None = None
    """A workflow's one mask for all runs, which takes the place of the request's."""
    group_model: str | None = None
    """A formula over the subjects' covariates and their group."""
    adjust_for: list[str] = field(default_factory=list)
    """Further terms, which are not tested."""
    group_name: str = "group"
    participant_files: list[str] = field(default_factory=list)
    """participants.tsv, and the tables that are joined to it."""
    contrasts: Definitions = field(default_factory=dict)
    """A model file's contrasts; the request may add others."""
    group_design: GroupDesign | None = None
    """A model file's design over subjects, which takes the place of a formula."""

    @property
    def runs(self) -> list[Run]:
        return [run for subject in self.subjects for run in subject.runs]

    @property
    def conditions(self) -> list[str]:
        return sorted({name for run in self.runs for name in run.events})

    def with_runs(self, runs: Iterable[Run]) -> Study:
        """Return a copy in which each run is replaced, in the order of ``Study.runs``."""
        new = iter(runs)
        subjects = [replace(x, runs=[next(new) for _ in x.runs]) for x in self.subjects]
        return replace(self, subjects=subjects)

    def to_dict(self) -> dict[str, Any]:
        """The fields, for a work file."""
        return vars(self) | {"notes": stored_notes(self.notes)}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Study:
        """Invert ``to_dict``, once its dataclasses have become dicts."""
        subjects = [
            Subject(**{**subject, "runs": [Run(**run) for run in subject["runs"]]})
            for subject in fields["subjects"]
        ]
        left_out = [LeftOut(**entry) for entry in fields["left_out"]]
        design = fields["group_design"] and GroupDesign(**fields["group_design"])
        fields = {**fields, "subjects": subjects, "left_out": left_out, "group_design": design}
        fields |= {"notes": restored_notes(fields["notes"]), "route": Route(**fields["route"])}
        return cls(**fields)
