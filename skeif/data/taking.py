"""Step one: take the columns of each argument of `fit`, given as values or by name."""

from collections.abc import Hashable, Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from skeif import tables
from skeif.data.sample import Role
from skeif.partitions.partitioned import Partitioned


class Inputs:
    """Turns arguments into columns, and checks that they all describe the same rows."""

    def __init__(self, X: Any) -> None:
        self.table = tables.as_table(X)
        self.names = tables.column_names(self.table)
        self.named: dict[str, Any] = {}  # argument -> the name, or names, that it was given as
        self.positions: dict[str, list[int]] = {}
        self.count: int | None = None
        self.index: pd.Index | None = None
        self._counted = self._indexed = "X"
        if self.table is not None:
            self.align("X", self.table)

    def take(self, argument: str, role: Role, value: Any) -> list[pd.Series]:
        """A role's columns. Known probabilities are named after their levels, where given."""
        if role.take is not None:
            return role.take(self, argument, value)
        if role.kind != "chance":
            if role.several and self._are_columns(value):
                return [self.column(argument, each) for each in value]
            several = role.several or role.kind in ("columns", "labels")
            return self.columns(argument, value) if several else [self.column(argument, value)]
        taken, given = [], [(None, value)]
        if isinstance(value, Mapping):
            given = list(value.items())
        elif tables.is_frame(value) and len(getattr(value, "columns", ())) > 1:
            given = [(each.name, each) for each in self.columns(argument, value)]
        for level, each in given:
            if isinstance(each, Real) or getattr(each, "ndim", None) == 0:
                each = np.full(self.count or 0, float(each))
            key = argument if level is None else f"{argument}[{level!r}]"
            if level is not None and np.ndim(each) and self.count not in (None, len(each)):
                raise ValueError(
                    f"{key} has {len(each)} rows but {self._counted} has {self.count}: the lengths "
                    "differ. A search or cross_validate cannot split the arrays in a mapping. Put "
                    f"them in X and give their column names, as in {argument}={{{level!r}: 'p'}}, "
                    "or pass a data frame with a column for each level."
                )
            taken.append(self.column(key, each).rename(level))
        return taken

    def align(self, argument: str, values: Any) -> None:
        """Check that `values` has as many rows, and the same index, as what came before."""
        if self.count is None:
            self.count, self._counted = values.shape[0], argument
        elif values.shape[0] != self.count:
            raise ValueError(
                f"{argument} has {values.shape[0]} rows but {self._counted} has {self.count}: "
                "the lengths differ. Give one value for each row, in the same order."
            )
        if not isinstance(values, pd.DataFrame | pd.Series | Partitioned) or values.index is None:
            return
        if self.index is None:
            self.index, self._indexed = values.index, argument
        elif not self.index.equals(values.index):
            raise ValueError(
                f"The indexes of {self._indexed} and {argument} differ, and rows are matched by "
                f"position. Align them with .loc, or pass {argument}.to_numpy() if the order is "
                "already right."
            )

    def column(self, argument: str, value: Any) -> pd.Series:
        """The one column that `value` is or names."""
        if len(columns := self.columns(argument, value)) > 1:
            raise ValueError(
                f"{argument} must be one column, got {len(columns)}. Pass a 1-D array or the "
                "name of one column, and fit once for each."
            )
        return columns[0]

    def columns(self, argument: str, value: Any) -> list[pd.Series]:
        """The columns that `value` is or names."""
        # Words are no weights, even if there is one for each row, as in a jackknife of the rows.
        if self.is_name(value) or (argument == "replicate_weights" and _are_words(value)):
            wanted = [value] if self._is_one_name(value) else list(value)
            self.named[argument] = value
            self.positions[argument] = [find_column(self.names, name, argument) for name in wanted]
            return [tables.get_column(self.table, j) for j in self.positions[argument]]
        if isinstance(value, Mapping | set):
            raise TypeError(
                f"{argument} must be array-like or a column name, got a {type(value).__name__}."
            )
        if isinstance(value, pd.Series):
            self.align(argument, value)
            return [value]
        objects = type(value) is np.ndarray and value.dtype == object
        if objects and value.size and value.ndim in (1, 2):
            self.align(argument, value)  # as a table it would become floats, which merge long ids
            return [pd.Series(each.tolist()) for each in value.reshape(len(value), -1).T]
        pair = isinstance(value, list | tuple) and len(value) == 2 and self.count not in (None, 2)
        if pair and argument == "clusters" and all(np.ndim(each) == 1 for each in value):
            return [self.column(argument, each) for each in value]
        flat = isinstance(value, list | tuple) and not (value and np.ndim(value[0]))
        if flat or isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
            self._refuse_repeated_name(argument, value)
            self.align(argument, np.empty(len(value), dtype=bool))
            return [pd.Series(value)]
        table = tables.as_table(value, argument)
        self.align(argument, table)
        if not table.shape[1]:
            raise ValueError(f"{argument} has no columns. Give at least one.")
        return [tables.get_column(table, j) for j in range(table.shape[1])]

    def is_name(self, value: Any) -> bool:
        """Whether `value` names columns, and does not hold values."""
        if self._is_one_name(value):
            return True
        several = isinstance(value, list | tuple | pd.Index)
        if not several or self.count is None or len(value) in (0, self.count):
            return False
        if not all(isinstance(each, Hashable) for each in value) or len(set(value)) < len(value):
            return False
        words = all(isinstance(each, str) for each in value)
        known = [each in (self.names or ()) for each in value]
        return all(known) or (words and (any(known) or len(value) < 10))

    def _refuse_repeated_name(self, argument: str, value: Any) -> None:
        if len(value) != self.count and _are_words(value) and set(value) <= set(self.names or ()):
            twice = max(value, key=list(value).count)
            raise ValueError(f"{argument} names {twice!r} more than once. List each column once.")

    def _are_columns(self, value: Any) -> bool:
        """Whether `value` is a list of columns, and not of rows."""
        listed = isinstance(value, list | tuple) and len(value) not in (0, self.count)
        return listed and all(np.shape(each) == (self.count,) for each in value)

    def _is_one_name(self, value: Any) -> bool:
        parts = isinstance(value, tuple) and all(map(np.isscalar, value))
        return value in (self.names or ()) if parts else np.isscalar(value)


