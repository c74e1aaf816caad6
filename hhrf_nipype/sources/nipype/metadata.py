"""What a workflow states beside its runs: groups, covariates, entities, masks and TRs."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...io.formats.bids_names import unpadded
from ...io.formats.numerals import is_long_code, is_number
from ...io.formats.text import tidy
from ...io.study.description import Subject
from ...model.subject.acquisition import checked_tr
from ...notes import quoted
from ...options import entity_name
from .bunches import as_list
from .lists import GivenRun, by_entry, check_same_names, paths_of
from .subjects import SubjectGrouping

_NO_LABEL = ("", "n/a", "nan", "None")


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """The arguments of every Nipype route that are neither runs nor fields of InputOptions."""

    repetition_time: float | Sequence[float]
    """In seconds, one for all or one per subject."""
    subject_labels: Sequence[str] | None = None
    groups: Sequence[str] | None = None
    covariates: Mapping[str, Sequence[float | str]] | None = None
    run_entities: Sequence[Any] | None = None
    """Per subject and run, entities such as ``{"ses": "pre"}`` that the file names lack."""
    confounds_files: Sequence[Any] | None = None
    mask: Any = None
    """One file that limits the analysis; or a list of brain masks, by subject or by run."""

    @property
    def common_mask(self) -> str | None:
        """The one file, if ``mask`` is no list."""
        is_one = isinstance(self.mask, str | os.PathLike)
        return paths_of(self.mask, "mask")[0] if is_one else None

    def masks(self, given: SubjectGrouping) -> list[list[Path | None]]:
        """Return the brain mask of each subject's runs, if ``mask`` is a list."""
        if self.mask is None or self.common_mask:
            return [[None] * len(runs) for runs in given.runs]
        masks = [paths_of(own, "mask") for own in given.per_run(self.mask, "mask")]
        # One subject's mask may well stand for all, but not for another subject alone.
        if len({path for own in masks for path in own}) > 1:
            for runs, own in zip(given.runs, masks, strict=True):
                for run, path in zip(runs, own, strict=True):
                    check_same_names(run, path, ["sub"])
        return [list(map(Path, own)) for own in masks]

    def subjects(
        self, given: SubjectGrouping, for_formula: bool
    ) -> tuple[list[Subject], dict[str, str]]:
        """Return the subjects, as yet without runs; and by label, which value some lack.

        Only ``for_formula`` may a covariate hold labels, and then no numbers beside them.
        """
        groups = None if self.groups is None else given.per_subject(self.groups, "groups")
        columns = {
            name: given.per_subject(values, f"The covariate {name}")
            for name, values in (self.covariates or {}).items()
        }
        factors = {name for name, own in columns.items() if for_formula and _is_categorical(own)}
        subjects, lacking = [], {}
        for i, label in enumerate(given.labels):
            group = None if groups is None else tidy(str(groups[i]))
            if group in _NO_LABEL:
                lacking[label] = (
                    f"groups has no value for sub-{label}. Give every subject a group."
                )
            values = {name: column[i] for name, column in columns.items()}
            for name, value in values.items():
                if name in factors and tidy(str(value)) in _NO_LABEL:
                    lacking[label] = (
                        f"The covariate {name} has no value for sub-{label}. Give one."
                    )
                elif name not in factors and not _is_numeric(value):
                    lacking[label] = (
                        f"The covariate {name} is {quoted(str(value))} for sub-{label}. Give "
                        "finite numbers, with categories coded as 0 and 1 or named in a "
                        "group_model."
                    )
            if label not in lacking:
                values = {x: tidy(str(v)) if x in factors else float(v) for x, v in values.items()}
            subjects.append(Subject(label, [], group, values))
        return subjects, lacking

    def entities(self, given: SubjectGrouping) -> list[list[dict[str, str]]]:
        """Return the entities per subject and run, from the files' names and ``run_entities``.

        Runs that they do not tell apart are numbered in the order given.
        """
        more: list[list[Any]] = [[{}] * len(runs) for runs in given.runs]
        if self.run_entities is not None:
            more = given.nest_by_subject(by_entry(self.run_entities, given.labels, "run_entities"))
        is_dict = all(isinstance(entry, Mapping) for own in more for entry in own)
        if not is_dict or list(map(len, more)) != list(map(len, given.runs)):
            raise InputError(
                "Give run_entities one dict, such as {'ses': 'pre'}, per subject and run."
            )
        subjects = []
        for label, runs, stated in zip(given.labels, given.runs, more, strict=True):
            own = [entities | {"sub": label} for entities in map(_run_entities, runs, stated)]
            given.check_runs(label, own)
            is_bare = len(own) == 1 and own[0].keys() <= {"sub", "task"}
            if is_bare or len({frozenset(entities.items()) for entities in own}) < len(own):
                own = [entities | {"run": str(n)} for n, entities in enumerate(own, start=1)]
            subjects.append(own)
        return subjects

    def repetition_times(self, given: SubjectGrouping) -> list[float]:
        """Return each subject's TR, in seconds."""
        times = as_list(self.repetition_time)
        times = times * len(given.labels) if len(times) == 1 else times
        return [
            checked_tr(float(tr) if is_number(str(tr)) else math.nan, "repetition_time")
            for tr in given.per_subject(times, "repetition_time")
        ]


def _is_categorical(values: list[Any]) -> bool:
    return not any(map(_is_numeric, values)) or any(is_long_code(str(value)) for value in values)


def _is_numeric(value: object) -> bool:
    return isinstance(value, bool) or is_number(str(value))


def _run_entities(run: GivenRun, stated: Mapping[str, Any]) -> dict[str, str]:
    """Merge a run's BIDS entities; the ``stated`` ones, such as ``session: ses-pre``, prevail."""
    entities = {**run.entities, **run.named_entities}
    for spelling, value in stated.items():
        entity = entity_name(spelling)
        entities[entity] = unpadded(entity, tidy(str(value)).removeprefix(f"{entity}-"))
    return entities
