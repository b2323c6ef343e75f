"""Estimands made of covariances given X: Robinson's regression of residual on residual."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from skeif.base import CrossFitEstimand, Solution
from skeif.checks.few_clusters import warn_if_uncorrected, warn_of_one_cluster
from skeif.crossfit import Nuisance, Predictions
from skeif.data import Role, Sample
from skeif.estimands.partially_linear import questions
from skeif.estimands.partially_linear.instruments import InstrumentMixin, stages
from skeif.estimands.partially_linear.residuals import Residuals, WithinResiduals
from skeif.exceptions import CUTOFF, OverlapWarning, warn
from skeif.nuisances.fixed_effects import FIXED_EFFECTS
from skeif.nuisances.propensity import weighting_table
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, Positions


class ResidualEstimand(CrossFitEstimand):
    """Base of the estimands built on m = E[Y | X] and e = E[A | X]."""

    outcome_model: Any = None
    treatment_model: Any = None

    def prepare(self, sample: Sample) -> Residuals:
        return sample.extended(WithinResiduals if "fixed_effects" in sample else Residuals)

    def fold_groups(self, sample: Any) -> Positions | None:
        return sample.fold_groups

    def nuisances(self, sample: Any) -> list[Nuisance]:
        return [
            sample.regression(name, getattr(self, f"{name}_model")) for name in _regressed(sample)
        ]

    def _residual(self, sample: Residuals, fitted: Predictions, role: str) -> Array:
        """A role minus its regression, which TMLE first moves along 1 and the other regressions."""
        observed, regression = sample.observed(role), fitted[role]
        if self.method == "tmle":
            # Centred, so that a large offset cannot make them look like the intercept.
            centred = [each - each.mean() for name, each in fitted.items() if name != role]
            varying = [each for each in centred if np.ptp(each) > 0]
            directions = np.column_stack([np.ones(len(sample)), *varying])
            regression = fluctuate(regression, observed, sample.weights, directions)
        return observed - regression


def _regressed(sample: Sample) -> list[str]:
    return ["outcome", "treatment", *["instrument"] * ("instrument" in sample)]


def _fitted(sample: Residuals, predicted: Predictions) -> Predictions:
    return {name: sample.fitted(predicted, name) for name in _regressed(sample)}


class ExpectedConditionalCovariance(ResidualEstimand):
    """The covariance of treatment and outcome that is left given X, on average.

        ψ = E[(A − e)(Y − m)],    φ = (A − e)(Y − m) − ψ,

    with e = E[A | X] and m = E[Y | X]. It is zero if A and Y are independent given X, so
    `pvalue_` tests that; it has no power against dependence that averages out. If X holds every
    common cause of the two, a nonzero value shows an effect.

    With `fixed_effects=` it is the covariance left given X and the groups. As in least squares,
    the sum of products is divided by the residual degrees of freedom.
    """

    roles: ClassVar = {"treatment": Role("number"), **FIXED_EFFECTS}
    question = questions.conditional_covariance

    def solve(self, sample: Any, predicted: Predictions) -> Solution:
        y, a, fitted = *map(sample.observed, _regressed(sample)), _fitted(sample, predicted)
        a_residual = self._residual(sample, fitted, "treatment")
        covariance = sample.covariance(a_residual, y - fitted["outcome"])
        return Solution(covariance.against(0), sample.covariance(a - fitted["treatment"], y).value)


class PartiallyLinearEffect(InstrumentMixin, ResidualEstimand):
    """The slope of the outcome on the treatment, once X is taken out of both.

        ψ = E[(A − e)(Y − m)] / E[(A − e)²],    φ = (A − e)(Y − m − ψ (A − e)) / E[(A − e)²],

    with e = E[A | X] and m = E[Y | X]. If X holds every common cause of treatment and outcome, it
    is the effect per unit of A, averaged with weights var(A | X). A numeric treatment keeps its
    units; two words count as 0 and 1.

    With `instrument=` Z and r = E[Z | X], Z − r replaces the first A − e above and below. That is
    causal if, given X, Z is as good as random and reaches the outcome only through the treatment.

    With `fixed_effects=`, each group's own level is taken out of every residual as well.

    Attributes
    ----------
    stages_ : Estimate
        With an instrument: the numerator, `reduced_form`, and the denominator, `first_stage`.
        Both are covariances.
    first_stage_ : Estimate
        With an instrument: the change in the treatment per unit of it, the first-stage coefficient.
    residual_variance_, riesz_variance_ : Estimate
        Without one: the two terms that bound the bias from a hidden confounder.
    weighting_ : DataFrame
        For a binary treatment and no instrument: each row's arm, probability of it, and weights.
    """

    instrument_model: Any = None

    roles: ClassVar = {
        "treatment": Role("number"),
        "instrument": Role("number", required=False),
        **FIXED_EFFECTS,
    }
    question = questions.partially_linear

    def solve(self, sample: Any, predicted: Predictions) -> Solution:
        fitted = _fitted(sample, predicted)
        y, a = sample.observed("outcome"), sample.observed("treatment")
        y_residual, a_residual = y - fitted["outcome"], a - fitted["treatment"]
        if "instrument" in sample:
            z_residual = self._residual(sample, fitted, "instrument")
            reduced_form, first_stage = sample.moments(
                z_residual, y_residual, a_residual, fitted["outcome"]
            )
            slope = reduced_form / first_stage
            untargeted = sample.observed("instrument") - fitted["instrument"]
            plug_in = sample.average(untargeted * y) / sample.average(untargeted * a)
            coefficient = first_stage / sample.covariance(z_residual, z_residual)
            extras = {
                "stages_": stages(reduced_form, first_stage),
                "first_stage_": coefficient.against(0),
            }
        else:
            targeted = self._residual(sample, fitted, "treatment")
            moments = sample.moments(targeted, y_residual, targeted, fitted["outcome"])
            slope, variance = moments[0] / moments[1], sample.covariance(targeted, targeted)
            plug_in = sample.average(a_residual * y) / sample.average(a_residual**2)
            noise = y_residual - slope.value * targeted
            extras = {
                "residual_variance_": sample.covariance(noise, noise),
                "riesz_variance_": 1 / variance,
                **self._weighting(sample, a_residual),
            }
        return Solution(slope.against(0), plug_in, extras)

    def _weighting(self, sample: Sample, residual: Array) -> dict[str, Any]:
        """With two arms, the slope weights each row by its probability of the other arm."""
        arms = self.fold_levels(sample)
        if arms is None or "fixed_effects" in sample:
            return {}
        signed = np.where(arms.masks[1], residual, -residual) / np.ptp(sample["treatment"].values)
        other = np.clip(signed, 0, 1)
        unclipped = np.zeros(len(sample), bool)
        return {"weighting_": weighting_table(sample, arms, 1 - other, other, unclipped)}

    def conclude(self, sample: Any, repeats: Sequence[Predictions]) -> None:
        role = "instrument" if "instrument" in sample else "treatment"
        values = sample.observed(role)
        total = sample.average((values - sample.average(values)) ** 2)
        squares = (values - sample.fitted(repeats[0], role)) ** 2
        left = sample.average(squares) / total
        if left < 0.01:
            warn(
                f"X predicts the {role} almost perfectly: {left:.1%} of its variance is left, and "
                "errors of the learners can outweigh that. Look for columns of X that were made "
                f"from it. {CUTOFF}",
                OverlapWarning,
            )
        if not warn_of_one_cluster(sample, role):
            what = f"The contrast in {sample[role].name}"
            warn_if_uncorrected(sample.design, sample.weights * squares, what)
        if "instrument" in sample:
            self._warn_if_weak()
