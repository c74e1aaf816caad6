"""fMRIPrep's confounds tables to nuisance series and censored volumes."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from ...errors import InputError, collecting
from ...model.subject.acquisition import Nuisance, nuisance_of
from ...notes import Notes, listed, quoted
from ..formats.json_files import read_json
from ..formats.tables import Table, read_table
from ..formats.text import is_wildcard
from .volumes import Volumes, row_count_error

DEFAULT_COMPONENTS = 6

_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_TERMS = ("", "_derivative1", "_power2", "_derivative1_power2")
STRATEGIES = {
    "motion": _MOTION,
    "motion6": _MOTION,
    "motion12": [name + term for term in _TERMS[:2] for name in _MOTION],
    "motion24": [name + term for term in _TERMS for name in _MOTION],
    "wm_csf": ["white_matter", "csf"],
}
_COMPCOR_STRATEGY = re.compile(r"([atwc])compcor([1-9]\d{0,3})?")
_COMPCOR_COLUMN = re.compile(r"([atwc]_comp_cor|edge_comp)_\d+", re.IGNORECASE)
_COMPCOR_MASKS = {"a": "combined", "w": "WM", "c": "CSF"}
_UNDEFINED_AT_FIRST = re.compile("derivative1|dvars|framewise|rmsd", re.IGNORECASE)
# fMRIPrep writes these only for the runs that need them, so a glob may match nothing.
_OCCASIONAL = ("cosine00", "motion_outlier00", "non_steady_state_outlier00", "aroma_motion_01")


def parse_confounds(requests: Sequence[str]) -> list[str]:
    """Parse --confounds into strategies, names and globs; ``none`` gives an empty list."""
    names = [request.strip() for request in requests]
    if "none" in names and set(names) != {"none"}:
        raise InputError("--confounds none cannot be combined with other confounds. Drop one.")
    return [name for name in names if name != "none"]


def open_confounds(path: Path, requests: Sequence[str], may_be_bare: bool = False) -> Table:
    """Read a confounds table, whose header is found by the names that it is likely to have.

    If it may be bare and has no header, its columns are named as SpecifyModel names them.
    """
    hints = [*_MOTION, *filter(_is_plain_name, requests)]
    return read_table(path, header_hint=hints, bare_name="Realign" if may_be_bare else "")


def motion_of(table: Table | None) -> list[np.ndarray]:
    """The six parameters of head motion, used or not; none if the table does not give them."""
    with suppress(InputError):
        return [table.numbers(name) for name in _MOTION if table]
    return []


def provides(table: Table, request: str) -> bool:
    """Whether a table has a column that a strategy, a name or a glob asks for."""
    if strategy := _COMPCOR_STRATEGY.fullmatch(request):
        kinds = "t" if strategy[1] == "t" else "awc"
        return bool(table.matching(rf"[{kinds}]_comp_cor_\d+"))
    first = _strategy_columns(table, request)[0] if request in STRATEGIES else request
    return bool(table.find(first) or _glob_matches(table, request))


def read_confounds(
    table: Table,
    requests: Sequence[str],
    volumes: Volumes,
    notes: Notes,
    high_pass: float | None,
    scrub_fd: float | None = None,
    as_listed: bool = False,
) -> Nuisance:
    """Read a run's nuisance regressors, (T,) each, and the volumes to censor.

    Parameters
    ----------
    requests
        Column names, globs and strategies such as ``motion24``.
    high_pass, scrub_fd
        The cut-off period (s), and the framewise displacement (mm) above which to censor.
    as_listed
        Keep ``high_pass`` and add no cosines to CompCor, as a model file has its own drift model.
    """
    problems: list[str] = []
    if (rows := volumes.row_volumes(len(table))) is None:
        problems += row_count_error(table.path, len(table), volumes.count).problems
        rows = list(range(len(table)))
    is_unused = np.isin(rows, list(volumes.censored))
    with collecting(problems):
        marked = _non_steady_rows(table, notes)
        is_unused[list(marked)] = True
        marked |= _high_motion_rows(table, scrub_fd, is_unused, notes)
    series: dict[str, np.ndarray] = {}
    for request in requests:
        with collecting(problems):
            names = _drop_empty(table, _expand_request(table, request, notes), notes)
            series |= {name: _series(table, name, is_unused, notes) for name in names}
    if problems:
        raise InputError(*problems)
    if not as_listed and (cosines := _needed_cosines(table, list(series), notes)):
        series |= {name: _series(table, name, is_unused, notes) for name in cosines}
        high_pass = None
    series = {name: volumes.zero_filled(values) for name, values in series.items()}
    censored = {rows[row] for row in marked}
    return nuisance_of(series, censored, volumes.count, high_pass, str(table.path), notes)


def merge_nuisance(
    tables: list[Nuisance], volumes: Volumes, source: str, notes: Notes
) -> Nuisance:
    """Merge a run's regressors from several tables, and censor its cut and dummy volumes."""
    series: dict[str, np.ndarray] = {}
    for name, values in (item for table in tables for item in table.confounds.items()):
        while name in series and series[name].tolist() != values:
            name += "_extra"
        series[name] = np.array(values)
    censored = volumes.censored.union(*(table.censored for table in tables))
    high_pass = tables[0].high_pass if all(table.high_pass for table in tables) else None
    return nuisance_of(series, censored, volumes.count, high_pass, source, notes)


