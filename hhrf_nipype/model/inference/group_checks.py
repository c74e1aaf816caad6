"""What a design over subjects cannot test, and whose values weaken what it can."""

import re
from collections import defaultdict

import numpy as np
from numpy.typing import ArrayLike

from ...notes import Notes
from ...phrases import and_list, span
from ..contrasts.group_design import GroupDesign
from ..contrasts.hypotheses import MIN_SUBJECTS, Hypotheses
from ..maps import INTERCEPT
from ..numerics.linalg import ratio
from .design_costs import COSTLY
from .group_regression import GroupRegression

_FEW_CARRIERS = 0.2  # Of the subjects. A normal covariate has a third.
_ROUNDING = 1e-8


def why_too_few(hypotheses: Hypotheses, usable: np.ndarray) -> str:
    """Why the (n,) ``usable`` subjects are too few for a test, if they are."""
    if usable.sum() < MIN_SUBJECTS:
        return f"{usable.sum()}, where at least {MIN_SUBJECTS} are needed"
    for level, members in hypotheses.members.items():
        if (count := np.sum(members & usable)) < MIN_SUBJECTS:
            return f"{count} in group {level!r}, where at least {MIN_SUBJECTS} are needed"
    if usable.sum() < len(columns := hypotheses.design.columns) + 2:
        return (
            f"{usable.sum()} cannot tell the groups and the covariates "
            f"({', '.join(columns[1:])}) apart; drop a covariate or a term"
        )
    return ""


def why_inseparable(hypotheses: Hypotheses, usable: np.ndarray) -> str:
    """Why the terms cannot be tested in enough subjects, if they cannot."""
    design, labels = hypotheses.design, np.array(hypotheses.subjects)[usable]
    matrix = np.array(design.matrix)[usable]
    matrix /= np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    basis, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    if sizes[-1] < _ROUNDING * sizes[0]:
        return _overlap(matrix, design.columns)
    if not len(alone := np.flatnonzero(np.sum(basis**2, axis=1) > 1 - _ROUNDING)):
        return ""
    if extreme := _extreme_value(design, np.flatnonzero(usable)[alone[0]], []):
        return (
            f"subject {labels[alone[0]]} has {extreme}, which singles them out; correct the "
            "value, or if it stands for a missing one, leave the subject out"
        )
    return (
        f"a term singles out subject {and_list(labels[alone])}, as a site that has nobody else "
        "would; check the spelling of its levels, merge them, or leave out the subject or the term"
    )


def _overlap(matrix: np.ndarray, columns: list[str]) -> str:
    """Name the terms of a singular (n, p) design that repeat each other."""
    terms = np.array(list(map(_term_of, columns)))

    def rank(*names: str) -> int:
        chosen = np.c_[np.ones(len(matrix)), matrix[:, np.isin(terms, names)]]
        return int(np.linalg.matrix_rank(chosen, rtol=_ROUNDING)) - 1

    involved = [name for name in dict.fromkeys(terms.tolist()) if name != INTERCEPT]
    # Dropping the latest terms first leaves a smallest set that is still singular.
    for name in involved[::-1]:
        rest = [other for other in involved if other != name]
        involved = rest if rank(*rest) < np.isin(terms, rest).sum() else involved
    if not rank(*involved):
        return f"{and_list(involved)} is the same in all subjects; drop it"
    for name in involved:
        if rank(*(rest := [other for other in involved if other != name])) == rank(*involved):
            return (
                f"{name} is determined by {and_list(rest)}, as when each site has only one group, "
                "so no number of subjects would tell them apart; drop one of these terms"
            )
    return (
        f"{and_list(involved)} overlap, since some combinations of their levels have no subjects; "
        "merge levels, or drop one of these terms"
    )


def _term_of(column: str) -> str:
    return re.sub(r"\[.*?\](?=:|$)", "", column)


def note_weak_terms(hypotheses: Hypotheses, notes: Notes) -> None:
    """Warn of the tests that a few subjects carry or spoil, and name the most extreme."""
    design = hypotheses.design
    regression = GroupRegression(np.array(design.matrix), hypotheses.strata)
    harms = defaultdict(list)
    for key, rows in design.comparisons():
        weights, columns = (regression.estimator(rows) ** 2).sum(axis=0), rows.nonzero()[1]
        if key.versus:
            continue
        n_subjects = hypotheses.members[key.group].sum() if key.group else len(weights)
        if regression.effective_subjects(rows) < _FEW_CARRIERS * n_subjects:
            name = (key.covariate or key.term) + f" in group {key.group}" * bool(key.group)
            harm = (
                f"A few subjects carry the test of {name}: it has about "
                f"{regression.typical_dof(rows):.0f} degrees of freedom. That costs power, and "
                "the test is too lenient if those subjects also vary much more."
            )
        elif not key.is_comparison and (cost := regression.variance_inflation(rows[0])) > COSTLY:
            weights, columns = regression.leverages, columns[:0]
            harm = (
                f"The error of the adjusted mean is about {np.sqrt(cost):.1f} times that of the "
                "plain mean, which may hide a response."
            )
        else:
            continue
        extreme = _extreme_value(design, subject := weights.argmax(), columns)
        harms[extreme and f"Subject {hypotheses.subjects[subject]} has {extreme}."].append(harm)
    for cause, own in harms.items():
        code = "extreme-covariate" if cause else "small-levels"
        notes.add_sentence(code, " ".join([cause or "Some levels have few subjects.", *own]))


def _extreme_value(design: GroupDesign, subject: np.intp, columns: ArrayLike) -> str:
    """In words, the quantity in which a subject is most extreme; empty for a factor's level.

    It is sought among the main effects in ``columns``, or if there are none, among all.
    """
    matrix = np.array(design.matrix) + (design.centres or 0)
    mains = np.flatnonzero([":" not in name for name in design.columns])
    offered = mains[np.isin(mains, columns)] if np.isin(mains, columns).any() else mains
    distances = ratio(np.abs(matrix[subject] - matrix.mean(axis=0)), matrix.std(axis=0))
    k = offered[distances[offered].argmax()]
    if len(set(others := np.delete(matrix[:, k], subject).round(9).tolist())) < 3:
        return ""
    return f"{design.columns[k]} = {matrix[subject, k]:.4g}, where the others have {span(others)}"
