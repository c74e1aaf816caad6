"""A node's variables, to which PyBIDS applies the transformations.

Four things are added. A level such as ``trial_type.go`` needs no Factor, and is all 0 in a run
that lacks it. Convolve only marks its variables, since we estimate the HRF. Filter's query is not
run as Python. And whatever PyBIDS would only warn of is refused.
"""

import glob
import re
import warnings
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd
from bids.modeling import TransformerManager
from bids.variables import BIDSRunVariableCollection, BIDSVariableCollection, SimpleVariable

from ..io.formats.numerals import is_number
from ..io.formats.text import is_wildcard
from ..model.contrasts.expressions import Expression, truth_of
from ..notes import Notes, listed, quoted
from .instructions import NAMING_VARIABLES, Instruction, find_spelling, split_level
from .nodes import Node, label_of

_AFTER_CONVOLUTION = ("Rename", "Copy", "Delete", "Select", "Group")
_NO_LEVEL = "n/a"
_GAP = "is n/a"
"""A column of a variable's entities, which PyBIDS hands on to the levels that Factor makes."""
# The warnings after which PyBIDS goes on with rows that do not belong together.
_MISALIGNED = "Forcing all sparse variables|Found a mix of dense and sparse"
_OTHER_ROWS = "its variables do not have the same rows"


def is_convolved(variable: Any) -> bool:
    """Whether the model file has applied Convolve to one of PyBIDS's variables."""
    return getattr(variable, "is_convolved", False)


def values_of(variable: Any) -> pd.Series:
    """Return a variable's values as a series; PyBIDS may hold them as a one-column table."""
    return pd.Series(np.ravel(variable.values)).infer_objects()


