"""``plot_responses``, and the regions' curves at the top of the report."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hhrf_nipype import InputError, fit_arrays, load_results
from hhrf_nipype.report import plot_hrf, plot_responses
from hhrf_nipype.report.figures import responses
from hhrf_nipype.report.figures.responses import RegionPanels
from tests.report.studies import CANONICAL_AT, LATE_AT, MATH, SILENT_AT
from tests.studies import simulate


def legend(ax):
    ax.figure.savefig(io.BytesIO(), dpi=30)
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_groups_are_drawn_in_percent_with_their_own_intervals(output_of):
    results = load_results(output_of("timing"))
    place = results.table("z", contrast="a").z.idxmax()
    ax = plot_responses(results, place, conditions="a", groups=True)
    assert legend(ax) == ["group old", "group young"] and ax.get_title().endswith("mm (a)")
    assert ax.get_ylabel() == "Response (%)"
    mean, se = (
        results.table(x, condition="a", group="young").loc[place].to_numpy()
        for x in ("response", "response_se")
    )
    assert_allclose(line(ax, "group young").get_ydata(), mean)
    assert_allclose(ax.patches[1].xy[: len(mean), 1], mean + stats.t.isf(0.025, 7) * se, atol=1e-6)


def test_subjects_are_their_own_curves(output_of):
    results = load_results(output_of("regions"))
    name, condition = results.table("mask").index[0], results.conditions[0]
    own = [
        results.get("unshrunk_response", condition=condition, subject=x)[0]
        for x in results.subjects
    ]
    ax = plot_responses(results, name, conditions=[condition], subjects=True)
    assert_allclose(line(ax, "Subjects").get_ydata().reshape(8, -1)[:, :-1], own)
    ax = plot_responses(output_of("regions"), name, conditions=condition, subjects=["02", "05"])
    assert legend(ax) == ["sub-02", "sub-05"] and len(ax.patches) == 2
    assert_allclose(line(ax, "sub-05").get_ydata(), own[4])


def test_a_title_holds_for_every_curve_on_its_axes(output_of):
    folder = output_of("volume")
    ax = plot_responses(folder, CANONICAL_AT, conditions=MATH)
    first = ax.get_title().removesuffix(f" ({MATH})")
    plot_responses(folder, LATE_AT, conditions=MATH, ax=ax)
    assert ax.get_title() == MATH and legend(ax)[0] == f"Group mean, {first}"
    assert len({line(ax, label).get_color() for label in legend(ax)}) == 2

    ax = plot_hrf(folder, SILENT_AT, ax=plot_hrf(folder, LATE_AT))
    assert ax.get_title() == ""
    assert ["no significant response" in label for label in legend(ax)] == [False, False, True]
    ax.clear()
    assert plot_hrf(folder, SILENT_AT, ax=ax).get_title().endswith("(no significant response)")


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"conditions": "cars"}, "no condition 'cars'"),
        ({"groups": True}, "no group to draw"),
        ({"subjects": True}, "--subject-hrfs, or with --regions"),
    ],
)
def test_what_is_not_there_is_refused(output_of, asked, message):
    with pytest.raises(InputError, match=message):
        plot_responses(output_of("volume"), LATE_AT, **asked)


def test_arrays_are_drawn_by_row():
    results = fit_arrays(simulate())
    assert legend(plot_responses(results, 30)) == ["faces", "houses"]
    with pytest.raises(InputError, match="Give a row"):
        plot_responses(results, (0, 0, 0))


def test_the_report_draws_each_region_over_its_subjects(output_of, analysis_of, monkeypatch):
    analysis = analysis_of("regions")
    regions, condition = RegionPanels(analysis), analysis.questions["conditions"][0]
    assert sorted(regions.positions) == list(range(analysis.record["n_locations"]))
    assert (
        "chosen from these same data"
        in next(output_of("regions").glob("*report.html")).read_text()
    )
    strongest = analysis.height_tests[0].peaks[0]["position"]

    def panel():
        return next(x for x in regions.panels(strongest) if x.heading == condition)

    assert np.isnan(panel().chart.marks[0].y).sum() == 8 and not panel().caption
    monkeypatch.setattr(responses, "_OFF_THE_SCALE", 0.01)
    assert len(panel().chart.marks) == 2 and "too uncertain" in panel().caption
