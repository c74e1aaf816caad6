"""What the explorer shows after real clicks and keys, against ``load_results``."""

import re
import shutil
from urllib.parse import parse_qs, quote, urlparse

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from selenium.webdriver import ActionChains, Keys

from hhrf_nipype import load_results
from hhrf_nipype.io.outputs.read import StoredAnalysis
from hhrf_nipype.report.explorer import contents
from hhrf_nipype.report.page import write_report
from tests.report.explorer.reading import EXPLORER, assert_is_curve, drawn, numbers, place, voxel
from tests.report.studies import AFFINE, LATE_AT, MATH, N_VERTICES, SCRIPT, SILENT_AT

# Millimetres that the pictures of the study "volume" span: its T1w's brain, and a margin.
BOX = np.array([(-32, 32), (-36, 36), (-22, 22)])


def spot(point, across, up):
    """Where a reader expects a point in a slice: the right and the front to the right and up."""
    shares = (np.array(point) - BOX[:, 0]) / (BOX[:, 1] - BOX[:, 0])
    return shares[across], 1 - shares[up]


def assert_shows(tab, results, index, **key):
    def stored(quantity, **keys):
        return results.get(quantity, **keys)[index].astype(float)

    assert numbers(tab.text(".chosen .z")) == [pytest.approx(stored("z", **key), abs=0.0051)]
    # Half of the last digit shown, which for a p is the second figure or the third decimal.
    p, expected = stored("p", **key), (stored("effect", **key), np.sqrt(stored("variance", **key)))
    assert_allclose(
        numbers(tab.text(".chosen .p")), p, *((0.053, 0) if p < 0.001 else (0.003, 0.0005))
    )
    assert_allclose(numbers(tab.text(".chosen .effect")), expected, atol=0.0051)
    for name in ("peak_time", "width"):
        expected = stored(name), stored(f"{name}_se")
        assert numbers(tab.text(f"#shape .{name}")) == pytest.approx(expected, abs=0.0051)
    curves, own = drawn(tab), {"condition": key["contrast"]}
    assert_is_curve(curves[key["contrast"]], stored("response", **own))
    reach = stats.t.ppf(0.975, len(results.subjects) - 1) * stored("response_se", **own)
    upper, lower = np.split(drawn(tab, "band")[list(curves).index(key["contrast"])], 2)
    assert_allclose((upper - lower[::-1]) / 2, reach, atol=0.06 * reach.max())


@pytest.fixture
def results(tab, output_of):
    tab.open(output_of("volume") / EXPLORER)
    return load_results(output_of("volume"))


def test_clicks_in_three_views_reach_a_voxel_on_either_side(tab, results):
    for point, region, peak_time in [((-10, 6, 4), SCRIPT, 5), ((10, -2, -4), MATH, 10)]:
        tab.click("Axial", *spot(point, 0, 1))
        tab.click("Coronal", *spot(point, 0, 2))
        assert place(tab) == point and tab.text("#place").endswith(region)
        assert numbers(tab.text("#shape .peak_time"))[0] == pytest.approx(peak_time, abs=1)
        assert_shows(tab, results, voxel(point), contrast=MATH)
    assert tab.text("figure:has([aria-label=Axial]) figcaption").split()[::5] == ["L", "R"]
    assert tab.text("#silent").endswith(f"noise: {SCRIPT}.")

    tab.click("Sagittal", *spot(SILENT_AT, 1, 2))
    assert place(tab) == (10, *SILENT_AT[1:]) and MATH in tab.text("#silent")
    assert_shows(tab, results, voxel(place(tab)), contrast=MATH)
    tab.click("Axial", 0.02, 0.02)
    assert tab.find("#outside").is_displayed() and tab.text("#chart") == ""
    assert tab.text(".chosen .z") == "\N{EN DASH}" and tab.errors() == []


def test_the_paint_is_where_the_map_passes(tab, results):
    """The large region is on the left, and the small one on the right."""
    tab.evaluate("location.hash = arguments[0]", f"contrast={quote(MATH)}&at=-18,-18,0")
    tab.wait_until_shown()
    passes = results.get("cluster_fwe_p", contrast=MATH) <= 0.05
    for point in [(x, y, 0) for x in (-14, -6, 6, 14) for y in (-6, 2, 10)]:
        is_coloured = np.ptp(tab.colour("Axial", *spot(point, 0, 1))) > 60
        assert is_coloured == passes[voxel(point)], point
    assert passes[voxel((-14, 10, 0))] and not passes[voxel((14, 10, 0))]


