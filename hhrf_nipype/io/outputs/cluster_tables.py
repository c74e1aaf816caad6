"""Cluster tables, and the curves that the report shows at their peaks."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...model.contrasts.hypotheses import Hypotheses
from ...model.hrf.basis import Basis
from ...model.maps import MapKey, most_fitting
from ...model.pipeline.join_chunks import AssembledMaps
from ...model.pipeline.peaks import contrast_curves, find_peaks
from ...model.subject.summaries import SubjectSummaries
from ..geometry.base import Geometry
from .clusters import FAMILY_WISE, PEAKS_WITH_CURVES, described_peaks
from .landmarks import Landmarks

_AT_PEAK = (
    *("z", "p", "effect", "variance", "dof", "canonical_z", "caution", *FAMILY_WISE),
    *("latency", "latency_se", "latency_p"),
)


def cluster_tables(
    maps: Mapping[MapKey, np.ndarray],
    geometry: Geometry,
    locations: np.ndarray,
    landmarks: Landmarks,
    fdr: float,
) -> list[dict[str, Any]]:
    """Find the clusters of each z map that pass the FDR, as the record's ``tests``.

    A map without any gets one row of size 0, for the location of its smallest p.

    Parameters
    ----------
    maps, locations
        (V,) maps, and the (V,) flat indices of their rows in the geometry.
    """
    neighbourhood = geometry.neighbourhood(locations, landmarks.mesh)
    areas, atlas = geometry.areas(locations), landmarks.atlas
    tests = []
    for key in [key for key in maps if key.quantity == "z"]:
        peaks = find_peaks(maps[key._replace(quantity="fdr_z")], neighbourhood, areas)
        shown = peaks or [(int(maps[key._replace(quantity="p")].argmin()), 0)]
        positions = [position for position, _ in shown]
        sources = {name: key._replace(quantity=name) for name in _AT_PEAK}
        for name in ("peak_time", "width"):
            sources[name] = most_fitting(maps, name, key.contrast, "" if key.versus else key.group)
        sources["shape_p"] = MapKey("shape_p", group=key.group, versus=key.versus)
        columns = {
            name: maps[found][positions] for name, found in sources.items() if found in maps
        }
        if "variance" in columns:
            columns["effect_se"] = np.sqrt(columns.pop("variance"))
        rows = described_peaks(shown, columns, geometry, locations, atlas, fdr)
        tests.append({"key": key.fields(), "significant": bool(peaks), "peaks": rows})
    return tests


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
        for peak in _with_curves(test["peaks"]):
            shown[peak["position"]].append((names.index(test["key"]["contrast"]), peak))
    given = subjects, sorted(shown), maps, hypotheses, autocorrelation, shapes, basis
    for position, level, curves in contrast_curves(*given):
        for row, peak in shown[position]:
            # To significant figures, since a modulator's effect may be of any size.
            digits = 5 - int(np.log10(np.abs(curves["subjects"][row]).max() or 1))
            own = {name: values[row].round(digits) for name, values in curves.items()}
            peak.setdefault("curves", {})[level] = own


def _with_curves(peaks: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The first rows, which ``plot_peak`` draws, and the first that the report features."""
    sound = [number for number, peak in enumerate(peaks) if peak["sound"]][:PEAKS_WITH_CURVES]
    return [peak for n, peak in enumerate(peaks) if n < PEAKS_WITH_CURVES or n in sound]
