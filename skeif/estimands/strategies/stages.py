"""The terms of a strategy's recursion, stage by stage, and the units that follow it, with weights.

A period is one stage or, if events can come midway, two: up to its outcome, and on to the next row.
"""

from collections.abc import Hashable, Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd

from skeif.crossfit import Predictions
from skeif.estimands.strategies.periods import Period, Rows
from skeif.exceptions import OverlapWarning, warn
from skeif.nuisances.propensity import automatic_floor
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, Mask, Positions, effective_size

FEW_FOLLOWERS = 20  # in effective size: below it, the standard error is itself a guess
FEW_CLUSTERS = 10
UNLIKELY = 0.02  # of the usual probability of following through a period
# Shares of the population: for which a stage is impossible, unlikely, and that no follower stands for.
MOST_IMPOSSIBLE, MOST_UNLIKELY, MOST_UNREPRESENTED = 0.02, 0.05, 0.25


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
            "clipped": (probability < floor[:, None])[own],
            "weight": (followers.weights * sample.weights[units])[own],
        }
        parts.append(pd.DataFrame(columns, index=sample.panel.units[units[column]]))
    return pd.concat(parts)


def warn_of_support(strategies: Sequence[Stages]) -> None:
    """Warn once, with the first period in which each strategy lacks support."""
    found = [
        f"The support of the strategy {stages.strategy!r} runs out in period {text}."
        for stages in strategies
        if (text := _shortfall(stages))
    ]
    if found:
        warn(
            f"Weak overlap. {' '.join(found)} From there the estimate rests on extrapolation by the "
            "outcome model, and its interval may be too narrow. Use fewer periods, or strategies "
            "closer to what was done. skeif.diagnostics.overlap shows the details.",
            OverlapWarning,
        )


def _shortfall(stages: Stages) -> str | None:
    """The first period without support, and the reason."""
    sample, impossible, unlikely = stages.sample, 0.0, 0.0
    before: Array = np.array(sample.weights)
    for t, weight in enumerate(stages.weights()):
        period = stages.periods[t // stages.per_period]
        follows, probability, at_risk = stages.follows[t], stages.probability[t], stages.at_risk[t]
        own = weight[at_risk & (weight > 0)]
        size = effective_size(own) if len(own) else 0.0
        # Where most have had their event, few followers are needed for the rest.
        needed = FEW_FOLLOWERS * (1 - sample.average(follows & ~at_risk))
        if not len(own):
            return f"{period.text}: no unit has followed it that far"
        if size < needed:
            return (
                f"{period.text}: {len(own)} unit(s) have followed it that far, and they count as "
                f"{size:.0f} after weighting"
            )
        if sample.design.unit == "cluster":
            held, count = sample.design.n_units_among(weight > 0), sample.design.n_units
            if held < max(min(FEW_CLUSTERS, count / 3), 2):
                return f"{period.text}: its followers lie in only {held} of the {count} clusters"
        facing = before * at_risk / before.sum()
        usual = facing @ follows / facing.sum()
        impossible += facing @ (probability == 0)
        unlikely += facing @ (probability < UNLIKELY * usual)
        if impossible > MOST_IMPOSSIBLE or unlikely > MOST_UNLIKELY + 1 / np.sqrt(len(sample)):
            return (
                f"{period.text}: by then it asks of {min(unlikely, 1):.0%} of the units what next to "
                "none with their history did"
            )
        represented = sample.mean(weight / np.where(weight > 0, sample.weights, 1))
        if represented.value + 3 * represented.stderr < 1 - MOST_UNREPRESENTED:
            return (
                f"{period.text}: after weighting, its followers stand for only "
                f"{represented.value:.0%} of the units"
            )
        before = weight
    return None
