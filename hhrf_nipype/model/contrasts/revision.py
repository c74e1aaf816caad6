"""New questions of a finished analysis: what is not asked anew stays as it was."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...errors import InputError
from ...notes import listed
from ..maps import MapKey
from .group_formula import formula_variables, values_by_subject, with_group_model
from .hypotheses import Hypotheses
from .parser import Definitions


def definitions_of(hypotheses: Hypotheses) -> Definitions:
    """The named contrasts, as a user could have written them."""

    def by_condition(row: list[float]) -> dict[str, float]:
        return {name: x for name, x in zip(hypotheses.conditions, row, strict=True) if x}

    every: dict[str, Any] = {name: by_condition(x) for name, x in hypotheses.contrasts.items()}
    every |= {name: list(map(by_condition, x)) for name, x in hypotheses.f_contrasts.items()}
    return {name: own for name, own in every.items() if name not in hypotheses.conditions}


def with_new_group_model(
    earlier: Hypotheses,
    covariates: Mapping[str, Mapping[str, float | str]],
    formula: str | None,
    known: Mapping[str, Sequence[Any]],
    group_name: str,
    adjust_for: Sequence[str],
) -> Hypotheses:
    """Replace the covariates or the formula, or raise InputError if that makes other groups.

    Parameters
    ----------
    covariates
        By name, each subject's value by label.
    known
        The subjects' variables that the analysis recorded, which a formula may name too.
    group_name, adjust_for
        The earlier analysis's. A term that is now tested is no longer only adjusted for.
    """
    tested = [*covariates, *(formula_variables(formula) if formula else [])]
    adjust_for = [x for x in adjust_for if not set(formula_variables(x)) & set(tested)]
    known = {"group": earlier.groups, **known} if earlier.groups else known
    given = {
        name: dict(zip(earlier.subjects, known[name], strict=True))
        for name in [*tested, *formula_variables(*adjust_for)]
        if name in known
    }
    variables = {
        name: values_by_subject(own, earlier.subjects, name)
        for name, own in {**given, **covariates}.items()
    }
    groups = [] if formula else earlier.groups
    asked = with_group_model(earlier, groups, variables, formula, group_name, adjust_for)
    if asked.groups and asked.groups != earlier.groups:
        raise InputError(
            f"This model compares the groups {listed(asked.members)}, which had no templates of "
            "their own when the analysis was run: a group that only responds later would seem to "
            "respond less. Run the analysis again with this --group-model. To only adjust for a "
            "factor, give it as numbers, 0 and 1."
        )
    return asked


def is_asked_alike(key: MapKey, earlier: Hypotheses, later: Hypotheses) -> bool:
    """Whether the question that a map answered is still the same."""
    same_rows = earlier.all_contrasts.get(key.contrast) == later.all_contrasts.get(key.contrast)
    same_design = earlier.design == later.design or not (key.is_comparison or key.term)
    return same_rows and same_design and (not key.group or key.group in later.members)
