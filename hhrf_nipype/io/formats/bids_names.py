"""BIDS file names and the inheritance principle. Nothing here opens a file.

PyBIDS is not used: it drops the entities that it does not know, such as ``cohort`` and ``stat``,
so that different series look alike, and it parses and indexes names some 50 times more slowly.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from ...errors import InputError

NIFTI = (".nii", ".nii.gz")
ABSENT = "none"
"""Stands for the value of an entity that a name lacks."""
RUN_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")
"""The entities that tell one run from another, in the order of a name."""
NATIVE_SPACES = frozenset(
    {"T1w", "T2w", "anat", "fsnative", "individual", "func", "run", "boldref", "sbref", "orig"}
    | {"native", "scanner", ABSENT}
)
"""Those in which subjects do not line up."""

_INDICES = frozenset({"run", "echo", "res"})
# These tell apart several products of one acquisition, not one acquisition from another.
_PRODUCT_ENTITIES = frozenset(
    {"space", "cohort", "res", "den", "hemi", "desc", "echo", "atlas", "seg", "stat", "hash"}
)

RunKey = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class BidsFile:
    """A parsed name. Indices lose their padding, so that run-01 is run-1."""

    root: Path
    folder: str
    name: str
    entities: dict[str, str]
    suffix: str
    extension: str

    @property
    def path(self) -> Path:
        return self.root / self.folder / self.name

    @property
    def run_key(self) -> RunKey:
        return run_key_of(self.entities)


def run_key_of(entities: Mapping[str, str]) -> RunKey:
    """Return the entities that all files of one run share. Some of them omit part-mag."""
    pairs = entities.items()
    return tuple(
        sorted(x for x in pairs if x[0] not in _PRODUCT_ENTITIES and x != ("part", "mag"))
    )


def run_name(entities: Mapping[str, str], *, with_task: bool = False) -> str:
    """Join entities into a run's name, such as ``sub-01_ses-a_run-2``."""
    order = [x for x in dict.fromkeys([*RUN_ENTITIES, *entities]) if with_task or x != "task"]
    return "_".join(f"{entity}-{entities[entity]}" for entity in order if entity in entities)


def is_concatenation_of(whole: Mapping[str, str], run: Mapping[str, str]) -> bool:
    """Whether a name is a run's without ``run`` or ``dir``, as XCP-D names concatenations."""
    return whole.items() < run.items() and run.keys() - whole.keys() <= {"run", "dir"}


def entities_of(path: Path | str) -> dict[str, str]:
    """Entities of a name that SPM or FSL may have given a prefix, as in swsub-01_bold.nii."""
    name = Path(path).name
    return parse_name(name[max(name.find("sub-"), 0) :])[0]


def unpadded(entity: str, value: str) -> str:
    """Strip the leading zeros of an index, such as that of a run. Labels stay as they are."""
    return (value.lstrip("0") or "0") if entity in _INDICES and value.isdigit() else value


def parse_name(name: str) -> tuple[dict[str, str], str, str]:
    """Split a file name into entities, suffix and lower-case extension."""
    stem, dot, extension = name.partition(".")
    entities, words = {}, []
    for part in stem.split("_"):
        entity, dash, value = part.partition("-")
        if dash:
            entities[entity] = unpadded(entity, value)
        else:
            words.append(part)
    return entities, "_".join(words), dot + extension.lower()


class Layout:
    """Index the names of a data set's functional files, given relative to its ``root``."""

    def __init__(self, root: Path, relative_paths: Iterable[str]) -> None:
        self.root = root
        self.files: list[BidsFile] = []
        self._by_kind: dict[tuple[str, str, str], list[BidsFile]] = {}
        for relative_path in sorted(relative_paths):
            folder, _, name = relative_path.rpartition("/")
            if not name.startswith(".") and _is_functional(folder):
                file = BidsFile(root, folder, name, *parse_name(name))
                self.files.append(file)
                self._by_kind.setdefault((folder, file.suffix, file.extension), []).append(file)

    @classmethod
    def scan(cls, root: Path, subjects: Collection[str] = ()) -> Layout:
        """List the functional folders of the given subjects, or of all. Links are not resolved."""
        return cls(root, _walk(root, "", {f"sub-{label}" for label in subjects}))

    def inherited(
        self, entities: Mapping[str, str], suffix: str, extension: str
    ) -> list[BidsFile]:
        """Find the files that apply to a run by BIDS inheritance, the most specific last."""
        subject = f"sub-{entities['sub']}"
        session = [f"{subject}/ses-{entities['ses']}"] if "ses" in entities else []
        levels = ["", subject, *session, f"{[subject, *session][-1]}/func"]
        applicable = []
        for folder in levels:
            files = self._by_kind.get((folder, suffix, extension), [])
            applicable += _sort_by_specificity(
                [file for file in files if file.entities.items() <= entities.items()]
            )
        return applicable


def _sort_by_specificity(files: list[BidsFile]) -> list[BidsFile]:
    files.sort(key=lambda file: len(file.entities))
    for general, specific in pairwise(files):
        if not general.entities.items() < specific.entities.items():
            raise InputError(
                f"{general.path} and {specific.name} apply equally to the same run. Keep one."
            )
    return files


def _is_functional(folder: str) -> bool:
    subject, *below = folder.split("/")
    if below and below[0].startswith("ses-"):
        below.pop(0)
    return not folder or (subject.startswith("sub-") and below in ([], ["func"]))


def _walk(root: Path, prefix: str, subjects: set[str]) -> Iterator[str]:
    try:
        with os.scandir(root / prefix) as listing:
            entries = [(entry.name, _is_folder(entry)) for entry in listing]
    except OSError as error:
        raise InputError(
            f"{root / prefix} cannot be listed ({error.strerror}). "
            "Check the path and its permissions."
        ) from None
    for name, is_folder in entries:
        if not is_folder:
            yield prefix + name
        elif _is_functional(prefix + name) and (prefix or not subjects or name in subjects):
            yield from _walk(root, f"{prefix}{name}/", subjects)


def _is_folder(entry: os.DirEntry[str]) -> bool:
    # A dangling link that is named like a folder must fail when listed, not pass for a file.
    is_bare = "." not in entry.name and "_" not in entry.name
    return entry.is_dir() or (is_bare and entry.is_symlink())
