"""The terms of a strategy's recursion, stage by stage, and the weights of the units that follow it.

A period is one stage or, if events can come midway, two: up to its outcome, and on to the next row.
"""

from collections.abc import Hashable, Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from skeif.crossfit import Predictions
from skeif.estimands.strategies.periods import Period, Rows
from skeif.nuisances.propensity import automatic_floor
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, Mask, Positions


class Followers(NamedTuple):
    """The `units` that follow a strategy through one stage. Arrays are (stages from it on, units)."""

    units: Positions
    followed: Mask  # through this stage and all before it
    probability: Array  # of that
    floor: Array

    @property
    def weights(self) -> Array:
        """r_t···r_k, with the floor on the product of the probabilities."""
        return self.followed / np.maximum(self.probability, self.floor[:, None])


class Stages:
    """One strategy's `Stage`s for some units, as arrays of (stages, units). Y is the last Q.

    Each period's Z sums over all later stages. One by one, they would take most of a long fit.
    """

    def __init__(self, periods: Sequence[Period], strategy: Hashable, units: Rows) -> None:
        self.periods, self.strategy, self._units = periods, strategy, units
        self.sample, self.per_period = periods[0].sample, 1 + periods[0].sample.histories.of_events
        self._sample_weights = self.sample.weights[units]
        self._first = self.per_period * (len(periods) - 1) + 1  # the last period has one stage
        shape = self._first, len(self._sample_weights)
        self.regression = np.empty((shape[0] + 1, shape[1]))
        self.regression[-1] = np.nan_to_num(self.sample.y[units])  # a missing one has no weight
        self.probability = np.empty(shape)
        self.follows, self.at_risk = np.empty((2, *shape), bool)

    def read(self, predicted: Predictions, since: int = 0) -> None:
        """Fill in the stages that are still empty, back to the period `since`."""
        for period in self.periods[since : ceil(self._first / self.per_period)][::-1]:
            for stage in period.stages(self.strategy, predicted, self._units)[::-1]:
                t = self._first = self._first - 1
                self.regression[t], self.follows[t], self.probability[t], self.at_risk[t] = stage

    def followers(self, start: int = 0) -> Followers:
        """Who follows the strategy from the stage `start` on, for as long as anyone does."""
        at_risk, weights, clip = (
            self.at_risk[start],
            self._sample_weights,
            self.periods[0].arms.clip,
        )
        units = np.flatnonzero(at_risk & self.follows[start] & (weights > 0))
        followed = np.logical_and.accumulate(self.follows[start:, units])
        followed = followed[followed.any(axis=1)]
        if isinstance(clip, str):
            shares = followed @ weights[units] / weights[at_risk].sum()
            floor = automatic_floor(shares, followed.sum(axis=1))
        else:
            floor = np.full(len(followed), clip or 0.0)
        factors = np.where(followed, self.probability[start : start + len(followed), units], 1.0)
        return Followers(units, followed, np.cumprod(factors, axis=0), floor)

    def weights(self) -> Array:
        """r_1···r_t times the sampling weight, for every stage and unit."""
        followers, weights = self.followers(), np.zeros(self.follows.shape)
        weights[: len(followers.floor), followers.units] = followers.weights
        return weights * self._sample_weights

    def target(self) -> None:
        """Longitudinal TMLE: from the last stage back, move each Q until its correction vanishes."""
        q, bounds = self.regression, (0.0, 1.0) if self.per_period > 1 else self.sample.bounds
        for t, weight in reversed(list(enumerate(self.weights() * self.at_risk))):
            if not weight.any():
                q[t] = np.clip(q[t], *(bounds or (-np.inf, np.inf)))
            elif np.isfinite(weight).all():
                moved = fluctuate(q[t], q[t + 1], weight, bounds=bounds)
                q[t] = np.where(self.at_risk[t], moved, q[t])
