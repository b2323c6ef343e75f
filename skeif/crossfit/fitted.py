"""A fitted learner facing some rows: build its features, and read its predictions."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from skeif.crossfit.columns import accepted_names
from skeif.utils import tables
from skeif.utils.arrays import Array, Positions
from skeif.utils.estimators import class_probabilities

Settings = Mapping[str, Any]
T = TypeVar("T")
COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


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

    def names_for(self, learner: Any) -> list[str] | None:
        """The column names to give this learner, or None to leave them as they are."""
        names = tables.column_names(self.covariates)
        if names is None or self.columns == ():
            return None
        if self.columns is not None:
            names = [names[position] for position in self.columns]
        for role in self.roles:
            names.append(tables.unused_name(role, {str(name) for name in names}))
        return accepted_names(learner, names)


@dataclass
class Model:
    """A fitted learner, with the column names it was given and the values of its classes.

    A fit that may never be needed is `pending`, with no learner yet: it holds the models of its
    fold, and a function that makes the fit.
    """

    learner: Any
    names: list[str] | None = None
    classes: tuple[float, ...] | None = None
    pending: tuple[object, Callable[[], "Model"]] | None = None

    def fit_pending(self, models: object) -> None:
        """Make the pending fit, if it is asked for within its own fold."""
        if self.pending is not None and self.pending[0] is models:
            vars(self).update(vars(self.pending[1]()))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"pending": None}

    def probabilities(self, table: tables.Table) -> Array:
        return class_probabilities(self.learner, table, len(self.classes or ()))

    def predict(self, table: tables.Table) -> Array:
        """The conditional mean of the target."""
        if self.classes is None:
            return np.asarray(self.learner.predict(table), dtype=float).reshape(table.shape[0])
        lower, upper = self.classes
        return lower + (upper - lower) * self.probabilities(table)[:, 1]


class Block:
    """Some rows, whose covariates are taken once for all the nuisances that use them."""

    def __init__(self, rows: Positions) -> None:
        self.rows = rows
        self._taken: dict[int, tuple[tables.Table, Any]] = {}

    def table(
        self, features: Features, names: list[str] | None = None, at: Settings | None = None
    ) -> tables.Table:
        """The table that a learner sees for these rows, with the roles in `at` replaced."""
        if features.empty:
            return np.zeros((len(self.rows), 1))
        table = None if features.covariates is None else self._covariates(features.covariates)
        if table is not None and features.columns is not None:
            table = tables.take_columns(table, features.columns)
        roles = {
            name: self._values((at or {}).get(name, own)) for name, own in features.roles.items()
        }
        table = tables.append_columns(table, roles)
        return table if names is None else tables.rename_columns(table, names)

    def _values(self, values: Any) -> np.ndarray:
        return values[self.rows] if np.ndim(values) else np.full(len(self.rows), values)

    def _covariates(self, table: tables.Table) -> tables.Table:
        # A learner may write into its input (copy_X=False), which the next must not inherit.
        taken, mark = self._taken.get(id(table), (None, None))
        if taken is None or _overwritten(taken, mark):
            taken = tables.take_rows(table, self.rows)
            self._taken[id(table)] = taken, _mark(taken)
        if isinstance(taken, pd.DataFrame):
            return taken.copy(deep=not COPY_ON_WRITE)
        return taken.clone() if hasattr(taken, "clone") else taken


def _mark(table: tables.Table) -> Any:
    """A copy of a few rows, enough to notice that the table was overwritten."""
    if isinstance(table, pd.DataFrame):  # scikit-learn writes past pandas' copy-on-write
        return table.iloc[:: max(1, len(table) // 256)].copy() if COPY_ON_WRITE else None
    if tables.is_frame(table):
        return None
    values = table.data if sparse.issparse(table) else table
    return values[:: max(1, len(values) // 256)].tobytes()


def _overwritten(table: tables.Table, mark: Any) -> bool:
    return not mark.equals(_mark(table)) if isinstance(mark, pd.DataFrame) else mark != _mark(table)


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
        return self._block.table(self._features, self._model.names, at)

    design = table  # the name under which it was released

    def predict(self, at: Settings | None = None) -> Array:
        """The predicted mean of the target, with the roles in `at` set as in `table`."""
        return self._model.predict(self.table(at))

    def probability(self, code: int, at: Settings | None = None) -> Array:
        """The predicted probability of one class, with the roles in `at` set as in `table`."""
        if at:
            return self._model.probabilities(self.table(at))[:, code]
        return self.once("classes", lambda: self._model.probabilities(self.table()))[:, code]
