"""Whether a priority finds the rows that benefit most."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np

from skeif.base import Solution, parameters
from skeif.base.arms import TWO_ARMS
from skeif.crossfit import Nuisance
from skeif.crossfit.out_of_fold import OutOfFold
from skeif.data import Role, Sample
from skeif.estimands.who_benefits import questions
from skeif.estimands.who_benefits.goals import Goal
from skeif.estimands.who_benefits.orders import OrderedEstimand
from skeif.estimands.who_benefits.ranking import AUTOC, QINI, Ranks, rankings
from skeif.exceptions import OverlapWarning, warn

SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
FEW_ROWS = 5


class RankingCurve(OrderedEstimand):
    """How much larger than average the effect is in the top share q of the rows, by a priority.

    This is the targeting operator characteristic (TOC) of Yadlowsky and others, and its areas are
    their rank-weighted average treatment effects (RATE):

        ψ_q = E[Γ | top share q] − E[Γ],    φ = (Γ − m_q) (1{top share q} / q − 1) − ψ_q,

    with Γ = s_1 − s_0, the arm scores s_a of `AverageTreatmentEffect`, and m_q the mean of Γ on
    the edge of the top share. It is causal under that class's assumptions. Rows that tie count as
    if they came in random order.

    `fit` takes `priority=`, a score with the highest first, such as any uplift model's. It must be
    fixed beforehand, or learned from other rows. One that was fitted to these rows' outcomes
    overstates the curve, and a cross-validated one such as `ConditionalEffect.effects_` makes the
    tests reject too often. It is always one of the covariates.

    Without it, `effect_model` learns a priority for each fold from the folds before it alone,
    which keeps the tests valid where the effect does not vary. The result is then the mean of the
    later folds' curves. The first fold only teaches, and `cv=1` is refused. More `n_orders` or
    repeats steady the estimate, but do not narrow its interval. If no fold's model tells any
    rows apart, the estimate is zero, with the standard error of a random priority.

    Parameters
    ----------
    shares : float or list of float, default None
        The top shares, each above 0 and below 1. None is 0.1, 0.2, ..., 0.9.

    Attributes
    ----------
    autoc_ : Estimate
        The area under the whole curve (AUTOC), ∫ ψ_q dq. Its test that the effect does not vary
        with the priority is the stronger where a few rows benefit much.
    qini_ : Estimate
        The area under the Qini curve, ∫ q ψ_q dq. Its test is the stronger where the effect
        changes steadily.
    average_effect_ : Estimate
        E[Γ] on the same rows. Add it to `result_` for the effect in each top share.
    """

    _: KW_ONLY
    shares: Any = None

    roles: ClassVar = {
        **TWO_ARMS,
        "priority": Role("number", required=False, signed=False, covariate=True),
    }
    reads_folds: ClassVar = True
    question = questions.ranking_curve
    _enough_orders: ClassVar = 12
    _asked = ("shares",)
    _offers = ("ranking",)
    _tables: ClassVar = {
        "average_effect_": ("The average effect, to add to each share's excess", ""),
        "autoc_": ("The area under the ranking curve (AUTOC)", ""),
        "qini_": ("The area under the Qini curve", ""),
    }

    def check_parameters(self) -> None:
        super().check_parameters()
        self._shares()

    def _shares(self) -> list[float]:
        return parameters.read_points(
            "shares", SHARES if self.shares is None else self.shares, 0, 1
        )

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        if "priority" in sample:
            if words := sample["priority"].levels:
                raise ValueError(
                    f"priority holds {list(words)}, which do not say who comes first. Pass numbers, "
                    f"with the highest first, or True and False, as in priority == {words[0]!r}."
                )
            return super().nuisances(sample)
        if isinstance(self.cv, int | np.integer) and self.cv == 1:
            raise ValueError(
                "cv=1 would judge the priority on the rows that it was learned from, and overstate "
                "the curve. Use cv=2 or more, or pass a priority= that was fixed beforehand."
            )
        return [*super().nuisances(sample), *self._from_earlier_folds(sample)]

    def solve(self, sample: Sample, predicted: OutOfFold) -> Solution:
        return self._mean_over_orders(self._solve_order, sample, predicted)

    def _solve_order(self, sample: Sample, predicted: OutOfFold) -> Solution:
        arms, shares, ranks = self.arms(sample), self._shares(), _rank(sample, predicted)
        regressions, (weights, extras) = arms.read(predicted), arms.weights(predicted)

        # Each estimate is E[w Γ], where w depends on u, the share of rows that rank higher.
        top = np.array([ranks.top(q) for q in shares])  # 1{u < q} / q − 1
        directions = None
        if self.method == "tmle":  # it moves the regressions along every w
            directions = np.vstack([top, ranks.weights(AUTOC), ranks.weights(QINI), ranks.ranked]).T
        gamma = arms.against_reference(arms.scores(regressions, weights, directions=directions))

        # Taking off m_q changes no mean, and accounts for the estimated edge of the top share.
        toc = ranks.excess(top * (gamma - ranks.edge_means(gamma, shares)), shares)
        extras["autoc_"] = ranks.excess(ranks.weighted(gamma, AUTOC))  # w = −log u − 1
        extras["qini_"] = ranks.excess(ranks.weighted(gamma, QINI))  # w = 1/2 − u
        extras["average_effect_"] = sample.mean_within(gamma, ranks.ranked).against(0)

        fitted = sample.weights * arms.against_reference(regressions)
        plug_in = ranks.informative * (top @ fitted) / (len(sample) * ranks.share)
        learned = () if "priority" in sample else ("result_", "autoc_", "qini_")
        if self.shares is not None and not np.ndim(self.shares):
            return Solution(toc[shares[0]], plug_in[0], extras, learned)
        return Solution(toc, plug_in, extras, learned)

    def conclude(self, sample: Sample, repeats: Sequence[OutOfFold]) -> None:  # type: ignore[override]
        super().conclude(sample, repeats)
        self._own_score += self._score_effects(sample, repeats, first=1)
        learned = "priority" not in sample
        count = np.count_nonzero(sample.weights * (repeats[0].fold > 0 if learned else 1))
        if thin := [q for q in self._shares() if min(q, 1 - q) * count < FEW_ROWS]:
            warn(
                f"The shares {thin} leave fewer than {FEW_ROWS} of the {count} ranked rows on one "
                "side, too few for a reliable interval. Choose shares nearer to 0.5.",
                OverlapWarning,
            )


def _rank(sample: Sample, predicted: OutOfFold) -> Ranks:
    if "priority" in sample:
        return Ranks(sample, rankings(sample, sample["priority"].values))
    arms = sample["treatment"]
    priority = predicted[Goal(arms).column(arms.others[0])]
    ranked = rankings(sample, priority, predicted.fold)
    if any(len(each.priorities) > 1 for each in ranked):
        return Ranks(sample, ranked)
    # A standard error of zero would read as proof that the effect is the same for all.
    shuffled = np.random.default_rng(0).random(len(sample))
    return Ranks(sample, rankings(sample, shuffled, predicted.fold), informative=False)
