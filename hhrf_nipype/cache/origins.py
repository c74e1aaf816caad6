"""What each work file was made from, so that a step can refuse files that do not belong together.

Arrays of the same size fit each other whatever they mean. So every file carries its origin: a few
facts, which it inherits from the files that it was made from, and on which a step's files must
agree.
"""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.outputs.labels import lone_label
from ..notes import listed
from .array_files import load_index, load_json

Origin = dict[str, Any]
"""The facts in ``_DIFFERENCES``; ``data``, with more by subject; and a chunk's ``step``."""

_DIFFERENCES = {
    "subject": "are of different subjects",
    "subjects": "are of different subjects",
    "chunk": "are of different chunks",
    "grid": "have different grids, masks or smoothing",
    "locations": "have different locations",
    "conditions": "have different conditions",
    "groups": "put the subjects into different groups",
    "by_group": "were fitted with and without groups",
    "scaling": "have different scaling",
    "model": "have different model options",
    "images": "come from different images",
    "series": "come from different readings of the images",
    "design": "come from different events, confounds or timing",
    "runs": "have different runs",
    "Pilot": "come from different runs of PilotHRF",
    "Noise": "come from different runs of EstimateNoise",
    "EffectCorrelation": "come from different runs of EstimateEffectCorrelation",
    "questions": "have different contrasts, groups or covariates",
    "flips": "come from different sign flips",
}
_SHOWN = ("subject", "subjects", "conditions")
_PLANS = ("scans", "design", "grid", "questions", "overview")
# By the name of a step's input, less its _file or _files.
_KINDS = {
    **{kind: kind for kind in (*_PLANS, "series", "locations", "flips", "maps")},
    "regression": "LeastSquares",
    "pilot": "Pilot",
    "noise": "Noise",
    "summaries": "SubjectSummaries",
    "correlation": "EffectCorrelation",
    "variance": "maps",
    "fit": "maps",
}


def shared_origin(inputs: Mapping[str, Any]) -> Origin:
    """Merge the origins of a step's input files into that of the files which it makes.

    Parameters
    ----------
    inputs
        By the names of the step's traits. Only those that name work files count.

    Raises
    ------
    InputError
        If the files do not belong together.
    """
    facts = _Facts()
    for name, given in inputs.items():
        stem, _, ending = name.rpartition("_")
        if stem in _KINDS and ending == "file":
            facts.add(given, origin_of(given, _KINDS[stem]))
        elif stem in _KINDS and ending == "files" and given:
            facts.add_list(name, [(path, origin_of(path, _KINDS[stem])) for path in given])
    return facts.origin()


def check_together(name: str, files: Sequence[tuple[str, Origin]]) -> None:
    """Refuse files of several kinds, given with their origins, unless they are of one analysis."""
    _Facts().add_list(name, files)


def origin_of(path: str, kind: str) -> Origin:
    """A work file's origin. That of a plan follows from its content."""
    if kind not in _PLANS:
        return load_index(path, kind)["origin"]
    plan, own = load_json(path, kind), digest(Path(path).read_text(encoding="utf-8"))
    if kind == "questions":
        groups = dict(zip(plan["subjects"], plan["groups"], strict=False))
        shared = {name: plan[name] for name in ("subjects", "conditions")}
        return shared | {"groups": groups, "questions": own}
    if kind == "overview":
        return {"subjects": sorted({run["subject"] for run in plan["runs"]})}
    if kind == "grid":
        return {"subjects": plan["subjects"], "grid": _grid(plan)}
    data: Origin = {"images": digest([run["files"] for run in plan["runs"]])}
    if kind == "scans":
        data["series"] = own
        facts = {"grid": _grid(plan), "scaling": plan["scaling"]}
    else:
        data |= {"design": own, "runs": [run["name"] for run in plan["runs"]]}
        model = plan["options"]
        facts = {"conditions": plan["conditions"], "model": model, "scaling": model["scaling"]}
    return facts | {"subject": plan["subject"], "data": {plan["subject"]: data}}


