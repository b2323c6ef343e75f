"""The average slope of the outcome in a continuous treatment."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np

from skeif.base import CrossFitEstimand, Solution
from skeif.checks.overlap import ends_abruptly
from skeif.crossfit import Nuisance, Predictions
from skeif.data import Role, Sample
from skeif.estimands.doses import questions
from skeif.estimands.doses.dose import OBSERVED, Dose
from skeif.exceptions import CUTOFF, NotPathwiseDifferentiableError, OverlapWarning, warn
from skeif.nuisances.representers import derivative_nuisance, needs_density
from skeif.nuisances.smoothing import spread_of
from skeif.utils.arrays import Array

# The representer for w = 1. No column depends on w, so all can be reused for any weight function.
RIESZ = "riesz[derivative]"


class SlopeWeight:
    """The user's w(a, X), which is only ever asked about doses within the observed range."""

    def __init__(self, function: Any, sample: Sample) -> None:
        treatment = sample["treatment"]
        self.function, self.X, self.doses = function, sample.X, treatment.values
        self.spread = spread_of(sample, treatment.name, treatment.values)

    def at(self, doses: Array) -> Array:
        if self.function is None:
            return np.ones(len(doses))
        values = np.asarray(self.function(doses.copy(), self.X), dtype=float)
        if values.shape not in ((), doses.shape) or not np.isfinite(values).all():
            raise ValueError(
                f"weight(treatment, X) must give one finite number for each of the {len(doses)} rows, "
                f"but gave shape {values.shape} with {np.sum(~np.isfinite(values))} not finite."
            )
        return np.broadcast_to(values, doses.shape)

    def with_derivatives(self) -> tuple[Array, Any, Any]:
        if self.function is None:
            return self.at(self.doses), 0.0, 0.0
        # The second step is wide, so that a kink in w is seen by some rows.
        below, above = self._around(self.doses, 0.05)
        curvature = (self._slope(above) - self._slope(below)) / (above - below)
        return self.at(self.doses), self._slope(self.doses), curvature

    def check(self) -> None:
        """Refuse a weight whose numerical derivative would be wrong in silence."""
        values = self.at(self.doses)
        size, middle = np.abs(values).max(), np.median(self.doses)
        if not size:
            raise ValueError("weight(treatment, X) is zero in every row. Check its units.")
        for kept in (self.doses <= middle, self.doses >= middle):
            moved = self.at(np.where(kept, self.doses, (self.doses + middle) / 2))
            if np.abs(moved - values)[kept].max() > 1e-9 * size:
                raise ValueError(
                    "weight(treatment, X) gives a row a weight that depends on other rows' doses, so "
                    "it cannot be differentiated. Compute constants such as treatment.mean() "
                    "beforehand, outside the function."
                )
        lower, upper = self._around(self.doses, 0.25)
        low, high = self.at(lower), self.at(upper)
        for _ in range(20):  # bisect towards the steepest place near each row
            centre = (lower + upper) / 2
            mid = self.at(centre)
            left = np.abs(mid - low) > np.abs(high - mid)
            lower, low = np.where(left, [lower, low], [centre, mid])
            upper, high = np.where(left, [centre, mid], [upper, high])
        if (jumps := np.abs(high - low)).max() > 0.01 * size:
            raise NotPathwiseDifferentiableError(
                f"weight jumps at a treatment of {upper[jumps.argmax()]:.4g}. The estimand then "
                "holds the regression at that one dose, and has no root-n estimator. Use a weight "
                "that is continuous in the treatment, such as a ramp or a bell."
            )

    def _slope(self, doses: Array) -> Array:
        below, above = self._around(doses, 1e-5)
        return (self.at(above) - self.at(below)) / (above - below)

    def _around(self, doses: Array, reach: float) -> tuple[Array, Array]:
        step = max(reach * self.spread, 4 * np.spacing(np.abs(self.doses).max()))
        return np.maximum(doses - step, self.doses.min()), np.minimum(
            doses + step, self.doses.max()
        )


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
