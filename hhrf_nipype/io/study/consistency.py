"""Checks across the runs of a study, whichever route they came by."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from ...errors import InputError
from ...model.subject.events import FEWER_CONDITIONS, MAX_CONDITIONS, check_condition_count
from ...notes import Notes, listed
from ..formats.bids_names import ABSENT, RUN_ENTITIES
from ..geometry.base import Geometry
from .description import Study
from .run_reader import CheckedRun

MOST_VOXEL_SHIFT = 0.1
"""Grids count as one if no voxel is further than this share of its size from its counterpart."""
_MOST_GRIDS_COMPARED = 20


def check_grids(runs: Sequence[CheckedRun], notes: Notes) -> list[str]:
    """Return the files of a run on the commonest grid. Runs on another grid get a problem."""
    grids = {x.source.files[0]: x.geometry for x in runs if x.geometry}
    if not grids:
        return []
    usual = _files_on_commonest_grid(grids)
    reference = grids[usual[0]]
    for checked in runs:
        if not (grid := checked.geometry) or grid.has_places_of(reference):
            continue
        # Regions are matched by name. With so few in common, it is another atlas.
        if 2 * len(set(grid.regions) & set(reference.regions)) > len(reference.regions):
            continue
        file = checked.source.files[0]
        if grid.has_places_of(reference, MOST_VOXEL_SHIFT):
            notes.add(
                "near-grids",
                f"Series whose grid is within {MOST_VOXEL_SHIFT:g} voxels of the others' are "
                "taken to be on theirs: {names}.",
                names=[file.rpartition("/")[2]],
            )
            continue
        checked.problems.append(
            f"{file} is on another grid ({grid.describe()}) than {len(usual)} other run(s), such "
            f"as {usual[0]} ({reference.describe()}). {grid.mismatch_cure}"
        )
    return next(x.source.files for x in runs if x.source.files[:1] == usual[:1])


def lacked_regions(runs: Sequence[CheckedRun]) -> dict[str, list[str]]:
    """By region that some run's table has, the subjects who have a run without it."""
    tables = [(x.source.subject, x.geometry.regions) for x in runs if x.geometry]
    every, lacking = dict.fromkeys(x for _, own in tables for x in own), defaultdict(list)
    for subject, regions in tables:
        for name in every.keys() - set(regions):
            lacking[name].append(subject)
    return {name: list(dict.fromkeys(lacking[name])) for name in every if name in lacking}


def check_study_size(study: Study) -> None:
    """Refuse too many conditions. If sessions or the like multiply them, say so."""
    cure = FEWER_CONDITIONS
    if study.route.source == "model":
        cure = "Take some out of the model's X, or fit some away with --nuisance-conditions."
    for entity in RUN_ENTITIES[1:] if len(study.conditions) > MAX_CONDITIONS else ():
        by_label = defaultdict[str, set[str]](set)
        for run in study.runs:
            by_label[run.entities.get(entity, ABSENT)].update(run.events)
        if max(map(len, by_label.values())) <= MAX_CONDITIONS:
            first, *others = sorted(by_label)
            choice = f"--filters {entity}={first}"
            if "filters" in study.route.lacks:
                choice = f"--exclude {' '.join(f'{entity}-{label}' for label in others)}"
            cure = (
                f"Each {entity} ({listed(sorted(by_label))}) is kept apart, with conditions of "
                f"its own. Analyse one at a time, as with {choice}."
            )
            break
    check_condition_count(study.conditions, "The study", cure)


def check_labels(runs: Sequence[CheckedRun]) -> None:
    """Give a problem to each run without a trial_type column, if others of its task have one."""
    read = [(x, x.source.entities.get("task"), x.conditions) for x in runs if x.conditions]
    labelled_tasks = {task for _, task, conditions in read if conditions.labels}
    for checked, task, conditions in read:
        if task in labelled_tasks and not conditions.labels:
            checked.problems.append(
                f"{conditions.source} has no trial_type column, though other runs have. "
                "Add it, or give a --condition-column that all have."
            )


def check_split(runs: Sequence[CheckedRun], split_by: Sequence[str]) -> None:
    """Give a problem to each run that lacks an entity of --split-by; refuse if all do."""
    for entity in split_by:
        lacking = [x for x in runs if not x.source.entities.get(entity)]
        if lacking and len(lacking) == len(runs):
            present = {name for x in lacking for name in x.source.entities} - {"sub"}
            raise InputError(
                f"No run has the entity {entity!r} in its name. Give --split-by one of: "
                f"{listed(sorted(present))}."
            )
        for checked in lacking:
            checked.problems.append(
                f"{checked.source.name} has no {entity} in its name, as --split-by needs."
            )


def _files_on_commonest_grid(grids: Mapping[str, Geometry]) -> list[str]:
    groups: list[list[str]] = []
    for file, grid in grids.items():
        rivals = groups[:_MOST_GRIDS_COMPARED]
        if group := next((group for group in rivals if grid.matches(grids[group[0]])), None):
            group.append(file)
        else:
            groups.append([file])
    return max(groups, key=len)


def note_differences(study: Study, notes: Notes) -> None:
    """Note conditions that some runs of a task lack, and differing TRs."""
    of_task: dict[str | None, set[str]] = defaultdict(set)
    for run in study.runs:
        of_task[run.entities.get("task")].update(run.events)
    for run in study.runs if len(study.conditions) <= MAX_CONDITIONS else ():
        if absent := sorted(of_task[run.entities.get("task")].difference(run.events)):
            warning = "Some conditions are missing from {runs}: {names}."
            notes.about(run.name).add("absent-conditions", warning, names=absent)
    if len(times := sorted({run.tr for run in study.runs})) > 1:
        notes.add("timing", f"The repetition time differs between runs: {listed(times)} s.")
