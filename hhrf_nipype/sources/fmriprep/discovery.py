"""The route of the command: a BIDS data set and its fMRIPrep derivatives."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...errors import InputError, collecting
from ...io.formats.bids_names import NIFTI, BidsFile, Layout, is_concatenation_of
from ...io.formats.json_files import read_json
from ...io.study.builder import StudyBuilder
from ...io.study.description import Study, Subject
from ...io.study.events import read_events
from ...io.study.exclusions import Exclusions
from ...io.study.filters import chosen_labels, subject_labels, task_labels
from ...io.study.participant_tables import check_joined
from ...io.study.participants import (
    note_quantity,
    participant_problems,
    with_participant_columns,
)
from ...io.study.run_reader import RunReader, RunSource
from ...io.study.timing import Field, timing_fields, timing_from_sidecars
from ...model.contrasts.group_formula import formula_variables
from ...model.subject.acquisition import Timing
from ...notes import Notes, listed
from ...options import InputOptions
from ...routes import Route
from .files import RunFiles, note_unpaired, pair_runs
from .filter_file import with_filter_file
from .series import only_task, without_absent

if TYPE_CHECKING:
    from ...stats_model.translation import StatsModel

_FAULTY_RELEASES = [
    (r"20\.0\.[012]", "cifti", "wrote faulty CIFTI files"),
    (r"23\.2\.0", "volume", "misplaced template-space brain masks"),
    (r"25\.1\.\d+", None, "resampled in a way that gave artefacts in some data, until 25.2.0"),
]
"""Of fMRIPrep, from its changelog: the versions, the one format if not all, and the fault."""


def discover(
    bids_dir: Path | str,
    derivatives_dir: Path | str,
    options: InputOptions,
    in_python: bool = False,
) -> Study:
    """Find and check every run of a task, reading no series.

    Problems with single runs are gathered in ``Study.problems``. InputError is raised only if
    the options are invalid or do not single out any data.

    Parameters
    ----------
    bids_dir
        The raw data set, which has the events and participants.tsv.
    derivatives_dir
        The folder that holds fMRIPrep's ``sub-*`` folders, or the one above ``fmriprep``.
    in_python
        Whether the options were given in Python, so that advice names no flags.
    """
    route = Route("model" if options.stats_model else "fmriprep", in_python)
    notes, model, flags = Notes(route=route), None, options
    if options.stats_model:
        from ...stats_model.translation import StatsModel

        model = StatsModel(options, notes)
        options = model.options
    reader, excluded = RunReader(options), Exclusions(options.exclude)
    labels = subject_labels(options)
    raw = Layout.scan(Path(bids_dir).absolute(), labels)
    derivatives = Layout.scan(_derivatives_root(Path(derivatives_dir).absolute()), labels)
    if options.bids_filter_file:
        options = with_filter_file(options, chosen_labels(flags), derivatives, notes)
    if options.task is None:
        options = replace(options, task=only_task(derivatives))
    given = options
    options = without_absent(derivatives, options, model.input, notes) if model else options
    explain = model.mention_input if model else list
    try:
        pairing = pair_runs(derivatives, options, excluded)
    except InputError as error:
        raise InputError(*explain(error.problems)) from None
    problems = explain(pairing.problems)
    if not problems:
        note_unpaired([raw, derivatives], pairing, options, notes)

    finder = _RunFinder(raw, derivatives, options, model)
    sources = list(map(finder.source, pairing.runs))
    with collecting(problems):
        named = [file.entities for layout in (raw, derivatives) for file in layout.files]
        excluded.check([source.entities for source in sources], named, labels, notes)
    sources = model.filter_runs(sources) if model else sources
    tables = [x.path for x in raw.files if not x.folder and x.name.lower() == "participants.tsv"]
    tables = tables[:1] + [Path(path).absolute() for path in options.participants]
    builder = StudyBuilder(sources, reader, excluded, tables, notes)
    builder.problems += problems
    subjects = [Subject(label, []) for label in builder.labels]
    with collecting(builder.problems):
        subjects = _read_participants(builder, raw.root, options, model) or subjects
    study = builder.build(subjects, partial(model.apply, raw=raw) if model else None)
    finder.note_shared_events({run.name for run in study.runs}, notes)

    generator = _read_generated_by(derivatives.root, pairing.data_format, notes)
    entities = {"task": "+".join(task_labels(options)), "space": pairing.space}
    return replace(
        study,
        entities={entity: value for entity, value in entities.items() if value},
        notes=notes.sentences(),
        group_model=options.group_model,
        adjust_for=options.adjust_for,
        group_name=options.group_by or study.group_name,
        provenance={
            "bids_dir": str(raw.root),
            "derivatives_dir": str(derivatives.root),
            "data_format": pairing.data_format,
            "preprocessing": generator,
            "input_options": asdict(given),
            **({"stats_model": model.provenance} if model else {}),
        },
    )


class _RunFinder:
    """Finds a run's events, sidecars and raw image by BIDS inheritance."""

    def __init__(
        self, raw: Layout, derivatives: Layout, options: InputOptions, model: StatsModel | None
    ) -> None:
        self.raw, self.derivatives, self.options, self._model = raw, derivatives, options, model
        self._runs_of_events: dict[Path, list[str]] = defaultdict(list)
        self._read_once = cache(self._read)
        self._raw_images: dict[str, list[BidsFile]] = defaultdict(list)
        for file in raw.files:
            if file.suffix == "bold" and file.extension in NIFTI and "desc" not in file.entities:
                self._raw_images[file.entities.get("sub", "")].append(file)

    def source(self, files: RunFiles) -> RunSource:
        """Gather a run's paths, and the functions that read its timing and events."""
        series, problems = files.series[0], list(files.problems)
        entities, images = dict(series.run_key), self._raw_images[files.subject]
        own = [image.path for image in images if image.run_key == series.run_key]
        pieces = {
            x.run_key: x.name for x in images if is_concatenation_of(entities, dict(x.run_key))
        }
        if len(pieces) > 1 and not own:
            problems.append(
                f"{series.path} seems to join the raw runs {listed(pieces.values(), 3)} together, "
                "which would let responses and noise cross their borders. Use the single runs."
            )
        events_path = partial(self._events_path, files)
        source = RunSource(
            name=files.name,
            entities=entities,
            files=[str(file.path) for file in files.series],
            timing=partial(self._timing, files),
            conditions=lambda _, notes: read_events(events_path(), self.options, notes),
            confounds=files.confounds.path if files.confounds else None,
            mask=files.mask.path if files.mask else None,
            raw_image=own[0] if own else None,
            problems=problems,
            notes=files.notes,
        )
        return self._model.run_node.attach(source, events_path) if self._model else source

    def note_shared_events(self, analysed: set[str], notes: Notes) -> None:
        for path, runs in self._runs_of_events.items():
            for run in filter(analysed.__contains__, runs) if len(runs) > 1 else ():
                notes.about(run).add(
                    "shared-events",
                    "By BIDS inheritance, {runs} share events: {names}.",
                    names=[path.name],
                )

    def _events_path(self, files: RunFiles) -> Path:
        entities = _raw_entities(files.series[0])
        if tables := self.raw.inherited(entities, "events", ".tsv"):
            self._runs_of_events[tables[-1].path].append(files.name)
            return tables[-1].path
        raise InputError(
            f"{files.series[0].path} has no events file under "
            f"{self.raw.root / files.series[0].folder} or above it. Add the run's *_events.tsv "
            "to the raw BIDS data set; fMRIPrep does not copy it."
        )

    def _timing(self, files: RunFiles, n_volumes: int | None, notes: Notes) -> Timing:
        series = files.series[0]
        derived = self._fields(self.derivatives.inherited(series.entities, series.suffix, ".json"))
        if files.volume_sidecar and not derived.keys() & {"StartTime", "SliceTimingCorrected"}:
            derived = self._fields([files.volume_sidecar]) | derived
        raw = self._fields(self.raw.inherited(_raw_entities(series), "bold", ".json"))
        return timing_from_sidecars(series.path, derived, raw, n_volumes, self.options, notes)

    def _fields(self, sidecars: list[BidsFile]) -> dict[str, Field]:
        return timing_fields((file.path, self._read_once(file.path)) for file in sidecars)

    def _read(self, sidecar: Path) -> dict[str, Any]:
        try:
            return read_json(sidecar)
        except InputError as error:
            if None not in (self.options.repetition_time, self.options.slice_time_ref):
                return {}
            cure = "With --repetition-time and --slice-time-ref, no sidecar is needed."
            raise InputError(f"{error} {cure}") from None


