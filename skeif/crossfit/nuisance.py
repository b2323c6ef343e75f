"""What an estimand declares: each nuisance's learner, target, features, rows and outputs."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from skeif.crossfit.fitted import Block, Features, Fitted, Model
from skeif.utils.arrays import Array, Mask, Positions, pick, two_values

Predictions = Mapping[str, Array]
Reader = Callable[[Fitted], Array]
Nested = Callable[[Positions, Predictions], Any]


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
    kind : {"squared", "log"}, optional
        Declares a squared error or a log loss.
    columns : tuple of str, optional
        The outputs that it compares with the target: one, or one for each class. The fit warns if
        a constant in their place does better. By default, the nuisance's output if it has only one.
    """

    pointwise: Callable[[Predictions, Any], Array]
    rows: Mask | None = None
    scale: float | None = None
    _: KW_ONLY
    kind: Literal["squared", "log"] | None = None
    columns: tuple[str, ...] | None = None

    @classmethod
    def squared(cls, column: str, rows: Mask | None = None) -> "Loss":
        """The squared error of one output."""

        def pointwise(predicted: Predictions, target: np.ndarray) -> Array:
            return (target - predicted[column]) ** 2

        return cls(pointwise, rows, kind="squared", columns=(column,))

    @classmethod
    def log(cls, columns: list[str], rows: Mask | None = None) -> "Loss":
        """The log loss of one output per class, or of one output for a 0/1 target."""

        def pointwise(predicted: Predictions, target: np.ndarray) -> Array:
            each = [predicted[column] for column in columns]
            own = pick(each if len(each) > 1 else [1 - each[0], each[0]], target)
            return -np.log(np.maximum(own, np.finfo(float).eps))

        return cls(pointwise, rows, kind="log", columns=tuple(columns))


