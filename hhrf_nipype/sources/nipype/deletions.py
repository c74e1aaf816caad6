"""Images that a pipeline removed, to save space, before they had been read."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ...errors import InputError

# Nipype leaves the first in a node's folder, and the second in a workflow's.
_MARKS = ("_node.pklz", "graph1.json")
_CURE = (
    "If a node of your workflow removes files, or remove_node_directories does, make that wait "
    "for outputnode.images_read."
)


def absence_problems(paths: Iterable[str]) -> list[str]:
    """Tell of the first path that leads nowhere, which may be mistyped as well as deleted."""
    absent = [path for path in paths if not os.path.lexists(path)]
    return [f"{path} does not exist. Check the path. {_CURE}" for path in absent[:1]]


def check_not_deleted(paths: Iterable[str]) -> None:
    """Refuse missing files that a node had made, or had linked into its folder."""
    _refuse([path for path in _missing(paths) if _is_in_work_folder(Path(path))])


@contextmanager
def noticing_deletion(paths: Iterable[str]) -> Iterator[None]:
    """If the body fails and files that were checked earlier are gone, give that as the cause."""
    try:
        yield
    except (InputError, OSError):
        _refuse(_missing(paths))
        raise


def _missing(paths: Iterable[str]) -> list[str]:
    return [path for path in dict.fromkeys(paths) if not os.path.exists(path)]  # noqa: PTH110


def _is_in_work_folder(path: Path) -> bool:
    is_unfetched = "/annex/objects/" in os.path.realpath(path)
    marks = (folder / name for folder in path.parents for name in _MARKS)
    return not is_unfetched and any(map(os.path.exists, marks))


def _refuse(gone: list[str]) -> None:
    if gone:
        more = f" So were {len(gone) - 1} more." * (len(gone) > 1)
        raise InputError(
            f"{os.path.realpath(gone[0])} was deleted before the group model had read it.{more} "
            f"{_CURE} Then have the files made again."
        ) from None
