"""The nodes of one SLURM job, and the files through which the driver and that job talk."""

import json
import os
import pickle
import shlex
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from .job import NODES_FILE, outcome_file
from .job import __file__ as job_program


class Bundle:
    """Hold what one job runs in turn: a node, or some items of one MapNode.

    Parameters
    ----------
    nodes
        By task: the number by which Nipype asks for a node's result.
    batch_dir
        Each submission gets a folder in it, for its nodes, script and log.
    """

    def __init__(self, nodes: dict[int, Any], batch_dir: Path) -> None:
        self.tasks, self.nodes = list(nodes), list(nodes.values())
        self.node_names = [node_name(node, batch_dir) for node in self.nodes]
        self.name = self.node_names[0] + (f"+{len(nodes) - 1}" if len(nodes) > 1 else "")
        self.folder = self._new_folder(batch_dir)

    @property
    def script(self) -> Path:
        return self.folder / "job.sh"

    @property
    def log_file(self) -> Path:
        return self.folder / "job.log"

    def write(self, template: str, updatehash: bool) -> None:
        """Prepare a submission. An earlier one that SLURM runs after all finds nothing to do."""
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder = self._new_folder(self.folder.parent)
        self.folder.mkdir()
        outcome_file(self.folder).parent.mkdir(exist_ok=True)
        with (self.folder / NODES_FILE).open("wb") as stream:
            pickle.dump([str(Path(entry).absolute()) for entry in sys.path], stream)
            pickle.dump((self.nodes, updatehash), stream)
        command = shlex.join([sys.executable, "-P", job_program, str(self.folder)])
        self.script.write_bytes(os.fsencode(f"{template.rstrip()}\nexec {command}\n"))

    def outcome(self) -> dict[str, Any] | None:
        """What the job wrote as it ended."""
        try:
            return dict(json.loads(outcome_file(self.folder).read_bytes()))
        except FileNotFoundError:
            return None

    def first_without_result(self) -> int | None:
        """The index of the first node whose result this host cannot see."""
        missing = (n for n, node in enumerate(self.nodes) if not _is_visible(result_file(node)))
        return next(missing, None)

    def log_tail(self, chosen: list[Path]) -> str:
        """The last lines that the job printed: to a log that the user has chosen, or to ours."""
        logs = [*chosen, self.log_file]
        for path in filter(_is_visible, logs):
            lines = path.read_text(errors="replace").splitlines() if path.is_file() else []
            return "\n".join([f"The end of {path}:", *lines[-10:]])
        return f"There is no {logs[0]}. Check that the compute nodes can write to its folder."

    def _new_folder(self, batch_dir: Path) -> Path:
        return batch_dir / f"{self.nodes[0].name}-{uuid.uuid4().hex[:12]}"


def split_evenly(nodes: dict[int, Any], most_jobs: float) -> Iterator[dict[int, Any]]:
    """Share nodes, given by task, among as many jobs as are allowed."""
    items, count = list(nodes.items()), int(min(len(nodes), most_jobs))
    for start, stop in pairwise(len(items) * n // count for n in range(count + 1)):
        yield dict(items[start:stop])


def withdraw(folder: Path) -> None:
    """Delete a job's nodes and outcome, leaving its script and log. A running job then exits."""
    (folder / NODES_FILE).unlink(missing_ok=True)
    outcome_file(folder).unlink(missing_ok=True)


def result_file(node: Any) -> Path:
    """Where Nipype stores a node's outputs."""
    return Path(node.output_dir(), f"result_{node.name}.pklz")


def node_name(node: Any, batch_dir: Path) -> str:
    """Name a node by its folder, since ``fullname`` mixes up iterables and MapNodes' items."""
    folder, work_dir = Path(node.output_dir()), batch_dir.parents[1]
    if not folder.is_relative_to(work_dir):
        return str(node.fullname)
    return ".".join(part for part in folder.relative_to(work_dir).parts if part != "mapflow")


def _is_visible(path: Path) -> bool:
    """Whether a file that another host may just have written exists.

    NFS remembers for up to a minute what a folder held and lacked, unless the folder is opened.
    """
    for folder in reversed(path.parents):
        with suppress(OSError):
            os.scandir(folder).close()
    return path.exists()
