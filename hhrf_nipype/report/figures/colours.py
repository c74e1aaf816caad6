"""The report's colours, and the scales that turn values into them."""

from dataclasses import dataclass

import numpy as np

INK, MUTED, FAINT, NIGHT = "#1c2430", "#667085", "#c3c9d4", "#0b0d12"
BLUE, ORANGE, GREEN, PINK = "#1f6fd0", "#e8730c", "#12a179", "#d1499b"
SERIES = (
    *(BLUE, ORANGE, GREEN, PINK, "#7a5bd0", "#9a7b12"),
    *("#19aed6", "#c62828", "#7cb318", "#27357e", "#e0a800", "#8d5a44"),
)
GROUPS = (*SERIES[2:], *SERIES[:2])
"""Groups start elsewhere, so that two of them are not taken for two conditions."""

SIGNED = (
    *("#8ae6ff", "#38b0ff", "#1f6ae8", "#2a47b0", "#777777"),
    *("#b0281f", "#ea421c", "#fb921e", "#ffd83f"),
)
PALE_SIGNED = ("#14479c", "#7fb0e0", "#e6e6e6", "#ee9a7c", "#a8141f")
EARLY_TO_LATE = ("#4a4fe0", "#1f9bf0", "#19c9a7", "#a5d936", "#fbb01e", "#ee4b1c")
UNSIGNED = ("#14524a", "#128a5a", "#2fc65a", "#b4f59a")
EARLIER_OR_LATER = ("#5ff0d0", "#12a58c", "#777777", "#c04bc4", "#ffa6f0")
LOW_TO_HIGH = ("#4b2d8f", "#9a2f9a", "#dc5068", "#f98d3c", "#f8dc3c")


@dataclass(frozen=True)
class Scale:
    """Colours at even steps from ``low`` to ``high``; values beyond take those of the ends."""

    label: str
    low: float
    high: float
    stops: tuple[str, ...]
    names: tuple[str, ...] = ()
    """If the stops are categories and not a range, their names."""

    def rgb(self, values: np.ndarray) -> np.ndarray:
        """Interpolate the (count, 3) red, green and blue bytes of (count,) values."""
        channels = np.array([list(bytes.fromhex(stop[1:])) for stop in self.stops]).T
        steps = np.linspace(self.low, self.high, len(self.stops))
        rgb = np.column_stack([np.interp(values, steps, channel) for channel in channels])
        return rgb.round().astype(np.uint8)


def series_colour(index: int) -> str:
    """The colour of a condition."""
    return SERIES[index % len(SERIES)]


def group_colour(index: int) -> str:
    """The colour of a group."""
    return GROUPS[index % len(GROUPS)]
