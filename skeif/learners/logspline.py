"""A density whose logarithm is smooth enough to differentiate, and normal unless shown not to be."""

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from skeif.learners import line
from skeif.utils.arrays import Array
from skeif.utils.newton import NewtonStep, minimize
from skeif.utils.quantiles import centre_and_spread

N_POINTS = 200
N_PIECES = 20
PENALTIES = np.geomspace(1e8, 0.03, 14)
# Above Akaike's 2, as the slope of the log density is noisier than the log density.
PRICE_OF_A_PARAMETER = 4.0


class LogSpline:
    """A parabola plus Eilers and Marx's P-spline, fitted by likelihood to the log density of `values`.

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
