"""When each volume was acquired: the repetition time and the time of the first volume."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...model.subject.acquisition import Timing, checked_tr, stated_timing
from ...notes import Notes, quoted
from ...options import InputOptions
from ..formats.numerals import is_number

_FIELDS = (
    *("RepetitionTime", "VolumeTiming", "StartTime", "SliceTimingCorrected", "SliceTiming"),
    *("DelayTime", "FrameAcquisitionDuration", "AcquisitionDuration", "DelayAfterTrigger"),
    "NumberOfVolumesDiscardedByUser",
)
_FIELD_OF_SPELLING = {name.lower(): name for name in _FIELDS}
_ROUNDING = 1e-3
_MOST_JITTER = 0.05
"""Seconds by which a volume's stated time may differ from where the model puts it."""


class Field(NamedTuple):
    """A sidecar's value and the file that gave it."""

    value: Any
    path: Path


def timing_fields(sidecars: Iterable[tuple[Path, dict[str, Any]]]) -> dict[str, Field]:
    """Merge what sidecars say about timing; later ones override earlier ones."""
    fields = {}
    for path, sidecar in sidecars:
        for key, value in sidecar.items():
            name = _FIELD_OF_SPELLING.get(key.strip().lower().replace("_", ""))
            if name and (key == name or name not in sidecar):
                fields[name] = Field(value, path)
    return fields


def timing_from_sidecars(
    series: Path,
    derived: dict[str, Field],
    raw: dict[str, Field],
    n_volumes: int | None,
    options: InputOptions,
    notes: Notes,
) -> Timing:
    """Find the TR and the start time (s): volume k is at ``start_time + k * tr``.

    The image header is never used, since fMRIPrep has written wrong times there.

    Parameters
    ----------
    derived, raw
        The `timing_fields` of the derivative's sidecars, and of the raw image's.
    """
    stated = [source["RepetitionTime"] for source in (derived, raw) if "RepetitionTime" in source]
    if listing := derived.get("VolumeTiming") or raw.get("VolumeTiming"):
        stated.append(Field(_even_spacing(listing, n_volumes, notes), listing.path))
    tr = _repetition_time(series, stated, options.repetition_time, notes)
    if not options.onset_shift:
        _note_other_clocks(derived | raw, tr, notes)
    if options.slice_time_ref is not None:
        if "StartTime" in derived:
            notes.add(
                "timing", "`--slice-time-ref` overrides the StartTime in the sidecars of {runs}."
            )
        return stated_timing(tr, options.slice_time_ref, notes)
    if "StartTime" in derived:
        return Timing(tr, _seconds_within_tr("StartTime", derived, tr), "StartTime in the sidecar")
    return stated_timing(tr, None, notes, _mid_acquisition(derived | raw, tr, notes))


def check_slice_time_ref(fraction: float | None) -> None:
    """Refuse a reference time that is no fraction of the TR."""
    if fraction is not None and not 0 <= fraction <= 1:
        raise InputError(
            f"The slice time reference is {fraction:g}. Give a fraction of the TR from 0 to 1, "
            "not a slice number or a time."
        )


def _seconds(name: str, field: Field) -> float:
    if not is_number(str(field.value)):
        raise InputError(
            f"{field.path}: {name} is {quoted(str(field.value))}. Give a number of seconds."
        )
    return float(field.value)


def _times(field: Field) -> np.ndarray:
    """A list of seconds; empty if the field is anything else."""
    is_valid = isinstance(field.value, list) and all(is_number(str(x)) for x in field.value)
    return np.array(field.value if is_valid else [], dtype=float)


