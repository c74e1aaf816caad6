"""Orphans: the jobs that no driver waits for any more."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from nipype import logging

from .bundles import withdraw
from .commands import SlurmError, scancel, squeue
from .job import NODES_FILE, WATCH_SECONDS
from .messages import ENDED_STATES

log_warning: Callable[[str], None] = logging.getLogger("nipype.workflow").warning


def stop_orphans(
    batch_dir: Path, patience: float = 600, on_waiting: Callable[[str], None] = log_warning
) -> None:
    """End the jobs of a driver that was killed, and wait until they can write no more.

    This works without SLURM too, which is not called unless a job is unaccounted for.

    Parameters
    ----------
    patience
        Seconds to wait for the jobs to leave the queue, before raising ``SlurmError``.
    """
    if not any(batch_dir.glob(f"*/{NODES_FILE}")):
        return
    deadline, pause = time.monotonic() + patience, 0.5
    try:
        if orphans := _live_jobs(batch_dir):
            on_waiting(f"Cancelling jobs left by an earlier run: {orphans}.")
        while orphans and time.monotonic() <= deadline:
            scancel(orphans)
            time.sleep(pause)
            orphans, pause = _live_jobs(batch_dir), min(2 * pause, 30)
    except SlurmError as error:
        _withdraw_all(batch_dir)
        on_waiting(f"Any SLURM jobs left by an earlier run will now end by themselves. ({error})")
        time.sleep(3 * WATCH_SECONDS)
        return
    if orphans:
        raise SlurmError(
            f"Jobs {orphans} of an earlier run in {batch_dir.parent} do not stop. "
            "Run again once they have left the queue."
        )
    _withdraw_all(batch_dir)


def abandon_jobs(batch_dir: Path, known: Iterable[int], notify: Callable[[str], None]) -> None:
    """Cancel a failed run's jobs without waiting for them."""
    outstanding = list(known)
    # Only the queue knows of a job whose sbatch was interrupted before it gave an id.
    with suppress(SlurmError):
        outstanding = _live_jobs(batch_dir)
    try:
        scancel(outstanding)
    except SlurmError as error:
        _withdraw_all(batch_dir)
        notify(f"Jobs {outstanding} could not be cancelled, and will end by themselves. ({error})")


def _live_jobs(batch_dir: Path) -> list[int]:
    """Jobs of this work folder, known by their scripts: SLURM reuses ids."""
    return [
        job_id
        for job_id, entry in squeue().items()
        if entry.state not in ENDED_STATES and entry.script.parent.parent == batch_dir
    ]


def _withdraw_all(batch_dir: Path) -> None:
    for path in batch_dir.glob(f"*/{NODES_FILE}"):
        withdraw(path.parent)
