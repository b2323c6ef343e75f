"""The bandwidths of least mean squared error, after Calonico, Cattaneo, Farrell and Titiunik (2019).

The best width for a jump in one coefficient depends on the next higher one. So a quartic through
all rows gives the width for a cubic, that gives the parabola's, and that the line's.
"""

import numpy as np

from skeif.estimands.discontinuity.sides import AroundCutoff, Polynomial
from skeif.utils.arrays import Array
from skeif.utils.quantiles import centre_and_spread

RULE_OF_THUMB = 2.576  # Silverman's constant, for a triangular kernel
PILOT_VALUES = 10  # on each side, for the fits that only serve to choose a width
# An estimated bias may be near zero by accident, so this many times its variance is added to its
# square (Imbens and Kalyanaraman).
CAUTION = 3


def pilot_width(sample: AroundCutoff) -> float:
    """From the running variable alone. Tied rows count once, since they fill no gap."""
    spread = centre_and_spread(sample.offsets, sample.weights)[1]
    width = RULE_OF_THUMB * spread * sample.n_values**-0.2
    return within_data(sample, width, PILOT_VALUES)


def within_data(sample: AroundCutoff, width: float, count: int) -> float:
    """No wider than the rows reach, but wide enough for `count` values on each side."""
    widest = max(side.distances[-1] for side in sample.sides)
    return max(float(np.fmin(width, widest)), sample.reach(count))


def choose_bandwidths(sample: AroundCutoff, values: Array, pilot: float) -> tuple[float, float]:
    """That of the lines, and that of the parabolas which estimate their bias."""
    if min(len(side.values) for side in sample.sides) < 6:  # too few to show a quartic
        return sample.reach(5), sample.reach(5)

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
        return within_data(sample, pilot * ratio ** (1 / (rising + falling)), count)

    cubic = best(3, 3, [side.distances[-1] for side in sample.sides], 0, PILOT_VALUES)
    parabola = best(2, 2, [cubic, cubic], CAUTION, 5)
    return best(1, 0, [parabola, parabola], CAUTION, 3), parabola
