"""A kernel density estimate of one variable that chooses its own bandwidth, scale and edges."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.fft import dct, idct
from sklearn.base import DensityMixin
from sklearn.utils import check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from skeif.learners import line
from skeif.learners.last_column import LastColumnLearner, Rows
from skeif.utils.arrays import Array, Positions, effective_size
from skeif.utils.quantiles import centre_and_spread

N_FOLDS = 5
MAX_MEAN_COPIES = 5


@dataclass(frozen=True)
class Axis:
    """`size` equal cells from `lower` to `upper` on the scale asinh((value − origin) / unit).

    That scale is straight near the origin and logarithmic far from it, so one bandwidth on it
    is a wider one in the tails. The kernel is reflected at both ends.
    """

    origin: float
    unit: float
    lower: float
    upper: float
    size: int

    @property
    def step(self) -> float:
        return (self.upper - self.lower) / self.size

    @property
    def widths(self) -> Array:
        """Of the cells, in the units of the values."""
        return self.unit * np.diff(np.sinh(np.linspace(self.lower, self.upper, self.size + 1)))

    def positions(self, values: Array) -> Array:
        """In cells, counted from the middle of the first."""
        return (np.arcsinh((values - self.origin) / self.unit) - self.lower) / self.step - 0.5


class KernelDensity(DensityMixin, LastColumnLearner):
    """The density of one continuous variable, in time linear in the rows but for a sort.

    The rows are binned and convolved with a Gaussian kernel, and the result is multiplied by the
    smoothed ratio of the data to itself. That leaves a bias of the order of the bandwidth's fourth
    power, in a density that stays positive. Cross-validation of the integrated squared error
    chooses the bandwidth, how much to compress long tails, and whether the support has edges.

    Parameters
    ----------
    adjust : float, default 1.0
        Multiplies the chosen bandwidth. Below 1, the estimate is less biased and more noisy.

    Attributes
    ----------
    bandwidth_ : float
        The kernel's standard deviation at the median, in the variable's units.
    n_features_in_ : int
        Always 1.

    Examples
    --------
    >>> import numpy as np
    >>> from skeif.learners import KernelDensity
    >>> values = np.random.default_rng(0).exponential(size=(20_000, 1))
    >>> np.exp(KernelDensity().fit(values).score_samples([[-1.0], [0.1], [1.0]])).round(1)
    array([0. , 0.9, 0.4])
    """

    def __init__(self, *, adjust: float = 1.0) -> None:
        self.adjust = adjust

    def _fit(self, rows: Rows) -> None:
        check_scalar(self.adjust, "adjust", Real, min_val=0, include_boundaries="neither")
        _, values, weights, _, clusters = rows.take(np.flatnonzero(rows.weights))
        clusters = None if clusters is None else pd.factorize(clusters)[0]
        if not np.ptp(values):
            raise ValueError(
                f"A density needs at least two distinct values, got {len(values)} sample(s) of one."
            )
        self._centre, self._spread = centre_and_spread(values, weights)
        # With the longer tail always on the right, mirrored data give the mirrored density.
        self._sign = 1.0 if weights @ (values - self._centre) >= 0 else -1.0
        values = self._standardised(values)
        distinct, ties = np.unique(values, return_inverse=True)
        resolution = 0.0
        if len(values) > MAX_MEAN_COPIES * len(distinct):  # rounded: do not resolve the rounding
            resolution = float(np.median(np.diff(distinct)))
        elif clusters is None:  # copies of a row must be held out together
            clusters = ties
        ranks = line.unit_ranks(values, clusters)
        if not ranks.any():
            ranks = ties
        folds = (np.random.default_rng(0).permutation(ranks.max() + 1) % N_FOLDS)[ranks]

        units = effective_size(weights, ranks)
        tried = (_try(axis, values, weights, folds, resolution) for axis in _axes(values, units))
        _, width, self._axis, mass = min(tried, key=lambda each: each[0])
        self._cells = _smooth(mass, np.array(max(width * self.adjust, 1.0)))
        self._stray_share = 0.25 / units
        cell = self._axis.step * np.hypot(self._axis.unit, self._axis.origin) * self._spread
        self.bandwidth_ = float(max(width * self.adjust, 1.0) * cell)

    def score_samples(self, X: Any) -> Array:
        """The logarithm of the density at each row of X, which is finite everywhere."""
        check_is_fitted(self)
        values, axis = self._standardised(self._split(X, reset=False)[1]), self._axis
        positions = axis.positions(values)
        inside = (positions >= -0.5) & (positions <= axis.size - 0.5)
        stretch = axis.step * np.hypot(axis.unit, values - axis.origin)
        density = inside * np.interp(positions, np.arange(axis.size), self._cells) / stretch
        # No sample rules a value out, so a fraction of one row is spread as a Cauchy distribution.
        stray = np.log(self._stray_share / np.pi) - 2 * np.log(np.hypot(1, values))
        with np.errstate(divide="ignore"):
            logarithm = np.logaddexp(np.log((1 - self._stray_share) * density), stray)
        return logarithm - np.log(self._spread)

    def score(self, X: Any, y: None = None) -> float:
        """The mean log density of the rows of X."""
        return float(self.score_samples(X).mean())

    def _standardised(self, values: Array) -> Array:
        return self._sign * (values - self._centre) / self._spread

    def _split(self, X: Any, reset: bool = True) -> tuple[Array, Array]:
        table = validate_data(self, X, reset=reset, dtype=np.float64)
        if table.shape[1] != 1:
            raise ValueError(
                f"KernelDensity takes one column, but X has {table.shape[1]}. For a joint density "
                "use scikit-learn's KernelDensity or GaussianMixture."
            )
        return table[:, :0], table[:, 0]


def _axes(values: Array, units: float) -> Iterator[Axis]:
    """The candidates for standardised values, the plainest first."""
    ordered = np.sort(values)
    few = min(10, len(values) - 1)
    lowest, highest = ordered[0], ordered[-1]
    gaps = (ordered[few] - lowest) / few, (highest - ordered[-1 - few]) / few
    # An edge is tried only where the rows are still dense at the extreme. It lies a gap beyond.
    edges = [[False, True] if gap * len(values) < 12 else [False] for gap in gaps]
    size = 512 if units < 5_000 else 4096
    scales = [(0.0, 4.0), (0.0, 0.7)]
    if edges[0][-1] and lowest < 0:
        scales.append((lowest, -0.15 * lowest))
    for (origin, unit), hard_lower, hard_upper in product(scales, edges[0], edges[1]):
        lower, upper = np.arcsinh((np.array([lowest - gaps[0], highest + gaps[1]]) - origin) / unit)
        margin = 0.2 * (upper - lower)
        yield Axis(
            origin, unit, lower - margin * (not hard_lower), upper + margin * (not hard_upper), size
        )


def _try(
    axis: Axis, values: Array, weights: Array, folds: Positions, resolution: float
) -> tuple[float, float, Axis, Array]:
    """Least-squares cross-validation on an axis: the least loss, its bandwidth in cells, the bins."""
    positions = np.clip(axis.positions(values), 0, axis.size - 1) + folds * axis.size
    held_out = line.bin_linearly(positions, weights, N_FOLDS * axis.size).reshape(N_FOLDS, -1)
    mass, shares = held_out.sum(axis=0), held_out.sum(axis=1)
    narrowest = np.clip(resolution / axis.widths[mass > 0].min(), 1.5, axis.size / 8)
    widths = np.geomspace(narrowest, axis.size / 4, 16 if axis.size < 1000 else 24)
    cells = _smooth(mass - held_out, widths[:, None, None])
    # ∫f² − 2 mean f(held-out rows), which is the integrated squared error up to a constant.
    losses = (cells * (shares[:, None] * cells - 2 * held_out) / axis.widths).sum(axis=(1, 2))
    # Cross-validation errs towards a narrow kernel, so a wider one wins all near ties.
    noise = 2 * (cells**2 / axis.widths).sum(axis=2).mean(axis=1).min() * (weights @ weights)
    best = int(np.argmin(losses - noise * np.log(widths)))
    return float(losses[best]), float(widths[best]), axis, mass


def _smooth(mass: Array, widths: Array) -> Array:
    """Each cell's share for kernels of `widths` cells, corrected as by Jones, Linton and Nielsen."""
    size = mass.shape[-1]
    damping = np.exp(-0.5 * (np.pi * np.arange(size) / size * widths) ** 2)
    pilot = np.maximum(idct(damping * dct(mass)), 1e-12)
    cells = pilot * np.maximum(idct(damping * dct(mass / pilot)), 1e-12)
    return cells / cells.sum(axis=-1, keepdims=True)
