"""From a study to each subject's series and least-squares summaries."""

import math
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, InputMultiObject, TraitedSpec, traits

from ..cache.array_files import load_arrays, load_json, save_arrays
from ..cache.common_locations import select_locations
from ..cache.node_inputs import write_plans
from ..cache.origins import by_subject, digest, work_file
from ..cache.step_results import save_record
from ..cache.subject_series import extract_series, load_runs
from ..io.outputs.file_names import analysis_name
from ..io.outputs.folder import finished_analyses, sole_writer
from ..io.preflight import CheckedStudy, Request, check_analysis
from ..io.study.description import Study
from ..model.subject.least_squares import regress
from ..notes import Note, restored_notes
from ..options import CHUNK_SIZE, ImageOptions, InferenceOptions, ModelOptions
from ..sources.contrast_lists import named_contrasts
from ..sources.nipype.deletions import noticing_deletion
from .base import (
    Step,
    StepInputSpec,
    SubjectInputSpec,
    in_file,
    in_files,
    in_plan,
    is_node_folder,
    option,
    out_file,
    out_files,
    warn,
)


class _PrepareStudyInputSpec(StepInputSpec):
    study_file = in_file("from DiscoverFMRIPrep or CollectRuns")
    contrasts = traits.Union(
        traits.Dict(traits.Str, traits.Any),
        traits.List(),
        desc="by name, expressions or weights; or a list of 'name=a - b' or of Nipype's tuples",
    )
    f_contrasts = traits.Union(
        traits.Dict(traits.Str, traits.Any),
        traits.List(),
        desc="by name, rows to test together; or a list of 'name=a - b; b - c'",
    )
    shape_reference = File(exists=True, desc="table of time (s) and hrf for the shape test")
    mask = File(exists=True, desc="image that further limits the analysis, on any grid")
    atlas = File(exists=True, desc="labelled image whose parcels each get a noise model")
    region_means = option(ImageOptions, "region_means")
    regions = InputMultiObject(
        traits.Str,
        value=[],
        usedefault=True,
        desc="masks, atlases or tables of spheres to average; a path may hold {subject}",
    )
    smoothing_fwhm = option(ImageOptions, "smoothing_fwhm")
    mesh = traits.List(File(exists=True), desc="left and right surfaces for CIFTI and GIFTI")
    preset = option(ModelOptions, "preset")
    n_basis = option(ModelOptions, "n_basis")
    spline_order = option(ModelOptions, "spline_order")
    window = option(ModelOptions, "window")
    ar_order = option(ModelOptions, "ar_order")
    scaling = option(ModelOptions, "scaling")
    shapes = option(InferenceOptions, "shapes")
    sign_flips = option(InferenceOptions, "sign_flips")
    tfce = option(InferenceOptions, "tfce")
    output_dir = Directory(desc="checked now, so that WriteResults will be able to write there")


class _PrepareStudyOutputSpec(TraitedSpec):
    scans_files = out_files("per subject, what ReadSeries reads; in no particular order")
    design_files = out_files("per subject in order of label: events, confounds and the basis")
    grid_file = out_file("the geometry and the atlas")
    questions_file = out_file("contrasts, groups and covariates")
    overview_file = out_file("runs, timing and warnings, for the outputs")
    groups = traits.List(traits.Str, desc="each subject's group; empty without groups")


class PrepareStudy(Step):
    """Check everything that can be checked without the series, and plan. It is never cached.

    Each plan holds only what one later step depends on, so that a new contrast refits nobody. The
    options of the basis and of the noise model are set here, and travel with the files.

    Raises
    ------
    InputError
        With every problem of the runs, the masks, the contrasts and the output folder.

    Examples
    --------
    >>> from nipype import Node
    >>> prepare = Node(PrepareStudy(contrasts={"difference": "faces - houses"}), "prepare")
    """

    input_spec = _PrepareStudyInputSpec
    output_spec = _PrepareStudyOutputSpec
    _always_run = True

    def _compute(self, folder: Path) -> dict[str, Any]:
        study = Study.from_dict(load_json(self.inputs.study_file, "study"))
        n_runs = max((len(subject.runs) for subject in study.subjects), default=0)
        request = Request(
            contrasts=named_contrasts(self.inputs.contrasts, self.inputs.f_contrasts, n_runs),
            images=self._options(ImageOptions),
            model=self._options(ModelOptions),
            inference=self._options(InferenceOptions),
            **self._given("shape_reference", "output_dir"),
        )
        with noticing_deletion(x for run in study.runs for x in [*run.files, run.mask] if x):
            return self._plan(check_analysis(study, request), folder)

    def _plan(self, analysis: CheckedStudy, folder: Path) -> dict[str, Any]:
        study, request = analysis.study, analysis.request
        warn(analysis.warnings)
        if request.output_dir and (output_dir := Path(request.output_dir)).exists():
            # A second writer is refused now, and not only once it has done the work.
            with sole_writer(output_dir, study.entities, folder):
                names = [path.name for path in finished_analyses(output_dir)]
            if Path(analysis_name(study.entities)).name in names:
                cause = f"{output_dir} keeps its earlier result unless this run finishes."
                warn([Note.of("earlier-result", cause)])
        # Nipype empties a node's own folder before each run.
        in_workflow = is_node_folder(folder)
        slots_file = folder.with_name(f"{folder.name}_slots.json") if in_workflow else None
        return write_plans(analysis, folder, slots_file)