def test_each_threshold_passes_what_the_maps_pass(tab, results):
    def passing():
        return numbers(tab.text("#passing"))[-1]

    z = results.get("z", contrast=MATH)
    assert passing() == np.sum(results.get("cluster_fwe_p", contrast=MATH) <= 0.05) > 0
    tab.choose("#rule", "FDR 0.05")
    assert passing() == np.count_nonzero(results.get("fdr_z", contrast=MATH))
    tab.choose("#rule", "Voxel FWE 0.05")
    tab.choose("#layer", "z of the ordinary GLM")
    assert tab.text("#passing").startswith("This map has no voxel FWE 0.05. FDR 0.05")
    tab.choose("#layer", "z")
    assert passing() == np.sum(results.get("fwe_p", contrast=MATH) <= 0.05) > 0
    tab.choose("#test", SCRIPT)
    tab.choose("#rule", "Uncorrected")
    assert numbers(tab.text("#passing"))[0] == 3.29
    tab.choose("#test", MATH)
    slider = tab.find("#threshold")
    ActionChains(tab.driver, 0).move_to_element_with_offset(slider, -28, 0).click().perform()
    tab.press(Keys.RIGHT, "+")
    threshold = numbers(tab.text("#passing"))[0]
    assert 1 < threshold < 2 and passing() == np.sum(np.abs(z) >= threshold - 0.005)


def test_keys_move_the_cursor_and_the_address_keeps_it(tab, results):
    tab.click("Axial", *spot(LATE_AT, 0, 1))
    height = place(tab)[2]
    tab.press(Keys.LEFT, Keys.UP, Keys.UP, Keys.PAGE_DOWN)
    assert place(tab) == (point := (10, 10, height - 4))
    tab.choose("#test", SCRIPT)
    tab.choose("#layer", "Effect")
    fields = parse_qs(urlparse(tab.driver.current_url).fragment)
    assert fields == {
        "contrast": [SCRIPT],
        "show": ["effect"],
        "at": ["{:g},{:g},{:g}".format(*point)],
    }
    tab.driver.refresh()
    tab.wait_until_shown()
    assert place(tab) == point and tab.text("#key").startswith("Effect")
    assert tab.text(".chosen .text") == SCRIPT

    tab.choose("#test", MATH)
    tab.choose("#rule", "FDR 0.05")
    tab.find("canvas").send_keys("n")
    first, second = results.table("clusters", contrast=MATH)[[*"xyz"]].to_numpy()[:2]
    assert place(tab) == tuple(first)
    tab.press("n")
    assert place(tab) == tuple(second)


@pytest.mark.parametrize("fragment", ["#contrast=gone", "#at=900,0,0", "#at=a", "#location=-4"])
def test_an_address_of_another_analysis_is_not_passed_off(tab, output_of, fragment):
    tab.open(output_of("volume") / EXPLORER, fragment)
    assert tab.find("#lost").is_displayed() and tab.errors() == []


def test_a_cluster_row_opens_its_peak(tab, output_of):
    tab.open(output_of("timing") / "task-sim_report.html")
    link = tab.find("#timing .part[open] h4 ~ .scroll a")
    name, title = link.text, tab.text("#timing .part[open] h4")
    link.click()
    tab.wait_until_shown()
    assert (tab.text("#place"), tab.text(".chosen .text")) == (name, title)
    assert tab.text("#key").startswith("Later by")


def test_groups_are_side_by_side_with_their_latencies(tab, output_of):
    results, index = load_results(output_of("timing")), voxel((-10, 2, -8))
    tab.open(output_of("timing") / EXPLORER, "#contrast=a&group=old&versus=young&at=-10,2,-8")
    for group in ("old", "young"):
        assert_is_curve(
            drawn(tab)[f"a, {group}"], results.get("response", condition="a", group=group)[index]
        )
    key = {"contrast": "a", "group": "old", "versus": "young"}
    expected = [results.get(name, **key)[index] for name in ("latency", "latency_se")]
    assert numbers(tab.text(".chosen .latency")) == pytest.approx(expected, abs=0.0051)
    assert expected[0] == pytest.approx(1.5, abs=0.5)
    tab.choose("#layer", "Timing, where active")
    assert tab.text("#reading").endswith("a peaks later in old than in young.")
    # At the back b has no response, so neither has a - b a latency.
    tab.open(output_of("timing") / EXPLORER, "#contrast=a+-+b&at=-10,-22,-8")
    assert tab.text(".chosen .latency") == "\N{EN DASH}"


