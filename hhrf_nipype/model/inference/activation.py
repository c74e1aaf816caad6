"""The tests of height and of timing: in all subjects, in each group, and between subjects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..contrasts.hypotheses import Hypotheses
from ..hrf.basis import Basis
from ..hrf.family import N_COMPONENTS
from ..hrf.templates import templates_of
from ..maps import MapKey, Maps
from ..numerics.linalg import principal_axes, ratio
from ..steps.step5.fit import Readings, readings_of
from ..subject.isolation import Isolated, contrast_designs, isolate
from ..subject.summaries import Block
from .caution import EVIDENCE, caution, doubts_of, evidence_of
from .group_regression import MEAN, GroupRegression
from .samples import Sample, normalise, timing_contrast
from .scan import one_sample_scan, prepare_scan, regression_scan, scan_shapes
from .tails import p_from_z, z_from_p, z_from_t


@dataclass(frozen=True)
class SecondLevelContrast:
    """A contrast over subjects: the mean of all or of one group, or a term of their design."""

    key: MapKey
    """Names the group or the comparison; empty for the mean of all."""
    members: np.ndarray
    """(n,) true for those who take part."""
    rows: np.ndarray
    """(r, p) weights on the columns of the group design; ``MEAN`` for a plain mean."""
    is_comparison: bool = False
    """Whether the contrast ignores what all subjects have in common."""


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
    """(V, rq, rq) the covariance of the estimates that the subjects' scatter does not show."""
    is_joint: bool
    """Whether the contrast of conditions is an F contrast."""

    @property
    def has_direction(self) -> bool:
        """Whether it is a t test, and not a joint one."""
        return len(self.rows) == 1 and not self.is_joint

    @cached_property
    def outcome(self) -> dict[str, np.ndarray]:
        """``statistic`` (t, or the root of T squared), ``z``, ``dof``, and any effect."""
        if self.has_direction:
            effect, variance, dof = self.regression.t_tests(
                self.rows[0], self.values[:, 0], self.added[:, 0, 0]
            )
            t = ratio(effect, np.sqrt(variance))
            estimate = {"effect": effect, "variance": variance}
            return {"statistic": t, "z": z_from_t(t, dof), "dof": dof} | estimate
        squared, dof, p = self.regression.joint_test(self.rows, self.values, self.added)
        return {"statistic": np.sqrt(np.maximum(squared, 0)), "z": z_from_p(p), "dof": dof}


