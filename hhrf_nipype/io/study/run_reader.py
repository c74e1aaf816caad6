"""Reading one run, by the same rules whichever route found its files."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...errors import InputError, collecting
from ...model.screening.copies import motion_signature
from ...model.subject.acquisition import (
    Nuisance,
    Timing,
    check_enough_volumes,
    checked_high_pass,
    checked_tr,
)
from ...model.subject.conditions import renamed, set_nuisance_aside, without_unseen
from ...model.subject.events import last_event, recorded_values, run_events
from ...notes import Notes, listed
from ...options import InputOptions, split_entities
from ..formats.bids_names import entities_of, run_key_of
from ..formats.images import check_whole, file_kind, header_length, require_files
from ..formats.tables import Table
from ..geometry import probe
from ..geometry.atlases import read_mask
from ..geometry.base import Geometry
from .condition_choices import ConditionChoices, RunConditions
from .confounds import (
    merge_nuisance,
    motion_of,
    open_confounds,
    parse_confounds,
    provides,
    read_confounds,
)
from .description import Run
from .extra_confounds import ExtraConfounds
from .missing_values import parse_missing_values
from .timing import check_slice_time_ref
from .volumes import ScanLength, Volumes, align_volumes, with_censored


@dataclass(frozen=True, kw_only=True)
class RunSource:
    """What a route knows of a run before any of its files is opened."""

    name: str
    entities: dict[str, str]
    """They include ``sub``, and tell the run from all others."""
    files: list[str]
    timing: Callable[[int | None, Notes], Timing]
    """Like ``conditions``, it takes the scan's number of volumes, or None if that is unknown."""
    conditions: Callable[[int | None, Notes], RunConditions]
    regressors: Callable[[Volumes, Notes], Nuisance] | None = None
    """Those of a design that was made for the series as it is stored."""
    confounds: Path | None = None
    may_lack_header: bool = False
    """Whether ``confounds`` may be bare numbers, as realignment programs write them."""
    mask: Path | None = None
    raw_image: Path | None = None
    problems: list[str] = field(default_factory=list)
    """What the names of the files have already shown to be wrong."""
    notes: Notes = field(default_factory=Notes)
    """Warnings about those names."""

    @property
    def subject(self) -> str:
        return self.entities["sub"]

    @property
    def outliers(self) -> Path | None:
        """XCP-D's table of the volumes that it censored, if there is one beside the series."""

        def key(path: Path | str) -> object:
            return run_key_of(entities := entities_of(path)), entities.get("hash")

        tables = sorted(Path(self.files[0]).parent.glob("sub-*_outliers.tsv"))
        return next((x for x in tables if key(x) == key(self.files[0])), None)


@dataclass
class CheckedRun:
    """As much of a run as could be read. It has a ``run`` only if it has no ``problems``."""

    source: RunSource
    notes: Notes
    problems: list[str]
    geometry: Geometry | None = None
    conditions: RunConditions | None = None
    run: Run | None = None


