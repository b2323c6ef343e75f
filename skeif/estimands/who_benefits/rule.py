"""Whom to treat: a learned rule, its value, and what it gains over treating everyone alike."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skeif import tables
from skeif.adapters.estimators import holds
from skeif.base import Solution, parameters
from skeif.base.arms import ANY_ARMS, UNSIGNED_ARMS
from skeif.base.results import mean_limits
from skeif.crossfit import Nuisance
from skeif.crossfit.out_of_fold import OutOfFold
from skeif.data import Role, Sample
from skeif.estimands.who_benefits import cutoff, goals, questions, spending
from skeif.estimands.who_benefits.cutoff import Cutoff
from skeif.estimands.who_benefits.individual import LearnedEffectEstimand
from skeif.estimands.who_benefits.orders import OrderedEstimand
from skeif.estimands.who_benefits.serving import own_covariates
from skeif.estimands.who_benefits.spending import Ladder
from skeif.inference.labels import gather
from skeif.learners import PolicyTree
from skeif.utils.arrays import Array, pick

ByArm = Mapping[int, Array]


class OptimalRuleValue(OrderedEstimand, LearnedEffectEstimand):
    """The mean outcome under a learned rule, which gives each row the arm that looks best.

        ψ = the mean over folds k ≥ 2 of E[μ_d(X) − c_d] for d = d_k,    φ = s_d(X) − c_d − ψ,

    with the arm scores s_a of `AverageTreatmentEffect` and the costs c_a, and causal under its
    assumptions. Where a budget q binds, the rule treats the share q of each fold that looks to
    benefit most. That cutoff is estimated too, so φ also has the term −m (1{treated} − q), with m
    the benefit of the rows at the cutoff. Where a cap on spending binds, the rule goes by benefit
    over cost, and the term is −m (c_d − spend), with m that ratio at the cutoff.

    The rule d_k, and the nuisances behind it, are learned from the folds before k alone, which
    keeps the interval valid even where the treatment has no effect. The first fold only teaches,
    and `cv=1` is refused. More `n_orders` steady the estimate, but do not narrow its interval. The
    rule of `predict` is learned from all rows, and tends to be better still.

    Parameters
    ----------
    cost : float, column name or dict, default 0.0
        The cost of treating a row, in the outcome's units. It counts in the rule and in the value.
        One number or column is the cost of every level but the reference. In a dict from levels to
        either, a level that is left out is free. A column stays a covariate, and `predict` reads it.
    budget : float, default None
        The largest share of rows that may get another level than the reference.
    spend : float, default None
        The most that the rule may cost per row, on average over all rows, treated or not. It takes
        the place of `budget`.
    minimize : bool, default False
        Whether lower outcomes are better. Costs are then added to the outcome, and not subtracted.

    Attributes
    ----------
    gain_ : Estimate
        By level, how much better the rule is than giving everyone that level, after costs and on
        the same rows. It is exactly zero for a level that the rules gave to every row.
    threshold_ : float
        The benefit above which `predict` treats a row or, with `spend`, the benefit over the cost.
        It is zero unless the cap binds.
    effect_models_ : dict
        For each level besides the reference, `effect_model` fitted on all rows. It learns the
        benefit: the effect, negated if `minimize`, less the cost. A column of costs is known and
        is subtracted afterwards, unless the model is a `PolicyTree`, which needs it for its splits.
    """

    _: KW_ONLY
    cost: Any = 0.0
    budget: float | None = None
    spend: float | None = None
    minimize: bool = False

    roles: ClassVar = UNSIGNED_ARMS
    reads_folds: ClassVar = True
    question = questions.rule_value
    _qualifiers: ClassVar = {"cost": 0, "budget": None, "spend": None, "minimize": False}
    _tables: ClassVar = {
        "gain_": ("How much better the rule is than giving everyone one level", "level")
    }

    def check_parameters(self) -> None:
        super().check_parameters()
        goals.check_cost(self.cost)
        goals.check_budget(self.budget)
        goals.check_spend(self.spend, self.cost, self.budget)
        parameters.check_choice("minimize", self.minimize, (True, False))
        if isinstance(self.cv, int | np.integer) and self.cv == 1:
            raise ValueError(
                "cv=1 would measure the rule on the rows that it was learned from, and overstate "
                "its value. Use cv=2 or more."
            )

    def declared_roles(self) -> Mapping[str, Role]:
        # With a budget or one cost, the answer depends on which level counts as untreated.
        one_cost = not isinstance(self.cost, Mapping) and self.cost != 0
        return ANY_ARMS if one_cost or self.budget is not None else self.roles

    def prepare(self, sample: Sample) -> Sample:
        return spending.with_costs(super().prepare(sample), self.cost)

    def goal(self, sample: Sample) -> goals.Goal:
        by_row = spending.row_costs(sample) if self._learns_row_costs() else {}
        return goals.Goal(sample["treatment"], self.cost, bool(self.minimize), by_row)

    def _learns_row_costs(self) -> bool:
        return self.effect_model is not None and holds(self.effect_model, PolicyTree)

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        return [*super().nuisances(sample), *self._from_earlier_folds(sample)]

    def solve(self, sample: Sample, predicted: OutOfFold) -> Solution:
        return self._mean_over_orders(self._solve_order, sample, predicted)

    def _solve_order(self, sample: Sample, predicted: OutOfFold) -> Solution:
        arms, goal, reference = self.arms(sample), self.goal(sample), sample["treatment"].reference
        regressions, (weights, extras) = arms.read(predicted), arms.weights(predicted)
        counted = predicted.fold > 0  # the first fold only teaches
        by_row = {code: each.values for code, each in spending.row_costs(sample).items()}
        costs = _cost_table(goal.costs, by_row, len(sample))
        charges = list(-goal.sign * costs)  # a cost always makes the outcome worse

        def score(rule: Any, share: Any = 1.0) -> Array:
            """s_d − c_d for the rule d, times the `share` of each row that follows it."""
            rule = np.broadcast_to(rule, len(sample))
            mu, weight = pick(regressions, rule), counted * share * pick(weights, rule)
            mu = arms.targeted(mu, weight) if weight @ sample.weights else mu
            return weight * (arms.y - mu) + share * (mu + pick(charges, rule))

        alike = [score(code) for code in range(len(costs))]
        learned = {a: predicted[goal.column(a)] for a in goal.arms.others}
        benefits = self._after_costs(learned, by_row, reference)
        best, benefit = goals.best_treatment(benefits)
        treated, cutoff_term = 1.0 * (benefit > 0), np.zeros(len(sample))
        parts: list[tuple[Any, Any]] = [(np.where(treated, best, reference), 1.0)]
        if self.spend is not None:
            ladder = _ladder(benefits, costs, reference)
            shares, cutoff_term = ladder.allot(self.spend, sample, predicted.fold, np.array(alike))
            parts = list(enumerate(shares))
        elif limited := goals.over_budget(sample, benefit, self.budget, predicted.fold):
            budget, difference = float(self.budget or 1), score(best) - alike[reference]
            for ranking in limited:
                rows, members = ranking.rows, ranking.members(budget)[ranking.block]
                at_cutoff = ranking.edge_mean(ranking.block_means(difference[rows]), budget)
                treated[rows], cutoff_term[rows] = members, at_cutoff * (members - budget)
            parts = [(best, treated), (reference, 1 - treated)]
        own = sum(score(*each) for each in parts) - cutoff_term

        gains = {
            level: sample.mean_within(goal.sign * (own - each), counted).against(0)
            for each, level in zip(alike, goal.arms.levels, strict=True)
        }
        if limits := mean_limits(sample):
            limits = limits[0] + np.min(charges), limits[1] + np.max(charges)
        value = sample.mean_within(own, counted).within(limits)
        net = [mu + charge for mu, charge in zip(regressions, charges, strict=True)]
        plug_in = sum(share * pick(net, np.broadcast_to(d, len(sample))) for d, share in parts)
        plug_in = sample.average(counted * plug_in) / sample.average(counted)
        return Solution(value, plug_in, extras | {"gain_": gather(gains)}, dependent=["gain_"])

    def _after_costs(self, learned: ByArm, by_row: ByArm, reference: int) -> ByArm:
        """The benefits, from what the effect models predict and the rows' own costs."""
        if not by_row or self._learns_row_costs():
            return learned
        return {a: v - by_row.get(a, 0) + by_row.get(reference, 0) for a, v in learned.items()}

    def conclude(self, sample: Sample, repeats: Sequence[OutOfFold]) -> None:  # type: ignore[override]
        super().conclude(sample, repeats)
        self._own_score += self._score_effects(sample, repeats, first=1)
        self._costs = self.goal(sample).costs
        self._cost_positions = spending.cost_positions(sample, self.cost)
        self._by_ratio = self.spend is not None
        self._cutoff = self._find_cutoff(sample)
        self.threshold_ = self._cutoff.threshold

    def _find_cutoff(self, sample: Sample) -> Cutoff:
        """The cutoff that keeps the final rule within its cap on the training rows."""
        if self.budget is None and self.spend is None:
            return Cutoff()
        reference = sample["treatment"].reference
        by_row = {code: each.values for code, each in spending.row_costs(sample).items()}
        learned = self._benefits(own_covariates(sample))
        benefits = self._after_costs(learned, by_row, reference)
        table = tables.take_columns(sample.X, range(len(sample.schema.covariates)))
        by_label = cutoff.has_index(table)
        if self.spend is None:
            benefit = cutoff.rounded(goals.best_treatment(benefits)[1])
            caps = [(self.budget, each) for each in goals.over_budget(sample, benefit, self.budget)]
        else:
            ladder = _ladder(benefits, _cost_table(self._costs, by_row, len(sample)), reference)
            steps = [each._replace(ratio=cutoff.rounded(each.ratio)) for each in ladder.steps]
            over = replace(ladder, steps=steps).over(self.spend, sample)
            caps = [(each.share, each.ranking) for each in over]
            by_label = by_label and not cutoff.is_numbered(table)
        for share, ranking in caps:
            return Cutoff.within(float(share or 0), ranking, table, self._seed, by_label)
        return Cutoff()

    def predict(self, X: Any) -> np.ndarray:
        """The level to give each row: the reference, unless another's benefit is above `threshold_`.

        With `spend`, it is the benefit over the cost that must be above it. The threshold keeps the
        training rows within the cap, and so about holds for rows like them. Among rows that tie at
        it, as in a tree's leaf, a seeded lottery spends what is left. A row's ticket is made from its
        covariates, so its decision is the same in any call, unless they are rounded to fewer than
        about ten significant digits on the way. If very many rows have the same covariates, their
        index labels decide.
        """
        table, learned = self._serve(X)
        reference = self._levels.index(self.reference_)
        by_row = spending.read_costs(table, self._cost_positions)
        benefits = self._after_costs(learned, by_row, reference)
        if self._by_ratio:
            ladder = _ladder(benefits, _cost_table(self._costs, by_row, table.shape[0]), reference)
            chosen = ladder.cheapest
            for step in ladder.steps:
                chosen = np.where(self._cutoff.treats(table, step.ratio), step.end, chosen)
        else:
            best, benefit = goals.best_treatment(benefits)
            chosen = np.where(self._cutoff.treats(table, benefit), best, reference)
        return pd.Series(self._levels).to_numpy()[chosen]


def _cost_table(costs: Array, by_row: ByArm, count: int) -> Array:
    """A line of the rows' costs for each arm."""
    return np.array([np.broadcast_to(by_row.get(a, each), count) for a, each in enumerate(costs)])


def _ladder(benefits: ByArm, costs: Array, reference: int) -> Ladder:
    none = np.zeros(costs.shape[1])
    return Ladder.of(np.array([benefits.get(a, none) for a in range(len(costs))]), costs, reference)
