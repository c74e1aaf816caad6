"""The whole model on arrays in memory, through the same steps as the graph."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError, attributed_to
from ...notes import Notes
from ...options import InferenceOptions, ModelOptions
from ...routes import ARRAYS
from ..contrasts.group_formula import values_by_subject, with_group_model
from ..contrasts.hypotheses import Hypotheses
from ..contrasts.parser import Definitions, with_f_contrasts
from ..hrf.basis import Basis, basis_of
from ..inference.estimability import check_hypotheses, design_gram, reference_coefficients
from ..inference.sign_flips import draw_signs, family_wise_maps
from ..maps import QUANTITIES, Maps
from ..preset import choices_of
from ..screening.designs import note_designs
from ..screening.series import screen
from ..screening.values import note_variables
from ..steps.step1_pilot import estimate_pilot
from ..steps.step2_noise import assign_parcels, estimate_noise, estimate_noise_as_printed
from ..steps.step2_whitening import summarise
from ..steps.step3_correlation import estimate_correlation
from ..steps.step5.solve import MOST_IN_FULL
from ..subject.least_squares import regress
from . import stages
from .array_runs import ArrayRun, CheckedRuns, checked_runs
from .facts import design_facts, with_fit_facts
from .join_chunks import all_maps
from .results import Results


def fit_arrays(
    subjects: Mapping[str, Sequence[ArrayRun]],
    *,
    contrasts: Definitions | None = None,
    f_contrasts: Definitions | None = None,
    groups: Mapping[str, str] | None = None,
    covariates: Mapping[str, Mapping[str, float | str]] | None = None,
    group_model: str | None = None,
    adjust_for: Sequence[str] = (),
    nuisance_conditions: Sequence[str] = (),
    split_by: str | None = None,
    parcels: ArrayLike | None = None,
    shape_reference: tuple[ArrayLike, ArrayLike] | None = None,
    model: ModelOptions | None = None,
    inference: InferenceOptions | None = None,
) -> Results:
    """Run the five steps (the paper's equations 6 to 13) and the tests, in this process.

    Parameters
    ----------
    subjects
        Each subject's runs, by label. All have the same locations.
    contrasts
        By name, expressions such as ``"a - b"`` or weights by condition. Each condition also gets
        a contrast of its own.
    f_contrasts
        By name, several such rows to test together: a list, or ``"a - b; b - c"``.
    groups
        Each subject's group, by subject label.
    covariates
        By name, each subject's value by subject label.
    group_model
        A formula over the ``covariates``, which may then be labels too, and over ``group``.
    adjust_for
        Further terms over the ``covariates``, such as ``"C(site)"``, that are not tested.
    nuisance_conditions
        Conditions that are fitted away in each run, and not tested.
    split_by
        One of the runs' ``entities``, such as ``"ses"``, by which conditions are kept apart.
    parcels
        A label per location, for those that share a noise model. By default they are found.
    shape_reference
        Times (s) and values of the curve that the shape test compares with, if not the canonical.
    model, inference
        Further options.

    Returns
    -------
    Results

    Examples
    --------
    >>> from hhrf_nipype.simulation import paper_study
    >>> study = paper_study(5, n_subjects=12)
    >>> results = fit_arrays(study.subjects)
    >>> late = study.regions == 4  # the square whose activity starts 4 s late
    >>> round(results.get("peak_time")[late].mean())
    9
    """
    model, inference = model or ModelOptions(), inference or InferenceOptions()
    if inference.tfce:
        raise InputError("Arrays have no neighbours, so there is no TFCE. Use the command.")
    if isinstance(adjust_for, str):
        raise InputError(f"adjust_for must be a list, such as [{adjust_for!r}].")
    notes = Notes(route=ARRAYS)
    with ARRAYS.rewording():
        given = checked_runs(subjects, model, notes, nuisance_conditions, split_by)
        reference = _reference(shape_reference, basis_of(model))
        asked = group_hypotheses(
            given, groups, covariates, group_model, adjust_for, reference, notes
        )
        named = with_f_contrasts(contrasts or {}, f_contrasts or {})
        analysis = ArrayAnalysis(given, asked, named, parcels, model, inference, notes)
    return analysis.results(analysis.fit())


def group_hypotheses(
    given: CheckedRuns,
    groups: Mapping[str, str] | None = None,
    covariates: Mapping[str, Mapping[str, float | str]] | None = None,
    group_model: str | None = None,
    adjust_for: Sequence[str] = (),
    reference: Sequence[float] = (),
    notes: Notes | None = None,
) -> Hypotheses:
    """Make the hypotheses of some runs, as yet without contrasts, from ``fit_arrays``' options."""
    labels = list(given)
    conditions = sorted({name for own in given.values() for run, _ in own for name in run.events})
    levels = list(map(str, values_by_subject(groups, labels, "groups"))) if groups else []
    variables = {
        name: values_by_subject(own, labels, name) for name, own in (covariates or {}).items()
    }
    note_variables(labels, {"groups": levels} | variables, notes or Notes())
    asked = Hypotheses(labels, conditions, {}, reference=list(reference))
    return with_group_model(asked, levels, variables, group_model, adjust_for=adjust_for)


class ArrayAnalysis:
    """Check the contrasts and run steps 1 to 4, in one chunk; ``fit`` and ``results`` go on.

    Parameters
    ----------
    given, asked
        From ``checked_runs`` and ``group_hypotheses``.
    named
        The contrasts by name, in which a list of rows is an F contrast.
    parcels
        (V,) labels of the locations that share a noise model, or None to find them.
    notes
        The warnings so far.
    """

    def __init__(
        self,
        given: CheckedRuns,
        asked: Hypotheses,
        named: Definitions,
        parcels: ArrayLike | None,
        model: ModelOptions,
        inference: InferenceOptions,
        notes: Notes | None = None,
    ) -> None:
        runs = [
            [screen(run, asked.conditions, y, np.arange(len(y)), model) for run, y in own]
            for own in given.values()
        ]
        if parcels is not None and (shape := np.shape(parcels)) != runs[0][0].rows.shape:
            raise InputError(f"parcels has shape {shape}. Give one label per location.")
        grams = (design_gram(run.design for run in own) for own in runs)
        checked = check_hypotheses(asked, named, grams, model, inference.shapes, ARRAYS)
        self.hypotheses, self.options = checked.hypotheses, (model, inference)
        acquisitions = {label: [run for run, _ in own] for label, own in given.items()}
        checked.notes.absorb(notes or Notes())
        note_designs(acquisitions, checked.hypotheses, model, checked.notes)
        self._facts = design_facts(acquisitions, checked, checked.notes.sentences())

        fits = [regress(own, model) for own in runs]
        self.pilot = estimate_pilot(fits, model)
        numbered = assign_parcels(fits, None if parcels is None else np.asarray(parcels))
        if choices_of(model).noise == "shared":
            self.noise = estimate_noise_as_printed(runs, fits, self.pilot, numbered, model)
        else:
            self.noise = estimate_noise(fits, numbered, model)
        self.summaries = [summarise(x, fits[j], self.noise, j, model) for j, x in enumerate(runs)]
        self.correlation = estimate_correlation(self.summaries, self.pilot, model)
        self._steps = self.pilot, self.correlation.autocorrelation, model
        chunk = stages.whole_chunk(self.summaries)
        self.variances = stages.variance_stage(self.summaries, chunk, *self._steps)

    def fit(self, most_in_full: int = MOST_IN_FULL) -> Maps:
        """Run step 5, with the full solve for up to ``most_in_full`` conditions."""
        asked, inference = self.hypotheses, self.options[1]
        given = self.summaries, self.variances, *self._steps
        return stages.fit_stage(*given, inference, asked.conditions, asked.groups, most_in_full)

    def results(self, fitted: Maps) -> Results:
        """Run the tests and the checks on step 5's maps."""
        (model, inference), summaries, asked = self.options, self.summaries, self.hypotheses
        chunks = [self.variances, fitted]
        chunks.append(stages.activation_stage(summaries, fitted, asked, model, inference))
        chunks.append(stages.shape_stage(summaries, fitted, asked, model))
        if inference.subject_hrfs:
            rho = self.correlation.autocorrelation
            chunks.append(stages.subject_stage(summaries, fitted, rho, asked, model))
        if inference.sign_flips:
            flips = stages.sign_flip_stage(summaries, fitted, asked, model, inference, model.seed)
            signs = draw_signs(len(summaries), inference.sign_flips, model.seed)
            tests = {key: [chunk] for key, chunk in flips.items()}
            chunks.append(family_wise_maps(tests, signs, None, inference))
        maps = all_maps(chunks, summaries, self.noise, asked, basis_of(model), inference.fdr)
        steps = maps, summaries, self.noise, self.correlation
        facts = with_fit_facts(self._facts, *steps, asked, self.options, "location")
        participants = {"group": asked.groups} if asked.groups else {}
        facts["participants"] = participants | asked.covariates
        public = {key: maps[key] for key in maps if key.quantity in QUANTITIES}
        return Results._of(public, basis_of(model).sample_times, facts)


def _reference(curve: tuple[ArrayLike, ArrayLike] | None, basis: Basis) -> list[float]:
    if curve is None:
        return []
    with attributed_to("shape_reference"):
        return reference_coefficients(np.asarray(curve[0]), np.asarray(curve[1]), basis)
