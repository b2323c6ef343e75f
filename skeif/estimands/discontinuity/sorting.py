"""The test for sorting: a jump in the running variable's density (Cattaneo, Jansson and Ma, 2020).

On each side the density is the slope of a local polynomial through the empirical distribution
function. That slope is a mean over the rows, so the design gives its standard error. The test uses
a cubic, at the width that suits a parabola, which leaves its bias small beside its noise.
"""

import numpy as np

from skeif.estimands.discontinuity.bandwidths import PILOT_VALUES, within_data
from skeif.estimands.discontinuity.sides import SIDES, AroundCutoff, Polynomial, Side
from skeif.inference import Estimate
from skeif.utils.arrays import Array, Positions
from skeif.utils.quantiles import centre_and_spread

FEWEST_VALUES = 5  # on each side, since a cubic passes through any four
LEAST_VALUES = 20  # within the width, where a side has them
PILOT = 4.0  # standard deviations of the running variable, times n^(−1/7)


def densities(sample: AroundCutoff) -> Estimate | None:
    """The density just below the cutoff and just above it, or None if the values are too few."""
    if min(len(side.values) for side in sample.sides) < FEWEST_VALUES:
        return None
    width, found = _choose_width(sample), {}
    for name, side in zip(SIDES, sample.sides, strict=True):
        rows, terms = _terms(side, Polynomial(side, 3, width), 1)
        values = np.zeros(len(sample))
        values[rows] = terms
        found[name] = sample.mean(values)
    return Estimate.stack(found)


def _terms(side: Side, polynomial: Polynomial, power: int) -> tuple[Positions, Array]:
    """Some rows and their terms, whose weighted mean over the sample is that coefficient.

    A row raises the distribution function beyond it, and by half at its own value.
    """
    starts = side.starts[side.starts < len(polynomial.rows)]
    shares = np.add.reduceat(polynomial.shares(power), starts)
    beyond = side.sign * (shares / 2 - shares.cumsum())  # all the shares sum to zero
    return polynomial.rows, np.repeat(beyond, np.diff(starts, append=len(polynomial.rows)))


def _choose_width(sample: AroundCutoff) -> float:
    """That of the least squared error of the two parabolas' slopes, with their bias from cubics."""
    spread = centre_and_spread(sample.offsets, sample.weights)[1]
    count = max(sample.design.n_units, sample.n_values)
    pilot = within_data(sample, PILOT * spread * count ** (-1 / 7), PILOT_VALUES)
    variance = squared_bias = 0.0
    for side in sample.sides:
        parabola = Polynomial(side, 2, pilot)
        rows, slope = _terms(side, parabola, 1)
        bias = parabola.bias(1) * _terms(side, Polynomial(side, 3, pilot), 3)[1]
        weights = sample.weights[rows]
        variance += sample.variance([(rows, weights * slope)])
        squared_bias += (weights @ bias) ** 2 + sample.variance([(rows, weights * bias)])
    width = pilot * (variance / (4 * squared_bias)) ** 0.2
    return within_data(sample, width, LEAST_VALUES if count == sample.n_values else PILOT_VALUES)
