"""The report's figures, drawn with matplotlib from a finished output folder."""

from .plots import plot_hrf, plot_map, plot_peak, plot_responses

__all__ = ["plot_hrf", "plot_map", "plot_peak", "plot_responses"]
