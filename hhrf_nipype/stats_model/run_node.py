"""The node of the Level Run."""

import re
from collections.abc import Callable
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from bids.variables.entities import RunInfo

from ..errors import InputError
from ..io.formats.tables import Table
from ..io.formats.text import is_wildcard
from ..io.study.condition_choices import RunConditions
from ..io.study.confounds import open_confounds
from ..io.study.description import Run, Study
from ..io.study.events import open_events
from ..io.study.missing_values import blank_codes
from ..io.study.run_reader import RunSource
from ..io.study.volumes import Volumes
from ..model.subject.acquisition import MIN_HIGH_PASS, Nuisance
from ..model.subject.events import Events
from ..notes import Notes, listed, quoted
from ..options import InputOptions
from .instructions import Instruction, columns_for, find_spelling, input_names, instructions_of
from .nodes import ONE, Contrast, Node
from .run_design import RunDesign, confound_variable, event_variables, measured_columns
from .variables import Variables, is_convolved

_DERIVATIVE = re.compile(r"(.+)_(derivative|dispersion)")
# fMRIPrep writes as many of these as each run needs.
_NUMBERED = re.compile(r"(cosine|motion_outlier|non_steady_state_outlier|aroma_motion)_?\d+")


def high_pass_of(node: Node) -> float | None:
    """The period of the node's filter, in seconds."""
    hertz = node.spec.Model.Options and node.spec.Model.Options.HighPassFilterCutoffHz
    if hertz and not 0 < hertz <= 1 / MIN_HIGH_PASS:
        raise node.error(
            f"its HighPassFilterCutoffHz is {hertz:g}. Give a frequency, such as 0.008 for 125 s."
        )
    return 1 / hertz if hertz else None


