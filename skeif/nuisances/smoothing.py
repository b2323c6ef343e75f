"""A regression smoothed along one role, so that it has a slope even if it is made of steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from skeif.crossfit.fitted import Fitted, Settings
from skeif.data import Sample
from skeif.utils.arrays import Array
from skeif.utils.quantiles import centre_and_spread

NODES = 1.1 * np.arange(-4, 5)
COARSE = 0.02  # bandwidths between neighbouring values, from which a tree's steps distort the slope


def _kernel_weights() -> Array:
    """Weights at the nodes for K, −K′ and −(uK)′, where K is the Gaussian kernel of order four."""
    u, gaussian = NODES, 1.1 * np.exp(-(NODES**2) / 2) / np.sqrt(2 * np.pi)
    kernel, descent = gaussian * (3 - u**2) / 2, gaussian * (5 * u - u**3) / 2
    sampled = np.array([kernel, descent, u * descent - kernel])
    # The least change that makes them exact for a cubic, despite the sampling.
    powers = u ** np.arange(4)[:, None]
    wanted = np.array([[1.0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
    missing = np.linalg.solve((powers * gaussian) @ powers.T, (wanted - sampled @ powers.T).T)
    return sampled + missing.T @ (powers * gaussian)


KERNEL_WEIGHTS = _kernel_weights()


def spread_of(sample: Sample, role: str, values: Array) -> float:
    """A robust standard deviation of a role, which stays that of the rows given to `fit`."""
    return sample.chosen_in_fit(
        ("spread", role), lambda: centre_and_spread(values, sample.weights)[1]
    )


def knots_among(values: Array, bandwidth: float) -> Array | None:
    """Values that lie well apart, if the role is coarse or rows tie at an end of its range."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 2:
        return None
    is_coarse = 2 * len(levels) <= len(values) and np.median(np.diff(levels)) > COARSE * bandwidth
    if not is_coarse and counts[0] == counts[-1] == 1:
        return None
    middle, knots = np.median(values), [levels[0]]
    while knots[-1] < levels[-1]:
        step = max(bandwidth / 2, abs(knots[-1] - middle) / 8)  # few in a long tail
        following = levels[min(np.searchsorted(levels, knots[-1] + step), len(levels) - 1)]
        knots.append(following if following + step <= levels[-1] else levels[-1])
    return np.array(knots, float)


def _spline_through(
    function: Callable[[Array], Array], knots: Array, size: int
) -> Callable[[Array], Array]:
    """Each row's cubic spline through the function's values at the knots.

    A spline's own end is too noisy to continue. So beyond the knots it follows the best single
    cubic, and what that cubic leaves is reflected through the end point.
    """
    table = np.column_stack([function(np.full(size, knot)) for knot in knots])

    def powers(points: Array) -> Array:
        return np.vander((points - knots.mean()) / np.ptp(knots), min(4, len(knots)))

    cubic = np.linalg.pinv(powers(knots))
    rest = CubicSpline(knots, np.eye(len(knots)) - powers(knots) @ cubic)

    def spline(points: Array) -> Array:
        nearest = points.clip(knots[0], knots[-1])
        shares, beyond = rest((2 * nearest - points).clip(knots[0], knots[-1])), points != nearest
        shares[beyond] = 2 * rest(nearest[beyond]) - shares[beyond]
        return np.einsum("ij,ij->i", shares + powers(points) @ cubic, table)

    return spline


@dataclass(frozen=True, eq=False)
class Smoother:
    """μ̃(a) = ∫ K(u) μ(a + h(a) u) du, and its derivative. Cubics pass through unchanged.

    The bandwidth h narrows towards the ends of the role's range, so that the model is not asked
    about values that it may not take, such as a negative dose. The slope is that of μ̃ itself:
    use the two together, and the Riesz correction removes what smoothing has changed.

    A tree may step exactly at a value that many rows share, where a narrow kernel would find a huge
    slope. So for such a role, μ is read only at some of its values, the `knots`, and a cubic spline
    joins those. Then h need not narrow.

    `value` and `slope` are outputs for a `Nuisance`. Together they cost nine predictions, or one
    for each knot.
    """

    role: str
    values: Array
    bandwidth: float
    lower: float
    upper: float
    knots: Array | None = None

    @classmethod
    def along(cls, sample: Sample, role: str, values: Array) -> "Smoother":
        """For the feature called `role`, whose observed `values` cover all rows of `sample`."""

        def choose() -> tuple[Any, ...]:
            seen = values[sample.weights > 0]
            shrinkage = (sample.design.n_units / 1000) ** (-1 / 9)
            bandwidth = 0.5 * spread_of(sample, role, values) * shrinkage
            return bandwidth, seen.min(), seen.max(), knots_among(seen, bandwidth)

        return cls(role, values, *sample.chosen_in_fit(("smoother", role), choose))

    def value(self, fitted: Fitted) -> Array:
        """The smoothed prediction."""
        return self.read(fitted)[0]

    def slope(self, fitted: Fitted) -> Array:
        """The derivative of `value` in the role."""
        return self.read(fitted)[1]

    def read(
        self, fitted: Fitted, at: Settings | None = None, code: int | None = None
    ) -> tuple[Array, Array]:
        """Both, with the roles in `at` set. With `code`, they are of that class's probability."""
        settings = dict(at or {})
        model = fitted.predict if code is None else partial(fitted.probability, code)

        def both() -> tuple[Array, Array]:
            everywhere = np.full(len(self.values), settings.get(self.role, self.values), float)

            def predict(points: Array) -> Array:
                everywhere[fitted.rows] = points
                return model(settings | {self.role: everywhere})

            return self.smooth(predict, everywhere[fitted.rows])

        return both() if at else fitted.once(("smoothed", self.role, code), both)

    def smooth(self, function: Callable[[Array], Array], points: Array) -> tuple[Array, Array]:
        """The smoothed value and slope at `points` of any function of an array of that shape."""
        width, widening = self._widths(points)
        if self.knots is not None:
            function = _spline_through(function, self.knots, len(points))
        middle = function(points)
        sums = np.zeros((3, len(points)))
        for node, weights in zip(NODES, KERNEL_WEIGHTS.T, strict=True):
            if node:
                sums += weights[:, None] * (function(points + node * width) - middle)
        return middle + sums[0], (sums[1] + widening * sums[2]) / width

    def _widths(self, points: Array) -> tuple[Array, Array]:
        """h and h′: a soft minimum of the bandwidth and the room to either end."""
        if self.knots is not None:
            return np.full(len(points), self.bandwidth), np.zeros(len(points))
        least = 1e-3 * self.bandwidth
        below, above = (
            (np.maximum(room, 0) / NODES[-1] + least) / self.bandwidth
            for room in (points - self.lower, self.upper - points)
        )
        share = (1 + below**-4 + above**-4) ** -0.25
        pull = (points > self.lower) * below**-5 - (points < self.upper) * above**-5
        return self.bandwidth * share, share**5 * pull / NODES[-1]
