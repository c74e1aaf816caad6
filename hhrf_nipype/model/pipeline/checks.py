"""Whether a finished analysis can be trusted."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...notes import Note, restored_notes
from ...phrases import and_list, counted, figures, percent, plural, signal_units, span
from ...routes import Route
from ..contrasts.directions import title_of
from ..inference.caution import DOUBTFUL_SIGN, MAYBE_TIMING, TOO_EARLY
from ..inference.corrections import FAMILY_WISE, FDR, significant
from ..inference.design_costs import COST_CODES, COSTLY
from ..inference.multiplicity import passes_fdr
from ..maps import MapKey
from ..numerics.linalg import SD_PER_MAD
from ..screening.series import LARGEST_RESPONSE

CHECKED = {FDR, *FAMILY_WISE, "effect", "caution", "peak_time", "shared_shape_p", "converged"}
"""The quantities whose maps the checks read."""
_FALSE_ALARMS = 0.05  # The usual level.
_MAD_EFFICIENCY = 0.37  # Of the median absolute deviation, for normal values.
_FEWEST_FOR_OUTLIERS = 8  # That spread then has 3 degrees of freedom.
_FEW_SUBJECTS = 10  # Fewer need an effect above one SD for a power of 0.8.
_HEAVY_CENSORING = 0.2  # A common limit for excluding a run.
_POOR_COVERAGE = 0.8  # Subjects' masks ordinarily differ only at their rims.
_MANY_UNCONVERGED = 0.01  # A few are expected among silent locations.
_MANY_DOUBTED, _FEW_DOUBTED = 0.05, 2  # As many as false discoveries can explain.
_MANY_UNSHARED = 0.1  # Twice what false discoveries can explain.
_LEAST_RELATIVE_SPREAD = 0.1  # So that nobody stands out by a trifle.
_USUAL_PEAKS = (3.0, 8.5)
"""Seconds. Responses mostly peak at 4 to 7 s, and a study's median is seldom beyond these."""
_ON_TIME = (4.0, 7.0)
_WIDESPREAD = 0.1  # Of the brain: about a lobe.
_LOW_PASSED = -0.35
"""A partial autocorrelation at lag 2 below this is not found in unfiltered series."""


class Check(NamedTuple):
    """One line of the checklist."""

    topic: str
    text: str
    code: str = ""
    """Of its warning, if it needs a look."""
    values: Mapping[str, Any] = {}
    """The fields of that warning's cure."""


@dataclass(frozen=True)
class Measure:
    """A number per subject."""

    title: str
    label: str
    values: dict[str, float]
    outliers: list[str] = field(default_factory=list)


