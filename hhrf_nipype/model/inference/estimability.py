"""Whether the designs can answer the hypotheses; found out before any series is read."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from ...errors import InputError, collecting
from ...options import MAX_COEFFICIENTS, ModelOptions
from ...phrases import and_list
from ..contrasts.hypotheses import MIN_SUBJECTS, Hypotheses
from ..contrasts.parser import Definitions, contrast_rows, contrast_weights
from ..hrf.basis import Basis, basis_of
from ..numerics.linalg import remove
from ..preset import choices_of
from ..subject.design import Design
from . import as_printed
from .design_costs import COSTLY, DesignQuality, design_qualities
from .group_regression import GroupRegression

MAX_CONTRASTS = 200  # Each writes a dozen maps; more is a mistake in a pattern.
_SUBJECTS_AT_ONCE = 32  # Their grams then take at most some hundred MB.
_FEW_CARRIERS = 0.2  # Of the subjects. A normal covariate has a third.


@dataclass(frozen=True)
class CheckedHypotheses:
    """The hypotheses that can be tested, and in whom."""

    hypotheses: Hypotheses
    notes: list[str] = field(default_factory=list)
    subjects: dict[str, list[str]] = field(default_factory=dict)
    """Per contrast, the subjects whose designs can estimate it."""
    kept_information: dict[str, float] = field(default_factory=dict)
    """Per t contrast, the median fraction of its information that the other conditions leave."""
    costs: dict[str, dict[str, float]] = field(default_factory=dict)
    """Per t contrast and setting of ``shapes``, how many times the GLM's subjects it needs."""
    unsigned: list[str] = field(default_factory=list)
    """The contrasts in which the design cannot tell a late response from a negative one."""


def parse_contrasts(named: Definitions, conditions: Sequence[str]) -> dict[str, list[list[float]]]:
    """The rows of one contrast per condition, and then of the named ones."""
    if len(named) > MAX_CONTRASTS:
        raise InputError(f"{len(named)} contrasts are more than the limit of {MAX_CONTRASTS}.")
    contrasts = {name: [contrast_weights(name, {name: 1}, conditions)] for name in conditions}
    problems: list[str] = []
    for name, definition in named.items():
        with collecting(problems):
            rows = contrast_rows(name, definition, conditions)
            if contrasts.setdefault(name, rows) != rows:
                raise InputError(f"Contrast {name!r} has the name of a condition. Rename it.")
    if problems:
        raise InputError(*problems)
    return contrasts


def design_gram(runs: Iterable[Design]) -> np.ndarray:
    """The (LK, LK) information of a subject's runs under white noise, less their nuisance."""
    return np.sum([x.T @ x for x in (remove(run.nuisance, run.task) for run in runs)], axis=0)


def check_hypotheses(
    asked: Hypotheses,
    named: Definitions,
    grams: Iterable[np.ndarray],
    options: ModelOptions,
    shapes: str = "broad",
) -> CheckedHypotheses:
    """Add the contrasts that enough subjects can estimate, or raise InputError.

    Parameters
    ----------
    named
        The user's contrasts, which must be estimable. A condition's own is left out if it is not.
    grams
        Each subject's ``design_gram``. Only a few subjects' are held at a time.
    shapes
        ``"broad"`` or ``"vascular"``, for the warning about costly contrasts.
    """
    problems: list[str] = []
    basis = basis_of(options)
    if len(asked.conditions) * basis.size > MAX_COEFFICIENTS:
        raise InputError(
            f"{len(asked.conditions)} conditions with {basis.size} splines each are more than the "
            f"limit of {MAX_COEFFICIENTS} coefficients. Lower --n-basis, or make some conditions "
            "--nuisance-conditions."
        )
    with collecting(problems):
        contrasts = parse_contrasts(named, asked.conditions)
    if reason := _why_too_few(asked, np.ones(len(asked.subjects), dtype=bool)):
        problems.append(f"There are too few subjects for a test: {reason}.")
    if problems:
        raise InputError(*problems)

    qualities = _contrast_qualities(contrasts, iter(grams), basis, len(asked.subjects))
    checked = CheckedHypotheses(replace(asked, contrasts={}, f_contrasts={}))
    for name, rows in contrasts.items():
        with collecting(problems):
            own = [qualities[name, k] for k in range(len(rows))]
            _admit_contrast(checked, name, rows, own, named.get(name), basis)
    if not problems and not checked.hypotheses.all_contrasts:
        problems += [*checked.notes, "No contrast is left to test. Choose other --conditions."]
    if problems:
        raise InputError(*problems)
    checked.notes.extend(_design_notes(checked, shapes))
    if choices_of(options).paper_statistics:
        checked.notes.append(as_printed.WARNING)
    return checked


def reference_coefficients(times: np.ndarray, values: np.ndarray, basis: Basis) -> list[float]:
    """The spline nearest to a sampled curve, which counts as zero outside its samples."""
    from scipy.interpolate import CubicSpline

    usable = len(times) >= 4 and np.isfinite([times, values]).all() and (np.diff(times) > 0).all()
    if not usable:
        raise InputError("it needs at least four finite samples at increasing times")
    curve = np.nan_to_num(CubicSpline(times, values, extrapolate=False)(basis.grid))
    coefficients = basis.fit(curve)
    if not np.linalg.norm(basis.on_grid @ coefficients - curve) < 0.1 * np.linalg.norm(curve):
        raise InputError(
            "the splines cannot follow it; give times in seconds and a curve that starts and ends "
            "at zero, or raise --n-basis or --window"
        )
    return coefficients.tolist()


