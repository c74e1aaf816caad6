"""Charts of responses over time."""

from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from ...model.hrf.family import canonical_hrf
from ...model.inference.corrections import Peak
from ...model.maps import MapKey, most_fitting
from ..findings import ThresholdedTest
from ..view import ResultsView
from .charts import (
    MOST_BANDS,
    MOST_SUBJECTS,
    Chart,
    Mark,
    estimate_marks,
    many_lines,
    over_time,
    spread_rows,
)
from .colours import BLUE, INK, MUTED, ORANGE, group_colour, series_colour


def peak_chart(
    analysis: ResultsView, test: ThresholdedTest, peak: Peak, by_group: bool = False
) -> Chart:
    """Chart a contrast's response at a peak, in the signal's units, with the canonical HRF.

    Parameters
    ----------
    peak
        One of ``test.peaks`` that has ``curves``.
    by_group
        Draw every group, and not only those that the test is about. One alone gets its subjects.
    """
    key, times = test.key, analysis.stored.times
    groups = [key.group, key.versus] if key.versus else [key.group]
    groups = analysis.groups if by_group else groups
    marks = _subject_marks(analysis, key, groups[0], peak) if len(groups) == 1 else []
    for group in groups:
        mean, se = (np.array(peak["curves"][group][name]) for name in ("mean", "se"))
        marks += _estimate_marks(analysis, MapKey("response", key.contrast, group=group), mean, se)
    means = np.ravel([peak["curves"][group]["mean"] for group in groups])
    is_own_effect = len(groups) == 1 and not test.is_comparison
    height = peak["effect"] if is_own_effect else means[np.abs(means).argmax()]
    marks.append(_canonical(times, height))
    return over_time(_title(peak), f"Response ({analysis.units})", times, marks)


def conditions_chart(analysis: ResultsView, test: ThresholdedTest, peak: Peak) -> Chart:
    """Chart the response to each of a contrast's conditions at a peak."""
    group, position = "" if test.key.versus else test.key.group, peak["position"]
    names, marks = analysis.conditions_of(test.key.contrast), []
    for name in names:
        if MapKey("effect", name, group=group) not in analysis.stored:
            continue
        whose = MapKey("response", condition=name, group=group)
        band, line = _estimate_marks(analysis, whose, *analysis.response(name, group, position))
        marks += [band, line] if len(names) <= MOST_BANDS else [replace(line, size=1.6)]
    label = f"Response ({analysis.units})"
    return over_time(_title(peak), label, analysis.stored.times, marks)


def groups_chart(analysis: ResultsView, test: ThresholdedTest, peak: Peak) -> Chart:
    """Chart the groups' shapes at a peak, each of height 1 so that only their timing differs."""
    key, marks = test.key, []
    for group in [key.group, key.versus] if key.versus else analysis.groups:
        keys = [most_fitting(analysis.stored, x, key.contrast, group) for x in ("hrf", "hrf_se")]
        mean, se = (analysis.curve_at(own, peak["position"]) for own in keys)
        marks += _estimate_marks(analysis, MapKey("hrf", group=group), mean, se)
    return over_time(_title(peak), "Response (peak = 1)", analysis.stored.times, marks)


def _title(peak: Peak) -> str:
    return f"Peak {peak['number']}: {peak['place']}"


def shape_chart(analysis: ResultsView, location: int, group: str, condition: str) -> Chart:
    """Chart the shape, with a peak of 1, at a flat index into the geometry."""
    stored = analysis.stored
    keys = [MapKey(name, condition=condition, group=group) for name in ("hrf", "hrf_se")]
    mean, se = (stored.at(key, location) for key in keys)
    marks = [*_estimate_marks(analysis, keys[0], mean, se), _canonical(stored.times, 1.0)]
    chart = over_time(
        analysis.geometry.location_name(location), "Response (peak = 1)", stored.times, marks
    )
    responds = analysis.responsive(group, condition)[np.searchsorted(stored.locations, location)]
    return replace(chart, remarks=() if responds else ("no significant response",))


def _canonical(times: np.ndarray, height: float) -> Mark:
    return Mark("dashes", times, height * canonical_hrf(times), INK, 1.4, name="Canonical HRF")


def critical_t(analysis: ResultsView, group: str, contrast: str) -> float:
    """Student's t quantile for a two-sided 95% interval, with n - 1 degrees of freedom."""
    return float(stdtrit(len(analysis.subjects_of(group, contrast)) - 1, 0.975))


def colour_of(analysis: ResultsView, group: str = "", condition: str = "") -> str:
    """The colour of a condition, or else of a group: the same in every chart of both pages."""
    if condition:
        return series_colour(analysis.questions["conditions"].index(condition))
    return group_colour(analysis.groups.index(group)) if group else BLUE


def _estimate_marks(
    analysis: ResultsView, whose: MapKey, mean: np.ndarray, se: np.ndarray
) -> list[Mark]:
    """A curve of a group or of a condition, and its pointwise 95% interval."""
    times, group, condition = analysis.stored.times, whose.group, whose.condition
    dof = len(analysis.subjects_of(group, whose.contrast or condition)) - 1
    name = f"Group {group or 'HRF'} (95% interval)"
    if condition:
        name = f"{condition}, group {group}" if group else condition
    return estimate_marks(times, (mean, se), dof, colour_of(analysis, group, condition), name)


def _subject_marks(analysis: ResultsView, key: MapKey, group: str, peak: Peak) -> list[Mark]:
    """The tested subjects' predicted responses; for a slope, split at the covariate's mean."""
    subjects, curves = analysis.subjects_of(group), peak["curves"][group]
    tested = np.isin(subjects, analysis.record["contrast_subjects"][key.contrast])
    own, mean = np.array(curves["subjects"])[tested], np.array(curves["mean"])
    shown = spread_rows(own, mean, MOST_SUBJECTS)
    times, covariates = analysis.stored.times, analysis.questions["covariates"]

    def lines(rows: np.ndarray, colour: str, opacity: float, name: str) -> Mark:
        return many_lines(times, own[rows], colour, 0.9, opacity, name)

    if not key.covariate:
        whom = "Subjects" if len(shown) == len(own) else f"{len(shown)} of {len(own)} subjects"
        return [lines(shown, MUTED, 0.5, f"{whom}, predicted")]
    values = dict(zip(analysis.questions["subjects"], covariates[key.covariate], strict=True))
    covariate = np.array([values[label] for label in subjects])[tested]
    above = (covariate > covariate.mean())[shown]
    return [
        lines(shown[~above], INK, 0.35, f"Subjects below the mean {key.covariate}"),
        lines(shown[above], ORANGE, 0.6, "Subjects above it"),
    ]