def _derivatives_root(folder: Path) -> Path:
    """Up to version 20.2, fMRIPrep wrote to a folder of its own inside the one it was given."""
    nested = folder / "fmriprep"
    return nested if nested.is_dir() and not any(folder.glob("sub-*/")) else folder


def _raw_entities(series: BidsFile) -> dict[str, str]:
    """A combined series takes the metadata of the magnitude image of its first echo."""
    return {"part": "mag", "echo": "1", **dict(series.run_key)}


def _read_participants(
    builder: StudyBuilder,
    root: Path,
    options: InputOptions,
    model: StatsModel | None,
) -> list[Subject]:
    """Return the usable subjects with their groups and covariates; empty if none are asked for."""
    check_joined(builder.labels, list(map(Path, options.participants)))
    formula, tables = options.group_model, builder.participants
    factors = [options.group_by] if options.group_by else []
    covariates = formula_variables(formula) if formula else options.covariates
    if model:
        covariates = model.participant_columns(tables)
    adjusting = formula_variables(*options.adjust_for)
    if twice := [name for name in adjusting if name in [*factors, *options.covariates]]:
        raise InputError(
            f"{listed(twice)} cannot be in --adjust-for and also in --group-by or --covariates. "
            "Drop one, or write the tested terms as a --group-model."
        )
    if not (factors or covariates or adjusting):
        return []
    if not tables.paths:
        raise InputError(
            f"{root / 'participants.tsv'} does not exist. Add it or give --participants, or drop "
            "--group-by, --covariates, --group-model and --adjust-for."
        )
    columns = [*covariates, *adjusting]
    builder.mark_unusable(
        participant_problems(builder.labels, tables, factors=factors, covariates=columns)
    )
    subjects = with_participant_columns(
        [Subject(label, []) for label in builder.labels],
        tables,
        group_by=options.group_by,
        covariates=columns,
        notes=builder.notes,
        for_formula=columns if formula or model else adjusting,
    )
    for name in options.adjust_for:
        if any(isinstance(subject.covariates.get(name), float) for subject in subjects):
            note_quantity(name, builder.notes)
    return subjects


def _read_generated_by(root: Path, data_format: str, notes: Notes) -> dict[str, str]:
    """The name and version of the preprocessing, as far as they are recorded."""
    try:
        description = read_json(root / "dataset_description.json")
    except InputError:
        description = {}
    entry = description.get("GeneratedBy") or description.get("PipelineDescription")
    entry = entry[0] if isinstance(entry, list) else entry
    entry = entry if isinstance(entry, dict) else {}
    name, version = (str(entry.get(key, "unknown")) for key in ("Name", "Version"))
    for versions, kind, fault in _FAULTY_RELEASES if name.lower() == "fmriprep" else ():
        if re.match(rf"v?{versions}(?!\d)", version) and kind in (None, data_format):
            notes.add_sentence("faulty-preprocessing", f"fMRIPrep {version} {fault}.")
    return {"name": name, "version": version}
