"""The derivatives that belong to each run, by their names alone."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from ...errors import InputError, collecting
from ...io.formats.bids_names import NIFTI, RUN_ENTITIES, BidsFile, Layout, RunKey, run_name
from ...io.study.exclusions import Exclusions
from ...io.study.filters import parse_filters, task_labels
from ...notes import Notes, listed
from ...options import InputOptions
from .series import choose_series, format_of, is_magnitude, matches, task_files, values_of


@dataclass(frozen=True)
class RunFiles:
    """One run's files among the derivatives."""

    name: str
    series: list[BidsFile]
    """One file, or the left and the right hemisphere."""
    mask: BidsFile | None = None
    confounds: BidsFile | None = None
    volume_sidecar: BidsFile | None = None
    """Records the slice timing where the sidecar of a surface or a table does not."""
    problems: list[str] = field(default_factory=list)
    """Why its files could not be paired; ``series`` is then only one that names the run."""
    notes: Notes = field(default_factory=Notes)

    @property
    def subject(self) -> str:
        return self.series[0].entities["sub"]


@dataclass(frozen=True)
class Pairing:
    """The chosen runs, sorted, and the choices that match nothing."""

    runs: list[RunFiles]
    data_format: str
    space: str | None
    problems: list[str]


def pair_runs(derivatives: Layout, options: InputOptions, excluded: Exclusions) -> Pairing:
    """Group the chosen series into runs, and pair each with its mask and confounds table.

    Raises InputError if there is nothing to analyse, or no single choice of what.

    Parameters
    ----------
    excluded
        These runs are paired like the rest, but have no say in the space or the atlas.
    """
    series, wanted, problems = choose_series(derivatives, options, excluded)
    companions, runs = _by_run(task_files(derivatives, options)), []
    for key, candidates in _by_run(series).items():
        name = _run_name(candidates[0], options)
        try:
            runs.append(_pair(name, candidates, companions[key]))
        except InputError as error:
            runs.append(RunFiles(name, candidates[:1], problems=error.problems))
    problems += _repeated_reconstructions(wanted)
    runs.sort(key=_run_order)
    return Pairing(runs, str(format_of(series[0])), wanted[0].entities.get("space"), problems)


def note_unpaired(
    layouts: Iterable[Layout], pairing: Pairing, options: InputOptions, notes: Notes
) -> None:
    """Name the runs and participants that did the task but have none of the chosen series."""
    paired = {run.series[0].run_key for run in pairing.runs}
    subjects = {run.subject for run in pairing.runs}
    filters = parse_filters(options)
    of_runs = {entity: filters[entity] for entity in RUN_ENTITIES if entity in filters}
    files = [file for layout in layouts for file in task_files(layout, options)]
    if absent := sorted({file.entities["sub"] for file in files} - subjects):
        warning = "Participants left out for want of matching preprocessed data: {names}."
        notes.add("left-out", warning, names=[f"sub-{label}" for label in absent])
    for file in files:
        is_run = file.suffix == "bold" or _is_confounds(file)
        is_wanted = file.entities["sub"] in subjects and matches(file, of_runs)
        if is_run and is_wanted and is_magnitude(file) and file.run_key not in paired:
            name = _run_name(file, options)
            notes.about(name).add("left-out", "No matching preprocessed data; left out: {runs}.")


def _is_confounds(file: BidsFile) -> bool:
    is_table = file.extension == ".tsv" and file.suffix in ("timeseries", "regressors")
    return is_table and file.entities.get("desc") == "confounds"


def _by_run(files: list[BidsFile]) -> dict[RunKey, list[BidsFile]]:
    groups = defaultdict(list)
    for file in files:
        groups[file.run_key].append(file)
    return groups


def _pair(name: str, candidates: list[BidsFile], companions: list[BidsFile]) -> RunFiles:
    first, notes = candidates[0], Notes(name)
    is_surface = format_of(first) == "gifti"
    sidecars = (
        file
        for file in companions
        if (file.suffix, file.extension, file.entities.get("desc")) == ("bold", ".json", "preproc")
    )
    masks = [file for file in companions if _is_mask_of(file, first)]
    masks = _without_copies(masks, notes) if format_of(first) == "volume" else []
    tables = _without_copies([file for file in companions if _is_confounds(file)], notes)
    candidates = _without_copies(candidates, notes)
    return RunFiles(
        name=name,
        series=_hemispheres(candidates) if is_surface else [_only_file(candidates)],
        mask=_only_file(masks) if masks else None,
        confounds=_only_file(tables) if tables else None,
        volume_sidecar=next(sidecars, None),
        notes=notes,
    )


def _without_copies(files: list[BidsFile], notes: Notes) -> list[BidsFile]:
    """Pass over an image that was unzipped for SPM, and a table from an earlier fMRIPrep."""
    names = {file.name for file in files}
    for ending, preferred in {".nii": ".nii.gz", "_regressors.tsv": "_timeseries.tsv"}.items():
        stems = [name.removesuffix(preferred) for name in names if name.endswith(preferred)]
        copies = names.intersection(stem + ending for stem in stems)
        notes.add(
            "unused-input",
            f"Where a *{ending} lies beside a *{preferred}, the *{preferred} is read: {{runs}}.",
            count=len(copies),
        )
        names -= copies
    return [file for file in files if file.name in names]


def _is_mask_of(file: BidsFile, series: BidsFile) -> bool:
    return (
        (file.suffix, file.entities.get("desc")) == ("mask", "brain")
        and file.extension in NIFTI
        and all(file.entities.get(x) == series.entities.get(x) for x in ("space", "cohort", "res"))
    )


def _hemispheres(files: list[BidsFile]) -> list[BidsFile]:
    sides = [[file for file in files if file.entities.get("hemi") == side] for side in "LR"]
    if not all(sides):
        raise InputError(
            f"{files[0].path} lacks its other hemisphere. Provide both hemi-L and hemi-R."
        )
    return [_only_file(side) for side in sides]


def _only_file(rivals: list[BidsFile]) -> BidsFile:
    """The one file that fills a role in a run; several are refused."""
    if len(rivals) == 1:
        return rivals[0]
    entities = sorted({entity for file in rivals for entity in file.entities})
    cure = "Move away all but one"
    if telling := next((x for x in entities if len(values_of(rivals, x)) > 1), None):
        choices = (f"{telling}={value}" for value in values_of(rivals, telling))
        cure = f"Choose with --filters {' or '.join(choices)}"
    raise InputError(
        f"{rivals[0].path} and {listed(file.name for file in rivals[1:])} are versions of the "
        f"same run. {cure}."
    )


def _repeated_reconstructions(series: list[BidsFile]) -> list[str]:
    """Two reconstructions of one scan would count the same data twice."""
    scans = defaultdict(list)
    for file, *_ in _by_run(series).values():
        scans[tuple(pair for pair in file.run_key if pair[0] != "rec")].append(file)
    problems: list[str] = []
    for reconstructions in scans.values():
        with collecting(problems):
            _only_file(reconstructions)
    return problems


def _run_name(file: BidsFile, options: InputOptions) -> str:
    return run_name(dict(file.run_key), with_task=len(task_labels(options)) > 1)


def _run_order(run: RunFiles) -> list[str]:
    return [run.subject, *(part.rpartition("-")[2].zfill(12) for part in run.name.split("_"))]