def _are_words(value: Any) -> bool:
    several = isinstance(value, list | tuple | pd.Index) and len(value) > 0
    return several and all(isinstance(each, str) for each in value)


def find_column(names: list[Hashable] | None, name: Hashable, argument: str) -> int:
    """The position of the column called `name`."""
    if names is None:
        raise ValueError(
            f"{argument}={name!r} names a column, but X has no column names. Pass X as a data "
            f"frame, or {argument} as an array with one value per row."
        )
    if names.count(name) > 1:
        raise ValueError(
            f"{argument}={name!r} names {names.count(name)} columns of X. Rename them."
        )
    if name in names:
        return names.index(name)
    folded = {str(each).strip().casefold(): each for each in names}
    near = get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f"Did you mean {folded[near[0]]!r}?" if near else f"Its columns begin {names[:10]}."
    if len(names) == 1 and (separators := [s for s in ";\t|," if s in str(names[0])]):
        hint = f"Its only column is {names[0]!r}: read the file with sep={separators[0]!r}."
    raise ValueError(f"{argument}={name!r} is not a column of X. {hint}")


def column_sets(wanted: Any, names: list[Hashable], argument: str) -> dict[Hashable, list[int]]:
    """Each label's sorted positions, from columns, sets of columns, or a mapping of labels to them."""

    def members(entry: Any) -> list[Any]:
        single = isinstance(entry, str) or not isinstance(entry, Iterable)
        return [entry] if single or (isinstance(entry, tuple) and entry in names) else list(entry)

    def position(column: Any) -> int:
        if isinstance(column, Integral) and column not in names and 0 <= int(column) < len(names):
            return int(column)
        return find_column(names, column, argument)

    entries = members(wanted)
    chosen = wanted.values() if isinstance(wanted, Mapping) else entries
    sets = [sorted({position(column) for column in members(entry)}) for entry in chosen]
    if not sets or not all(sets):
        raise ValueError(f"{argument}={wanted!r} has a set with no column. Name at least one.")
    labels = [names[s[0]] if len(s) == 1 else " + ".join(str(names[j]) for j in s) for s in sets]
    if len(set(labels)) < len(set(map(tuple, sets))):  # a column is itself called "a + b"
        labels = [names[s[0]] if len(s) == 1 else tuple(names[j] for j in s) for s in sets]
    return dict(zip(entries if isinstance(wanted, Mapping) else labels, sets, strict=True))
