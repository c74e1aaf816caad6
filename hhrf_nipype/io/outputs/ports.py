"""An analysis's files by kind and contrast, as the next nodes of a workflow take them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...model.maps import MapKey
from ..formats.curve_files import SUFFIX

_ONE_EACH, _BY_CONTRAST = ("hrf", "peak_time", "mask"), ("z", "p", "effect", "variance")


def has_port(key: MapKey) -> bool:
    """Whether a map of the group is passed on under an output of its own."""
    return key == MapKey(key.quantity, key.contrast) and key.quantity in _ONE_EACH + _BY_CONTRAST


def files_by_kind(folder: Path, record: Mapping[str, Any]) -> dict[str, Any]:
    """Sort a record's maps into the outputs of ``WriteResults``. A GIFTI map is a list of two.

    An output of which there is nothing is left out, since a DataSink fails on an empty list.
    """
    paths = {
        MapKey(**entry["key"]): [str(folder / name) for name in entry["files"]]
        for entry in record["maps"]
    }
    files = {key: own if len(own) > 1 else own[0] for key, own in paths.items()}
    questions = record["questions"]
    # The next nodes expect files in the format of the input.
    images = [path for own in paths.values() for path in own if not path.endswith(SUFFIX)]
    found: dict[str, Any] = {"map_files": images}
    found["table_files"] = [str(folder / name) for name in record["tables"]]
    for quantity in _ONE_EACH:
        found[f"{quantity}_file"] = files.get(MapKey(quantity))
    for start, quantities in {"": _BY_CONTRAST, "f_": ("z", "p")}.items():
        names = [name for name in questions[f"{start}contrasts"] if MapKey("z", name) in files]
        found[f"{start}contrast_names"] = names
        for quantity in quantities:
            found[f"{start}{quantity}_maps"] = [files[MapKey(quantity, name)] for name in names]

    measured: dict[str, list[str]] = {}
    for name in questions["conditions"]:
        for label in questions["subjects"]:
            if MapKey("unshrunk_amplitude", condition=name, subject=label) in files:
                measured.setdefault(name, []).append(label)
    found |= {"condition_names": list(measured), "subject_labels": list(measured.values())}
    for quantity in ("amplitude", "variance"):
        found[f"subject_{quantity}_maps"] = [
            [files[MapKey(f"unshrunk_{quantity}", condition=name, subject=x)] for x in labels]
            for name, labels in measured.items()
        ]
    return {name: value for name, value in found.items() if value}
