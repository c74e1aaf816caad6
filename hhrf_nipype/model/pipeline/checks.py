"""Whether a finished analysis can be trusted."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...phrases import and_list, counted, figures, percent, plural, signal_units, span
from ..inference.design_costs import COSTLY
from ..inference.multiplicity import passes_fdr
from ..maps import MapKey

CHECKED = {
    *("fdr_z", "effect", "canonical_z"),
    *("peak_time", "peak_time_se", "shared_shape_p", "converged"),
}
"""The quantities whose maps the checks read."""
_FALSE_ALARMS = 0.05  # The usual level.
_MAD_EFFICIENCY = 0.37  # Of the median absolute deviation, for normal values.
_FEWEST_FOR_OUTLIERS = 8  # That spread then has 3 degrees of freedom.
_SD_PER_MAD = 1.4826  # For normal values.
_FEW_SUBJECTS = 10  # Fewer need an effect above one SD for a power of 0.8.
_HEAVY_CENSORING = 0.2  # A common limit for excluding a run.
_POOR_COVERAGE = 0.8  # Subjects' masks ordinarily differ only at their rims.
_MANY_UNCONVERGED = 0.01  # A few are expected among silent locations.
_MANY_REVERSED = 0.05  # As many as false discoveries can explain.
_UNSURE_PEAK, _LEAST_SUPPORT = 1.0, 1.0
"""A standard error in seconds, and a canonical z in the direction of ours."""
_MANY_UNSHARED = 0.1  # Twice what false discoveries can explain.
_LEAST_RELATIVE_SPREAD = 0.1  # So that nobody stands out by a trifle.
_USUAL_PEAKS = (3.0, 8.5)
"""Seconds. Responses mostly peak at 4 to 7 s, and a study's median is seldom beyond these."""
_ON_TIME = 7.0  # Seconds; the late end of the usual.
_WIDESPREAD = 0.1  # Of the brain: about a lobe.
_LOW_PASSED = -0.35
"""A partial autocorrelation at lag 2 below this is not found in unfiltered series."""


