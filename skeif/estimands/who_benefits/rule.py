"""Whom to treat: a learned rule, its value, and what it gains over treating everyone alike."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from skeif import tables
from skeif.base import Solution, parameters
from skeif.base.arms import ANY_ARMS, UNSIGNED_ARMS
from skeif.base.results import mean_limits
from skeif.crossfit import Nuisance
from skeif.crossfit.out_of_fold import OutOfFold
from skeif.data import Role, Sample
from skeif.data.identity import row_hashes
from skeif.estimands.who_benefits import effects, goals, questions
from skeif.estimands.who_benefits.goals import over_budget
from skeif.estimands.who_benefits.individual import LearnedEffectEstimand
from skeif.estimands.who_benefits.ranking import ROUNDING
from skeif.exceptions import warn
from skeif.inference.labels import gather
from skeif.utils.arrays import Array, Mask, Positions, pick

# Index labels decide only if more than this share of the budget would be left without them.
MOST_UNSPENT = 0.05
FEW_ROWS = 30


class OptimalRuleValue(LearnedEffectEstimand):
    """The mean outcome under a learned rule, which gives each row the arm that looks best.

        ψ = the mean over folds k ≥ 2 of E[μ_d(X) − c_d] for d = d_k,    φ = s_d(X) − c_d − ψ,

    with the arm scores s_a of `AverageTreatmentEffect` and the costs c_a, and causal under its
    assumptions. Where a budget q binds, the rule treats the share q of each fold that looks to
    benefit most. That cutoff is estimated too, so φ also has the term −m (1{treated} − q), with m
    the benefit of the rows at the cutoff.

    The rule d_k, and the nuisances behind it, are learned from the folds before k alone, which
    keeps the interval valid even where the treatment has no effect. The first fold only teaches,
    so its rows have no influence, and `cv=1` is refused. The rule of `predict` is learned from all
    rows, and tends to be better still.

    Parameters
    ----------
    cost : float or dict, default 0.0
        The cost of treating a row, in the outcome's units. It counts in the rule and in the value.
        One number is the cost of every level but the reference. In a dict from levels to costs,
        a level that is left out is free.
    budget : float, default None
        The largest share of rows that may get another level than the reference.
    minimize : bool, default False
        Whether lower outcomes are better. Costs are then added to the outcome, and not subtracted.

    Attributes
    ----------
    gain_ : Estimate
        By level, how much better the rule is than giving everyone that level, after costs and on
        the same rows. It is exactly zero for a level that the rules gave to every row.
    threshold_ : float
        The benefit above which `predict` treats a row: zero, unless the budget binds.
    effect_models_ : dict
        For each level besides the reference, `effect_model` fitted on all rows. It learns the
        benefit: the effect, negated if `minimize`, less the cost.
    """

    _: KW_ONLY
    cost: Any = 0.0
    budget: float | None = None
    minimize: bool = False

    roles: ClassVar = UNSIGNED_ARMS
    reads_folds: ClassVar = True
    question = questions.rule_value
    _qualifiers: ClassVar = {"cost": 0, "budget": None, "minimize": False}
    _tables: ClassVar = {
        "gain_": ("How much better the rule is than giving everyone one level", "level")
    }

    def check_parameters(self) -> None:
        super().check_parameters()
        goals.check_cost(self.cost)
        goals.check_budget(self.budget)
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

    def goal(self, sample: Sample) -> goals.Goal:
        return goals.Goal(sample["treatment"], self.cost, bool(self.minimize))

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        return [*super().nuisances(sample), *self._from_earlier_folds(sample)]

    def solve(self, sample: Sample, predicted: OutOfFold) -> Solution:
        arms, goal, reference = self.arms(sample), self.goal(sample), sample["treatment"].reference
        regressions, (weights, extras) = arms.read(predicted), arms.weights(predicted)
        counted = predicted.fold > 0  # the first fold only teaches

        def score(rule: Any, share: Any = 1.0) -> Array:
            """s_d − c_d for the rule d, times the `share` of each row that follows it."""
            rule = np.broadcast_to(rule, len(sample))
            mu, weight = pick(regressions, rule), counted * share * pick(weights, rule)
            mu = arms.targeted(mu, weight) if weight @ sample.weights else mu
            return weight * (arms.y - mu) + share * (mu + goal.charges[rule])

        benefits = {a: predicted[goal.column(a)] for a in goal.arms.others}
        best, benefit = goals.best_treatment(benefits)
        treated = 1.0 * (benefit > 0)
        if limited := goals.over_budget(sample, benefit, self.budget, predicted.fold):
            budget, cutoff_term = float(self.budget or 1), np.zeros(len(sample))
            difference = score(best) - score(reference)
            for ranking in limited:
                rows, members = ranking.rows, ranking.members(budget)[ranking.block]
                at_cutoff = ranking.edge_mean(ranking.block_means(difference[rows]), budget)
                treated[rows], cutoff_term[rows] = members, at_cutoff * (members - budget)
            own = score(best, treated) + score(reference, 1 - treated) - cutoff_term
        else:
            own = score(np.where(treated, best, reference))

        gains = {
            level: sample.mean_within(goal.sign * (own - score(code)), counted).against(0)
            for code, level in enumerate(goal.arms.levels)
        }
        if limits := mean_limits(sample):
            limits = limits[0] + goal.charges.min(), limits[1] + goal.charges.max()
        value = sample.mean_within(own, counted).within(limits)
        net = [mu + charge for mu, charge in zip(regressions, goal.charges, strict=True)]
        plug_in = treated * pick(net, best) + (1 - treated) * net[reference]
        plug_in = sample.average(counted * plug_in) / sample.average(counted)
        return Solution(value, plug_in, extras | {"gain_": gather(gains)}, dependent=["gain_"])

    def conclude(self, sample: Sample, repeats: Sequence[OutOfFold]) -> None:  # type: ignore[override]
        super().conclude(sample, repeats)
        self._own_score += self._score_effects(sample, repeats, first=1)
        self._cutoff = Cutoff()
        if self.budget is not None:
            own = effects.own_covariates(sample)
            _, benefit = goals.best_treatment(self._benefits(own))
            table = tables.take_columns(sample.X, range(len(sample.schema.covariates)))
            self._cutoff = Cutoff.within(self.budget, sample, table, benefit, self._seed)
        self.threshold_ = self._cutoff.threshold

    def predict(self, X: Any) -> np.ndarray:
        """The level to give each row: the reference, unless another's benefit is above `threshold_`.

        The threshold keeps the training rows within the budget, and so about that share of rows
        like them. Among rows that tie at it, as in a tree's leaf, a seeded lottery spends what is
        left of the budget. A row's ticket is made from its covariates, so its decision is the same
        in any call, unless they are rounded to fewer than about ten significant digits on the way.
        If very many rows have the same covariates, their index labels decide.
        """
        table, benefits = self._serve(X)
        best, benefit = goals.best_treatment(benefits)
        treated = self._cutoff.treats(table, benefit)
        chosen = np.where(treated, best, self._levels.index(self.reference_))
        return pd.Series(self._levels).to_numpy()[chosen]


@dataclass(frozen=True)
class Cutoff:
    """Treats the rows whose benefit is above `threshold`, and the winners of a lottery at it.

    It keeps a served rule within its budget, with a decision for each row that no other row changes.
    A row wins if the ticket of its covariates is below `bar`, or if it is at `bar` and the ticket
    of its index label is below `label_bar`.
    """

    threshold: float = 0.0
    bar: float = 0.0
    label_bar: float = 0.0
    seed: int = 0

    @classmethod
    def within(
        cls, budget: float, sample: Sample, X: tables.Table, benefit: Array, seed: int
    ) -> Self:
        """The lowest cutoff that keeps these rows within the budget."""
        for ranking in over_budget(sample, _rounded(benefit), budget):
            edge = ranking.block_at(budget + ROUNDING)
            threshold, tied = float(ranking.priorities[edge]), ranking.block == edge
            rows, weights = ranking.rows[tied], ranking.weights[tied]
            if len(rows) == 1:
                return cls(threshold)
            tickets = _tickets(tables.take_rows(X, rows), seed)
            bar, left = _spend(budget - ranking.starts[edge], tickets, weights)
            if left <= MOST_UNSPENT * budget:
                return cls(threshold, bar, 0.0, seed)
            alike = tickets == bar
            label_bar, _ = _spend(left, _tickets(_labels(X, rows[alike]), seed), weights[alike])
            return cls(threshold, bar, label_bar, seed)
        return cls()

    def treats(self, X: tables.Table, benefit: Array) -> Mask:
        if not self.threshold:
            return benefit > 0
        benefit = _rounded(benefit)
        treated, tied = benefit > self.threshold, np.flatnonzero(benefit == self.threshold)
        if self.bar and len(tied):
            tickets = _tickets(tables.take_rows(X, tied), self.seed)
            treated[tied] = tickets < self.bar
            if self.label_bar and len(alike := tied[tickets == self.bar]):
                treated[alike] = _tickets(_labels(X, alike), self.seed) < self.label_bar
                _warn_if_unlabelled(X)
        return treated


def _tickets(table: tables.Table, seed: int) -> Array:
    """A number from 0 to 1 for each row, as good as random."""
    return np.asarray(pd.util.hash_array(row_hashes(table) + np.uint64(seed))) / 2.0**64


def _spend(budget: float, tickets: Array, weights: Array) -> tuple[float, float]:
    """The lowest ticket that the budget does not cover, and what is left of the budget there."""
    distinct, codes = np.unique(tickets, return_inverse=True)
    spent = np.append(0, np.cumsum(np.bincount(codes, weights)))
    last = max(int(np.searchsorted(spent, budget + ROUNDING, side="right")) - 1, 0)
    return float(np.append(distinct, np.inf)[last]), budget - spent[last]


def _labels(X: tables.Table, rows: Positions) -> pd.DataFrame:
    """The rows' index labels, or else positions. As text, which keeps every digit of a long id."""
    index = getattr(X, "index", None)
    labels = index[rows] if isinstance(index, pd.Index) else rows
    return pd.DataFrame({"label": list(map(str, labels.tolist()))})


def _warn_if_unlabelled(X: tables.Table) -> None:
    index, count = getattr(X, "index", None), X.shape[0]
    numbered = isinstance(index, pd.RangeIndex) and index.start == 0
    if count < FEW_ROWS and (numbered or not isinstance(index, pd.Index)):
        warn(
            "The budget covers only some of the rows that have these very covariates, and X has no "
            "index to tell them apart, so their positions in this call decide. Pass a pandas frame "
            "whose index identifies the rows, such as X.set_index('customer_id')."
        )


def _rounded(benefit: Array) -> Array:
    """Without the last bits, which may differ between two predictions for the same row."""
    mantissa, exponent = np.frexp(benefit)
    return np.ldexp(mantissa.astype(np.float32).astype(float), exponent)
