"""The anatomy under maps of voxels: the study's own, or else nilearn's template."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...io.formats.bids_names import entities_of
from ...io.formats.images import open_volume, stream_volumes
from ...io.geometry.atlases import read_mask
from ...io.geometry.grid import Grid
from ...io.geometry.volume import VolumeGeometry
from ...io.study.anatomy import t1w_images
from ...phrases import counted
from ..view import ResultsView

# More would take longer, and only blur the picture.
_MOST_SUBJECTS = 5
_MNI_CODE = 4
# The voxels of fsLR's CIFTI files are in MNI space.
_MNI_SPACES = ("MNI152", "IXI549Space", "fsLR")
_LEAST_OVERLAP = 0.5
_TEMPLATE_FILE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


@dataclass(frozen=True)
class Anatomy:
    """A T1-weighted image that is 0 outside the brain, so that it shows no face."""

    description: str
    grid: Grid
    values: np.ndarray
    """One per voxel of the grid, flat in Fortran order."""


def anatomy_of(analysis: ResultsView, grid: Grid, points: np.ndarray) -> Anatomy | None:
    """Choose the first anatomy that has at least half of the points inside its brain, if any.

    Parameters
    ----------
    grid
        The voxels that are drawn. Its NIfTI code gives the space if the series' name does not.
    points
        (points, 3) coordinates of analysed voxels, in mm.
    """
    for anatomy in _candidates(analysis, grid):
        if np.mean(anatomy.grid.sample(anatomy.values, points) > 0) >= _LEAST_OVERLAP:
            return anatomy
    return None


def _candidates(analysis: ResultsView, grid: Grid) -> Iterator[Anatomy]:
    series = analysis.record["runs"][0]["file"]
    root = analysis.record["provenance"].get("derivatives_dir")
    if root and (own := _mean_t1w(t1w_images(Path(root), analysis.subjects_of(""), series))):
        yield own
    space = entities_of(series).get("space")
    # fMRIPrep gives every template NIfTI's code for MNI, so a name says more.
    if space.startswith(_MNI_SPACES) if space else grid.space_code == _MNI_CODE:
        image = _mni_template()
        values = np.asarray(image.dataobj, np.float32).ravel(order="F")
        yield Anatomy("nilearn's MNI152 template", Grid.of_image(_TEMPLATE_FILE, image), values)


def _mni_template() -> Any:
    """Open nilearn's template, by its file if we can: the import takes as long as both pages."""
    package = find_spec("nilearn")
    with suppress(InputError):
        return open_volume(Path(str(package and package.origin)).parent / _TEMPLATE_FILE)
    from nilearn.datasets import load_mni152_template

    return load_mni152_template()


def _mean_t1w(images: Iterator[tuple[Path, Path]]) -> Anatomy | None:
    """Average the first T1w images that can be read, each masked and scaled to a mean of 1."""
    first, total, count = None, np.zeros(1, np.float32), 0
    for path, mask in images:
        with suppress(InputError):
            image = open_volume(path)
            grid = Grid.of_image(path, image)
            inside = read_mask(mask, VolumeGeometry(grid))
            values = np.nan_to_num(next(stream_volumes(path, image)).astype(np.float32)) * inside
            if (typical := values[inside].mean()) > 0 and grid.matches(first := first or grid):
                total, count = total + values / typical, count + 1
        if count == _MOST_SUBJECTS:
            break
    description = f"the mean T1w image of {counted(count, 'subject')}"
    return Anatomy(description, first, total) if first else None
