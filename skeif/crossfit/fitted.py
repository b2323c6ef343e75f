"""A fitted learner facing some rows: build its features, and read its predictions."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from skeif.crossfit import anatomy
from skeif.crossfit.nuisance import Features, Nuisance
from skeif.utils import tables
from skeif.utils.arrays import Array, Positions

Settings = Mapping[str, Any]
T = TypeVar("T")
COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


@dataclass(frozen=True)
class Model:
    """A fitted learner, with the column names it was given and the values of its classes."""

    learner: Any
    names: list[str] | None = None
    classes: tuple[float, ...] | None = None

    def probabilities(self, design: tables.Table) -> Array:
        """One column per class, in the order of `classes`, whatever the learner's own order."""
        found = np.asarray(self.learner.predict_proba(design), dtype=float)
        codes = np.asarray(getattr(self.learner, "classes_", range(found.shape[1]))).tolist()
        wanted = list(range(len(self.classes or ())))
        if not all(code in wanted for code in codes):  # as when it was frozen after another fit
            raise ValueError(
                f"its classes_ are {codes}, but it was given the classes {wanted}, which number the "
                "levels in order. Pass an unfitted learner, or its predictions as predictions=."
            )
        if not (found.min() >= -1e-6 and found.max() <= 1 + 1e-6) and np.isfinite(found).all():
            raise ValueError(
                f"its predict_proba gave values from {found.min():g} to {found.max():g}, outside "
                "0 to 1. Use a classifier that gives probabilities."
            )
        if codes == wanted:
            return found
        chances = np.zeros((len(found), len(wanted)))
        chances[:, np.array(codes, dtype=int)] = found
        return chances

    def predict(self, design: tables.Table) -> Array:
        """The conditional mean of the target."""
        if self.classes is None:
            return np.asarray(self.learner.predict(design), dtype=float).reshape(design.shape[0])
        lower, upper = self.classes
        return lower + (upper - lower) * self.probabilities(design)[:, 1]


class Block:
    """Some rows, whose covariates are taken once for all the nuisances that use them."""

    def __init__(self, rows: Positions) -> None:
        self.rows = rows
        self._taken: dict[int, tuple[tables.Table, Any]] = {}

    def design(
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

    def __init__(self, nuisance: Nuisance, model: Model, earlier: "Outputs") -> None:
        self.learner, self.earlier = model.learner, earlier
        self.rows, self.fold = earlier.block.rows, earlier.fold
        self._nuisance, self._model = nuisance, model
        self._remembered: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something for these rows once, for all the outputs that ask with the same key."""
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    def design(self, at: Settings | None = None) -> tables.Table:
        """The features, with each role in `at` set to a number or to an array over all n rows."""
        return self.earlier.block.design(self._nuisance.features, self._model.names, at)

    def predict(self, at: Settings | None = None) -> Array:
        """The predicted mean of the target, with the roles in `at` set as in `design`."""
        return self._model.predict(self.design(at))

    def probability(self, code: int, at: Settings | None = None) -> Array:
        """The predicted chance of one class, with the roles in `at` set as in `design`."""
        if at:
            return self._model.probabilities(self.design(at))[:, code]
        return self.once("chances", lambda: self._model.probabilities(self.design()))[:, code]


class Outputs(Mapping[str, Array]):
    """The outputs of one fold's models for a block of rows, each computed when first asked for."""

    def __init__(self, models: Mapping[Nuisance, Model | None], block: Block, fold: int) -> None:
        self.models, self.block, self.fold = models, block, fold
        self._values: dict[str, Array] = {}
        self._fitted: dict[Nuisance, Fitted] = {}

    def __getitem__(self, column: str) -> Array:
        if column not in self._values:
            self._values[column] = self._compute(column)
        return self._values[column]

    def __iter__(self) -> Iterator[str]:
        return (column for nuisance in self.models for column in nuisance.columns)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def release(self) -> None:
        """Break the cycle with `Fitted`, so that the rows are freed at once."""
        self._fitted.clear()

    def _compute(self, column: str) -> Array:
        nuisance = next((each for each in self.models if column in each.columns), None)
        if nuisance is None:
            raise KeyError(f"No earlier nuisance gives {column!r}. Name its nuisance in needs=.")
        rows, model = self.block.rows, self.models[nuisance]
        if nuisance.known:
            return nuisance.known[column][rows]
        if model is None:
            return np.zeros(len(rows))
        if nuisance not in self._fitted:
            self._fitted[nuisance] = Fitted(nuisance, model, self)
        values = np.asarray(nuisance.readers[column](self._fitted[nuisance]), dtype=float)
        if not np.isfinite(values).all():
            raise ValueError(
                f"{type(model.learner).__name__} predicted {(~np.isfinite(values)).sum()} missing "
                f"or infinite values for {column!r}. Check the learner, and X for extreme values."
            )
        return np.broadcast_to(values, len(rows))


def feature_names(nuisance: Nuisance) -> list[str] | None:
    """The column names to give this nuisance's learner, or None to leave them as they are."""
    features = nuisance.features
    names: list[Hashable] | None = tables.column_names(features.covariates)
    if names is None or features.columns == ():
        return None
    if features.columns is not None:
        names = [names[position] for position in features.columns]
    for role in features.roles:
        names.append(tables.unused_name(role, {str(name) for name in names}))
    return anatomy.accepted_names(nuisance.learner, names)
