"""The regressions of a strategy, from the last period back, and the weights that correct them.

Z_t = Q_t + r_t·(Z_(t+1) − Q_t) unrolls to Q_t + Σ_(k ≥ t) r_t···r_k · (Q_(k+1) − Q_k), with Y as the
last Q. In that form the floor can be put on each product of probabilities.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.nuisance import Outputs
from skeif.data.lags import Lags
from skeif.data.strategies import StrategySample
from skeif.nuisances.periods import Period, Step
from skeif.nuisances.propensity import Clip, automatic_floor
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, Positions
from skeif.utils.estimators import classifies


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
    steps: Iterable[Step], units: Positions, weights: Array, clip: Clip
) -> Iterator[Followers]:
    """Those of `units` who are left after each step. `weights` are the sampling weights."""
    units = units[weights[units] > 0]
    probability, total = np.ones(len(units)), weights[units].sum()
    for step in steps:
        kept = step.follows[units]
        units = units[kept]
        probability = probability[kept] * step.probability[units]
        if isinstance(clip, str):
            floor = automatic_floor(weights[units].sum() / total, max(len(units), 1))
        else:
            floor = clip or 0.0
        yield Followers(units, probability, floor)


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
        units = training.block.rows
        steps = [
            step
            for period in self.periods[start:]
            for step in training.once(
                (strategy, period), partial(period.steps, strategy, training, units)
            )
        ]
        z = steps[0].regression.copy()
        following = [*(step.regression for step in steps[1:]), self.y[units]]
        at_risk, weights = np.flatnonzero(steps[0].at_risk), self.sample.weights[units]
        for step, later, followers in zip(
            steps, following, follow(steps, at_risk, weights, self.clip), strict=True
        ):
            if not len(kept := followers.units):
                break
            if not followers.floor and not followers.probability.all():
                raise ValueError(
                    f"a unit that followed the strategy {strategy!r} was given a probability of zero "
                    'of doing so, which cannot be divided by. Use clip="auto".'
                )
            z[kept] += followers.inverse * (later[kept] - step.regression[kept])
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
        return list(follow(steps, np.arange(len(self.sample)), self.sample.weights, self.clip))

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
