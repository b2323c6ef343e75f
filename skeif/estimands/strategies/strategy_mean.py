"""The mean outcome under strategies for a treatment that changes over time."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, ClassVar

import numpy as np

from skeif.adapters.estimators import classifies
from skeif.base import Solution, parameters
from skeif.base.arms import ArmsEstimand
from skeif.base.long_tables import UNIT_AND_TIME, LongTableEstimand
from skeif.base.results import mean_limits
from skeif.base.words import Words
from skeif.checks.sample import warn_of_gaps
from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.nuisance import Outputs
from skeif.crossfit.small_cells import levels_to_spread
from skeif.data import Role, Sample, Variable
from skeif.data.panel import Carried, periods_read
from skeif.data.timeline import period_text
from skeif.estimands.strategies.lags import Lags
from skeif.estimands.strategies.periods import Period
from skeif.estimands.strategies.plans import StrategySample, check_strategies
from skeif.estimands.strategies.stages import Stages, followers_table, warn_of_support
from skeif.exceptions import warn
from skeif.inference.description import Question
from skeif.inference.display import label_text, listed
from skeif.inference.labels import gather
from skeif.utils.arrays import Array, Positions

LONGEST_HISTORY = 60  # periods, beyond which all of the past is slow to learn from


def pseudo_outcome(stages: Stages, t: int) -> Array:
    """Z_t = Q_t + Σ_(k ≥ t) r_t···r_k · (Q_(k+1) − Q_k), with Y as the last Q.

    It is the sequentially doubly robust transformation of Luedtke and others, as Díaz and others
    use it. The recursion is unrolled, so that the floor can be put on each product of probabilities.
    """
    followers = stages.followers(t)  # for all other units, r_t is 0
    r = followers.weights
    q = stages.regression[t : t + len(r) + 1, followers.units]
    z = stages.regression[t].copy()
    z[followers.units] += np.sum(r * (q[1:] - q[:-1]), axis=0)
    return z


class StrategyMean(LongTableEstimand, ArmsEstimand):
    """The mean outcome if everyone followed a strategy for treatment, and nobody dropped out.

        ψ = E[Z_1],    φ = Z_1 − ψ,    Z_t = Q_t + Σ_(k ≥ t) r_t···r_k · (Q_(k+1) − Q_k),

    with Q_(T+1) = Y. H_t is the history before the treatment A_t, d_t is the strategy's level,
    Q_t regresses Z_(t+1) on (A_t, H_t) among those who stay, and is read at d_t, and
    r_t = 1{A_t = d_t, stays} / P(A_t = d_t, stays | H_t). After an event, Z is 1.

    The table has a row per `unit` and `time`: the period's covariates, the treatment that followed
    them, and the outcome after that. A unit drops out at its first missing row, treatment or needed
    outcome. The mean is causal if each history holds every common cause of the outcome and the
    next treatment or dropout, and if every unit could have followed the strategy.

    Parameters
    ----------
    outcome_model : estimator, default None
        Learns the outcome and each Q_t. None is the default learner. A classifier learns only the
        observed outcomes, and leaves the Z_t, which are not binary, to the default regressor.
    censoring_model : classifier, default None
        Learns the probability of staying in the study. None is the default learner.
    strategies : mapping, default None
        By name: a level, a list with a level per period, or a function from a period's rows (a
        pandas frame of the covariates and the time) to levels. None holds each level throughout.
    outcome : {"final", "event"}, default "final"
        "final" reads y in the last period only. With "event", y is 1 in the period of an event,
        the unit has no later rows, and the estimate is the risk by the end.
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
    units_ : Index
        The units with a row in the first period, sorted. They are the rows of `influence_` and
        `predictions_`.
    attrition_ : DataFrame
        For each period: the units at risk, their events, how many dropped out, and how many of
        those returned later.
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
    history: int | None = None

    roles: ClassVar = {
        "treatment": Role("levels", signed=False, may_have_gaps=True, needs_outcome=False),
        **UNIT_AND_TIME,
    }
    _offers = ("period weights",)

    _classifiers = ("propensity_model", "censoring_model")

    def check_parameters(self) -> None:
        super().check_parameters()
        check_strategies(self.strategies)
        parameters.check_choice("outcome", self.outcome, ("final", "event"))
        if self.history is not None:
            parameters.check_count("history", self.history)

    def prepare(self, sample: Sample) -> Sample:
        return StrategySample.of(sample, self.strategies, of_events=self.outcome == "event")

    def _check_prepared(self, sample: Any) -> None:
        if self.history is None and (periods := len(sample.panel.periods)) > LONGEST_HISTORY:
            warn(
                f"With history=None, each of the {periods} periods' learners gets columns for all "
                "earlier periods, so time and memory grow with the square of the periods or faster. "
                "Set history= to the number of recent periods that matter, such as 2, or use longer "
                f"periods. history={periods} keeps them all without this warning."
            )

    def fold_levels(self, sample: Sample) -> Variable | None:
        return levels_to_spread(sample["treatment"], self.cv)

    def _periods(self, sample: Any) -> list[Period]:
        lags, first = Lags(sample.histories, self.history), self.arms(sample)
        return [Period(sample, t, lags, first) for t in range(len(sample.panel.periods))]

    def nuisances(self, sample: Any) -> list[Nuisance]:
        """Every model, last period first. A classifier leaves the pseudo-outcomes to the default."""
        periods, learner = self._periods(sample), self.outcome_model
        regressor = None if learner is None or classifies(learner) else learner
        declared: list[Nuisance] = []
        needs: dict[Hashable, list[Nuisance]] = {}
        for period in reversed(periods):
            probabilities = period.probabilities(self.propensity_model, self.censoring_model)
            own = period.outcome(learner)
            declared += [*own, *probabilities]
            for strategy in sample.assigned:
                later = []
                if strategy in needs:
                    target = partial(_target, periods, strategy, period.position + 1)
                    later = period.later_outcome(strategy, regressor, target, needs[strategy])
                declared += later
                needs[strategy] = [*own, *later, *(() if self.method == "tmle" else probabilities)]
        return declared

    def _stages(self, sample: Any, predicted: Predictions) -> list[Stages]:
        """Each strategy's stages, from out-of-fold predictions."""
        periods = self._periods(sample)
        moved = dict(each for period in periods for each in period.calibrated(predicted))
        strategies = [Stages(periods, name, slice(None)) for name in sample.assigned]
        for stages in strategies:
            stages.read({**predicted, **moved})
        return strategies

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        means, plug_ins = {}, {}
        for stages in self._stages(sample, predicted):
            plug_ins[stages.strategy] = sample.average(stages.regression[0])
            if self.method == "tmle":
                stages.target()
            means[stages.strategy] = sample.mean(pseudo_outcome(stages, 0))
        limits = (0.0, 1.0) if self.outcome == "event" else mean_limits(sample)
        return Solution(gather(means).within(limits), gather(plug_ins))

    def conclude(self, sample: Any, repeats: Sequence[Predictions]) -> None:
        strategies = self._stages(sample, repeats[0])
        self.attrition_ = sample.histories.counts()
        self.followers_ = followers_table(strategies)
        self.description_.facts["treatment"] += " in the first period"
        warn_of_support(strategies)
        warn_of_gaps(sample)  # in the first period: no later one has a gap that it lacks

    def read_back(self, sample: Any) -> Mapping[str, str]:
        lines = {"time": periods_read(sample.panel.long), "histories": sample.histories.endings()}
        if filled := list(map(Carried(sample.panel).name, sample.histories.carried)):
            lines["blanks"] = f"in {listed(filled, 5)}, filled from the unit's earlier rows"
        return lines

    def question(self, words: Words) -> Question:
        sample: Any = words.sample
        end = f"{sample.panel.long['time'].name} {period_text(sample.panel.periods[-1])}"
        mean, treatment = f"{words.mean} at {end}", words.treatment
        if self.outcome == "event":
            mean = f"risk of {words.event or f'{words.y} = 1'} by the end of {end}"
        named = [
            f"{words.arm(name)} throughout"
            if self.strategies is None
            else f"the strategy {label_text(name)}"
            for name in words.labels or ()
        ]
        assumptions = {
            "No hidden confounding (sequential exchangeability)": "In each period, the history that "
            f"the learners see must capture every common cause of {words.y} and the next {treatment} "
            "or dropout.",
            "Order in time": f"A row's covariates must be measured before its {treatment}.",
            "Overlap (positivity)": "Units with every history must have had some probability of "
            "following the strategy and staying in the study.",
        }
        return Question(
            "Mean outcome under treatment strategies",
            f"What would the {mean} be if everyone followed each strategy for {treatment}, and "
            "nobody dropped out?",
            mean,
            [f"Under {each}, the {mean}" for each in named],
            population="everyone in the population that the units were drawn from",
            labels="strategy",
            estimator="the sequentially doubly robust (SDR) estimator",
            assumptions=assumptions | words.well_defined(),
        )


def _target(
    periods: Sequence[Period], strategy: Hashable, start: int, rows: Positions, earlier: Predictions
) -> Array:
    """Z of the period `start`, or for TMLE its Q, from the models of one training set."""
    if not isinstance(earlier, Outputs):
        # Stored predictions are matched to their data by Q, which no method or floor changes.
        return periods[start].regressions(strategy, earlier, rows)[0]
    # The whole training set is predicted once, or time would grow with the periods squared.
    training = earlier.training
    assert training is not None
    units = training.block.rows
    if periods[start].arms.method == "tmle":
        target = periods[start].regressions(strategy, training, units)[0]
    else:
        stages = training.once(("stages", strategy), lambda: Stages(periods, strategy, units))
        stages.read(training, since=start)
        with np.errstate(divide="ignore", invalid="ignore"):
            z = partial(pseudo_outcome, stages, stages.per_period * start)
            target = training.once(("Z", strategy, start), z)
    if not np.isfinite(target).all():
        raise ValueError(
            f"a unit that followed the strategy {strategy!r} was given a probability of zero "
            'of doing so, which cannot be divided by. Use clip="auto".'
        )
    return target[np.searchsorted(units, rows)]
