"""The mean outcome under strategies for a treatment that changes over time."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, replace
from functools import partial
from itertools import product
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from skeif.adapters.estimators import classifies
from skeif.base import Solution, parameters
from skeif.base.arms import ArmsEstimand
from skeif.base.long_tables import UNIT_AND_TIME, LongTableEstimand
from skeif.checks.sample import warn_of_gaps
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.crossfit.nuisance import Outputs
from skeif.crossfit.small_cells import levels_to_spread
from skeif.data import Role, Sample, Variable
from skeif.data.taking import Inputs
from skeif.estimands.strategies import questions, treatments
from skeif.estimands.strategies.curves import curve, point
from skeif.estimands.strategies.histories import Histories
from skeif.estimands.strategies.lags import Lags
from skeif.estimands.strategies.periods import Period
from skeif.estimands.strategies.plans import check_strategies, kinds_of
from skeif.estimands.strategies.stages import Stages, followers_table
from skeif.estimands.strategies.studies import StrategySample
from skeif.estimands.strategies.support import warn_of_support
from skeif.exceptions import NotPathwiseDifferentiableError, warn
from skeif.inference.labels import gather
from skeif.utils.arrays import Array, Positions

LONGEST_HISTORY = 60  # periods, beyond which all of the past is slow to learn from


def pseudo_outcome(stages: Stages, t: int) -> Array:
    """Z_t = Q_t + Σ_(k ≥ t) r_t···r_k · (Q_(k+1) − Q_k(A_k)), with Y as the last Q.

    It is the sequentially doubly robust transformation of Luedtke and others, as Díaz and others
    use it. The recursion is unrolled, so that the floor can be put on each product of probabilities.
    """
    followers = stages.followers(t)  # for all other units, r_t is 0
    r = followers.weights
    later = stages.regression[t + 1 : t + len(r) + 1, followers.units]
    z = stages.regression[t].copy()
    z[followers.units] += np.sum(
        r * (later - stages.as_treated[t : t + len(r), followers.units]), 0
    )
    return z


class StrategyMean(LongTableEstimand, ArmsEstimand):
    """The mean outcome if everyone followed a strategy for treatment, and nobody dropped out.

        ψ = E[Z_1],    φ = Z_1 − ψ,    Z_t = Q_t + Σ_(k ≥ t) r_t···r_k · (Q_(k+1) − Q_k(A_k)),

    with Q_(T+1) = Y. H_t is the history before the treatment A_t, d_t is the strategy's level,
    Q_t regresses Z_(t+1) on (A_t, H_t) among those who stay, and is read at d_t, and
    r_t = 1{A_t = d_t, stays} / P(A_t = d_t, stays | H_t). After an event Z is 1, and after a competing
    one 0. If d_t modifies the treatment, the density of d_t over that of A_t, given H_t, takes the
    place of 1{A_t = d_t} / P(A_t = d_t | H_t). For the natural course it is 1.

    The table has a row per `unit` and `time`: the period's covariates, the treatment that followed
    them, and the outcome after that. A unit drops out at its first missing row, treatment or needed
    outcome. The mean is causal if each history holds every common cause of the outcome and the
    next treatment or dropout, and if every unit could have followed the strategy.

    In a sequentially randomised trial, `fit` takes `propensity=`: each row's probability of the level
    that is not the reference, or a mapping from each level to its own. It may be 0 or 1.

    Parameters
    ----------
    outcome_model : estimator, default None
        Learns the outcome and each Q_t. None is the default learner. A classifier learns only the
        observed outcomes, and leaves the Z_t, which are not binary, to the default regressor.
    propensity_model : estimator, default None
        A classifier learns the probability of each level. For a continuous treatment, a regressor
        learns its centre, or a classifier tells modified doses from observed ones. None is the default.
    censoring_model : classifier, default None
        Learns the probability of staying in the study. None is the default learner.
    strategies : mapping, default None
        By name: a level, a list with a level per period, or a function from a period's rows (a
        pandas frame of the covariates and the time) to levels; a `Modify`; or None, for the natural
        course. A list may hold any of these. By default each level is held throughout.
    outcome : {"final", "each", "event"}, default "final"
        "final" reads y in the last period only, and "each" wherever it was measured. With "event", y
        is 0 until the period of an event, the unit has no later rows, and the estimate is the risk
        by the end.
    cause : int, default 1
        The value of y that is the event. Others but 0 are competing events.
    n_horizons : int, default 12
        The most periods of `curves_` after the first that get regressions of their own. For periods
        between them the regressions are interpolated. It does not change `result_`.
    history : int, default None
        How many periods the learners see, each with the treatment just before it: 1 is the current
        covariates and the previous treatment. None is all of them, which warns beyond 60 periods.
    method : {"one_step", "estimating_equation", "tmle"}, default "one_step"
        The first two are the sequentially doubly robust estimator. TMLE regresses Q_(t+1) in place
        of Z_(t+1), and keeps a risk between 0 and 1.
    clip : "auto", float or None, default "auto"
        A floor on the product of the probabilities up to each period. "auto" shrinks as the
        followers grow in number, and scales with their share of the units.

    Attributes
    ----------
    curves_ : Estimate
        Labelled (strategy, period): the risk by each period, which never falls, or with
        outcome="each" the mean in it. The last period's is `result_`. Not for outcome="final".
    units_ : Index
        The units with a row in the first period, sorted. They are the rows of `influence_` and
        `predictions_`.
    attrition_ : DataFrame
        For each period: the units at risk, their events and competing ones, how many dropped out,
        and how many of those returned later.
    followers_ : DataFrame
        A row for each strategy, period and unit that has followed so far: its probability of
        that, whether it was clipped, and its weight. With repeats, from the first.
    """

    outcome_model: Any = None
    propensity_model: Any = None
    censoring_model: Any = None
    _: KW_ONLY
    strategies: Any = None
    outcome: str = "final"
    cause: int = 1
    history: int | None = None
    n_horizons: int = 12

    roles: ClassVar = {
        "treatment": treatments.LEVELS,
        **UNIT_AND_TIME,
        "propensity": treatments.KNOWN_PROPENSITY,
    }
    _offers = ("period weights", "strategy curves")
    _tables: ClassVar = {"curves_": ("The same in every period", "strategy, period")}

    _classifiers = ("propensity_model", "censoring_model")

    def check_parameters(self) -> None:
        super().check_parameters()
        check_strategies(self.strategies)
        parameters.check_choice("outcome", self.outcome, ("final", "each", "event"))
        parameters.check_count("n_horizons", self.n_horizons)
        if not isinstance(self.cause, Integral) or self.cause == 0:
            raise ValueError(
                f"cause must be the whole number, not 0, that y has for the event; got {self.cause!r}."
            )
        if self.cause != 1 and self.outcome != "event":
            raise ValueError(f'cause={self.cause} names a kind of event. Set outcome="event" too.')
        if self.history is not None:
            parameters.check_count("history", self.history)

    def declared_roles(self) -> Mapping[str, Role]:
        kinds = kinds_of(self.strategies)
        if "modified" in kinds or "level" not in kinds:
            return {**self.roles, "treatment": treatments.LEVELS_OR_DOSES}
        return self.roles

    def _read(self, X: Any, arguments: Mapping[str, Any], new_rows: bool = False) -> Sample:
        try:
            long, inputs = super()._read(X, arguments, new_rows), Inputs(X)
        except NotPathwiseDifferentiableError as error:
            if not str(error).startswith("treatment "):
                raise
            raise NotPathwiseDifferentiableError(treatments.NO_LEVELS) from None
        inputs.column("y", arguments["y"])
        long.chosen_in_fit(
            "treatment's type", lambda: inputs.column("treatment", arguments["treatment"]).dtype
        )
        return replace(long, own={**long.own, "predictions": arguments.get("predictions")})

    def prepare(self, sample: Sample) -> Sample:
        numeric = not sample["treatment"].levels
        needs_levels = "level" in kinds_of(self.strategies) or "propensity" in sample.own
        long = treatments.with_levels(sample, needs_levels)
        levels = len(long["treatment"].levels)
        by_dose = numeric and (not levels or (levels > 2 and self.pool is not False))
        histories = Histories.of(long, self.outcome, self.cause, by_dose)
        return StrategySample.of(histories, self.strategies, self.n_horizons)

    def _check_prepared(self, sample: Any) -> None:
        sample.refuse_other_doses(sample.panel.long.own["predictions"])
        if self.history is None and (periods := len(sample.panel.periods)) > LONGEST_HISTORY:
            warn(
                f"With history=None, each of the {periods} periods' learners gets columns for all "
                "earlier periods, so time and memory grow with the square of the periods or faster. "
                "Set history= to the number of recent periods that matter, such as 2, or use longer "
                f"periods. history={periods} keeps them all without this warning."
            )

    def fold_levels(self, sample: Sample) -> Variable | None:
        treatment = sample["treatment"]
        return levels_to_spread(treatment, self.cv) if treatment.levels else None

    def _periods(self, sample: Any) -> list[Period]:
        lags, first = Lags(sample.histories, self.history), self.arms(sample)
        return [Period(sample, t, lags, first) for t in range(len(sample.panel.periods))]

    def nuisances(self, sample: Any) -> list[Nuisance]:
        """The shared models, then a chain of regressions for each strategy and horizon."""
        periods, learner = self._periods(sample), self.outcome_model
        # A classifier leaves the pseudo-outcomes to the default.
        regressor = None if learner is None or classifies(learner) else learner
        shared = [
            (each.outcome(learner), each.probabilities(self.propensity_model, self.censoring_model))
            for each in periods
        ]
        declared = [each for own, chances in reversed(shared) for each in (*own, *chances)]
        for strategy, end in product(sample.assigned, reversed(sample.horizons)):
            later: list[Nuisance] = []
            for t in reversed(range(end)):
                own, chances = shared[t + 1]
                own = own if sample.histories.of_events or t + 1 == end else []
                needs = [*own, *later, *(() if self.method == "tmle" else chances)]
                target = partial(_target, periods, strategy, t + 1, end)
                later = periods[t].later_outcome(strategy, end, regressor, target, needs)
                declared += later
        if doses := sample.doses():
            declared.append(Nuisance("dose", None, None, Features(None), known=doses))
        return declared

    def _stages(self, sample: Any, predicted: Predictions) -> Callable[[Hashable, int], Stages]:
        """What gives a strategy's stages up to a period, from out-of-fold predictions."""
        periods = self._periods(sample)
        moved = dict(each for period in periods for each in period.calibrated(predicted))
        predicted = {**predicted, **moved}

        def read(strategy: Hashable, end: int) -> Stages:
            stages = Stages(periods, strategy, end)
            stages.read(predicted)
            return stages

        return read

    def solve(self, sample: Any, predicted: Predictions) -> Solution:
        stages_of, histories = self._stages(sample, predicted), sample.histories
        means, plug_ins, curves = {}, {}, {}
        for strategy in sample.assigned:
            points = []
            for end in histories.read:
                stages = stages_of(strategy, end)
                plug_ins[strategy] = sample.average(stages.regression[0])
                # An interpolated regression may be off by a constant, which would only add noise.
                if self.method == "tmle" or end not in sample.horizons:
                    stages.target(bounded=self.method == "tmle")
                points.append(point(stages, sample.mean(pseudo_outcome(stages, 0))))
            means[strategy] = points[-1]
            for end, each in zip(histories.read, curve(points, histories.of_events), strict=True):
                curves[strategy, sample.panel.periods[end]] = each
        extras = {} if self.outcome == "final" else {"curves_": gather(curves)}
        return Solution(gather(means), gather(plug_ins), extras)

    def conclude(self, sample: Any, repeats: Sequence[Predictions]) -> None:
        stages_of = self._stages(sample, repeats[0])
        strategies = [stages_of(name, sample.histories.last) for name in sample.assigned]
        self.attrition_ = sample.histories.counts()
        self.followers_ = followers_table(strategies)
        if sample["treatment"].levels:
            self.description_.facts["treatment"] += " in the first period"
        warn_of_support(strategies)
        warn_of_gaps(sample)  # in the first period: no later one has a gap that it lacks

    read_back, question = questions.read_back, questions.question


