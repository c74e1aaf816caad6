"""The nodes across subjects: their groups, and their design in the file's uncentred columns."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..io.study.description import Subject
from ..model.contrasts.group_design import GroupDesign, members_of
from ..model.contrasts.hypotheses import MIN_SUBJECTS
from ..model.maps import INTERCEPT
from ..notes import listed, quoted
from ..phrases import weighted_sum
from .designs import contrast_matrix, design_matrix, inestimable_error, ols_weights, transform_x
from .instructions import centring_steps
from .nodes import ONE, Node, label_of
from .run_sets import passes_filters


@dataclass(frozen=True)
class NodeDesign:
    """One node's regression over all subjects."""

    node: Node
    columns: list[str]
    matrix: np.ndarray
    tests: dict[str, np.ndarray]
    """By contrast, its (rows, n) least-squares weights on the subjects."""
    directions: dict[str, str]
    """What a positive z means, for the tests of one row, as in ``GroupDesign``."""
    variables: list[str]
    """The columns of participants.tsv that went into it."""


def keeps_subject(node: Node, subject: Subject, columns: Mapping[str, str]) -> bool:
    """Whether the edges up to a node pass a subject. ``columns`` are participants.tsv's."""
    values = {name: label_of(subject.covariates[column]) for name, column in columns.items()}
    return passes_filters(node, values | {"sub": subject.label}, [*values, "sub"])


def cells_of(node: Node, subjects: Sequence[Subject], columns: Mapping[str, str]) -> list[str]:
    """Label each subject's cell of the node's GroupBy and Filter; empty if all share one."""

    def labels(subject: Subject, names: Sequence[str]) -> list[str]:
        return [label_of(subject.covariates[columns[x]]) for x in names if x in columns]

    filters = {name: own for step in node.path for name, own in step.filter.items()}
    inside = [keeps_subject(node, subject, columns) for subject in subjects]
    chosen = ["+".join(own) for name, own in filters.items() if name in columns] or [node.name]
    return [
        "_".join(labels(subject, node.group_by) or chosen * (not all(inside)))
        if is_inside
        else "_".join(labels(subject, [*node.group_by, *filters])) or "others"
        for subject, is_inside in zip(subjects, inside, strict=True)
    ]


def node_design(
    node: Node,
    subjects: Sequence[Subject],
    everyone: Mapping[str, Mapping[str, Any]],
    columns: Mapping[str, str],
    needed: Mapping[str, str],
    synonyms: Sequence[str],
) -> NodeDesign:
    """Build a node's (n, columns) design over subjects, a block for each cell of its GroupBy.

    Parameters
    ----------
    everyone
        Covariates by label. As in PyBIDS, all are transformed before a cell takes its own rows.
    columns, needed
        By the model's spelling, the columns of participants.tsv that any node uses, and this X.
    synonyms
        Names for the node's one input, which in X stand for the intercept.
    """
    cells = np.array(cells_of(node, subjects, columns))
    inside = np.array([keeps_subject(node, subject, columns) for subject in subjects])
    models = list(dict.fromkeys(cells[inside]))
    names, blocks, order, tests, directions = [], [], [], {}, {}
    raw = {x: [own[needed[x]] for own in everyone.values()] for x in needed}
    row_of = {label: row for row, label in enumerate(everyone)}
    if (centring := centring_steps(node)) and (len(models) > 1 or inside.sum() < len(everyone)):
        node.warn(
            f"as in PyBIDS, its {centring} takes the mean and the SD of {len(everyone)} rows of "
            "participants.tsv, not of the subjects in each model. That sets where the intercept "
            "lies, and the unit of a slope."
        )
    for cell in models:
        members = np.flatnonzero(inside & (cells == cell)).tolist()
        rows = [row_of[subjects[j].label] for j in members]
        x = [name for name in node.x if name not in synonyms]
        values = transform_x(node, x, raw, "participants.tsv", rows)
        values |= {name: [1] * len(members) for name in synonyms if name in node.x}
        design = design_matrix(node, values, len(members))
        own, matrix = list(design.columns), design.to_numpy()
        suffix = f"_{cell}" * (len(models) > 1)
        for contrast in node.contrasts(own):
            weights = contrast_matrix(node, contrast, own, dict.fromkeys(synonyms, ONE))
            if (coefs := ols_weights(weights, matrix)) is None:
                raise inestimable_error(node, contrast)
            if contrast.is_f and len(coefs := coefs[_pivot_columns(coefs.T)]) == 1:
                node.warn(
                    f"{quoted(contrast.name)} is an F contrast of one row, so its z has a "
                    "sign. Its two-sided p is the F test's."
                )
            tests[contrast.name + suffix] = np.zeros((len(coefs), len(subjects)))
            tests[contrast.name + suffix][:, members] = coefs
            if len(coefs) == 1:
                about = f"the regression over {f'group {cell}' if suffix else 'subjects'}"
                directions[contrast.name + suffix] = (
                    f"gives {weighted_sum(contrast.rows[0])} > 0 in {about}"
                )
        own, matrix = _with_constant(node, own, matrix)
        names += [name + suffix for name in own]
        blocks.append(matrix)
        order += list(members)
    if not inside.all():
        names, order = [*names, "others"], [*order, *np.flatnonzero(~inside)]
        blocks.append(np.ones((np.sum(~inside), 1)))
    matrix = block_diag(*blocks)[np.argsort(order)]
    kept = _pivot_columns(matrix)
    names, matrix = [names[k] for k in kept], matrix[:, kept]
    design = NodeDesign(node, names, matrix, tests, directions, list(needed.values()))
    _check_size(design, subjects)
    return design


