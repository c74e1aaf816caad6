"""What a study's masks, atlas and regions leave to analyse, found without reading any series."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError, collecting
from ...notes import Notes, listed, quoted
from ...options import ImageOptions
from ..formats.bids_names import entities_of
from ..geometry.atlases import Overlay, common_mask
from ..geometry.base import Geometry
from ..geometry.overlay_checks import check_atlas, check_mask
from ..geometry.regions import Region, RegionReader, region_files
from .description import Study


@dataclass(frozen=True)
class Coverage:
    """The locations that will be read and analysed."""

    n_locations: int
    """Inside all masks, in regions if their means are fitted: the most that will be analysed."""
    n_read: int
    """The most locations whose series one subject's masks let through."""
    n_parcels: int
    """Those of the atlas that get a noise model each; 0 without any."""
    regions: list[Region] = field(default_factory=list)
    """Those whose mean series are fitted."""
    region_sizes: dict[str, list[int]] = field(default_factory=dict)
    """By name, the fewest and the most locations that a subject's masks leave of each."""
    outside: list[str] = field(default_factory=list)
    """The regions that some subject is known to lack, which a warning has named."""


def coverage_of(study: Study, images: ImageOptions, geometry: Geometry, notes: Notes) -> Coverage:
    """Read every mask, atlas and region, or raise InputError with all that is wrong with them."""
    problems: list[str] = []
    space = study.entities.get("space") or entities_of(study.grid_files[0]).get("space")
    wanted = np.ones(geometry.n_locations, dtype=bool)
    reader, regions, atlas = RegionReader(images, geometry, space, notes), [], None
    brain_masks = dict.fromkeys(run.mask for run in study.runs)
    with collecting(problems):
        if images.mask:
            check_mask(mask := Overlay(images.mask, geometry), space, notes)
            wanted = mask.mask
    with collecting(problems):
        # Those that were paired with the runs by their names need no second look.
        is_given = study.route.source not in ("fmriprep", "model") or len(brain_masks) == 1
        for path in filter(None, brain_masks) if is_given else ():
            check_mask(Overlay(path, geometry), space, notes)
    with collecting(problems):
        if images.region_files:
            regions = reader.survey([subject.label for subject in study.subjects])
        elif images.atlas:
            check_atlas(atlas := Overlay(images.atlas, geometry), space, notes)
    shared, sizes, of_regions = wanted.copy(), {}, []
    for subject in study.subjects:
        with collecting(problems):
            own = wanted & common_mask([run.mask for run in subject.runs], geometry)
            shared &= own
            if regions:
                members = reader.locations(regions, subject.label)
                of_regions.append([own[locations].sum() for locations in members])
                own = own[np.unique(np.hstack(members))]
            sizes[subject.label] = int(own.sum())
    if empty := [subject for subject in study.subjects if sizes.get(subject.label) == 0]:
        limits = [images.mask, *region_files(images, empty[0].label)]
        masks = filter(None, [*limits, *(run.mask for run in empty[0].runs)])
        problems.append(
            f"The masks leave nothing to analyse in subjects {listed(x.label for x in empty)}: "
            f"{listed(masks)} have no location in common. Check their space and the "
            "registration; give --brain-mask to replace the runs' masks, or "
            f"--exclude {' '.join(f'sub-{x.label}' for x in empty)}."
        )
    if problems:
        raise InputError(*problems)
    if not regions:
        _note_missing_masks(study, images, geometry, notes)
        note_lacking(lacking := study.lacked_regions, notes)
        n_shared = int(shared.sum()) - len(lacking.keys() & set(geometry.regions))
        n_parcels = _parcels_within(shared, atlas, images, notes) if atlas else 0
        return Coverage(n_shared, max(sizes.values()), n_parcels, outside=list(lacking))
    extremes = _extreme_sizes(regions, np.array(of_regions))
    lacking = {
        region.name: [study.subjects[j].label for j in np.flatnonzero(own == 0)]
        for region, own in zip(regions, np.transpose(of_regions), strict=True)
        if not own.all()
    }
    note_lacking(lacking, notes)
    _note_subjects_files(study, images, notes)
    n_shared = len(regions) - len(lacking)
    return Coverage(n_shared, max(sizes.values()), 0, regions, extremes, list(lacking))


def note_lacking(lacking: Mapping[str, list[str]], notes: Notes) -> None:
    """Name every region that is left out, given the subjects who lack each."""
    if lost := [f"{name} (not in {listed(own, 3)})" for name, own in lacking.items()]:
        cause = f"Regions that not every subject has are left out: {listed(lost, len(lost))}."
        notes.add_sentence("lost-regions", cause)


def _parcels_within(shared: np.ndarray, atlas: Overlay, images: ImageOptions, notes: Notes) -> int:
    """Count an atlas's parcels in the masks, and name the rest unless --mask drops them."""
    kept = np.unique(atlas.labels[shared])
    lost = np.setdiff1d(atlas.labels, [0, *kept]).tolist()
    if lost and not images.mask:
        names = listed((atlas.names.get(label, label) for label in lost), len(lost))
        cause = f"Regions of {atlas.path} lie outside some subject's masks: {names}."
        notes.add_sentence("lost-regions", cause)
    return len(kept)


def _note_missing_masks(
    study: Study, images: ImageOptions, geometry: Geometry, notes: Notes
) -> None:
    bare = [run.name for run in study.runs if geometry.needs_mask and not run.mask]
    if len(bare) < len(study.runs):
        for name in bare:
            notes.about(name).add("no-mask", "There is no brain mask for {runs}.")
    elif not images.mask:
        notes.add(
            "no-mask", "There is no mask, so every voxel that varies in all runs is analysed."
        )


def _extreme_sizes(regions: list[Region], sizes: np.ndarray) -> dict[str, list[int]]:
    """The least and the most of (subjects, regions) sizes; or why the regions cannot be used."""
    least, most = sizes.min(axis=0).tolist(), sizes.max(axis=0).tolist()
    # An atlas may well reach beyond the masks, but the others were asked for one by one.
    problems = [
        f"{x.file}: the region {quoted(x.name)} lies outside every subject's masks. Check its "
        "space, or leave it out."
        for x, size in zip(regions, most, strict=True)
        if not (size or x.label)
    ]
    if not any(least):
        problems.append(
            f"No region of {listed(dict.fromkeys(x.file for x in regions))} lies within the masks "
            "of all subjects. Check their names and the registration, or --exclude some subjects."
        )
    if problems:
        raise InputError(*problems)
    return {x.name: own for x, *own in zip(regions, least, most, strict=True)}


def _note_subjects_files(study: Study, images: ImageOptions, notes: Notes) -> None:
    """A shell's * turns the subjects' own masks into as many regions of everyone."""
    names = {f"sub-{subject.label}" for subject in study.subjects}
    if own := [x for x in images.region_files if names & set(re.findall("sub-[A-Za-z0-9]+", x))]:
        notes.add_sentence(
            "shared-regions", f"Every subject gets the regions of {listed(own, 2)}."
        )
