"""A folder of further confounds tables, paired with runs by the entities in their paths."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from ...errors import InputError
from ...notes import Notes, listed
from ..formats.bids_names import RUN_ENTITIES, RunKey, parse_name, run_key_of, run_name
from ..formats.tables import Table, read_table
from .confounds import open_confounds, provides

_SUFFIXES = ("timeseries", "regressors", "confounds")
_MIXING, _METRICS = "desc-ICA_mixing.tsv", "desc-tedana_metrics.tsv"
_FIT_ERROR = r"rmse_\w+"
"""The columns of tedana's own table of "confounds", which t2smap writes too."""
_DEEPEST = 5


class ExtraConfounds:
    """Index the tables in a folder or below it, whether it is flat or laid out as in BIDS."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._paths: dict[RunKey, list[Path]] = defaultdict(list)
        for parent, folders, names in os.walk(folder, followlinks=True):
            parts = Path(parent).relative_to(folder).parts
            folders[:] = [x for x in folders if not x.startswith(".") and len(parts) < _DEEPEST]
            for name in filter(_is_table, names):
                # tedana's files have entities only if asked to; those of their folders stand in.
                pairs = (pair for part in (*parts, name) for pair in parse_name(part)[0].items())
                entities = {entity: value for entity, value in pairs if entity in RUN_ENTITIES}
                self._paths[run_key_of(entities)].append(Path(parent, name))
        if not self._paths:
            raise InputError(
                f"{folder} is no folder with tables named like *_timeseries.tsv or *{_MIXING}. "
                "Correct --extra-confounds."
            )

    def tables(
        self, entities: Mapping[str, str], requests: Sequence[str], notes: Notes
    ) -> list[tuple[Table, list[str]]]:
        """Open a run's tables, each with the columns to take: those requested, or else all.

        Of tedana's tables, those are the components that it rejected.
        """
        own = {entity: value for entity, value in entities.items() if entity in RUN_ENTITIES}
        if not (paths := sorted(self._paths.get(run_key_of(own), []))):
            examples = listed((found[0].name for found in self._paths.values()), 2)
            raise InputError(
                f"{self.folder} has no table for {run_name(own, with_task=True)}, only such as "
                f"{examples}. Add one with the run's entities, or drop --extra-confounds."
            )
        chosen, of_tedana = [], {path.parent for path in paths if path.name.endswith(_MIXING)}
        for path in paths:
            table = open_confounds(path, requests)
            if named := [request for request in requests if provides(table, request)]:
                cause = "Of the extra confounds, only these are used: {names}."
                notes.add("extra-confounds", cause, names=named)
                chosen.append((table, named))
            elif path.name.endswith(_MIXING):
                chosen.append((table, _rejected_components(table, notes)))
            elif path.parent in of_tedana or table.matching(_FIT_ERROR):
                notes.add(
                    "extra-confounds",
                    "Of tedana's folder only the rejected components are used, since its other "
                    "series may follow the response. Not used: {names}.",
                    names=[path.name[max(path.name.find("desc-"), 0) :]],
                )
            else:
                chosen.append((table, _numeric_columns(table, notes)))
        return chosen


def _is_table(name: str) -> bool:
    entities, suffix, extension = parse_name(name)
    is_of_regions = "atlas" in entities or "seg" in entities
    is_plain = suffix.endswith(_SUFFIXES) and extension in (".tsv", ".csv") and not is_of_regions
    return not name.startswith(".") and (is_plain or name.endswith(_MIXING))


def _numeric_columns(table: Table, notes: Notes) -> list[str]:
    if remarks := [x for x in table.columns if not re.search(r"\d", str(table.texts(x)))]:
        warning = "Columns without numbers in the extra confounds are not used: {names}."
        notes.add("confounds", warning, names=remarks)
    return [column for column in table.columns if column not in remarks]


def _rejected_components(mixing: Table, notes: Notes) -> list[str]:
    """List the components that tedana rejected. The accepted ones carry the responses."""
    path = mixing.path.with_name(mixing.path.name.removesuffix(_MIXING) + _METRICS)
    metrics = read_table(path, header_hint=["Component", "classification"])
    if len(metrics) != len(mixing.columns):
        raise InputError(
            f"{path} judges {len(metrics)} components, but {mixing.path.name} has "
            f"{len(mixing.columns)}. Use the two tables of one tedana run."
        )
    rejected = []
    names, verdicts = metrics.texts("Component"), metrics.texts("classification")
    for row, (name, verdict) in enumerate(zip(names, verdicts, strict=True)):
        if not name or (verdict or "").lower() not in ("accepted", "rejected", "ignored"):
            complaint = "does not accept or reject a component. Use tedana's final table"
            raise metrics.error(row, "classification", complaint)
        if str(verdict).lower() == "rejected":
            rejected.append(name)
    notes.add(
        "confounds",
        "Components that tedana rejected are confounds: {count}, in {runs}.",
        count=len(rejected),
    )
    return rejected
