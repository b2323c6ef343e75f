"""The terms of a strategy's recursion, stage by stage, and the units that follow it, with weights.

A period is one stage or, if events can come midway, two: up to its outcome, and on to the next row.
"""

from collections.abc import Hashable, Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skeif.crossfit import Predictions
from skeif.estimands.strategies.periods import Period, Rows
from skeif.nuisances.propensity import automatic_floor
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, Mask, Positions, two_values


class Followers(NamedTuple):
    """The `units` that follow a strategy through one stage. Arrays are (stages from it on, units)."""

    units: Positions
    followed: Mask  # through this stage and all before it
    probability: Array  # of that
    floor: Array

    @property
    def weights(self) -> Array:
        """r_t···r_k, with the floor on the product of the probabilities."""
        return self.followed / np.maximum(self.probability, self.floor)


class Stages:
    """One strategy's `Stage`s for some units, as arrays of (stages, units). Y is the last Q.

    They end with the outcome of the period `end`. Each period's Z sums over all later stages. One by
    one, they would take most of a long fit.
    """

    def __init__(
        self, periods: Sequence[Period], strategy: Hashable, end: int, units: Rows = slice(None)
    ) -> None:
        self.periods, self.strategy, self.end, self._units = periods, strategy, end, units
        self.sample, self.per_period = periods[0].sample, 1 + periods[0].sample.histories.of_events
        self._sample_weights, self.y = self.sample.weights[units], self.sample.histories.y_at(end)
        self._first = self.per_period * end + 1  # the last period has one stage
        shape = self._first, len(self._sample_weights)
        self.regression = np.empty((shape[0] + 1, shape[1]))
        self.regression[-1] = np.nan_to_num(self.y[units])  # a missing one has no weight
        self.probability = np.empty(shape)
        self.follows, self.at_risk = np.empty((2, *shape), bool)
        self._modifies = any(each.kind == "modified" for each in self.sample.assigned[strategy])
        self.as_treated = np.empty(shape) if self._modifies else self.regression[:-1]
        self.support = np.empty(shape) if self._modifies else self.probability
        self.known = np.empty(shape) if self.sample.known else None

    def read(self, predicted: Predictions, since: int = 0) -> None:
        """Fill in the stages that are still empty, back to the period `since`."""
        for period in self.periods[since : ceil(self._first / self.per_period)][::-1]:
            for stage in period.stages(self.strategy, self.end, predicted, self._units)[::-1]:
                self._first -= 1
                for name, values in stage._asdict().items():
                    if (held := getattr(self, name)) is not None:
                        held[self._first] = values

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

        def product(factors: Array) -> Array:
            own = factors[start : start + len(followed), units]
            return np.cumprod(np.where(followed, own, 1.0), axis=0)

        # What the design gives is exact, so the floor is on the rest of the product.
        known: Any = 1.0 if self.known is None else product(self.known)
        floor = np.full(len(followed), 0.0 if isinstance(clip, str) else clip or 0.0)
        if isinstance(clip, str):
            shares = (followed / known) @ weights[units] / weights[at_risk].sum()
            floor = automatic_floor(shares, followed.sum(axis=1))
        return Followers(units, followed, product(self.probability), floor[:, None] * known)

    def weights(self) -> Array:
        """r_1···r_t times the sampling weight, for every stage and unit."""
        followers, weights = self.followers(), np.zeros(self.follows.shape)
        weights[: len(followers.floor), followers.units] = followers.weights
        return weights * self._sample_weights

    def target(self, bounded: bool = True) -> None:
        """Longitudinal TMLE: from the last stage back, move each Q until its correction vanishes."""
        q, bounds = self.regression, (0.0, 1.0) if self.per_period > 1 else two_values(self.y)
        bounds = bounds if bounded else None
        for t, weight in reversed(list(enumerate(self.weights() * self.at_risk))):
            readings = [self.as_treated[t], *[q[t]] * self._modifies]
            if not weight.any():
                moved = np.clip(readings, *(bounds or (-np.inf, np.inf)))
            elif np.isfinite(weight).all():
                weight = np.pad(weight, (0, len(weight) * self._modifies))
                target = np.tile(q[t + 1], len(readings))
                moved = fluctuate(np.concatenate(readings), target, weight, bounds=bounds)
                moved = np.where(self.at_risk[t], moved.reshape(len(readings), -1), readings)
            else:
                continue
            self.as_treated[t], q[t] = moved[0], moved[-1]


def followers_table(strategies: Sequence[Stages]) -> pd.DataFrame:
    """`followers_`: a row for each strategy, period and unit at risk that has followed so far."""
    sample, parts = strategies[0].sample, []
    names = pd.Index(list(sample.assigned), dtype=object, tupleize_cols=False)
    for code, stages in enumerate(strategies):
        units, followed, probability, floor = followers = stages.followers()
        # A period with two stages is shown at its first, where its outcome is seen.
        shown = (followed & stages.at_risk[: len(floor), units])[:: stages.per_period]
        period, column = np.nonzero(shown)
        own = stages.per_period * period, column
        columns = {
            "strategy": pd.Categorical.from_codes(np.full(len(period), code), names),
            "period": pd.Categorical.from_codes(
                period, pd.Index(sample.panel.periods), ordered=True
            ),
            "propensity": probability[own],
            "clipped": (probability < floor)[own],
            "weight": (followers.weights * sample.weights[units])[own],
        }
        parts.append(pd.DataFrame(columns, index=sample.panel.units[units[column]]))
    return pd.concat(parts)