def _repetition_time(
    series: Path, fields: list[Field], given: float | None, notes: Notes
) -> float:
    if given is not None:
        others = [str(x.value) for x in fields]
        others = [x for x in others if not (is_number(x) and abs(float(x) - given) <= _ROUNDING)]
        notes.add(
            "timing",
            "`--repetition-time` overrides what the sidecars of {runs} give: {names}.",
            count=len(others),
            names=others,
        )
        return given
    if not fields:
        raise InputError(
            f"{series} has no RepetitionTime in its JSON sidecar or in the raw data set's, and "
            "image headers are not trusted. Give --repetition-time in seconds."
        )
    try:
        times = [
            checked_tr(_seconds("RepetitionTime", field), f"{field.path}: RepetitionTime")
            for field in fields
        ]
        for field, time in zip(fields, times, strict=True):
            if abs(time - times[0]) > _ROUNDING:
                raise InputError(
                    f"{fields[0].path} puts {times[0]:g} s between volumes but {field.path} "
                    f"puts {time:g} s. Correct the one that is wrong."
                )
    except InputError as error:
        raise InputError(f"{error} --repetition-time overrides the sidecars.") from None
    return times[0]


def _even_spacing(field: Field, n_volumes: int | None, notes: Notes) -> float:
    """The seconds between the volumes that VolumeTiming lists."""
    times = _times(field)
    if len(times) < 2 or n_volumes not in (None, len(times)):
        raise InputError(
            f"{field.path}: VolumeTiming does not give a time for each volume. Leave it out of "
            "the sidecar, or correct it."
        )
    if np.abs(times - np.linspace(times[0], times[-1], len(times))).max() > _MOST_JITTER:
        raise InputError(
            f"{field.path}: VolumeTiming has uneven gaps between volumes, which the noise model "
            "cannot describe."
        )
    if abs(times[0]) > _MOST_JITTER:
        notes.add(
            "other-clock",
            "VolumeTiming does not start at 0 in {runs}, but onsets count from the first volume.",
            origin="the 0 of VolumeTiming",
            shift=f"{-times[0]:g}",
        )
    return float(times[-1] - times[0]) / (len(times) - 1)


def _seconds_within_tr(name: str, fields: dict[str, Field], tr: float) -> float:
    seconds = _seconds(name, fields[name])
    if not 0 <= seconds <= tr:
        raise InputError(
            f"{fields[name].path}: {name} is {seconds:g}, outside the first TR of {tr:g} s. "
            "Correct it, in seconds, or give --slice-time-ref."
        )
    return seconds


def _mid_acquisition(
    fields: dict[str, Field], tr: float, notes: Notes
) -> tuple[float, str] | None:
    """Return the middle (s) of a volume's acquisition, without any pause, and the rule used."""
    fields = {name: field for name, field in fields.items() if field.value is not None}
    scanning = tr - _seconds_within_tr("DelayTime", fields, tr) if "DelayTime" in fields else tr
    if "SliceTiming" in fields:
        times = _times(fields["SliceTiming"])
        if len(times) > 1 and 0 <= times.min() < times.max() <= scanning + _MOST_JITTER:
            return float(times.min() + times.max()) / 2, "the middle of SliceTiming"
        notes.add(
            "unused-input",
            "The SliceTiming of {runs} does not fit within a volume, and is not used.",
        )
    if scanning < tr:
        return scanning / 2, "(TR - DelayTime) / 2"
    for name in ("FrameAcquisitionDuration", "AcquisitionDuration"):
        # Some converters give the length of the whole scan here.
        text = str(fields[name].value) if name in fields else ""
        if is_number(text) and 0 < float(text) < tr:
            return float(text) / 2, f"{name} / 2"
    return None


def _note_other_clocks(fields: dict[str, Field], tr: float, notes: Notes) -> None:
    """Warn if the task's clock may have started before the first stored volume, BIDS's 0."""
    clocks = {
        "DelayAfterTrigger": (1.0, "the trigger"),
        "NumberOfVolumesDiscardedByUser": (tr, "the first discarded volume"),
    }
    for name, (unit, origin) in clocks.items():
        text = str(fields[name].value) if name in fields else ""
        if is_number(text) and float(text) * unit > _MOST_JITTER:
            notes.add(
                "other-clock",
                f"{name} is set for {{runs}}. As BIDS prescribes, onsets still count from the "
                "first stored volume.",
                origin=origin,
                shift=f"{-float(text) * unit:g}",
            )
