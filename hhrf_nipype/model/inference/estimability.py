"""Whether the designs can answer the hypotheses; found out before any series is read."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from ...errors import InputError, collecting
from ...notes import Notes
from ...options import MAX_COEFFICIENTS, ModelOptions
from ...phrases import and_list
from ...routes import Route
from ..contrasts.hypotheses import Hypotheses
from ..contrasts.parser import Definitions, contrast_rows, contrast_weights
from ..hrf.basis import Basis, basis_of
from ..numerics.linalg import remove
from ..preset import choices_of
from ..subject.design import Design
from . import as_printed
from .design_costs import COST_CODES, COSTLY, DesignQuality, design_qualities
from .group_checks import note_weak_terms, why_inseparable, why_too_few

MAX_CONTRASTS = 200  # Each writes a dozen maps; more is a mistake in a pattern.
_SUBJECTS_AT_ONCE = 32  # Their grams then take at most some hundred MB.


@dataclass(frozen=True)
class CheckedHypotheses:
    """The hypotheses that can be tested, and in whom."""

    hypotheses: Hypotheses
    notes: Notes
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
    route: Route | None = None,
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
    route
        For the cures of the warnings.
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
    if reason := why_too_few(asked, asked.everyone[""]):
        problems.append(f"There are too few subjects for a test: {reason}.")
    elif reason := why_inseparable(asked, asked.everyone[""]):
        problems.append(f"The model over subjects cannot be tested: {reason}.")
    if problems:
        raise InputError(*problems)

    qualities = _contrast_qualities(contrasts, iter(grams), basis, len(asked.subjects))
    checked = CheckedHypotheses(replace(asked, contrasts={}, f_contrasts={}), Notes(route=route))
    for name, rows in contrasts.items():
        with collecting(problems):
            own = [qualities[name, k] for k in range(len(rows))]
            _admit_contrast(checked, name, rows, own, named.get(name), basis)
    if not problems and not checked.hypotheses.all_contrasts:
        problems += checked.notes.sentences()
        problems.append("No contrast is left to test. Choose other --conditions.")
    if problems:
        raise InputError(*problems)
    _note_costs(checked, shapes)
    note_weak_terms(checked.hypotheses, checked.notes)
    if choices_of(options).paper_statistics:
        checked.notes.add("paper-statistics", as_printed.WARNING)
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
    note = partial(checked.notes.add_sentence, "dropped-contrasts")
    if reason := why_too_few(hypotheses, usable) or why_inseparable(hypotheses, usable):
        why = (
            f"too few subjects have its conditions, apart from the other conditions and the "
            f"confounds ({reason})"
        )
        if definition is not None:
            raise InputError(f"Contrast {name!r} cannot be estimated: {why}. Change or drop it.")
        note(f"Contrast {name!r} is left out: {why}.")
        return
    checked.subjects[name] = [hypotheses.subjects[j] for j in np.flatnonzero(usable)]
    if not usable.all():
        without = ", ".join(hypotheses.subjects[j] for j in np.flatnonzero(~usable))
        note(f"Contrast {name!r} cannot be estimated in subjects {without}.")
    if isinstance(definition, list | tuple):
        hypotheses.f_contrasts[name] = rows
        return
    (hypotheses.contrasts[name],), (quality,) = rows, qualities
    checked.kept_information[name] = float(np.median(quality.efficiency[usable]))
    checked.costs[name] = quality.costs()
    if quality.hides_the_sign(basis):
        checked.unsigned.append(name)


def _note_costs(checked: CheckedHypotheses, shapes: str) -> None:
    costs = {name: own[shapes] for name, own in checked.costs.items()}
    if costly := [f"{name!r} ({x:.1f} times)" for name, x in costs.items() if x > COSTLY]:
        checked.notes.add_sentence(
            COST_CODES[shapes],
            "Some contrasts are hard to tell from the other conditions, and can need several "
            f"times as many subjects as in the canonical GLM: {and_list(costly)}.",
        )
    if checked.unsigned:
        checked.notes.add_sentence(
            "unsigned-design",
            f"The design cannot tell the sign of {and_list(map(repr, checked.unsigned))}: a late "
            "response looks like a prompt one upside down, as when events come at a fixed rhythm. "
            "The sign that is reported is that of the reading closer to the canonical HRF.",
        )
