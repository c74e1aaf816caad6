"""The nodes of a model file as a tree, and what can be refused before any data are seen."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, collecting
from ..io.formats.bids_names import ABSENT, unpadded
from ..io.formats.text import tidy
from ..model.contrasts.group_design import level_name
from ..notes import Notes, listed, quoted
from ..options import entity_name

ONE = "intercept"
"""PyBIDS's name for the constant column, which X writes as 1."""
_BRAIN_MASK = {"desc": ["brain"], "suffix": ["mask"], "label": ["brain"]}
_ABOUT_ANY_MASK = ("space", "res", "extension", "datatype")


class Contrast(NamedTuple):
    """One of a node's contrasts."""

    name: str
    rows: list[dict[str, float]]
    """Weights by column; one row unless it is an F contrast."""
    is_f: bool
    is_dummy: bool = False

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row))


@dataclass(eq=False)
class Node:
    """A node, with the one edge that leads to it. Entities are spelt as in file names."""

    spec: Any
    """As bsmschema read it."""
    file: Path
    notes: Notes
    """The study's."""
    parent: Node | None = None
    filter: dict[str, list[str]] = field(default_factory=dict)
    children: list[Node] = field(default_factory=list)

    @property
    def name(self) -> str:
        return str(self.spec.Name)

    @property
    def group_by(self) -> list[str]:
        return list(map(entity_of, self.spec.GroupBy))

    @property
    def x(self) -> list[str]:
        return list(dict.fromkeys(map(_column, self.spec.Model.X)))

    @property
    def path(self) -> list[Node]:
        """The nodes after the run node, up to this one."""
        return [*self.parent.path, self] if self.parent else []

    @property
    def is_across_subjects(self) -> bool:
        return self.parent is not None and "sub" not in self.group_by

    @property
    def has_results(self) -> bool:
        """Whether some of its contrasts go to no child: all of a leaf's, and any F contrast."""
        return not self.children or any(x.is_f for x in self.contrasts([ONE]))

    def contrasts(self, columns: list[str]) -> list[Contrast]:
        """The dummy contrasts and the named ones, for a design with these columns.

        A later node that has neither passes all its columns on.
        """
        named = list(map(self._parse_contrast, self.spec.Contrasts or []))
        dummies = self.spec.DummyContrasts
        if dummies is None and (named or self.parent is None):
            return named
        if dummies is not None and dummies.Contrasts is not None:
            columns = list(map(_column, dummies.Contrasts))
        is_f, taken = dummies is not None and dummies.Test == "F", {x.name for x in named}
        return [Contrast(x, [{x: 1.0}], is_f, True) for x in columns if x not in taken] + named

    def error(self, reason: str) -> InputError:
        """Make the error that refuses this node."""
        return InputError(f"{self.file}, node {quoted(self.name)}: {reason}")

    def warn(self, difference: str, code: str = "model-file") -> None:
        """Warn that the analysis departs from what this node asks."""
        self.notes.add_sentence(code, f"Node {quoted(self.name)}: {difference}")

    def _parse_contrast(self, spec: Any) -> Contrast:
        columns, about = list(map(_column, spec.ConditionList)), f"contrast {quoted(spec.Name)}"
        nested = bool(spec.Weights) and isinstance(spec.Weights[0], list)
        rows = []
        for weights in spec.Weights if nested else [spec.Weights]:
            if len(weights) != len(columns) or len(set(columns)) < len(columns):
                raise self.error(
                    f"{about} has {len(weights)} Weights for {len(set(columns))} different "
                    "entries of its ConditionList. Give one weight for each."
                )
            try:
                numbers = [float(Fraction(weight)) for weight in weights]
            except (ValueError, ZeroDivisionError, OverflowError):
                raise self.error(
                    f"{about} has the Weights {listed(weights)}. Write numbers or fractions, such "
                    'as -1 or "1/3".'
                ) from None
            rows.append({x: weight for x, weight in zip(columns, numbers, strict=True) if weight})
        if not any(rows):
            raise self.error(f"{about} has no weight but 0. Correct it, or remove it.")
        if len(rows) > 1 and spec.Test != "F":
            raise self.error(f"{about} has several rows of Weights. Make its Test F.")
        return Contrast(tidy(spec.Name), list(filter(None, rows)), spec.Test == "F")


