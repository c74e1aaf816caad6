"""The report's first sentences: what was found, and what to be wary of."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...model.inference.caution import CAUTIONS
from ...model.inference.corrections import FDR
from ...model.inference.multiplicity import passes_fdr
from ...model.maps import MapKey
from ...model.pipeline.checks import Check
from ...phrases import and_list, counted, figures, percent, plural
from ..comparison import BOTH, ONLY_GLM, ONLY_HERE, OPPOSITE, GlmComparison
from ..findings import ThresholdedTest
from ..view import ResultsView

_MOST_NAMED = 4
_MANY_MAPS = 6
_OPENINGS = {"grave": "These maps may be wrong: {}.", "doubt": "The checks ask for a look at: {}."}


def summary_sentences(analysis: ResultsView, comparisons: Sequence[GlmComparison]) -> list[str]:
    """Write a sentence or two on each of: where, differences, shape, timing and the GLM."""
    topics = (
        _where(analysis),
        _between_conditions(analysis),
        _between_subjects(analysis),
        _shape(analysis),
        _timing(analysis),
        _against_the_glm(analysis, comparisons),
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
        yield f"The analysis gave {counted(len(analysis.warnings), 'warning')} in all."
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


def _passing(analysis: ResultsView) -> str:
    return "a family-wise correction" if analysis.is_family_wise else "the FDR"


def _findings(
    analysis: ResultsView, clear: Sequence[ThresholdedTest], among: str
) -> Iterator[str]:
    """Say of the strongest tests who is higher, and in how many locations."""
    each = [
        f"{words or _titles([test]) + ' passes'} ({counted(count, analysis.noun)} at {test.label})"
        for test in clear[:_MOST_NAMED]
        for words, count in test.by_direction().items()
    ]
    if each:
        yield f"Between {among}, {'; '.join(each)}."
    if more := clear[_MOST_NAMED:]:
        yield f"There is more in {_titles(more)}."


def _lesser(analysis: ResultsView, tests: Sequence[ThresholdedTest]) -> Iterator[str]:
    """Name the tests in which something passes, though nothing is featured."""
    if lesser := [x for x in tests if x.passes_any.any() and not x.featured_peaks]:
        if analysis.is_family_wise:
            yield f"Only the false discovery rate lets anything pass in {_titles(lesser)}."
        else:
            yield (
                f"Only specks pass in {_titles(lesser)}, which is how both false discoveries and "
                "weak effects look."
            )


def _where(analysis: ResultsView) -> Iterator[str]:
    overall = [test for test in analysis.height_tests if test.is_overall]
    if clear := _with_clusters(overall):
        some = "all" if len(clear) == len(overall) else f"{len(clear)} of the"
        share = f"{some} {len(overall)} contrasts" * (len(overall) > _MOST_NAMED)
        names = _titles([test for test in overall if test.featured_peaks])
        yield f"Effects pass {_passing(analysis)} in {share or names}."
        whose = f", in {_titles(clear[:1])}," * (len(clear) > 1)
        codes = int(clear[0].featured_peaks[0].get("caution") or 0)
        doubts = "".join(f"; but {text}" for code, text in CAUTIONS.items() if code & codes)
        yield f"The strongest{whose} is at {_peak_name(clear[0])}{doubts}."
    elif not any(test.count for test in overall):
        yield f"No contrast passes {_passing(analysis)} in the mean over subjects."
    yield from _lesser(analysis, overall)


def _between_conditions(analysis: ResultsView) -> Iterator[str]:
    tests = [x for x in analysis.height_tests if x.is_overall and x.is_difference]
    yield from _findings(analysis, _with_clusters(tests), "conditions")


def _shape(analysis: ResultsView) -> Iterator[str]:
    if not (inside := analysis.featured_mask()).any():
        return
    times = np.percentile(analysis.values(MapKey("peak_time"))[inside], [10, 90])
    when = " to ".join(dict.fromkeys(f"{time:.1f}" for time in times))
    yield f"Most significant responses peak at {when} s; the canonical HRF peaks at 5.0 s."
    if MapKey("shape_p") in analysis.stored:
        differs = passes_fdr(analysis.values(MapKey("shape_p")), analysis.inference["fdr"])[inside]
        null = "the reference" if analysis.record["shape_reference"] else "canonical"
        nouns = plural(analysis.noun)
        if differs.any():
            yield f"The shape is not {null} in {percent(differs.mean())} of these {nouns}."
        else:
            yield f"At none of these {nouns} is the shape clearly other than {null}."


def against_the_glm(comparisons: Sequence[GlmComparison], noun: str) -> str:
    """Say what each model finds and what the other misses of it, in the same words both ways."""
    both, ours, theirs, opposite = (
        sum(comparison.count(outcome) for comparison in comparisons)
        for outcome in (BOTH, ONLY_HERE, ONLY_GLM, OPPOSITE)
    )
    if not both + ours + theirs + opposite:
        return "Neither this model nor the ordinary GLM finds anything."

    def finds(finder: str, other: str, alone: int) -> str:
        if not (found := both + opposite + alone):
            return f"{finder} finds nothing."
        missed = f"{alone:,} ({percent(alone / found)})" if alone else "none"
        return f"{finder} finds {counted(found, noun)}, of which {other} misses {missed}."

    turned = f" They give opposite signs to {counted(opposite, noun)}." * bool(opposite)
    here = finds("This model", "the ordinary GLM", ours)
    return f"{here} {finds('The GLM', 'this model', theirs)}{turned}"


def _against_the_glm(analysis: ResultsView, comparisons: Sequence[GlmComparison]) -> Iterator[str]:
    if comparisons:
        summed = ", summed over contrasts" * (len(comparisons) > 1)
        text = against_the_glm(comparisons, analysis.noun)
        yield f"At {analysis.corrections[FDR]}{summed}, {text[0].lower()}{text[1:]}"


def _between_subjects(analysis: ResultsView) -> Iterator[str]:
    tests = [x for x in analysis.without_repeats(analysis.height_tests) if x.is_comparison]
    # Tests that have a direction say more. A term within one group follows from the others.
    clear = _with_clusters(tests)
    clear.sort(key=lambda x: (not x.is_signed, bool(x.key.group and not x.key.versus)))
    yield from _findings(analysis, clear, "subjects")
    if tests and not any(test.count for test in tests):
        yield f"No difference in height between subjects passes {_passing(analysis)}."
    yield from _lesser(analysis, tests)


def _timing(analysis: ResultsView) -> Iterator[str]:
    clear = _with_clusters(analysis.without_repeats(analysis.latency_tests))
    # What holds in all subjects need not be said again for each group.
    said = {test.key.contrast for test in clear if test.is_overall}
    clear = [x for x in clear if x.is_overall or x.is_comparison or x.key.contrast not in said]
    if clear:
        yield f"The timing differs in {_titles(clear)}, at {clear[0].label}."
        if "latency" in (peak := clear[0].featured_peaks[0]):
            size = f"{figures(abs(peak['latency']), 2)} {clear[0].per_unit('s')}"
            words = clear[0].in_words(peak["latency"])
            yield f"It does so most clearly at {_peak_name(clear[0])}, where {words}, by {size}."
    elif analysis.latency_tests and analysis.featured_mask().any():
        yield "No test clearly finds a difference in timing."
