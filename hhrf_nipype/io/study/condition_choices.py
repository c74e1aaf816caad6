"""What the options ask of the conditions: new names, which to model, and which to fit away."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError
from ...model.subject.acquisition import Acquisition
from ...model.subject.events import Condition, check_condition_count
from ...notes import Notes, listed, quoted
from ...options import InputOptions
from ..formats.text import tidy

UNNAMED_CONDITION = "event"


@dataclass(frozen=True)
class RunConditions:
    """What one events table, Bunch or session holds."""

    source: str
    conditions: list[Condition]
    """The ones to be modelled or fitted away, not yet renamed."""
    labels: list[str]
    """Every label, chosen or not; empty if the table has no condition column."""
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    """By name, the values behind the amplitudes or durations, which may hide codes for n/a."""
    blanked: dict[str, int] = field(default_factory=dict)
    """From ``blank_codes``."""


@dataclass(frozen=True)
class ConditionChoices:
    """The parsed options on conditions. Labels are a table's; names are what --rename makes."""

    new_names: dict[str, str]
    wanted: list[str]
    """The names to model; empty for all."""
    nuisance: list[str]
    modulators: list[tuple[str, str]]
    """Pairs of a condition, or an empty string for all conditions, and a column."""

    @classmethod
    def of(cls, options: InputOptions) -> ConditionChoices:
        """Parse the options."""
        wanted, nuisance = (
            list(map(tidy, names)) for names in (options.conditions, options.nuisance_conditions)
        )
        if both := [name for name in wanted if name in nuisance]:
            raise InputError(
                f"{listed(map(quoted, both))} is in both --conditions and --nuisance-conditions. "
                "Drop one."
            )
        parts = (modulator.rpartition(":") for modulator in options.modulators)
        modulators = [(tidy(condition), tidy(column)) for condition, _, column in parts]
        return cls(_parse_renames(options.rename), wanted, nuisance, modulators)

    def name_of(self, label: str) -> str:
        """The name that a label has once renamed."""
        return self.new_names.get(label, label)

    def is_nuisance(self, label: str) -> bool:
        """Whether a label's events are only fitted away."""
        return self.name_of(label) in self.nuisance

    def is_modelled(self, label: str) -> bool:
        """Whether a label's events are part of a condition of the study."""
        is_wanted = not self.wanted or self.name_of(label) in self.wanted
        return is_wanted and not self.is_nuisance(label)

    def may_be_empty(self, label: str) -> bool:
        """Whether a run may have no events of a label, because it is a nuisance or is merged."""
        return self.is_nuisance(label) or self.name_of(label) in self.new_names.values()

    def select(self, labels: Iterable[str], source: str, notes: Notes) -> list[str]:
        """Select the labels of a run that are to be modelled or fitted away, sorted."""
        labels = sorted(set(labels))
        omitted = [x for x in labels if not (self.is_modelled(x) or self.is_nuisance(x))]
        notes.add(
            "baseline",
            "Conditions left in the baseline: {names}.",
            count=len(omitted),
            names=omitted,
        )
        modelled = {self.name_of(label) for label in labels if self.is_modelled(label)}
        check_condition_count(sorted(modelled), source)
        return sorted(set(labels).difference(omitted))

    def modulators_of(self, label: str) -> list[str]:
        """The columns that modulate a label's events; for a nuisance, only if they name it."""
        targets = [self.name_of(label)] + [""] * self.is_modelled(label)
        return [column for condition, column in self.modulators if condition in targets]

    def check(self, read: Iterable[RunConditions], runs: Sequence[Acquisition]) -> None:
        """Refuse the conditions and modulators that were named but that no run has."""
        labels = sorted({x for own in read for x in own.labels or [UNNAMED_CONDITION]})
        known = sorted(set(map(self.name_of, labels)))
        fitted = sorted({name for run in runs for name in [*run.events, *run.nuisance_events]})
        choices = {
            "--rename": (list(self.new_names), labels),
            "--conditions": (self.wanted, known),
            "--nuisance-conditions": ([x for x in self.nuisance if x not in fitted], known),
        }
        problems = [
            f"No run has the condition {quoted(name)}. Choose {flag} from: {listed(offered, 40)}."
            for flag, (names, offered) in choices.items()
            for name in names
            if name not in offered
        ]
        for condition, column in self.modulators:
            if not any(f"{x}_x_{column}" in fitted for x in ([condition] if condition else known)):
                modulator = f"{condition}:{column}" if condition else column
                problems.append(
                    f"The modulator {quoted(modulator)} varies within no modelled condition of "
                    "any run. Give --modulators as COLUMN or CONDITION:COLUMN, with one of: "
                    f"{listed(fitted, 40)}."
                )
        if problems:
            raise InputError(*problems)


def _parse_renames(rules: Iterable[str]) -> dict[str, str]:
    new_names: dict[str, str] = {}
    for rule in rules:
        new, _, olds = map(tidy, rule.partition("="))
        labels = list(
            map(tidy, next(csv.reader([" ".join(olds.splitlines())], skipinitialspace=True)))
        )
        if not (new and labels and all(labels)):
            raise InputError(
                f"{quoted(rule)} is not understood. Give --rename 'new=old1,old2', with double "
                "quotes round an old name that has a comma."
            )
        for old in labels:
            if new_names.setdefault(old, new) != new:
                raise InputError(
                    f"--rename gives {quoted(old)} two names, {quoted(new_names[old])} and "
                    f"{quoted(new)}. Keep one."
                )
    return new_names
