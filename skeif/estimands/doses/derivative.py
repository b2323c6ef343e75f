"""The average slope of the outcome in a continuous treatment."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np

from skeif.base import CrossFitEstimand, Solution
from skeif.checks.support import ends_abruptly
from skeif.crossfit import Nuisance, Predictions
from skeif.data import Role, Sample
from skeif.estimands.doses import questions
from skeif.estimands.doses.dose import OBSERVED, Dose
from skeif.estimands.doses.slope_weight import SlopeWeight
from skeif.exceptions import OverlapWarning, warn
from skeif.nuisances.representers import derivative_nuisance, needs_density
from skeif.nuisances.smoothing import spread_of
from skeif.utils.advice import CUTOFF

# The representer for w = 1. No column depends on w, so all can be reused for any weight function.
RIESZ = "riesz[derivative]"


class AverageDerivative(CrossFitEstimand):
    """The slope of the outcome in the treatment, given X, averaged over the population.

        ψ = E[w ∂μ/∂a],    φ = w ∂μ/∂a + α (Y − μ) − ψ,    α = −∂w/∂a − w ∂ log f(A | X)/∂a,

    with μ = E[Y | A, X] and f the treatment's density. It is the effect per unit of a small rise
    in everyone's dose if X holds every common cause of treatment and outcome. The formula needs
    w · f to vanish at the ends of the treatment's range, and `fit` warns where it plainly does not.

    The outcome model is smoothed along the treatment, so it may be made of trees. TMLE moves it
    along α. For a treatment in whole numbers, the slope is that of a smooth curve through them. At
    a mass point that ends the range, such as a dose of zero, w must vanish.

    Parameters
    ----------
    riesz_model : estimator, default None
        Learns α for w = 1: a `skeif.learners.RieszRegressor`, which None means; a regressor, to
        serve as its `treatment_model`; or a classifier, to tell shifted copies of the rows apart.
    weight : callable (treatment, X) -> array of shape (n,), default None
        The weight w, continuous in the treatment, from each row's own values. It is differentiated
        numerically, and not rescaled. None is 1.

    Attributes
    ----------
    residual_variance_, riesz_variance_ : Estimate
        E[(Y − μ)²] and E[α²], which bound the bias from a hidden confounder.

    Examples
    --------
    >>> from skeif import AverageDerivative
    >>> from skeif.datasets import make_continuous_treatment
    >>> data = make_continuous_treatment(2000, random_state=0)
    >>> slope = AverageDerivative(random_state=0).fit(data.X, data.y, **data.roles)
    >>> bool(abs(slope.estimate_ - data.truth["average_derivative"]) < 0.1)
    True
    """

    outcome_model: Any = None
    riesz_model: Any = None
    _: KW_ONLY
    weight: Any = None

    roles: ClassVar = {"treatment": Role("number")}
    question = questions.derivative

    def check_parameters(self) -> None:
        super().check_parameters()
        if self.weight is not None and not callable(self.weight):
            raise TypeError(
                f"weight must be a function (treatment, X) or None, got a "
                f"{type(self.weight).__name__}. Pass sampling weights to fit as sample_weight=."
            )

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        dose = Dose(sample)
        if self.weight is not None:
            sample.check_once(
                "weight is fit for use", lambda: SlopeWeight(self.weight, sample).check()
            )
        smoother = dose.smoother()
        smoothed = {"outcome[smoothed]": smoother.value, "outcome[slope]": smoother.slope}
        return [
            *dose.regressions(self.outcome_model, smoothed),
            derivative_nuisance(sample, "riesz", self.riesz_model, dose.features, dose.name, RIESZ),
        ]

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        w, w_slope, w_curvature = SlopeWeight(self.weight, sample).with_derivatives()
        riesz = w * predicted[RIESZ] - w_slope
        riesz_slope = w_slope * predicted[RIESZ] + w * predicted[f"{RIESZ}[slope]"] - w_curvature
        if (others := Dose(sample).others) is not None:  # no slope runs through the atom's outcomes
            riesz, riesz_slope = others * riesz, others * riesz_slope
        slope, residual = predicted["outcome[slope]"], sample.y - predicted["outcome[smoothed]"]
        plug_in = sample.average(w * slope)
        if self.method == "tmle" and riesz.any():
            step = sample.average(riesz * residual) / sample.average(riesz**2)
            slope, residual = slope + step * riesz_slope, residual - step * riesz
        extras = {
            "residual_variance_": sample.mean((sample.y - predicted[OBSERVED]) ** 2),
            "riesz_variance_": sample.mean(2 * w * riesz_slope - riesz**2),
        }
        return Solution(sample.mean(w * slope + riesz * residual).against(0), plug_in, extras)

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        dose, treatment = Dose(sample), sample["treatment"]
        by_density = needs_density(self.riesz_model)
        if dose.warn_if_discrete(sample.weights if by_density else None):
            return
        weight = SlopeWeight(self.weight, sample).at(treatment.values)
        if dose.others is not None:
            mass = sample.weights * np.abs(weight)
            if mass[~dose.others].sum() > 0.01 * mass.sum():
                warn(
                    f"{dose.name} has a mass point, with {sample.average(~dose.others):.0%} of the "
                    f"rows at {dose.atom:g}, the end of its range. Their slope is the outcome model's "
                    "guess, and the interval may miss. Move them by a stated amount with "
                    f"ShiftEffect, or pass a weight= that falls to zero at {dose.atom:g}."
                )
        # With heaped doses α is learned by balancing, which allows for the ends of the range.
        sides = {"lower": -1, "upper": 1} if by_density or not dose.ties.heaped else {}
        ends = [end for end in sides if ends_abruptly(sample, treatment, sides[end], weight)]
        if ends:
            warn(
                f"The weight times the density of {treatment.name} does not vanish at the "
                f"{' and '.join(ends)} end of its range. There the slope rests on the outcome model, "
                "and the interval may miss. Pass a weight= that falls to zero at the boundary."
            )
        # For a normal residual, the median of |α| is 0.67 over its standard deviation.
        spread = spread_of(sample, treatment.name, treatment.values)
        if np.median(np.abs(repeats[0][RIESZ][dose.weights > 0])) * spread > 6.7:
            warn(
                f"X predicts {treatment.name} almost perfectly, so little of it is left to take a "
                f"slope in. Look for columns of X that were made from it. {CUTOFF}",
                OverlapWarning,
            )
