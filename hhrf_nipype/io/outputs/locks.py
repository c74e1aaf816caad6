"""Locks that the system releases when their holder dies, so that none is ever stale."""

from __future__ import annotations

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_MOST_TRIES = 100
"""On a file system whose files have no steady identity, the trying would not end by itself."""


class LockedError(Exception):
    """Another process holds the lock. The message is what it wrote there."""


@contextmanager
def locked(path: Path, holder: str = "", *, wait: bool = False) -> Iterator[None]:
    """Hold a lock on a file that exists for as long, and says who the ``holder`` is.

    Raises LockedError unless it may ``wait``. Some cluster file systems have no locks, and there
    this does nothing.
    """
    descriptor = _acquired(path, wait)
    for _ in range(_MOST_TRIES):
        if _is_named(descriptor, path):
            break
        # The last holder removed the file that we had opened.
        os.close(descriptor)
        descriptor = _acquired(path, wait)
    try:
        with suppress(OSError):
            os.ftruncate(descriptor, 0)
            os.write(descriptor, os.fsencode(holder))
        yield
    finally:
        with suppress(OSError):
            if _is_named(descriptor, path):
                path.unlink()
        os.close(descriptor)


def _acquired(path: Path, wait: bool) -> int:
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:
        # A colleague's lock can be taken, though not written.
        descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
    with suppress(OSError):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB * (not wait))
        except BlockingIOError:
            with os.fdopen(descriptor, "rb") as file:
                raise LockedError(os.fsdecode(file.read())) from None
    return descriptor


def _is_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
