"""The density of a table's last column given the others: a centre, a scale and a shape."""

from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from skeif.learners import line
from skeif.learners.last_column import LastColumnLearner, Rows, predict, split_last
from skeif.learners.tuning import TunesDefaults
from skeif.utils.arrays import Array, Positions, effective_size
from skeif.utils.newton import NewtonStep, minimize
from skeif.utils.quantiles import centre_and_spread, quantiles

N_POINTS = 200
N_PIECES = 20
PENALTIES = np.geomspace(1e8, 0.03, 14)
# Above Akaike's 2, as the slope of the log density is noisier than the log density.
PRICE_OF_A_PARAMETER = 4.0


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


class LogSpline:
    """A parabola plus Eilers and Marx's P-spline, fitted by likelihood to the log density of `values`.

    It is smooth enough to differentiate, and normal unless shown not to be.
    `units` is the effective number of independent rows.
    """

    def __init__(self, values: Array, weights: Array, units: float) -> None:
        self.centre, self.spread = centre_and_spread(values, weights)
        self.spread = self.spread or 1.0
        self.stray_share = 0.5 / units
        kept = weights > 0
        compressed = line.arcsinh((values[kept] - self.centre) / self.spread)
        points = np.linspace(compressed.min() - 0.25, compressed.max() + 0.25, N_POINTS)
        step = points[1] - points[0]
        shares = line.bin_linearly((compressed - points[0]) / step, weights[kept], N_POINTS)
        self.first, self.step = points[0], step
        self.ends = np.sinh(points[[0, -1]])
        log_widths = np.log(step * np.cosh(points))
        log_shares = _fit(np.sinh(points), log_widths, units * shares / shares.sum())
        self.curve = CubicSpline(np.sinh(points), log_shares - log_widths)
        self.decay = np.maximum(self.curve(self.ends, 1) * [1, -1], 1.0)

    def log_density(self, values: Array) -> Array:
        values = (values - self.centre) / self.spread
        within = np.clip(values, *self.ends)
        beyond = np.abs(values - within) * np.where(values < within, *self.decay)
        # The pieces are even on the compressed scale, which spares the spline its search for them:
        # SciPy takes 1.5 times as long for 100,000 values.
        place = np.nan_to_num((line.arcsinh(within) - self.first) / self.step, copy=False)
        piece = place.astype(np.intp).clip(0, N_POINTS - 2)
        within -= self.curve.x[piece]
        height = self.curve.c[0][piece]
        for coefficients in self.curve.c[1:]:
            height = height * within + coefficients[piece]
        # A fraction of one row is spread as a Cauchy distribution, so that ratios stay bounded.
        stray = self.stray_share / np.pi / (1 + np.minimum(np.abs(values), 1e100) ** 2)
        return np.log(np.exp(height - beyond) + stray) - np.log(self.spread)


def _fit(points: Array, log_widths: Array, counts: Array) -> Array:
    """The log share of each point, under the penalty with the best information criterion."""
    knots = np.arange(-3.0, N_PIECES + 4)
    splines = BSpline.design_matrix(np.linspace(0, N_PIECES, N_POINTS), knots, 3).toarray()
    reach = np.abs(points).max()
    basis = np.column_stack([points / reach, (points / reach) ** 2, splines])
    wiggles = np.diff(np.eye(splines.shape[1]), 4, axis=0)
    roughness = np.zeros((basis.shape[1],) * 2)
    roughness[2:, 2:] = wiggles.T @ wiggles + 1e-6 * np.eye(splines.shape[1])
    total = counts.sum()

    def log_shares(coefficients: Array) -> Array:
        heights = basis @ coefficients + log_widths
        return heights - np.logaddexp.reduce(heights)

    def cost(point: Array) -> float:
        return float(point @ penalty @ point / 2 - counts @ log_shares(point))

    def propose(point: Array) -> NewtonStep | None:
        shares = np.exp(log_shares(point))
        centred = basis - shares @ basis
        information[:] = total * (centred.T * shares) @ centred
        score = centred.T @ counts - penalty @ point
        change = np.linalg.solve(information + penalty, score)
        gain = float(change @ score)
        if gain < 1e-8:
            return None
        return NewtonStep(change, gain, lambda t: cost(point + t * change), gain)

    coefficients, information = np.zeros(basis.shape[1]), np.empty_like(roughness)
    coefficients[1] = -0.5 * reach**2 * total / max(counts @ points**2, 0.1 * total)
    fits = []
    for strength in PENALTIES:
        penalty = strength * roughness + 1e-12 * np.eye(len(roughness))
        minimize(propose, coefficients, max_steps=50, tolerance=1e-8)
        freedom = np.trace(np.linalg.solve(information + penalty, information))
        fitted = log_shares(coefficients)
        fits.append((PRICE_OF_A_PARAMETER * freedom - 2 * counts @ fitted, fitted))
    return min(fits, key=lambda each: each[0])[1]
