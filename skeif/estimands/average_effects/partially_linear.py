"""Estimands made of covariances given X: residual on residual."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from skeif.base import CrossFitEstimand, Solution
from skeif.base.instruments import InstrumentMixin, stages
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Role, Sample
from skeif.exceptions import OverlapWarning, warn
from skeif.nuisances.propensity import weighting_table
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array


class ResidualEstimand(CrossFitEstimand):
    """Base of the estimands built on m = E[Y | X] and e = E[A | X]."""

    outcome_model: Any = None
    treatment_model: Any = None

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        covariates = Features(sample.X)
        return [
            Nuisance("outcome", self.outcome_model, sample.y, covariates),
            Nuisance("treatment", self.treatment_model, sample["treatment"].values, covariates),
        ]

    def _residual(self, sample: Sample, predicted: Predictions, role: str, *others: str) -> Array:
        """A role minus its regression, which TMLE first moves along 1 and the `others`."""
        observed, regression = sample[role].values, predicted[role]
        if self.method == "tmle":
            # Centred, so that a large offset cannot make them look like the intercept.
            centred = [predicted[name] - predicted[name].mean() for name in others]
            varying = [each for each in centred if np.ptp(each) > 0]
            directions = np.column_stack([np.ones(len(sample)), *varying])
            regression = fluctuate(regression, observed, sample.weights, directions)
        return observed - regression


class ExpectedConditionalCovariance(ResidualEstimand):
    """The covariance of treatment and outcome that is left given X, on average.

        ψ = E[(A − e)(Y − m)],    φ = (A − e)(Y − m) − ψ,

    with e = E[A | X] and m = E[Y | X]. It is zero if A and Y are independent given X, so
    `pvalue_` tests that; it has no power against dependence that averages out. If X holds every
    common cause of the two, a nonzero value shows an effect.
    """

    roles: ClassVar = {"treatment": Role("number")}

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        a_residual = self._residual(sample, predicted, "treatment", "outcome")
        covariance = sample.mean(a_residual * (sample.y - predicted["outcome"]))
        plug_in = sample.average((sample["treatment"].values - predicted["treatment"]) * sample.y)
        return Solution(covariance.against(0), plug_in)


class PartiallyLinearEffect(InstrumentMixin, ResidualEstimand):
    """The slope of the outcome on the treatment, once X is taken out of both.

        ψ = E[(A − e)(Y − m)] / E[(A − e)²],    φ = (A − e)(Y − m − ψ (A − e)) / E[(A − e)²],

    with e = E[A | X] and m = E[Y | X]. If X holds every common cause of treatment and outcome, it
    is the effect per unit of A, averaged with weights var(A | X). A numeric treatment keeps its
    units; two words count as 0 and 1.

    With `instrument=` Z and r = E[Z | X], Z − r replaces the first A − e above and below. That is
    causal if, given X, Z is as good as random and reaches the outcome only through the treatment.

    Attributes
    ----------
    stages_ : Estimate
        With an instrument: the numerator, `reduced_form`, and the denominator, `first_stage`.
    residual_variance_, riesz_variance_ : Estimate
        Without one: the two terms that bound the bias from a hidden confounder.
    weighting_ : DataFrame
        For a binary treatment and no instrument: each row's arm, chance of it, and weights.
    """

    instrument_model: Any = None

    roles: ClassVar = {"treatment": Role("number"), "instrument": Role("number", required=False)}

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        nuisances = super().nuisances(sample)
        if "instrument" in sample:
            target, covariates = sample["instrument"].values, nuisances[0].features
            nuisances.append(Nuisance("instrument", self.instrument_model, target, covariates))
        return nuisances

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        if "instrument" in sample:
            return self._solve_with_instrument(sample, predicted)
        y_residual = sample.y - predicted["outcome"]
        a_residual = self._residual(sample, predicted, "treatment", "outcome")
        variance = sample.mean(a_residual**2)
        slope = sample.mean(a_residual * y_residual) / variance

        untargeted = sample["treatment"].values - predicted["treatment"]
        plug_in = sample.average(untargeted * sample.y) / sample.average(untargeted**2)
        extras = {
            "residual_variance_": sample.mean((y_residual - slope.value * a_residual) ** 2),
            "riesz_variance_": 1 / variance,
        }
        return Solution(slope.against(0), plug_in, extras | self._weighting(sample, untargeted))

    def _solve_with_instrument(self, sample: Sample, predicted: Predictions) -> Solution:
        treatment = sample["treatment"].values
        z_residual = self._residual(sample, predicted, "instrument", "outcome", "treatment")
        reduced_form = sample.mean(z_residual * (sample.y - predicted["outcome"]))
        first_stage = sample.mean(z_residual * (treatment - predicted["treatment"]))

        untargeted = sample["instrument"].values - predicted["instrument"]
        plug_in = sample.average(untargeted * sample.y) / sample.average(untargeted * treatment)
        extras = {"stages_": stages(reduced_form, first_stage)}
        return Solution((reduced_form / first_stage).against(0), plug_in, extras)

    def _weighting(self, sample: Sample, residual: Array) -> dict[str, Any]:
        """With two arms, the slope weights each row by its chance of the other arm."""
        arms = self.strata(sample)
        if arms is None:
            return {}
        signed = np.where(arms.masks[1], residual, -residual) / np.ptp(sample["treatment"].values)
        other = np.clip(signed, 0, 1)
        unclipped = np.zeros(len(sample), bool)
        return {"weighting_": weighting_table(sample, arms, 1 - other, other, unclipped)}

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        role = "instrument" if "instrument" in sample else "treatment"
        values = sample[role].values
        total = sample.average((values - sample.average(values)) ** 2)
        left = sample.average((values - repeats[0][role]) ** 2) / total
        if left < 0.01:
            warn(
                f"X predicts the {role} almost perfectly: {left:.1%} of its variance is left, and "
                "errors of the learners can outweigh that. Look for columns of X that record it.",
                OverlapWarning,
            )
        if "instrument" in sample:
            self._warn_if_weak()
