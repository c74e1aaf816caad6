"""MultiProc as the command runs it: no idle workers, and no hang or orphan when one side dies."""

import logging
import multiprocessing
import os
import signal
import threading
import traceback
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from nipype.pipeline.plugins import MultiProcPlugin

from .allowance import granted_cpus, granted_memory_gb

_LOGGERS = ("nipype", "nipype.workflow", "nipype.interface", "nipype.utils")


class LocalPlugin(MultiProcPlugin):
    """Run nodes in a pool of processes, without polling: ``poll_sleep_duration`` can be 0.

    Parameters
    ----------
    plugin_args
        MultiProc's. By default ``n_procs`` and ``memory_gb`` keep to what this process is granted.
    """

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__({"n_procs": granted_cpus(), "raise_insufficient": False} | plugin_args)
        if "memory_gb" not in plugin_args:
            self.memory_gb: float = min(self.memory_gb, granted_memory_gb())
        self.pool.shutdown()  # type: ignore[has-type]
        levels = {name: logging.getLogger(name).level for name in _LOGGERS}
        self.pool = ProcessPoolExecutor(
            self.processors, initializer=_start_worker, initargs=(levels,)
        )
        # One job waits in the pool's queue, so a worker need not wait for the driver.
        self.processors += 1

    def run(self, graph: Any, config: dict[str, Any], updatehash: bool = False) -> None:
        others = set(multiprocessing.active_children())
        try:
            super().run(graph, config, updatehash=updatehash)
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            self.pool.shutdown(cancel_futures=True)
            raise

    def _async_callback(self, future: Any) -> None:
        """Results are taken from the futures themselves."""

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        future = self._task_obj[taskid]
        if not future.done():
            return None
        if error := future.exception():
            # Nipype's worker also raises if it cannot store a node's failure, as on a full disk.
            lines = traceback.format_exception(error)
            if isinstance(error, BrokenProcessPool):
                lines = [f"A worker process died ({error}) Was it out of memory?"]
            return {"result": None, "traceback": lines}
        return dict(future.result())

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        before = (len(self.procs), self.proc_done.sum())
        super()._send_procs_to_workers(updatehash=updatehash, graph=graph)
        if before == (len(self.procs), self.proc_done.sum()):
            wait(self._task_obj.values(), timeout=1, return_when=FIRST_COMPLETED)


def _start_worker(log_levels: dict[str, int]) -> None:
    # Unless it was forked, a worker has imported Nipype anew, which then logs every step.
    for name, level in log_levels.items():
        logging.getLogger(name).setLevel(level)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_die_with_driver, daemon=True).start()


def _die_with_driver() -> None:
    """A worker that outlived its driver could write into the next run's work folder."""
    multiprocessing.parent_process().join()  # type: ignore[union-attr]
    os._exit(1)
