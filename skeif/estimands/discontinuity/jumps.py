"""The jump of a regression at the cutoff, after Calonico, Cattaneo and Titiunik (2014)."""

from typing import Any

import numpy as np

from skeif.design.leverage import Slope
from skeif.estimands.discontinuity.sides import AroundCutoff, Polynomial
from skeif.inference import Estimate
from skeif.inference.estimate import localised, with_sources
from skeif.utils.arrays import Array


class Jump:
    """The gap between two local lines, less the bias that two local parabolas show in it.

    Both are weighted sums of the outcomes. `shares` holds the weights of the corrected gap, so
    their squares count the noise of the correction as well.
    """

    def __init__(self, sample: AroundCutoff, width: float, bias_width: float) -> None:
        self.sample, self.parabolas = sample, []
        self.line_shares, self.shares = np.zeros((2, len(sample)))
        for side in sample.sides:
            line = Polynomial(side, 1, width, reach=bias_width)
            parabola = Polynomial(side, 2, bias_width, reach=width)
            level = line.shares(0)
            self.line_shares[line.rows] = side.sign * level
            self.shares[line.rows] = side.sign * (level - line.bias(0) * parabola.shares(2))
            self.parabolas.append(parabola)

    def conventional(self, values: Array) -> np.float64:
        return np.float64(self.line_shares @ values)

    def corrected(self, values: Array) -> Estimate:
        sample, residuals = self.sample, np.zeros(len(values))
        for parabola in self.parabolas:
            residuals[parabola.rows] = parabola.residuals(values[parabola.rows])
        influence = len(sample) * self.shares * residuals  # the shares hold the sampling weights
        jump = localised(Estimate(self.shares @ values, influence, rows=sample.design, null=0))
        leverage = Slope.of_sum(sample.design, self.shares, self._fitted)
        return with_sources(jump, {leverage: np.ones(1)} if leverage else {})

    def noise(self, values: Array) -> Any:
        """Roughly the variance of the corrected jump."""
        terms = [
            (p.rows, self.shares[p.rows] * p.residuals(values[p.rows])) for p in self.parabolas
        ]
        return self.sample.variance(terms)

    def _fitted(self) -> Array:
        """For each unit, s′Hs: s holds its rows' shares, and H is the parabolas' hat matrix."""
        units = self.sample.design.units
        found = np.zeros(units.max() + 1)
        for parabola in self.parabolas:
            own, shares = units[parabola.rows], self.shares[parabola.rows]
            left, right = (
                np.array([np.bincount(own, each * p, len(found)) for p in parabola.powers.T])
                for each in (shares, shares * parabola.kernel)
            )
            found += (left * (parabola.inverse @ right)).sum(axis=0)
        return found
