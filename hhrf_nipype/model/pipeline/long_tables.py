"""The results of regions as long tables, with a row per observation."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ..contrasts.hypotheses import Hypotheses
from ..inference.multiplicity import fdr_adjusted
from ..maps import MapKey
from .facts import subjects_of

if TYPE_CHECKING:
    from pandas import DataFrame

LONG_TABLES = {
    "tests": "Each test of height and of latency. fdr_p and latency_fdr_p are adjusted for the "
    "false discovery rate over the regions. peak_time and width are a condition's own.",
    "curves": "Each condition's response to one second of stimulus, in all subjects and by group.",
    "subjects": "Each subject's own height of each contrast, and their latency: a condition's "
    "peak time, or how much later a difference's positive side peaks.",
    "subject_curves": "Each subject's own response to one second of stimulus, which is drawn "
    "toward no other subject.",
}
OWN_TIMING = {x: f"tabled_{x}" for x in ("peak_time", "peak_time_se", "width", "width_se")}
"""Without ``by_condition`` a condition's timing is no public map, and has these names."""
_LATENCY = ("latency", "latency_se", "latency_p", "latency_fdr_p")
_Columns = dict[str, Any]


class LongTables:
    """Lay out (V,) and (V, times) maps as the ``LONG_TABLES``, region by region.

    Parameters
    ----------
    facts
        The ``questions``, ``contrast_subjects`` and ``participants`` of ``analysis.json``.
    """

    def __init__(
        self,
        maps: Mapping[MapKey, np.ndarray],
        regions: Sequence[Any],
        times: np.ndarray,
        facts: Mapping[str, Any],
    ) -> None:
        self._maps, self._regions, self._times, self._facts = maps, regions, times, facts
        self._asked = Hypotheses.from_dict(facts["questions"])
        # A missing value here would make pandas' groupby drop the rows.
        self._everyone = "all subjects" if "all" in self._asked.groups else "all"

    def whole(self, name: str) -> DataFrame:
        """One table at once."""
        return next(self.pieces(name, np.inf))

    def pieces(self, name: str, most_rows: float) -> Iterator[DataFrame]:
        """Yield a table a few regions at a time, since it may have many millions of rows."""
        from pandas import DataFrame

        parts = list(getattr(self, f"_{name}")())
        if not parts:
            raise InputError(
                f"These results have nothing for a table of {name}. Run the analysis again, with "
                "this release; for arrays, with subject_hrfs."
            )
        shape = len(self._regions), len(self._times) if "time" in parts[0] else 1
        each = len(parts) * shape[1]
        step = int(np.clip(most_rows / each, 1, shape[0]))
        for rows in (slice(start, start + step) for start in range(0, shape[0], step)):
            columns = {"region": np.array(self._regions[rows], object).repeat(each)}
            for column in parts[0]:
                values = [np.broadcast_to(part[column], shape)[rows] for part in parts]
                columns[column] = np.stack(values, axis=1).ravel()
            table = DataFrame(columns).infer_objects()
            yield self._with_participants(table) if name == "subjects" else table

    def _tests(self) -> Iterable[_Columns]:
        keys, names = (x for x in self._maps if x.quantity == "z"), [*self._asked.all_contrasts]
        for key in sorted(keys, key=lambda key: names.index(key.contrast)):
            n = len(subjects_of(self._facts, key))
            condition = MapKey("", condition=key.contrast, group=key.group)
            is_mean = not (key.is_comparison or key.term)
            yield {
                **_labels(contrast=key.contrast, group=key.group or self._everyone),
                **_labels(versus=key.versus, term=key.term or key.covariate),
                "n_subjects": n,
                **self._values(key, "effect"),
                "effect_se": np.sqrt(self._values(key, "variance")["variance"]),
                **({"dof": np.float32(n - 1)} if is_mean else self._values(key, "dof")),
                **self._values(key, "z", "p"),
                "fdr_p": fdr_adjusted(self._maps[key._replace(quantity="p")])[:, None],
                **(
                    self._values(key, "fwe_p")
                    if key._replace(quantity="fwe_p") in self._maps
                    else {}
                ),
                **self._values(condition if is_mean else key, *OWN_TIMING),
                **self._values(key, *_LATENCY, "curve_p", "canonical_z"),
                **self._values(key, "caution"),
            }

    def _curves(self) -> Iterable[_Columns]:
        for name in self._asked.conditions:
            for group in ["", *self._asked.members]:
                if (key := MapKey("response", condition=name, group=group)) in self._maps:
                    whose = _labels(condition=name, group=group or self._everyone)
                    yield (
                        whose
                        | {"time": self._times}
                        | self._values(key, "response", "response_se")
                    )

    def _subjects(self) -> Iterable[_Columns]:
        for label in self._asked.subjects:
            for name in self._asked.contrasts:
                field = "condition" if name in self._asked.conditions else "contrast"
                key = MapKey("unshrunk_amplitude", subject=label, **{field: name})
                if key in self._maps:
                    effect, variance = self._values(
                        key, key.quantity, "unshrunk_variance"
                    ).values()
                    yield {
                        **_labels(subject=label, contrast=name),
                        "effect": effect,
                        "effect_se": np.sqrt(variance),
                        **self._values(key, "latency", "latency_se"),
                    }

    def _subject_curves(self) -> Iterable[_Columns]:
        for label in self._asked.subjects:
            for name in self._asked.conditions:
                key = MapKey("unshrunk_response", condition=name, subject=label)
                if key in self._maps:
                    curves, errors = self._values(key, key.quantity, f"{key.quantity}_se").values()
                    values = {"time": self._times, "response": curves, "response_se": errors}
                    yield _labels(subject=label, condition=name) | values

    def _values(self, key: MapKey, *quantities: str) -> _Columns:
        """Maps as (V, 1) or (V, times) columns, or NaN. Only a p needs double precision."""
        found: _Columns = {}
        for name in quantities:
            own = key._replace(quantity=name)
            own = own if own in self._maps else key._replace(quantity=OWN_TIMING.get(name, name))
            values = self._maps[own] if own in self._maps else np.full(len(self._regions), np.nan)
            is_code = name == "caution" and own in self._maps
            dtype = int if is_code else float if own.is_p else np.float32
            found[name] = values.astype(dtype).reshape(len(values), -1)
        return found

    def _with_participants(self, table: DataFrame) -> DataFrame:
        from pandas import DataFrame

        labels = self._asked.subjects
        columns: _Columns = {"participant_id": [f"sub-{label}" for label in labels]}
        for name, values in self._facts["participants"].items():
            while name in table or name in columns:
                name = f"participant_{name}"
            is_whole = all(isinstance(x, float) and x.is_integer() for x in values)
            columns[name] = list(map(int, values)) if is_whole else values
        return table.join(DataFrame(columns, labels), on="subject")


def _labels(**names: str) -> _Columns:
    return {field: np.array(name or None, object) for field, name in names.items()}
