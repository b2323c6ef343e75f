"""One period of a treatment that changes over time: its arms, and what to learn about them."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skeif import tables
from skeif.adapters.estimators import is_linear_model
from skeif.crossfit import Features, Loss, Nuisance, Predictions
from skeif.crossfit.nuisance import Nested
from skeif.crossfit.training import require_probabilities
from skeif.data.timeline import period_text
from skeif.data.variables import level_text
from skeif.estimands.strategies.lags import Lags
from skeif.estimands.strategies.plans import StrategySample
from skeif.nuisances import propensity
from skeif.nuisances.arms import Arms
from skeif.nuisances.names import column_name
from skeif.utils.arrays import Array, Mask, Positions, is_constant, pick

Rows = Positions | slice


class Stage(NamedTuple):
    """One stage of the recursion for one strategy, with an entry per unit.

    After its event a unit is not `at_risk`: it follows for certain, and its regression is 1.
    """

    regression: Array  # Q(d, H)
    follows: Mask  # 1{A = d, stays}
    probability: Array  # P(A = d, stays | H)
    at_risk: Mask


@dataclass(frozen=True, eq=False)
class Period:
    """The period at `position`. `first` are the first period's arms, with the parameters of all."""

    sample: StrategySample
    position: int
    lags: Lags
    first: Arms

    @property
    def text(self) -> str:
        return period_text(self.sample.panel.periods[self.position])

    def name(self, nuisance: str) -> str:
        return column_name(nuisance, self.text, self.sample.panel.long["time"].name)

    @cached_property
    def arms(self) -> Arms:
        treatment = self.sample.histories.treatments[self.position]
        return replace(self.first, variable=treatment, name=self.name("propensity"))

    # What the data settle, so that nothing is fitted.

    @cached_property
    def forced(self) -> Positions:
        """The one level that ever follows a unit's previous level in this period, or else -1."""
        earlier = self.sample.histories.treatments[max(self.position - 1, 0)].values
        previous = earlier if self.position else np.zeros_like(earlier)  # all start alike

        def successors() -> Positions:
            size, counted = len(self.arms.variable.levels), self.at_risk & (self.sample.weights > 0)
            seen = np.zeros((size, size), bool)
            seen[previous[counted], self.arms.variable.values[counted]] = True
            return np.where(seen.sum(axis=1) == 1, seen.argmax(axis=1), -1)

        found = self.sample.chosen_in_fit(("successors", self.position), successors)
        return np.where(self.at_risk, found[previous], -1)

    @cached_property
    def modelled(self) -> Mask | None:
        """The units whose treatment has to be modelled, or None if the fit had none."""
        free = self.at_risk & (self.forced < 0)
        return free if self._occurs("choice of treatment", free) else None

    @cached_property
    def dropouts(self) -> dict[str, tuple[Mask, Mask]]:
        """Each way to drop out that some unit took: who faced it, and who got past it.

        A unit can leave only if it had no event. Were the two ways one, an event would count as
        staying, and the risk would come out too high.
        """
        histories, period = self.sample.histories, self.position
        both = {
            "observed": (self.at_risk, histories.observed[:, period]),
            "stays": (histories.event_free[:, period], histories.stays[:, period]),
        }
        return {name: (a, b) for name, (a, b) in both.items() if self._occurs(name, a & ~b)}

    def _occurs(self, what: str, found: Mask) -> bool:
        weights, key = self.sample.weights, (what, self.position)
        return self.sample.chosen_in_fit(key, lambda: bool(weights[found].any()))

    @property
    def at_risk(self) -> Mask:
        return self.sample.histories.at_risk[:, self.position]

    @cached_property
    def codes(self) -> dict[Hashable, list[int]]:
        """The levels that each strategy gives to some unit."""
        given = {name: each[self.position] for name, each in self.sample.assigned.items()}
        return self.sample.chosen_in_fit(
            ("levels given", self.position),
            lambda: {name: np.unique(each[self.at_risk]).tolist() for name, each in given.items()},
        )

    @property
    def _all_codes(self) -> list[int]:
        return sorted(set().union(*self.codes.values()))

    # What to learn.

    @cached_property
    def _features(self) -> Features:
        return Features(self.lags.table(self.position), self.lags.treatment(self.position))

    @cached_property
    def _matrix(self) -> Features:
        if not tables.is_frame(table := self._features.covariates):
            return self._features
        numbers, positions = tables.numeric_part(table)
        if len(positions) < table.shape[1]:
            return self._features
        return replace(self._features, covariates=np.ascontiguousarray(numbers))

    def _features_for(self, learner: Any) -> Features:
        # There are hundreds of small fits, and checking a frame takes a linear model longer than one.
        return self._matrix if is_linear_model(learner) else self._features

    def _regression(self, name: str, learner: Any, target: Any, rows: Mask) -> Nuisance:
        """A regression on the history, before it is split by arm. Only those at risk are predicted."""
        asked, features = None if self.at_risk.all() else self.at_risk, self._features_for(learner)
        options: Any = {"rows": rows, "predict_rows": asked, "small_cells": True}
        return Nuisance(self.name(name), learner, target, features, **options)

    def probabilities(self, propensity_model: Any, censoring_model: Any) -> list[Nuisance]:
        """The models of treatment and of dropout, which all strategies share."""
        declared, together = [], self.arms
        if together.pool == "auto" and self.sample.histories.last:
            # Too few leave in one period to be split by arm.
            together = replace(together, pool=True)
        for name, (faced, passed) in self.dropouts.items():
            if censoring_model is not None:
                require_probabilities(censoring_model, "censoring_model")
            whole = replace(
                self._regression(name, censoring_model, 1.0 * passed, faced), binary=True
            )
            declared += together.regressions(whole, self._all_codes, divided_by=True)
        if self.modelled is not None:
            arms, rows = self.arms, None if self.modelled.all() else self.modelled
            declared.append(
                replace(
                    arms.propensity(propensity_model),
                    features=self._features_for(propensity_model),
                    rows=rows,
                    predict_rows=rows,
                    losses={arms.name: Loss.log(arms.columns(arms.name), rows)},
                    small_cells=True,
                )
            )
        return declared

    def outcome(self, learner: Any) -> list[Nuisance]:
        """The regression of the period's own outcome, if it is read. All strategies share it."""
        histories = self.sample.histories
        if not histories.of_events and self.position < histories.last:
            return []
        y = histories.outcomes[:, self.position].copy() if histories.of_events else self.sample.y
        whole = self._regression("outcome", learner, y, histories.observed[:, self.position])
        return self.arms.regressions(whole, self._all_codes)

    def later_outcome(
        self, strategy: Hashable, learner: Any, target: Nested, needs: Sequence[Nuisance]
    ) -> list[Nuisance]:
        """The regression of the next period's `target` among those who stay."""
        stays, names = self.sample.histories.stays[:, self.position], tuple(n.name for n in needs)
        whole = self._regression(_later(strategy), learner, target, stays)
        # It has no loss: a few large weights in its target would say nothing about the learner.
        return self.arms.regressions(replace(whole, needs=names, losses={}), self.codes[strategy])

    # What a formula reads.

    def calibrated(self, predicted: Predictions) -> Iterator[tuple[str, Array]]:
        """The columns of out-of-fold probabilities that calibration, or having one period, moves."""
        arms, weights = self.arms, self.sample.weights

        def isotonic(columns: list[Array], events: Sequence[Mask], rows: Mask) -> list[Array]:
            columns = [each.copy() for each in columns]
            if arms.calibrate and not is_constant(events[-1], rows & (weights > 0)):
                among = [each[rows] for each in columns], [each[rows] for each in events]
                moved = propensity.calibrated(*among, weights[rows])
                for column, values in zip(columns, moved, strict=True):
                    column[rows] = values
            return columns

        if self.modelled is not None:
            found = isotonic(arms.read(predicted, arms.name), arms.variable.masks, self.modelled)
            # A product of one factor is bounded as any propensity is.
            found = found if self.sample.histories.last else arms.floored(found)
            yield from zip(arms.columns(arms.name), found, strict=True)
        for name, (faced, passed) in self.dropouts.items():
            columns = arms.columns(self.name(name))
            for code in self._all_codes:
                column, rows = columns[code], faced & arms.variable.masks[code]
                both = [1 - predicted[column], predicted[column]]
                yield column, isotonic(both, [~passed, passed], rows)[1]

    def _under(self, name: str, strategy: Hashable, predicted: Predictions, rows: Rows) -> Array:
        """A nuisance at the level that the strategy gives each unit."""
        columns, codes = self.arms.columns(self.name(name)), self.codes[strategy]
        given = self.sample.assigned[strategy][self.position][rows]
        return pick([predicted[columns[code]] for code in codes], np.searchsorted(codes, given))

    def regressions(self, strategy: Hashable, predicted: Predictions, rows: Rows) -> list[Array]:
        """Q before the period's treatment and, if events can come midway, Q once that is known."""
        histories, period = self.sample.histories, self.position
        last = period == histories.last
        later = self._under("outcome" if last else _later(strategy), strategy, predicted, rows)
        if not histories.of_events:
            return [later]
        by_now = histories.had_event[rows, period]
        before = by_now & ~self.at_risk[rows]
        if last:
            return [np.where(before, 1.0, later)]
        hazard = self._under("outcome", strategy, predicted, rows)
        return [np.where(before, 1.0, hazard + (1 - hazard) * later), np.where(by_now, 1.0, later)]

    def stages(self, strategy: Hashable, predicted: Predictions, rows: Rows) -> list[Stage]:
        """The period's stages for the units in `rows`, which `predicted` is about."""
        histories, period = self.sample.histories, self.position
        given, forced = self.sample.assigned[strategy][period][rows], self.forced[rows]
        at_risk, had_event = self.at_risk[rows], histories.had_event[rows, period]
        takes = 1.0 * (given == forced)
        if self.modelled is not None:
            takes = np.where(
                forced < 0, self._under("propensity", strategy, predicted, rows), takes
            )
        observed, stays = (
            self._under(name, strategy, predicted, rows) if name in self.dropouts else 1.0
            for name in ("observed", "stays")
        )
        follows = (self.arms.variable.values[rows] == given) & histories.observed[rows, period]
        follows |= had_event & ~at_risk
        probability = np.where(at_risk, takes * observed, 1.0)
        goes_on = histories.stays[rows, period] | had_event
        first, *second = self.regressions(strategy, predicted, rows)
        if not second:
            probability = probability * np.where(at_risk, stays, 1.0)
            return [Stage(first, follows & goes_on, probability, at_risk)]
        event_free = histories.event_free[rows, period]
        return [
            Stage(first, follows, probability, at_risk),
            Stage(second[0], goes_on, np.where(event_free, stays, 1.0), event_free),
        ]


def _later(strategy: Hashable) -> str:
    """The name of the regression of what comes after a period, under a strategy."""
    return f"later_outcome[{level_text(strategy)}]"
