"""One run as Nipype describes it, in a Bunch or in an entry of ``session_info``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ...io.formats.text import tidy
from ...io.study.condition_choices import ConditionChoices, RunConditions
from ...io.study.volumes import Volumes
from ...model.subject.acquisition import Nuisance, checked_high_pass, nuisance_of
from ...model.subject.events import Condition, amplitudes_of
from ...notes import Notes, quoted

MAX_POLYNOMIAL_ORDER = 6

NipypeRun = Mapping[str, Any]

_BUNCH_FIELDS = {
    "onsets": "onset",
    "durations": "duration",
    "amplitudes": "amplitudes",
    "tmod": "tmod",
    "pmod": "pmod",
}
_KNOWN_FIELDS = {*_BUNCH_FIELDS, "conditions", "regressors", "regressor_names"}


def as_list(value: Any) -> list[Any]:
    """Undo Nipype's collapsing of a list of one to its element. None is an empty list."""
    if isinstance(value, list | tuple) or np.ndim(value) > 0:
        return list(value)
    return [] if value is None else [value]


def session_of_bunch(high_pass: float | None, bunch: Any, source: str, notes: Notes) -> NipypeRun:
    """Convert a Bunch as SpecifyModel does, except that negative onsets are kept."""
    fields = _fields(bunch, source)
    if "cond" in fields:
        raise InputError(f"{source} is an entry of session_info. Pass it as session_info.")
    if unknown := sorted(fields.keys() - _KNOWN_FIELDS):
        notes.add(
            "unused-input", "Fields of subject_info that are not used: {names}.", names=unknown
        )
    conditions: list[dict[str, Any]] = [{"name": x} for x in as_list(fields.get("conditions"))]
    for plural, key in _BUNCH_FIELDS.items():
        values = as_list(fields.get(plural))
        may_be_short = key in ("tmod", "pmod") or (key == "amplitudes" and not values)
        has_surplus = any(x is not None for x in values[len(conditions) :])
        if has_surplus or (len(values) < len(conditions) and not may_be_short):
            raise InputError(
                f"{source} has {len(conditions)} conditions but {len(values)} entries in "
                f"{plural}. Give one entry per condition."
            )
        for condition, value in zip(conditions, values, strict=False):
            condition[key] = _modulators_of_bunch(value, source) if key == "pmod" else value
    return {"cond": conditions, "regress": _regressors_of_bunch(fields, source), "hpf": high_pass}


def session_conditions(
    session: NipypeRun,
    seconds_per_unit: float,
    choices: ConditionChoices,
    source: str,
    notes: Notes,
) -> RunConditions:
    """Read the conditions and modulators of a session, with times in seconds.

    Parameters
    ----------
    session
        One run's entry of ``session_info``, as SpecifyModel or `session_of_bunch` makes it.
    seconds_per_unit
        The TR if onsets and durations are in scans, else 1.
    """
    entries = [_fields(entry, source) for entry in as_list(session.get("cond"))]
    labelled = [entry for entry in entries if tidy(str(entry.get("name", ""))) not in ("", "n/a")]
    notes.add(
        "skipped-events",
        "Conditions skipped for being unnamed or n/a: {count}, in {runs}.",
        count=len(entries) - len(labelled),
    )
    if not labelled:
        raise InputError(
            f"{source} has no conditions, so there is no response to estimate. Give onsets as "
            "conditions; SpecifySparseModel turns them into regressors and cannot be used."
        )
    labels = [tidy(str(entry["name"])) for entry in labelled]
    chosen = choices.select(labels, source, notes)
    conditions = [
        _condition(entry, seconds_per_unit, source, notes)
        for label, entry in zip(labels, labelled, strict=True)
        # A run may well have no errors, or none of one of the conditions that are merged.
        if label in chosen and (as_list(entry.get("onset")) or not choices.may_be_empty(label))
    ]
    return RunConditions(source, conditions, labels, amplitudes_of(conditions))


def session_nuisance(session: NipypeRun, volumes: Volumes, source: str, notes: Notes) -> Nuisance:
    """The session's regressors and drift model. Outlier regressors become censored volumes."""
    series: dict[str, np.ndarray] = {}
    for position, entry in enumerate(as_list(session.get("regress")), start=1):
        fields = _fields(entry, source)
        name = str(fields.get("name") or f"UR{position}")
        values = _numbers(fields.get("val"), f"{source}: the regressor {quoted(name)}")
        if volumes.row_volumes(len(values)) is None:
            raise InputError(
                f"{source}: the regressor {quoted(name)} has {len(values)} values but the run "
                f"has {volumes.count} volumes. Give one list per regressor, one value per volume."
            )
        if _marks_first_run(values):
            notes.add(
                "concatenation",
                "The regressor {names} of {runs} looks like the indicator of a concatenated run. "
                "Responses and noise must not cross the borders of runs.",
                names=[name],
            )
        while name in series:
            name += f"_{position}"
        series[name] = volumes.zero_filled(values)
    high_pass = checked_high_pass(session.get("hpf", 128.0), f"{source}: hpf")
    return nuisance_of(series, set(), volumes.count, high_pass, source, notes)


