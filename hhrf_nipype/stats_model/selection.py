"""The input options under a model file: its Input, its drift model, and the flags it rules out."""

import math
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from ..io.study.filters import parse_filters, subject_labels, task_labels
from ..notes import listed
from ..options import InputOptions, flag, option_fields
from ..routes import DECIDED

_FORMATS = {"nii": "volume", "nii.gz": "volume", "dtseries.nii": "cifti", "func.gii": "gifti"}
_TRUE_OF_EVERY_RUN = {"suffix": "bold", "datatype": "func"}


def options_for_model(
    file: Path, wanted: dict[str, list[str]], high_pass: float | None, given: InputOptions
) -> InputOptions:
    """Merge a model file's Input into the options. A flag may narrow it, but not contradict it.

    Parameters
    ----------
    wanted, high_pass
        The Input, as labels by entity; and the cut-off period (s) of the run node's filter.
    """
    defaults = {name: field.default for name, field in option_fields(InputOptions).items()}
    problems = [
        f"{flag(name)} contradicts {file}, which decides {matter}. Drop the flag, or change the "
        "file."
        for name, matter in DECIDED.items()
        if getattr(given, name) != defaults[name]
    ]
    is_same = math.isclose(given.high_pass or 0, high_pass or 0, rel_tol=1e-3)
    if given.high_pass != defaults["high_pass"] and not is_same:
        problems.append(
            f"--high-pass contradicts {file}, which decides the drift model. Drop the flag, and "
            "set HighPassFilterCutoffHz in the Options of the run node."
        )
    wanted = {x: own for x, own in wanted.items() if own and _TRUE_OF_EVERY_RUN.get(x) not in own}
    if extensions := wanted.pop("extension", None):
        wanted["format"] = sorted({_FORMATS.get(x.lstrip("."), x) for x in extensions})
    chosen = {entity: sorted(labels) for entity, labels in parse_filters(given).items()}
    flags = dict.fromkeys(chosen, "--filters") | ({"space": "--space"} if given.space else {})
    own_flags: list[tuple[str, str, list[str]]] = [
        ("task", "--task", task_labels(given)),
        ("sub", "--participant-label", subject_labels(given)),
        ("format", "--data-format", [given.data_format] if given.data_format else []),
    ]
    for entity, name, labels in own_flags:
        if labels:
            chosen[entity], flags[entity] = labels, name
    for entity in [entity for entity in chosen if entity in wanted]:
        if others := [label for label in chosen[entity] if label not in wanted[entity]]:
            problems.append(
                f"{flags[entity]} asks for {entity} {listed(others)}, which contradicts the Input "
                f"of {file} ({listed(wanted[entity])}). Drop the flag, or change the file."
            )
    selected = wanted | chosen
    task, subjects, formats = (selected.pop(x, []) for x in ("task", "sub", "format"))
    if unknown := [x for x in formats if x not in (*_FORMATS.values(), "table")]:
        problems.append(
            f"{file}: we read no series with the extension {listed(unknown)}. Correct the Input."
        )
    if problems:
        raise InputError(*problems)
    own_filters = [f"{x}={','.join(labels)}" for x, labels in selected.items() if x not in chosen]
    return replace(
        given,
        task=",".join(task) or None,
        participant_label=subjects,
        filters=[*given.filters, *own_filters],
        data_format=formats[0] if len(formats) == 1 else None,  # type: ignore[arg-type]
        confounds=[],
        high_pass=high_pass,
    )