class Tester:
    """Test each contrast of conditions under each second-level contrast, block by block.

    Subjects' values are regressed on the group design, and t = c'b / sqrt(HC2 + added variance).
    Several rows get Hotelling's test. The methods take a block and step 5's maps of it.

    Parameters
    ----------
    shapes
        ``"broad"`` or ``"vascular"``, the prior under which the curves are read.
    """

    def __init__(self, hypotheses: Hypotheses, basis: Basis, shapes: str) -> None:
        self._hypotheses, self._basis, self._shapes = hypotheses, basis, shapes
        self._regression = cache(self._make_regression)
        everyone, design = hypotheses.everyone[""], hypotheses.design
        self._matrix, self._strata = np.array(design.matrix), hypotheses.strata
        whole = GroupRegression(self._matrix, self._strata)
        means = hypotheses.everyone | hypotheses.members
        self._second_levels = [
            *(SecondLevelContrast(MapKey("", group=x), own, MEAN) for x, own in means.items()),
            *(
                SecondLevelContrast(key, everyone, rows, whole.is_comparison(rows))
                for key, rows in design.comparisons()
            ),
        ]

    def height_tests(self, block: Block, fitted: Maps) -> Iterator[HeightTest]:
        """Yield the test behind each z map."""
        readings = self._readings(block, fitted)
        block = block.in_curves(templates_of(self._basis).curves)
        for second in self._second_levels:
            for name, rows in self._hypotheses.all_contrasts.items():
                yield self._height_test(second, name, self._sample(second, readings, block, rows))

    def maps(self, block: Block, fitted: Maps, alternative: str, has_scores: bool = True) -> Maps:
        """Make each contrast's (V,) maps of height, latency, caution, ``curve_p`` and GLM z.

        Unless the block ``has_scores``, only the first three. Those need just the readings, and
        the ``EVIDENCE`` of an earlier call.
        """
        readings = self._readings(block, fitted)
        maps: Maps = {}
        # A finished fit has kept its evidence in place of the widths, unless it is of format 5.
        if "width" in readings[""]:
            maps[EVIDENCE] = evidence_of(block, readings[""], self._basis)
        unknown = np.full((len(block.score), 5, 1), np.nan)
        evidence = (fitted | maps).get(EVIDENCE, unknown)
        doubts = {x: doubts_of(own, readings[""], evidence) for x, own in readings.items()}
        block = block.in_curves(templates_of(self._basis).curves)
        isolated, canonical = (
            self._isolate(block, x) if has_scores else {} for x in (True, False)
        )
        for name, rows in self._hypotheses.all_contrasts.items():
            own, is_t = isolated.get(name), name in self._hypotheses.contrasts
            for second in self._second_levels:
                sample = self._sample(second, readings, block, rows)
                test = self._height_test(second, name, sample)
                side = alternative if test.has_direction else "two-sided"
                found = test.outcome | {"p": p_from_z(test.outcome["z"], side)}
                del found["statistic"]
                if sample.is_mean:
                    del found["dof"]
                if own and test.has_direction:
                    found["curve_p"] = self._curve_p(sample, own)
                # A mean latency needs two sides to compare; subjects can be compared in any.
                if is_t and (second.is_comparison or min(rows[0]) < 0 < max(rows[0])):
                    found |= _latency(sample, timing_contrast(np.array(rows[0])))
                if own and not second.key.fields():
                    found["canonical_z"] = canonical_z(canonical[name])
                of_groups = [doubts[level] for level in self._groups(second)]
                found["caution"] = caution(sample, np.array(rows), of_groups, found)
                maps |= {test.key._replace(quantity=q): values for q, values in found.items()}
        for second in (second for second in self._second_levels if second.is_comparison):
            sample = self._sample(second, readings, block, [])
            found = _latency(sample, normalise(sample.precisions))
            maps |= {second.key._replace(quantity=q): values for q, values in found.items()}
        return maps

    def _groups(self, second: SecondLevelContrast) -> dict[str, np.ndarray]:
        """Those whose own curves a test reads, so that a later group does not seem lower."""
        is_mean = second.rows is MEAN
        return {second.key.group: second.members} if is_mean else self._hypotheses.partition

    def _isolate(self, block: Block, flexible: bool) -> dict[str, Isolated]:
        """Partial the other responses out of each t contrast; unless ``flexible``, as a GLM."""
        contrasts = self._hypotheses.contrasts
        isolated = isolate(block, contrasts.values(), self._basis, flexible)
        return dict(zip(contrasts, isolated, strict=True))

    def _readings(self, block: Block, fitted: Maps) -> dict[str, Readings]:
        splits = self._hypotheses.splits
        each = [readings_of(block, fitted, x, self._basis, self._shapes) for x in splits]
        return {level: readings for own in each for level, readings in own.items()}

    def _sample(
        self,
        second: SecondLevelContrast,
        readings: dict[str, Readings],
        block: Block,
        contrasts: Sequence[Sequence[float]],
    ) -> Sample:
        """Gather the readings of those who take part and can estimate the (q, L) contrasts."""
        usable = [design.usable for design in contrast_designs(block, contrasts, self._basis)]
        subjects, is_mean = np.all([second.members, *usable], axis=0), second.rows is MEAN
        fitted = [(members, readings[level]) for level, members in self._groups(second).items()]
        return Sample(fitted, subjects, self._regression(is_mean, subjects.tobytes()), second.rows)

    def _height_test(self, second: SecondLevelContrast, name: str, sample: Sample) -> HeightTest:
        contrasts = np.array(self._hypotheses.all_contrasts[name])
        values, added = sample.heights(contrasts)
        regression, rows = sample.regression, sample.rows
        max_rows = max((len(regression.design) - regression.design.shape[1]) // (2 * len(rows)), 1)
        if len(contrasts) > max_rows:
            # Too few subjects for so many rows: test their leading principal components.
            # In units of each row's noise, or a row's weights and units would choose them.
            noise = sum(own["height"].noise for _, own in sample.groups) @ contrasts.T**2
            scales = 1 / np.sqrt(noise)[..., None]
            residuals = regression.null_residuals(rows, values * scales).swapaxes(1, 2)
            axes = (scales * principal_axes(residuals, max_rows)).swapaxes(1, 2)
            for_each_row = np.kron(np.eye(len(rows)), axes)
            values, added = axes @ values, for_each_row @ added @ for_each_row.swapaxes(1, 2)
        key = second.key._replace(quantity="z", contrast=name)
        is_joint = name in self._hypotheses.f_contrasts
        return HeightTest(key, sample.subjects, regression, rows, values, added, is_joint)

    def _make_regression(self, is_mean: bool, packed: bytes) -> GroupRegression:
        subjects = np.frombuffer(packed, dtype=bool)
        if is_mean:
            return GroupRegression.of_mean(int(subjects.sum()))
        return GroupRegression(self._matrix[subjects], self._strata[subjects])

    def _curve_p(self, sample: Sample, own: Isolated) -> np.ndarray:
        own, few = own.subjects(sample.subjects), slice(N_COMPONENTS)
        block = Block(own.design.gram[:, few, few], own.score[..., few], own.precision)
        scan = prepare_scan(block, scan_shapes(self._basis))
        if sample.is_mean:
            return one_sample_scan(scan)
        return regression_scan(scan, sample.regression, sample.rows[0])


def _latency(sample: Sample, contrast: np.ndarray) -> dict[str, np.ndarray]:
    values, added = (x[:, 0] for x in sample.timing("peak_time", contrast[..., None, :]))
    if len(sample.rows) > 1:
        return {"latency_p": sample.regression.joint_test(sample.rows, values[:, None], added)[2]}
    latency, variance, dof = sample.regression.t_tests(sample.rows[0], values, added[:, 0, 0])
    p = p_from_z(z_from_t(ratio(latency, np.sqrt(variance)), dof))
    return {"latency": latency, "latency_se": np.sqrt(variance), "latency_p": p}


def canonical_z(own: Isolated) -> np.ndarray:
    """The z of the ordinary two-stage GLM: a one-sample t test of canonical contrast estimates."""
    own = own.subjects(own.design.usable)
    effects = own.score[..., 0] / own.design.gram[:, 0, 0]
    t = ratio(effects.mean(axis=1), effects.std(axis=1, ddof=1)) * np.sqrt(effects.shape[1])
    return z_from_t(t, effects.shape[1] - 1)
