"""Nodes with their options, their resource requests and a cache that can be trusted."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from nipype import MapNode, Node
from nipype.utils.misc import str2bool

from ..interfaces import WriteResults
from ..interfaces.base import warn
from ..io.preflight import Request
from ..notes import Note
from .plugins.slurm.commands import resource_arguments
from .resources import StudySize, memory_gb

_PATHS = {"mask", "atlas", "shape_reference", "output_dir"}
_LISTS_OF_PATHS = {"mesh", "regions"}
_STAMPS = "_stamps.json"


class CheckedNode(Node):
    """Counts as cached only if its files are as it left them, and else drops its old result.

    Nipype looks at the inputs alone, so a file that a purge of scratch space took would end every
    rerun. And its batch plugins take any result file for success, even if the job never started.
    """

    title, is_per_subject = "", False

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        cached, updated = super().is_cached(rm_outdated)
        if updated and self._may_be_reused():
            return cached, updated
        Path(self.output_dir(), f"result_{self.name}.pklz").unlink(missing_ok=True)
        return False, False

    def run(self, updatehash: bool = False) -> Any:
        result = super().run(updatehash)
        if not self._is_intact():
            Path(self.output_dir(), _STAMPS).write_text(self._stamps())
        return result

    def _may_be_reused(self) -> bool:
        return not self.interface.always_run and self._is_intact()

    def _is_intact(self) -> bool:
        try:
            return Path(self.output_dir(), _STAMPS).read_text() == self._stamps()
        except (OSError, ValueError):
            return False

    def _stamps(self) -> str:
        """The sizes and times of the result and the outputs. Nipype's own files start with _."""
        files = sorted(x for x in Path(self.output_dir()).glob("[!_.]*") if x.is_file())
        return json.dumps([[x.name, x.stat().st_size, x.stat().st_mtime_ns] for x in files])


class CheckedMapNode(CheckedNode, MapNode):
    """Counts as cached only if its items are.

    An interrupted parallel run leaves items made from new inputs under the MapNode's old hash.
    Back on the old inputs, Nipype's serial execution would take them for the old results.
    """

    def _may_be_reused(self) -> bool:
        return self._is_intact() and all(all(item.is_cached()) for item in self.get_subnodes())

    def _make_nodes(self, cwd: str | None = None) -> Iterator[tuple[int, Node]]:
        for index, item in super()._make_nodes(cwd):
            # Nipype has no way to choose the items' class.
            item.__class__ = CheckedNode
            yield index, item


class WritingNode(CheckedNode):
    """Keeps the results from being removed with its own folder, or at the start of a rerun."""

    def run(self, updatehash: bool = False) -> Any:
        folder = Path(self.output_dir())
        if (
            self.parameterization
            and self.inputs.output_dir
            and "output_dir" not in self.input_source
        ):
            cause = (
                f"The model runs under iterables ({'/'.join(self.parameterization)}), and each "
                f"copy replaces the last one's results in {self.inputs.output_dir}."
            )
            warn([Note.of("overwritten-iterables", cause)])
        is_removed = str2bool(self.config["execution"].get("remove_node_directories", False))
        if is_removed and not self.inputs.output_dir:
            self.inputs.output_dir = str(folder.with_name("hhrf"))
        if not self.inputs.output_dir and folder.exists():
            # Nipype empties the folder before a run, unless it takes that for the resuming of an
            # unfinished one. So leave the mark of one.
            self.interface._can_resume = True
            for path in folder.glob("_0x*.json"):
                path.unlink()
            (folder / f"_0x{self._get_hashval()[1]}_unfinished.json").touch()
        return super().run(updatehash)


class NodeMaker:
    """Make the nodes of one workflow, giving each the options that it has a trait for."""

    def __init__(self, request: Request, size: StudySize, chunk_size: int) -> None:
        self.request, self.inference = request, request.inference
        self._memory_gb = memory_gb(size, request.model, request.inference, chunk_size)
        values = {
            "shape_reference": request.shape_reference,
            "output_dir": request.output_dir,
            "chunk_size": chunk_size,
            **asdict(request.images),
            **asdict(request.model),
            **asdict(request.inference),
        }
        self._values = {
            name: str(Path(value).absolute()) if name in _PATHS else value
            for name, value in values.items()
            if value is not None
        }
        for name in self._values.keys() & _LISTS_OF_PATHS:
            self._values[name] = [str(Path(x).absolute()) for x in getattr(request.images, name)]

    def __call__(
        self,
        interface: Any,
        name: str,
        title: str = "",
        chunks: Sequence[str] = (),
        subjects: Sequence[str] = (),
    ) -> Node:
        """Make the node of a step.

        Parameters
        ----------
        title
            What the command prints as it starts. A node without one is trivial, and gets no job.
        chunks, subjects
            The inputs to map over, for a step that runs once per chunk or once per subject.
        """
        shared = self._values.keys() & interface.inputs.copyable_trait_names()
        interface.inputs.trait_set(**{key: self._values[key] for key in shared})
        if title:
            usual = self._memory_gb["subject" if subjects else "chunk"]
            arguments = {"name": name, "mem_gb": self._memory_gb.get(name, usual), "n_procs": 1}
            if iterfield := [*chunks, *subjects]:
                node = CheckedMapNode(interface, iterfield, **arguments)
            else:
                kind = WritingNode if isinstance(interface, WriteResults) else CheckedNode
                node = kind(interface, **arguments)
            node.title, node.is_per_subject = title, bool(subjects)
            node.plugin_args = {"sbatch_args": resource_arguments(node.mem_gb, node.n_procs)}
        else:
            node = CheckedNode(interface, name, mem_gb=0.2, n_procs=1, run_without_submitting=True)
        # Nipype would delete the sidecars and tables that no later node asks for, and rerun a
        # node when one more of its outputs is connected. A parent workflow's settings replace a
        # nested one's, but not a node's.
        node.config = {"execution": {"remove_unnecessary_outputs": False}}
        return node
