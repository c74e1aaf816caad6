"""The participants and runs that the user leaves out, written as the entities of file names."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from ...errors import InputError, attributed_to, collecting
from ...notes import Notes, listed, quoted
from ..formats.bids_names import ABSENT, parse_name, run_key_of, run_name
from ..formats.text import read_text, tidy

Entities = Mapping[str, str]

_HEADERS = frozenset({"participant_id", "participant", "subject", "subjects", "exclude"})
_SEPARATORS = re.compile(r"[\s,;|]+")


class Exclusions:
    """Parse --exclude. A run's entities are ``in`` it if they include all those of some entry.

    Parameters
    ----------
    entries
        Such as ``sub-02`` or ``sub-03_run-2``, or paths of text files with one on each line.
    """

    def __init__(self, entries: Sequence[str]) -> None:
        self._patterns: dict[str, dict[str, str]] = {}
        problems: list[str] = []
        for entry in map(str, entries):
            with collecting(problems):
                if is_list_file(entry):
                    self._patterns |= _read_list(Path(entry))
                else:
                    self._patterns |= {word: _parse(word) for word in _words(entry)}
        if problems:
            raise InputError(*problems)

    def __contains__(self, entities: Entities) -> bool:
        return any(_fits(pattern, entities) for pattern in self._patterns.values())

    def check(
        self,
        runs: Sequence[Entities],
        others: Sequence[Entities],
        subjects: Sequence[str],
        notes: Notes,
    ) -> None:
        """Refuse entries that name nothing, since a slip would leave a bad run in.

        One list may serve many analyses. So an entry may also name one of the data set's
        ``others``, another task, or a participant beyond the chosen ``subjects``.
        """
        tasks = {run.get("task") for run in runs}
        problems = []
        for entry, pattern in self._patterns.items():
            if any(_fits(pattern, run) for run in runs):
                continue
            is_of_other_task = None not in tasks and pattern.get("task") not in {None, *tasks}
            is_unchosen = bool(subjects) and pattern.get("sub", subjects[0]) not in subjects
            if is_of_other_task or is_unchosen or any(_fits(pattern, x) for x in others):
                notes.add(
                    "unused-input",
                    "Entries of `--exclude` that fit no run here: {names}.",
                    names=[entry],
                )
                continue
            near = [run for run in runs if run["sub"] == pattern.get("sub")] or runs
            problems.append(
                f"There is no {quoted(entry)} to leave out. Give --exclude entities as in the "
                f"runs' names: {listed(map(run_name, near))}."
            )
        if problems:
            raise InputError(*problems)


def is_list_file(entry: str) -> bool:
    """Whether an entry is the path of a list, and not entities or the name of a run's file."""
    entities, suffix, extension = parse_name(Path(entry).name)
    if "sub" in entities and suffix in ("bold", "events", "timeseries"):
        return False
    return bool(extension) or "/" in entry or Path(entry[:255]).is_file()


def entry_for(run: Entities, runs: Iterable[Entities]) -> str:
    """The shortest usual entry that leaves out this run and no other."""
    own = [other for other in runs if other["sub"] == run["sub"]]
    wider = {x for other in own if run.items() < other.items() for x in other.keys() - run.keys()}
    has_tasks = len({other.get("task") for other in own}) > 1
    return run_name({**run, **dict.fromkeys(sorted(wider), ABSENT)}, with_task=has_tasks)


def _fits(pattern: Entities, entities: Entities) -> bool:
    return all(entities.get(entity, ABSENT) == value for entity, value in pattern.items())


def _words(text: str) -> list[str]:
    return [word for part in _SEPARATORS.split(text) if (word := tidy(part).strip("\"'`"))]


def _read_list(path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        words = _words(line.partition("#")[0])
        with attributed_to(f"{path}, line {number}"):
            # 'sub-02 run-2' must not pass for all of sub-02 and everyone's second run.
            if len(words) > 1 and not all(word.startswith("sub-") for word in words):
                raise InputError(
                    f"{quoted(line.strip())} is not one entry. Write one on each line, like "
                    "sub-03_run-2, and put # before any remark."
                )
            yield from ((word, _parse(word)) for word in words if word.lower() not in _HEADERS)


def _parse(word: str) -> dict[str, str]:
    if word.isalnum():
        return {"sub": word}
    name = Path(word).name
    entities, suffix, _ = parse_name(name)
    is_complete = len(entities) == name.partition(".")[0].count("-") and all(entities.values())
    pattern = dict(run_key_of(entities))
    if not (pattern and is_complete and suffix in ("", "bold", "events", "timeseries")):
        raise InputError(
            f"{quoted(word)} names no participant or run. Give --exclude entries like sub-02 or "
            "sub-03_ses-pre_run-2, or a text file of them."
        )
    return pattern