class Check(NamedTuple):
    """One line of the checklist."""

    topic: str
    text: str
    needs_a_look: bool
    was_said: bool = False
    """Whether a warning before the fit has said the same."""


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
        self._active = {key: maps[key] != 0 for key in maps if key.quantity == "fdr_z"}
        means = [found for key, found in self._active.items() if not key.is_comparison]
        self._responsive = np.any(means, axis=0)

    def checks(self) -> list[Check]:
        """Run the checks that apply, in the order in which a reviewer would ask."""
        every = (
            self._subjects, self._censoring, self._timing, self._peak_times, self._coverage,
            self._collinearity, self._direction, self._shared_shape, self._noise, self._outliers,
            self._convergence,
        )  # fmt: skip
        return [check for make in every if (check := make())]

    def warnings(self) -> list[str]:
        """The checks that need a look, unless they have been said."""
        return [f"{c.topic}: {c.text}" for c in self.checks() if c.needs_a_look and not c.was_said]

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
            if self._active[MapKey("fdr_z", name)].any():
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
        spread = max(_SD_PER_MAD * np.median(np.abs(numbers)), least)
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
        return Check("Sample size", text, few)

    def _censoring(self) -> Check:
        censored, volumes = (np.array(self._column(n)) for n in ("n_censored", "n_volumes"))
        if not censored.any():
            return Check("Censoring", "No volume was censored.", False)
        shares = censored / volumes
        text = (
            f"{censored.sum():,} of {volumes.sum():,} volumes were censored; the most in "
            f"{self._column('name')[shares.argmax()]} ({percent(shares.max())})."
        )
        return Check("Censoring", text, bool(shares.max() > _HEAVY_CENSORING))

    def _timing(self) -> Check:
        text = (
            f"TR {span(self._column('tr'))} s, with the first volume at "
            f"{span(self._column('start_time'))} s on the events' clock. Source: "
            f"{'; '.join(dict.fromkeys(self._column('timing_source')))}. "
            "An error here shifts every peak time by as much."
        )
        return Check("Timing", text, any(self._column("timing_assumed")), was_said=True)

    def _peak_times(self) -> Check | None:
        if not self._responsive.any():
            return None
        early, typical = np.quantile(
            self._maps[MapKey("peak_time")][self._responsive], [0.25, 0.5]
        )
        text = f"Significant {plural(self._noun)} typically peak at {typical:.1f} s."
        # A wrong clock moves every response, so any that are on time speak for it.
        is_odd = typical < _USUAL_PEAKS[0] or (typical > _USUAL_PEAKS[1] and early > _ON_TIME)
        if is_odd and self._is_one_region():
            text += " That is unusual, but one region may truly be so."
            return Check("Peak times", text, False)
        if is_odd:
            text += (
                " In people, 4 to 7 s is usual. Unless you expect this, the events' clock may be "
                "off, as when onsets were counted from after the dummy scans. --onset-shift moves "
                f"them; {typical - 5.5:+.0f} s would give a usual peak."
            )
        return Check("Peak times", text, bool(is_odd))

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
        return Check("Mask coverage", text, kept < _POOR_COVERAGE * anywhere)

    def _collinearity(self) -> Check | None:
        if len(self._facts["questions"]["conditions"]) == 1:
            return Check("Collinearity", "There is only one condition.", False)
        if not self._facts["costs"]:
            return None
        shapes = self._facts["inference_options"]["shapes"]
        name, costs = max(self._facts["costs"].items(), key=lambda item: item[1][shapes])
        text = (
            f"The contrast that is hardest to tell from the other conditions, {name}, can need "
            f"{costs[shapes]:.1f} times as many subjects as in the canonical GLM."
        )
        return Check("Collinearity", text, costs[shapes] > COSTLY, was_said=True)

    def _direction(self) -> Check:
        doubtful, many = [], False
        for key, active in self._active.items():
            if (effect := key._replace(quantity="effect")) in self._maps:
                count = int(np.sum(self._maps[key] * self._maps[effect] < 0))
                doubtful += [f"{key.title} ({count:,} of {active.sum():,})"] * bool(count)
                many |= count > _MANY_REVERSED * active.sum()
        if doubtful:
            text = (
                f"z and the effect have opposite signs at significant {plural(self._noun)} of "
                f"{and_list(doubtful)}. This effect assumes one shape for all conditions, and the "
                "test does not. Do not report a direction for these."
            )
            return Check("Direction", text, bool(many))
        if unsigned := self._facts["unsigned_contrasts"]:
            names = and_list(unsigned)
            text = f"In this design a late response to {names} looks like a negative one."
            return Check("Direction", text, True, was_said=True)
        return self._signs_of_unsure_shapes()

    def _signs_of_unsure_shapes(self) -> Check:
        """Flag signs where the peak time is unsure: they most often turn between split halves."""
        unsure, named = self._maps[MapKey("peak_time_se")] > _UNSURE_PEAK, []
        for key, active in self._active.items():
            if (canonical := key._replace(quantity="canonical_z")) in self._maps:
                support = np.sign(self._maps[key]) * self._maps[canonical]
                count = np.sum(active & unsure & (support < _LEAST_SUPPORT))
                if count > max(_MANY_REVERSED * active.sum(), 2):
                    named.append(f"{key.title} ({count:,} of {active.sum():,})")
        if not named:
            return Check("Direction", "Little casts doubt on the signs of the effects.", False)
        text = (
            f"At some significant {plural(self._noun)} of {and_list(named)}, the peak time is "
            f"uncertain by over {_UNSURE_PEAK:g} s and the canonical z does not support the sign. "
            "A late rise and a prompt fall can fit the same data: look at the curve before you "
            "report a direction for these."
        )
        return Check("Direction", text, True)

    def _shared_shape(self) -> Check | None:
        if MapKey("shared_shape_p") not in self._maps or not self._responsive.any():
            return None
        differs = passes_fdr(self._maps[MapKey("shared_shape_p")][self._responsive], _FALSE_ALARMS)
        text = (
            f"The conditions differ in shape at {differs.sum():,} of the "
            f"{counted(len(differs), f'significant {self._noun}')}."
        )
        if many := bool(differs.mean() > _MANY_UNSHARED):
            text += (
                " There the one HRF, its peak time and its width describe none of them well. The "
                "latency maps say which comes later, and --by-condition maps each one's peak time."
            )
        return Check("Shared shape", text, many)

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
                "on the noise model. Give unfiltered series if you can."
            )
        return Check("Noise", text, is_filtered)

    def _outliers(self) -> Check:
        measures = self.measures()
        found = [f"{and_list(m.outliers)} ({m.title})" for m in measures if m.outliers]
        if found:
            text = f"These stand out: {'; '.join(found)}. Check their data; none was left out."
        elif len(self._facts["questions"]["subjects"]) < _FEWEST_FOR_OUTLIERS:
            text = f"Not judged with fewer than {_FEWEST_FOR_OUTLIERS} subjects."
        elif measures:
            text = "No subject stands out."
        else:
            text = "There is no measure to judge them by."
        return Check("Outlying subjects", text, bool(found))

    def _convergence(self) -> Check:
        fits = [self._maps[key] for key in self._maps if key.quantity == "converged"]
        share, sample = float(np.all(fits, axis=0).mean()), self._facts["effect_correlation"]
        text = f"The HRF fit converged at {percent(share)} of the locations."
        if sample["n_unconverged"]:
            text += (
                f" The correlation of subject effects reached its iteration limit at "
                f"{sample['n_unconverged']:,} of {sample['n_sampled']:,} sampled locations."
            )
        return Check("Convergence", text, 1 - share > _MANY_UNCONVERGED, was_said=True)
