"""A run's tables as PyBIDS's variables; and those, transformed, as conditions and confounds."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bids.variables import DenseRunVariable, SparseRunVariable

from ..errors import InputError
from ..io.formats.numerals import MISSING, is_long_code, is_number
from ..io.formats.tables import Table
from ..io.study.confounds import read_confounds
from ..io.study.events import fill_durations, has_onset, note_guessed_text
from ..io.study.volumes import Volumes, row_count_error
from ..model.subject.acquisition import Nuisance, nuisance_of
from ..model.subject.events import Condition
from ..notes import Notes, quoted
from ..options import InputOptions
from .instructions import Instruction, columns_for, input_names
from .nodes import Node
from .variables import values_of

_COSINE = re.compile(r"cosine_?\d+")
# What is left of a constant once it is demeaned.
_ROUNDING = 1e-10
_BY_VALUE = ("Assign", "Factor", "Filter", "Replace", "Split", "Threshold")
_NO_DURATION = -1e9
"""Stands for a duration of n/a, with which PyBIDS would find a table misaligned with itself."""


def event_variables(
    table: Table, wanted: list[str], instructions: list[Instruction], info: Any, notes: Notes
) -> list[Any]:
    """Load the columns of an events table that the ``wanted`` names need, as sparse variables."""
    timing = pd.DataFrame({name: table.numbers(name) for name in ("onset", "duration")})
    is_timed = has_onset(timing["onset"].to_numpy(), notes)
    if not any(step.get("inputattr") == "duration" for step in instructions):
        timing["duration"] = timing["duration"].fillna(_NO_DURATION)
    if not is_timed.any():
        raise InputError(f"{table.path}: the column onset is n/a for every event. Fill it in.")
    variables = []
    for name, column in columns_for(wanted, table.columns).items():
        values, fault = _column_values(table, column)
        rows = timing.assign(amplitude=values)[is_timed]
        variables.append(SparseRunVariable(name, rows.reset_index(drop=True), info, "events"))
        variables[-1].fault = fault
    note_guessed_text(table, notes)
    return variables


def measured_columns(
    table: Table, wanted: list[str], instructions: list[Instruction]
) -> dict[str, np.ndarray]:
    """Those ``wanted`` columns of numbers that no instruction sorts, filters or recodes."""
    handled = input_names([step for step in instructions if step.name in _BY_VALUE], [])
    found: dict[str, np.ndarray] = {}
    for name, column in columns_for(wanted, table.columns).items():
        with suppress(InputError):
            found |= {} if name in handled else {column: table.numbers(column)}
    return found


def confound_variable(name: str, table: Table, column: str, info: Any) -> Any:
    """Load one column of a confounds table as a dense variable."""
    own = info._replace(duration=len(table) * info.tr, n_vols=len(table))
    variable = DenseRunVariable(name, table.numbers(column), own, "regressors", 1 / info.tr)
    variable.values = values_of(variable)
    return variable


@dataclass(frozen=True)
class RunDesign:
    """One run's transformed X. ``table`` has its confounds; ``high_pass`` and ``tr`` are in s."""

    node: Node
    options: InputOptions
    high_pass: float | None
    events_file: Path
    table: Table | None
    n_volumes: int
    tr: float
    conditions: dict[str, Any] = field(default_factory=dict)
    """The variables that are convolved."""
    transformed: dict[str, Any] = field(default_factory=dict)
    """The confounds that are PyBIDS's variables."""
    columns: list[str] = field(default_factory=list)
    """The confounds that come straight from the table."""

    def condition(self, name: str, notes: Notes) -> Condition:
        """Return a convolved variable's events from before convolution, less those of 0 or n/a."""
        variable, path = self.conditions[name], self.events_file
        amplitudes = self._numbers(name, variable)
        if isinstance(variable, SparseRunVariable):
            onsets = np.ravel(variable.onset).astype(float)
            durations = np.ravel(variable.duration).astype(float)
        else:
            durations = np.full(len(amplitudes), 1 / variable.sampling_rate)
            if self.table and abs(durations.sum() / self.tr - self.n_volumes) > 0.5:
                raise row_count_error(self.table.path, len(self.table), self.n_volumes)
            # These are on the scanner's clock already, so the shift of events must cancel.
            onsets = np.arange(len(amplitudes)) * durations - self.options.onset_shift
        is_missing = np.isnan(amplitudes + onsets)
        notes.add(
            "skipped-events",
            "Events that are n/a in a condition's variable are no part of it: {names}.",
            count=int(is_missing.any()),
            names=[name],
        )
        is_kept = ~is_missing & (np.abs(amplitudes) > _ROUNDING)
        durations = durations[is_kept]
        if self.options.missing_duration is not None:
            durations = fill_durations(durations, self.options.missing_duration, notes)
        elif (np.isnan(durations) | (durations == _NO_DURATION)).any():
            raise self.node.error(
                f"some events of {quoted(name)} in {path} have no duration. Fill it in, Filter "
                "them out, or give --missing-duration in seconds."
            )
        return Condition(name, onsets[is_kept], durations, amplitudes[is_kept])

    def nuisance(self, volumes: Volumes, notes: Notes) -> Nuisance:
        """The confounds, the drift model and the censored volumes."""
        table, columns = self.table, list(dict.fromkeys(self.columns))
        columns, high_pass = self._choose_drift(columns, volumes.count * self.tr, notes)
        own, scrub_fd = Nuisance(), self.options.scrub_fd
        if table is not None:
            own = read_confounds(table, columns, volumes, notes, None, scrub_fd, as_listed=True)
            gaps = [name for name in own.confounds if np.isnan(table.numbers(name, [0])[0])]
            notes.add(
                "confounds",
                "A confound's first value, if n/a, is taken from its second, not set to 0 or the "
                "mean: {names}.",
                count=len(gaps),
                names=gaps,
            )
        elif scrub_fd is not None:
            raise InputError(f"The run of {self.events_file} has no confounds. Drop --scrub-fd.")
        series = {name: np.array(values) for name, values in own.confounds.items()}
        for name, variable in self.transformed.items():
            series[name] = self._series(name, variable, volumes, notes)
        return nuisance_of(
            series, set(own.censored), volumes.count, high_pass, str(self.events_file), notes
        )

    def _choose_drift(
        self, columns: list[str], length: float, notes: Notes
    ) -> tuple[list[str], float | None]:
        """Two sets of cosines would model the same drift twice, so the larger one serves."""
        cosines = list(filter(_COSINE.fullmatch, columns))
        if not (cosines and self.high_pass):
            return columns, self.high_pass
        is_finer = int(2 * length / self.high_pass) > len(cosines)
        used = "the filter, which removes more, is" if is_finer else "the columns are"
        notes.add(
            "model-file",
            "The model has both cosine columns and a high-pass filter. Drift is modelled once: in "
            f"{{runs}}, {used} used.",
        )
        if is_finer:
            return [name for name in columns if name not in cosines], self.high_pass
        return columns, None

    def _series(self, name: str, variable: Any, volumes: Volumes, notes: Notes) -> np.ndarray:
        """Sample a confound that PyBIDS made at the volumes, (T,)."""
        values = self._numbers(name, variable)
        if isinstance(variable, SparseRunVariable):
            notes.add(
                "model-file",
                "Events that the model does not convolve are confounds, with no HRF: {names}.",
                names=[name],
            )
            starts = np.ravel(variable.onset) + self.options.onset_shift
            ends = starts + np.nan_to_num(np.ravel(variable.duration).astype(float)).clip(0)
            return _mean_per_volume(starts, ends, np.nan_to_num(values), volumes.count, self.tr)
        if np.isnan(values).all():
            raise self.node.error(
                f"its transformations leave {quoted(name)} all n/a for {self.events_file}. "
                "Replace the n/a in its input first."
            )
        notes.add(
            "confounds",
            "In transformed confounds n/a is taken for 0: {names}.",
            count=int(np.isnan(values).any()),
            names=[name],
        )
        values = np.nan_to_num(values)
        if not math.isclose(variable.sampling_rate * self.tr, 1):
            edges = np.arange(len(values) + 1) / variable.sampling_rate
            return _mean_per_volume(edges[:-1], edges[1:], values, volumes.count, self.tr)
        if volumes.row_volumes(len(values)) is None:
            path = self.table.path if self.table else self.events_file
            raise row_count_error(path, len(values), volumes.count)
        return volumes.zero_filled(values)

    def _numbers(self, name: str, variable: Any) -> np.ndarray:
        values, path = values_of(variable), self.events_file
        try:
            numbers = values.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            label = next(x for x in values.dropna().map(str) if not is_number(x))
            raise self.node.error(
                f"{quoted(name)} of {path} holds text, such as {quoted(label)}. Correct that "
                "cell, or split the variable into its levels with Factor."
            ) from None
        if np.isinf(numbers).any():
            raise self.node.error(
                f"the transformations make {quoted(name)} of {path} infinite. Correct them."
            )
        return numbers


