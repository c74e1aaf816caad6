"""What the JSON file beside each map says about it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...model.contrasts.directions import direction_of, group_weights
from ...model.inference.caution import CAUTIONS
from ...model.maps import QUANTITIES, MapKey
from ...model.pipeline.facts import subjects_of
from ...model.pipeline.long_tables import LONG_TABLES
from .peak_tables import PEAKS

CHOSEN_REGIONS = (
    "A region that was chosen from these same data, as a sphere round one of their peaks, has "
    "effects that are too large and p-values that are too small. Take regions from anatomy, from "
    "other studies or from other runs."
)


def sidecar_of(key: MapKey, values: np.ndarray, record: Mapping[str, Any]) -> dict[str, Any]:
    """Describe a map for its JSON sidecar: what it is, whom it is about, and how it was made."""
    quantity, questions = QUANTITIES[key.quantity], record["questions"]
    sidecar: dict[str, Any] = {"Description": quantity.description}
    if quantity.units:
        sidecar["Units"] = quantity.units.replace("signal", _signal(record))
    sidecar |= {name.title(): value for name, value in key.fields().items()}
    more: dict[str, Any] = {}
    conditions = questions["conditions"]
    if weights := questions["contrasts"].get(key.contrast):
        more["ContrastWeights"] = dict(zip(conditions, weights, strict=True))
    elif rows := questions["f_contrasts"].get(key.contrast):
        more["ContrastWeights"] = [dict(zip(conditions, row, strict=True)) for row in rows]
    if key.contrast or key.is_comparison:
        more["Direction"] = direction_of(key, questions)
    if key.is_comparison or key.term:
        more["GroupModelColumns"] = questions["design"]["columns"]
        more["GroupModelWeights"] = group_weights(key, questions).tolist()
    if key.quantity == "caution":
        more["Codes"] = CAUTIONS
    if values.ndim > 1:
        more["SampleTimes"] = list(record["times"])
    whose = {"Subjects": [key.subject] if key.subject else subjects_of(record, key)}
    return sidecar | more | whose | _provenance(record)


def table_sidecar(name: str, record: Mapping[str, Any]) -> dict[str, Any]:
    """Describe one of the long tables, or that of the peaks."""
    units = {"effects and responses": _signal(record), "times": "s"}
    about = {"Description": LONG_TABLES.get(name, PEAKS), "Units": units}
    caution = {"Caution": CHOSEN_REGIONS} if name in LONG_TABLES else {"Codes": CAUTIONS}
    return about | caution | _provenance(record)


def _signal(record: Mapping[str, Any]) -> str:
    return "%" if record["model_options"]["scaling"] == "percent" else "arbitrary"


def _provenance(record: Mapping[str, Any]) -> dict[str, Any]:
    options = {name: record[f"{name}_options"] for name in ("image", "model", "inference")}
    options = {"input": record["provenance"].get("input_options", {}), **options}
    return {"Options": options, "Versions": record["versions"]}
