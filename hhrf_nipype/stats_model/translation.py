"""What a model file does at each stage of building a study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import InputError, collecting
from ..io.formats.bids_names import RUN_ENTITIES, Layout
from ..io.study.description import Study, Subject
from ..io.study.filters import subject_labels
from ..io.study.participant_tables import Participants
from ..io.study.participants import all_covariates
from ..io.study.run_reader import RunSource
from ..model.subject.conditions import split_runs
from ..notes import Notes, listed, quoted
from ..options import InputOptions
from ..phrases import weighted_sum
from . import contrast_flow as flow
from . import group_nodes
from .attributes import RunAttributes
from .differences import note_differences
from .instructions import centring_steps, columns_for, input_names, instructions_of
from .nodes import ONE, Node, build_graph, check_options, labels_by_entity
from .run_node import RunNode, high_pass_of
from .run_sets import RunSets, kept_entities, passes_filters
from .schema import read_model
from .selection import options_for_model


class StatsModel:
    """Translate the BIDS Stats Model that ``given.stats_model`` names.

    Faults of the file or the flags raise InputError at once. Find the runs by ``options``, then
    use ``run_node.attach``, `filter_runs`, `participant_columns` and `apply`, in that order.
    """

    def __init__(self, given: InputOptions, notes: Notes) -> None:
        self._file, self._notes = Path(str(given.stats_model)).absolute(), notes
        self._model = read_model(self._file, notes)
        self._root, *self._later = build_graph(self._model, self._file, notes)
        self._leaves = [node for node in [self._root, *self._later] if not node.children]
        problems: list[str] = []
        with collecting(problems):
            self.run_node = RunNode(self._root, given)
        for node in [self._root, *self._later]:
            with collecting(problems):
                check_options(node)
                instructions_of(node)
        with collecting(problems):
            self.input = wanted = labels_by_entity(self._model.Input or {})
            self.options = options_for_model(self._file, wanted, high_pass_of(self._root), given)
        if problems:
            raise InputError(*problems)
        self._columns: dict[str, str] = {}
        """By the model's spelling, the columns of participants.tsv that it uses."""
        self._participants = Participants([])
        self._lines: list[str] = []

    @property
    def provenance(self) -> dict[str, object]:
        """For the record of the analysis; ``translation`` is what ``--dry-run`` prints."""
        return {"name": self._model.Name, "file": str(self._file), "translation": self._lines}

    def mention_input(self, problems: Sequence[str]) -> list[str]:
        """Add to problems with the choice of files, which name flags, that the Input chose."""
        origin = f" The Input of {self._file.name} takes the place of those flags."
        return [problem + origin * bool(self._model.Input) for problem in problems]

    def filter_runs(self, sources: Sequence[RunSource]) -> list[RunSource]:
        """Keep the runs that the edges let through to some result."""
        kept = [x for x in sources if any(passes_filters(n, x.entities) for n in self._leaves)]
        if sources and not kept:
            raise self._leaves[0].error("its edges let no run through. Correct their Filter.")
        if len(kept) < len(sources):
            names = sorted({x.name for x in sources} - {x.name for x in kept})
            self._notes.add_sentence(
                "left-out", f"Left out by the model's edges: {listed(names, 20)}."
            )
        return kept

    def participant_columns(self, participants: Participants) -> list[str]:
        """Find the columns of participants.tsv that any node needs, and keep them for `apply`."""
        self._participants = participants
        own_words = {*RUN_ENTITIES, "contrast"}
        is_asked = any({*x.group_by, *x.filter, *x.x} - own_words - {ONE} for x in self._later)
        columns = participants.columns if is_asked else []
        for node in self._later:
            keys = [x for x in [*node.group_by, *node.filter] if x not in own_words]
            found = columns_for(keys, columns)
            if unknown := [name for name in keys if name not in found]:
                raise node.error(
                    f"it groups or filters by {listed(map(quoted, unknown))}, which is no entity "
                    "of a run and no column of participants.tsv. Correct the name."
                )
            if node.is_across_subjects:
                found |= columns_for(input_names(instructions_of(node), node.x), columns)
            self._columns |= found
        return list(dict.fromkeys(self._columns.values()))

    def apply(self, study: Study, raw: Layout) -> Study:
        """Split the study's conditions by set of runs, and add its contrasts and group design."""
        root, subjects = self._root, self._filter_subjects(study.subjects)
        study = self.run_node.drop_zero_durations(replace(study, subjects=subjects))
        contrasts = self.run_node.contrasts(study.conditions)
        names = {x.name for x in contrasts}
        names |= {x.name for node in self._later if node.children for x in node.contrasts([])}
        names.discard(ONE)
        attributes = RunAttributes(raw)
        within, between = self._classify_predictors(study, names, attributes)
        run_sets = RunSets(self._later, study.subjects, within, attributes)
        study = _split_conditions(study, run_sets)
        self._describe_runs(study, run_sets)

        outputs = {root: flow.run_outputs(root, contrasts, run_sets, study.conditions)}
        results = flow.pool(root, [x for x in outputs[root] if x.is_f or not root.children])
        designs = []
        for node in self._later:
            assert node.parent
            inputs = flow.select_inputs(node, outputs[node.parent])
            if node in between:
                flow.check_one_contrast_each(node, inputs)
                outputs[node] = flow.pool(node, inputs, kept_entities(node))
                own = [x for x in {*node.x, *names} if all(y.is_called(x) for y in inputs)]
                everyone = self._covariates(node, subjects)
                designs.append(
                    group_nodes.node_design(
                        node, subjects, everyone, self._columns, between[node], own
                    )
                )
            else:
                outputs[node] = flow.node_outputs(node, inputs, run_sets.columns.get(node, ()))
            last = [x for x in outputs[node] if x.is_f or not node.children]
            results += flow.pool(node, last, kept_entities(node))
        named = flow.name_results(results, study.conditions)
        note_differences(study, run_sets, outputs, results)
        self._lines += [
            f"contrast {name} = {'; '.join(map(weighted_sum, x.rows))} "
            f"(node {quoted(x.node.name)})"
            for name, x in named.items()
        ]
        definitions = {name: x.rows if x.is_f else x.rows[0] for name, x in named.items()}
        return self._add_group_design(replace(study, contrasts=definitions), designs)

    def _covariates(self, node: Node, subjects: list[Subject]) -> Mapping[str, Mapping[str, Any]]:
        """Return the covariates that a node transforms: everyone's if it centres them."""
        if self._participants.paths and centring_steps(node):
            wanted = subject_labels(self.options)
            return all_covariates(self._participants, subjects, wanted, self._notes)
        return {subject.label: subject.covariates for subject in subjects}

    def _filter_subjects(self, subjects: list[Subject]) -> list[Subject]:
        keeps = partial(group_nodes.keeps_subject, columns=self._columns)
        kept = [x for x in subjects if any(keeps(node, x) for node in self._leaves)]
        for node in self._leaves:
            if subjects and not any(keeps(node, x) for x in subjects):
                raise node.error("its edges let no subject through. Correct their Filter.")
        if names := sorted({x.label for x in subjects} - {x.label for x in kept}):
            gone = listed((f"sub-{label}" for label in names), 20)
            self._notes.add_sentence("left-out", f"Left out by the model's edges: {gone}.")
        return kept

    def _classify_predictors(
        self, study: Study, contrasts: set[str], attributes: RunAttributes
    ) -> tuple[dict[Node, tuple[list[str], dict[str, str]]], dict[Node, dict[str, str]]]:
        """Sort the nodes by whether X varies within or between subjects, with its columns."""
        within, between = {}, {}
        for node in self._later:
            x = [
                name
                for name in node.x
                if name != ONE
                and (name in self._columns or not _is_contrast(name, node, contrasts))
            ]
            names = input_names(instructions_of(node), x)
            columns = list(self._columns) if node.is_across_subjects else []
            of_subjects = columns_for(names, columns)
            others = [name for name in names if not columns_for([name], list(of_subjects))]
            of_runs = attributes.columns_for(others, study.runs)
            if of_subjects and x and (of_runs or len(set(node.x) - {ONE, *x}) > 1):
                raise node.error(
                    f"its X mixes what differs between subjects ({listed(of_subjects)}) with what "
                    "differs within them. Form the contrast within subjects in a node before it."
                )
            if of_subjects and x:
                between[node] = {name: self._columns[name] for name in of_subjects}
            elif x:
                within[node] = x, of_runs
        return within, between

    def _add_group_design(self, study: Study, designs: Sequence[group_nodes.NodeDesign]) -> Study:
        with_design = [design.node for design in designs]
        means = [node for node in self._leaves if node not in with_design]
        groups = group_nodes.groups_from_nodes(means, study.subjects, self._columns)
        design = None
        if designs:
            groups = groups or group_nodes.groups_from_design(designs[0], study.subjects)
            design = group_nodes.group_design(designs, groups)
            terms = [(key["term"], rows) for key, rows in design.contrasts if "term" in key]
            self._lines += [
                f"term {term} = "
                + "; ".join(weighted_sum(dict(zip(design.columns, x, strict=True))) for x in rows)
                for term, rows in terms
            ]
            designs[0].node.warn(
                f"its contrasts are the maps of the terms {listed(dict(terms), 40)}, for every "
                "contrast and with variances that may differ between subjects. Maps of no term "
                "are plain means."
            )
        subjects = [
            replace(subject, group=groups[j] if groups else None, covariates={})
            for j, subject in enumerate(study.subjects)
        ]
        return replace(study, subjects=subjects, group_design=design)

    def _describe_runs(self, study: Study, run_sets: RunSets) -> None:
        run_node = self.run_node
        self._lines += [
            f"conditions: {listed(study.conditions, 40)}",
            f"confounds: {listed(run_node.confounds, 40)}",
            f"drift: {run_node.drift or 'none'}",
        ]
        for label in run_sets.labels.values():
            names = [run.name for run in study.runs if run_sets.label_of(run) == label]
            self._lines.append(
                f"pooled within each subject{f' as {label}' * bool(label)}: {listed(names, 4)}"
            )


def _is_contrast(name: str, node: Node, contrasts: set[str]) -> bool:
    """Whether a name in X is an input contrast's, perhaps as an earlier node extended it."""
    made = {x for instruction in instructions_of(node) for x in instruction.names("output")}
    lengthened = {f"{x}_" for x in contrasts if len(node.path) > 1}
    return name not in made and (
        name in ("contrast", *contrasts)
        or any(fnmatchcase(x, name) for x in contrasts)
        or name.startswith(tuple(lengthened))
    )


def _split_conditions(study: Study, run_sets: RunSets) -> Study:
    if len(run_sets.labels) < 2:
        return study
    labelled = [replace(x, entities={"": run_sets.label_of(x)}) for x in study.runs]
    pairs = zip(study.runs, split_runs(labelled, [""]), strict=True)
    return study.with_runs(replace(run, events=split.events) for run, split in pairs)
