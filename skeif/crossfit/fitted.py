"""A fitted learner: build its features, and read its predictions and what it says it left out."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

from skeif import tables
from skeif.adapters.columns import accepted_names
from skeif.adapters.estimators import class_probabilities, leaves_input_alone
from skeif.adapters.labels import Coder
from skeif.partitions.partitioned import Partitioned
from skeif.utils.arrays import Array, Positions

Settings = Mapping[str, Any]
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Features:
    """What a learner sees: the covariates, then any roles.

    Parameters
    ----------
    covariates : table or None
        Usually `sample.X`.
    roles : mapping from name to array of shape (n,)
        Appended last, as from `sample["treatment"].features()`.
    columns : tuple of int, optional
        Positions of the covariates to keep. All by default.
    focus : bool, default True
        Whether it is the roles' effect that is estimated. A learner that takes `focus` is told so.
    """

    covariates: tables.Table
    roles: Mapping[str, np.ndarray] = field(default_factory=dict)
    columns: tuple[int, ...] | None = None
    focus: bool = True

    @property
    def empty(self) -> bool:
        return not self.roles and (self.covariates is None or self.columns == ())

    @property
    def on_dask(self) -> bool:
        return isinstance(self.covariates, Partitioned)

    @property
    def selected(self) -> tables.Table:
        """The covariates that a learner sees, before any role is added."""
        table, columns = self.covariates, self.columns
        return table if table is None or columns is None else tables.take_columns(table, columns)

    def names_for(self, learner: Any) -> list[str] | None:
        """The column names to give this learner, or None to leave them as they are."""
        names = tables.column_names(self.covariates)
        if names is None or self.columns == ():
            return None
        if self.columns is not None:
            names = [names[position] for position in self.columns]
        return accepted_names(learner, self.with_roles(names))

    def with_roles(self, covariates: list[Hashable]) -> list[Hashable]:
        """These names of covariates, and then the roles' names."""
        names = list(covariates)
        for role in self.roles:
            names.append(tables.unused_name(role, {str(name) for name in names}))
        return names

    def moves(self, names: list[str] | None) -> dict[Hashable, Hashable | None]:
        """Each covariate's name and position in the learner's table, by those that it came with."""
        if self.covariates is None:
            return {}
        width, own = self.covariates.shape[1], tables.column_names(self.covariates) or []
        kept = range(width) if self.columns is None else self.columns
        places = dict.fromkeys(range(width)) | {old: new for new, old in enumerate(kept)}
        renamed = {
            name: None if (new := places[old]) is None else names[new] if names else name
            for old, name in enumerate(own)
            if isinstance(name, str)
        }
        return {**places, **renamed}  # type: ignore[dict-item]


@dataclass(frozen=True, eq=False, kw_only=True)
class Packed(Features):
    """A small frame of plain numbers with the same as an array, whose rows are far quicker to take."""

    numbers: Array

    @cached_property
    def names(self) -> list[Hashable]:
        return self.with_roles(self.covariates.columns.tolist())


@dataclass
class Model:
    """A fitted learner, with its column names, the values of its classes and its coder of text."""

    learner: Any
    names: list[str] | None = None
    classes: tuple[float, ...] | None = None
    coder: Coder | None = None
    # What predicts the same from a frame's numbers, where that is quicker.
    nameless: Any = None

    def prepared(self, table: tables.Table) -> tables.Table:
        return table if self.coder is None else self.coder(table)

    def _asked(self, table: tables.Table) -> tuple[Any, tables.Table]:
        """The learner to ask about this table, and what to give it."""
        table = self.prepared(table)
        numbers = None if self.nameless is None else tables.as_doubles(table)
        return (self.learner, table) if numbers is None else (self.nameless, numbers)

    def probabilities(self, table: tables.Table) -> Array:
        return class_probabilities(*self._asked(table), len(self.classes or ()))

    def predict(self, table: tables.Table) -> Array:
        """The conditional mean of the target."""
        if self.classes is None:
            learner, given = self._asked(table)
            # A copy, since a learner may return a buffer that it will use again.
            found = np.array(learner.predict(given), dtype=float)
            return found.reshape(table.shape[0])
        lower, upper = self.classes
        return lower + (upper - lower) * self.probabilities(table)[:, 1]