class _ReadSeriesInputSpec(StepInputSpec):
    scans_file = in_plan("one of PrepareStudy's scans_files")


class _ReadSeriesOutputSpec(TraitedSpec):
    series_file = out_file("the subject's series, within the subject's own masks")
    images_read = traits.Str(desc="a receipt to wait on, which changes whenever the images do")


class ReadSeries(Step):
    """Read one subject's images. No other step opens them.

    It smooths them or averages regions, if PrepareStudy was asked to.

    Raises
    ------
    InputError
        If an image is broken or has been deleted, or has no usable series.

    Examples
    --------
    >>> from nipype import MapNode
    >>> read = MapNode(ReadSeries(), "scans_file", "read")
    """

    input_spec = _ReadSeriesInputSpec
    output_spec = _ReadSeriesOutputSpec

    def _compute(self, folder: Path) -> dict[str, Any]:
        target = work_file(folder, "series", self._origin)
        runs = load_json(self.inputs.scans_file, "scans")["runs"]
        with noticing_deletion(x for run in runs for x in [*run["files"], run["mask"]] if x):
            series_file = extract_series(self.inputs.scans_file, target, self._origin)
        # Not the paths: Nipype would hash them in one waiting node while another deletes them, and
        # MultiProc waits for ever on a node that fails before it starts.
        return {"series_file": series_file, "images_read": Path(self.inputs.scans_file).stem}


class _SelectLocationsInputSpec(StepInputSpec):
    grid_file = in_plan("from PrepareStudy")
    series_files = in_files("from ReadSeries, in any order")


class _SelectLocationsOutputSpec(TraitedSpec):
    locations_file = out_file("the analysed locations, their parcels, and each subject's cost")
    series_files = out_files("in the order of PrepareStudy's design_files")


class SelectLocations(Step):
    """Keep the locations that are usable in every run.

    It also puts the series into the order of the designs, for the steps that take both.

    Raises
    ------
    InputError
        If no location is left, or a subject is missing or given twice.

    Examples
    --------
    >>> from nipype import Node
    >>> select = Node(SelectLocations(), "select")
    """

    input_spec = _SelectLocationsInputSpec
    output_spec = _SelectLocationsOutputSpec

    def _compute(self, folder: Path) -> dict[str, Any]:
        grid = load_json(self.inputs.grid_file, "grid")
        ordered = by_subject(self.inputs.series_files, "series")
        selection = select_locations(grid, dict(zip(grid["subjects"], ordered, strict=True)))
        # Later steps may take fewer subjects than these locations were chosen for.
        origin = {name: value for name, value in self._origin.items() if name != "subjects"}
        selection["origin"] = origin | {"locations": digest([origin, grid])}
        warn(restored_notes(selection))
        target = work_file(folder, "locations", origin)
        return {
            "locations_file": save_arrays(target, "locations", selection),
            "series_files": ordered,
        }


class _PlanChunksInputSpec(StepInputSpec):
    locations_file = in_file("from SelectLocations")
    chunk_size = traits.Range(
        1, value=CHUNK_SIZE, usedefault=True, desc="most locations in one job"
    )


class _PlanChunksOutputSpec(TraitedSpec):
    chunk_indices = traits.List(
        traits.Int, desc="0, 1, ...: what EstimateEffectVariance maps over"
    )
    n_chunks = traits.Int(desc="their number")


class PlanChunks(Step):
    """Decide into how many jobs the locations are split. The results do not depend on it.

    Examples
    --------
    >>> from nipype import Node
    >>> chunks = Node(PlanChunks(chunk_size=5000), "chunks")
    """

    input_spec = _PlanChunksInputSpec
    output_spec = _PlanChunksOutputSpec

    def _compute(self, folder: Path) -> dict[str, Any]:
        locations = load_arrays(self.inputs.locations_file, "locations")["locations"]
        count = math.ceil(len(locations) / self.inputs.chunk_size)
        return {"chunk_indices": list(range(count)), "n_chunks": count}


class _RegressSubjectOutputSpec(TraitedSpec):
    regression_file = out_file("X'RX, X'Ry and the residuals' lagged products")


class RegressSubject(Step):
    """Build one subject's designs, and take the least-squares summaries for steps 1 and 2.

    Raises
    ------
    InputError
        If the files are not of one subject and analysis.

    Examples
    --------
    >>> from nipype import MapNode
    >>> regress = MapNode(RegressSubject(), ["design_file", "series_file"], "regress")
    """

    input_spec = SubjectInputSpec
    output_spec = _RegressSubjectOutputSpec

    def _compute(self, folder: Path) -> dict[str, Any]:
        runs, options = load_runs(**self._given("design_file", "series_file", "locations_file"))
        regression = regress(runs, options)
        return {"regression_file": save_record(folder, regression, options, self._origin)}