def _column_values(table: Table, column: str) -> tuple[pd.Series, str]:
    """Read a column as numbers, Booleans or labels.

    If most labels are numbers, the text that is returned names the first cell that is none.
    """
    try:
        numbers, fault = table.numbers(column), ""
        # Only such large numbers can have lost digits.
        if not ((np.abs(numbers) >= 1e15).any() and any(map(is_long_code, table.texts(column)))):
            return pd.Series(numbers), ""
    except InputError as error:
        fault = f" {error}"
    labels = table.texts(column)
    truths = {"true": True, "false": False} | dict.fromkeys(MISSING, np.nan)
    if all(str(label).lower() in truths for label in labels):
        return pd.Series([truths[str(label).lower()] for label in labels]), ""
    are_numbers = [is_number(label) for label in labels if label]
    values = pd.Series([np.nan if label is None else label for label in labels], dtype=object)
    return values, fault if sum(are_numbers) > len(are_numbers) / 2 else ""


def _mean_per_volume(
    starts: np.ndarray, ends: np.ndarray, values: np.ndarray, n_volumes: int, tr: float
) -> np.ndarray:
    """Average a sum of boxcars over each volume, (T,). If all have length 0, each lasts 1 s."""
    edges = tr * np.arange(n_volumes + 1)[:, None]
    lengths = ends - starts if (ends > starts)[values != 0].any() else np.ones(len(starts))
    return np.diff(np.clip(edges - starts, 0, lengths) @ values) / tr
