"""The corrections for testing many locations, each named after the quantity of its map."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..maps import MapKey

FDR = "fdr_z"
FAMILY_WISE = ("tfce_fwe_p", "cluster_fwe_p", "fwe_p")
"""In the order in which they lead: nobody asks for TFCE without wanting it."""
FAMILY_WISE_LEVEL = 0.05
Peak = dict[str, Any]


def passes(correction: str, values: np.ndarray) -> np.ndarray:
    """Where the map of a correction is significant."""
    # GIFTI stores single precision, which rounds 0.05 up.
    return values != 0 if correction == FDR else values <= np.float32(FAMILY_WISE_LEVEL)


def significant(maps: Mapping[MapKey, np.ndarray], key: MapKey) -> np.ndarray:
    """Where a test passes any correction, since a paper may show any of them."""
    keys = (key._replace(quantity=name) for name in (FDR, *FAMILY_WISE))
    return np.any([passes(own.quantity, maps[own]) for own in keys if own in maps], axis=0)


def label_of(correction: str, noun: str) -> str:
    """Such as ``cluster FWE``; ``noun`` is what a location is called."""
    labels = ("TFCE FWE", "cluster FWE", f"{noun} FWE", "FDR")
    return dict(zip((*FAMILY_WISE, FDR), labels, strict=True))[correction]


def tables_of(test: Mapping[str, Any]) -> dict[str, list[Peak]]:
    """The clusters of a test of the record, by correction. The false discovery rate comes last."""
    return test["family_wise"] | {FDR: test["peaks"] if test["significant"] else []}


def leading_correction(test: Mapping[str, Any]) -> str:
    """The first family-wise correction that anything passes; FDR only without sign flips."""
    tables = test["family_wise"]
    return next(filter(tables.get, tables), next(iter(tables), FDR))


def numbered(peaks: Sequence[Peak]) -> list[Peak]:
    """Give clusters the ``number`` that they have in the report, where specks come last."""
    ordered = sorted(peaks, key=lambda peak: not peak["sound"])
    return [peak | {"number": number} for number, peak in enumerate(ordered, start=1)]