class Checklist:
    """Check one analysis. The report lists all the checks, and those that are flagged also warn.

    Parameters
    ----------
    facts
        Those keys of an output folder's ``analysis.json`` that the checks need.
    maps, noun
        (V,) maps of the ``CHECKED`` quantities, and what a location is called.
    """

    def __init__(
        self, facts: Mapping[str, Any], maps: Mapping[MapKey, np.ndarray], noun: str
    ) -> None:
        self._facts, self._maps, self._noun = facts, maps, noun
        asked = facts["questions"]
        self._group_of = dict(zip(asked["subjects"], asked["groups"], strict=False))
        self._units = signal_units(facts["model_options"]["scaling"])
        self._active = {key: significant(maps, key) for key in maps if key.quantity == FDR}
        means = [found for key, found in self._active.items() if not key.is_comparison]
        self._responsive = np.any(means, axis=0)

    def checks(self) -> list[Check]:
        """Run the checks that apply, in the order in which a reviewer would ask."""
        every = (
            self._subjects, self._censoring, self._timing, self._peak_times, self._too_early,
            self._sizes, self._coverage, self._collinearity, self._direction, self._lagged,
            self._shared_shape, self._noise, self._outliers, self._convergence,
        )  # fmt: skip
        return [check for make in every if (check := make())]

    def warnings(self) -> list[Note]:
        """The checks that need a look, unless a warning of their code has been given."""
        said = {"", *(note.code for note in restored_notes(self._facts))}
        route = Route(**self._facts["route"])
        return [
            Note.of(x.code, f"{x.topic}: {x.text}", route, **x.values)
            for x in self.checks()
            if x.code not in said
        ]

    def measures(self) -> list[Measure]:
        """Noise, and the amplitude of each contrast that has a significant response."""
        facts, measures = self._facts, []
        # The paper's noise model is one for all subjects.
        if facts["model_options"]["preset"] != "paper":
            noise: dict[str, float] = {}
            for run in facts["runs"]:
                noise[run["subject"]] = max(run["noise_sd"], noise.get(run["subject"], 0))
            typical = np.median(list(noise.values()))
            noisy = [subject for subject in self._outlying(noise) if noise[subject] > typical]
            measures.append(Measure("Noise", f"SD of noisiest run ({self._units})", noise, noisy))
        for name, strengths in facts["subject_strengths"].items():
            if self._active[MapKey(FDR, name)].any():
                values = dict(zip(facts["contrast_subjects"][name], strengths, strict=True))
                label = f"Amplitude ({self._units})"
                measures.append(Measure(name, label, values, self._outlying(values)))
        return measures

    def _outlying(self, values: dict[str, float]) -> list[str]:
        """Subjects far from their group's median, by a spread that outliers cannot sway."""
        numbers = np.array(list(values.values()))
        groups = np.array([self._group_of.get(subject, "") for subject in values])
        least = _LEAST_RELATIVE_SPREAD * np.median(np.abs(numbers))
        for group in set(groups):
            numbers[groups == group] -= np.median(numbers[groups == group])
        spread = max(SD_PER_MAD * np.median(np.abs(numbers)), least)
        if len(numbers) < _FEWEST_FOR_OUTLIERS:
            return []
        # A fixed limit would name somebody in many small studies, whose spread is poorly known.
        limit = -spread * stdtrit(_MAD_EFFICIENCY * len(numbers), _FALSE_ALARMS / 2 / len(numbers))
        return [subject for subject, n in zip(values, numbers, strict=True) if abs(n) > limit]

    def _column(self, name: str) -> list[Any]:
        return [run[name] for run in self._facts["runs"]]

    def _subjects(self) -> Check:
        runs, sizes = Counter(self._column("subject")), Counter(sorted(self._group_of.values()))
        text = f"{counted(len(runs), 'subject')} and {counted(runs.total(), 'run')}"
        text += f" ({span(runs.values())} each), of {span(self._column('n_volumes'))} volumes."
        if sizes:
            text += f" Groups: {and_list(f'{group} ({size})' for group, size in sizes.items())}."
        few = min(sizes.values(), default=len(runs)) < _FEW_SUBJECTS
        if few:
            text += f" Tests on fewer than {_FEW_SUBJECTS} subjects find only large effects."
        return Check("Sample size", text, "sample-size" * few)

    def _censoring(self) -> Check:
        censored, volumes = (np.array(self._column(n)) for n in ("n_censored", "n_volumes"))
        if not censored.any():
            return Check("Censoring", "No volume was censored.")
        shares = censored / volumes
        text = (
            f"{censored.sum():,} of {volumes.sum():,} volumes were censored; the most in "
            f"{self._column('name')[shares.argmax()]} ({percent(shares.max())})."
        )
        return Check("Censoring", text, "heavy-censoring" * bool(shares.max() > _HEAVY_CENSORING))

    def _timing(self) -> Check:
        text = (
            f"TR {span(self._column('tr'))} s, with the first volume at "
            f"{span(self._column('start_time'))} s on the events' clock. Source: "
            f"{'; '.join(dict.fromkeys(self._column('timing_source')))}. "
            "An error here shifts every peak time by as much."
        )
        return Check("Timing", text, "assumed-timing" * any(self._column("timing_assumed")))

    def _peak_times(self) -> Check | None:
        if not self._responsive.any():
            return None
        peaks = self._maps[MapKey("peak_time")][self._responsive]
        early, typical, late = np.quantile(peaks, [0.25, 0.5, 0.75])
        text = f"Significant {plural(self._noun)} typically peak at {typical:.1f} s."
        # A wrong clock moves every response, so any that are on time speak for it.
        is_early = typical < _USUAL_PEAKS[0] and late < _ON_TIME[0]
        if not (is_early or (typical > _USUAL_PEAKS[1] and early > _ON_TIME[1])):
            return Check("Peak times", text)
        if self._is_one_region():
            return Check("Peak times", f"{text} That is unusual, but one region may truly be so.")
        text += " In people, 4 to 7 s is usual. Unless you expect this, the events' clock may be "
        text += "off, as when onsets were counted from after the dummy scans"
        text += "; or these are movements at the events, and no responses" * bool(is_early)
        given = self._facts.get("provenance", {}).get("input_options", {}).get("onset_shift", 0)
        shift = f"{given + round(typical - np.mean(_ON_TIME)):g}"
        return Check("Peak times", f"{text}.", "peak-times", {"shift": shift})

    def _share(self, key: MapKey, count: int) -> str:
        """Name a test, and ``count`` of its significant locations."""
        title = title_of(key, self._facts["questions"])
        return f"{title} ({count:,} of {self._active[key].sum():,})"

    def _cautioned(self, topic: str, caution: int, code: str, doubt: str) -> Check | None:
        """Say which tests' significant locations have a caution. Many of them need a look."""
        counts = {
            key: int(np.count_nonzero(self._maps[own][active].astype(int) & caution))
            for key, active in self._active.items()
            if (own := key._replace(quantity="caution")) in self._maps
        }
        # Of a few regions, each is a finding of its own.
        few = _FEW_DOUBTED * (self._noun != "region")
        limits = {key: max(_MANY_DOUBTED * self._active[key].sum(), few) for key in counts}
        many = [key for key in counts if counts[key] > limits[key]]
        if not (shown := many or [key for key in counts if counts[key]]):
            return None
        names = and_list(self._share(key, counts[key]) for key in shown)
        text = (
            f"At some significant {plural(self._noun)} of {names}, {doubt}. The caution map marks "
            f"them with {caution}."
        )
        return Check(topic, text, code * bool(many))

    def _too_early(self) -> Check | None:
        doubt = "the signal changes too early to be haemodynamic, as with motion at the events"
        return self._cautioned("Early responses", TOO_EARLY, "too-early", doubt)

    def _lagged(self) -> Check | None:
        doubt = "the two sides peak seconds apart, which alone can give so weak a difference"
        return self._cautioned("Height or timing", MAYBE_TIMING, "height-or-timing", doubt)

    def _sizes(self) -> Check | None:
        if not (sizes := self._facts["response_sizes"]) or self._units != "%":
            return None
        largest = max(own["largest"] for own in sizes.values())
        text = f"The largest significant response to a typical event is {figures(largest, 2)}%."
        counts = {name: own["n_too_large"] for name, own in sizes.items()}
        if names := [f"{name} ({counted(n, self._noun)})" for name, n in counts.items() if n]:
            text += (
                f" Those of {and_list(names)} are over {LARGEST_RESPONSE:g}%, which is no BOLD."
            )
        return Check("Effect sizes", text, "implausible-effects" * bool(names))

    def _is_one_region(self) -> bool:
        """Whether all that responds is one place or a bilateral pair, and not a whole network."""
        if self._noun in ("region", "location"):
            return bool(self._responsive.sum() <= 2)
        tests = (x for x in self._facts["tests"] if not MapKey(**x["key"]).is_comparison)
        n_clusters = max(sum(peak["sound"] for peak in test["peaks"]) for test in tests)
        is_wide = (
            self._responsive.mean() > _WIDESPREAD and not self._facts["image_options"]["mask"]
        )
        return n_clusters <= 2 and not is_wide

    def _coverage(self) -> Check | None:
        if "coverage" not in self._facts:
            return None
        kept, anywhere = self._facts["n_locations"], self._facts["n_in_any"]
        text = (
            f"Every subject has the {counted(kept, self._noun)} that were analysed: "
            f"{percent(kept / anywhere)} of those that any subject has."
        )
        worst = max(self._facts["coverage"], key=lambda row: row["cost"])
        if worst["cost"]:
            text += f" Without subject {worst['subject']} there would be {worst['cost']:,} more."
        return Check("Mask coverage", text, "coverage" * (kept < _POOR_COVERAGE * anywhere))

    def _collinearity(self) -> Check | None:
        if len(self._facts["questions"]["conditions"]) == 1:
            return Check("Collinearity", "There is only one condition.")
        if not self._facts["costs"]:
            return None
        shapes = self._facts["inference_options"]["shapes"]
        name, costs = max(self._facts["costs"].items(), key=lambda item: item[1][shapes])
        text = (
            f"The contrast that is hardest to tell from the other conditions, {name}, can need "
            f"{costs[shapes]:.1f} times as many subjects as in the canonical GLM."
        )
        return Check("Collinearity", text, COST_CODES[shapes] * (costs[shapes] > COSTLY))

    def _direction(self) -> Check | None:
        doubtful, many = [], False
        for key, active in self._active.items():
            if (effect := key._replace(quantity="effect")) in self._maps:
                count = int(np.sum(self._maps[key] * self._maps[effect] < 0))
                doubtful += [self._share(key, count)] * bool(count)
                many |= count > _MANY_DOUBTED * active.sum()
        if doubtful:
            text = (
                f"z and the effect have opposite signs at significant {plural(self._noun)} of "
                f"{and_list(doubtful)}. This effect assumes one shape for all conditions, and the "
                "test does not."
            )
            return Check("Direction", text, "doubtful-signs" * bool(many))
        if unsigned := self._facts["unsigned_contrasts"]:
            names = and_list(unsigned)
            text = f"In this design a late response to {names} looks like a negative one."
            return Check("Direction", text, "unsigned-design")
        doubt = (
            "the canonical z does not support the sign: a late rise and a prompt fall can fit the "
            "same data"
        )
        if not any(active.any() for active in self._active.values()):
            return None
        found = self._cautioned("Direction", DOUBTFUL_SIGN, "doubtful-signs", doubt)
        return found or Check("Direction", "Little casts doubt on the signs of the effects.")

    def _shared_shape(self) -> Check | None:
        if MapKey("shared_shape_p") not in self._maps or not self._responsive.any():
            return None
        differs = passes_fdr(self._maps[MapKey("shared_shape_p")][self._responsive], _FALSE_ALARMS)
        text = (
            f"The conditions differ in shape at {differs.sum():,} of the "
            f"{counted(len(differs), f'significant {self._noun}')}."
        )
        if many := bool(differs.mean() > _MANY_UNSHARED):
            text += " There the one HRF, its peak time and its width describe none of them well."
        return Check("Shared shape", text, "unshared-shape" * many)

    def _noise(self) -> Check:
        sd, lag_one = (np.median(self._column(n)) for n in ("noise_sd", "autocorrelation"))
        units = "%" if self._units == "%" else f" {self._units}"
        text = (
            f"The median run has a noise SD of {figures(sd, 2)}{units} and a lag-1 "
            f"autocorrelation of {lag_one:.2f}."
        )
        if is_filtered := bool(np.median(self._column("lag_two")) < _LOW_PASSED):
            text += (
                " The series seem to be band-passed or low-pass filtered. The filter has then "
                "smoothed the responses too, and their estimated shape, height and timing depend "
                "on the noise model."
            )
        return Check("Noise", text, "filtered-series" * is_filtered)

    def _outliers(self) -> Check:
        measures = self.measures()
        found = [f"{and_list(m.outliers)} ({m.title})" for m in measures if m.outliers]
        if found:
            text = f"These stand out: {'; '.join(found)}."
        elif len(self._facts["questions"]["subjects"]) < _FEWEST_FOR_OUTLIERS:
            text = f"Not judged with fewer than {_FEWEST_FOR_OUTLIERS} subjects."
        elif measures:
            text = "No subject stands out."
        else:
            text = "There is no measure to judge them by."
        return Check("Outlying subjects", text, "outlying-subjects" * bool(found))

    def _convergence(self) -> Check:
        fits = [self._maps[key] for key in self._maps if key.quantity == "converged"]
        share, sample = float(np.all(fits, axis=0).mean()), self._facts["effect_correlation"]
        text = f"The HRF fit converged at {percent(share)} of the locations."
        if sample["n_unconverged"]:
            text += (
                f" The correlation of subject effects reached its iteration limit at "
                f"{sample['n_unconverged']:,} of {sample['n_sampled']:,} sampled locations."
            )
        return Check("Convergence", text, "convergence" * (1 - share > _MANY_UNCONVERGED))
