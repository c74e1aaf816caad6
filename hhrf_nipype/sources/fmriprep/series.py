"""Which of the derivatives are the series to analyse, by their names alone."""

from collections.abc import Iterable, Mapping

from ...errors import InputError
from ...io.formats.bids_names import ABSENT, NATIVE_SPACES, NIFTI, BidsFile, Layout
from ...io.study.exclusions import Exclusions
from ...io.study.filters import (
    Filters,
    chosen_labels,
    parse_filters,
    subject_labels,
    task_labels,
    with_labels,
)
from ...notes import Notes, listed, quoted
from ...options import InputOptions


def only_task(derivatives: Layout) -> str:
    """Return the one task of the derivatives, for a model file that names none."""
    tasks = sorted({x.entities.get("task", "") for x in derivatives.files if format_of(x)} - {""})
    if len(tasks) != 1:
        raise InputError(
            f"The model names no task, and {derivatives.root} has {len(tasks)}. "
            f"Give --task one of: {listed(tasks, 30)}."
        )
    return tasks[0]


def without_absent(
    derivatives: Layout, options: InputOptions, listing: Mapping[str, list[str]], notes: Notes
) -> InputOptions:
    """Narrow what a model's Input lists, by entity, to what exists: an Input only selects.

    What a flag asks for is still demanded, and so is an Input that nothing at all matches.
    """
    chosen = chosen_labels(options)
    series = [x for x in derivatives.files if format_of(x) and matches(x, chosen)]
    for entity, labels in listing.items():
        if series and chosen.get(entity) == set(labels):
            chosen[entity] = set(values_of(series, entity))
            absent = [f"{entity}-{label}" for label in labels if label not in chosen[entity]]
            cause = "The model's Input lists more than the derivatives have. Left out: {names}."
            notes.add("absent-input", cause, count=len(absent), names=absent)
    return with_labels(options, chosen)


def choose_series(
    derivatives: Layout, options: InputOptions, excluded: Exclusions
) -> tuple[list[BidsFile], list[BidsFile], list[str]]:
    """Choose the preprocessed series by task, participant, space, format and filters.

    Returns
    -------
    series, wanted, problems
        All that match; those not excluded, or all if none is left; and choices that match nothing.
    """
    filters = parse_filters(options)
    files = _require_tasks(derivatives, options)
    problems: list[str] = []
    series = _template_series(derivatives, files, filters)
    series = _apply_filters(series, files, filters, problems)
    data_format = _choose_format(derivatives, series, options.data_format)
    series = [file for file in series if format_of(file) == data_format]
    wanted = [file for file in series if dict(file.run_key) not in excluded] or series
    _require_one_template(derivatives, wanted)
    problems += [
        f"{derivatives.root} has no matching {data_format} data of the task {quoted(task)}. "
        "Drop it from --task, or change --space or --filters."
        for task in task_labels(options)
        if task not in values_of(series, "task")
    ]
    found = {file.entities["sub"] for file in series}
    problems += [
        f"{derivatives.root} has no matching {data_format} data for sub-{label}. "
        "Correct --participant-label, or preprocess that participant."
        for label in subject_labels(options)
        if label not in found
    ]
    return series, wanted, problems


def task_files(layout: Layout, options: InputOptions) -> list[BidsFile]:
    """The chosen participants' files of the chosen tasks."""
    tasks, subjects = task_labels(options), set(subject_labels(options))
    return [
        file
        for file in layout.files
        if file.entities.get("task") in tasks
        and "sub" in file.entities
        and (not subjects or file.entities["sub"] in subjects)
    ]


def _require_tasks(derivatives: Layout, options: InputOptions) -> list[BidsFile]:
    files = task_files(derivatives, options)
    if not (lacking := sorted(set(task_labels(options)).difference(values_of(files, "task")))):
        return files
    labels = subject_labels(options)
    whose = f" for {listed(f'sub-{label}' for label in labels)}" if labels else ""
    tasks = sorted({file.entities.get("task", "") for file in derivatives.files} - {""})
    if not tasks:
        raise InputError(
            f"{derivatives.root} has no functional data{whose}. Check any --participant-label, "
            "and give --derivatives the folder that holds fMRIPrep's sub-* folders."
        )
    raise InputError(
        f"{derivatives.root} has no task {listed(map(quoted, lacking))}{whose}. "
        f"Give --task one of: {listed(tasks, 30)}."
    )


def format_of(file: BidsFile) -> str | None:
    """The kind of series that a name announces, if any."""
    if file.extension in NIFTI and file.suffix == "bold" and "desc" in file.entities:
        return "volume"
    if file.extension == ".dtseries.nii" and file.suffix == "bold":
        return "cifti"
    if file.extension == ".func.gii" and file.suffix in ("bold", ""):
        return "gifti"
    names_atlas = "atlas" in file.entities or "seg" in file.entities
    if file.extension == ".tsv" and file.suffix == "timeseries" and names_atlas:
        return "table"
    return None


def is_magnitude(file: BidsFile) -> bool:
    """Whether a file is not of a phase, real or imaginary image."""
    return file.entities.get("part", "mag") == "mag"


