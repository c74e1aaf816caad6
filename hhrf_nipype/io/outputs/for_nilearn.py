"""Maps as the images that nilearn's functions take, and masks from those that they return."""

from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.cifti2.cifti2 import Cifti2Image
from nibabel.nifti1 import Nifti1Image
from nibabel.spatialimages import SpatialImage

from ...errors import InputError
from ...notes import listed
from ..formats.images import stored_values
from ..geometry.atlases import (
    Overlay,
    as_mask,
    atlas_geometry,
    check_overlay,
    read_mask,
    region_names,
)
from ..geometry.base import Geometry, Structure
from ..geometry.cifti import CiftiGeometry
from ..geometry.gifti import GiftiGeometry
from ..geometry.grid import Grid
from ..geometry.mesh_files import (
    HOW_TO_GIVE,
    bundled_meshes,
    first_usable,
    read_mesh,
    templateflow_meshes,
)
from ..geometry.surfaces import HEMISPHERES, Mesh
from ..geometry.volume import VolumeGeometry
from .landmarks import Atlas, Landmarks

_SIDES = dict(zip(("left", "right"), HEMISPHERES.values(), strict=True))


def image_of(
    values: np.ndarray,
    outside: float,
    geometry: Geometry,
    landmarks: Landmarks,
    space: str | None,
    atlas_file: Path | None,
    subcortex: bool,
) -> Any:
    """Turn a map into a ``Nifti1Image`` or a ``SurfaceImage``, for ``Results.image``.

    Parameters
    ----------
    values, outside
        (n_locations,) or (n_locations, times), and the value of all other voxels or vertices.
    space
        Names the template whose mesh is taken if the ``landmarks`` have none.
    """
    if geometry.regions:
        atlas = _read_atlas(atlas_file, geometry) if atlas_file else landmarks.atlas
        if atlas is None:
            raise InputError(
                f"It is not known where the {geometry.describe()} lie. Give their atlas=."
            )
        rows = atlas.rows(geometry)
        values, geometry = values[rows], atlas.geometry
        values[rows < 0] = outside
    elif atlas_file:
        raise InputError(f"{geometry.describe()} are no regions to paint. Leave out atlas=.")
    if subcortex and not (geometry.structures and geometry.grid.shape):
        raise InputError(f"{geometry.describe()} have no separate voxels. Leave out subcortex=.")
    if subcortex or not geometry.mesh_sizes:
        return _volume(geometry.scatter(values, None, outside), geometry.grid)
    return _surface(values, outside, geometry, landmarks.mesh or _template_mesh(geometry, space))


def mask_of(image: Any, geometry: Geometry) -> np.ndarray:
    """Read a mask by the rules for files, as (n_locations,) booleans.

    Parameters
    ----------
    image
        A path; a volume or a CIFTI image of nibabel's; or nilearn's ``SurfaceImage``.
    """
    if isinstance(image, str | PathLike):
        return read_mask(Path(image).expanduser(), geometry)
    name = f"The mask (a {type(image).__name__})"
    source: Geometry
    if isinstance(image, Cifti2Image):
        source, values = CiftiGeometry.of_image(name, image), image.get_fdata().T
    elif isinstance(image, SpatialImage):
        if image.affine is None or len(image.shape) < 3:
            raise InputError(f"{name} has no place in space. Give it three axes and an affine.")
        source = VolumeGeometry(Grid.of_image(name, image))
        values = np.asarray(stored_values(image))
    else:
        parts = {_SIDES[side]: own for side, own in image.data.parts.items()}
        sides = (Structure.from_indices(x, np.arange(len(y)), len(y)) for x, y in parts.items())
        source, values = GiftiGeometry(structures=tuple(sides)), np.concatenate([*parts.values()])
    if values.size != source.n_locations:
        raise InputError(f"{name} holds several maps. Give one, as nilearn's index_img does.")
    check_overlay(name, source.overlay_kind, geometry)
    return as_mask(name, source, np.nan_to_num(values.ravel(order="F").astype(float)), geometry)


def is_image(value: object) -> bool:
    """Whether ``mask_of`` takes it. nilearn is slow to import, so its class is known by name."""
    names = {kind.__name__ for kind in type(value).__mro__}
    return (
        isinstance(value, str | PathLike | SpatialImage | Cifti2Image) or "SurfaceImage" in names
    )


def _read_atlas(path: Path, table: Geometry) -> Atlas:
    geometry = atlas_geometry(path)
    labels = (overlay := Overlay(path, geometry)).labels
    for names in (overlay.names, {}):
        atlas = Atlas(geometry, labels, region_names(labels, names))
        if set(table.regions) <= set(atlas.names.values()):
            return atlas
    known = region_names(labels, overlay.names).values()
    raise InputError(
        f"{path} has no regions {listed(x for x in table.regions if x not in known)}. Give the "
        "atlas of the tables, with a .tsv of index and name beside it."
    )


def _volume(values: np.ndarray, grid: Grid) -> Nifti1Image:
    image = Nifti1Image(values.reshape(*grid.shape, *values.shape[1:], order="F"), grid.affine)
    image.set_sform(grid.affine, grid.space_code)
    return image


def _template_mesh(geometry: Geometry, space: str | None) -> Mesh:
    """Find a mesh for an output folder that holds none, as those of the first release."""
    candidates = chain(bundled_meshes(space, geometry), templateflow_meshes(space, geometry))
    if files := first_usable(candidates, geometry):
        return read_mesh(files, geometry)
    raise InputError(
        f"There is no mesh for {geometry.describe()}. Run the analysis again. {HOW_TO_GIVE}"
    )


def _surface(values: np.ndarray, outside: float, geometry: Geometry, mesh: Mesh) -> Any:
    from nilearn.surface import InMemoryMesh, SurfaceImage

    sides = {side: name for side, name in _SIDES.items() if name in geometry.mesh_sizes}
    return SurfaceImage(
        {side: InMemoryMesh(mesh[x].coordinates, mesh[x].faces) for side, x in sides.items()},
        {side: geometry.scatter(values, name, outside) for side, name in sides.items()},
    )
