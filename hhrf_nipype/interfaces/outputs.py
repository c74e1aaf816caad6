"""What users take away: the maps, the report, and a region's HRF."""

import shutil
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Directory, File, InputMultiObject, TraitedSpec, traits

from ..cache.array_files import load_index, load_json
from ..cache.gather import StepFiles, assemble
from ..export.region_hrf import average_hrf
from ..export.steps import StepResults
from ..io.outputs.folder import sole_writer
from ..io.outputs.ports import files_by_kind
from ..io.outputs.read import StoredAnalysis
from ..io.outputs.record import AnalysisRecord
from ..io.outputs.write import write_derivatives
from ..notes import restored_notes
from ..options import InferenceOptions, ModelOptions
from .base import (
    CorrelatedInputSpec,
    Step,
    StepInputSpec,
    in_file,
    in_files,
    in_plan,
    is_node_folder,
    option,
    out_file,
    out_files,
    warn,
)


class _WriteResultsInputSpec(CorrelatedInputSpec):
    maps_files = in_files("every chunk from steps 4 and 5 and from the tests, in any order")
    noise_file = in_file("from EstimateNoise")
    locations_file = in_file("from SelectLocations")
    questions_file = in_plan("from PrepareStudy")
    overview_file = in_plan("from PrepareStudy")
    output_dir = Directory(desc="unset: a folder inside the node's own")
    fdr = option(InferenceOptions, "fdr")
    alternative = option(InferenceOptions, "alternative")
    sign_flips = option(InferenceOptions, "sign_flips")
    cluster_p = option(InferenceOptions, "cluster_p")
    subject_hrfs = option(InferenceOptions, "subject_hrfs")
    shape_lambda = option(ModelOptions, "shape_lambda")


def _one_map(**metadata: str) -> Any:
    """A file, or for GIFTI the left and the right one."""
    return traits.Union(File(exists=True), traits.List(File(exists=True)), **metadata)


class _WriteResultsOutputSpec(TraitedSpec):
    output_dir = Directory(exists=True, desc="the derivatives data set")
    analysis_file = out_file("lists the maps, with options, peaks and diagnostics")
    map_files = out_files("every map")
    table_files = out_files("for regions: the tests, curves, subjects and subjects' curves")
    contrast_names = traits.List(traits.Str, desc="the t contrasts, each condition's own included")
    z_maps = traits.List(_one_map(), desc="by contrast, z of the mean over all subjects")
    p_maps = traits.List(_one_map(), desc="by contrast, its uncorrected p")
    effect_maps = traits.List(_one_map(), desc="by contrast, the height at the peak")
    variance_maps = traits.List(_one_map(), desc="by contrast, the effect's sampling variance")
    f_contrast_names = traits.List(traits.Str, desc="the F contrasts, which have no effect")
    f_z_maps = traits.List(_one_map(), desc="by F contrast, the positive z of its two-sided p")
    f_p_maps = traits.List(_one_map(), desc="by F contrast, its uncorrected p")
    hrf_file = _one_map(desc="the group's response shape, with a peak of 1, every 0.5 s")
    peak_time_file = _one_map(desc="seconds from the onset to its peak")
    mask_file = _one_map(desc="what was analysed")
    condition_names = traits.List(traits.Str, desc="with SubjectHRFs: the order of the next three")
    subject_labels = traits.List(traits.List(traits.Str), desc="by condition, those who have it")
    subject_amplitude_maps = traits.List(
        traits.List(_one_map()), desc="by condition and subject, the unshrunk amplitude"
    )
    subject_variance_maps = traits.List(
        traits.List(_one_map()), desc="by condition and subject, its within-subject variance"
    )


class WriteResults(Step):
    """Join the chunks, control the FDR, find clusters, and write it all. It is never cached.

    Of its options only ``fdr`` has an effect. The others are read from the files of the steps
    that used them, so the sidecars and the methods paragraph describe what was really done.

    An earlier analysis of the task and space stays until this one is whole.

    The lists of maps follow ``contrast_names``. For GIFTI, each map is a list of the left and the
    right file. An output of which there is nothing stays undefined.

    Raises
    ------
    InputError
        If the files are not of one analysis, or a chunk is missing or given twice; or if another
        run is writing this task and space to the folder.

    Examples
    --------
    >>> from nipype import Node
    >>> write = Node(WriteResults(fdr=0.01), "write")
    """

    input_spec = _WriteResultsInputSpec
    output_spec = _WriteResultsOutputSpec
    _always_run = True
    _command = ""
    """What ``logs/command.txt`` gets, if this is the command's graph."""

    def _own_folder(self, current: Path) -> Path:
        """An output folder keeps tasks apart itself, and a new analysis replaces the last."""
        return current

    def _compute(self, folder: Path) -> dict[str, Any]:
        return self._write(folder)[0]

    def _finish(self, stored: StoredAnalysis) -> None:
        """Add to an analysis while it is still hidden."""
        from ..report.text.citation import write_sections

        write_sections(stored, self._command)

    def _write(self, folder: Path) -> tuple[dict[str, Any], AnalysisRecord]:
        output_dir = Path(self.inputs.output_dir or folder / "hhrf").absolute()
        overview = load_json(self.inputs.overview_file, "overview")
        with sole_writer(output_dir, overview["entities"], folder):
            assembled = assemble(self._options(StepFiles), self._options(InferenceOptions).fdr)
            analysis_file, record = write_derivatives(output_dir, *assembled, self._finish)
        said = (
            overview["warnings"] + load_index(self.inputs.locations_file, "locations")["warnings"]
        )
        warn(note for note in restored_notes(record) if note not in said)
        outputs = {"output_dir": str(output_dir), "analysis_file": str(analysis_file)}
        return outputs | files_by_kind(output_dir, record), record


