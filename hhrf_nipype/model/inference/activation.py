"""The tests of height and of timing: in all subjects, in each group, and between subjects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..hrf.basis import Basis
from ..hrf.family import N_COMPONENTS
from ..maps import MapKey, Maps
from ..numerics.linalg import leading_columns, ratio
from ..subject.isolation import isolate
from ..subject.summaries import Block
from .group_regression import MEAN, GroupRegression
from .heights import Conditions, Heights, centred_on_the_mean
from .hypotheses import MIN_SUBJECTS, Hypotheses
from .latency import contrast_latencies, pooled_latencies
from .scan import one_sample_scan, prepare_scan, regression_scan, scan_shapes
from .tails import p_from_z, z_from_p, z_from_t
from .vascular_heights import VascularConditions


@dataclass(frozen=True)
class Subjects:
    """Whom a test is about, and what it asks of them."""

    key: MapKey
    """Names the group or the comparison; empty for the mean of all."""
    members: np.ndarray
    """(n,) true for those who take part."""
    rows: np.ndarray | None = None
    """Weights on the columns of the group design; None for a plain mean."""
    compares: bool = False
    """Whether it ignores what all subjects have in common."""


@dataclass(frozen=True)
class HeightTest:
    """One z map at V locations: a regression over the m subjects who can estimate a contrast."""

    key: MapKey
    subjects: np.ndarray
    """(n,) true for those m."""
    regression: GroupRegression
    rows: np.ndarray
    values: np.ndarray
    """(V, q, m) with q = 1 unless it is an F contrast."""
    added: np.ndarray
    """(V, q) variance that the subjects' scatter does not show."""
    is_joint: bool
    """Whether it is of an F contrast."""

    @property
    def has_direction(self) -> bool:
        """Whether it is a t test, and not a joint one."""
        return len(self.rows) == 1 and not self.is_joint

    @cached_property
    def outcome(self) -> dict[str, np.ndarray]:
        """``statistic`` (t, or the root of T squared), ``z``, ``dof``, and any effect."""
        if self.has_direction:
            effect, variance, dof = self.regression.t_tests(
                self.rows[0], self.values[:, 0], self.added[:, 0]
            )
            t = ratio(effect, np.sqrt(variance))
            return {
                "statistic": t,
                "z": z_from_t(t, dof),
                "dof": dof,
                "effect": effect,
                "variance": variance,
            }
        added = self.added if len(self.rows) == 1 else None
        squared, dof, p = self.regression.joint_test(self.rows, self.values, added)
        return {"statistic": np.sqrt(np.maximum(squared, 0)), "z": z_from_p(p), "dof": dof}


