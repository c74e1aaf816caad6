"""Getting each job into the queue exactly once, through outages and submit limits."""

from collections.abc import Callable
from typing import Any

from .arguments import NO_MEMORY, SbatchArguments
from .backoff import Backoff
from .bundles import Bundle
from .commands import SlurmError, sbatch, schedules_memory, squeue
from .messages import ENDED_STATES, is_about_memory, is_outage, is_submit_limit

_LONGEST_PAUSE = 60


class Submitter:
    """Submit bundles with sbatch. It never sleeps, so the driver watches other jobs between tries.

    ``write`` writes a bundle's files anew, before each call of sbatch.
    """

    def __init__(
        self,
        plugin_args: dict[str, Any],
        arguments: SbatchArguments,
        write: Callable[[Bundle], None],
        notify: Callable[[str], None],
    ) -> None:
        self._arguments, self._write, self._notify = arguments, write, notify
        self._max_tries, self._failures = int(plugin_args.get("max_tries", 10)), 0
        self._pause = Backoff(float(plugin_args.get("retry_timeout", 2)), _LONGEST_PAUSE)
        self._may_be_queued = self._any_accepted = self._told_of_limit = False

    def submit(self, bundle: Bundle) -> int | None:
        """The job's id, or None if the same bundle is to be offered again later."""
        if not self._pause.is_over():
            return None
        try:
            job_id = self._try(bundle)
        except SlurmError as error:
            self._postpone(bundle, str(error))
            return None
        self._failures, self._may_be_queued, self._any_accepted = 0, False, True
        self._pause.reset()
        return job_id

    def note_room_in_queue(self) -> None:
        """Try again soon if we wait at a limit. A job that ends says nothing about an outage."""
        if not self._failures:
            self._pause.reset()

    def _try(self, bundle: Bundle) -> int:
        if self._may_be_queued:
            for job_id, entry in squeue().items():
                if entry.script == bundle.script:
                    return job_id
            self._may_be_queued = False
        self._write(bundle)
        try:
            return sbatch(self._arguments.for_job(bundle), bundle.script)
        except SlurmError as error:
            ours_refused = is_about_memory(str(error)) and self._arguments.adds_memory(bundle)
            # Where memory is scheduled, the job is too large and would only be killed later.
            if not ours_refused or schedules_memory():
                raise
        self._notify("This cluster does not schedule memory, so jobs are submitted without --mem.")
        self._arguments.request_memory = False
        return self._try(bundle)

    def _postpone(self, bundle: Bundle, message: str) -> None:
        """Plan the next try, or raise if there is to be none."""
        self._pause.begin()
        at_limit, one_line = is_submit_limit(message), " ".join(message.split())
        if at_limit and (self._any_accepted or _has_other_jobs()):
            if not self._told_of_limit:
                self._notify(f"The queue is full; jobs will follow as others end. {one_line}")
            self._told_of_limit = True
            return
        self._may_be_queued |= not at_limit and is_outage(message)
        refusal = f"Node {bundle.name} could not be submitted"
        if not (at_limit or self._may_be_queued):
            if is_about_memory(message) and self._arguments.adds_memory(bundle):
                message += f"\nGive your own --mem in the sbatch arguments, or {NO_MEMORY}."
            raise SlurmError(f"{refusal}:\n{message}") from None
        self._failures += 1
        if self._failures > self._max_tries:
            advice = "the queue has room and your account is open" if at_limit else "SLURM answers"
            raise SlurmError(
                f"{refusal} (tries: {self._failures}):\n{message}\nRun again once {advice}."
            ) from None
        self._notify(f"Submitting will be tried again in {self._pause.seconds:g} s. {one_line}")


def _has_other_jobs() -> bool:
    """Whether the user has jobs. If not, the limit may be 0, as sites set for a closed account."""
    try:
        return any(entry.state not in ENDED_STATES for entry in squeue().values())
    except SlurmError:
        return False
