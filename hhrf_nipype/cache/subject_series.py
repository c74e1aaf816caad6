"""A subject's series: read once from the images, within the subject's own masks."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, attributed_to
from ..io.geometry import geometry_from_dict, read_series
from ..io.geometry.atlases import common_mask
from ..io.geometry.mesh_files import MeshFiles
from ..io.geometry.regions import Region, RegionReader, region_means
from ..io.study.description import Run
from ..model.screening.series import screen
from ..model.subject.least_squares import RunData
from ..model.subject.scaling import usable_locations
from ..options import ImageOptions, ModelOptions
from .array_files import load_arrays, load_json, save_arrays


def extract_series(scans_file: str, target: Path, origin: dict[str, Any]) -> str:
    """Read every run of a subject's plan into the work file ``target``, one run at a time.

    Each run has its (locations, T) ``series``, and by location whether it is ``usable`` and its
    ``mean``. If the plan has ``regions``, the locations are those.
    """
    plan = load_json(scans_file, "scans")
    images = ImageOptions(**plan["images"])
    geometry = geometry_from_dict(plan["geometry"])
    inside = common_mask([images.mask, *(run["mask"] for run in plan["runs"])], geometry)
    locations = read = np.flatnonzero(inside)
    rows = []
    if regions := [Region(**fields) for fields in plan["regions"]]:
        members = RegionReader(images, geometry).locations(regions, plan["subject"])
        members = [own[inside[own]] for own in members]
        locations, read = np.flatnonzero(list(map(len, members))), np.unique(np.hstack(members))
        rows = [np.searchsorted(read, members[k]) for k in locations]
    percent = plan["scaling"] == "percent"
    mesh = MeshFiles(**plan["mesh"]) if plan.get("mesh") else None

    def read_run(name: str, files: list[str], absent: list[int]) -> dict[str, Any]:
        series = read_series(
            files, read, smoothing_fwhm=images.smoothing_fwhm, mesh=mesh, of=geometry
        )
        with attributed_to(files[0]):
            usable, mean = usable_locations(series, percent=percent and not regions)
            if not usable.any():
                raise InputError(
                    "all its series are constant or not finite. Replace it, or leave the run out "
                    f"with --exclude {name}."
                )
            left_out = read[~usable]
            if regions:
                series = region_means(series, rows, usable)
                usable, mean = usable_locations(series, percent=percent)
        if absent:
            # They are censored, so any value would do that keeps the rest at their times.
            places = np.array(absent) - np.arange(len(absent))
            series = np.insert(series, places, series[:, :1], axis=1)
        return {"series": series, "usable": usable, "mean": mean, "left_out": left_out}

    runs = (read_run(run["name"], run["files"], run["absent"]) for run in plan["runs"])
    content = {"subject": plan["subject"], "locations": locations, "runs": runs}
    return save_arrays(target, "series", content | {"origin": origin})


def load_runs(
    design_file: str, series_file: str, locations_file: str
) -> tuple[list[RunData], ModelOptions]:
    """Screen a subject's series at the analysed locations, and pair them with their designs."""
    plan, stored = load_json(design_file, "design"), load_arrays(series_file, "series")
    options = ModelOptions(**plan["options"])
    rows = np.searchsorted(
        stored["locations"], load_arrays(locations_file, "locations")["locations"]
    )
    runs = [
        screen(Run(**run), plan["conditions"], data["series"], rows, options)
        for run, data in zip(plan["runs"], stored["runs"], strict=True)
    ]
    return runs, options
