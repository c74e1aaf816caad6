"""A study together with what is asked of it, checked as a whole before any series is read."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from ..errors import InputError, attributed_to, collecting
from ..model.contrasts.group_formula import with_group_model
from ..model.contrasts.hypotheses import Hypotheses
from ..model.contrasts.parser import Definitions
from ..model.hrf.basis import basis_of
from ..model.inference.estimability import (
    CheckedHypotheses,
    check_hypotheses,
    design_gram,
    parse_contrasts,
    reference_coefficients,
)
from ..model.screening.designs import note_designs
from ..notes import Note, Notes, in_order, listed
from ..options import ImageOptions, InferenceOptions, ModelOptions
from ..phrases import counted
from .formats.tables import read_table
from .geometry import probe
from .geometry.base import Geometry
from .geometry.mesh_files import HOW_TO_GIVE, MeshFiles, read_mesh
from .outputs.folder import check_output_folder
from .study.anatomy import find_mesh
from .study.coverage import Coverage, coverage_of
from .study.description import Study
from .study.participant_tables import Columns, Participants, all_columns

_MANY_COMPARISONS = 10  # The pairs of five groups; few studies ask about more.


@dataclass(frozen=True)
class Request:
    """What the user asks for, beyond the study itself."""

    contrasts: Definitions = field(default_factory=dict)
    shape_reference: Path | str | None = None
    output_dir: Path | str | None = None
    images: ImageOptions = field(default_factory=ImageOptions)
    model: ModelOptions = field(default_factory=ModelOptions)
    inference: InferenceOptions = field(default_factory=InferenceOptions)


@dataclass(frozen=True)
class CheckedStudy:
    """A study that has passed every check."""

    study: Study
    request: Request
    checked: CheckedHypotheses
    geometry: Geometry
    coverage: Coverage
    mesh: MeshFiles | None
    participants: Columns
    warnings: list[Note]
    """All that is known before the series are read."""


def check_analysis(study: Study, request: Request) -> CheckedStudy:
    """Check a study and what is asked of it, reading headers, tables and masks but no series.

    Raises
    ------
    InputError
        With every problem of the runs, the masks, the contrasts and the output folder.
    """
    with study.route.rewording():
        return _checked(study, request)


def _checked(study: Study, request: Request) -> CheckedStudy:
    problems = list(study.problems)
    images = replace(request.images, mask=study.mask or request.images.mask)
    hypotheses = _bare_hypotheses(study, request, problems)
    if both := request.contrasts.keys() & study.contrasts.keys():
        problems.append(f"The model has a contrast {min(both)!r} already. Rename yours.")
    request = replace(request, images=images, contrasts={**study.contrasts, **request.contrasts})
    if request.output_dir:
        with collecting(problems):
            check_output_folder(Path(request.output_dir), study.entities)
    if not study.runs:
        raise InputError(*(problems or ["There are no runs to analyse."]), *_left_out(study))
    geometry = probe(study.grid_files)[0]
    mesh = MeshFiles.of_pair(*images.mesh) if images.mesh else find_mesh(study, geometry)
    problems += _neighbour_problems(request, geometry, mesh)
    notes = Notes(route=study.route)
    with collecting(problems):
        coverage = coverage_of(study, images, geometry, notes)
    with collecting(problems):
        if not study.problems:
            hypotheses = _with_group_design(hypotheses, study)
            grams = (
                design_gram(
                    run.design(hypotheses.conditions, request.model) for run in subject.runs
                )
                for subject in study.subjects
            )
            checked = check_hypotheses(
                hypotheses,
                request.contrasts,
                grams,
                request.model,
                request.inference.shapes,
                study.route,
            )
        elif study.conditions:
            # With runs missing, only the expressions themselves can be judged.
            parse_contrasts(request.contrasts, study.conditions)
    if problems:
        raise InputError(*problems, *_left_out(study))
    columns = _participants(study, bool(coverage.regions or geometry.regions), notes)
    notes.absorb(checked.notes)
    column = study.provenance.get("input_options", {}).get("duration_column")
    runs = {subject.label: subject.runs for subject in study.subjects}
    note_designs(runs, checked.hypotheses, request.model, notes, column)
    if not study.group_design:
        _note_comparisons(checked.hypotheses, notes)
    if geometry.mesh_sizes and not (mesh or coverage.regions):
        cause = "No mesh was found for these surfaces, so there are no clusters and no pictures "
        notes.add("no-mesh", f"{cause}of the brain.")
    warnings = in_order(study.notes + notes.sentences())
    return CheckedStudy(study, request, checked, geometry, coverage, mesh, columns, warnings)


def _note_comparisons(hypotheses: Hypotheses, notes: Notes) -> None:
    """A factor that is only meant to be allowed for can fill a folder with maps."""
    keys = [key for key, _ in hypotheses.design.comparisons()]
    pairs, slopes = sum(bool(x.versus) for x in keys), sum(bool(x.covariate) for x in keys)
    kinds = {f"{counted(pairs, 'pair')} of groups": pairs, counted(slopes, "slope"): slopes}
    cause = f"Each contrast gets maps for {' and '.join(filter(kinds.get, kinds))}."
    notes.add("many-maps", cause, count=pairs + slopes >= _MANY_COMPARISONS)


def _neighbour_problems(request: Request, geometry: Geometry, mesh: MeshFiles | None) -> list[str]:
    """A mesh that does not fit, and options that need to know which locations touch."""
    problems: list[str] = []
    images, is_known = request.images, geometry.has_neighbours(mesh is not None)
    if mesh and images.mesh:
        with collecting(problems):
            read_mesh(mesh, geometry, for_distances=bool(images.smoothing_fwhm))
    cure = f"No mesh was found. {HOW_TO_GIVE} Or drop" if geometry.mesh_sizes else "Drop"
    if images.smoothing_fwhm and not is_known:
        problems.append(
            f"Smoothing needs the neighbours of {geometry.describe()}. {cure} --smoothing-fwhm."
        )
    if request.inference.tfce and images.region_files:
        problems.append("TFCE needs neighbours, which regions do not have. Drop --tfce.")
    elif request.inference.tfce and not is_known:
        problems.append(f"TFCE needs the neighbours of {geometry.describe()}. {cure} --tfce.")
    return problems


def _left_out(study: Study) -> list[str]:
    """What was skipped or excluded, since that may be why too little is left."""
    if study.problems or not study.left_out:
        return []
    reasons = (f" {entry.reason}" for entry in study.left_out if entry.reason)
    runs = listed(entry.run for entry in study.left_out)
    return [f"These runs had been left out: {runs}.{next(reasons, '')}"]


def _bare_hypotheses(study: Study, request: Request, problems: list[str]) -> Hypotheses:
    subjects, reference = study.subjects, []
    if request.shape_reference:
        with collecting(problems):
            table = read_table(request.shape_reference, header_hint=("time", "hrf"))
            times, values = table.numbers("time"), table.numbers("hrf")
            with attributed_to(request.shape_reference):
                reference = reference_coefficients(times, values, basis_of(request.model))
    return Hypotheses([x.label for x in subjects], study.conditions, {}, reference=reference)


def _with_group_design(hypotheses: Hypotheses, study: Study) -> Hypotheses:
    subjects = study.subjects
    groups = [subject.group for subject in subjects if subject.group is not None]
    if study.group_design:
        return replace(hypotheses, groups=groups, design=study.group_design)
    covariates = {name: [x.covariates[name] for x in subjects] for name in subjects[0].covariates}
    return with_group_model(
        hypotheses, groups, covariates, study.group_model, study.group_name, study.adjust_for
    )


def _participants(study: Study, with_all: bool, notes: Notes) -> Columns:
    """The subjects' variables: those of the group model, or every column of their tables.

    Only the tables of regions need all, and an output folder should hold no more than it needs.
    """
    subjects, labels = study.subjects, [subject.label for subject in study.subjects]
    missing = study.provenance.get("input_options", {}).get("missing_values", [])
    tables = Participants(list(map(Path, study.participant_files)) * with_all, missing)
    columns = all_columns(labels, tables, notes)
    used: Columns = {
        name: [x.covariates[name] for x in subjects] for name in subjects[0].covariates
    }
    if subjects[0].group is not None:
        used[study.group_name] = [subject.group for subject in subjects]
    return columns | used