class _PagesOutputSpec(TraitedSpec):
    report_file = out_file("one self-contained HTML page, at the top of the output folder")
    explorer_file = out_file("the interactive page beside it")


class _WriteResultsAndPagesOutputSpec(_WriteResultsOutputSpec, _PagesOutputSpec):
    pass


class WriteResultsAndPages(WriteResults):
    """WriteResults and WriteReport in one job, so that maps and pages are replaced together."""

    output_spec = _WriteResultsAndPagesOutputSpec

    def _compute(self, folder: Path) -> dict[str, Any]:
        outputs, record = self._write(folder)
        return outputs | _pages(Path(outputs["output_dir"]), record)

    def _finish(self, stored: StoredAnalysis) -> None:
        from ..report.page import write_report

        super()._finish(stored)
        write_report(stored)


def _pages(output_dir: Path, record: AnalysisRecord) -> dict[str, str]:
    return {f"{page}_file": str(output_dir / name) for page, name in record["pages"].items()}


class _AnalysisInputSpec(StepInputSpec):
    analysis_file = in_file("from WriteResults")


class _WriteReportOutputSpec(_PagesOutputSpec):
    output_dir = Directory(exists=True, desc="the output folder, which is now complete")


class WriteReport(Step):
    """Make the report and the explorer of a finished output folder. It is never cached."""

    input_spec = _AnalysisInputSpec
    output_spec = _WriteReportOutputSpec
    _always_run = True

    def _compute(self, folder: Path) -> dict[str, Any]:
        from ..report.page import write_report

        stored = StoredAnalysis(self.inputs.analysis_file)
        with sole_writer(stored.folder, stored.record["entities"], folder):
            write_report(stored)
        return {"output_dir": str(stored.folder), **_pages(stored.folder, stored.record)}


class _ExportRegionHRFInputSpec(_AnalysisInputSpec):
    mask = File(exists=True, mandatory=True, xor=["place"], desc="the region, on any grid")
    place = traits.Union(
        traits.List(traits.Float, minlen=3, maxlen=3),
        traits.Str,
        traits.Int,
        mandatory=True,
        xor=["mask"],
        desc="x, y, z in mm, a region's name, or a vertex's row",
    )
    group = traits.Str("", usedefault=True, desc="whose HRF; by default that of all subjects")
    condition = traits.Str("", usedefault=True, desc="take its own response, not the shared shape")


class _ExportRegionHRFOutputSpec(TraitedSpec):
    table_file = out_file("columns time (s) and hrf")
    fsl_basis_file = out_file("sampled every 0.05 s, for the custom basis of FSL's Level1Design")


class ExportRegionHRF(Step):
    """Write a region's HRF for a first-level model.

    It is the curve of :func:`~hhrf_nipype.region_hrf`.

    Raises
    ------
    InputError
        If the place or the mask is outside the analysis, or there is no such group or condition.

    Examples
    --------
    >>> from nipype import Node
    >>> export = Node(ExportRegionHRF(place=[36.0, -5.0, -5.0]), "export")
    """

    input_spec = _ExportRegionHRFInputSpec
    output_spec = _ExportRegionHRFOutputSpec

    def _compute(self, folder: Path) -> dict[str, Any]:
        region = Path(self.inputs.mask) if self.inputs.mask else self.inputs.place
        stored = StoredAnalysis(self.inputs.analysis_file)
        hrf = average_hrf(stored, stored.times, region, self.inputs.group, self.inputs.condition)
        table, basis = folder / "hrf.tsv", folder / "hrf_basis.txt"
        hrf.to_table(table)
        hrf.to_fsl_basis(basis)
        if not is_node_folder(folder):
            # Scripts for the first release may look for the latest in the current folder.
            for path in (table, basis):
                shutil.copy(path, folder.parent)
        return {"table_file": str(table), "fsl_basis_file": str(basis)}


class _ExportStepInputSpec(StepInputSpec):
    step_files = InputMultiObject(
        File(exists=True),
        mandatory=True,
        desc="the files of any of the five steps; of steps 4 and 5, every chunk",
    )
    locations_file = in_file("from SelectLocations")


class _ExportStepOutputSpec(TraitedSpec):
    out_files = out_files("maps in the format of the input, and tables; sorted by name")


class ExportStep(Step):
    """Turn the private files of the five steps into ordinary images and tables.

    Their names start with ``step-1_`` to ``step-5_``. :func:`~hhrf_nipype.load_steps` gives the
    same in memory.

    Raises
    ------
    InputError
        If a file is of no such step, or a chunk is missing, or the files are not of one analysis.

    Examples
    --------
    >>> from nipype import Node
    >>> export = Node(ExportStep(), "export")
    """

    input_spec = _ExportStepInputSpec
    output_spec = _ExportStepOutputSpec

    def _compute(self, folder: Path) -> dict[str, Any]:
        steps = StepResults(self.inputs.step_files, self.inputs.locations_file)
        return {"out_files": list(map(str, steps.write(folder)))}
