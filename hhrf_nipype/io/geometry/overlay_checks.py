"""Whether a mask or an atlas is what it is taken for, and what is lost of it."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...notes import Notes, listed, quoted
from ..formats.bids_names import NATIVE_SPACES, parse_name
from .atlases import Overlay, names_table

_MANY_VALUES = 10  # Masks that were added together have a few.
_LEAST_COMPACT = 0.2  # Of a region's borders between voxels, those within it. 2 x 2 x 2 has 0.33.
_MOST_UNDRAWN = 40  # FreeSurfer's table lists a thousand labels that its images do not have.


def check_mask(overlay: Overlay, space: str | None, notes: Notes) -> None:
    """Refuse or warn of a mask that is of another ``space`` than the series, or is no mask."""
    _check_space(overlay, space, notes)
    is_atlas = "dseg" in Path(overlay.path).name or names_table(overlay.path)
    if (count := len(overlay.levels)) > _MANY_VALUES and not (is_atlas or overlay.listed):
        notes.add_sentence(
            "not-a-mask",
            f"The mask {overlay.path} has {count} values besides 0, and all count as inside it.",
        )


def check_atlas(overlay: Overlay, space: str | None, notes: Notes) -> None:
    """As ``check_mask``; and name the labels that have no location in the data, or no name."""
    _check_space(overlay, space, notes)
    kept, names = np.setdiff1d(overlay.labels, 0).tolist(), overlay.names
    drawn = np.unique(np.rint(overlay.levels).astype(int)).tolist()
    lost = [names.get(label, str(label)) for label in np.setdiff1d(drawn, [0, *kept]).tolist()]
    undrawn = [name for label, name in overlay.listed.items() if label not in drawn]
    if overlay.is_miscounted:
        undrawn = []
        notes.add_sentence(
            "atlas-numbering",
            f"The names of {overlay.path} seem to count from 0: index 0 is "
            f"{quoted(overlay.listed[0])}, and the last label, {drawn[-1]}, has none. Each region "
            "would get its neighbour's name, so all go by their numbers.",
            table=names_table(overlay.path) or "its table",
        )
    if lost or undrawn:
        which = listed(lost + undrawn, len(lost) + _MOST_UNDRAWN)
        cause = f"Regions of {overlay.path} have no location in the data: {which}."
        notes.add_sentence("lost-regions", cause)
    unnamed = [label for label in kept if label not in names]
    if unnamed and (names or names_table(overlay.path)):
        cause = f"Labels of {overlay.path} have no name but their number: {listed(unnamed)}."
        notes.add_sentence("unnamed-regions", cause)
    if not names and len(kept) > _MANY_VALUES and _is_scattered(overlay):
        notes.add_sentence(
            "not-a-mask",
            f"Each of the {len(kept)} values of {overlay.path} is taken for a region, but most "
            "are scattered, as those of a map are.",
        )


def _check_space(overlay: Overlay, space: str | None, notes: Notes) -> None:
    """Only a volume is laid over the data by its coordinates, which another space would belie."""
    entities = parse_name(Path(overlay.path).name)[0]
    own = entities.get("space") or entities.get("tpl")
    if overlay.target.kind != "volume" or (own and space and _is_same(own, space)):
        return
    if own in NATIVE_SPACES and space:
        raise InputError(
            f"{overlay.path} is in one subject's own space ({own}), unlike the series. Give one "
            f"in {space}, as antsApplyTransforms makes with fMRIPrep's transforms."
        )
    is_on_grid = overlay.source.matches(overlay.target)
    if own and (space or (own in NATIVE_SPACES and not is_on_grid)):
        cause = "By its name, {names} is in the space {own}, but the series are in {space}."
        notes.add(
            "other-space", cause, names=[str(overlay.path)], own=own, space=space or "another"
        )
    elif not own and "sub" in entities and not is_on_grid:
        cause = (
            "The name of {names} has a subject but no space, which in BIDS means the subject's "
            "own anatomy; and it is not on the grid of the series."
        )
        notes.add("other-space", cause, names=[str(overlay.path)])


def _is_same(*spaces: str) -> bool:
    """Whether two names may be of one space, as MNI152 and MNI152NLin6Asym are."""
    short, long = sorted(map(str.casefold, spaces), key=len)
    return long.startswith(short)


def _is_scattered(overlay: Overlay) -> bool:
    """Whether the locations of the median label, on the atlas's own grid, seldom touch."""
    inside = np.flatnonzero(overlay.values)
    if (edges := overlay.source.neighbours(inside)) is None or not len(edges):
        return False
    _, labels, sizes = np.unique(overlay.values[inside], return_inverse=True, return_counts=True)
    ends = labels[edges]
    within = np.bincount(ends[ends[:, 0] == ends[:, 1], 0], minlength=len(sizes))
    touching = np.bincount(ends.ravel(), minlength=len(sizes)) - within
    # A few locations cannot be compact.
    shares = (within / np.maximum(touching, 1))[sizes >= 8]
    return bool(len(shares) and np.median(shares) < _LEAST_COMPACT)