def build_graph(model: Any, file: Path, notes: Notes) -> list[Node]:
    """Link the Nodes by the Edges, or else in a chain. Return each after its parent, Run first."""
    nodes = {spec.Name: Node(spec, file, notes) for spec in model.Nodes}
    counts = Counter(spec.Name for spec in model.Nodes)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise nodes[repeated[0]].error("another node has this Name too. Rename one.")
    names = list(nodes)
    edges = [(x.Source, x.Destination, x.Filter) for x in model.Edges or []]
    for source, name, wanted in edges or zip(names, names[1:], [None] * len(names), strict=False):
        if lacking := [x for x in (source, name) if x not in nodes]:
            raise InputError(
                f"{file}: an edge names the node {quoted(lacking[0])}. Choose from: "
                f"{listed(names, 20)}."
            )
        if nodes[name].parent:
            raise nodes[name].error(
                "several edges lead to it, and we can follow only one. Join them into one edge."
            )
        nodes[name].parent, nodes[name].filter = nodes[source], labels_by_entity(wanted or {})
        nodes[source].children.append(nodes[name])
    ordered = [node for node in nodes.values() if node.spec.Level == "Run" and not node.parent][:1]
    if not ordered:
        raise InputError(f"{file} starts with no node of the Level Run. Add one.")
    for node in ordered:
        ordered += node.children
    problems: list[str] = []
    for node in nodes.values():
        with collecting(problems):
            _check_place(node, ordered)
        with collecting(problems):
            _check_contrasts(node)
    if problems:
        raise InputError(*problems)
    return ordered


def check_options(node: Node) -> None:
    """Refuse the options of a node's Model that we cannot follow, and note those we drop."""
    if reasons := _unsupported_options(node):
        raise InputError(*(str(node.error(reason)) for reason in reasons))


def entity_of(word: str) -> str:
    """An entity as file names spell it, in whatever case it was written; or else the word."""
    short = entity_name(word.lower().replace("ceagent", "ce"))
    is_known = short != word.lower() or short in ("run", "task", "space", "contrast")
    return short if is_known else word


def labels_by_entity(wanted: dict[str, list[Any]]) -> dict[str, list[str]]:
    """Spell the entities and values of an Input, a Filter or a Mask as file names do."""
    return {
        entity: [
            unpadded(entity, label_of(x).removeprefix(f"{entity}-")) or ABSENT for x in values
        ]
        for entity, values in zip(map(entity_of, wanted), wanted.values(), strict=True)
    }


def label_of(value: Any) -> str:
    """Name the level that a value stands for: 2.0 is ``2``."""
    return ABSENT if value is None else tidy(level_name(value))


def _column(entry: Any) -> str:
    return ONE if str(entry) in ("1", "True", "Intercept") else tidy(entry)


def _check_place(node: Node, reached: list[Node]) -> None:
    if node.spec.Level == "Run" and node is not reached[0]:
        raise node.error(
            f"it is a second node of the Level Run, beside {quoted(reached[0].name)}, and each "
            "analysis has one design per run. Put it into a file of its own."
        )
    if node not in reached:
        raise node.error("no edges lead to it from the run node. Add one, or remove the node.")
    if node.parent and node.parent.is_across_subjects:
        raise node.error(
            f"it follows {quoted(node.parent.name)}, which has already joined the subjects, and "
            'we test across subjects once. Add "subject" to the GroupBy of that node, or remove '
            "this one."
        )


def _check_contrasts(node: Node) -> None:
    counts = Counter(contrast.name for contrast in node.contrasts([]))
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise node.error(f"two contrasts are named {quoted(repeated[0])}. Rename one.")


def _unsupported_options(node: Node) -> list[str]:
    model, reasons = node.spec.Model, []
    if model.Software:
        node.warn(f"its Software settings ({listed(model.Software)}) do not apply here.")
    if node.parent and model.HRF:
        reasons.append("it has an HRF, but no time series to convolve. Remove that.")
    if not (options := model.Options):
        return reasons
    if node.parent and options.HighPassFilterCutoffHz:
        node.warn("its high-pass filter is dropped, as only runs have time series.")
    if options.LowPassFilterCutoffHz:
        reasons.append(
            "a low-pass filter would bend the estimated HRF and the noise model. Remove "
            "LowPassFilterCutoffHz."
        )
    if options.ReplaceVariables:
        reasons.append("we have no regressors that differ by voxel. Remove ReplaceVariables.")
    if options.Aggregate not in (None, "none"):
        reasons.append("we do not read Aggregate. Remove it, and give --atlas and --region-means.")
    mask = labels_by_entity(options.Mask or {})
    if any(mask[x] != _BRAIN_MASK.get(x) for x in mask if x not in _ABOUT_ANY_MASK):
        reasons.append("its Mask is not the runs' brain mask. Remove it, and give it as --mask.")
    return reasons
