"""A region's estimated HRF, in the forms that first-level models take."""

from collections.abc import Mapping
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..io.formats.images import FilePath
from ..io.outputs.for_nilearn import is_image, mask_of
from ..io.outputs.read import StoredAnalysis
from ..model.maps import MapKey
from ..model.pipeline.results import Results
from ..notes import listed

_FSL_STEP = 0.05
_TINY = 1e-30  # Spares a curve without error a division by zero, in any units.


class RegionHRF:
    """A response shape with a peak of 1. Pass it to nilearn as ``hrf_model``.

    Parameters
    ----------
    times
        Seconds after the onset. It is also an attribute.
    values
        The curve at those times. It is also an attribute.

    Examples
    --------
    >>> hrf = RegionHRF([0, 3, 6, 9, 12], [0, 0.5, 1, 0.5, 0])
    >>> hrf.regressor(onsets=[10], durations=[0], frame_times=[10, 13, 16]).round(2).tolist()
    [0.0, 0.5, 1.0]
    """

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        from scipy.interpolate import CubicSpline

        self.times, self.values = np.asarray(times, float), np.asarray(values, float)
        self._curve = CubicSpline(self.times, self.values)
        self.__name__ = "hhrf"  # nilearn appends it to the names of its regressors

    def __call__(self, t_r: float, oversampling: int = 50) -> np.ndarray:
        """The kernel at steps of ``t_r / oversampling``, scaled to keep the effects' units."""
        step = t_r / oversampling
        return self._curve(np.arange(0, self.times[-1], step)) * step

    def regressor(
        self, onsets: ArrayLike, durations: ArrayLike, frame_times: ArrayLike
    ) -> np.ndarray:
        """The response to events at the volumes' times, all in seconds, for any design matrix."""
        lags = np.asarray(frame_times, float)[:, None] - np.asarray(onsets, float)
        lengths, integral = np.asarray(durations, float), self._curve.antiderivative()
        since_start, since_end = (np.clip(t, 0, self.times[-1]) for t in (lags, lags - lengths))
        impulse = np.where(lags == since_start, self._curve(since_start), 0)
        return np.where(lengths == 0, impulse, integral(since_start) - integral(since_end)).sum(1)

    def to_table(self, path: FilePath) -> None:
        """Write columns ``time`` and ``hrf``, which ``--shape-reference`` also reads."""
        rows = np.column_stack([self.times, self.values])
        np.savetxt(path, rows, "%.6g", "\t", header="time\thrf", comments="")

    def to_fsl_basis(self, path: FilePath) -> None:
        """Write a custom basis for FEAT, for ``bases={"custom": {"bfcustompath": path}}``."""
        np.savetxt(path, self._curve(np.arange(0, self.times[-1], _FSL_STEP)), "%.6g")


def region_hrf(
    output_dir: FilePath | Results,
    region: Any,
    *,
    group: str = "",
    condition: str = "",
    task: str | None = None,
    space: str | None = None,
) -> RegionHRF:
    """Take the HRF of a region out of a finished analysis, to use it in another model.

    Parameters
    ----------
    output_dir
        A finished output folder, or :class:`Results`.
    region
        A mask: a file, an image of nibabel's or nilearn's on any grid, or a boolean array shaped
        like a map. Or x, y, z in mm, a region's name, or the row of a vertex or of an array.
        Within a mask the shapes are averaged, the precise ones counting most, so silent locations
        count for little.
    group
        Whose HRF; by default that of all subjects.
    condition
        Take this condition's own response, and not the shape that all conditions share.
    task, space
        Needed only if the folder holds several analyses.

    Returns
    -------
    RegionHRF
        The curve, with a peak of 1. That of a negative response is turned over.
    """
    if isinstance(output_dir, Results):
        return average_hrf(output_dir._maps, output_dir.times, region, group, condition)
    stored = StoredAnalysis.find(output_dir, task, space)
    return average_hrf(stored, stored.times, region, group, condition)


def average_hrf(
    maps: Mapping[MapKey, np.ndarray], times: np.ndarray, region: Any, group: str, condition: str
) -> RegionHRF:
    """Average a region's shapes with inverse-variance weights; see ``region_hrf``."""
    key = _curves_key(maps, group, condition)
    keys = key, key._replace(quantity=f"{key.quantity}_se")
    if isinstance(maps, StoredAnalysis):
        locations = _locations(maps, region)
        curves, errors = (maps.at(x, locations) for x in keys)
    else:
        rows = _rows(len(maps[key]), region)
        curves, errors = (maps[x][rows] for x in keys)
    peaks = np.ones((len(curves), 1))
    if key.quantity == "response":
        peaks = np.take_along_axis(curves, np.abs(curves).argmax(axis=1, keepdims=True), axis=1)
    # The shape is curve / peak, and its weight peak^2 / variance.
    variances = np.mean(errors.astype(float) ** 2, axis=1, keepdims=True) + _TINY
    total = np.sum(curves * peaks / variances, axis=0)
    return RegionHRF(times, total / total.max())


def _curves_key(maps: Mapping[MapKey, np.ndarray], group: str, condition: str) -> MapKey:
    """Find the curves to average. Older output folders have a condition's only as a shape."""
    offered = [x for x in maps if x.quantity in ("response", "hrf") and not x.subject]
    for quantity in ("response", "hrf"):
        if (key := MapKey(quantity, condition=condition, group=group)) in offered:
            return key
    groups, conditions = (
        listed(sorted({repr(getattr(x, field)) for x in offered if getattr(x, field)}), 40)
        for field in ("group", "condition")
    )
    if all(key.group != group for key in offered):
        raise InputError(f"There is no group {group!r} with an HRF. Choose from: {groups}.")
    raise InputError(f"No condition {condition!r} has a curve. Choose from: {conditions}.")


def _locations(stored: StoredAnalysis, region: Any) -> np.ndarray:
    geometry = stored.geometry
    if is_image(region) and not (isinstance(region, str) and geometry.regions):
        inside = mask_of(region, geometry)
    elif np.asarray(region).dtype == bool:
        _check_shape(region, geometry.unflatten(np.empty(geometry.n_locations, bool)).shape)
        inside = np.ravel(region, order="F")
    elif isinstance(region, str | Integral) or np.shape(region) == (3,):
        return np.array([stored.locate(region)])
    else:
        raise InputError(
            f"The region is a {type(region).__name__} of shape {np.shape(region)}. Give a path, "
            "an image, a boolean array, x, y, z in mm, a name or a row."
        )
    if not inside[stored.locations].any():
        name = region if isinstance(region, str | PathLike) else "The region"
        raise InputError(f"{name} lies outside the analysis mask. Give another region.")
    return stored.locations[inside[stored.locations]]


def _rows(count: int, region: Any) -> np.ndarray:
    """The rows of a region in the results of arrays, which have no places."""
    if isinstance(region, Integral) and region in range(count):
        return np.array([region])
    if is_image(region) or np.asarray(region).dtype != bool or not np.any(region):
        raise InputError(
            f"Arrays have no places. Give a row from 0 to {count - 1}, or a boolean array that "
            "is true in some rows."
        )
    _check_shape(region, (count,))
    return np.flatnonzero(region)


def _check_shape(region: Any, shape: tuple[int, ...]) -> None:
    if np.shape(region) != shape:
        raise InputError(f"The region has shape {np.shape(region)}. Give it a map's, {shape}.")