def _is_plain_name(request: str) -> bool:
    is_strategy = request in STRATEGIES or _COMPCOR_STRATEGY.fullmatch(request)
    return not (is_strategy or is_wildcard(request))


def _strategy_columns(table: Table, request: str) -> list[str]:
    """In a table without a header every column counts as motion, as it does for SpecifyModel."""
    if not table.is_bare or not request.startswith("motion"):
        return STRATEGIES[request]
    if request != "motion" and len(table.columns) != len(_MOTION):
        raise InputError(
            f"{table.path} has {len(table.columns)} unnamed columns, but {request} needs the six "
            "of head motion. Give those alone, or --confounds motion to take all as they are."
        )
    terms = _TERMS[: len(STRATEGIES[request]) // len(_MOTION)]
    return [name + term for term in terms for name in table.columns]


def _expand_request(table: Table, request: str, notes: Notes) -> list[str]:
    if request in STRATEGIES:
        if table.is_bare and len(table.columns) != len(_MOTION):
            notes.add(
                "confounds",
                "The confounds of {runs} have no header, so all their columns are used.",
            )
        return _strategy_columns(table, request)
    if strategy := _COMPCOR_STRATEGY.fullmatch(request):
        return _compcor_columns(table, strategy[1], int(strategy[2] or DEFAULT_COMPONENTS), notes)
    is_glob = is_wildcard(request) and request not in table.columns
    names = _expand_glob(table, request, notes) if is_glob else [table.find(request) or request]
    if any(name.startswith("a_comp_cor") for name in names) and _mixes_masks(table):
        notes.add(
            "mixed-compcor",
            "In {runs} the a_comp_cor columns come from three masks, in an order that depends on "
            "the fMRIPrep version.",
        )
    return names


def _has_values(table: Table, name: str) -> bool:
    return not np.isnan(_column(table, name)).all()


def _drop_empty(table: Table, names: list[str], notes: Notes) -> list[str]:
    if empty := [name for name in names if not _has_values(table, name)]:
        notes.add("confounds", "Confounds left out of {runs} for being n/a: {names}.", names=empty)
    return [name for name in names if name not in empty]


def _glob_matches(table: Table, glob: str) -> list[str]:
    return [name for name in table.columns if fnmatchcase(name.lower(), glob.lower())]


def _expand_glob(table: Table, glob: str, notes: Notes) -> list[str]:
    names = _glob_matches(table, glob)
    if not names and not any(fnmatchcase(name, glob) for name in _OCCASIONAL):
        raise InputError(f"{table.path} has no column like {quoted(glob)}. Correct --confounds.")
    if not names:
        notes.add("confounds", "No confound matches {names} in {runs}.", names=[glob])
    return names


def _mixes_masks(table: Table) -> bool:
    """Whether a_comp_cor holds the components of three masks, as from fMRIPrep 1.4 to 20.2."""
    if table.matching(r"[wc]_comp_cor_\d+"):
        return False
    has_expansions = bool(table.find("trans_x_derivative1"))
    is_recent = has_expansions or len(table.matching(r"a_comp_cor_\d+")) > 6
    return is_recent or os.path.lexists(table.path.with_suffix(".json"))


def _compcor_columns(table: Table, kind: str, count: int, notes: Notes) -> list[str]:
    if kind in _COMPCOR_MASKS and _mixes_masks(table):
        names = _components_of_mask(table, _COMPCOR_MASKS[kind])
    else:
        names = table.matching(rf"{kind}_comp_cor_\d+")
    if not names:
        raise InputError(
            f"{table.path} has no components for {kind}compcor. Choose other --confounds."
        )
    names.sort(key=lambda name: int(re.split("[_ ]", name)[-1]))
    usable = [name for name in names[:count] if _has_values(table, name)]
    if len(usable) < count:
        notes.add(
            "confounds",
            f"There are fewer than {count} {kind}compcor components in {{runs}}; "
            "those present are used.",
        )
    return usable


def _components_of_mask(table: Table, mask: str) -> list[str]:
    path = table.path.with_suffix(".json")
    if not os.path.lexists(path):
        raise InputError(
            f"{path} is missing, and only it tells which mask each a_comp_cor column comes from. "
            "Restore it, or name the columns in --confounds."
        )
    sidecar = read_json(path)
    return [
        name
        for name in table.matching(r"a_comp_cor_\d+")
        if isinstance(entry := sidecar.get(name.lower()), dict) and entry.get("Mask") == mask
    ]


def _series(table: Table, name: str, is_unused: np.ndarray, notes: Notes) -> np.ndarray:
    """A column's values, which may be n/a in the rows that are censored anyway."""
    values = _column(table, name)
    if len(values) > 1 and np.isnan(values[0]) and not np.isnan(values[1]):
        values[0] = values[1]
        if not _UNDEFINED_AT_FIRST.search(name):
            notes.add(
                "confounds",
                "The first value of {names} is n/a in {runs}; the second is used.",
                names=[name],
            )
    values[is_unused & np.isnan(values)] = 0
    if np.isnan(values).any():
        row = int(np.flatnonzero(np.isnan(values))[-1])
        raise InputError(
            f"{table.path}, line {table.lines[row]}: the confound {name} has no value. "
            "Only the first row and dummy scans may be n/a; fill it in, give --dummy-scans, or "
            "leave the column out of --confounds."
        )
    return values


def _column(table: Table, name: str) -> np.ndarray:
    """Read a column, or compute a square or derivative that is absent, as before fMRIPrep 1.4."""
    if table.find(name):
        return table.numbers(name)
    if name.endswith("_power2"):
        return _column(table, name.removesuffix("_power2")) ** 2
    if name.endswith("_derivative1"):
        return np.diff(_column(table, name.removesuffix("_derivative1")), prepend=np.nan)
    plain = [x for x in table.columns if not re.search(r"\d$", x)] or table.columns
    raise InputError(
        f"{table.path} has no column {quoted(name)}. Give --confounds none, a strategy "
        f"({listed([*STRATEGIES, 'acompcor'])}) or columns that it has: {listed(plain, 20)}."
    )


def _needed_cosines(table: Table, chosen: list[str], notes: Notes) -> list[str]:
    """Return the chosen cosine columns; with CompCor all, since its data were filtered by them."""
    cosines = table.matching(r"cosine_?\d+")
    if not any(map(_COMPCOR_COLUMN.fullmatch, chosen)):
        cosines = [name for name in cosines if name in chosen]
    if cosines:
        notes.add(
            "confounds",
            "fMRIPrep's cosine columns are the drift model of {runs}, in place of the "
            "high-pass option, because they or CompCor are among the confounds.",
        )
    return cosines


def _non_steady_rows(table: Table, notes: Notes) -> set[int]:
    volumes = {
        int(volume)
        for name in table.matching(r"non_?steady_?state_?outlier_?\d+")
        for volume in np.flatnonzero(table.numbers(name) > 0)
    }
    notes.add(
        "censored", "Non-steady-state volumes censored: {count}, in {runs}.", count=len(volumes)
    )
    return volumes


def _high_motion_rows(
    table: Table, limit: float | None, is_unused: np.ndarray, notes: Notes
) -> set[int]:
    if limit is None:
        return set()
    if not (table.find("framewise_displacement") and _has_values(table, "framewise_displacement")):
        raise InputError(
            f"{table.path} has no values of framewise_displacement. Add them, or drop --scrub-fd."
        )
    is_above = _series(table, "framewise_displacement", is_unused, notes) > limit
    volumes = {int(volume) + 1 for volume in np.flatnonzero(is_above[1:])}
    notes.add(
        "censored",
        f"Volumes censored for a displacement above {limit:g} mm: {{count}}, in {{runs}}.",
        count=len(volumes),
    )
    return volumes
