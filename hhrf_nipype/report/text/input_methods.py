"""The sentences of the methods paragraph on what was left out and how the input was read."""

from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

from ...options import split_entities
from ...phrases import and_list, counted
from ..view import ResultsView

_MOST_NAMED = 40
_CAUSES = {
    "excluded": "excluded beforehand",
    "unusable": "left out as unusable",
    "no conditions": "left out for having none of the modelled conditions",
}
_ENTITY_WORDS = {"ses": "session", "acq": "acquisition", "dir": "phase-encoding direction"}


def input_sentences(analysis: ResultsView) -> Iterator[str]:
    """Describe each departure from analysing every run just as its files describe it."""
    inputs = analysis.input_options
    if model := analysis.record["provenance"].get("stats_model"):
        yield (
            f"Conditions, confounds and contrasts were those of the BIDS Stats Model "
            f"{model['name']} ({PurePath(model['file']).name}), with an estimated HRF."
        )
    yield from _left_out(analysis)
    yield from _volumes(analysis, inputs)
    yield from _event_times(inputs)
    yield from _conditions(inputs)
    if folder := inputs.get("extra_confounds"):
        yield f"Further confounds came from the tables in {PurePath(folder).name}."
    if mask := inputs.get("brain_mask"):
        yield f"{PurePath(mask).name} served as the brain mask of every run."


def _left_out(analysis: ResultsView) -> Iterator[str]:
    analysed, entries = set(analysis.questions["subjects"]), analysis.record["left_out"]
    for cause, phrase in _CAUSES.items():
        own = [entry for entry in entries if entry["cause"] == cause]
        others = {entry["subject"] for entry in entries if entry["cause"] != cause} | analysed
        whole = sorted({f"sub-{x['subject']}" for x in own if x["subject"] not in others})
        runs = [entry["run"] for entry in own if entry["subject"] in others]
        parts = [
            f"{counted(len(names), noun)} ({and_list(names, _MOST_NAMED)})"
            for noun, names in {"participant": whole, "run": runs}.items()
            if names
        ]
        if parts:
            yield f"{' and '.join(parts)} {'was' if len(whole + runs) == 1 else 'were'} {phrase}."


def _volumes(analysis: ResultsView, inputs: Mapping[str, Any]) -> Iterator[str]:
    if count := inputs.get("dummy_scans"):
        yield f"The first {counted(count, 'volume')} of each scan did not enter the fit."
    if numbers := inputs.get("censor_volumes"):
        words = (f"{x}" if x > 0 else f"{-x} from the end" for x in numbers)
        yield f"These volumes of each run did not enter the fit: {and_list(words, _MOST_NAMED)}."
    if absent := sum(run["n_absent"] for run in analysis.record["runs"]):
        yield (
            f"Preprocessing had removed {counted(absent, 'volume')}, counted here as censored; "
            "the others kept their times of acquisition."
        )


def _event_times(inputs: Mapping[str, Any]) -> Iterator[str]:
    if column := inputs.get("onset_column"):
        yield f"Onsets were taken from the column {column}."
    if shift := inputs.get("onset_shift"):
        yield f"All onsets were moved {abs(shift):g} s {'later' if shift > 0 else 'earlier'}."
    column, missing = inputs.get("duration_column"), inputs.get("missing_duration")
    if column == "none" and missing is not None:
        yield f"All events were given a duration of {missing:g} s."
        return
    if column:
        yield f"Durations were taken from the column {' or else '.join(column.split(','))}."
    if missing is not None:
        yield f"Any event without a duration was given one of {missing:g} s."


def _conditions(inputs: Mapping[str, Any]) -> Iterator[str]:
    if rules := inputs.get("missing_values"):
        yield f"These values were treated as missing: {and_list(rules, _MOST_NAMED)}."
    for rule in inputs.get("rename", ()):
        new, _, olds = (part.strip() for part in rule.partition("="))
        yield f"Events labelled {olds} formed the condition {new}."
    if names := inputs.get("nuisance_conditions"):
        yield (
            f"Responses to {and_list(names, _MOST_NAMED)} were fitted in each run with a flexible "
            "shape, as nuisance regressors."
        )
    if entities := split_entities(inputs.get("split_by")):
        words = and_list(_ENTITY_WORDS.get(entity, entity) for entity in entities)
        yield f"Each condition was modelled separately for each {words}."
