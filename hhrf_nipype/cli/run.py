"""The ``hhrf`` command."""

import gc
import io
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence

from ..errors import InputError
from ..signals import exiting_on_signals
from .failures import RunError
from .parser import parse

_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    That is 2 for bad input, 128 plus the number of a signal, and 1 for any other failure.
    """
    parsed = parse(list(sys.argv[1:] if arguments is None else arguments))
    return exit_status(lambda: launch(parsed))


def exit_status(work: Callable[[], None]) -> int:
    """Do a command's work, and tell of a failure or an interruption without a traceback."""
    _prepare_environment()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal's encoding lacks must not end the run.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with exiting_on_signals():
            work()
    except InputError as error:
        return _failed(str(error), error, 2)
    except RunError as error:
        return _failed(f"the analysis did not finish.\n{error}", error, 1)
    except (KeyboardInterrupt, SystemExit) as error:
        status = int(getattr(error, "code", 128 + signal.SIGINT))
        return _failed("interrupted. Run the same command again to resume.", error, status)
    return 0


def launch(parsed: Namespace) -> None:
    """Import the libraries, which must wait until the environment is set, and run the analysis."""
    # Importing makes many objects and no garbage, so looking for it would be wasted time.
    gc.disable()
    try:
        from . import launch as module
    finally:
        gc.enable()
    module.launch(parsed)


def _failed(message: str, error: BaseException, status: int) -> int:
    print(f"hhrf: {message}", *sorted(getattr(error, "__notes__", [])), sep="\n", file=sys.stderr)
    return status


def _prepare_environment() -> None:
    """No telemetry, and no thread pools beside our processes. Call it before importing NumPy."""
    os.environ["NIPYPE_NO_ET"] = "1"
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, "1")
