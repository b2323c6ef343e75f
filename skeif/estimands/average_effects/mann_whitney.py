"""The probability that a treated row has a higher outcome than an untreated one."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator

from skeif.base import Solution, parameters
from skeif.base.arms import TWO_ARMS, PropensityEstimand
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Sample, Variable
from skeif.estimands.average_effects import questions
from skeif.inference import Estimate
from skeif.inference.display import label_text
from skeif.inference.estimate import on_logit_scale
from skeif.nuisances.arms import Arms
from skeif.nuisances.group_means import arm_means
from skeif.utils.arrays import Array, Positions, pick

PLACEMENT, REGRESSION = "placement", "outcome_placement"


class MannWhitneyEffect(PropensityEstimand):
    """The probability that a treated row has a higher outcome than an independent untreated one.

        θ = P(Y(1) > Y'(0)) + P(Y(1) = Y'(0)) / 2 = E[G_0(Y(1))],
        φ = s_1 + (1 − s_0) − 2θ,    s_a = 1{A = a} / π_a · (G_{1−a}(Y) − m_a) + m_a,

    with G_a(y) = P(Y(a) < y) + P(Y(a) = y) / 2, m_a = E[G_{1−a}(Y) | A = a, X] and
    π_a = P(A = a | X). It is causal if X holds every common cause of treatment and outcome, and
    each row had some probability of each arm. It compares two distributions, and is not the share
    of rows that benefit. `y` holds numbers or is an ordered categorical, and only its order counts.

    G_a is the arm's inverse-weighted distribution. `outcome_model` is a regressor, and learns each
    row's placement G_{1−a}(Y) in the other arm, as found inside each training fold. With a known
    propensity any outcome model is valid. A good one does not make up for a wrong propensity
    model: the estimator is not doubly robust. There is no TMLE, which would need a model of the
    outcome's whole distribution given X. With no covariates the estimate is Mann and Whitney's U
    over the number of pairs.

    Parameters
    ----------
    contrast : {"probability", "odds"}, default "probability"
        θ, tested against 1/2, or the win odds θ / (1 − θ), tested against 1. The intervals of
        both are made for the logarithm of the odds.
    """

    _: KW_ONLY
    contrast: str = "probability"

    roles: ClassVar = TWO_ARMS
    methods: ClassVar = ("one_step", "estimating_equation")
    question = questions.mann_whitney
    _ordinal_outcome: ClassVar = True

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check_choice("contrast", self.contrast, ("probability", "odds"))

    def read_back(self, sample: Sample) -> Mapping[str, str]:
        order = [label_text(level) for level in sample.outcome.levels]
        if len(order) > 10:
            order[5:-4] = ["..."]
        return {"order": " < ".join(order)} if order else {}

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        arms = self.arms(sample)
        codes = arms.variable.values

        def weigh(rows: Positions, earlier: Predictions) -> dict[str, Array]:
            own = pick(arms.floored(arms.read(earlier, arms.name)), codes[rows])
            return {"sample_weight": 1 / np.maximum(own, np.finfo(float).eps)}

        def target(rows: Positions, earlier: Predictions) -> Array:
            return earlier[PLACEMENT]

        placed = Features(None, {"y": sample.y, "arm": codes})
        placement = Nuisance(
            PLACEMENT, Placements(), None, placed, losses={}, needs=(arms.name,), fit_params=weigh
        )
        covariates = Features(sample.X)
        whole = Nuisance(REGRESSION, self.outcome_model, target, covariates, needs=(PLACEMENT,))
        return [arms.propensity(self.propensity_model), placement, *arms.regressions(whole)]

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms = self.arms(sample)
        # A fold's constants would add nothing but the luck of the split.
        unadjusted = sample.X is None and not sample.schema.supplied
        if unadjusted and arms.known is None:
            shares = (np.full(len(sample), sample.average(mask)) for mask in arms.variable.masks)
            predicted = dict(zip(arms.columns(arms.name), shares, strict=True))
        weights, extras = arms.weights(predicted)
        if not np.isfinite(weights).all():
            raise ValueError(
                "The propensity model gives some row no chance of the arm that it had, so its "
                'weight is infinite. Use clip="auto", or a smoother model.'
            )
        weights = [each / sample.average(each) for each in weights]

        # All rows place each other here, which is more precise than a training fold's placing.
        pairs = np.column_stack([sample.y, arms.variable.values])
        placements = Placements().fit(pairs, None, sample.weights * sum(weights)).predict(pairs)
        weighted = [sample.average(each * placements) for each in weights]
        if unadjusted:
            regressions = [np.full(len(sample), each) for each in weighted]
        else:
            regressions = arms.read(predicted, REGRESSION)
        means = _mean_placements(arms, placements, regressions, weights)

        # The weighted U statistic, with each arm's correction for the covariates.
        reference, treated = arms.variable.reference, arms.variable.others[0]
        theta = means[treated] - means[reference] + weighted[reference]
        plug_in = (1 + sample.average(regressions[treated] - regressions[reference])) / 2
        if self.contrast == "probability":
            return Solution(on_logit_scale(theta).against(0.5), plug_in, extras)
        if not 1e-12 < theta.value < 1 - 1e-12:
            raise ValueError(
                f'contrast="odds" needs a probability between 0 and 1, but it is {theta.value:.4g}: '
                'the outcomes of the two arms hardly overlap. Use contrast="probability".'
            )
        odds = (theta / (1 - theta)).against(1, log_scale=True)
        return Solution(odds, plug_in / (1 - plug_in), extras)


def _mean_placements(
    arms: Arms, placements: Array, regressions: Sequence[Array], weights: Sequence[Array]
) -> list[Estimate]:
    """The mean of each s_a, for weights that were scaled to a mean of one."""
    sample = replace(arms.sample, outcome=Variable(PLACEMENT, placements))
    means = arm_means(replace(arms, sample=sample), regressions, weights)
    # That scale was estimated too, which matters where a regression is off on average.
    return [
        mean - sample.average(weight * (placements - regression)) * (sample.mean(weight) - 1)
        for mean, regression, weight in zip(means, regressions, weights, strict=True)
    ]


class Placements(BaseEstimator):
    """The share of the other arm that lies below a row, with ties counting half.

    Its two features are the outcome and the arm's code.
    """

    def fit(self, X: Array, y: None = None, sample_weight: Array | None = None) -> Self:
        weights = np.ones(len(X)) if sample_weight is None else sample_weight
        self.values_, ranks = np.unique(X[:, 0], return_inverse=True)
        masses = [np.bincount(ranks + 1, weights * (X[:, 1] == code)) for code in (0, 1)]
        totals = np.cumsum(masses, axis=1)
        self.shares_ = totals / totals[:, -1:]  # of each arm, among the k lowest values
        return self

    def predict(self, X: Array) -> Array:
        other = 1 - X[:, 1].astype(int)
        below, up_to = (np.searchsorted(self.values_, X[:, 0], side) for side in ("left", "right"))
        return np.asarray(self.shares_[other, below] + self.shares_[other, up_to]) / 2
