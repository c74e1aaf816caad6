"""Cluster tables, and the curves that the report shows at their peaks."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...model.contrasts.hypotheses import Hypotheses
from ...model.hrf.basis import Basis
from ...model.inference.corrections import FAMILY_WISE, FDR, leading_correction, passes
from ...model.maps import MapKey, most_fitting
from ...model.pipeline.join_chunks import AssembledMaps
from ...model.pipeline.peaks import contrast_curves
from ...model.subject.summaries import SubjectSummaries
from .clusters import PEAKS_WITH_CURVES, ClusterFinder

_AT_PEAK = (
    *("z", "p", "effect", "variance", "dof", "canonical_z", "caution", *FAMILY_WISE),
    *("latency", "latency_se", "latency_p"),
)


def cluster_tables(
    maps: Mapping[MapKey, np.ndarray], finder: ClusterFinder
) -> list[dict[str, Any]]:
    """Find the clusters of each (V,) z map under each correction, as the record's ``tests``.

    ``peaks`` are those that pass the FDR. If none do, it has one row of size 0, for the location
    of the smallest p. ``family_wise`` has the clusters of each other correction.
    """
    tests = []
    for key in [key for key in maps if key.quantity == "z"]:
        columns = _columns(key, maps)
        masks = {name: passes(name, columns[name]) for name in FAMILY_WISE if name in columns}
        confirmed = np.any([np.zeros(len(columns["z"]), bool), *masks.values()], axis=0)
        masks[FDR] = passes(FDR, maps[key._replace(quantity=FDR)])
        tables = {
            name: finder.clusters(columns["z"], active, columns, confirmed)
            for name, active in masks.items()
        }
        peaks = tables.pop(FDR)
        best = finder.row(int(columns["p"].argmin()), columns) | {"size": 0, "sound": False}
        found = {"significant": bool(peaks), "peaks": peaks or [best], "family_wise": tables}
        tests.append({"key": key.fields(), **found})
    return tests


def _columns(key: MapKey, maps: Mapping[MapKey, np.ndarray]) -> dict[str, np.ndarray]:
    """The maps whose values a test's peaks get."""
    sources = {name: key._replace(quantity=name) for name in _AT_PEAK}
    for name in ("peak_time", "peak_time_se", "width", "width_se"):
        sources[name] = most_fitting(maps, name, key.contrast, "" if key.versus else key.group)
    sources["shape_p"] = MapKey("shape_p", group=key.group, versus=key.versus)
    columns = {name: maps[found] for name, found in sources.items() if found in maps}
    if "variance" in columns:
        columns["effect_se"] = np.sqrt(columns.pop("variance"))
    return columns


def add_curves(
    tests: list[dict[str, Any]],
    maps: AssembledMaps,
    subjects: Sequence[SubjectSummaries],
    autocorrelation: np.ndarray,
    hypotheses: Hypotheses,
    shapes: str,
    basis: Basis,
) -> None:
    """Add the contrast's curves to the first peaks of each t test, in place.

    A peak's ``curves`` hold, by group ("" for all), the ``mean``, its ``se`` and the ``subjects``.

    Parameters
    ----------
    autocorrelation
        (L, K) from step 3.
    shapes
        ``"broad"`` or ``"vascular"``.
    """
    names, shown = list(hypotheses.contrasts), defaultdict(list)
    for test in (test for test in tests if test["key"]["contrast"] in names):
        for peak in _with_curves(test):
            shown[peak["position"]].append((names.index(test["key"]["contrast"]), peak))
    given = subjects, sorted(shown), maps, hypotheses, autocorrelation, shapes, basis
    for position, level, curves in contrast_curves(*given):
        for row, peak in shown[position]:
            # To significant figures, since a modulator's effect may be of any size.
            digits = 5 - int(np.log10(np.abs(curves["subjects"][row]).max() or 1))
            own = {name: values[row].round(digits) for name, values in curves.items()}
            peak.setdefault("curves", {})[level] = own


def _with_curves(test: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The first rows of the FDR, which ``plot_peak`` draws, and the first that the report does."""
    peaks, leading = test["peaks"], test["family_wise"].get(leading_correction(test))
    sound = [number for number, peak in enumerate(peaks) if peak["sound"]][:PEAKS_WITH_CURVES]
    own = [peak for n, peak in enumerate(peaks) if n < PEAKS_WITH_CURVES or n in sound]
    return own + (leading or [])[:PEAKS_WITH_CURVES]
