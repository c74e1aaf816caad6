"""A checked analysis, cut into the small files that tell each node what to do.

Each plan holds only what its node depends on, so that a new contrast refits nobody and a new
subject reads nobody else's images.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, cast

from ..errors import InputError
from ..io.formats.images import companion_files
from ..io.geometry.atlases import names_table
from ..io.geometry.regions import region_files
from ..io.outputs.record import Overview
from ..io.preflight import CheckedStudy
from ..model.pipeline.facts import design_facts
from .array_files import load_json, save_json, save_plan


def write_plans(analysis: CheckedStudy, folder: Path, slots_file: Path | None) -> dict[str, Any]:
    """Write the plans of the later nodes into a folder, and return the outputs of PrepareStudy.

    Parameters
    ----------
    slots_file
        Where the subjects' order is kept between runs, so that their cached series stay valid.
    """
    study, request, images = analysis.study, analysis.request, analysis.request.images
    surfaces = [*analysis.mesh.left, *analysis.mesh.right] if analysis.mesh else []
    mesh = {"mesh": analysis.mesh, "mesh_revision": _fingerprints(*surfaces)}
    images = replace(images, mesh=None)
    reading = {
        **(mesh if images.smoothing_fwhm else {}),
        "geometry": analysis.geometry.to_dict(),
        "images": images if images.region_means else replace(images, atlas=None),
        "regions": analysis.coverage.regions,
        "scaling": request.model.scaling,
    }
    scans, overlays = {}, dict.fromkeys(filter(None, [images.atlas]))
    for subject in study.subjects:
        runs = [
            {"name": run.name, "files": run.files, "mask": run.mask, "absent": run.absent}
            for run in subject.runs
        ]
        files = [path for run in subject.runs for path in [*run.files, run.mask]]
        regions = region_files(images, subject.label)
        overlays |= dict.fromkeys(regions)
        revision = _fingerprints(*files, images.mask, *_with_names(regions))
        own = {"subject": subject.label, "runs": runs, "revision": revision}
        scans[subject.label] = save_plan(folder, "scans", own | reading)
    # Steps 1, 3 and 5 take these from their own traits; here they would only refit subjects.
    later = {"pilot_lambda", "shape_lambda", "correlation_voxels", "seed"}
    model = {name: value for name, value in asdict(request.model).items() if name not in later}
    designs = [
        {"subject": subject.label, "runs": subject.runs, "conditions": study.conditions}
        for subject in study.subjects
    ]
    grid = {
        "geometry": analysis.geometry.to_dict(),
        "images": images,
        "regions": analysis.coverage.regions,
        "outside": analysis.coverage.outside,
    }
    grid["revision"] = _fingerprints(*_with_names(overlays))
    return {
        "scans_files": [scans[label] for label in _slots(list(scans), slots_file)],
        "design_files": [save_plan(folder, "design", d | {"options": model}) for d in designs],
        "grid_file": save_plan(folder, "grid", grid | mesh | {"subjects": list(scans)}),
        "questions_file": save_plan(folder, "questions", asdict(analysis.checked.hypotheses)),
        "overview_file": save_plan(folder, "overview", overview(analysis)),
        "groups": analysis.checked.hypotheses.groups,
    }


def overview(analysis: CheckedStudy) -> Overview:
    """What the outputs record about the input."""
    study, reference = analysis.study, analysis.request.shape_reference
    facts = design_facts(
        {x.label: x.runs for x in study.subjects}, analysis.checked, analysis.warnings
    )
    for entry, run in zip(facts["runs"], study.runs, strict=True):
        entry |= {"file": run.files[0], "n_absent": len(run.absent)}
    about = {
        "entities": study.entities,
        "provenance": study.provenance,
        "image_options": asdict(analysis.request.images),
        "shape_reference": str(reference) if reference else None,
        "example_events": study.runs[0].events,
        "participants": analysis.participants,
        "region_sizes": analysis.coverage.region_sizes,
        "left_out": list(map(asdict, study.left_out)),
    }
    return cast(Overview, about | facts)


def _with_names(atlases: Iterable[str]) -> list[Path | str | None]:
    return [path for atlas in atlases for path in (atlas, names_table(atlas))]


def _fingerprints(*paths: Path | str | None) -> list[list[int]]:
    """Unlike Nipype's hash, the change time also reveals an edit that keeps size and mtime."""
    statuses = [part.stat() for path in paths if path for part in companion_files(path)]
    return [[status.st_size, status.st_mtime_ns, status.st_ctime_ns] for status in statuses]


def _slots(labels: list[str], path: Path | None) -> list[str]:
    """The subjects, each as far as possible in the place that it had in the previous run.

    A MapNode caches by position, so a subject who sorts first would shift all the others.
    """
    if path is None:
        return labels
    earlier: list[str] = []
    with suppress(OSError, InputError):
        earlier = load_json(path, "slots")["subjects"][: len(labels)]
    present, placed = set(labels), set(earlier)
    newcomers = (label for label in labels if label not in placed)
    slots = [label if label in present else next(newcomers) for label in earlier]
    slots += newcomers
    save_json(path, "slots", {"subjects": slots})
    return slots