@dataclass(frozen=True, eq=False, kw_only=True)
class LossWithBaseline(Loss):
    """The loss of a nuisance that has no target, such as a density or a Riesz representer.

    Parameters
    ----------
    baseline : callable (predictions) -> float or array of shape (n,)
        The loss of the constant that stands for having learned nothing.
    margin : float
        The excess over that loss which is large enough to matter.
    """

    baseline: Callable[[Predictions], Any]
    margin: float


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
        The rows to train on. All by default.
    predict_rows : boolean array of shape (n,), optional
        The rows to predict. All by default. The learner is never asked about the others, whose
        outputs are 0. A fold with none of them fits nothing, unless a later nuisance needs this one.
    outputs : mapping from column name to callable, optional
        Each callable takes a `Fitted` and returns one number per row that it faces, as
        `lambda fitted: fitted.predict(at={"dose": dose + 1})`. By default, the prediction.
    losses : mapping from name to Loss, optional
        By default the squared error of the output called `name`, if there is one, in the rows
        that are both trained on and predicted.
    needs : tuple of str
        Names of earlier nuisances, whose outputs `target` and `fit_params` read.
    fit_params : callable (rows, earlier) -> dict, optional
        More arguments for the learner's `fit`. A `sample_weight` multiplies the sampling weights.
    n_classes : int, optional
        Declares a target of class codes 0, 1, ..., for which the learner must give probabilities.
    binary : bool, default False
        Declares that the target is 0 or 1. For an array this is found from its values, and declaring
        it only makes `small_cells` count the rows of each class.
    sequential : bool, default False
        Train on the earlier folds only. The first fold has none, and its outputs are zero.
    known : mapping from column name to array, optional
        Outputs that are given, so that nothing is fitted.
    small_cells : bool, default False
        Whether a constant takes the learner's place, with a warning, if a fold leaves too few rows.
    """

    name: str
    learner: Any
    target: np.ndarray | Nested | None
    features: Features
    _: KW_ONLY
    rows: Mask | None = None
    predict_rows: Mask | None = None
    outputs: Mapping[str, Reader] | None = None
    losses: Mapping[str, Loss] | None = None
    needs: tuple[str, ...] = ()
    fit_params: Nested | None = None
    n_classes: int | None = None
    binary: bool = False
    sequential: bool = False
    known: Predictions | None = None
    small_cells: bool = False

    @property
    def readers(self) -> Mapping[str, Reader]:
        return self.outputs or {self.name: lambda fitted: fitted.predict()}

    @cached_property
    def columns(self) -> list[str]:
        return list(self.known or self.readers)

    @property
    def scored(self) -> Mapping[str, Loss]:
        if self.known:
            return {}
        if self.losses is None and self.name in self.readers:
            return {self.name: Loss.squared(self.name, both(self.rows, self.predict_rows))}
        return self.losses or {}

    def compared_by(self, loss: Loss) -> tuple[str, ...]:
        """The outputs that a loss compares with the target, if all of them are here."""
        if self.target is None or loss.scale is not None:
            return ()
        if loss.columns is None:
            return tuple(self.columns) if len(self.columns) == 1 else ()
        return loss.columns if set(loss.columns) <= set(self.columns) else ()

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

    def fit_params_at(self, rows: Positions, earlier: Predictions) -> dict[str, Any]:
        return dict(self.fit_params(rows, earlier)) if self.fit_params else {}

    def label(self, place: str) -> str:
        """How the message of an error in its learner begins."""
        return f"{type(self.learner).__name__} failed on the nuisance {self.name!r} {place}"


def both(one: Mask | None, other: Mask | None) -> Mask | None:
    """The rows in both masks, where None is all rows."""
    return one if other is None else other if one is None else one & other


class Outputs(Mapping[str, Array]):
    """The outputs of one fold's models for a block of rows, each computed when first asked for.

    For a nuisance's training rows, `training` holds the outputs for all the fold's training rows.
    They last through the fold, so a long chain can read each link once.
    """

    def __init__(
        self,
        models: Mapping[Nuisance, Model | None],
        block: Block,
        fold: int,
        training: "Outputs | None" = None,
    ) -> None:
        self.models, self.block, self.fold, self.training = models, block, fold, training
        self._remembered: dict[Hashable, Any] = {}
        self._values: dict[str, Array] = {}
        self._fitted: dict[Nuisance, Fitted] = {}
        self._subsets: dict[Nuisance, Outputs] = {}

    def __getitem__(self, column: str) -> Array:
        if column not in self._values:
            self._values[column] = self._compute(column)
        return self._values[column]

    def __iter__(self) -> Iterator[str]:
        return (column for nuisance in self.models for column in nuisance.columns)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Compute something from these outputs once, for all that ask with the same key."""
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    def release(self) -> None:
        """Break the cycle with `Fitted`, so that the rows are freed at once."""
        self._fitted.clear()
        while self._subsets:
            self._subsets.popitem()[1].release()

    def _compute(self, column: str) -> Array:
        nuisance = next((each for each in self.models if column in each.columns), None)
        if nuisance is None:
            raise KeyError(f"No earlier nuisance gives {column!r}. Name its nuisance in needs=.")
        if nuisance.predict_rows is None:
            return self._read(nuisance, column)
        values, wanted = np.zeros(len(self.block.rows)), nuisance.predict_rows[self.block.rows]
        if wanted.any():
            if nuisance not in self._subsets:
                block = Block(self.block.rows[wanted])
                self._subsets[nuisance] = Outputs(self.models, block, self.fold)
            values[wanted] = self._subsets[nuisance]._read(nuisance, column)
        return values

    def _read(self, nuisance: Nuisance, column: str) -> Array:
        rows, model = self.block.rows, self.models[nuisance]
        if nuisance.known:
            return nuisance.known[column][rows]
        if model is None and nuisance.sequential:
            return np.zeros(len(rows))
        if model is None:
            raise ValueError(
                f"fold {self.fold + 1} has no model of {nuisance.name!r} for these rows: it had none "
                "to train on, or none to predict. Use fewer folds."
            )
        if nuisance not in self._fitted:
            self._fitted[nuisance] = Fitted(nuisance.features, model, self.block, self.fold, self)
        values = np.asarray(nuisance.readers[column](self._fitted[nuisance]), dtype=float)
        if not np.isfinite(values).all():
            raise ValueError(
                f"{type(model.learner).__name__} predicted {(~np.isfinite(values)).sum()} missing "
                f"or infinite values for {column!r}. Check the learner, and X for extreme values."
            )
        return np.broadcast_to(values, len(rows))
