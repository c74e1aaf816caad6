"""Where a series' locations lie, with one class for each kind of data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ..formats.images import file_kind, require_files
from .base import Files, Geometry, Structure
from .cifti import CiftiGeometry
from .gifti import GiftiGeometry
from .grid import Grid
from .mesh_files import HOW_TO_GIVE, MeshFiles, read_mesh
from .table import TableGeometry
from .volume import VolumeGeometry

GEOMETRIES: dict[str, type[Geometry]] = {
    own.kind: own for own in (VolumeGeometry, CiftiGeometry, GiftiGeometry, TableGeometry)
}


def geometry_from_dict(fields: Mapping[str, Any]) -> Geometry:
    """Invert ``Geometry.to_dict``."""
    grid = Grid(tuple(fields["shape"]), np.array(fields["affine"], float), fields["space_code"])
    structures = tuple(Structure(**own) for own in fields["parts"])
    return GEOMETRIES[fields["kind"]](grid, structures, tuple(fields["names"]))


def probe(files: Files) -> tuple[Geometry, int]:
    """Find the geometry and the number of volumes of one run, without decoding any image data.

    Parameters
    ----------
    files
        One 4-D image, many 3-D images, one CIFTI series, a GIFTI pair (left, right), or one table
        with a column per region.
    """
    if not files:
        raise InputError("A run has no files. Give its image or its region table.")
    require_files(files)
    kind = file_kind(files[0])
    for path in files:
        if file_kind(path) != kind:
            raise InputError(f"{files[0]} and {path} are of different types but form one run.")
    return GEOMETRIES[kind].probe(files)


def read_series(
    files: Files,
    locations: np.ndarray,
    *,
    smoothing_fwhm: float | None = None,
    mesh: MeshFiles | None = None,
    of: Geometry | None = None,
) -> np.ndarray:
    """Read a run's (locations, volumes) series as float32, without holding a whole 4-D image.

    Parameters
    ----------
    files, locations
        As for ``probe``, and flat indices into their geometry.
    smoothing_fwhm, mesh
        The width in mm of a Gaussian kernel. Surfaces are smoothed along their mesh.
    of
        The geometry that the locations count, if not the run's own: the same grayordinates in
        another order, or other regions. Those that a table lacks are NaN.
    """
    geometry, n_volumes = probe(files)
    geometry = of if of and of.regions else geometry
    locations = geometry.checked_locations(locations)
    if of and of.structures != geometry.structures:
        rows = np.empty(of.n_locations, np.intp)
        rows[of.in_order()[1]] = geometry.in_order()[1]
        locations = rows[locations]
    if not smoothing_fwhm:
        return geometry.read_series(files, n_volumes, locations)
    if not 0 < smoothing_fwhm < 1000:
        raise InputError(f"The smoothing FWHM is {smoothing_fwhm}. Give a width in mm, such as 6.")
    if not geometry.has_neighbours(mesh is not None):
        cure = HOW_TO_GIVE if geometry.mesh_sizes else "Leave smoothing out."
        raise InputError(f"{files[0]} has no neighbours to be smoothed with. {cure}")
    surfaces = read_mesh(mesh, geometry, for_distances=True) if mesh else {}
    return geometry.read_smoothed(files, n_volumes, locations, smoothing_fwhm, surfaces)
