"""Putting an analysis into an output folder, so that a kill at any moment leaves a whole one.

The new analysis is written to a hidden folder, which is itself laid out as an output folder. One
rename marks it as finished: before that the earlier analysis is the result, and after it the new
one is. Its files then take the earlier ones' places. Until all have, readers use the hidden
folder, and any later writer completes the swap.
"""

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from ..._version import __version__
from ...errors import InputError
from ..formats.json_files import read_json
from ..formats.writing import replacing
from .file_names import Pages, analysis_name, page_names, prefix
from .locks import locked
from .logs import join_logs
from .record import ANALYSIS, JOURNAL

_NAME = "hhrf_nipype"
_DESCRIPTION = "dataset_description.json"
# BIDS has no folder for a group's results, and no names yet for statistical maps or responses.
_NOT_BIDS = [
    *("/group", "/logs", "/work", "/task-*_report.html", "/task-*_explorer.html"),
    *("*_statmap.*", "*_hrf.*", "*_hrfmap.*"),
]


def check_output_folder(folder: Path, entities: Mapping[str, str]) -> None:
    """Refuse a folder that cannot be written, or where we would overwrite what is not ours."""
    existing = next(path for path in [folder, *folder.absolute().parents] if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not a writable folder. Choose another output folder.")
    description = folder / _DESCRIPTION
    if description.exists() and not is_output_folder(folder):
        raise InputError(
            f"{description} belongs to another data set. Choose an output folder of its own, such "
            "as derivatives/hhrf."
        )
    if (journal := _journal(folder, entities)).exists():
        task = JOURNAL.load(journal)["entities"]["task"]
        if task != entities["task"]:
            raise InputError(
                f"{folder} has results of the task {task!r} under the file names that "
                f"{entities['task']!r} needs. Choose another output folder."
            )


def is_output_folder(folder: Path) -> bool:
    """Whether it is a data set that we made."""
    description = folder / _DESCRIPTION
    return description.exists() and _NAME in json.dumps(read_json(description).get("GeneratedBy"))


def finished_analyses(folder: Path, task: str | None = None) -> list[Path]:
    """The analysis files of an output folder, or those of one task."""
    pattern = "group/task-*_analysis.json"
    # The hidden one comes later, and so counts where both are there.
    found = {x.name: x for x in [*folder.glob(pattern), *folder.glob(f".*_finished/{pattern}")]}
    start = "" if task is None else f"{prefix({'task': task})}_"
    return [found[name] for name in sorted(found) if name.startswith(start)]


@contextmanager
def sole_writer(folder: Path, entities: Mapping[str, str], work_dir: Path) -> Iterator[None]:
    """Claim a task and space for a run in ``work_dir``, and for the nodes in folders below it.

    Raises InputError if another run has them.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder / f".{prefix(entities)}.lock", str(work_dir.resolve())) as other:
        if other is not None and Path(other) not in work_dir.resolve().parents:
            raise InputError(
                f"Another run is using {folder} for {prefix(entities)}, from the work folder "
                f"{other}. Wait for it, or choose another output folder."
            )
        try:
            yield
        finally:
            if other is None:
                _clear_up(folder, entities)


@contextmanager
def publishing(folder: Path, entities: Mapping[str, str]) -> Iterator[tuple[Path, Pages]]:
    """Replace an analysis atomically: yield a hidden folder to fill, then swap it in.

    The names for its pages are yielded too. If the body raises, the earlier analysis stays.
    """
    staging = _staging(folder, entities)
    folder.mkdir(parents=True, exist_ok=True)
    with _publishing_lock(folder, entities):
        _swap(folder, entities)
        try:
            staging.mkdir()
            description = {
                "Name": "Hierarchical HRF model",
                "BIDSVersion": "1.10.0",
                "DatasetType": "derivative",
                "GeneratedBy": [{"Name": _NAME, "Version": __version__}],
            }
            (staging / _DESCRIPTION).write_text(json.dumps(description, indent=2) + "\n")
            yield staging, (pages := _free_pages(folder, entities))
            files = (path for path in staging.rglob("*") if path.is_file())
            names = {path.relative_to(staging).as_posix() for path in files} - {_DESCRIPTION}
            # Pages are listed even if there are none yet, so that none outlasts its maps.
            ordered = sorted(
                names | {*pages.values()}, key=lambda x: (x == analysis_name(entities), x)
            )
            JOURNAL.save(_journal(staging, entities), {"entities": entities, "files": ordered})
            _extend_bidsignore(folder / ".bidsignore")
            staging.rename(_finished(folder, entities))
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        _swap(folder, entities)


def _swap(folder: Path, entities: Mapping[str, str]) -> None:
    """Put the finished hidden analysis in place, if any. This may be cut off and begun again."""
    finished, staging = _finished(folder, entities), _staging(folder, entities)
    shutil.rmtree(staging, ignore_errors=True)
    if not finished.exists():
        return
    journal, new_journal = _journal(folder, entities), _journal(finished, entities)
    names = _files_in(new_journal)
    # The plain pages may have gone to another space since they were listed.
    earlier = [x for x in _files_in(journal) if x not in page_names(entities).values()]
    # Each list ends in the analysis file, which says that the others are there: it goes first.
    for name in reversed(earlier + names):
        (folder / name).unlink(missing_ok=True)
        if Path(name).parent.name.startswith("sub-"):
            with suppress(OSError):
                (folder / name).parent.rmdir()
    for name in [_DESCRIPTION, journal.name, *names]:
        if (finished / name).exists():
            _place(finished / name, folder / name, finished / "copy")
    join_logs(folder)
    finished.rename(staging)
    shutil.rmtree(staging, ignore_errors=True)


def _files_in(journal: Path) -> list[str]:
    """Read the names in a journal, less any that would lead out of its folder."""
    names = JOURNAL.load(journal)["files"] if journal.exists() else []
    return [x for x in names if not Path(x).is_absolute() and ".." not in Path(x).parts]


def _place(source: Path, target: Path, spare: Path) -> None:
    """Link or copy a file into place. The source stays, so that its folder is whole to the end."""
    spare.unlink(missing_ok=True)
    try:
        spare.hardlink_to(source)
    except OSError:
        shutil.copyfile(source, spare)
    target.parent.mkdir(exist_ok=True)
    spare.replace(target)


def _clear_up(folder: Path, entities: Mapping[str, str]) -> None:
    """Finish the swap of a worker that was killed, or else leave that to the next writer."""
    if _finished(folder, entities).exists() or _staging(folder, entities).exists():
        with suppress(OSError), _publishing_lock(folder, entities):
            _swap(folder, entities)


def _publishing_lock(folder: Path, entities: Mapping[str, str]) -> AbstractContextManager[object]:
    """A task's spaces are published one at a time, since only one can have its plain pages."""
    return locked(folder / f".{prefix({'task': entities['task']})}_publishing.lock", wait=True)


def _free_pages(folder: Path, entities: Mapping[str, str]) -> Pages:
    """The task's plain pages, unless they are those of another space."""
    plain, own = page_names(entities), Path(analysis_name(entities)).name
    # Before format 3 every space wrote to the same pages, so they show the latest.
    latest_first = sorted(
        finished_analyses(folder, entities["task"]), key=lambda path: -path.stat().st_mtime
    )
    for path in latest_first:
        with suppress(InputError):
            if ANALYSIS.load(path)["pages"] == plain:
                return page_names(entities, with_space=path.name != own)
    return plain


def _extend_bidsignore(path: Path) -> None:
    """Add our patterns, and keep the user's."""
    earlier = path.read_bytes().splitlines() if path.exists() else []
    if lacking := [line for line in map(str.encode, _NOT_BIDS) if line not in earlier]:
        with replacing(path) as partial:
            partial.write_bytes(b"\n".join([*earlier, *lacking, b""]))


def _journal(folder: Path, entities: Mapping[str, str]) -> Path:
    return folder / f".{prefix(entities)}_files.json"


def _staging(folder: Path, entities: Mapping[str, str]) -> Path:
    return folder / f".{prefix(entities)}_unfinished"


def _finished(folder: Path, entities: Mapping[str, str]) -> Path:
    return folder / f".{prefix(entities)}_finished"