class RunNode:
    """Read runs by the node: what it convolves are the conditions, the rest of X the confounds."""

    def __init__(self, node: Node, options: InputOptions) -> None:
        self.node, self._options, self._high_pass = node, options, high_pass_of(node)
        self._instructions = instructions_of(node)
        self._hrf_variables: list[str] = getattr(node.spec.Model.HRF, "Variables", [])
        self._wanted = input_names(self._instructions, [*self._hrf_variables, *node.x])
        self.conditions: dict[str, None] = {}
        """In X and convolved, whether or not they have events."""
        self.confounds: dict[str, None] = {}
        self._has_level: dict[str, bool] = {}
        self._check_hrf()

    def attach(self, source: RunSource, events_file: Callable[[], Path]) -> RunSource:
        """Return the run with the node's readers of conditions and confounds attached."""
        designs: list[RunDesign] = []

        def conditions(n_volumes: int | None, notes: Notes) -> RunConditions:
            path = events_file()
            if n_volumes is None:
                raise InputError()  # What kept the series from being read has been told.
            tr = source.timing(n_volumes, Notes()).tr
            table = open_events(path, ["onset", "duration"])
            blanked = blank_codes(table, self._options.missing_values)
            designs.append(design := self._design(source, table, n_volumes, tr, notes))
            found = [design.condition(name, notes) for name in design.conditions]
            # No labels would mean a table without a column for them.
            labels = sorted(design.conditions) or [self.node.name]
            found = [x for x in found if len(x.onsets)]
            columns = measured_columns(table, self._wanted, self._instructions)
            return RunConditions(str(path), found, labels, columns, blanked)

        def regressors(volumes: Volumes, notes: Notes) -> Nuisance:
            return designs.pop().nuisance(volumes, notes) if designs else Nuisance()

        return replace(source, conditions=conditions, regressors=regressors)

    def drop_zero_durations(self, study: Study) -> Study:
        """Leave out the events of duration 0 in variables whose other events have a duration.

        We count 0 as a second of stimulus, and PyBIDS as next to nothing. That is only a matter
        of units, unless durations vary, as when they are response times. Those that the model
        assigns are compared over all runs, since one run may have no response at all.
        """
        is_assigned = any(step.get("targetattr") == "duration" for step in self._instructions)

        def with_duration(runs: list[Run]) -> set[str]:
            events = (x for run in runs for x in (run.events | run.nuisance_events).items())
            return {name for name, rows in events if any(row[1] for row in rows)}

        def kept(events: Events, run: Run) -> Events:
            names = anywhere or with_duration([run])
            found = {x: [row for row in events[x] if row[1] or x not in names] for x in events}
            self.node.notes.about(run.name).add(
                "skipped-events",
                "Where other events of a variable have a duration, those of duration 0 count as "
                "nothing, as the model means: {count} of {names}, in {runs}.",
                count=sum(len(events[name]) - len(found[name]) for name in events),
                names=[name for name in events if found[name] != events[name]],
            )
            return {name: rows for name, rows in found.items() if rows}

        def cleaned(run: Run) -> Run:
            nuisance = kept(run.nuisance_events, run)
            return replace(run, events=kept(run.events, run), nuisance_events=nuisance)

        anywhere = with_duration(study.runs) if is_assigned else set()
        return study.with_runs(map(cleaned, study.runs))

    def contrasts(self, present: list[str]) -> list[Contrast]:
        """Return the testable contrasts, once all runs are read. ``present`` have events."""
        node = self.node
        if never := [name for name, is_found in self._has_level.items() if not is_found]:
            absence = f"no event of any run is of the level {listed(map(quoted, never))}."
            self._refuse_or_skip(absence, "Correct the name, or remove it.")
        if not present:
            raise node.error(
                "none of the variables in its X is convolved and has events. Correct X or the "
                "Convolve."
            )
        kept, dropped = [], []
        known = [*self.conditions, *self.confounds]
        for given in node.contrasts([*present, *self.confounds]):
            name_of = {x: find_spelling(x, known) or x for x in given.columns}
            if len(set(name_of.values())) < len(name_of):
                raise node.error(f"contrast {quoted(given.name)} names a level twice. Drop one.")
            contrast = given._replace(rows=[{name_of[x]: y[x] for x in y} for y in given.rows])
            needed = {name for row in contrast.rows for name in row}
            if empty := sorted(needed & set(self.conditions) - set(present)):
                self._refuse_or_skip(
                    f"contrast {quoted(contrast.name)} cannot be estimated: it needs "
                    f"{listed(map(quoted, empty))}, without events in any run or a nuisance "
                    "condition.",
                    "Correct the transformations, or remove the contrast.",
                )
                continue
            rows = [row for row in contrast.rows if self._is_of_conditions(contrast, row, present)]
            kept += [contrast._replace(rows=rows)] * bool(rows)
            if len(rows) < len(contrast.rows):
                dropped.append(quoted(contrast.name) + " (some rows)" * bool(rows))
        if dropped and not kept and not self._options.skip_unusable:
            raise node.error(
                f"its contrasts ({listed(dropped)}) are all about confounds or derivatives of the "
                "HRF, and we test only responses to events. Convolve what is to be tested."
            )
        if dropped:
            node.warn(
                "contrasts of confounds or of derivatives of the HRF are dropped, as we test only "
                f"responses to events: {listed(dropped, 40)}."
            )
        self._note_differences(present)
        return kept

    @property
    def drift(self) -> str:
        """The drift model in words; empty if there is none."""
        cut_off = f"cosines down to {self._high_pass or 0:g} s" * bool(self._high_pass)
        is_listed = any(fnmatchcase(x, y) for x in ("cosine00", "cosine_00") for y in self.node.x)
        return " or ".join(filter(None, ["the cosine columns" * is_listed, cut_off]))

    def _refuse_or_skip(self, fault: str, cure: str) -> None:
        """Refuse what the events lack, as it may be a slip, unless --skip-unusable is given."""
        if not self._options.skip_unusable:
            raise self.node.error(f"{fault} {cure} --skip-unusable leaves it out.")
        self.node.warn(f"{fault} It is left out.", "dropped-contrasts")

    def _check_hrf(self) -> None:
        node = self.node
        if not self._hrf_names():
            raise node.error(
                "it convolves nothing, as in a model of rest, so there is no response to "
                "estimate. Name the events in a Convolve, or in the Model's HRF."
            )
        if any("fir" in name for name in self._hrf_names()):
            raise node.error(
                "its FIR model has a column for each delay, and we estimate whole curves. Use the "
                "HRF spm, and write the contrasts in the conditions."
            )
        terms = re.split(r"\s*[+~]\s*", node.spec.Model.Formula or "")
        if any(terms) and set(terms) - {"", "0", "1"} != set(node.x) - {ONE}:
            raise node.error(
                "its Formula would combine regressors after convolution, which needs an HRF. Make "
                "the terms with transformations before the Convolve, and list them in X."
            )

    def _hrf_names(self) -> list[str]:
        names = [self.node.spec.Model.HRF.Model] if self._hrf_variables else []
        for step in self._instructions:
            if step.name == "Convolve":
                more = [x for x in ("derivative", "dispersion") if step.get(x)]
                names.append(" + ".join([str(step.get("model") or "spm"), *more]))
        return list(dict.fromkeys(name.lower() for name in names))

    def _note_differences(self, present: list[str]) -> None:
        node, hrfs = self.node, self._hrf_names()
        has_more = any("deriv" in name or "disp" in name for name in hrfs)
        node.warn(
            f"an estimated HRF takes the place of {listed(map(quoted, hrfs))}"
            f"{', so derivatives of the HRF are dropped' * has_more}."
        )
        nuisance = self._options.nuisance_conditions
        if empty := [name for name in self.conditions if name not in [*present, *nuisance]]:
            node.warn(
                f"dropped for having no event with an amplitude in any run: {listed(empty, 40)}."
            )
        if ONE not in node.x:
            node.warn("each run gets a constant, though X has no 1.")
        if not self.drift:
            node.warn("it has no drift model, so none is used.", "no-drift")

    def _is_of_conditions(
        self, contrast: Contrast, row: dict[str, float], present: list[str]
    ) -> bool:
        """False for a row about confounds or derivatives alone; refuses any other."""
        about = f"contrast {quoted(contrast.name)}"
        others = [name for name in row if name not in present]
        for name in others:
            if not (name == ONE or name in self.confounds or self._is_derivative(name)):
                raise self.node.error(
                    f"{about} names {quoted(name)}, which is not in X. Choose from: "
                    f"{listed(present, 40)}."
                )
        if 0 < len(others) < len(row):
            raise self.node.error(
                f"{about} weighs responses against {listed(others)}, for which we estimate no "
                "response. Remove those, or the contrast."
            )
        return not others

    def _is_derivative(self, name: str) -> bool:
        return bool((match := _DERIVATIVE.fullmatch(name)) and match[1] in self.conditions)

    def _design(
        self, source: RunSource, events: Table, n_volumes: int, tr: float, notes: Notes
    ) -> RunDesign:
        """Load the variables that the node needs of one run, transform them, and sort out X."""
        node, info = self.node, RunInfo({}, n_volumes * tr, tr, source.files[0], n_volumes)
        path, wanted = events.path, self._wanted
        table = open_confounds(source.confounds, wanted) if source.confounds else None
        loaded = event_variables(events, wanted, self._instructions, info, notes)
        # Most confounds are only copied, for which PyBIDS is slow and not needed.
        columns = columns_for(wanted, table.columns) if table else {}
        touched = columns_for(input_names(self._instructions, self._hrf_variables), list(columns))
        if both := [variable.name for variable in loaded if variable.name in columns]:
            raise node.error(
                f"{listed(both)} is in both {path} and {source.confounds}. Rename one."
            )
        loaded += [
            confound_variable(name, table, columns[name], info) for name in touched if table
        ]
        untouched = [name for name in columns if name not in touched]
        where = " or ".join(str(x) for x in (path, source.confounds) if x)
        variables = Variables(loaded, node, where, notes)
        for instruction in self._instructions:
            variables.apply(instruction)
            untouched *= instruction.name != "Select"
        if unmarked := [
            name
            for name in self._hrf_variables
            if not any(is_convolved(variables.by_name[x]) for x in variables.matching(name))
        ]:
            variables.apply(Instruction({"Name": "Convolve", "Input": unmarked}, node))

        design = RunDesign(node, self._options, self._high_pass, path, table, n_volumes, tr)
        unmatched = []
        for pattern in (name for name in node.x if name != ONE):
            own = {name: variables.by_name[name] for name in variables.matching(pattern)}
            plain = [columns[x] for x in untouched if x == pattern or fnmatchcase(x, pattern)]
            design.columns.extend(plain)
            for name, variable in own.items():
                if is_convolved(variable):
                    design.conditions[name] = variable
                elif variables.has_level.get(name, True):
                    design.transformed[name] = variable
            unmatched += [pattern] * (not (own or plain))
        self.conditions |= dict.fromkeys(design.conditions)
        self.confounds |= dict.fromkeys([*design.transformed, *design.columns])
        for name, is_found in variables.has_level.items():
            self._has_level[name] = is_found or self._has_level.get(name, False)
        self._check_unmatched(unmatched, where, notes)
        convolved = [name for name, own in variables.by_name.items() if is_convolved(own)]
        unused = variables.unused_levels + [x for x in convolved if x not in design.conditions]
        notes.add(
            "baseline",
            "The model gives no regressor of their own to these events of {runs}: {names}.",
            count=len(unused),
            names=unused,
        )
        if variables.implied:
            notes.add(
                "model-file",
                "Split into their levels, though the model has no Factor for them: {names}.",
                names=variables.implied,
            )
        return design

    def _check_unmatched(self, names: list[str], where: str, notes: Notes) -> None:
        if optional := [name for name in names if _NUMBERED.fullmatch(name) or is_wildcard(name)]:
            notes.add(
                "confounds",
                "Nothing in {runs} matches these entries of X: {names}.",
                names=optional,
            )
        if derivatives := [name for name in names if self._is_derivative(name)]:
            notes.add(
                "model-file", "Derivatives of the HRF are dropped: {names}.", names=derivatives
            )
        if rest := [name for name in names if name not in optional + derivatives]:
            raise self.node.error(
                f"its X has {listed(map(quoted, rest))}, which no transformation makes and which "
                f"is not in {where}. Correct X."
            )
