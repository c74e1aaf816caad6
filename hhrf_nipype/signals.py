"""Ending on Ctrl-C, SIGTERM and SIGHUP: always, with their status, and after cleaning up."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_REPEAT_SECONDS = 0.2


@contextmanager
def exiting_on_signals() -> Iterator[None]:
    """Leave by KeyboardInterrupt on Ctrl-C, and by SystemExit(128 + its number) on another signal.

    An exception that a handler raises may never arrive: Python drops it within a finaliser, and
    Nipype turns it into a node's failure. So a timer raises it again until the block is left,
    and it takes the place of any other error. Code that is cleaning up is not interrupted.
    """
    stops: list[BaseException] = []
    replaced: dict[int, Any] = {}
    callers_timer = 0.0, 0.0

    def stop(number: int, _frame: object) -> None:
        nonlocal callers_timer
        if not stops:
            is_ctrl_c = number == signal.SIGINT
            stops.append(KeyboardInterrupt() if is_ctrl_c else SystemExit(128 + number))
            replaced[signal.SIGALRM] = signal.signal(signal.SIGALRM, stop)
            callers_timer = signal.setitimer(signal.ITIMER_REAL, _REPEAT_SECONDS, _REPEAT_SECONDS)
        elif sys.exception() is not None:
            return
        raise stops[0]

    def report_unraisable(unraisable: Any) -> None:
        if unraisable.exc_value not in stops:
            earlier_hook(unraisable)

    # A caller's own handlers stay, as do those of an outer block.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        is_default = signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler)
        if is_default and threading.current_thread() is threading.main_thread():
            replaced[number] = signal.signal(number, stop)
    earlier_hook = sys.unraisablehook
    if replaced:
        sys.unraisablehook = report_unraisable
    try:
        yield
        if stops:
            raise stops[0]
    except BaseException as error:
        if not stops or error is stops[0]:
            raise
        stops[0].__notes__ = getattr(error, "__notes__", [])
        raise stops[0] from None
    finally:
        if stops:
            signal.setitimer(signal.ITIMER_REAL, *callers_timer)
        if replaced:
            sys.unraisablehook = earlier_hook
        for own, handler in replaced.items():
            signal.signal(own, handler or signal.SIG_DFL)