class RunReader:
    """Read runs by the input options. Options that are invalid in themselves raise at once."""

    def __init__(self, options: InputOptions) -> None:
        self.options = options
        problems: list[str] = []
        with collecting(problems):
            self._requests = parse_confounds(options.confounds)
        with collecting(problems):
            self._high_pass = checked_high_pass(options.high_pass)
        with collecting(problems):
            check_slice_time_ref(options.slice_time_ref)
        with collecting(problems):
            if options.repetition_time is not None:
                checked_tr(options.repetition_time, "--repetition-time")
        with collecting(problems):
            self.choices = ConditionChoices.of(options)
        with collecting(problems):
            parse_missing_values(options.missing_values)
        with collecting(problems):
            self.split_by = split_entities(options.split_by)
        with collecting(problems):
            require_files([options.brain_mask] if options.brain_mask else [])
        with collecting(problems):
            folder = options.extra_confounds
            self._extra = ExtraConfounds(Path(folder).absolute()) if folder else None
        if problems:
            raise InputError(*problems)

    def read(self, source: RunSource) -> CheckedRun:
        """Read a run's headers, timing, events and confounds. One fault does not hide the next."""
        checked = CheckedRun(source, Notes(source.name), list(source.problems))
        notes, problems = checked.notes, checked.problems
        if problems:
            return checked
        notes.absorb(source.notes)
        volumes = timing = table = n_rows = None
        with collecting(problems):
            checked.geometry, n_rows = probe(source.files)
            if self.options.skip_unusable:
                check_whole(source.files)
        with collecting(problems):
            mask = self._mask(source, checked.geometry)
        is_table_settled = False
        with collecting(problems):
            table, is_table_settled = self._confounds_table(source, notes), True
        with collecting(problems):
            # A design's onsets count from the first stored volume, however long the scan was.
            of_scan = None if source.regressors else table
            volumes = self._volumes(source, n_rows, of_scan, notes) if n_rows else None
        n_volumes = volumes.count if volumes else None
        with collecting(problems):
            timing = source.timing(n_volumes, notes)
        with collecting(problems):
            checked.conditions = source.conditions(n_volumes, notes)
        if volumes and timing and checked.conditions:
            with collecting(problems):
                events = self._events(checked.conditions, volumes.count * timing.tr, notes)
        if volumes and is_table_settled:
            with collecting(problems):
                nuisance = self._nuisance(source, table, volumes, notes)
        if problems or not (volumes and timing):
            return checked
        run = Run(
            name=source.name,
            entities=source.entities,
            files=source.files,
            mask=mask,
            n_volumes=volumes.count,
            absent=volumes.absent,
            motion=motion_signature(motion_of(table) or nuisance.confounds.values()),
            **events,
            **vars(timing),
            **vars(nuisance),
        )
        with collecting(problems):
            if run.events:
                check_enough_volumes(run, source.files[0])
            checked.run = without_unseen(run, checked.notes)
        return checked

    def _mask(self, source: RunSource, geometry: Geometry | None) -> str | None:
        if self.options.brain_mask:
            return str(Path(self.options.brain_mask).absolute())
        if source.mask is None:
            return None
        try:
            require_files([source.mask])
            if geometry:
                read_mask(source.mask, geometry)
        except InputError as error:
            raise InputError(f"{error} --brain-mask can replace the runs' masks.") from None
        return str(source.mask)

    def _confounds_table(self, source: RunSource, notes: Notes) -> Table | None:
        if source.confounds is None:
            return None
        try:
            return open_confounds(source.confounds, self._requests, source.may_lack_header)
        except InputError:
            if self._requests or self.options.scrub_fd is not None:
                raise
        notes.add(
            "unused-input",
            "The confounds table of {runs} cannot be read, so it marks no dummy volumes.",
        )
        return None

    def _volumes(
        self, source: RunSource, n_rows: int, confounds: Table | None, notes: Notes
    ) -> Volumes:
        scan, series, outliers = None, source.files[0], source.outliers
        if source.raw_image and (count := header_length(source.raw_image)):
            scan = ScanLength(count, source.raw_image)
        elif confounds is not None:
            scan = ScanLength(len(confounds), confounds.path)
        elif outliers is None and file_kind(series) == "table":
            notes.add(
                "unknown-length",
                "No raw image, confounds or outliers table tells the length of {runs}, so its "
                "rows are taken to be all the volumes of the scan.",
            )
        volumes = align_volumes(series, n_rows, scan, outliers, self.options.dummy_scans, notes)
        return with_censored(volumes, self.options.censor_volumes, series, notes)

    def _events(self, given: RunConditions, length: float, notes: Notes) -> dict[str, Any]:
        """The fields of the run that its events give."""
        conditions = [
            replace(condition, onsets=condition.onsets + self.options.onset_shift)
            for condition in renamed(given.conditions, self.choices.new_names)
        ]
        events = run_events(conditions, length, given.source, notes)
        events, nuisance_events = set_nuisance_aside(events, conditions, self.choices.nuisance)
        return {
            "events": events,
            "nuisance_events": nuisance_events,
            "recorded": recorded_values(conditions, given.columns),
            "last_event": last_event(conditions),
        }

    def _nuisance(
        self, source: RunSource, table: Table | None, volumes: Volumes, notes: Notes
    ) -> Nuisance:
        named = entities_of(source.files[0])
        entities = named if "sub" in named else source.entities
        extras = self._extra.tables(entities, self._requests, notes) if self._extra else []
        elsewhere = {request for _, requests in extras for request in requests}
        requests = [
            request
            for request in self._requests
            if request not in elsewhere or (table is not None and provides(table, request))
        ]
        own = [source.regressors(volumes, notes)] if source.regressors else []
        if source.confounds or not own:
            own.append(self._read_confounds(source, table, requests, volumes, notes))
        elif requests:
            raise InputError(
                f"No table of {source.name} has the confounds {listed(requests)}. Correct "
                "--confounds, or give confounds_files."
            )
        more = [
            read_confounds(extra, names, volumes, notes, self._high_pass)
            for extra, names in extras
        ]
        return merge_nuisance([*own, *more], volumes, source.files[0], notes)

    def _read_confounds(
        self,
        source: RunSource,
        table: Table | None,
        requests: list[str],
        volumes: Volumes,
        notes: Notes,
    ) -> Nuisance:
        high_pass, scrub_fd = self._high_pass, self.options.scrub_fd
        try:
            if table is None:
                raise InputError(
                    f"{source.files[0]} has no *_desc-confounds_timeseries.tsv beside it. "
                    "Restore that file, or give --confounds none and no --scrub-fd."
                )
            return read_confounds(table, requests, volumes, notes, high_pass, scrub_fd)
        except InputError:
            if requests or scrub_fd is not None:
                raise
        if table is not None or source.confounds is None:
            state = "is absent" if table is None else "does not fit"
            notes.add(
                "unused-input",
                f"The confounds table {state} for {{runs}}, so it marks no dummy volumes.",
            )
        return Nuisance(high_pass=high_pass)
