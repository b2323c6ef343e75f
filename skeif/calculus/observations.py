"""The variables of an expression, found in the user's data."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skeif import data, tables
from skeif.calculus import nodes
from skeif.calculus.algebra import is_word
from skeif.calculus.nodes import Node, Variable
from skeif.calculus.printing import text
from skeif.data import Role, Sample
from skeif.data.coding import code_role
from skeif.data.taking import find_column
from skeif.data.variables import MAX_LEVELS
from skeif.utils.arrays import Array


def distinct_values(values: Array) -> tuple[float, ...] | None:
    """The values of a discrete column in order, or None for one that looks continuous."""
    most = min(MAX_LEVELS, max(len(values) / 2, 5))
    if len(pd.unique(values[:1000])) > most:
        return None
    found = np.sort(pd.unique(values))
    return tuple(found.tolist()) if len(found) <= most else None


def variables_in(root: Node) -> dict[Variable, bool]:
    """Each variable of an expression, and whether it must be a number and not only a level."""
    numbers: set[Node] = set()
    everything = nodes.walk(root)
    for node in everything:
        if not any(map(is_word, node.parts)):
            numbers.update(node.parts)
        if isinstance(node, nodes.Mean | nodes.Regression):
            numbers.update(each for pair in node.settings if not is_word(pair[1]) for each in pair)
        numbers.update(getattr(node, name, nodes.ONE) for name in ("target", "along", "point"))
    return {each: each in numbers for each in everything if isinstance(each, Variable)}


def role_name(variable: Variable) -> str:
    return "treatment" if variable.kind == "treatment" else f"column({variable.name!r})"


def roles_for(root: Node, columns: Iterable[Variable]) -> dict[str, Role]:
    """The roles to read. One that the expression does not use still leaves the covariates."""
    roles, numbers = {"treatment": Role("columns", required=False)}, variables_in(root)
    for variable in sorted({*numbers, *columns}, key=nodes.place):
        if variable.kind in ("treatment", "column"):
            kind: Any = "number" if numbers.get(variable) else "columns"
            roles[role_name(variable)] = Role(kind, may_be_outcome=True)
    return roles


class Observations:
    """Each variable's values as floats, in which words are codes."""

    def __init__(self, root: Node, sample: Sample) -> None:
        self.sample = sample
        self._numbers = variables_in(root)
        self._read: dict[Variable, data.Variable] = {}
        self._floats: dict[Variable, Array] = {}
        if len(sample.variables.get("treatment", ())) > 1:
            raise ValueError(
                'treatment must be one column. Name the others in the expression: column("name").'
            )
        for variable in self._numbers:
            if variable.kind == "covariate":
                self.position(variable)

    def __getitem__(self, variable: Variable) -> Array:
        if variable not in self._floats:
            self._floats[variable] = np.asarray(self.column(variable).values, dtype=float)
        return self._floats[variable]

    def column(self, variable: Variable) -> data.Variable:
        if variable.kind == "outcome":
            return self.sample.outcome
        if variable.kind != "covariate":
            return self.sample[role_name(variable)]
        if variable not in self._read:
            self._read[variable] = self._read_covariate(variable)
        return self._read[variable]

    def _read_covariate(self, variable: Variable) -> data.Variable:
        series = tables.get_column(self.sample.X, self.position(variable))
        series, name = series.rename(str(variable.name)), text(variable)
        role = Role("number") if self._numbers[variable] else Role("levels", signed=False)

        def read(known: tuple[Any, ...] = ()) -> data.Variable:
            return code_role([series], name, role, [known])[0]

        return read(self.sample.chosen_in_fit(("words", variable), lambda: read().levels))

    def position(self, variable: Variable) -> int:
        """Where a covariate stands in `sample.X`."""
        table, name = self.sample.X, variable.name
        names = tables.column_names(table)
        if names is not None and name in (self.sample.schema.names or ()) and name not in names:
            raise ValueError(
                f"{text(variable)} is no covariate: the column {name!r} has a role of its own. "
                "Refer to it in one way only: as Y, A or column(...)."
            )
        if names is not None:
            return find_column(names, name, "X[name] with name")
        width = 0 if table is None else table.shape[1]
        if not (isinstance(name, int) and 0 <= name < width):
            raise ValueError(
                f"The expression uses {text(variable)}, but X has {width} covariates and no column "
                "names. Pass a data frame, or pick a column by its position from 0."
            )
        return name

    def levels(self, variable: Variable) -> tuple[float, ...] | None:
        """The values of a discrete variable, or None for a continuous one."""

        def find() -> tuple[float, ...] | None:
            words = self.column(variable).levels
            return tuple(map(float, range(len(words)))) or distinct_values(self[variable])

        return self.sample.chosen_in_fit(("levels", variable), find)

    def labels(self) -> Mapping[Variable, Mapping[float, Any]]:
        """The words behind the codes, of the variables whose values the expression reads."""
        worded = self.sample.schema.choices
        read = [v for v in self._numbers if v.kind != "covariate" or ("words", v) in worded]
        found: Any = {each: dict(enumerate(self.column(each).levels)) for each in read}
        # Fitting may read more covariates, which must not rename the models that `score` looks up.
        return self.sample.chosen_in_fit("labels", lambda: found)

    def cells(self, given: nodes.Given) -> int:
        """The number of distinct rows of these variables."""
        keys = [
            tables.get_column(self.sample.X, self.position(each)).to_numpy()
            if each.kind == "covariate"
            else self[each]
            for each in given
            if isinstance(each, Variable)
        ]
        return len(pd.DataFrame(dict(enumerate(keys))).drop_duplicates())
