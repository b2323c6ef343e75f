"""The density of a table's last column given the others: a centre, a scale and a shape."""

from typing import Any, NamedTuple

import numpy as np

from skeif.learners import line
from skeif.learners.last_column import LastColumnLearner, Rows, predict, split_last
from skeif.learners.logspline import LogSpline
from skeif.learners.tuning import TunesDefaults
from skeif.utils.arrays import Array, Positions, effective_size
from skeif.utils.quantiles import centre_and_spread, quantiles


class LocationScale(NamedTuple):
    """Each row's treatment, with the centre and the scale that its covariates predict."""

    values: Array
    centres: Array
    scales: Array

    @property
    def residuals(self) -> Array:
        return (self.values - self.centres) / self.scales

    def moved(self, distance: Any) -> "LocationScale":
        return self._replace(values=self.values + distance)

    def take(self, rows: Positions) -> "LocationScale":
        return LocationScale(*(each[rows] for each in self))


class ConditionalDensity(TunesDefaults, LastColumnLearner):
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

    def _fit(self, rows: Rows) -> None:
        """Fit the three parts, and the marginal density that they imply."""
        located, weights = self.fit_parts(rows), rows.weights
        few = line.thinned(located.centres, weights, 1000)
        even = np.linspace(located.values.min(), located.values.max(), 60)
        self._doses = np.union1d(even, quantiles(located.values, weights, np.linspace(0, 1, 60)))
        everywhere = located.take(few)._replace(values=self._doses[:, None])
        shares = weights[few] / weights[few].sum()
        self._log_marginal = np.log(np.exp(self.log_density(everywhere)) @ shares)

    def predict(self, X: Any) -> Array:
        """Two columns: log f(A | X), and the weight f(A) / f(A | X) that unties A from X."""
        located = self.locate(X)
        conditional = self.log_density(located)
        marginal = np.interp(located.values, self._doses, self._log_marginal)
        return np.column_stack([conditional, self.capped(marginal - conditional)])

    def fit_parts(self, rows: Rows) -> LocationScale:
        """Fit the centre, the scale and the shape. Return the rows located as new ones would be."""
        values, weights = rows.values, rows.weights
        if not np.ptp(values[weights > 0]):
            raise ValueError(
                f"The treatment, X's last column, has one value in all {len(values)} sample(s)."
            )
        self._largest_ratio = largest_ratio(int(np.count_nonzero(weights)))
        learner = rows.learner(self.treatment_model, self.random_state)
        model = self.treatment_model_ = rows.fit(learner, values)
        centres = rows.held_out(learner, model, values, predict(model, rows.covariates))

        least = 1e-6 * centre_and_spread(values, weights)[1]
        sizes = np.maximum(np.abs(values - centres), least)
        self._unit = float(quantiles(sizes, weights, 0.5))
        # The logarithm of a residual near zero is noise. Padding calms it, and flattens the
        # regression by a known factor.
        padded = sizes / self._unit + 0.25
        self._gain = 1 / (weights @ (1 - 0.25 / padded))
        learner = rows.learner(self.scale_model, self.random_state)
        self.scale_model_ = rows.fit(learner, np.log(padded))
        logarithms = predict(self.scale_model_, rows.covariates)
        self._limits = quantiles(logarithms, weights, [0.002, 0.998])
        located = LocationScale(values, centres, self._scales(logarithms))
        self._shape = LogSpline(located.residuals, weights, effective_size(weights, rows.clusters))
        return located

    def locate(self, X: Any) -> LocationScale:
        covariates, values = split_last(X)
        scales = self._scales(predict(self.scale_model_, covariates))
        return LocationScale(values, predict(self.treatment_model_, covariates), scales)

    def log_density(self, located: LocationScale) -> Array:
        return self._shape.log_density(located.residuals) - np.log(located.scales)

    def capped(self, log_ratio: Array) -> Array:
        """A ratio of densities, no larger than the training rows could show one to be."""
        return np.exp(np.minimum(log_ratio, np.log(self._largest_ratio)))

    def _scales(self, logarithms: Array) -> Array:
        return self._unit * np.exp(self._gain * np.clip(logarithms, *self._limits))


def largest_ratio(count: int) -> float:
    """The cap on a ratio of densities learned from `count` rows. Its bias vanishes as they grow."""
    return max(10.0, float(np.sqrt(count) * np.log(count) / 4))
