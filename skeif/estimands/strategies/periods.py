"""One period of a treatment that changes over time: its arms, and what to learn about them."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from skeif import tables
from skeif.adapters.estimators import is_linear_model
from skeif.crossfit import Features, Loss, Nuisance, Predictions
from skeif.crossfit.nuisance import Nested, both
from skeif.crossfit.training import require_probabilities
from skeif.data.timeline import period_text
from skeif.data.variables import Variable
from skeif.estimands.strategies.lags import Lags
from skeif.estimands.strategies.modified import dose_ratios, level_ratio
from skeif.estimands.strategies.plans import Assignment
from skeif.estimands.strategies.studies import StrategySample, later_name
from skeif.nuisances import propensity
from skeif.nuisances.arms import Arms
from skeif.nuisances.names import column_name
from skeif.utils.arrays import Array, Mask, Positions, is_constant, pick

Rows = Positions | slice
NO_WEIGHT = 1e-10  # a ratio that counts as 0, so that products of its inverse stay finite


class Stage(NamedTuple):
    """One stage of the recursion for one strategy, with an entry per unit.

    After an event a unit is not `at_risk`: it follows for certain, and its regression is 1, or 0 for
    a competing event. If the treatment is modified, those follow who stay and whose treatment the
    strategy might have given, and `probability` is that of staying over the ratio of densities.
    """

    regression: Array  # Q(d, H)
    as_treated: Array  # Q(A, H), where the unit follows
    follows: Mask  # 1{A = d, stays}
    probability: Array  # P(A = d, stays | H)
    support: Array  # the same for the treatment that the unit is given, even if it has another
    known: Any  # the factor of `probability` that a trial's design gives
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
        known = self.sample.known[self.position] if self.sample.known else None
        return replace(self.first, variable=treatment, name=self.name("propensity"), known=known)

    @cached_property
    def steps(self) -> dict[Hashable, Assignment]:
        return {name: each[self.position] for name, each in self.sample.assigned.items()}

    @property
    def dose(self) -> Variable | None:
        """The treatment, if the regressions take it as one number."""
        histories = self.sample.histories
        return histories.as_learned[self.position] if histories.by_dose else None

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
        natural = all(each.kind == "natural" for each in self.steps.values())
        if natural or self.arms.known is not None or not self.arms.variable.levels:
            return None
        free = self.at_risk & (self.forced < 0)
        return free if self._occurs("choice of treatment", free) else None

    @cached_property
    def dropouts(self) -> dict[str, tuple[Mask, Mask]]:
        """Each way to drop out that some unit took: who faced it, and who got past it.

        A unit can leave only if it had no event. Were the two ways one, an event would count as
        staying, and the risk would come out too high.
        """
        histories, period = self.sample.histories, self.position
        ways = {
            "observed": (self.at_risk, histories.observed[:, period]),
            "stays": (histories.event_free[:, period], histories.stays[:, period]),
        }
        return {name: (a, b) for name, (a, b) in ways.items() if self._occurs(name, a & ~b)}

    def _occurs(self, what: str, found: Mask) -> bool:
        weights, key = self.sample.weights, (what, self.position)
        return self.sample.chosen_in_fit(key, lambda: bool(weights[found].any()))

    @property
    def at_risk(self) -> Mask:
        return self.sample.histories.at_risk[:, self.position]

    @cached_property
    def codes(self) -> dict[Hashable, list[int]]:
        """The levels at which each strategy reads a regression: those that it gives, or modifies."""
        treatment, histories = self.arms.variable, self.sample.histories

        def needed(step: Assignment) -> list[int]:
            codes = np.unique(step.given[self.at_risk])
            if step.kind == "modified":
                seen = (histories.stays | histories.observed & ~histories.event_free)[
                    :, self.position
                ]
                sizes = np.bincount(treatment.values[seen & (self.sample.weights > 0)])
                codes = np.union1d(codes, np.flatnonzero(sizes > 1))
            return codes.tolist()  # type: ignore[no-any-return]

        return self.sample.chosen_in_fit(
            ("levels given", self.position),
            lambda: {name: needed(step) for name, step in self.steps.items()},
        )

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

    def _given_treatment(
        self, whole: Nuisance, strategies: Sequence[Hashable], arms: Arms | None = None
    ) -> list[Nuisance]:
        """The regression `whole` given the treatment too, read where these strategies need it.

        Only a probability of staying has `arms` of its own. A dose's is read as observed.
        """
        if (dose := self.dose) is None:
            codes = sorted(set().union(*(self.codes[name] for name in strategies)))
            return (arms or self.arms).regressions(whole, codes, divided_by=arms is not None)
        observed = _at_dose(whole.name, None, None)
        outputs = {observed: methodcaller("predict")}
        for name in () if arms else strategies:
            if (step := self.steps[name]).kind != "natural":
                at = {dose.name: step.given}
                outputs[_at_dose(whole.name, name, step)] = methodcaller("predict", at)
        rows = both(whole.rows, whole.predict_rows)
        loss = Loss.log([observed], rows) if arms else Loss.squared(observed, rows)
        features = replace(whole.features, roles={**whole.features.roles, dose.name: dose.values})
        losses = {} if whole.losses == {} else {whole.name: loss}
        return [replace(whole, features=features, outputs=outputs, losses=losses)]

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
            declared += self._given_treatment(whole, list(self.steps), together)
        moved = {self._ratio(n): step for n, step in self.steps.items() if step.kind == "modified"}
        if self.arms.known is not None:
            declared.append(self.arms.propensity(None))
        elif moved and not self.arms.variable.levels:
            whole = self._regression("ratio", propensity_model, None, self.at_risk)
            declared.append(dose_ratios(whole, self.arms.variable, moved))
        elif self.modelled is not None:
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

    def _ratio(self, strategy: Hashable) -> str:
        return column_name(self.name("ratio"), strategy, "strategy")

    @cached_property
    def _has_competing(self) -> bool:
        """Whether a competing event here keeps some unit from a later period."""
        histories = self.sample.histories
        found = histories.competing[:, self.position]
        return self.position < histories.last and self._occurs("competing", found)

    def outcome(self, learner: Any) -> list[Nuisance]:
        """The regressions of the period's own outcomes, if they are read. All strategies share them."""
        histories, period = self.sample.histories, self.position
        if period not in histories.read:
            return []
        final = period == histories.last and not histories.of_events
        y = self.sample.y if final else histories.outcomes[:, period].copy()
        wholes = [self._regression("outcome", learner, y, histories.observed[:, period])]
        if self._has_competing:  # given no event of the cause, so that the two cannot add to over 1
            others = 1.0 * histories.competing[:, period]
            wholes.append(self._regression("competing", learner, others, y == 0))
        return [each for whole in wholes for each in self._given_treatment(whole, list(self.steps))]

    def later_outcome(
        self, strategy: Hashable, end: int, learner: Any, target: Nested, needs: Sequence[Nuisance]
    ) -> list[Nuisance]:
        """The regression of the next period's `target` among those who stay, for the horizon `end`."""
        histories, names = self.sample.histories, tuple(n.name for n in needs)
        name, stays = later_name(histories, strategy, end), histories.stays[:, self.position]
        whole = self._regression(name, learner, target, stays)
        # It has no loss: a few large weights in its target would say nothing about the learner.
        return self._given_treatment(replace(whole, needs=names, losses={}), [strategy])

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
            cells = {_at_dose(self.name(name), None, None): faced}
            if self.dose is None:
                columns, codes = arms.columns(self.name(name)), set().union(*self.codes.values())
                cells = {columns[code]: faced & arms.variable.masks[code] for code in codes}
            for column, rows in cells.items():
                shares = [1 - predicted[column], predicted[column]]
                yield column, isotonic(shares, [~passed, passed], rows)[1]

    def _under(
        self, name: str, strategy: Hashable, predicted: Predictions, rows: Rows, as_treated: bool
    ) -> Array:
        """A nuisance at the treatment that the strategy gives each unit, or at the unit's own."""
        step = self.steps[strategy]
        if self.dose is not None:
            return predicted[_at_dose(self.name(name), strategy, None if as_treated else step)]
        columns, codes = self.arms.columns(self.name(name)), self.codes[strategy]
        # The followers of a level have that level.
        at = self.arms.variable.values if as_treated and step.kind != "level" else step.given
        return pick([predicted[columns[code]] for code in codes], np.searchsorted(codes, at[rows]))

    def _later(self, read: Callable[[str], Array], strategy: Hashable, end: int) -> Any:
        """The regression of what comes later. Between two horizons, it is interpolated."""
        histories, horizons = self.sample.histories, self.sample.horizons
        if end in horizons:
            return read(later_name(histories, strategy, end))
        after = min(each for each in horizons if each > end)
        before = max([self.position, *(each for each in horizons if each < end)])
        upper = self._later(read, strategy, after)
        if before > self.position:
            lower = self._later(read, strategy, before)
        elif histories.of_events:
            lower = 0.0
        else:
            lower = read("outcome") if before in histories.read else upper
        return lower + (upper - lower) * (end - before) / (after - before)

    def regressions(
        self,
        strategy: Hashable,
        end: int,
        predicted: Predictions,
        rows: Rows,
        as_treated: bool = False,
    ) -> list[Array]:
        """Q before the period's treatment and, if events can come midway, Q once that is known."""
        histories, period = self.sample.histories, self.position

        def read(name: str) -> Array:
            return self._under(name, strategy, predicted, rows, as_treated)

        later = read("outcome") if period == end else self._later(read, strategy, end)
        if not histories.of_events:
            return [later]
        by_now, had_event = histories.ended[rows, period], histories.had_event[rows, period]
        before = by_now & ~self.at_risk[rows]
        if period == end:
            return [np.where(before, had_event, later)]
        hazard, spared = read("outcome"), 1 - read("competing") if self._has_competing else 1.0
        first = hazard + (1 - hazard) * spared * later
        return [np.where(before, had_event, first), np.where(by_now, had_event, later)]

    def _shares(self, predicted: Predictions, rows: Rows) -> list[Array]:
        """The probability of each level."""
        if self.arms.known is not None:
            return [each[rows] for each in self.arms.known]
        forced, codes = self.forced[rows], range(len(self.arms.variable.levels))
        if self.modelled is None:
            return [1.0 * (forced == code) for code in codes]
        learned = self.arms.read(predicted, self.arms.name)
        return [np.where(forced < 0, learned[code], forced == code) for code in codes]

    def _treated(
        self, strategy: Hashable, predicted: Predictions, rows: Rows
    ) -> tuple[Any, Any, Any]:
        """Who is treated as the strategy says; the probability of that; and `Stage.support` of it."""
        step, own = self.steps[strategy], self.arms.variable.values[rows]
        if step.kind == "natural":
            return True, 1.0, 1.0
        if self.arms.variable.levels:
            shares = self._shares(predicted, rows)
            given = np.rint(self.sample.histories.place_of(step.given[rows]))
            if step.moves is None:
                return own == given, (takes := pick(shares, given)), takes
            ratio, landed = (level_ratio(shares, step.moves[rows], at) for at in (own, given))
        else:
            ratio, landed = (predicted[self._ratio(strategy) + at] for at in ("", "[modified]"))
        follows = ratio > NO_WEIGHT
        return follows, 1 / np.where(follows, ratio, 1), 1 / np.maximum(landed, NO_WEIGHT)

    def stages(
        self, strategy: Hashable, end: int, predicted: Predictions, rows: Rows
    ) -> list[Stage]:
        """The period's stages towards the horizon `end`, for the `rows` that `predicted` is about."""
        histories, period = self.sample.histories, self.position
        at_risk, ended = self.at_risk[rows], histories.ended[rows, period]
        treated, takes, support = self._treated(strategy, predicted, rows)

        def passes(way: str) -> Any:
            return (
                self._under(way, strategy, predicted, rows, True) if way in self.dropouts else 1.0
            )

        # A measurement that is missing before the horizon ends nothing.
        way = "observed" if histories.of_events or period == end else "stays"
        follows = treated & getattr(histories, way)[rows, period] | ended & ~at_risk
        passing = passes(way)
        factors = takes * passing, support * passing, takes if self.sample.known else 1.0
        probability, support, known = (np.where(at_risk, each, 1.0) for each in factors)
        given = own = self.regressions(strategy, end, predicted, rows)
        if self.steps[strategy].kind == "modified":
            own = self.regressions(strategy, end, predicted, rows, as_treated=True)
        stages = [Stage(given[0], own[0], follows, probability, support, known, at_risk)]
        if len(given) > 1:
            event_free, goes_on = histories.event_free[rows, period], histories.stays[rows, period]
            stays = np.where(event_free, passes("stays"), 1.0)
            # The treatment has been had by now, and the first stage's weight makes it the strategy's.
            stages.append(Stage(own[1], own[1], goes_on | ended, stays, stays, 1.0, event_free))
        return stages


def _at_dose(name: str, strategy: Hashable, step: Assignment | None) -> str:
    """The column of a regression at a strategy's dose or, with no `step`, at the observed one."""
    if step is None or step.kind == "natural":
        return f"{name}[observed]"
    return column_name(name, strategy, "strategy")