def test_a_vertex_of_each_hemisphere_and_a_subcortical_voxel(tab, output_of):
    results = load_results(output_of("cifti"))
    tab.open(output_of("cifti") / EXPLORER)
    # Vertices are numbered from the back. Seen from the left the back is on the right.
    for view, start, low, high in [("Left", 0, 0, 100), ("Right", N_VERTICES, 200, 300)]:
        tab.click(f"{view} lateral", 0.88, 0.5)
        vertex = int(re.fullmatch(rf"Cortex{view} vertex (\d+)", tab.text("#place"))[1])
        assert low <= vertex < high
        assert_shows(tab, results, start + vertex, contrast="a")
    tab.press(Keys.LEFT)
    moved = int(numbers(tab.text("#place"))[0])
    assert vertex - 60 < moved < vertex
    assert tab.driver.current_url.endswith(f"location={N_VERTICES + moved}")
    tab.evaluate("location.hash = 'at=18,-14,0'")
    tab.find("canvas[aria-label=Axial]").send_keys(Keys.LEFT)
    name = tab.text("#place")
    assert name == "ThalamusLeft 14, -14, 0 mm"
    assert_shows(tab, results, results.table("z", contrast="a").index.get_loc(name), contrast="a")


@pytest.mark.parametrize("study", ["regions", "table"])
def test_a_region_is_chosen_by_name_or_in_its_atlas(tab, output_of, study):
    results = load_results(output_of(study))
    tab.open(output_of(study) / EXPLORER)
    tab.find("#regions button:nth-child(2)").click()
    assert tab.text("#place") == MATH
    assert_shows(tab, results, 1, contrast="a")
    if study == "regions":
        tab.click("Axial", *spot((-10, 2, 0), 0, 1))
        assert tab.text("#place") == SCRIPT
        assert_shows(tab, results, 0, contrast="a")


def test_a_page_that_would_be_too_large_keeps_the_strongest_voxels(
    tab, output_of, tmp_path, monkeypatch
):
    folder, results = (
        shutil.copytree(output_of("volume"), tmp_path / "out"),
        load_results(output_of("volume")),
    )

    def packed_size():
        return len(re.search('id="packed"[^>]*>([^<]*)', (folder / EXPLORER).read_text())[1])

    monkeypatch.setattr(contents, "MOST_BYTES", limit := int(0.7 * packed_size()))
    monkeypatch.setattr(contents, "_FEWEST_DETAILED", 10)
    write_report(StoredAnalysis.find(folder, None, None))
    assert packed_size() <= limit
    tab.open(folder / EXPLORER, "#at=-10,6,4")
    assert_shows(tab, results, voxel((-10, 6, 4)), contrast=MATH)
    assert "To keep this page small" in tab.text(".below")
    weakest = (
        results.table("z", contrast=MATH).z.abs() + results.table("z", contrast=SCRIPT).z.abs()
    )
    tab.open(folder / EXPLORER, "#at={:g},{:g},{:g}".format(*weakest.idxmin()))
    assert tab.find("#omitted").is_displayed() and tab.text("#chart") == ""
    passes = results.get("cluster_fwe_p", contrast=MATH) <= 0.05
    assert numbers(tab.text("#passing"))[-1] == passes.sum()


def test_a_caution_is_shown_where_it_holds(tab, output_of):
    results, key = load_results(output_of("timing")), {"contrast": "a - b", "group": "old"}
    caution = results.get("caution", **key)
    for code in (4, 0):
        index = np.argwhere((caution == code) & (results.get("mask") != 0))[0]
        at = ",".join(f"{x:g}" for x in nib.affines.apply_affine(AFFINE, index))
        tab.open(output_of("timing") / EXPLORER, f"#contrast={quote('a - b')}&group=old&at={at}")
        assert tab.find("#caution").is_displayed() == bool(code)
        assert ("may be one of timing" in tab.text("#caution")) == bool(code)