def by_subject(paths: Sequence[str], kind: str) -> list[str]:
    """Subjects' files in the order of their labels, which is that of the study."""
    return sorted(paths, key=lambda path: origin_of(path, kind)["subject"])


def work_file(folder: Path, name: str, origin: Origin) -> Path:
    """Name a file of arrays, such as ``series_sub-01.npys`` or ``fit_chunk-0.npys``."""
    if "subject" in origin:
        name += f"_sub-{lone_label(origin['subject'])}"
    if "chunk" in origin:
        name += f"_chunk-{origin['chunk'][0]}"
    return folder / f"{name}.npys"


def digest(content: Any) -> str:
    """A short stand-in for plain values."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def _grid(plan: Mapping[str, Any]) -> str:
    images = plan["images"]
    return digest([plan["geometry"], images["mask"], images["smoothing_fwhm"], plan["regions"]])


class _Facts:
    """The facts of several files, each with the file that first stated it."""

    def __init__(self) -> None:
        self._facts: dict[tuple[str, str], tuple[Any, str]] = {}
        """By subject ("" for all) and name."""
        self._subjects_of: dict[str, set[str]] = {}

    def add(self, source: str, origin: Origin, but: Sequence[str] = ()) -> None:
        for name, value in origin.items():
            if name not in ("data", "step", *but):
                self._state("", name, value, source)
        for label, own in origin.get("data", {}).items():
            self._subjects_of.setdefault(source, set()).add(label)
            for name, value in own.items():
                self._state(label, name, value, source)

    def add_list(self, name: str, files: Sequence[tuple[str, Origin]]) -> None:
        if labels := [origin["subject"] for _, origin in files if "subject" in origin]:
            if repeated := [label for label, count in Counter(labels).items() if count > 1]:
                raise InputError(
                    f"{name} has more than one file of subject {listed(repeated)}. Give one file "
                    "for each subject."
                )
            self._state("", "subjects", sorted(labels), name)
        _check_chunks(name, files)
        for path, origin in files:
            self.add(path, origin, but=("subject", "chunk"))

    def origin(self) -> Origin:
        origin = {name: value for (label, name), (value, _) in self._facts.items() if not label}
        if "subject" in origin:
            origin.pop("subjects", None)
            for source, labels in self._subjects_of.items():
                if origin["subject"] not in labels:
                    raise InputError(
                        f"{source} was made without subject {origin['subject']}. Make it again "
                        "from the files of all subjects."
                    )
        wanted = set(origin.get("subjects", [origin.get("subject")]))
        data: dict[str, Origin] = defaultdict(dict)
        for (label, name), (value, _) in self._facts.items():
            if label in wanted:
                data[label][name] = value
        return origin | {"data": dict(data)}

    def _state(self, label: str, name: str, value: Any, source: str) -> None:
        earlier, first = self._facts.setdefault((label, name), (value, source))
        if earlier == value:
            return
        detail = f" for subject {label}" if label else ""
        if name in _SHOWN:
            ours, theirs = ({x} if isinstance(x, str) else set(x) for x in (earlier, value))
            detail = f" (only one of them has {listed(sorted(ours ^ theirs))})"
        raise InputError(
            f"{first} and {source} {_DIFFERENCES[name]}{detail}. Give files that belong together, "
            "or run the later steps again."
        )


def _check_chunks(name: str, files: Sequence[tuple[str, Origin]]) -> None:
    """Each step's chunks must cover every location once."""
    steps = defaultdict(list)
    for _, origin in files:
        if "chunk" in origin:
            steps[origin["step"]].append(origin["chunk"])
    for step, chunks in steps.items():
        indices, counts = zip(*sorted(chunks), strict=True)
        if len(set(counts)) > 1 or indices != tuple(range(counts[0])):
            found = listed((f"{index} of {count}" for index, count in sorted(chunks)), 12)
            raise InputError(
                f"The {step} files in {name} are the chunks {found}. Give each chunk once, from "
                "0 on, and all of one n_chunks."
            )
