"""Finding out how submitted jobs fare."""

import math
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from .backoff import Backoff
from .bundles import Bundle
from .commands import QueueEntry, SlurmError, error_logs, squeue
from .job import outcome_file
from .messages import ABORTED_STATES, ENDED_STATES, RUNNING_STATES, cure_for, is_held

FAULT_PATIENCE = 300
"""Seconds until a reason with a cure is believed. The scheduler revises them every minute."""
PATIENCE = 7 * 24 * 3600
"""Seconds to wait for any other reason. A week outlasts busy days and a cluster's maintenance."""


class Failure(NamedTuple):
    task: int
    message: str


@dataclass
class _Job:
    id: int
    bundle: Bundle
    state: str | None = "PENDING"
    """As squeue last reported it; None once squeue no longer lists the job."""
    reason: str = ""
    """Why it waits, with its state unless that is PENDING. It may be any text."""
    cure: str | None = None
    is_stuck: bool = False
    since: float = 0.0
    """When it ended; or else when its cure changed, or any job of the run was seen to run."""

    @property
    def has_ended(self) -> bool:
        return self.state is None or self.state in ENDED_STATES

    def update(self, entry: QueueEntry | None, any_runs: bool) -> None:
        before, patience = (self.has_ended, self.cure), math.inf
        self.state, self.reason, self.cure = entry.state if entry else None, "", None
        if entry and entry.state not in ENDED_STATES | RUNNING_STATES:
            words = [x for x in (entry.state, entry.reason) if x not in ("PENDING", "None")]
            self.reason, self.cure = ": ".join(words), cure_for(entry)
            patience = 0 if is_held(entry) else FAULT_PATIENCE if self.cure else PATIENCE
        if before != (self.has_ended, self.cure) or (any_runs and not self.has_ended):
            self.since = time.monotonic()
        self.is_stuck = time.monotonic() - self.since >= patience

    def failure(self, what: str, details: str | None = None, index: int | None = None) -> Failure:
        """Blame the node at ``index``, by default the one that the job had come to."""
        if index is None:
            index = self.bundle.first_without_result() or 0
        if details is None:
            details = self.bundle.log_tail(error_logs(self.id))
        size = len(self.bundle.nodes)
        summary = f"SLURM job {self.id} of node {self.bundle.node_names[index]} {what}. "
        if size > 1:
            summary += f"That is item {index + 1} of the {size} that this job runs in turn. "
        summary += "The next run resumes from the nodes that finished.\n"
        return Failure(self.bundle.tasks[index], summary + details)


class Watcher:
    """Follow jobs by their files, which show success at once, and by squeue for all else.

    ``timeout`` is Nipype's ``job_finished_timeout``: the seconds to wait for a job's traceback.
    """

    def __init__(
        self, plugin_args: dict[str, Any], timeout: float, notify: Callable[[str], None]
    ) -> None:
        fixed = plugin_args.get("squeue_interval")
        self._pause = Backoff(2, 60) if fixed is None else Backoff(float(fixed), float(fixed))
        self.squeue_patience = float(plugin_args.get("squeue_patience", 600))
        self._file_patience = max(float(plugin_args.get("file_patience", 120)), timeout)
        self._timeout, self._notify = timeout, notify
        self.jobs: dict[int, _Job] = {}
        self._failing_since: float | None = None
        self._reasons_told: set[str] = set()

    def add(self, job_id: int, bundle: Bundle) -> None:
        if self._pause.seconds is None:
            self._pause.begin()
        self.jobs[job_id] = _Job(job_id, bundle, since=time.monotonic())

    def poll(self) -> Iterator[Bundle | Failure]:
        """Yield the jobs that have succeeded or failed since the last call."""
        if not self.jobs:
            return
        if self._pause.is_over():
            self._ask_squeue()
        # Asking for a file too early would make NFS remember that it is missing.
        outcomes = outcome_file(next(iter(self.jobs.values())).bundle.folder).parent
        with os.scandir(outcomes) as entries:
            listed = {entry.name for entry in entries}
        for job in list(self.jobs.values()):
            has_outcome = outcome_file(job.bundle.folder).name in listed
            if result := self._check_job(job, has_outcome or job.has_ended):
                # A job that failed stays, since it may yet have to be cancelled.
                if not isinstance(result, Failure):
                    del self.jobs[job.id]
                yield result

    def _check_job(self, job: _Job, may_have_outcome: bool) -> Bundle | Failure | None:
        outcome = job.bundle.outcome() if may_have_outcome else None
        if outcome and outcome["traceback"]:
            return job.failure("failed", outcome["traceback"], outcome["finished"])
        if outcome and job.bundle.first_without_result() is None:
            return job.bundle
        if job.state in ABORTED_STATES:
            return job.failure(ABORTED_STATES[job.state])
        if job.is_stuck:
            cure = job.cure or "no job has run for a week, so ask the administrators"
            log = "" if job.state in ("PENDING", "RESV_DEL_HOLD") else None
            return job.failure(f"will not start ({job.reason}); {cure}", log)
        # Only a job that may have succeeded is worth a long wait for its files.
        grace = self._timeout if job.state == "FAILED" else self._file_patience
        if job.has_ended and time.monotonic() - job.since > grace:
            return job.failure("ended without a result")
        return None

    def _ask_squeue(self) -> None:
        try:
            queue = squeue()
        except SlurmError as error:
            if self._failing_since is None:
                self._failing_since = time.monotonic()
                self._notify(f"squeue failed and will be tried again: {error}")
            if time.monotonic() - self._failing_since >= self.squeue_patience:
                raise SlurmError(f"squeue keeps failing:\n{error}") from None
            return
        finally:
            self._pause.begin()
        self._failing_since = None
        any_runs = any(queue[x].state in RUNNING_STATES for x in self.jobs if x in queue)
        for job in self.jobs.values():
            job.update(queue.get(job.id), any_runs)
        told = (f"{x.reason}; {x.cure}" if x.cure else x.reason for x in self.jobs.values())
        reasons = Counter(filter(None, told))
        if reasons.keys() - self._reasons_told:
            counts = ", ".join(f"{count} ({reason})" for reason, count in reasons.most_common())
            self._notify(f"Jobs waiting in the queue: {counts}")
        self._reasons_told = set(reasons)