def _target(
    periods: Sequence[Period],
    strategy: Hashable,
    start: int,
    end: int,
    rows: Positions,
    earlier: Predictions,
) -> Array:
    """Z of the period `start`, or for TMLE its Q, from the models of one training set."""
    if not isinstance(earlier, Outputs):
        # Stored predictions are matched to their data by Q, which no method or floor changes.
        return periods[start].regressions(strategy, end, earlier, rows)[0]
    # The whole training set is predicted once, or time would grow with the periods squared.
    training = earlier.training
    assert training is not None
    units = training.block.rows
    held = training.once("strategy", dict)  # one chain's at a time, as they are declared
    if held.get("chain") != (strategy, end):
        held.clear()
        held["chain"] = strategy, end
    if held.get("start") != start:
        if periods[start].arms.method == "tmle":
            held["target"] = periods[start].regressions(strategy, end, training, units)[0]
        else:
            stages = held["stages"] = held.get("stages") or Stages(periods, strategy, end, units)
            with np.errstate(divide="ignore", invalid="ignore"):
                stages.read(training, since=start)
                held["target"] = pseudo_outcome(stages, stages.per_period * start)
        held["start"] = start
    target = held["target"]
    if not np.isfinite(target).all():
        raise ValueError(
            f"a unit that followed the strategy {strategy!r} was given a probability of zero "
            'of doing so, which cannot be divided by. Use clip="auto".'
        )
    return target[np.searchsorted(units, rows)]
