"""What the JSON file beside each map says about it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...model.inference.caution import CAUTIONS
from ...model.maps import QUANTITIES, MapKey
from ...model.pipeline.facts import subjects_of
from ...model.pipeline.long_tables import LONG_TABLES
from ...phrases import weighted_sum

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
        more["Direction"] = _direction(key, questions)
    if key.is_comparison or key.term:
        more["GroupModelColumns"] = questions["design"]["columns"]
    if key.term:
        tests = questions["design"]["contrasts"]
        more["GroupModelWeights"] = next(w for name, w in tests if name == {"term": key.term})
    if key.quantity == "caution":
        more["Codes"] = CAUTIONS
    if values.ndim > 1:
        more["SampleTimes"] = list(record["times"])
    whose = {"Subjects": [key.subject] if key.subject else subjects_of(record, key)}
    return sidecar | more | whose | _provenance(record)


def table_sidecar(name: str, record: Mapping[str, Any]) -> dict[str, Any]:
    """Describe one of the long tables."""
    units = {"effects and responses": _signal(record), "times": "s"}
    about = {"Description": LONG_TABLES[name], "Units": units, "Caution": CHOSEN_REGIONS}
    return about | _provenance(record)


def _signal(record: Mapping[str, Any]) -> str:
    return "%" if record["model_options"]["scaling"] == "percent" else "arbitrary"


def _provenance(record: Mapping[str, Any]) -> dict[str, Any]:
    options = {name: record[f"{name}_options"] for name in ("image", "model", "inference")}
    options = {"input": record["provenance"].get("input_options", {}), **options}
    return {"Options": options, "Versions": record["versions"]}


def _direction(key: MapKey, questions: Mapping[str, Any]) -> str:
    """Which way the map's test is positive, in a sentence."""
    if key.versus:
        change = f"is greater in {key.group} than in {key.versus}"
    else:
        is_mean = not key.is_comparison
        change = questions["design"]["directions"].get(
            key.term or key.covariate, "is above 0" * is_mean
        )
    is_about_curves = key.quantity.startswith(("shape", "curve"))
    if is_about_curves or not change or key.contrast in questions["f_contrasts"]:
        return "None: this is a joint test, of a difference in any direction."
    weights = dict(
        zip(questions["conditions"], questions["contrasts"].get(key.contrast, []), strict=False)
    )
    if not key.quantity.startswith("latency"):
        return (
            f"The effect and z are positive where the height of {weighted_sum(weights)} {change}."
        )
    sides = [[name for name, x in weights.items() if sign * x > 0] for sign in (1, -1)]
    timed = " less that of ".join(" and ".join(side) for side in sides if side) or "all conditions"
    return f"The latency is positive where the peak time of {timed} {change}."