class Block:
    """Some rows, whose covariates are taken once for all the learners that can share them.

    If it is `lasting`, many outcomes' linear models will read it, so a frame's numbers are packed.
    """

    def __init__(self, rows: Positions, lasting: bool = False) -> None:
        self.rows, self.lasting = rows, lasting
        self._taken: dict[int, tables.Table] = {}
        self._numbers: dict[int, Array] = {}

    def table(
        self,
        features: Features,
        names: list[str] | None = None,
        at: Settings | None = None,
        *,
        shared: bool = False,
    ) -> tables.Table:
        """The table that a learner sees for these rows, with the roles in `at` replaced.

        It is the caller's own, to write into, unless `shared`.
        """
        if features.empty:
            return np.zeros((len(self.rows), 1))
        table = features.covariates
        if table is not None and features.columns != ():
            # Appending roles to an array copies it, while a frame may go on sharing its columns.
            copied = bool(features.roles) and not tables.is_frame(table)
            table = self._covariates(table, shared or copied)
        if table is not None and features.columns is not None:
            table = tables.take_columns(table, features.columns)
        table = tables.append_columns(table, self._roles(features, at))
        return table if names is None else tables.rename_columns(table, names)

    def numbers(self, features: Packed, at: Settings | None = None) -> Array:
        """The numbers of that table, not to be written into."""
        if (key := id(features.covariates)) not in self._numbers:
            self._numbers[key] = tables.rows_as_laid(features.numbers, self.rows)
        if not features.roles:
            return self._numbers[key]
        columns = [*self._numbers[key].T, *self._roles(features, at).values()]
        return np.array(columns, dtype=float).T

    def _roles(self, features: Features, at: Settings | None) -> dict[str, np.ndarray]:
        return {
            name: self._values((at or {}).get(name, own)) for name, own in features.roles.items()
        }

    def _values(self, values: Any) -> np.ndarray:
        return values[self.rows] if np.ndim(values) else np.full(len(self.rows), values)

    def _covariates(self, table: tables.Table, shared: bool) -> tables.Table:
        if shared and id(table) not in self._taken:
            taken = tables.take_rows(table, self.rows)
            self._taken[id(table)] = tables.packed(taken) if self.lasting else taken
        return self._taken[id(table)] if shared else tables.take_rows(table, self.rows)


class Fitted:
    """What a nuisance's outputs are read from: its fitted learner, and the rows to predict.

    Attributes
    ----------
    learner : estimator
        Fitted on one training fold.
    rows : array of int
        The positions of the rows to predict.
    fold : int
        The number of the fold that was left out, from 0.
    earlier : mapping
        The outputs of earlier nuisances for the same rows, from the same training fold.
    """

    def __init__(
        self,
        features: Features,
        model: Model,
        block: Block,
        fold: int,
        earlier: Mapping[str, Array],
    ) -> None:
        self.learner, self.rows, self.fold, self.earlier = model.learner, block.rows, fold, earlier
        self._features, self._model, self._block = features, model, block
        self._remembered: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something for these rows once, for all the outputs that ask with the same key."""
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    def table(self, at: Settings | None = None) -> tables.Table:
        """The features, with each role in `at` set to a number or to an array over all n rows."""
        return self._model.prepared(self._block.table(self._features, self._model.names, at))

    design = table  # the name under which it was released

    def _ask(self, method: Callable[[Model, tables.Table], Array], at: Settings | None) -> Array:
        model, features = self._model, self._features
        if isinstance(features, Packed) and model.nameless is not None:
            nameless = Model(model.nameless, classes=model.classes)
            return method(nameless, self._block.numbers(features, at))
        shared = leaves_input_alone(self.learner)
        return method(model, self._block.table(features, model.names, at, shared=shared))

    def predict(self, at: Settings | None = None) -> Array:
        """The predicted mean of the target, with the roles in `at` set as in `table`."""
        return self._ask(type(self._model).predict, at)

    def probability(self, code: int, at: Settings | None = None) -> Array:
        """The predicted probability of one class, with the roles in `at` set as in `table`."""
        ask = partial(self._ask, type(self._model).probabilities, at)
        return (ask() if at else self.once("classes", ask))[:, code]


def reporters(value: Any, is_direct: bool, depth: int = 8) -> Iterator[tuple[Any, bool]]:
    """The parts of fitted learners that report, and whether they saw the columns as they came."""
    if not depth or isinstance(value, type):
        return
    if isinstance(value, list | tuple):
        for each in value[:20]:  # the members of a large ensemble are alike
            yield from reporters(each, is_direct, depth - 1)
    elif "unused_columns_" in (held := getattr(value, "__dict__", {})):
        yield value, is_direct
    elif hasattr(value, "fit"):
        is_direct = is_direct and len(held.get("steps", ())) < 2
        for each in held.values():
            yield from reporters(each, is_direct, depth - 1)


def reports_only(learner: Any) -> list[SimpleNamespace]:
    """What takes the place of a learner that is not kept. The position -1 cannot be traced."""
    return [
        SimpleNamespace(
            unused_columns_={j if direct else -1: why for j, why in part.unused_columns_.items()},
            numeral_columns_=getattr(part, "numeral_columns_", ()) if direct else (),
        )
        for part, direct in reporters(learner, True)
    ]
