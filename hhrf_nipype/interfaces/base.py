"""What all the interfaces share: cache invalidation, thread limits, and traits from options."""

import hashlib
import pickle
import time
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)
from nipype import logging
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    isdefined,
    traits,
)
from threadpoolctl import ThreadpoolController

from .._version import __version__
from ..cache.origins import Origin, shared_origin
from ..notes import Note
from ..options import option_fields
from ..progress import SHARE_FILE, listening

_Options = TypeVar("_Options")
_thread_pools = cache(ThreadpoolController)  # Finding them takes longer than a small job.


def _code_version() -> str:
    """The release, and a digest of the source so that installs from git also differ."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{__version__}+{digest.hexdigest()[:12]}"


class StepInputSpec(BaseInterfaceInputSpec):
    """The inputs that every step has."""

    code_version = traits.Str(
        _code_version(), usedefault=True, desc="hashed, so that an upgrade invalidates the cache"
    )
    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="threads for linear algebra")


def is_node_folder(folder: Path) -> bool:
    """Whether Nipype made the folder for a node, and it is not a user's own."""
    return (folder / "_node.pklz").exists()


class _ShareFile:
    """Keeps a node's progress in its folder, at most two seconds out of date."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / SHARE_FILE if is_node_folder(folder) else None
        self._written = time.monotonic()

    def __call__(self, share: float) -> None:
        if self._path and (share >= 1 or time.monotonic() > self._written + 2):
            self._path.write_text(f"{share:.5f}")
            self._written = time.monotonic()


class Step(SimpleInterface):
    """An interface that loads, calls the model and saves. Subclasses implement ``_compute``."""

    _origin: Origin
    """What the input files have in common, for the files that the step writes."""

    def _run_interface(self, runtime: Any) -> Any:
        self._origin = shared_origin(self.inputs.get_traitsfree())
        folder = self._own_folder(Path(runtime.cwd))
        folder.mkdir(exist_ok=True)
        note = _ShareFile(folder)
        try:
            with _thread_pools().limit(limits=self.inputs.num_threads), listening(note):
                self._results = self._compute(folder)
            note(1.0)
        finally:
            if folder != Path(runtime.cwd) and not any(folder.iterdir()):
                folder.rmdir()
        return runtime

    def _own_folder(self, current: Path) -> Path:
        """A node has a folder to itself. Plain ``.run()`` gets one for each set of inputs."""
        if is_node_folder(current):
            return current
        inputs = pickle.dumps(sorted(self.inputs.get_traitsfree().items()))
        return current / f"{type(self).__name__}_{hashlib.sha256(inputs).hexdigest()[:10]}"

    def _compute(self, folder: Path) -> dict[str, Any]:
        """Write files to the folder, and return the outputs."""
        raise NotImplementedError

    def _given(self, *names: str) -> dict[str, Any]:
        """Those of the named inputs that are set."""
        values = self.inputs.trait_get()
        return {name: values[name] for name in names if name in values and isdefined(values[name])}

    def _options(self, options: type[_Options]) -> _Options:
        """The options dataclass, from the inputs of the same names."""
        return options(**self._given(*get_type_hints(options)))


def option(options: type, name: str) -> Any:
    """The trait for a field of an options dataclass, with its type, default and description."""
    field = option_fields(options)[name]
    default = [] if field.default is None else [field.default]
    metadata: dict[str, Any] = {"desc": field.help}
    if default:
        metadata["usedefault"] = True
    if field.choices:
        others = (choice for choice in field.choices if choice != field.default)
        return traits.Enum(*default, *others, **metadata)
    kinds = {bool: traits.Bool, int: traits.Int, float: traits.Float, str: traits.Str}
    if field.kind is list:
        return traits.List(kinds[field.item], *default, **metadata)
    return kinds[field.kind](*default, **metadata)


def warn(notes: Iterable[Note]) -> None:
    """Put warnings into Nipype's log, for users who make no report."""
    for note in notes:
        logging.getLogger("nipype.interface").warning("%s", note.line)


def in_file(description: str) -> Any:
    """A mandatory input file."""
    return File(exists=True, mandatory=True, desc=description)


def in_files(description: str) -> Any:
    """A mandatory list of files; a plain List, which never collapses to a scalar."""
    return traits.List(File(exists=True), minlen=1, mandatory=True, desc=description)


def in_plan(description: str) -> Any:
    """A file from PrepareStudy, which is hashed by its name: that holds its content's digest."""
    return File(exists=True, mandatory=True, hash_files=False, desc=description)


def out_file(description: str) -> Any:
    """An output file."""
    return File(exists=True, desc=description)


def out_files(description: str) -> Any:
    """A list of output files."""
    return traits.List(File(exists=True), desc=description)


class SubjectInputSpec(StepInputSpec):
    """The inputs of a step that reads one subject's series."""

    design_file = in_plan("one of PrepareStudy's design_files")
    series_file = in_file("the same subject's file from SelectLocations")
    locations_file = in_file("from SelectLocations")


class GroupInputSpec(StepInputSpec):
    """The inputs of a step that reads all subjects' summaries."""

    summaries_files = in_files("from WhitenSubject, in the order of PrepareStudy's design_files")


class PilotedInputSpec(GroupInputSpec):
    """The inputs of a step that builds on step 1."""

    pilot_file = in_file("from PilotHRF")


class CorrelatedInputSpec(PilotedInputSpec):
    """The inputs of a step that builds on steps 1 to 3."""

    correlation_file = in_file("from EstimateEffectCorrelation")
