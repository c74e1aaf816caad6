"""The tests and the curves of an analysis, as the explorer's script takes them."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from functools import cache

import numpy as np

from ...io.outputs.clusters import FAMILY_WISE, FAMILY_WISE_LEVEL
from ...model.inference.multiplicity import passes_fdr
from ...model.inference.tails import oriented, z_from_p
from ...model.maps import MapKey, most_fitting
from ..comparison import compare_with_glm
from ..figures import colours, layers
from ..figures.curves import colour_of, critical_t
from ..findings import ThresholdedTest
from ..view import ResultsView
from .packing import Column, Json, Packer

_FAMILY_WISE_LABELS = dict(zip(FAMILY_WISE, ("FWE", "Cluster FWE", "TFCE FWE"), strict=True))
_CURVE_STEPS = {"": 0.01, "_se": 0.04}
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
        """The curve of all subjects and of each group, and with ``by_condition`` of each one."""
        analysis, names = self._analysis, ("peak_time", "peak_time_se", "width", "width_se")
        for key in [key for key in self._stored if key.quantity == "hrf"]:
            yield {
                "colour": colour_of(analysis, key.group, key.condition),
                "reach": critical_t(analysis, key.group, key.condition),
                "responds": self._packer.add(analysis.responsive(key.group, key.condition)),
                "numbers": self._numbers(key, *names, "shape_p", "shared_shape_p", "omnibus_p"),
            } | self._curves(key, "hrf")

    def responses(self) -> list[Json]:
        """Each condition's curve in the units of the signal, in all subjects and in each group."""
        return [self._curves(x, "response") for x in self._stored if x.quantity == "response_se"]

    def _curves(self, key: MapKey, quantity: str) -> Json:
        """Pack a map of curves and its errors, which the script calls ``hrf`` and ``hrf_se``."""
        packed: Json = {"group": key.group, "condition": key.condition}
        for suffix, step in _CURVE_STEPS.items():
            curves = self._analysis.curves(key._replace(quantity=quantity + suffix))
            packed[f"hrf{suffix}"] = self._packer.add_curves(curves, step)
        return packed

    def _describe_test(self, test: ThresholdedTest, numbers: Json, painted: list[Json]) -> Json:
        return {
            "title": test.title,
            "key": test.key._replace(quantity="").fields(),
            "reach": critical_t(self._analysis, test.key.group, test.key.contrast),
            "isSlope": test.is_slope,
            "numbers": numbers,
            "layers": painted,
        }

    def _height_test(self, test: ThresholdedTest) -> Json:
        analysis, key = self._analysis, test.key
        z, side = analysis.values(key), self._alternative(test)
        family_wise = {
            f"{label} {FAMILY_WISE_LEVEL}": analysis.values(p) <= np.float32(FAMILY_WISE_LEVEL)
            for name, label in _FAMILY_WISE_LABELS.items()
            if (p := key._replace(quantity=name)) in self._stored
        }
        threshold = self._threshold(test, z, test.active, side, **family_wise)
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
            threshold = self._threshold(test, glm.glm_z, glm.glm_active, side)
            numbers["canonical_z"] = threshold["z"]
            painted.append(_layer("glm", "z of the ordinary GLM", layers.z_scale(z), threshold))
        return self._describe_test(test, numbers, painted)

    def _alternative(self, test: ThresholdedTest) -> str:
        return self._analysis.inference["alternative"] if test.is_signed else "greater"

    def _all_conditions(self) -> Json:
        """Describe the shape as a test that is significant wherever any contrast is."""
        analysis = self._analysis
        test = ThresholdedTest(MapKey("z"), analysis.responsive(), [])
        each = [
            oriented(analysis.z_map(x.key), self._alternative(x)) for x in analysis.mean_tests()
        ]
        threshold = self._threshold(test, np.max(each, axis=0), test.active, "greater")
        painted = self._features(test.key, threshold)
        if MapKey("shape_p") in self._stored:
            p = analysis.values(MapKey("shape_p"))
            z, passes = z_from_p(p.astype(float)), passes_fdr(p, self._rate) & test.active
            threshold = self._threshold(test, np.where(test.active, z, np.nan), passes, "greater")
            scale = layers.z_scale(z, is_signed=False)
            painted.append(_layer("shape", "Test of the shape, where active", scale, threshold))
        return self._describe_test(test, {}, painted)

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
        threshold = self._threshold(test, z, test.active, "two-sided")
        numbers = {"latency_p": self._packer.add_p_values(masked("latency_p"))}
        if key._replace(quantity="latency") in self._stored:
            digits = _digits_for(masked("latency_se"))
            for name in ("latency", "latency_se"):
                numbers[name] = self._packer.add_detail(masked(name), digits)
        scale, seconds = layers.latency_layer(analysis, test).scale, numbers.get("latency")
        return numbers, _layer("latency", "Timing, where active", scale, threshold, seconds)

    def _threshold(
        self, test: ThresholdedTest, z: np.ndarray, fdr: np.ndarray, side: str, **fwe: np.ndarray
    ) -> Json:
        """Pack what can threshold a layer: (V,) z, and a bit for each correction's (V,) mask."""
        rules = {f"FDR {self._rate:g}": fdr} | fwe
        bits = sum(passes.astype(np.uint8) << bit for bit, passes in enumerate(rules.values()))
        is_kept = self._packer.detailed | (bits != 0) | (np.abs(z) >= self._floor)
        return {
            "z": self._packer.add(np.where(is_kept, z, np.nan), 2),
            "passes": self._packer.add(np.asarray(bits)),
            "rules": list(rules),
            "side": side,
            "peaks": [
                {"position": peak["position"], "name": f"{peak['number']}: {peak['place']}"}
                for peak in test.featured_peaks[:_MOST_PEAKS]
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
        if key.quantity.rpartition("_")[2] == "p":
            return self._packer.add_p_values(values)
        if key.quantity not in ("effect", "variance"):
            return self._packer.add_detail(values, 1)
        errors = np.sqrt(self._analysis.values(key._replace(quantity="variance")))
        shown = values if key.quantity == "effect" else errors
        return self._packer.add_detail(shown, _digits_for(errors))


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
