"""The tests of an analysis, as the explorer's script takes them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import cache

import numpy as np

from ...model.inference.corrections import FAMILY_WISE, FDR
from ...model.inference.multiplicity import passes_fdr
from ...model.inference.tails import oriented, z_from_p
from ...model.maps import MapKey, most_fitting
from ..comparison import compare_with_glm
from ..figures import colours, layers
from ..findings import ThresholdedTest
from ..view import ResultsView
from .packing import Column, Json, Packer

_MOST_PEAKS = 30


class PackedMaps:
    """Pack each map once, however many tests show it, and describe it for the script.

    Parameters
    ----------
    floor
        The least size of a z that is kept where it is neither significant nor ``detailed``.
    """

    def __init__(self, analysis: ResultsView, packer: Packer, floor: float) -> None:
        self._analysis, self._stored, self._packer = analysis, analysis.stored, packer
        self._floor, self._rate = floor, analysis.inference["fdr"]
        self._detail, self._feature_scale = cache(self._pack_detail), cache(layers.feature_scale)
        self._latency_tests = {x.key._replace(quantity="z"): x for x in analysis.latency_tests}

    def tests(self) -> Iterator[Json]:
        """Yield each test with its numbers, the layers that can be painted, and its peaks."""
        yield from map(self._height_test, self._analysis.height_tests)
        yield self._all_conditions()
        for test in self._analysis.latency_tests:
            if not test.key.contrast:
                numbers, layer = self._latency(test)
                yield self._describe_test(test, numbers, [layer])

    def shapes(self) -> Iterator[Json]:
        """The features of all subjects' shape, of each group's, and of each condition's own."""
        names = "peak_time", "peak_time_se", "width", "width_se", "shape_p", "shared_shape_p"
        for key in [key for key in self._stored if key.quantity == "hrf"]:
            numbers = self._numbers(key, *names, "omnibus_p")
            yield {"group": key.group, "condition": key.condition, "numbers": numbers}

    def _describe_test(self, test: ThresholdedTest, numbers: Json, painted: list[Json]) -> Json:
        return {
            "title": test.title,
            "key": test.key._replace(quantity="").fields(),
            "isSlope": test.is_slope,
            "isComparison": test.is_comparison,
            "numbers": numbers,
            "layers": painted,
        }

    def _height_test(self, test: ThresholdedTest) -> Json:
        analysis, key = self._analysis, test.key
        z, side = analysis.values(key), analysis.alternative_of(test)
        threshold = self._threshold(list(test.under.values()), z, side)
        numbers = {"z": threshold["z"], "passes": threshold["passes"]}
        numbers |= self._numbers(key, "p", "effect", "dof", "curve_p", "shape_p", *FAMILY_WISE)
        if (doubts := key._replace(quantity="caution")) in self._stored:
            numbers["caution"] = self._packer.add(analysis.values(doubts).astype(np.uint8))
        painted = [_layer("z", "z", layers.z_scale(z, test.is_signed), threshold)]
        if "effect" in numbers:
            numbers["effect_se"] = self._detail(key._replace(quantity="variance"))
            effects = analysis.values(key._replace(quantity="effect"))
            shown = effects[test.active] if test.count else effects
            label = f"Effect ({test.per_unit(analysis.units)})"
            scale = layers.signed_scale(label, shown, colours.SIGNED)
            painted.append(_layer("effect", "Effect", scale, threshold, numbers["effect"]))
        if not test.is_comparison:
            painted += self._features(key, threshold)
        if latency_test := self._latency_tests.get(key):
            more, layer = self._latency(latency_test)
            numbers, painted = numbers | more, [*painted, layer]
        if glm := compare_with_glm(analysis, test):
            threshold = self._threshold([self._other(key, glm.glm_active)], glm.glm_z, side)
            numbers["canonical_z"] = threshold["z"]
            painted.append(_layer("glm", "z of the ordinary GLM", layers.z_scale(z), threshold))
        return self._describe_test(test, numbers, painted)

    def _other(self, key: MapKey, active: np.ndarray, correction: str = FDR) -> ThresholdedTest:
        """A mask that has no cluster table."""
        label = self._analysis.corrections[correction]
        return ThresholdedTest(key, self._analysis.questions, active, [], label, correction)

    def _all_conditions(self) -> Json:
        """Describe the shape as a test that is significant wherever any contrast is."""
        analysis, key, means = self._analysis, MapKey("z"), self._analysis.mean_tests()
        anywhere = [
            self._other(key, np.any([x.under[name].active for x in means], axis=0), name)
            for name in analysis.corrections
        ]
        each = [oriented(analysis.z_map(x.key), analysis.alternative_of(x)) for x in means]
        painted = self._features(key, self._threshold(anywhere, np.max(each, axis=0), "greater"))
        if MapKey("shape_p") in self._stored:
            p, active = analysis.values(MapKey("shape_p")), analysis.responsive()
            z, passes = z_from_p(p.astype(float)), passes_fdr(p, self._rate) & active
            shown = np.where(active, z, np.nan)
            threshold = self._threshold([self._other(key, passes)], shown, "greater")
            scale = layers.z_scale(z, is_signed=False)
            painted.append(_layer("shape", "Test of the shape, where active", scale, threshold))
        return self._describe_test(anywhere[0], {}, painted)

    def _features(self, key: MapKey, threshold: Json) -> list[Json]:
        painted = []
        for name, label in layers.FEATURES.items():
            values = self._detail(most_fitting(self._stored, name, key.contrast, key.group))
            scale = self._feature_scale(self._analysis, name)
            painted.append(_layer(name, label, scale, threshold, values))
        return painted

    def _latency(self, test: ThresholdedTest) -> tuple[dict[str, Column], Json]:
        """The numbers and the layer of a test of latency, with no values outside its mask."""
        analysis, key = self._analysis, test.key
        mask = analysis.latency_mask(key)

        def masked(quantity: str) -> np.ndarray:
            return np.where(mask, analysis.values(key._replace(quantity=quantity)), np.nan)

        z = np.where(mask, analysis.z_map(key), np.nan)
        threshold = self._threshold([test], z, "two-sided")
        numbers = {"latency_p": self._packer.add_p_values(masked("latency_p"))}
        if key._replace(quantity="latency") in self._stored:
            digits = _digits_for(masked("latency_se"))
            for name in ("latency", "latency_se"):
                numbers[name] = self._packer.add_detail(masked(name), digits)
        scale, seconds = layers.latency_layer(analysis, test).scale, numbers.get("latency")
        return numbers, _layer("latency", "Timing, where active", scale, threshold, seconds)

    def _threshold(self, tests: Sequence[ThresholdedTest], z: np.ndarray, side: str) -> Json:
        """Pack what can threshold a layer: (V,) z, and a bit for each correction's test."""
        bits = sum(test.active.astype(np.uint8) << bit for bit, test in enumerate(tests))
        is_kept = self._packer.detailed | (bits != 0) | (np.abs(z) >= self._floor)
        return {
            "z": self._packer.add(np.where(is_kept, z, np.nan), 2),
            "passes": self._packer.add(np.asarray(bits)),
            "rules": [test.label for test in tests],
            "side": side,
            "words": _words(tests[0]),
            "peaks": [
                [
                    {"position": peak["position"], "name": f"{peak['number']}: {peak['place']}"}
                    for peak in test.featured_peaks[:_MOST_PEAKS]
                ]
                for test in tests
            ],
        }

    def _numbers(self, key: MapKey, *quantities: str) -> dict[str, Column]:
        keys = {name: key._replace(quantity=name) for name in quantities}
        if "shape_p" in keys and key.versus:
            keys["shape_p"] = keys["shape_p"]._replace(contrast="")
        return {name: self._detail(own) for name, own in keys.items() if own in self._stored}

    def _pack_detail(self, key: MapKey) -> Column:
        """Pack a map with the decimals that the page shows; a variance as its standard error."""
        values = self._analysis.values(key)
        if key.is_p:
            return self._packer.add_p_values(values)
        if key.quantity not in ("effect", "variance"):
            return self._packer.add_detail(values, 1 if key.quantity == "dof" else 2)
        errors = np.sqrt(self._analysis.values(key._replace(quantity="variance")))
        shown = values if key.quantity == "effect" else errors
        return self._packer.add_detail(shown, _digits_for(errors))


def _words(test: ThresholdedTest) -> list[str]:
    """What a positive and a negative z of a difference mean."""
    return [test.in_words(1), test.in_words(-1)] if test.is_difference else []


def _layer(
    name: str, label: str, scale: colours.Scale, threshold: Json, values: Column | None = None
) -> Json:
    """Describe a map that can be painted; by default it shows the z that thresholds it."""
    values = values or threshold["z"]
    return {"name": name, "label": label, "values": values, "scale": asdict(scale), **threshold}


def _digits_for(errors: np.ndarray) -> int:
    """Decimals that give nearly every standard error two significant figures."""
    if not len(known := errors[errors > 0]):
        return 2
    return min(max(1 - math.floor(math.log10(np.percentile(known, 2))), 0), 12)