def group_design(designs: Sequence[NodeDesign], groups: Sequence[str]) -> GroupDesign:
    """Merge the nodes' designs, which must span the same columns, into one regression."""
    first, tests = designs[0], []
    directions: dict[str, str] = {}
    rivals = Counter(name for design in designs for name in design.tests)
    for design in designs:
        if not (_spans(first.matrix, design.matrix) and _spans(design.matrix, first.matrix)):
            raise design.node.error(
                f"its design over subjects ({listed(design.columns)}) is not that of node "
                f"{quoted(first.node.name)} ({listed(first.columns)}), and each analysis has one. "
                "Put each of these nodes into a file of its own; with another output folder and "
                "the same --work-dir, the second repeats only the last steps."
            )
        for name, coefs in design.tests.items():
            term = f"{design.node.name}_{name}" if rivals[name] > 1 else name
            if term != name:
                design.node.warn(f"{quoted(name)} is not unique, and becomes {quoted(term)}.")
            term = INTERCEPT if term == ONE else term
            tests.append(({"term": term}, coefs @ first.matrix))
            directions |= {term: design.directions[name]} if len(coefs) == 1 else {}
    members = members_of(groups)
    indicators = np.column_stack(list(members.values())) if members else first.matrix[:, :0]
    if len(members) == len(first.columns) and _spans(first.matrix, indicators):
        # With nothing to adjust for, the usual comparison of groups applies, shapes included.
        means = {level: first.matrix[own].mean(axis=0) for level, own in members.items()}
        pairs = combinations(means, 2)
        tests += [({"group": a, "versus": b}, (means[a] - means[b])[None]) for a, b in pairs]
    contrasts = [(key, _round_weights(rows)) for key, rows in tests]
    formula = " + ".join(first.columns)
    return GroupDesign(first.columns, first.matrix.tolist(), contrasts, formula, directions)


def groups_from_nodes(
    nodes: Sequence[Node], subjects: Sequence[Subject], columns: Mapping[str, str]
) -> list[str]:
    """Return each subject's group, if these intercept-only nodes group or filter subjects."""
    groups: list[str] = []
    for node in nodes:
        if len(counts := Counter(cells := cells_of(node, subjects, columns))) < 2:
            continue
        if groups not in ([], cells):
            raise node.error(
                "it sorts the subjects into other groups than an earlier node, and each "
                "analysis has one set. Put it into a file of its own."
            )
        if small := [f"{n} in {quoted(x)}" for x, n in counts.items() if n < MIN_SUBJECTS]:
            raise node.error(
                f"each group needs {MIN_SUBJECTS} subjects, and there are {listed(small)}. "
                "Merge the groups, or --exclude those subjects."
            )
        groups = cells
        pairs = zip(cells, subjects, strict=True)
        own = {cell for cell, subject in pairs if keeps_subject(node, subject, columns)}
        node.warn(
            f"its results are the maps of the groups {listed(sorted(own))}; "
            "those of no group are of all subjects."
        )
    return groups


def groups_from_design(design: NodeDesign, subjects: Sequence[Subject]) -> list[str]:
    """Return each subject's level of the design's first factor with large enough levels."""
    for column in design.variables:
        labels = [label_of(subject.covariates[column]) for subject in subjects]
        members = np.column_stack(list(members_of(labels).values()))
        is_sizeable = members.shape[1] > 1 and members.sum(axis=0).min() >= MIN_SUBJECTS
        if is_sizeable and _spans(design.matrix, members):
            return labels
    return []


def _with_constant(
    node: Node, names: list[str], matrix: np.ndarray
) -> tuple[list[str], np.ndarray]:
    ones = np.ones((len(matrix), 1))
    if _spans(matrix, ones):
        return names, matrix
    if not np.allclose(matrix.mean(axis=0), 0, atol=1e-9 * np.abs(matrix).max(initial=0)):
        raise node.error(
            f"its design ({listed(names)}) has no constant, so the mean response would pass for "
            "an effect of its columns. Add 1 to X, or a column for every group."
        )
    node.warn("a constant is added to X, which changes no estimate.")
    return [ONE, *names], np.hstack([ones, matrix])


def _check_size(design: NodeDesign, subjects: Sequence[Subject]) -> None:
    count, width = design.matrix.shape
    if width == 1:
        raise design.node.error(
            "its X is the same for all subjects. Make it [1], or add subjects."
        )
    if count < width + 2:
        raise design.node.error(
            f"its {width} columns need at least {width + 2} subjects, and there are {count}. Add "
            "subjects, or simplify X."
        )


def _spans(matrix: np.ndarray, columns: np.ndarray) -> bool:
    return _pivot_columns(np.hstack([matrix, columns])) == _pivot_columns(matrix)


def _pivot_columns(matrix: np.ndarray) -> list[int]:
    """List the columns that are linearly independent of those before them."""
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0, initial=0), 1e-300)
    kept: list[int] = []
    for column in range(matrix.shape[1]):
        if np.linalg.matrix_rank(scaled[:, [*kept, column]], tol=1e-8) > len(kept):
            kept.append(column)
    return kept


def _round_weights(rows: np.ndarray) -> list[list[float]]:
    """Round off the errors left by mapping weights from columns to subjects and back."""
    rows = np.where(np.abs(rows) > 1e-9 * np.abs(rows).max(axis=1, keepdims=True), rows, 0)
    return [[float(f"{weight:.10g}") for weight in row] for row in rows]
