"""The bandwidths of least mean squared error, after Calonico, Cattaneo, Farrell and Titiunik (2019).

The best width for a jump in one coefficient depends on the next higher one. So a quartic through
all rows gives the width for a cubic, that gives the parabola's, and that the line's.
"""

from collections.abc import Mapping

import numpy as np

from skeif.estimands.discontinuity.jumps import Jump
from skeif.estimands.discontinuity.sides import AroundCutoff, Polynomial
from skeif.utils.arrays import Array
from skeif.utils.quantiles import centre_and_spread

RULE_OF_THUMB = 2.576  # Silverman's constant, for a triangular kernel
# The fewest values on each side, for the lines, the parabolas, and the fits that only choose a width.
LINE_VALUES, PARABOLA_VALUES, PILOT_VALUES = 3, 5, 10
MOST_NARROWING = 0.8
# An estimated bias may be near zero by accident, so this many times its variance is added to its
# square (Imbens and Kalyanaraman).
CAUTION = 3


def _pilot_width(sample: AroundCutoff) -> float:
    """From the running variable alone. Tied rows count once, since they fill no gap."""
    spread = centre_and_spread(sample.offsets, sample.weights)[1]
    width = RULE_OF_THUMB * spread * sample.n_values**-0.2
    return within_data(sample, width, PILOT_VALUES)


def within_data(sample: AroundCutoff, width: float, count: int) -> float:
    """No wider than the rows reach, but wide enough for `count` values on each side."""
    widest = max(side.distances[-1] for side in sample.sides)
    return max(float(np.fmin(width, widest)), sample.reach(count))


def choose_bandwidths(sample: AroundCutoff, adjusted: Mapping[str, Array]) -> tuple[float, float]:
    """That of the lines, and that of the parabolas which estimate their bias."""
    least = sample.reach(PARABOLA_VALUES)
    if min(len(side.values) for side in sample.sides) < 6:  # too few to show a quartic
        return least, least
    pilot = _pilot_width(sample)
    rough, values, unadjusted = Jump(sample, pilot, pilot), adjusted["outcome"], sample.y
    # A ratio's error is that of the jump in Y − ψA. Under one-sided compliance it is usual to take
    # the outcome's own bandwidth.
    if "treatment" in adjusted and all(sample.treatment_varies):
        ratio = rough.conventional(values) / rough.conventional(adjusted["treatment"])
        if np.isfinite(ratio):
            values = values - ratio * adjusted["treatment"]
            unadjusted = unadjusted - ratio * sample["treatment"].values
    width, bias_width = _of_least_error(sample, values, pilot)
    # Covariates take noise away, and leave the bias that the parabolas miss. So that the interval
    # still covers, some of what they gain is spent on narrower parabolas.
    narrowing = np.fmax(np.cbrt(rough.noise(values) / rough.noise(unadjusted)), MOST_NARROWING)
    return width, min(bias_width, max(float(narrowing * bias_width), width, least))


def _of_least_error(sample: AroundCutoff, values: Array, pilot: float) -> tuple[float, float]:
    def best(degree: int, power: int, widths: list[float], caution: float, count: int) -> float:
        """For the jump in one coefficient, with its bias from the next degree at `widths`."""
        bias, noise, bias_noise = 0.0, [], []
        for side, width in zip(sample.sides, widths, strict=True):
            own, higher = Polynomial(side, degree, pilot), Polynomial(side, degree + 1, width)
            shares = side.sign * own.bias(power) * higher.shares(degree + 1)
            bias += float(shares @ values[higher.rows])
            noise.append(
                (own.rows, side.sign * own.shares(power) * own.residuals(values[own.rows]))
            )
            bias_noise.append((higher.rows, shares * higher.residuals(values[higher.rows])))
        # At r times the pilot, the error is bias² · r^rising + variance / r^falling.
        rising, falling = 2 * (degree + 1 - power), 2 * power + 1
        squared_bias = bias**2 + caution * sample.variance(bias_noise)
        ratio = np.divide(falling * sample.variance(noise), rising * squared_bias)
        ratio = ratio if ratio > 0 else 1.0  # as for an event that never happens within the pilot
        return within_data(sample, pilot * ratio ** (1 / (rising + falling)), count)

    cubic = best(3, 3, [side.distances[-1] for side in sample.sides], 0, PILOT_VALUES)
    parabola = best(2, 2, [cubic, cubic], CAUTION, PARABOLA_VALUES)
    return best(1, 0, [parabola, parabola], CAUTION, LINE_VALUES), parabola
