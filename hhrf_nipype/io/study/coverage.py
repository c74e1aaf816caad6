"""What a study's masks, atlas and regions leave to analyse, found without reading any series."""

import re
from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError, collecting
from ...notes import Notes, listed, quoted
from ...options import ImageOptions
from ..geometry.atlases import common_mask, label_names, read_labels
from ..geometry.base import Geometry
from ..geometry.regions import SUBJECT, Region, RegionReader, region_files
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


def coverage_of(study: Study, images: ImageOptions, geometry: Geometry, notes: Notes) -> Coverage:
    """Read every mask, atlas and region, or raise InputError with all that is wrong with them."""
    problems: list[str] = []
    wanted, reader = np.ones(geometry.n_locations, dtype=bool), RegionReader(images, geometry)
    regions, labels = [], None
    with collecting(problems):
        wanted = common_mask([images.mask], geometry)
    with collecting(problems):
        if images.region_files:
            regions = reader.survey([subject.label for subject in study.subjects])
        elif images.atlas:
            labels = read_labels(images.atlas, geometry)
            label_names(images.atlas)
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
        n_parcels = 0 if labels is None else len(np.unique(labels[shared]))
        return Coverage(int(shared.sum()), max(sizes.values()), n_parcels)
    extremes = _extreme_sizes(regions, np.array(of_regions))
    if reader.lost:
        notes.add("Regions of the atlas have no location in the data: {names}.", names=reader.lost)
    _note_subjects_files(study, images, notes)
    n_shared = sum(least > 0 for least, _ in extremes.values())
    return Coverage(n_shared, max(sizes.values()), 0, regions, extremes)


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
            f"Every subject gets the regions of {listed(own, 2)}. To give each subject their own, "
            f"write one path with {SUBJECT} in place of the label."
        )
