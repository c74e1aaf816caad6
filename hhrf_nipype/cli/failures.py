"""Why a run failed, in a few lines. Nipype hands a node's error over as a traceback's text."""

import errno
import os
import shutil
import textwrap
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError

_INPUT_ERROR = f"{InputError.__module__}.{InputError.__name__}: "
_NO_ROOM = [os.strerror(number) for number in (errno.ENOSPC, errno.EDQUOT)]
_FULL_BYTES = 2**20
"""A disk with less than this is full. Some writers fail there without saying why."""


class RunError(RuntimeError):
    """The graph failed for a reason other than bad input."""


def node_error(message: str, folder: Path) -> Exception:
    """Recover a node's error from Nipype's message. Its crash file is in ``folder``."""
    if _INPUT_ERROR in message:
        return InputError(textwrap.dedent("\t" + message.rpartition(_INPUT_ERROR)[2]).strip())
    before, found, trace = message.partition("Traceback")
    cause = trace.strip().splitlines()[-1].strip() if found else ""
    details = f"Details are in {folder}; --verbose shows them here."
    return RunError("\n".join(filter(None, [before.strip(), cause, details])))


@contextmanager
def naming_a_full_disk(folders: Mapping[str, Path], needed_gb: float) -> Iterator[None]:
    """Blame a failure on the disk if that is full, whichever error the lack of room has led to.

    Parameters
    ----------
    folders
        Those that are written, by what the message calls them.
    """
    try:
        yield
    except Exception as error:
        free = {f"{name} {path}": _free_bytes(path) for name, path in folders.items()}
        # A failed writer removes its file, so the disk may have room again.
        text = "".join(traceback.format_exception(error))
        is_said = any(words in text for words in _NO_ROOM)
        if not is_said and (min(free.values()) >= _FULL_BYTES or isinstance(error, InputError)):
            raise
        room = ", and ".join(f"{x} has {size / 2**30:.2f} GiB free" for x, size in free.items())
        raise RunError(
            f"The disk is full, or your quota is used up. The analysis takes about "
            f"{needed_gb:.2f} GiB in all; {room}. Make room and run the same command again to "
            "resume, or choose another --work-dir or output folder."
            + ("" if is_said else f"\nThat may be why: {error}")
        ) from error


def _free_bytes(folder: Path) -> int:
    existing = next(x for x in (folder, *folder.absolute().parents) if os.access(x, os.F_OK))
    return shutil.disk_usage(existing).free
