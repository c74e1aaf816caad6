"""Reading and writing meshes, and finding those of templates on this computer."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
from nibabel.freesurfer import read_geometry
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData
from platformdirs import user_cache_dir

from ...errors import InputError
from ..formats.images import FilePath, reading, require_files
from .base import Geometry
from .surfaces import HEMISPHERES, Mesh, Surface, hemisphere_path

HOW_TO_GIVE = (
    "Give --mesh LEFT RIGHT, two midthickness surfaces with the vertices of the data, such as "
    "TemplateFlow's tpl-fsLR_den-32k_hemi-L_midthickness.surf.gii and its right counterpart."
)
LAYERS = (("midthickness",), ("white", "pial"))
"""Surfaces whose mean lies halfway through the cortex."""

_FSAVERAGE5_VERTICES, _FSLR_VERTICES = 10_242, 32_492
# Millimetres by which the centre of a left hemisphere must lie to the right to count as swapped.
# FreeSurfer centres both inflated hemispheres on zero.
_SWAPPED = 20


@dataclass(frozen=True)
class MeshFiles:
    """Where a mesh comes from. A hemisphere is the mean of its files."""

    description: str
    """For the methods paragraph, so without any folder."""
    left: list[str]
    right: list[str]

    @classmethod
    def of_pair(cls, left: FilePath, right: FilePath) -> MeshFiles:
        return cls(f"{Path(left).name} and {Path(right).name}", [str(left)], [str(right)])


def read_mesh(files: MeshFiles, geometry: Geometry, *, for_distances: bool = False) -> Mesh:
    """Read both hemispheres' surfaces, and check them against the data's geometry.

    Parameters
    ----------
    for_distances
        Also refuse inflated surfaces, on which millimetres are not the brain's.
    """
    require_files([*files.left, *files.right])
    sizes, mesh = geometry.mesh_sizes, {}
    if not sizes or not sizes.keys() <= set(HEMISPHERES.values()):
        raise InputError(
            f"{files.left[0]} cannot be laid under {geometry.describe()}, which are not on the "
            "left and right cortex. Drop --mesh."
        )
    for (side, name), paths in zip(HEMISPHERES.items(), (files.left, files.right), strict=True):
        layers = [_read_surface(path, side, sizes.get(name), for_distances) for path in paths]
        mesh[name] = replace(layers[0], coordinates=np.mean([x.coordinates for x in layers], 0))
    left, right = (surface.coordinates for surface in mesh.values())
    if left[:, 0].mean() > right[:, 0].mean() + _SWAPPED or files.left == files.right:
        raise InputError(
            f"{files.left[0]} does not lie to the left of {files.right[0]}. "
            "Give --mesh the left hemisphere, then the right."
        )
    return mesh


def first_usable(candidates: Iterable[MeshFiles], geometry: Geometry) -> MeshFiles | None:
    """Pick the first mesh that fits the data, and that DataLad or TemplateFlow has fetched."""
    for files in candidates:
        with suppress(InputError):
            read_mesh(files, geometry, for_distances=True)
            return files
    return None


def bundled_meshes(space: str | None, geometry: Geometry) -> Iterator[MeshFiles]:
    """Yield fsaverage5 if the data are on it: nilearn has that one, and would download others."""
    if _template(space) == "fsaverage" and {*geometry.mesh_sizes.values()} == {
        _FSAVERAGE5_VERTICES
    }:
        from nilearn.datasets import fetch_surf_fsaverage

        paths = fetch_surf_fsaverage("fsaverage5")
        left, right = ([paths[f"{x}_{side}"] for x in LAYERS[1]] for side in ("left", "right"))
        yield MeshFiles("nilearn's fsaverage5", left, right)


def templateflow_meshes(space: str | None, geometry: Geometry) -> Iterator[MeshFiles]:
    """Yield the paths that the space's meshes would have in the local TemplateFlow folder."""
    size = max(geometry.mesh_sizes.values())
    # The names of the Human Connectome Project's files have no space.
    template = _template(space) or ("fsLR" if size == _FSLR_VERTICES else "")
    density = f"den-{round(size / 1000)}k"
    orders = f"{density}_hemi-{{}}", f"hemi-{{}}_{density}"
    for home, layers, order in product(templateflow_homes(), LAYERS, orders):
        start = home / f"tpl-{template}" / f"tpl-{template}"
        left, right = (
            [f"{start}_{order.format(side)}_{x}.surf.gii" for x in layers] for side in HEMISPHERES
        )
        yield MeshFiles(f"TemplateFlow's {template} ({density})", left, right)