def _contrast_qualities(
    contrasts: Mapping[str, list[list[float]]],
    grams: Iterator[np.ndarray],
    basis: Basis,
    n_subjects: int,
) -> dict[tuple[str, int], DesignQuality]:
    """By contrast and row. Few subjects' grams are held at a time, since they can be large."""
    rows = {(name, k): row for name, own in contrasts.items() for k, row in enumerate(own)}
    batches = []
    while some := list(islice(grams, _SUBJECTS_AT_ONCE)):
        batches.append(design_qualities(np.array(some), rows, basis, n_subjects))
    return {key: DesignQuality.concatenate([batch[key] for batch in batches]) for key in rows}


def _why_too_few(hypotheses: Hypotheses, usable: np.ndarray) -> str:
    """Why these subjects cannot be tested, if they cannot."""
    if usable.sum() < MIN_SUBJECTS:
        return f"{usable.sum()}, where at least {MIN_SUBJECTS} are needed"
    for level, members in hypotheses.members.items():
        if (count := np.sum(members & usable)) < MIN_SUBJECTS:
            return f"{count} in group {level!r}, where at least {MIN_SUBJECTS} are needed"
    design = np.array(hypotheses.design.matrix)[usable]
    span = np.linalg.svd(design / np.maximum(np.abs(design).max(axis=0), 1e-300), False)
    if len(design) < design.shape[1] + 2 or span.S[-1] < 1e-8 * span.S[0]:
        return (
            f"{len(design)} cannot tell the groups and the covariates "
            f"({', '.join(hypotheses.design.columns[1:])}) apart; drop a covariate or a term"
        )
    leverage = np.sum(span.U**2, axis=1)
    if alone := np.array(hypotheses.subjects)[usable][leverage > 1 - 1e-8].tolist():
        return (
            f"a term singles out subject {and_list(alone)}, as a site that has nobody else would; "
            "check the spelling of its levels, merge them, or leave out the subject or the term"
        )
    return ""


def _admit_contrast(
    checked: CheckedHypotheses,
    name: str,
    rows: list[list[float]],
    qualities: list[DesignQuality],
    definition: object,
    basis: Basis,
) -> None:
    """Add a contrast to ``checked``, or say why not. Only a named one has a ``definition``."""
    hypotheses, usable = checked.hypotheses, np.all([own.usable for own in qualities], axis=0)
    if reason := _why_too_few(hypotheses, usable):
        why = (
            f"too few subjects have its conditions, apart from the other conditions and the "
            f"confounds ({reason})"
        )
        if definition is not None:
            raise InputError(f"Contrast {name!r} cannot be estimated: {why}. Change or drop it.")
        checked.notes.append(f"Contrast {name!r} is left out: {why}.")
        return
    checked.subjects[name] = [hypotheses.subjects[j] for j in np.flatnonzero(usable)]
    if not usable.all():
        without = ", ".join(hypotheses.subjects[j] for j in np.flatnonzero(~usable))
        checked.notes.append(f"Contrast {name!r} cannot be estimated in subjects {without}.")
    if isinstance(definition, list | tuple):
        hypotheses.f_contrasts[name] = rows
        return
    (hypotheses.contrasts[name],), (quality,) = rows, qualities
    checked.kept_information[name] = float(np.median(quality.efficiency[usable]))
    checked.costs[name] = quality.costs()
    if quality.hides_the_sign(basis):
        checked.unsigned.append(name)


def _design_notes(checked: CheckedHypotheses, shapes: str) -> Iterable[str]:
    costs = {name: own[shapes] for name, own in checked.costs.items()}
    if costly := [f"{name!r} ({x:.1f} times)" for name, x in costs.items() if x > COSTLY]:
        yield (
            "Some contrasts are hard to tell from the other conditions, and can need several "
            f"times as many subjects as in the canonical GLM: {and_list(costly)}."
        ) + (
            " If your events describe how long the neural activity lasts, --shapes vascular "
            "wins most of that back." * (shapes == "broad")
        )
    if checked.unsigned:
        yield (
            f"The design cannot tell the sign of {and_list(map(repr, checked.unsigned))}: a late "
            "response looks like a prompt one upside down, as when events come at a fixed rhythm. "
            "The sign that is reported is that of the reading closer to the canonical HRF."
        )
    hypotheses = checked.hypotheses
    regression = GroupRegression(np.array(hypotheses.design.matrix), hypotheses.strata)
    for key, rows in hypotheses.design.comparisons():
        count = regression.effective_subjects(rows)
        if not key.versus and count < _FEW_CARRIERS * len(hypotheses.subjects):
            yield (
                f"A few extreme subjects carry the test of {key.covariate or key.term}: it has "
                f"about {regression.typical_dof(rows):.0f} degrees of freedom. That costs power, "
                "and the test is too lenient if those subjects also vary much more. Consider the "
                "logarithm or the ranks of the covariate."
            )
