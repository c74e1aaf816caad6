"""A finished analysis as the pages and the plots read it."""

from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.outputs.read import StoredAnalysis
from ..model.contrasts.directions import group_weights
from ..model.inference.corrections import (
    FAMILY_WISE_LEVEL,
    FDR,
    label_of,
    leading_correction,
    passes,
    tables_of,
)
from ..model.inference.tails import z_from_p
from ..model.maps import MapKey, most_fitting, spellings
from ..model.pipeline.checks import CHECKED, Checklist
from ..model.pipeline.facts import subjects_of
from ..notes import restored_notes
from ..phrases import signal_units
from .findings import ThresholdedTest

_MAPS_KEPT = 100
_MOST_EXPANDED = 4


class ResultsView:
    """Read an analysis's tests and maps, as (V,) arrays over the analysed locations.

    A *position* is a row of such an array. As a ``group``, "" stands for all subjects.
    """

    def __init__(self, stored: StoredAnalysis) -> None:
        self.stored, self.record, self.geometry = stored, stored.record, stored.geometry
        self.questions = self.record["questions"]
        self.contrasts = [*self.questions["contrasts"], *self.questions["f_contrasts"]]
        self.inference = self.record["inference_options"]
        self.warnings = restored_notes(self.record)
        self.noun = self.geometry.noun
        self.units = signal_units(self.record["model_options"]["scaling"])
        subjects, groups = self.questions["subjects"], self.questions["groups"]
        self.group_of = dict(zip(subjects, groups, strict=False))
        self.values = lru_cache(_MAPS_KEPT)(self._read)
        """The map of a key, at the analysed locations."""
        self._curves_at_peaks: dict[MapKey, dict[int, np.ndarray]] = {}

    def _read(self, key: MapKey) -> np.ndarray:
        return self.stored.at(key, self.stored.locations)

    @property
    def input_options(self) -> dict[str, Any]:
        """Empty for a route that has none."""
        return self.record["provenance"].get("input_options", {})

    def z_map(self, key: MapKey) -> np.ndarray:
        """The z of a test of height or of latency; positive if the test has no direction."""
        if key.quantity == "z":
            return self.values(key)
        z, latency = z_from_p(self.values(key)), key._replace(quantity="latency")
        return z * np.sign(self.values(latency)) if latency in self.stored else z

    def curves(self, key: MapKey) -> np.ndarray:
        """A (V, times) map. It is too large to keep, but ``curve_at`` need not read it again."""
        whole = self._read(key)
        leading = [p for x in self.height_tests + self.latency_tests for p in x.leading_positions]
        self._curves_at_peaks[key] = dict(zip(leading, whole[leading], strict=True))
        return whole

    def curve_at(self, key: MapKey, position: int) -> np.ndarray:
        """One row of ``curves``, at a leading peak of any test."""
        if key not in self._curves_at_peaks:
            self.curves(key)
        return self._curves_at_peaks[key][position]

    def response(self, condition: str, group: str, position: int | None = None) -> list[Any]:
        """A condition's curve and its error: ``curves``, or ``curve_at`` a position.

        Earlier releases stored only an effect and a shape.
        """
        read = self.curves if position is None else partial(self.curve_at, position=position)
        keys = [MapKey(x, condition=condition, group=group) for x in ("response", "response_se")]
        if all(key in self.stored for key in keys):
            return list(map(read, keys))
        at = slice(None) if position is None else position
        effect, variance = (
            self.values(MapKey(x, condition, group=group))[at, None]
            for x in ("effect", "variance")
        )
        hrf, se = (read(most_fitting(self.stored, x, condition, group)) for x in ("hrf", "hrf_se"))
        return [effect * hrf, np.sqrt(variance * hrf**2 + effect**2 * se**2)]

    @cached_property
    def checklist(self) -> Checklist:
        """The same checks that gave the analysis its warnings."""
        maps = {key: self.values(key) for key in self.stored if key.quantity in CHECKED}
        return Checklist(self.record, maps, self.noun)

    @property
    def has_clusters(self) -> bool:
        """Whether it is known which locations touch."""
        return self.geometry.has_neighbours(self.record["mesh"] is not None)

    def location_name(self, position: int) -> str:
        """The name of one of the V locations."""
        return self.geometry.location_name(int(self.stored.locations[position]))

    @cached_property
    def groups(self) -> list[str]:
        """The groups' names, in the order in which they are compared."""
        keys = (key for key in self.stored if key.quantity == "hrf" and not key.condition)
        return [key.group for key in keys if key.group]

    def check_group(self, group: str) -> None:
        """Refuse a name that is neither a group's nor ""."""
        if group and group not in self.groups:
            raise InputError(f"There is no group {group!r}. The groups are: {self.groups}.")

    def subjects_of(self, group: str, contrast: str = "") -> list[str]:
        """The subjects of a group in whom a contrast can be estimated."""
        return subjects_of(self.record, MapKey("", contrast, group=group))

    def conditions_of(self, contrast: str) -> list[str]:
        """The conditions to which a contrast gives any weight; all of them for ""."""
        names = self.questions["conditions"]
        weights = (self.questions["contrasts"] | self.questions["f_contrasts"]).get(contrast)
        rows = np.atleast_2d(np.ones(len(names)) if weights is None else weights)
        return [names[k] for k in np.flatnonzero(rows.any(axis=0))]

    def columns_of(self, key: MapKey) -> list[str]:
        """The columns of the group design that a test weighs."""
        is_tested = group_weights(key, self.questions).any(axis=0)
        return [self.questions["design"]["columns"][k] for k in np.flatnonzero(is_tested)]

    def within_groups(self, key: MapKey) -> list[MapKey]:
        """For an interaction with the groups, the keys of its other term within each group."""
        if key.group or not key.term:
            return []
        named = (MapKey(key.quantity, key.contrast, **x) for x, _ in self._between_subjects)
        simple = (x for x in named if x.group and not x.versus and x.term != key.term)
        return [x for x in simple if set(self.columns_of(x)) & set(self.columns_of(key))]

    def estimate_at(self, key: MapKey, position: int) -> tuple[float, float]:
        """The effect or the latency of a test, and its standard error."""
        names = ("effect", "variance") if key.quantity == "z" else ("latency", "latency_se")
        value, spread = (float(self.values(key._replace(quantity=x))[position]) for x in names)
        return value, spread**0.5 if key.quantity == "z" else spread

    @property
    def _between_subjects(self) -> list[tuple[dict[str, str], list[list[float]]]]:
        return self.questions["design"]["contrasts"]

    def repeats_difference(self, test: ThresholdedTest) -> bool:
        """Whether a test of a term only repeats that of two groups' difference."""
        if not test.key.term:
            return False
        rows = group_weights(test.key, self.questions)
        is_one_sided = test.key.quantity == "z" and self.alternative_of(test) != "two-sided"
        same = [rows.tolist()] + [(-rows).tolist()] * (not (is_one_sided and test.is_signed))
        return any(own in same for fields, own in self._between_subjects if "versus" in fields)

    def alternative_of(self, test: ThresholdedTest) -> str:
        """Which sizes of a test of height's z count against the null."""
        return self.inference["alternative"] if test.is_signed else "greater"

    def without_repeats(self, tests: list[ThresholdedTest]) -> list[ThresholdedTest]:
        return [test for test in tests if not self.repeats_difference(test)]

    @cached_property
    def corrections(self) -> dict[str, str]:
        """The label of each correction that was made, with the one that leads first."""
        names = [*self.stored.tests[0]["family_wise"], FDR] if self.stored.tests else [FDR]
        levels = dict.fromkeys(names, FAMILY_WISE_LEVEL) | {FDR: self.inference["fdr"]}
        return {name: f"{label_of(name, self.noun)} {level:g}" for name, level in levels.items()}

    @property
    def is_family_wise(self) -> bool:
        """Whether sign flips gave any correction beside the false discovery rate."""
        return len(self.corrections) > 1

    @cached_property
    def height_tests(self) -> list[ThresholdedTest]:
        """Every test of height, by contrast, under its ``leading_correction``."""
        found = []
        for key, entry in self._entries.items():
            under: dict[str, ThresholdedTest] = {}
            for name, clusters in tables_of(entry).items():
                active = np.zeros(len(self.stored.locations), bool)
                if clusters:
                    active = passes(name, self._read(key._replace(quantity=name)))
                about = self.corrections[name], name, under
                under[name] = ThresholdedTest(key, self.questions, active, clusters, *about)
            found.append(under[leading_correction(entry)])
        return sorted(found, key=lambda test: self.contrasts.index(test.key.contrast))

    def best_peak(self, test: ThresholdedTest) -> dict[str, Any]:
        """A test of height's first featured peak; or else where its p is smallest."""
        return (test.featured_peaks or self._entries[test.key]["peaks"])[0]

    @cached_property
    def _entries(self) -> dict[MapKey, dict[str, Any]]:
        return {MapKey(**entry["key"]): entry for entry in self.stored.tests}

    @cached_property
    def latency_tests(self) -> list[ThresholdedTest]:
        """Every test of latency."""
        keys = [key for key in self.stored if key.quantity == "latency_p"]
        keys.sort(key=lambda key: ["", *self.contrasts].index(key.contrast))
        return list(map(self._threshold_latency, keys))

    def n_passing(self, key: MapKey, within: np.ndarray | bool = True) -> int:
        """How many locations of a map of FDR-adjusted p pass, perhaps within a (V,) mask."""
        return int(np.sum((self.values(key) <= self.inference["fdr"]) & within))

    def latency_mask(self, key: MapKey) -> np.ndarray:
        """Where a latency means something: every response that its test compares is significant.

        That is each of the contrast's conditions, and in a comparison of groups each of the two. A
        test of all conditions together needs any response.
        """
        groups = [key.group, key.versus] if key.versus else [key.group]
        conditions = self.conditions_of(key.contrast) if key.contrast else [""]
        return np.all([self.responsive(g, name) for g in groups for name in conditions], axis=0)

    def _threshold_latency(self, key: MapKey) -> ThresholdedTest:
        """Find the clusters in which a ``latency_p`` passes the FDR, within ``latency_mask``."""
        active = self.values(key._replace(quantity="latency_fdr_p")) <= self.inference["fdr"]
        active &= self.latency_mask(key)
        rows = []
        if active.any():
            sources = {x: key._replace(quantity=x) for x in ("latency", "latency_se")}
            columns = {name: self.values(x) for name, x in sources.items() if x in self.stored}
            columns |= {"p": self.values(key), "z": self.z_map(key)}
            rows = self.stored.finder.clusters(columns["z"], active, columns, active & False)
        return ThresholdedTest(key, self.questions, active, rows, self.corrections[FDR])

    @cached_property
    def expanded_contrasts(self) -> list[str]:
        """The contrasts whose sections start open. Of many: the user's own, then the largest."""
        if len(self.contrasts) <= _MOST_EXPANDED:
            return self.contrasts
        sizes = dict.fromkeys(self.contrasts, 0)
        for test in self.height_tests:
            sizes[test.key.contrast] += sum(peak["size"] for peak in test.featured_peaks)
        found = [name for name in self.contrasts if sizes[name]]
        found.sort(key=lambda name: (name in self.questions["conditions"], -sizes[name]))
        return found[: _MOST_EXPANDED - 1]

    def height_test(self, contrast: str | None, **whom: str) -> ThresholdedTest:
        """Look up a test by the fields of its key; with one contrast, None stands for it."""
        if contrast is None and len(self.contrasts) == 1:
            contrast = self.contrasts[0]
        if contrast is None or contrast not in self.contrasts:
            raise InputError(f"Choose a contrast among {self.contrasts}, not {contrast!r}.")
        tests = [test for test in self.height_tests if test.key.contrast == contrast]
        return _look_up(MapKey("z", contrast, **whom), tests)

    def latency_test(self, contrast: str | None, **whom: str) -> ThresholdedTest:
        """Look up a test of latency; without a contrast, that of all conditions together."""
        return _look_up(MapKey("latency_p", contrast or "", **whom), self.latency_tests)

    def responsive(self, group: str = "", contrast: str = "") -> np.ndarray:
        """Where a contrast, or any, passes any correction in a group's mean."""
        own = [x.passes_any for x in self.mean_tests(group) if contrast in ("", x.key.contrast)]
        return np.any([np.zeros(len(self.stored.locations), bool), *own], axis=0)

    def mean_tests(self, group: str = "") -> list[ThresholdedTest]:
        """The tests of the height of a group's mean response."""
        return [x for x in self.height_tests if x.key.group == group and not x.is_comparison]

    def in_featured_clusters(self, test: ThresholdedTest) -> np.ndarray:
        """Mask the (V,) locations of a test's clusters, less those too small to be featured."""
        if not test.specks:
            return test.active
        labels = self.stored.finder.labels(self.z_map(test.key), test.active)
        return np.isin(labels, labels[[peak["position"] for peak in test.featured_peaks]])

    def featured_mask(self, group: str = "") -> np.ndarray:
        """Where any contrast is significant in a group's mean, less the specks."""
        return np.any([self.in_featured_clusters(test) for test in self.mean_tests(group)], axis=0)


def _look_up(wanted: MapKey, tests: list[ThresholdedTest]) -> ThresholdedTest:
    offered = {test.key: test for test in tests}
    for key in spellings(wanted):
        if key in offered:
            return offered[key]
    asked, *choices = (key._replace(quantity="").fields() for key in [wanted, *offered])
    raise InputError(f"There is no test {asked}. Choose among {choices}.")
