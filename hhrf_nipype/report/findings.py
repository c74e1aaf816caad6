"""The result of one test, of height or of latency, under one correction."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..io.outputs.clusters import PEAKS_WITH_CURVES
from ..model.contrasts import directions
from ..model.inference.corrections import FDR, Peak, numbered
from ..model.maps import MapKey


@dataclass(frozen=True, eq=False)
class ThresholdedTest:
    """Where one test of one contrast passes a correction, if anywhere, and its cluster table."""

    key: MapKey
    """Of its z map; for a test of latency, of its ``latency_p``."""
    questions: Mapping[str, Any]
    active: np.ndarray
    """(V,) true where it passes."""
    clusters: list[Peak]
    """A row per cluster, the strongest first. A row's ``sound`` is false for a *speck*: a cluster
    so small that it may be one of the false discoveries. The pages *feature* only the others."""
    label: str
    """The correction and its level, such as ``FDR 0.05``."""
    correction: str = FDR
    under: dict[str, ThresholdedTest] = field(default_factory=dict)
    """The same test of height under each correction, this one included."""

    @cached_property
    def title(self) -> str:
        return directions.title_of(self.key, self.questions)

    @cached_property
    def count(self) -> int:
        return int(self.active.sum())

    @cached_property
    def peaks(self) -> list[Peak]:
        """The clusters with their numbers."""
        return numbered(self.clusters)

    @cached_property
    def featured_peaks(self) -> list[Peak]:
        return [peak for peak in self.peaks if peak["sound"]]

    @property
    def specks(self) -> list[Peak]:
        return self.peaks[len(self.featured_peaks) :]

    @property
    def leading_peaks(self) -> list[Peak]:
        """Those that pictures mark, and at which curves are drawn."""
        return self.featured_peaks[:PEAKS_WITH_CURVES]

    @property
    def leading_positions(self) -> dict[int, int]:
        return {peak["position"]: peak["number"] for peak in self.leading_peaks}

    @property
    def threshold(self) -> float:
        """The weakest size of z that passes, rounded down to two decimals."""
        return math.floor(100 * min(peak["least_z"] for peak in self.clusters)) / 100

    @cached_property
    def passes_any(self) -> np.ndarray:
        """(V,) true where it passes this or another correction."""
        return np.any([self.active, *(test.active for test in self.under.values())], axis=0)

    @property
    def is_comparison(self) -> bool:
        """Whether it is about differences between subjects, and not about a mean response."""
        return self.key.is_comparison

    @property
    def is_overall(self) -> bool:
        """Whether it is about the mean response of all subjects."""
        return not (self.key.group or self.key.covariate or self.key.term)

    @cached_property
    def is_signed(self) -> bool:
        """False for an F contrast and for a term of several columns, which have no effect."""
        return directions.has_direction(self.key, self.questions)

    @cached_property
    def is_difference(self) -> bool:
        """Whether its sign says who is higher or later."""
        return directions.is_difference(self.key, self.questions)

    @cached_property
    def is_slope(self) -> bool:
        return directions.is_slope(self.key, self.questions)

    def per_unit(self, units: str) -> str:
        """The units of its estimate, given those of a mean."""
        return f"{units} per unit" if self.is_slope else units

    def in_words(self, z: float) -> str:
        """What the sign of a z means; nothing for a test that has no direction."""
        return directions.in_words(self.key, z > 0, self.questions) if self.is_signed else ""

    def by_direction(self) -> dict[str, int]:
        """The locations in featured clusters, by what their sign means; the strongest first."""
        counts: dict[str, int] = {}
        for peak in self.featured_peaks:
            words = self.in_words(peak["z"])
            counts[words] = counts.get(words, 0) + peak["size"]
        return counts
