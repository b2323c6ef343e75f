"""The regressions of a strategy, from the last period back, and the weights that correct them.

Z_t = Q_t + r_t·(Z_(t+1) − Q_t) unrolls to Q_t + Σ_(k ≥ t) r_t···r_k · (Q_(k+1) − Q_k), with Y as the
last Q. In that form the floor can be put on each product of probabilities.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from skeif.adapters.estimators import classifies
from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.nuisance import Outputs
from skeif.estimands.strategies.lags import Lags
from skeif.estimands.strategies.periods import Period, Step
from skeif.estimands.strategies.plans import StrategySample
from skeif.nuisances.propensity import Clip, automatic_floor
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, Mask, Positions


class Followers(NamedTuple):
    """The units that have followed a strategy through a step, and their probability of that."""

    units: Positions
    probability: Array
    floor: float

    @property
    def inverse(self) -> Array:
        return 1 / np.maximum(self.probability, self.floor)

    def weights(self, count: int) -> Array:
        """r_1···r_t for all `count` units."""
        weights = np.zeros(count)
        weights[self.units] = self.inverse
        return weights


def follow(
    follows: Mask, probability: Array, weights: Array, total: float, clip: Clip
) -> tuple[Mask, Array, Array]:
    """Who is left after each step, their probability of that, and each step's floor on it.

    Arrays are (steps, units). `weights` are the sampling weights, and `total` that of all who set out.
    """
    left = np.logical_and.accumulate(follows & (weights > 0))
    if isinstance(clip, str):
        floors = automatic_floor(left @ weights / total, np.maximum(left.sum(axis=1), 1))
    else:
        floors = np.full(len(left), clip or 0.0)
    return left, np.cumprod(np.where(left, probability, 1.0), axis=0), floors


class Tail:
    """One training set's steps from some period to the last, as arrays of (steps, units).

    Each period's Z sums over all later steps. One by one, they would take most of a long fit.
    """

    def __init__(self, size: int, y: Array) -> None:
        shape = size + 1, len(y)
        self.probability, self.regression = np.empty((2, *shape))
        self.first, self.regression[size] = size, y
        self.at_risk = np.zeros(shape, bool)
        self.reach = np.zeros(shape, np.int32)  # for how many steps from each a unit follows

    def prepend(self, step: Step) -> None:
        first = self.first = self.first - 1
        self.regression[first], follows, self.probability[first], self.at_risk[first] = step
        self.reach[first] = (self.reach[first + 1] + 1) * follows

    def z(self, start: int, weights: Array, clip: Clip) -> Array:
        """Z of the step `start`. It is not finite if a follower's probability is zero."""
        z, reach = self.regression[start].copy(), self.reach[start] * self.at_risk[start]
        units, end = np.flatnonzero(reach), start + reach.max()
        steps, total = np.s_[start:end, units], weights[self.at_risk[start]].sum()
        left, probability, floors = follow(
            self.reach[steps] > 0, self.probability[steps], weights[units], total, clip
        )
        changes = np.diff(self.regression[start : end + 1, units], axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            z[units] += (left * changes / np.maximum(probability, floors[:, None])).sum(axis=0)
        return z


@dataclass(frozen=True, eq=False)
class Recursion:
    """All the periods of a sample, for all its strategies."""

    sample: StrategySample
    periods: Sequence[Period]
    clip: Clip
    method: str

    @classmethod
    def of(cls, sample: StrategySample, history: int | None, **options: Any) -> "Recursion":
        """`options` are the estimand's `clip`, `calibrate`, `pool` and `method`."""
        known = Lags(sample.histories, history)
        periods = [Period(sample, t, known, options) for t in range(len(sample.panel.periods))]
        return cls(sample, periods, options["clip"], options["method"])

    @property
    def y(self) -> Array:
        """The outcome, with zero where it is missing and so has no weight."""
        return np.nan_to_num(self.sample.y)

    @property
    def steps_per_period(self) -> int:
        return 1 + self.sample.histories.of_events

    @property
    def bounds(self) -> tuple[float, float] | None:
        return (0.0, 1.0) if self.sample.histories.of_events else self.sample.bounds

    # What to learn.

    def nuisances(self, outcome: Any, propensity: Any, censoring: Any) -> list[Nuisance]:
        """Every model, last period first. A classifier leaves the pseudo-outcomes to the default."""
        regressor = None if outcome is None or classifies(outcome) else outcome
        declared: list[Nuisance] = []
        needs: dict[Hashable, list[Nuisance]] = {}
        for period in reversed(self.periods):
            probabilities, own = (
                period.probabilities(propensity, censoring),
                period.outcome(outcome),
            )
            declared += [*own, *probabilities]
            for strategy in self.sample.assigned:
                later = []
                if strategy in needs:
                    target = partial(self._target, strategy, period.position + 1)
                    later = period.later_outcome(strategy, regressor, target, needs[strategy])
                declared += later
                needs[strategy] = [*own, *later, *(() if self.method == "tmle" else probabilities)]
        return declared

    def _target(
        self, strategy: Hashable, start: int, rows: Positions, earlier: Predictions
    ) -> Array:
        """Z of the period `start`, or for TMLE its Q, from the models of one training set."""
        if not isinstance(earlier, Outputs):
            # Stored predictions are matched to their data by Q, which no method or floor changes.
            return self.periods[start].regressions(strategy, earlier, rows)[0]
        # The whole training set is predicted once, or time would grow with the periods squared.
        training = earlier.training
        assert training is not None
        units = training.block.rows
        if self.method == "tmle":
            target = self.periods[start].regressions(strategy, training, units)[0]
        else:
            target = training.once(
                ("Z", strategy, start), partial(self._z, strategy, start, training)
            )
        return target[np.searchsorted(units, rows)]

    def _z(self, strategy: Hashable, start: int, training: Outputs) -> Array:
        units, each = training.block.rows, self.steps_per_period
        size = each * (len(self.periods) - 1) + 1  # the last period has one step
        tail = training.once(("tail", strategy), lambda: Tail(size, self.y[units]))
        for period in self.periods[start : ceil(tail.first / each)][::-1]:
            for step in period.steps(strategy, training, units)[::-1]:
                tail.prepend(step)
        z = tail.z(each * start, self.sample.weights[units], self.clip)
        if not np.isfinite(z).all():
            raise ValueError(
                f"a unit that followed the strategy {strategy!r} was given a probability of zero "
                'of doing so, which cannot be divided by. Use clip="auto".'
            )
        return z

    # What a formula reads.

    def steps(self, predicted: Predictions) -> dict[Hashable, list[Step]]:
        """Each strategy's steps, first to last, from out-of-fold predictions."""
        moved = dict(predicted)
        for period in self.periods:
            moved.update(period.adjusted(predicted))
        return {
            name: [step for each in self.periods for step in each.steps(name, moved, slice(None))]
            for name in self.sample.assigned
        }

    def followers(self, steps: Sequence[Step]) -> list[Followers]:
        _, follows, probability, _ = map(np.array, zip(*steps, strict=True))
        weights = self.sample.weights
        found = follow(follows, probability, weights, weights.sum(), self.clip)
        return [
            Followers(np.flatnonzero(left), product[left], float(floor))
            for left, product, floor in zip(*found, strict=True)
        ]

    def weights(self, steps: Sequence[Step]) -> list[Array]:
        """r_1···r_t for each step, with the floor on the product of the probabilities."""
        return [each.weights(len(self.sample)) for each in self.followers(steps)]

    def targeted(self, step: Step, weight: Array, target: Array) -> Array:
        """The step's regression as the method uses it: for TMLE, moved until its term vanishes."""
        if self.method != "tmle" or not np.isfinite(weight).all():
            return step.regression
        weight = weight * step.at_risk * self.sample.weights
        if not weight.any():
            return np.clip(step.regression, *(self.bounds or (-np.inf, np.inf)))
        moved = fluctuate(step.regression, target, weight, bounds=self.bounds)
        return np.where(step.at_risk, moved, step.regression)