class Variables:
    """Hold the variables of one run, or of a later node's inputs, for `apply` to transform.

    Parameters
    ----------
    where
        The files that they come from, for messages.
    """

    def __init__(self, variables: list[Any], node: Node, where: str, notes: Notes) -> None:
        self._node, self._where, self._notes = node, where, notes
        kind = BIDSVariableCollection if node.parent else BIDSRunVariableCollection
        self._collection = kind(variables) if variables else None
        self._factored: dict[str, Any] = {}
        self._levels: dict[str, list[str]] = {}
        self._level_names: set[str] = set()
        self._asked: set[str] = set()
        self.has_level: dict[str, bool] = {}
        """For each level that was asked for by name, whether any row has it."""
        self.references: list[str] = []
        """The levels that are a Factor's RefLevel."""
        self.implied: list[str] = []
        """The variables that were split into levels though no Factor said so."""

    @property
    def by_name(self) -> dict[str, Any]:
        return self._collection.variables if self._collection else {}

    @property
    def unused_levels(self) -> list[str]:
        """The levels that the model never names, of factors of which it names others."""
        names = []
        for stem, labels in self._levels.items():
            own = [f"{stem}.{label}" for label in labels]
            unused = [name for name in own if name not in self._asked]
            names += unused if len(unused) < len(own) else []
        return names

    def matching(self, pattern: str) -> list[str]:
        """The variables that a name, a level, a wildcard or a Group stands for."""
        self._asked.update(names := self._matching(pattern))
        return names

    def _matching(self, pattern: str) -> list[str]:
        if self._collection and pattern in self._collection.groups:
            return list(self._collection.groups[pattern])
        if pattern not in self.by_name:
            self._respell(pattern)
        if pattern not in self.by_name:
            self._add_levels(pattern)
        if pattern in self.by_name:
            self.has_level.setdefault(pattern, True)
            return [pattern]
        return [name for name in self.by_name if fnmatchcase(name, pattern)]

    def _respell(self, name: str) -> None:
        """Rename a level to this spelling of it, keeping its place in the order of wildcards."""
        whole = re.sub(r"(?<=\d)\.0$", "", name)
        # load_2.0 is the level load_2, but cue1.0 is level 0 of the column cue1.
        is_level = whole.endswith(tuple(self._level_names))
        old = whole if is_level and whole in self.by_name else find_spelling(name, self.by_name)
        if old and name not in self._factored:
            self.by_name[old].name = name
            self._asked.add(old)
            for other in list(self.by_name):
                self.by_name[name if other == old else other] = self.by_name.pop(other)

    def apply(self, instruction: Instruction) -> None:
        """Carry out one instruction."""
        inputs = [x for name in instruction.names("input") for x in self._require(name)]
        others = [x for n in instruction.names(*NAMING_VARIABLES[1:]) for x in self._require(n)]
        if not inputs:
            return
        late = [name for name in inputs + others if is_convolved(self.by_name[name])]
        if late and instruction.name not in _AFTER_CONVOLUTION:
            raise self._node.error(
                f"its {instruction.name} works on {listed(late)} after convolution, which needs "
                "an HRF, and ours is not known before the fit. Move it before the Convolve, or "
                "remove it."
            )
        self._prepare(instruction, inputs)
        if instruction.name == "Convolve":
            convolved = {name: self.by_name[name].clone() for name in inputs}
            for variable in convolved.values():
                variable.is_convolved = True
            self._store_outputs(convolved, instruction)
        elif instruction.name == "Filter":
            self._store_outputs(self._filter(instruction, inputs, others), instruction)
        elif instruction.name == "Factor":
            self._factor(instruction, inputs)
        elif instruction.name == "Split":
            self._split(instruction, inputs, others)
        else:
            self._transform(instruction.with_values(input=inputs))

    def _require(self, pattern: str) -> list[str]:
        if (found := self.matching(pattern)) or is_wildcard(pattern):
            return found
        raise self._node.error(
            f"there is no variable {quoted(pattern)} in {self._where}, and no earlier "
            "transformation makes it. Correct the name."
        )

    def _prepare(self, instruction: Instruction, inputs: list[str]) -> None:
        for key in instruction.names("groupby"):
            for name in inputs:
                # PyBIDS looks for the groups among a variable's entities.
                own, levels = self.by_name[name], values_of(self.by_name[key])
                if len(levels) != len(own.index):
                    raise self._node.error(
                        f"{name} and {key} have different rows in {self._where}, so one cannot "
                        "group the other. Filter both alike."
                    )
                own.index = own.index.assign(**{key: levels.map(label_of).to_numpy()})
        for name in instruction.names("target") if instruction.name == "Assign" else ():
            # pandas would refuse to put fractions among Booleans or whole numbers.
            self.by_name[name].values = self.by_name[name].values.astype(object)
        if instruction.name in ("Product", "And"):
            gaps = [name for name in inputs if values_of(self.by_name[name]).isna().any()]
            self._notes.add(
                "gaps-count-as-one",
                f"In PyBIDS's {instruction.name}, an n/a counts as 1. That affects {{names}} in "
                "{runs}.",
                count=len(gaps),
                names=gaps,
            )

    def _store_outputs(self, made: Mapping[str, Any], instruction: Instruction) -> None:
        """Put variables in the place of their inputs, or under the names of the outputs."""
        originals = {name: self.by_name[name] for name in made}
        self.by_name.update(made)
        keys = {"output": "Output", "outputprefix": "OutputPrefix", "outputsuffix": "OutputSuffix"}
        if outputs := {keys[x]: instruction.get(x) for x in keys if instruction.get(x)}:
            self._transform({"Name": "Copy", "Input": list(made), **outputs})
            self.by_name.update({x: originals[x] for x in made if self.by_name[x] is made[x]})

    def _filter(
        self, instruction: Instruction, inputs: list[str], by: list[str]
    ) -> dict[str, Any]:
        """Copy each input, keeping the rows for which its Query is true."""
        queries, made = instruction.names("query"), {}
        if len(queries) not in (1, len(inputs)):
            raise self._failure("Filter", inputs, "it needs one Query, or one for each Input")
        for name, query in zip(inputs, queries * len(inputs), strict=False):
            made[name] = own = self.by_name[name].clone()
            if not all(_have_same_rows(own, self.by_name[other]) for other in [name, *by]):
                raise self._failure("Filter", [name, *by], _OTHER_ROWS)
            columns = {other: values_of(self.by_name[other]) for other in [name, *by]}
            # PyBIDS also knows them with _ for each odd character, and pandas has the index.
            aliases = {re.sub(r"\W+", "_", x, flags=re.A): y for x, y in columns.items()}
            columns |= aliases | columns
            rows = pd.Series(range(len(own.values)))
            try:
                is_kept = truth_of(Expression(query, columns)({"index": rows} | columns))
                own.select_rows(np.flatnonzero(np.broadcast_to(is_kept, rows.shape)))
            except ValueError as error:
                raise self._failure("Filter", [name, *by], str(error)) from None
        return made

    def _factor(self, instruction: Instruction, inputs: list[str]) -> None:
        """Apply PyBIDS's Factor, which fails on an n/a, so that an n/a is 0 in every level."""
        given = instruction.get("reflevel")
        references = given if isinstance(given, list) else [given] * len(inputs)
        if len(references) != len(inputs):
            raise self._failure("Factor", inputs, "it needs one RefLevel, or one for each Input")
        chosen = {}
        for name, reference in zip(inputs, references, strict=True):
            variable, values = self.by_name[name], _as_levels(self.by_name[name].values)
            self._factored[name] = variable.clone()
            self._levels[name] = sorted(set(values.map(_level_of)))
            known = {label_of(value): value for value in values.dropna()}
            if reference is not None:
                label = _label_among(label_of(reference), variable)
                self.references.append(f"{name}.{label}")
                self.has_level[f"{name}.{label}"] = label in known
                reference = known.get(label, label)
            if known:
                chosen[name] = reference
                variable.index = variable.index.assign(**{_GAP: values.isna().to_numpy()})
                variable.values = values.where(values.notna(), next(iter(known.values())))
            else:
                del self.by_name[name]
        if chosen:
            named = {} if given is None else {"reflevel": list(chosen.values())}
            self._transform(instruction.with_values(input=list(chosen), **named))
        for name, level in self.by_name.items():
            if isinstance(level, SimpleVariable) and _GAP in level.index:
                self._level_names.add(name)
                level.values = level.values.mask(level.index.pop(_GAP).to_numpy(bool), 0)

    def _split(self, instruction: Instruction, inputs: list[str], by: list[str]) -> None:
        originals = {name: self.by_name[name] for name in by if name not in inputs}
        own = [self.by_name[x] for x in inputs + by if isinstance(self.by_name[x], SimpleVariable)]
        # PyBIDS would pair them by position, without a warning.
        if not all(_have_same_rows(own[0], other) for other in own):
            raise self._failure("Split", inputs + by, _OTHER_ROWS)
        for name, variable in originals.items():
            self.by_name[name] = variable.clone()
            self.by_name[name].values = _as_levels(variable.values).reset_index(drop=True)
        self._transform(instruction.with_values(input=inputs))
        self.by_name.update(originals)

    def _add_levels(self, pattern: str) -> None:
        """Make the indicators of the levels that a name or wildcard asks for, if absent."""
        for stem, level in split_level(pattern):
            source = self.by_name.get(stem) or self._factored.get(stem)
            if source is None or is_convolved(source) or not isinstance(source, SimpleVariable):
                continue
            labels = values_of(source).map(_level_of)
            if not is_wildcard(level):
                levels = {pattern: _label_among(level, source)}
            elif stem not in self._factored and values_of(source).dtype.kind != "f":
                levels = {f"{stem}.{x}": x for x in sorted(set(labels) - {_NO_LEVEL})}
            else:
                levels = {}
            for name, label in levels.items():
                self._levels.setdefault(stem, sorted(set(labels)))
                self._level_names.add(name)
                self._asked.add(f"{stem}.{label}")
                if name in self.by_name:
                    continue
                if (usual := self.by_name.get(f"{stem}.{label}")) is not None:
                    self.by_name[name] = usual.clone(name=name)
                # A level that Factor made and that is gone has been renamed or deleted.
                elif stem not in self._factored or label not in self._levels[stem]:
                    self.by_name[name] = made = source.clone(name=name)
                    made.values = (labels == label).astype(float).set_axis(source.values.index)
                    self.has_level[name] = bool(made.values.any())
            self.implied += [stem] * (bool(levels) and stem not in self._factored)
            return

    def _transform(self, instruction: dict[str, Any]) -> None:
        inputs = instruction["Input"]
        # PyBIDS would take the brackets in a name for a wildcard.
        instruction = instruction | {"Input": list(map(glob.escape, inputs))}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                warnings.filterwarnings("error", _MISALIGNED)
                TransformerManager(keep_history=False).transform(self._collection, [instruction])
        except Exception as error:  # PyBIDS passes on whatever pandas raises.
            cause = str(error).splitlines()[0] if str(error) else type(error).__name__
            cause = _OTHER_ROWS if re.match(_MISALIGNED, cause) else cause
            raise self._failure(instruction["Name"], inputs, cause) from None
        for name, variable in self.by_name.items():
            # Scale, and others, fail on a table of one column or on numbers held as objects.
            variable.values = values_of(variable).set_axis(variable.values.index).rename(name)

    def _failure(self, transformation: str, names: list[str], cause: str) -> Exception:
        faults = "".join(getattr(self.by_name.get(name), "fault", "") for name in names)
        return self._node.error(
            f"we cannot apply {transformation} to {listed(names)} of {self._where} ({cause}). "
            f"Correct the instruction or the table.{faults}"
        )


def _have_same_rows(first: Any, second: Any) -> bool:
    """Whether two variables are of the same events or inputs. Dense ones have no such rows."""
    if not (isinstance(first, SimpleVariable) and isinstance(second, SimpleVariable)):
        return False
    return np.array_equal(*(getattr(x, "onset", x.values.index) for x in (first, second)))


def _level_of(value: Any) -> str:
    return _NO_LEVEL if pd.isna(value) else label_of(value)


def _label_among(level: str, variable: Any) -> str:
    """A level's name as ``label_of`` writes the variable's values: 2.0 is 2 among numbers."""
    is_numeric = values_of(variable).dtype.kind in "if"
    return label_of(float(level)) if is_numeric and is_number(level) else level


def _as_levels(values: pd.Series) -> pd.Series:
    """Values that PyBIDS names alike in every run, whichever others it has: 2.0 becomes 2."""
    known = values.dropna().infer_objects()
    if known.dtype.kind in "if":
        levels = [int(x) if float(x).is_integer() else x for x in known]
    else:
        levels = list(map(label_of, known))
    return pd.Series(levels, known.index, dtype=object, name=values.name).reindex(values.index)