def _fields(record: Any, source: str) -> dict[str, Any]:
    if not hasattr(record, "items"):
        raise InputError(
            f"{source}: expected a Bunch or a dict but got {quoted(str(record))}. "
            "Nest the lists by subject, then by run."
        )
    return dict(record.items())


def _modulators_of_bunch(pmod: Any, source: str) -> list[dict[str, Any]]:
    if not pmod:
        return []
    fields = _fields(pmod, source)
    names, params = as_list(fields.get("name")), as_list(fields.get("param"))
    orders = as_list(fields.get("poly")) or [1] * len(names)
    if not len(names) == len(params) == len(orders):
        raise InputError(
            f"{source}: give pmod one name, one poly and one param list per modulator."
        )
    return [
        {"name": name, "param": param, "poly": order}
        for name, param, order in zip(names, params, orders, strict=True)
    ]


def _regressors_of_bunch(fields: dict[str, Any], source: str) -> list[dict[str, Any]]:
    regressors = as_list(fields.get("regressors"))
    names = as_list(fields.get("regressor_names")) or [None] * len(regressors)
    if len(names) != len(regressors):
        raise InputError(
            f"{source} has {len(regressors)} regressors but {len(names)} regressor_names. "
            "Give one list and one name per regressor."
        )
    return [{"name": name, "val": values} for name, values in zip(names, regressors, strict=True)]


def _numbers(values: Any, source: str, *, may_be_missing: bool = False) -> np.ndarray:
    try:
        numbers = np.array(as_list(values), dtype=float)
    except (TypeError, ValueError):
        numbers = np.array([np.inf])
    is_valid = ~np.isinf(numbers) if may_be_missing else np.isfinite(numbers)
    if numbers.ndim != 1 or not is_valid.all():
        raise InputError(f"{source} must be a flat list of finite numbers. Correct it.")
    return numbers


def _per_event(values: Any, n_events: int, source: str) -> np.ndarray:
    numbers = _numbers(values, source)
    if len(numbers) not in (1, n_events):
        raise InputError(
            f"{source} has {len(numbers)} values for {n_events} onsets. "
            "Give one per onset, or one for all."
        )
    return np.broadcast_to(numbers, n_events)


def _condition(entry: NipypeRun, seconds_per_unit: float, source: str, notes: Notes) -> Condition:
    name = tidy(str(entry["name"]))
    source = f"{source}, condition {quoted(name)}"
    # SPM's users write NaN for the onsets of a condition that a run lacks.
    if np.isnan(_numbers(entry.get("onset"), f"{source}: onset", may_be_missing=True)).all():
        return Condition(name, np.empty(0), np.empty(0), np.empty(0))
    onsets = _numbers(entry.get("onset"), f"{source}: onset") * seconds_per_unit
    durations = _per_event(entry.get("duration"), len(onsets), f"{source}: duration")
    amplitudes = as_list(entry.get("amplitudes")) or 1.0
    return Condition(
        name,
        onsets,
        durations * seconds_per_unit,
        _per_event(amplitudes, len(onsets), f"{source}: amplitudes"),
        _modulators(entry, onsets, source, notes),
    )


def _modulators(
    entry: NipypeRun, onsets: np.ndarray, source: str, notes: Notes
) -> dict[str, np.ndarray]:
    """Expand pmod and tmod. Time is in minutes, as in SPM; powers are of the centred values."""
    requests = [_fields(modulator, source) for modulator in as_list(entry.get("pmod"))]
    requests.append({"name": "time", "param": onsets / 60, "poly": entry.get("tmod") or 0})
    modulators: dict[str, np.ndarray] = {}
    for request in requests:
        name, order = tidy(str(request.get("name"))), request.get("poly", 1)
        label = f"{source}: the modulator {quoted(name)}"
        values = _numbers(request.get("param"), label, may_be_missing=True)
        if len(values) != len(onsets) or np.isnan(values).all():
            raise InputError(f"{label} needs a value for each of the {len(onsets)} onsets.")
        if order not in range(MAX_POLYNOMIAL_ORDER + 1) or (order and name in modulators):
            raise InputError(
                f"{label} needs a name of its own and an order from 0 to {MAX_POLYNOMIAL_ORDER}."
            )
        if order:
            modulators[name] = values
        for power in range(2, int(order) + 1):
            modulators[f"{name}_pow{power}"] = (values - np.nanmean(values)) ** power
    if len(modulators) > 1:
        notes.add(
            "modulators", "Modulators are centred per run but, unlike in SPM, not orthogonalised."
        )
    return modulators


def _marks_first_run(values: np.ndarray) -> bool:
    n_ones = int(np.count_nonzero(values))
    return len(values) / 10 <= n_ones < len(values) and bool((values[:n_ones] == 1).all())
