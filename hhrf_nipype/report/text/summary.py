"""The report's first sentences: what was found, and what to be wary of."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...model.inference.caution import CAUTIONS
from ...model.inference.multiplicity import passes_fdr
from ...model.maps import MapKey
from ...model.pipeline.checks import Check
from ...phrases import and_list, counted, figures, percent, plural
from ..comparison import ONLY_GLM, ONLY_HERE, OPPOSITE, GlmComparison
from ..findings import ThresholdedTest
from ..view import ResultsView

_MOST_NAMED = 4
_MANY_MAPS = 6
_OPENINGS = {"grave": "These maps may be wrong: {}.", "doubt": "The checks ask for a look at: {}."}


def summary_sentences(analysis: ResultsView, comparisons: Sequence[GlmComparison]) -> list[str]:
    """Write a sentence or two on each of: where, the shape, the GLM, subjects and timing."""
    topics = (
        _where(analysis),
        _shape(analysis),
        _against_the_glm(analysis, comparisons),
        _between_subjects(analysis),
        _timing(analysis),
    )
    return [text for topic in topics if (text := " ".join(topic))]


def other_checks(analysis: ResultsView) -> list[Check]:
    """The lines of the checklist that are not among the warnings."""
    codes = {note.code for note in analysis.warnings}
    # The warnings of earlier releases have no codes, but start with their check's topic.
    topics = {
        note.partition(":")[0] for note in analysis.warnings if note.code == "earlier-release"
    }
    return [
        x for x in analysis.checklist.checks() if x.code not in codes and x.topic not in topics
    ]


def cautions(analysis: ResultsView) -> Iterator[str]:
    """What a reader should know before using the maps."""
    yield from analysis.record["errata"]
    if analysis.record["statistic"] == "scan":
        yield (
            "These maps are from the first release, whose z also responds to differences in "
            "timing alone. Run the analysis again before you publish."
        )
    for gravity, sentence in _OPENINGS.items():
        codes = (x.code for x in analysis.warnings if x.gravity == gravity)
        if named := [x for x in dict.fromkeys(codes) if x not in ("erratum", "earlier-release")]:
            yield sentence.format(", ".join(named))
    if analysis.warnings:
        yield f"The analysis gave {counted(len(analysis.warnings), 'warning')}."
    if count := len(analysis.record["left_out"]):
        yield f"{counted(count, 'run')} {'was' if count == 1 else 'were'} left out."
    if (count := len(analysis.height_tests) + len(analysis.latency_tests)) >= _MANY_MAPS:
        yield f"Each of the {count} tests is corrected over {plural(analysis.noun)} on its own."


def _with_clusters(tests: Sequence[ThresholdedTest]) -> list[ThresholdedTest]:
    """The tests that have a featured cluster, the one with the smallest p first."""
    return sorted((x for x in tests if x.featured_peaks), key=lambda x: x.featured_peaks[0]["p"])


def _peak_name(test: ThresholdedTest) -> str:
    peak = test.featured_peaks[0]
    return peak["place"] + (f" ({peak['region']})" if peak.get("region") else "")


def _titles(tests: Sequence[ThresholdedTest]) -> str:
    return and_list((f"\u201c{test.title}\u201d" for test in tests), _MOST_NAMED)


def _where(analysis: ResultsView) -> Iterator[str]:
    overall = [test for test in analysis.height_tests if test.is_overall]
    if clear := _with_clusters(overall):
        share = f"{len(clear)} of the {len(overall)} contrasts" * (len(overall) > _MOST_NAMED)
        names = _titles([test for test in overall if test.featured_peaks])
        yield f"There are clear effects for {share or names}."
        whose = f", for {_titles(clear[:1])}," * (len(clear) > 1)
        codes = int(clear[0].featured_peaks[0].get("caution") or 0)
        doubts = "".join(f"; but {text}" for code, text in CAUTIONS.items() if code & codes)
        yield f"The strongest{whose} is at {_peak_name(clear[0])}{doubts}."
        if scattered := [x for x in overall if x.count and not x.featured_peaks]:
            yield f"Only scattered {plural(analysis.noun)} pass for {_titles(scattered)}."
    elif count := int(analysis.responsive().sum()):
        yield (
            f"No contrast has a cluster. What passes is {counted(count, analysis.noun)} in "
            "specks, which is how both false discoveries and weak effects look."
        )
    else:
        yield "No contrast has a significant effect in the mean over subjects."


def _shape(analysis: ResultsView) -> Iterator[str]:
    if not (inside := analysis.featured_mask()).any():
        return
    times = np.percentile(analysis.values(MapKey("peak_time"))[inside], [10, 90])
    when = " to ".join(dict.fromkeys(f"{time:.1f}" for time in times))
    yield f"Most responses there peak at {when} s; the canonical HRF peaks at 5.0 s."
    if MapKey("shape_p") in analysis.stored:
        differs = passes_fdr(analysis.values(MapKey("shape_p")), analysis.inference["fdr"])[inside]
        null = "the reference" if analysis.record["shape_reference"] else "canonical"
        nouns = plural(analysis.noun)
        if differs.any():
            yield f"The shape is not {null} in {percent(differs.mean())} of these {nouns}."
        else:
            yield f"At none of these {nouns} is the shape clearly other than {null}."


def _against_the_glm(analysis: ResultsView, comparisons: Sequence[GlmComparison]) -> Iterator[str]:
    ours = sum(comparison.test.count for comparison in comparisons)
    missed, opposite, extra = (
        sum(comparison.count(outcome) for comparison in comparisons)
        for outcome in (ONLY_HERE, OPPOSITE, ONLY_GLM)
    )
    if ours and any(comparison.test.featured_peaks for comparison in comparisons):
        turned = f" and gives {percent(opposite / ours)} the opposite sign" * bool(opposite)
        yield f"The ordinary GLM misses {percent(missed / ours)} of these effects{turned}."
    if extra:
        subject = "It" if any(x.test.featured_peaks for x in comparisons) else "The ordinary GLM"
        summed = ", summed over contrasts," * (len(comparisons) > 1)
        yield f"{subject} finds {counted(extra, analysis.noun)}{summed} that this model does not."


def _between_subjects(analysis: ResultsView) -> Iterator[str]:
    tests = [x for x in analysis.without_repeats(analysis.height_tests) if x.is_comparison]
    measure = "response" if analysis.record["statistic"] == "scan" else "height"
    if clear := _with_clusters(tests):
        yield f"Between subjects, the {measure} differs in {_titles(clear)}."
    elif tests:
        yield f"No test between subjects clearly finds a difference in {measure}."


def _timing(analysis: ResultsView) -> Iterator[str]:
    clear = _with_clusters(analysis.without_repeats(analysis.latency_tests))
    # What holds in all subjects need not be said again for each group.
    said = {test.key.contrast for test in clear if test.is_overall}
    clear = [x for x in clear if x.is_overall or x.is_comparison or x.key.contrast not in said]
    if clear:
        yield f"The timing differs in {_titles(clear)}."
        if "latency" in (peak := clear[0].featured_peaks[0]):
            size = f"{figures(abs(peak['latency']), 2)} {clear[0].per_unit('s')}"
            way = "later" if peak["latency"] > 0 else "earlier"
            whose = f", in {_titles(clear[:1])}," * (len(clear) > 1)
            yield f"The clearest difference{whose} is {size} {way}, at {_peak_name(clear[0])}."
    elif analysis.latency_tests and analysis.featured_mask().any():
        yield "No test clearly finds a difference in timing."
