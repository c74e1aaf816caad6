"""An analysis for each value of an iterable that is neither the subject nor the run.

A JoinNode gathers all that its source iterates over: with subjects and two smoothing widths, each
subject twice. So the graph iterates over the widths again, and each copy picks its own entries.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype import JoinNode, Node, Workflow
from nipype.interfaces.base import DynamicTraitedSpec
from nipype.interfaces.io import IOBase, add_traits
from nipype.interfaces.utility import IdentityInterface

from ..errors import InputError
from ..io.outputs.labels import distinct_labels
from ..notes import listed
from ..sources.contrast_lists import is_collection
from .nodes import NodeMaker

Iterables = tuple[str, Sequence[Any]] | Sequence[tuple[str, Sequence[Any]]]

_BY_ENTRY = [
    *("session_info", "subject_info", "events_files", "functional_runs", "confounds_files"),
    *("mask", "subject_labels", "run_entities", "groups", "repetition_time"),
]
PICKED = [*_BY_ENTRY, "covariates", "contrasts", "f_contrasts"]
"""The inputs that may have a value for each entry of a join."""


def values_by_name(iterables: Iterables | None, taken: Sequence[str]) -> dict[str, list[Any]]:
    """Read iterables in either of Nipype's forms. Their names must not be among the ``taken``."""
    pairs: Any = [iterables] if iterables and isinstance(iterables[0], str) else iterables or []
    found = {}
    for pair in pairs:
        match pair:
            case [str(name), [*values]] if values and len(set(map(str, values))) == len(values):
                found[name] = values
            case _:
                raise InputError(
                    f"iterables has {pair!r}. Give a name and a list of distinct values, such as "
                    "('fwhm', [4, 8])."
                )
        if name in taken or not name.isidentifier():
            raise InputError(f"iterables cannot be named {name!r}. Choose another name.")
    return found


class PickEntries(IOBase):
    """Keep those entries of a join's lists that have the ``wanted_`` value of each iterable."""

    input_spec = output_spec = DynamicTraitedSpec

    def __init__(self, iterables: Mapping[str, list[Any]]) -> None:
        super().__init__()
        self._iterables = iterables
        wanted = [f"wanted_{name}" for name in iterables]
        add_traits(self.inputs, [*PICKED, "output_dir", *iterables, *wanted])

    def _add_output_traits(self, base: Any) -> Any:
        return add_traits(base, [*PICKED, "output_dir"])

    def _list_outputs(self) -> dict[str, Any]:
        given = self.inputs.get_traitsfree()
        keep = self._entries(given)

        def pick(values: Any) -> Any:
            if not isinstance(values, list | tuple) or len(values) != len(keep):
                return values
            return [value for value, is_kept in zip(values, keep, strict=True) if is_kept]

        outputs = {name: given[name] for name in PICKED if name in given}
        for name, values in outputs.items():
            if name == "covariates":
                outputs[name] = {column: pick(own) for column, own in values.items()}
            elif name in _BY_ENTRY or all(map(is_collection, values)):
                outputs[name] = pick(values)
        if "output_dir" in given:
            outputs["output_dir"] = str(Path(given["output_dir"], self._folder(given)))
        return outputs

    def _entries(self, given: Mapping[str, Any]) -> list[bool]:
        """Whether each entry belongs to this analysis."""
        matches = []
        for name in self._iterables:
            joined, wanted = given.get(name), given[f"wanted_{name}"]
            if not isinstance(joined, list | tuple):
                raise InputError(
                    f"inputnode.{name} needs each entry's {name}. Join it with the other lists, "
                    "and connect it."
                )
            if wanted not in joined:
                raise InputError(
                    f"No entry has the {name} {wanted!r}, only "
                    f"{listed(dict.fromkeys(map(repr, joined)))}. Correct iterables."
                )
            matches.append([value == wanted for value in joined])
        return list(map(all, zip(*matches, strict=True)))

    def _folder(self, given: Mapping[str, Any]) -> str:
        """Such as ``_fwhm_4.5``. A DataSink keeps only those folders that start with _."""
        parts = []
        for name, values in sorted(self._iterables.items()):
            labels = distinct_labels(map(str, values), plain=lambda x: re.sub(r"[^\w.]", "", x))
            parts.append(f"_{name}_{labels[str(given[f'wanted_{name}'])]}")
        return "".join(parts)


def iterate(workflow: Workflow, iterables: dict[str, list[Any]], make: NodeMaker) -> Node:
    """Make a group graph run once per value, and return the node that gives the ``PICKED``."""
    inputnode, prepare, read, write, outputnode = map(
        workflow.get_node, ["inputnode", "prepare", "read", "write", "outputnode"]
    )
    source = Node(IdentityInterface(list(iterables)), "hhrf_iterables")
    source.iterables = list(iterables.items())
    pick = make(PickEntries(iterables), "pick")
    # One subject's images of all widths may go at once, so the output waits for every analysis.
    all_read = JoinNode(
        IdentityInterface(["images_read"]), "all_read", source, run_without_submitting=True
    )
    port = [("images_read", "images_read")]
    workflow.disconnect([(read, outputnode, port)])
    workflow.connect(
        [
            (source, pick, [(name, f"wanted_{name}") for name in iterables]),
            (inputnode, pick, [(name, name) for name in [*PICKED, *iterables]]),
            (read, all_read, port),
            (all_read, outputnode, port),
        ]
    )
    if make.request.output_dir:
        workflow.connect([(pick, x, [("output_dir", "output_dir")]) for x in (prepare, write)])
    return pick