def _is_native(file: BidsFile) -> bool:
    # Regions correspond between subjects in any space; early CIFTI names have no space.
    is_on_grid = format_of(file) in ("volume", "gifti")
    return is_on_grid and file.entities.get("space", ABSENT) in NATIVE_SPACES


def _is_preprocessed(file: BidsFile, filters: Filters) -> bool:
    """Whether a file is a series to analyse: the usual product, or another that is asked for."""
    kind = format_of(file)
    is_plain = kind == "table" or file.entities.get("desc", "preproc") == "preproc"
    is_mean = file.entities.get("stat", "mean") == "mean"
    return (
        kind is not None
        and (is_plain or "desc" in filters)
        and (is_mean or "stat" in filters)
        and (is_magnitude(file) or "part" in filters)
    )


def group_series(layout: Layout, filters: Filters) -> list[BidsFile]:
    """The series that a group analysis could use, before any of the filters narrows them."""
    return [x for x in layout.files if _is_preprocessed(x, filters) and not _is_native(x)]


def _template_series(layout: Layout, files: list[BidsFile], filters: Filters) -> list[BidsFile]:
    series = [file for file in files if _is_preprocessed(file, filters)]
    if not series:
        raise InputError(f"{layout.root} {_why_no_series(files)}")
    shared = [file for file in series if not _is_native(file)]
    spaces = values_of(shared, "space")
    if shared and not (filters.get("space", set()) & NATIVE_SPACES) - set(spaces):
        return shared
    cure = f"Give --space one of: {listed(spaces)}."
    raise InputError(
        f"{layout.root}: series in native space (such as T1w) do not line up between subjects. "
        + (cure if shared else "Rerun fMRIPrep with --output-spaces MNI152NLin2009cAsym.")
    )


def _desc_advice(files: Iterable[BidsFile], filters: Filters) -> str:
    """Suggest --filters desc=... if series that were processed further fit the filters."""
    series = [x for x in files if format_of(x) and not _is_native(x) and matches(x, filters)]
    kinds = [kind for kind in values_of(series, "desc") if kind not in ("preproc", ABSENT)]
    if not kinds:
        return ""
    return (
        f"There are series that were processed further ({listed(kinds)}); to analyse those, "
        f"give --filters desc={kinds[0]}."
    )


def _why_no_series(files: list[BidsFile]) -> str:
    if others := _desc_advice(files, {}):
        return f"has no *_desc-preproc_bold series of this task. {others}"
    if any(file.suffix in ("bold_preproc", "bold_confounds") for file in files):
        return "was written by fMRIPrep 1.1 or earlier. Preprocess with version 1.2 or later."
    if any(file.suffix in ("boldref", "xfm") for file in files):
        return (
            "has references and transforms but no preprocessed BOLD series, as with fMRIPrep's "
            "--level minimal or resampling. Rerun fMRIPrep with --level full."
        )
    return (
        "has no preprocessed BOLD series (*_desc-preproc_bold.nii.gz) of this task. "
        "Give --derivatives the complete output folder of fMRIPrep."
    )


def values_of(files: Iterable[BidsFile], entity: str) -> list[str]:
    """The values that an entity has among some files, sorted."""
    return sorted({file.entities.get(entity, ABSENT) for file in files})


def matches(file: BidsFile, filters: Filters) -> bool:
    """Whether a file passes every filter."""
    return all(file.entities.get(entity, ABSENT) in filters[entity] for entity in filters)


def _apply_filters(
    series: list[BidsFile], files: list[BidsFile], filters: Filters, problems: list[str]
) -> list[BidsFile]:
    for entity, wanted in filters.items():
        present = values_of(series, entity)
        if unmatched := sorted(wanted.difference(present)):
            others = _desc_advice(files, {entity: set(unmatched)}) * ("desc" not in filters)
            problems.append(
                f"{series[0].root} has no {'desc-preproc ' * bool(others)}series with "
                f"{entity}={listed(unmatched)} among those selected. "
                f"Choose {entity} from: {listed(present, 30)}. {others}".rstrip()
            )
        series = [file for file in series if matches(file, {entity: wanted})]
        if not series:
            raise InputError(*problems)
    return series


def _choose_format(layout: Layout, series: list[BidsFile], wanted: str | None) -> str:
    present = sorted({str(format_of(file)) for file in series})
    if (wanted or "volume") in present:
        return wanted or "volume"
    if wanted is None and len(present) == 1:
        return present[0]
    raise InputError(
        f"{layout.root} has no matching {wanted or 'volume'} data. "
        f"Give --data-format one of: {listed(present)}."
    )


def _require_one_template(layout: Layout, series: list[BidsFile]) -> None:
    for entity in ("space", "cohort", "atlas", "seg", "hash"):
        if len(values := values_of(series, entity)) > 1:
            flag = "--space " if entity == "space" else f"--filters {entity}="
            raise InputError(
                f"{layout.root} has data in more than one {entity}: {listed(values, 30)}. "
                f"Choose one, for example with {flag}{values[0]}."
            )
