"""Each row's effect per unit of a numeric treatment, such as a price or a dose."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from skeif.adapters import routing
from skeif.base import Solution
from skeif.crossfit import Nuisance, Predictions, scoring
from skeif.crossfit.fitted import Model
from skeif.data import Role
from skeif.estimands.partially_linear.doubts import warn_of_little_variation
from skeif.estimands.partially_linear.residuals import Residuals
from skeif.estimands.partially_linear.slope import ResidualEstimand
from skeif.estimands.who_benefits import questions
from skeif.estimands.who_benefits.serving import (
    ServingEstimand,
    check_effect_model,
    effect_learner,
    own_covariates,
    takes_contrast,
)
from skeif.learners.effects.contrast import Contrast
from skeif.nuisances.fixed_effects import FIXED_EFFECTS
from skeif.utils.arrays import Array

SLOPE = "slope"


class ConditionalSlope(ResidualEstimand, ServingEstimand):
    """The effect per unit of a numeric treatment for rows with given covariates; and its average.

        τ(x) = Cov(A, Y | X = x) / Var(A | X = x),    ψ = E[(A − e)(Y − m)] / E[(A − e)²],

    with e = E[A | X] and m = E[Y | X]. ψ is the estimate of `PartiallyLinearEffect`, and both are
    causal under its assumptions. If the outcome is not a line in the treatment, τ(x) is a weighted
    mean of its slopes over the doses that such rows get.

    τ minimises E[(Y − m − τ(X)(A − e))²], the R-loss of Nie and Wager. So an `effect_model` of your
    own regresses (Y − m) / (A − e) on X, with the weights (A − e)². If it takes no `sample_weight`,
    it gets only the rows whose weight is above half the mean. The default combines that regression
    with a model of the outcome, as in `ConditionalEffect`.

    Attributes
    ----------
    effects_ : array of shape (n,)
        Each training row's slope, from an effect model that was fitted without its fold. The row
        has a little say in it, through the other rows' residuals. Rows outside a survey's
        subpopulation have NaN.
    effect_model_ : estimator
        `effect_model` fitted on all rows.
    residual_variance_, riesz_variance_ : Estimate
        The two terms that bound the bias of the average from a hidden confounder.
    """

    effect_model: Any = None

    roles: ClassVar = {"treatment": Role("number"), **FIXED_EFFECTS}
    question = questions.conditional_slope

    def check_parameters(self) -> None:
        super().check_parameters()
        check_effect_model(self.effect_model)

    def _check_prepared(self, sample: Any) -> None:
        own_covariates(sample)

    def solve(self, sample: Any, predicted: Predictions) -> Solution:
        return self._single(sample, {n: sample.fitted(predicted, n) for n in sample.regressed})

    def conclude(self, sample: Any, repeats: Sequence[Predictions]) -> None:
        warn_of_little_variation(sample, repeats[0])
        residuals = np.mean([_residuals(sample, each) for each in repeats], axis=0)
        contrast = Contrast(sample.observed("outcome"), *residuals)
        slope = _regression(sample, effect_learner(self.effect_model, sample), contrast)
        effects, folds = self._fit_folds(sample, slope, len(repeats))
        model = self._fit_final(sample, slope, contrast, folds)
        self._final, self.effect_model_ = {0: model}, model.learner
        self._errors = {0: self._measure_errors(sample, model, contrast, folds, self.result_)}
        self._side_models = {SLOPE: list(folds)} if self._models else {}
        runs = [{**each, SLOPE: own} for each, own in zip(repeats, effects, strict=True)]
        everyone = np.ones(len(sample))
        self._own_score += self._joint_loss(sample).score(sample, [(r, everyone) for r in runs])
        inside = sample.design.inside
        self.effects_ = np.where(
            True if inside is None else inside, np.mean(effects, axis=0), np.nan
        )

    def _joint_loss(self, sample: Any) -> scoring.JointLoss:
        def r_loss(predicted: Predictions) -> Array:
            y, a = _residuals(sample, predicted)
            return (y - predicted[SLOPE] * a) ** 2

        slope = Nuisance(SLOPE, None, None, own_covariates(sample), losses={})
        return scoring.JointLoss([*self._declare(sample), slope], r_loss)

    def _served(self, sample: Any) -> dict[str, Model]:
        return {SLOPE: self._final[0]}

    def predict(self, X: Any) -> Array:
        """Each row's change in the outcome per unit of the treatment, of shape (n,)."""
        return self._serve(X)[1][0]

    def predict_interval(self, X: Any, alpha: float = 0.05) -> Array:
        """Lower and upper ends for each row's slope, of shape (n, 2), as in `ConditionalEffect`."""
        return self._intervals(X, alpha)[0]


def _regression(sample: Residuals, learner: Any, contrast: Contrast) -> Nuisance:
    precision = contrast.precision / sample.average(contrast.precision)
    slope = Nuisance(SLOPE, learner, contrast.scores, own_covariates(sample), losses={})
    if takes_contrast(learner, sample):
        return replace(slope, fit_params=lambda rows, _: {"contrast": contrast.take(rows)})
    if routing.unweighted(learner, by_choice=True):  # dividing by a small residual gives only noise
        return replace(slope, rows=precision > 0.5)
    return replace(slope, fit_params=lambda rows, _: {"sample_weight": precision[rows]})


def _residuals(sample: Residuals, predicted: Predictions) -> list[Array]:
    return [sample.observed(n) - sample.fitted(predicted, n) for n in ("outcome", "treatment")]
