"""The density of a table's last column given the others: a centre, a scale and a shape."""

from typing import Any, NamedTuple, Self

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.dummy import DummyRegressor

from skeif import tables
from skeif.adapters import routing
from skeif.adapters.cloning import clone_learner
from skeif.adapters.estimators import leaves_input_alone
from skeif.exceptions import LearnerWarning, warn
from skeif.learners import line
from skeif.learners.default import DefaultRegressor
from skeif.learners.logspline import LogSpline
from skeif.learners.tuning import TunesDefaults, or_default
from skeif.utils.arrays import Array, Positions, effective_size
from skeif.utils.quantiles import centre_and_spread, quantiles
from skeif.utils.threads import one_thread

ROWS_PER_COLUMN = 40


class Placed(NamedTuple):
    """Each row's treatment, with the centre and the scale that its covariates predict."""

    values: Array
    centres: Array
    scales: Array

    @property
    def residuals(self) -> Array:
        return (self.values - self.centres) / self.scales

    def moved(self, distance: Any) -> "Placed":
        return self._replace(values=self.values + distance)

    def take(self, rows: Positions) -> "Placed":
        return Placed(*(each[rows] for each in self))


class ConditionalDensity(TunesDefaults):
    """A = centre(X) + scale(X) · noise, where A is the last column and the noise has any shape.

    Parameters
    ----------
    treatment_model, scale_model : regressor, default None
        They learn the centre and the logarithm of the scale. None is the default learner.
    random_state : int, RandomState or None, default None
        Seeds the default learners.
    """

    def __init__(
        self, treatment_model: Any = None, scale_model: Any = None, *, random_state: Any = None
    ) -> None:
        self.treatment_model = treatment_model
        self.scale_model = scale_model
        self.random_state = random_state

    @one_thread()
    def fit(
        self,
        X: Any,
        y: None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the three parts, and the marginal density that they imply."""
        placed, weights, _ = self.fit_place(X, sample_weight, groups)
        rows = line.thinned(placed.centres, weights, 1000)
        even = np.linspace(placed.values.min(), placed.values.max(), 60)
        self._doses = np.union1d(even, quantiles(placed.values, weights, np.linspace(0, 1, 60)))
        everywhere = placed.take(rows)._replace(values=self._doses[:, None])
        shares = weights[rows] / weights[rows].sum()
        self._log_marginal = np.log(np.exp(self.log_density(everywhere)) @ shares)
        return self

    def predict(self, X: Any) -> Array:
        """Two columns: log f(A | X), and the weight f(A) / f(A | X) that unties A from X."""
        placed = self.place(X)
        conditional = self.log_density(placed)
        marginal = np.interp(placed.values, self._doses, self._log_marginal)
        return np.column_stack([conditional, self.capped(marginal - conditional)])

    def fit_place(
        self, X: Any, sample_weight: ArrayLike | None, groups: ArrayLike | None
    ) -> tuple[Placed, Array, Positions | None]:
        """Fit, and return the rows placed as new rows would be, their weights and clusters."""
        covariates, values = split_last(X)
        weights = line.read_weights(sample_weight, len(values))
        clusters = line.read_groups(groups, len(values))
        if not np.ptp(values[weights > 0]):
            raise ValueError(
                f"The treatment, X's last column, has one value in all {len(values)} sample(s)."
            )
        given = {
            "sample_weight": None if sample_weight is None else weights * len(values),
            "groups": clusters,
        }
        self._largest_ratio = largest_ratio(int(np.count_nonzero(weights)))
        self.treatment_model_ = self._fit_one(self.treatment_model, covariates, values, given)
        centres = _predict(self.treatment_model_, covariates)
        halves = line.unit_ranks(values - centres, clusters) % 2
        if _may_overfit(self.treatment_model_, covariates) and np.ptp(halves[weights > 0]):
            centres = _held_out(
                self._learner(self.treatment_model, covariates), covariates, values, given, halves
            )

        least = 1e-6 * centre_and_spread(values, weights)[1]
        sizes = np.maximum(np.abs(values - centres), least)
        self._unit = float(quantiles(sizes, weights, 0.5))
        # The logarithm of a residual near zero is noise. Padding calms it, and flattens the
        # regression by a known factor.
        padded = sizes / self._unit + 0.25
        self._gain = 1 / (weights @ (1 - 0.25 / padded))
        self.scale_model_ = self._fit_one(self.scale_model, covariates, np.log(padded), given)
        logarithms = _predict(self.scale_model_, covariates)
        self._limits = quantiles(logarithms, weights, [0.002, 0.998])
        placed = Placed(values, centres, self._scales(logarithms))
        self._shape = LogSpline(placed.residuals, weights, effective_size(weights, clusters))
        return placed, weights, clusters

    def place(self, X: Any) -> Placed:
        covariates, values = split_last(X)
        scales = self._scales(_predict(self.scale_model_, covariates))
        return Placed(values, _predict(self.treatment_model_, covariates), scales)

    def log_density(self, placed: Placed) -> Array:
        return self._shape.log_density(placed.residuals) - np.log(placed.scales)

    def capped(self, log_ratio: Array) -> Array:
        """A ratio of densities, no larger than the training rows could show one to be."""
        return np.exp(np.minimum(log_ratio, np.log(self._largest_ratio)))

    def _scales(self, logarithms: Array) -> Array:
        return self._unit * np.exp(self._gain * np.clip(logarithms, *self._limits))

    def _learner(self, learner: Any, covariates: Any) -> Any:
        if covariates.shape[1] == 0:
            return DummyRegressor()
        return or_default(learner, DefaultRegressor, random_state=self.random_state)

    def _fit_one(self, learner: Any, covariates: Any, target: Array, given: dict[str, Any]) -> Any:
        learner = self._learner(learner, covariates)
        if given["sample_weight"] is not None and (parts := routing.unweighted(learner)):
            warn(
                f"{', '.join(parts)} cannot take sample_weight, so the treatment's "
                "regression is fitted unweighted. Use a learner that takes weights.",
                LearnerWarning,
            )
        return routing.fit_learner(
            clone_learner(learner), lent(learner, covariates), target.copy(), given
        )


def largest_ratio(count: int) -> float:
    """The cap on a ratio of densities learned from `count` rows. Its bias vanishes as they grow."""
    return max(10.0, float(np.sqrt(count) * np.log(count) / 4))


def split_last(X: Any) -> tuple[Any, Array]:
    """All columns but the last, in the container that they came in, and the last as floats."""
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    if isinstance(X, pd.DataFrame):
        covariates, last = X.iloc[:, :-1], X.iloc[:, -1].to_numpy()
    elif isinstance(frame, nw.DataFrame):
        name = frame.columns[-1]
        covariates, last = frame.drop(name).to_native(), frame.get_column(name).to_numpy()
    elif sparse.issparse(X):
        X = X.tocsr()
        covariates, last = X[:, :-1], X[:, [-1]].toarray().ravel()
    else:
        X = np.asarray(X)
        if X.ndim != 2 or 0 in X.shape:
            raise ValueError(f"X must be a table with the treatment last, got shape {X.shape}.")
        covariates, last = X[:, :-1], X[:, -1]
    try:
        values = np.asarray(last, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError("The last column of X is the treatment, and must hold numbers.") from error
    if not np.isfinite(values).all():
        raise ValueError("The last column of X is the treatment, and must not hold NaN or inf.")
    return covariates if covariates.shape[1] else np.empty((len(values), 0)), values


def lent(learner: Any, table: Any) -> Any:
    """The table, or a copy if the learner might write into it."""
    if leaves_input_alone(learner) or isinstance(learner, DefaultRegressor | DummyRegressor):
        return table
    return tables.take_rows(table, np.arange(table.shape[0]))


def _predict(learner: Any, covariates: Any) -> Array:
    found = np.array(learner.predict(lent(learner, covariates)), dtype=float)
    return found.reshape(covariates.shape[0])


def _may_overfit(learner: Any, covariates: Any) -> bool:
    """Whether residuals on the training rows could be much smaller than on new ones."""
    if isinstance(learner, DefaultRegressor) and learner.stack_weights_[0, 0] == 1:  # no trees
        return bool(covariates.shape[0] < ROWS_PER_COLUMN * covariates.shape[1])
    return not isinstance(learner, DummyRegressor)


def _held_out(learner: Any, X: Any, y: Array, given: dict[str, Any], halves: Positions) -> Array:
    """Each half's predictions from a fit on the other."""
    predicted = np.empty(len(y))
    for half in (0, 1):
        train, test = np.flatnonzero(halves != half), np.flatnonzero(halves == half)
        own = {name: values[train] for name, values in given.items() if values is not None}
        model = routing.fit_learner(
            clone_learner(learner), tables.take_rows(X, train), y[train], own
        )
        predicted[test] = _predict(model, tables.take_rows(X, test))
    return predicted
