"""What later nodes may know of a run: its entities, and its rows in scans and sessions tables."""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..io.formats.bids_names import ABSENT, Layout, parse_name, run_key_of, run_name
from ..io.formats.tables import Table, read_table
from ..io.study.description import Run
from ..io.study.participant_tables import holds_numbers
from .instructions import columns_for
from .nodes import entity_of

_ENTITIES = {
    name: entity_of(name)
    for name in ("session", "task", "acquisition", "ceagent", "reconstruction", "direction", "run")
}
_KEYS = {"scans": "filename", "sessions": "session_id"}


class RunAttributes:
    """Look up the variables that can differ between one subject's runs."""

    def __init__(self, raw: Layout) -> None:
        self._files = [x for x in raw.files if x.suffix in _KEYS and x.extension == ".tsv"]
        self._table = cache(lambda path, key: read_table(path, header_hint=[key]))

    def columns_for(self, names: Sequence[str], runs: Sequence[Run]) -> dict[str, str]:
        """Map the model's spelling to each entity or column that these names need."""
        if not names:
            return {}
        columns = [x for run in runs for table, _ in self._tables(run) for x in table.columns]
        return columns_for(names, list(dict.fromkeys([*_ENTITIES, "subject", *columns])))

    def value(self, run: Run, column: str) -> Any:
        """Return a run's number or label for an entity or a column."""
        if column == "subject":
            # Each subject is modelled alone, in whom indicators of subjects are one constant.
            return "each"
        if column in _ENTITIES:
            label = run.entities.get(_ENTITIES[column], ABSENT)
            return float(label) if column == "run" and label.isdigit() else label
        for table, kind in self._tables(run):
            if table.find(column):
                row = _row_of(run.entities, table, kind)
                is_quantity = holds_numbers(table, column, list(range(len(table))))
                (value,) = (table.numbers if is_quantity else table.texts)(column, [row])
                if pd.isna(value):
                    raise table.error(row, column, f"gives no value for {run.name}. Fill it in")
                return value
        raise InputError(
            f"No scans.tsv or sessions.tsv of {run.name} has the column {column}, which the model "
            f"needs. Add it, or give --exclude {run.name}."
        )

    def _tables(self, run: Run) -> list[tuple[Table, str]]:
        return [
            (self._table(file.path, _KEYS[file.suffix]), file.suffix)
            for file in self._files
            if "sub" in file.entities and file.entities.items() <= run.entities.items()
        ]


def _row_of(entities: Mapping[str, str], table: Table, kind: str) -> int:
    def is_own(cell: str) -> bool:
        if kind == "sessions":
            return cell.removeprefix("ses-") == entities.get("ses")
        named, suffix, _ = parse_name(Path(cell.replace("\\", "/")).name)
        return suffix == "bold" and run_key_of(named) == run_key_of(entities)

    cells = table.texts(_KEYS[kind])
    rows = [row for row, cell in enumerate(cells) if cell and is_own(cell)]
    # The echoes of one run have a row each.
    if not rows or len({cells[row] for row in rows}) < len(rows):
        name = run_name(entities, with_task=True)
        raise InputError(f"{table.path} has {len(rows)} rows for {name}. Give it one.")
    return rows[0]