class Tester:
    """Tests one study's hypotheses, block by block.

    Parameters
    ----------
    shapes
        Which responses the tests of height allow for: ``"broad"`` or ``"vascular"``.
    """

    def __init__(self, hypotheses: Hypotheses, basis: Basis, shapes: str) -> None:
        self._hypotheses, self._basis, self._shapes = hypotheses, basis, shapes
        self._regression = cache(self._make_regression)
        everyone, design = np.ones(len(hypotheses.subjects), dtype=bool), hypotheses.design
        self._matrix, self._strata = np.array(design.matrix), hypotheses.strata
        whole = GroupRegression(self._matrix, self._strata)
        self._asked = [
            Subjects(MapKey(""), everyone),
            *(Subjects(MapKey("", group=name), own) for name, own in hypotheses.members.items()),
            *(
                Subjects(key, everyone, rows, whole.compares(rows))
                for key, rows in design.comparisons()
            ),
        ]

    def height_tests(self, block: Block) -> Iterator[HeightTest]:
        """Every z map's test."""
        for who, conditions, source in self._sources(block):
            for name, rows in self._hypotheses.all_contrasts.items():
                yield self._height_test(who, name, rows, conditions, source)

    def maps(self, block: Block, alternative: str) -> Maps:
        """Everything about contrasts: heights, whole curves and timing."""
        maps: Maps = {}
        for who, conditions, source in self._sources(block):
            for name, rows in self._hypotheses.all_contrasts.items():
                test = self._height_test(who, name, rows, conditions, source)
                z = test.outcome["z"]
                found = {
                    "z": z,
                    "p": p_from_z(z, alternative if test.has_direction else "two-sided"),
                }
                if who.rows is not None:
                    found["dof"] = test.outcome["dof"]
                if test.has_direction:
                    found |= _effect(test, who, source.heights(rows[0]))
                    found["curve_p"] = self._curve_p(test, who, conditions, rows[0])
                if not test.is_joint:
                    found |= self._contrast_timing(who, conditions, rows[0])
                if not (test.is_joint or who.key.fields()):
                    found["canonical_z"] = canonical_z(block, rows[0], self._basis)
                maps |= {test.key._replace(quantity=q): values for q, values in found.items()}
            if who.compares:
                found = self._timing(who, pooled_latencies(conditions), who.members)
                maps |= {who.key._replace(quantity=q): values for q, values in found.items()}
        return maps

    def _sources(
        self, block: Block
    ) -> Iterator[tuple[Subjects, Conditions, Conditions | VascularConditions]]:
        """For each set of subjects their conditions, and what gives their heights."""
        made = {}
        for who in self._asked:
            if (name := (who.compares, who.members.tobytes())) not in made:
                own = block if who.members.all() else block.subjects(who.members)
                groups = list(self._strata.T > 0) if who.compares else []
                broad = Conditions(own, self._basis, groups)
                is_broad = self._shapes == "broad"
                made[name] = (
                    broad,
                    broad if is_broad else VascularConditions(own, self._basis, groups),
                )
            yield who, *made[name]

    def _height_test(
        self,
        who: Subjects,
        name: str,
        rows: Sequence[Sequence[float]],
        conditions: Conditions,
        source: Conditions | VascularConditions,
    ) -> HeightTest:
        usable = np.all([conditions.contrast(row).design.usable for row in rows], axis=0)
        subjects = who.members.copy()
        subjects[who.members] = usable
        regression, tested = self._regression_for(who, subjects)
        heights = [source.heights(row).subjects(usable) for row in rows]
        if who.compares and len(tested) == 1:
            estimator = regression.estimator(tested[0])
            values, added = zip(
                *(centred_on_the_mean(own, estimator) for own in heights), strict=True
            )
        else:
            weights = np.mean([own.weights for own in heights], axis=0) if who.rows is None else 1
            values = tuple(own.values * weights for own in heights)
            added = tuple(own.shared_variance * (not who.compares) for own in heights)
        stacked, variances = np.stack(values, axis=1), np.column_stack(added)
        room = max((len(regression.design) - regression.design.shape[1]) // (2 * len(tested)), 1)
        if len(rows) > room:
            # Too few subjects for so many rows: test the mixtures along which they respond most.
            # In units of each row's noise, or a row's weights and units would choose them.
            scales = np.sqrt([own.information.mean(axis=1) for own in heights]).T[..., None]
            stacked = regression.under_null(tested, stacked * scales).swapaxes(1, 2)
            stacked, variances = (
                leading_columns(stacked, room).swapaxes(1, 2),
                0 * variances[:, :room],
            )
        key, is_joint = (
            who.key._replace(quantity="z", contrast=name),
            name in self._hypotheses.f_contrasts,
        )
        return HeightTest(key, subjects, regression, tested, stacked, variances, is_joint)

    def _regression_for(
        self, who: Subjects, subjects: np.ndarray
    ) -> tuple[GroupRegression, np.ndarray]:
        is_mean = who.rows is None
        return self._regression(
            is_mean, subjects.tobytes()
        ), MEAN if who.rows is None else who.rows

    def _make_regression(self, is_mean: bool, packed: bytes) -> GroupRegression:
        subjects = np.frombuffer(packed, dtype=bool)
        if is_mean:
            return GroupRegression.of_mean(int(subjects.sum()))
        return GroupRegression(self._matrix[subjects], self._strata[subjects])

    def _curve_p(
        self, test: HeightTest, who: Subjects, conditions: Conditions, weights: Sequence[float]
    ) -> np.ndarray:
        part = conditions.contrast(weights).subjects(test.subjects[who.members])
        scan = prepare_scan(part.as_block(N_COMPONENTS), scan_shapes(self._basis))
        if who.rows is None:
            return one_sample_scan(scan)
        return regression_scan(scan, test.regression, test.rows[0])

    def _contrast_timing(
        self, who: Subjects, conditions: Conditions, weights: Sequence[float]
    ) -> dict[str, np.ndarray]:
        """A mean latency needs two sides to compare; subjects can be compared in any."""
        if not (who.compares or min(weights) < 0 < max(weights)):
            return {}
        values, usable = contrast_latencies(conditions, weights)
        subjects = who.members.copy()
        subjects[who.members] = usable
        strata = subjects[:, None] if who.rows is None else self._strata[subjects]
        if strata.sum(axis=0).min() < MIN_SUBJECTS:
            return {}
        return self._timing(who, values[:, usable], subjects)

    def _timing(
        self, who: Subjects, values: np.ndarray, subjects: np.ndarray
    ) -> dict[str, np.ndarray]:
        regression, rows = self._regression_for(who, subjects)
        if len(rows) > 1:
            return {"latency_p": regression.joint_test(rows, values[:, None])[2]}
        latency, variance, dof = regression.t_tests(rows[0], values)
        p = p_from_z(z_from_t(ratio(latency, np.sqrt(variance)), dof))
        return {"latency": latency, "latency_se": np.sqrt(variance), "latency_p": p}


def _effect(test: HeightTest, who: Subjects, heights: Heights) -> dict[str, np.ndarray]:
    """The estimate that z is about, and its variance, which also allows for a wrong shape."""
    effect, variance = test.outcome["effect"], test.outcome["variance"]
    if who.rows is None:
        # The test's own variance also counts the scatter of the weights, as a test of zero may.
        own = heights.subjects(test.subjects[who.members])
        errors = own.weights * (own.values - effect[:, None])
        variance = errors.var(axis=1, ddof=1) / errors.shape[1] + heights.shared_variance
    return {"effect": effect, "variance": variance + heights.scale_variance * effect**2}


def variances_beside_the_fit(
    tested: Maps, fitted: Maps, contrasts: dict[str, list[float]]
) -> Maps:
    """The variances of mean effects, widened where step 5 finds another height.

    A condition that can hardly be isolated keeps a template near the canonical one, which
    measures a late response too low. Only the fit of all conditions at once can show that. The
    gap is that of all subjects, also for a group, which need not have a fit of its own.
    """
    share, widened = fitted[MapKey("joint_share")], {}
    for key in (key for key in tested if key.quantity == "variance" and not key.is_comparison):
        heights = fitted[MapKey("amplitudes")] @ contrasts[key.contrast]
        gaps = heights - tested[MapKey("effect", key.contrast)]
        widened[key] = tested[key] + (share * gaps**2).astype(tested[key].dtype)
    return widened


def canonical_z(block: Block, weights: Sequence[float], basis: Basis) -> np.ndarray:
    """The z of the ordinary two-stage GLM: a one-sample t test of canonical contrast estimates."""
    part = isolate(block, weights, basis, flexible=False)
    part = part.subjects(part.design.usable)
    effects = part.score[..., 0] / part.design.gram[:, 0, 0]
    t = ratio(effects.mean(axis=1), effects.std(axis=1, ddof=1)) * np.sqrt(effects.shape[1])
    return z_from_t(t, effects.shape[1] - 1)
