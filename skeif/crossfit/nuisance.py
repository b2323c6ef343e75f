"""What an estimand declares: each nuisance's learner, target, features, rows and outputs."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from skeif.utils.arrays import Array, Mask, Positions, pick, two_values
from skeif.utils.tables import Table

if TYPE_CHECKING:
    from skeif.crossfit.fitted import Fitted

Predictions = Mapping[str, Array]
Reader = Callable[["Fitted"], Array]
Nested = Callable[[Positions, Predictions], Any]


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
    """

    covariates: Table
    roles: Mapping[str, np.ndarray] = field(default_factory=dict)
    columns: tuple[int, ...] | None = None

    @property
    def empty(self) -> bool:
        return not self.roles and (self.covariates is None or self.columns == ())


@dataclass(frozen=True, eq=False)
class Loss:
    """How a nuisance's out-of-fold predictions are scored.

    Parameters
    ----------
    pointwise : callable (predictions, target) -> array of shape (n,)
    rows : boolean array of shape (n,), optional
        The rows that count. All by default.
    scale : float, optional
        For a loss that can be negative: a scale of the data alone, which `score` divides by in
        place of taking the logarithm.
    """

    pointwise: Callable[[Predictions, Any], Array]
    rows: Mask | None = None
    scale: float | None = None

    @classmethod
    def squared(cls, column: str, rows: Mask | None = None) -> "Loss":
        """The squared error of one output."""
        return cls(lambda predicted, target: (target - predicted[column]) ** 2, rows)

    @classmethod
    def log(cls, columns: list[str], rows: Mask | None = None) -> "Loss":
        """The log loss of one output per class, or of one output for a 0/1 target."""

        def pointwise(predicted: Predictions, target: np.ndarray) -> Array:
            chances = [predicted[column] for column in columns]
            own = pick(chances if len(chances) > 1 else [1 - chances[0], chances[0]], target)
            return -np.log(np.maximum(own, np.finfo(float).eps))

        return cls(pointwise, rows)


@dataclass(frozen=True, eq=False)
class Nuisance:
    """One function to be learned on each training fold.

    Parameters
    ----------
    name : str
        Its key in `models_` and, unless `outputs` says otherwise, its column in `predictions_`.
    learner : estimator or None
        None is the default classifier for a target with classes, else the default regressor.
    target : array of shape (n,), callable or None
        What is regressed on the features. A callable `(rows, earlier)` gives the target of the
        rows at those positions from `earlier`, which holds the outputs of `needs` for the same
        rows, from models fitted on the same training fold. None fits without a target.
    features : Features
    rows : boolean array of shape (n,), optional
        The rows to train on. Predictions are made for every row.
    outputs : mapping from column name to callable, optional
        Each callable takes a `Fitted` and returns one number per row that it faces, as
        `lambda fitted: fitted.predict(at={"dose": dose + 1})`. By default, the prediction.
    losses : mapping from name to Loss, optional
        By default the squared error of the output called `name`, if there is one.
    needs : tuple of str
        Names of earlier nuisances, whose outputs `target` and `fit_params` read.
    fit_params : callable (rows, earlier) -> dict, optional
        More arguments for the learner's `fit`. A `sample_weight` multiplies the sampling weights.
    n_classes : int, optional
        Declares a target of class codes 0, 1, ..., for which the learner must give probabilities.
    binary : bool, default False
        Declares that a callable target is 0 or 1. For an array this is found from its values.
    sequential : bool, default False
        Train on the earlier folds only. The first fold has none, and its outputs are zero.
    known : mapping from column name to array, optional
        Outputs that are given, so that nothing is fitted.
    """

    name: str
    learner: Any
    target: np.ndarray | Nested | None
    features: Features
    _: KW_ONLY
    rows: Mask | None = None
    outputs: Mapping[str, Reader] | None = None
    losses: Mapping[str, Loss] | None = None
    needs: tuple[str, ...] = ()
    fit_params: Nested | None = None
    n_classes: int | None = None
    binary: bool = False
    sequential: bool = False
    known: Predictions | None = None

    @property
    def readers(self) -> Mapping[str, Reader]:
        return self.outputs or {self.name: lambda fitted: fitted.predict()}

    @property
    def columns(self) -> list[str]:
        return list(self.known or self.readers)

    @property
    def scored(self) -> Mapping[str, Loss]:
        if self.known:
            return {}
        if self.losses is None and self.name in self.readers:
            return {self.name: Loss.squared(self.name, self.rows)}
        return self.losses or {}

    @cached_property
    def classes(self) -> tuple[float, ...] | None:
        """The values that the target takes, if a classifier can learn it."""
        if self.n_classes:
            return tuple(range(self.n_classes))
        if not isinstance(self.target, np.ndarray):
            return (0.0, 1.0) if self.binary else None
        # Judged on every row, so that a small arm with two values is not taken for binary.
        return two_values(self.target)

    def target_at(self, rows: Positions, earlier: Predictions) -> np.ndarray | None:
        if callable(self.target):
            return np.asarray(self.target(rows, earlier), dtype=float)
        return None if self.target is None else self.target[rows]
