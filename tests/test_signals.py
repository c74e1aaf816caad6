"""A signal ends the block with its own status, whatever becomes of the handler's exception."""

import signal
import time
from contextlib import suppress

import pytest

from hhrf_nipype.signals import exiting_on_signals


@pytest.fixture(params=[signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def number(request):
    """With Python's usual handler, which a shell's background job or nohup would not have."""
    usual = signal.default_int_handler if request.param == signal.SIGINT else signal.SIG_DFL
    earlier = signal.signal(request.param, usual)
    yield request.param
    assert signal.signal(request.param, earlier) == usual
    assert signal.getitimer(signal.ITIMER_REAL)[1] == 0, "no timer repeats"


def leaving(number):
    if number == signal.SIGINT:
        return pytest.raises(KeyboardInterrupt)
    return pytest.raises(SystemExit, match=str(128 + number))


def test_another_error_in_its_place(number):
    with leaving(number) as raised, exiting_on_signals():
        with suppress(BaseException):
            signal.raise_signal(number)
        error = RuntimeError("Exception raised while executing Node")
        error.add_note("the earlier result stands")
        raise error
    assert raised.value.__notes__ == ["the earlier result stands"]


def test_dropped_in_a_finaliser(number, capsys):
    class Garbage:
        def __del__(self):
            signal.raise_signal(number)

    with leaving(number), exiting_on_signals():
        Garbage()
        time.sleep(30)
        went_on = True
    assert "went_on" not in locals() and capsys.readouterr().err == ""


def test_cleaning_up_is_not_interrupted(number):
    with leaving(number), exiting_on_signals(), exiting_on_signals():
        try:
            signal.raise_signal(number)
        finally:
            signal.raise_signal(number)
            time.sleep(0.3)
            is_clean = True
    assert is_clean


def test_a_callers_own_handler_stays(number):
    received = []
    usual = signal.signal(number, lambda own, _: received.append(own))
    with exiting_on_signals():
        signal.raise_signal(number)
    signal.signal(number, usual)
    assert received == [number]
