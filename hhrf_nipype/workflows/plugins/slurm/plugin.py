"""A SLURM plugin that requests each node's resources and never mistakes failure for success."""

import itertools
import math
import time
import traceback
from collections import defaultdict, deque
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from nipype import logging
from nipype.pipeline.plugins import SLURMPlugin

from ....errors import InputError
from ....interfaces.base import Step
from ....signals import exiting_on_signals
from ..driver import sole_driver
from .arguments import SbatchArguments
from .bundles import Bundle, node_name, result_file, split_evenly, withdraw
from .commands import SlurmError
from .orphans import abandon_jobs, log_warning, stop_orphans
from .submitter import Submitter
from .watcher import Failure, Watcher

logger = logging.getLogger("nipype.workflow")

JOBS_PER_MAPNODE = 30
"""For this package's steps, whose items take seconds. Those of others may take hours."""


class HHRFSLURMPlugin(SLURMPlugin):
    """Run a workflow's nodes as SLURM jobs, stopping at the first failure.

    Use it as ``workflow.run(plugin=HHRFSLURMPlugin(plugin_args={"sbatch_args": "--time=30"}))``.
    The manual lists :ref:`all its arguments <slurm-arguments>`.
    """

    def __init__(self, plugin_args: dict[str, Any] | None = None) -> None:
        super().__init__(plugin_args=plugin_args)
        self._arguments = SbatchArguments(self._sbatch_args or "", self._template)
        self._notify = self.plugin_args.get("on_waiting") or log_warning
        # Nipype would count items, and we must see them all before we can bundle them.
        self._max_queued, self.max_jobs = self._read_limit("max_jobs") or math.inf, math.inf
        self._jobs_per_mapnode = self._read_limit("jobs_per_mapnode")

    def run(self, graph: Any, config: dict[str, Any], updatehash: bool = False) -> None:
        if not graph:
            return
        self.pending_tasks: list[tuple[int, int]] = []
        self._tasks = itertools.count(1)
        self._ready: defaultdict[Path, dict[int, Any]] = defaultdict(dict)
        self._unsubmitted: deque[Bundle] = deque()
        self._results: dict[int, dict[str, Any]] = {}
        self._updatehash = updatehash
        self._batch_dir = _batch_dir(next(iter(graph)))
        write = partial(Bundle.write, template=self._template, updatehash=updatehash)
        self._submitter = Submitter(self.plugin_args, self._arguments, write, self._notify)
        timeout = float(config["execution"]["job_finished_timeout"])
        self._watcher = Watcher(self.plugin_args, timeout, self._notify)
        for node in graph:
            # Nipype leaves plugin_args on MapNodes, which fail to pickle with a callback inside.
            vars(node).pop("use_plugin", None)
        # A second driver would take this one's jobs for orphans.
        with sole_driver(self._batch_dir, SlurmError), exiting_on_signals():
            stop_orphans(self._batch_dir, self._watcher.squeue_patience, self._notify)
            try:
                super().run(graph, config, updatehash=updatehash)
            except BaseException:
                # SLURM may have accepted this one without telling us.
                if self._unsubmitted:
                    withdraw(self._unsubmitted[0].folder)
                abandon_jobs(self._batch_dir, self._watcher.jobs, self._notify)
                raise

    def _read_limit(self, name: str) -> float | None:
        value = self.plugin_args.get(name)
        if value is not None and not value >= 1:
            raise InputError(f"The plugin argument {name} is {value}. Give 1 or more.")
        return value

    def _local_hash_check(self, jobid: int, graph: Any) -> bool:
        if super()._local_hash_check(jobid, graph):
            return True
        if self._only_collates(jobid):
            self.procs[jobid].run_without_submitting = True
        return False

    def _only_collates(self, jobid: int) -> bool:
        """Whether this is a MapNode with nothing left to compute.

        One that is serial or has a single item is never expanded, and does its own work.
        """
        if jobid not in self.mapnodes or self._updatehash:
            return False
        node = self.procs[jobid]
        reruns = node.interface.always_run if node.overwrite is None else node.overwrite
        subnodes = (self.procs[sub] for sub, owner in self.mapnodesubids.items() if owner == jobid)
        return not reruns and all(all(subnode.is_cached()) for subnode in subnodes)

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        """Only set the node aside, with the other items of its MapNode."""
        if not updatehash:
            result_file(node).unlink(missing_ok=True)
        task, folder = next(self._tasks), Path(node.output_dir())
        is_item = folder.parent.name == "mapflow" and node.name.startswith("_")
        self._ready[folder.parent if is_item else folder][task] = node
        return task

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        """Return only once a job has ended, as each of Nipype's rounds walks over all items."""
        super()._send_procs_to_workers(updatehash=updatehash, graph=graph)
        self._bundle_ready_nodes()
        while self.pending_tasks:
            self._submit_bundles()
            for ended in self._watcher.poll():
                self._record(ended)
            if self._results:
                return
            time.sleep(float(self._config["execution"]["poll_sleep_duration"]))

    def _bundle_ready_nodes(self) -> None:
        for nodes in self._ready.values():
            is_ours = isinstance(next(iter(nodes.values())).interface, Step)
            most_jobs = self._jobs_per_mapnode or (JOBS_PER_MAPNODE if is_ours else math.inf)
            for some in split_evenly(nodes, most_jobs):
                self._unsubmitted.append(Bundle(some, self._batch_dir))
        self._ready.clear()

    def _submit_bundles(self) -> None:
        while self._unsubmitted and len(self._watcher.jobs) < self._max_queued:
            job_id = self._submitter.submit(self._unsubmitted[0])
            if job_id is None:
                return
            logger.info("Node %s is SLURM job %d.", self._unsubmitted[0].name, job_id)
            self._watcher.add(job_id, self._unsubmitted.popleft())

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        return self._results.get(taskid)

    def _record(self, ended: Bundle | Failure) -> None:
        if isinstance(ended, Failure):
            self._results[ended.task] = {"result": None, "traceback": [ended.message]}
            return
        withdraw(ended.folder)
        self._results.update({task: {"result": None, "traceback": None} for task in ended.tasks})
        self._submitter.note_room_in_queue()

    def _clear_task(self, taskid: int) -> None:
        del self._results[taskid]

    def _clean_queue(
        self, jobid: int, graph: Any, result: dict[str, Any] | None = None
    ) -> NoReturn:
        """Stop the run. Nipype would go on, and forget failures of nodes run in the driver."""
        node = self.procs[jobid]
        if result is not None:
            message = "".join(result["traceback"])
        else:
            message = f"Node {node_name(node, self._batch_dir)} failed.\n{traceback.format_exc()}"
        if self._status_callback:
            self._status_callback(node, "exception")
        self._report_crash(node, {"result": None, "traceback": [message]})
        raise SlurmError(message) from None


def _batch_dir(node: Any) -> Path:
    """The folder where Nipype's own batch plugins keep their scripts."""
    node.output_dir()  # Makes up a base_dir if there is none.
    folder = Path(node.base_dir, node.fullname.partition(".")[0], "batch").resolve()
    folder.mkdir(parents=True, exist_ok=True)
    return folder