def templateflow_homes() -> list[Path]:
    """Where TemplateFlow keeps its files: the platform's cache, or ~/.cache in older releases."""
    chosen, homes = os.environ.get("TEMPLATEFLOW_HOME"), []
    # In a container there may be no home folder, and so no meaning to ~.
    with suppress(RuntimeError):
        homes.append(Path(chosen or user_cache_dir("templateflow")).expanduser())
        homes += [] if chosen else [Path.home() / ".cache" / "templateflow"]
    return list(dict.fromkeys(homes))


def write_mesh(stem: Path, mesh: Mesh) -> list[Path]:
    """Write a ``.surf.gii`` file for each hemisphere, and return the left and the right."""
    paths = [hemisphere_path(stem, side, ".surf.gii") for side in HEMISPHERES]
    for path, name in zip(paths, HEMISPHERES.values(), strict=True):
        kind = "Inflated" if mesh[name].is_inflated else "Anatomical"
        meta = GiftiMetaData(AnatomicalStructurePrimary=name, GeometricType=kind)
        arrays = [
            GiftiDataArray(mesh[name].coordinates.astype(np.float32), "pointset", meta=meta),
            GiftiDataArray(mesh[name].faces.astype(np.int32), "triangle"),
        ]
        path.write_bytes(GiftiImage(darrays=arrays).to_bytes())
    return paths


def _template(space: str | None) -> str:
    """Name a space as TemplateFlow does, which has one name for all densities of fsaverage."""
    return re.sub(r"^fsaverage\d$", "fsaverage", space or "")


def _read_surface(path: str, side: str, size: int | None, for_distances: bool) -> Surface:
    surface, labels = _decode(path)
    points, faces, name = surface.coordinates, surface.faces, Path(path).name
    if not (np.isfinite(points).all() and faces.min() >= 0 and faces.max() < len(points)):
        raise InputError(f"{path} has vertices or triangles that are no place. {HOW_TO_GIVE}")
    if size not in (None, len(points)):
        raise InputError(
            f"{path} has {len(points):,} vertices, but the data have {size:,} in "
            f"{HEMISPHERES[side]}. {HOW_TO_GIVE}"
        )
    other = "R" if side == "L" else "L"
    if HEMISPHERES[other] in labels or re.search(
        rf"(hemi-|\.){other}[_.]|^{other.lower()}h\.", name
    ):
        raise InputError(
            f"{path} is given as {HEMISPHERES[side]}, but its name or its metadata say otherwise. "
            "Give --mesh the left hemisphere, then the right."
        )
    radii = np.linalg.norm(points - (points.max(axis=0) + points.min(axis=0)) / 2, axis=1)
    if np.ptp(points, axis=0).min() == 0 or np.ptp(radii) < 0.05 * radii.mean():
        raise InputError(f"{path} is a sphere or a flat map, and not a brain. {HOW_TO_GIVE}")
    is_inflated = bool(re.search("infl", " ".join([name, *labels]), re.I))
    if for_distances and is_inflated:
        raise InputError(
            f"{path} is inflated, so smoothing along it would not have the width that was asked "
            f"for. {HOW_TO_GIVE}"
        )
    return replace(surface, is_inflated=is_inflated)


def _decode(path: str) -> tuple[Surface, Sequence[str]]:
    """A GIFTI or FreeSurfer surface, and what its metadata say that it is."""
    refusal = InputError(
        f"{path} is not a surface of vertices and triangles, in GIFTI or FreeSurfer's format. "
        f"{HOW_TO_GIVE}"
    )
    with reading(path):
        if not path.lower().endswith((".gii", ".gii.gz")):
            with Path(path).open("rb") as stream:
                if stream.read(3) != b"\xff\xff\xfe":
                    raise refusal
            return Surface(*read_geometry(path)), []
        image = GiftiImage.from_filename(path)
    if image is None:
        raise refusal
    arrays = [*image.get_arrays_from_intent("pointset"), *image.get_arrays_from_intent("triangle")]
    if [array.data.shape[1:] for array in arrays] != [(3,), (3,)]:
        raise refusal
    labels = [
        meta.get(field, "")
        for meta in (image.meta, arrays[0].meta)
        for field in ("AnatomicalStructurePrimary", "GeometricType")
    ]
    return Surface(arrays[0].data, arrays[1].data.astype(np.int32)), labels
