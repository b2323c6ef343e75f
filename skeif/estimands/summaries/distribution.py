"""Summaries of a distribution. They fit nothing, and ignore the covariates."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from skeif.base import BaseEstimand, Solution, parameters
from skeif.base.results import mean_limits
from skeif.crossfit import Predictions
from skeif.data import Role, Sample
from skeif.estimands.summaries import questions
from skeif.inference.labels import by_level_and_point, gather
from skeif.inference.limits import PROBABILITY
from skeif.inference.quantiles import Distribution, warn_if_irregular
from skeif.nuisances.group_means import of_all, of_groups


class Mean(BaseEstimand):
    """The mean of the outcome.

    ψ = E[Y],    φ = Y − ψ.

    It describes the population that was sampled, and makes no causal claim.
    """

    question = questions.mean

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        return Solution(of_all(sample, sample.mean(sample.y)).within(mean_limits(sample)))


class Covariance(BaseEstimand):
    """The covariance of the outcome and the treatment.

    ψ = E[(A − EA)(Y − EY)],    φ = (A − EA)(Y − EY) − ψ.

    It is an association, and reflects an effect only if the treatment was randomised.
    """

    roles: ClassVar = {"treatment": Role("number")}
    question = questions.covariance

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        treatment, outcome = sample["treatment"].values, sample.y
        product = (treatment - sample.average(treatment)) * (outcome - sample.average(outcome))
        return Solution(sample.mean(product).against(0))


class ConditionalMean(BaseEstimand):
    """The mean of the outcome at each level of a discrete treatment.

    ψ_a = E[Y | A = a],    φ = 1{A = a} / P(A = a) · (Y − ψ_a).

    It is causal only if the treatment was randomised. For a continuous treatment φ has infinite
    variance, and `fit` raises `NotPathwiseDifferentiableError`.
    """

    roles: ClassVar = {"treatment": Role("levels", signed=False)}
    question = questions.conditional_mean

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        levels, masks = sample["treatment"].levels, sample["treatment"].masks
        means = of_groups(sample, [sample.mean_within(sample.y, rows) for rows in masks], masks)
        return Solution(gather(dict(zip(levels, means, strict=True))).within(mean_limits(sample)))


class CDF(BaseEstimand):
    """The share of outcomes at or below a point.

    ψ = P(Y ≤ y),    φ = 1{Y ≤ y} − ψ.

    It describes the population that was sampled, and makes no causal claim.

    Parameters
    ----------
    at : float or list of float, default 0.0
        A number gives a float, and a list a vector.
    """

    at: Any = 0.0

    question = questions.cdf

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        points = parameters.read_points("at", self.at)
        shares = {}
        for point in points:
            below = sample.y <= point
            shares[point] = of_all(sample, sample.mean(below), below, PROBABILITY)
        return Solution(gather(shares, single=np.ndim(self.at) == 0).within(PROBABILITY))


class ConditionalCDF(BaseEstimand):
    """The share of outcomes at or below a point, at each level of a discrete treatment.

    ψ_a = P(Y ≤ y | A = a),    φ = 1{A = a} / P(A = a) · (1{Y ≤ y} − ψ_a).

    It is causal only if the treatment was randomised. For a continuous treatment φ has infinite
    variance, and `fit` raises `NotPathwiseDifferentiableError`.

    Parameters
    ----------
    at : float or list of float, default 0.0
        With a number the labels are the levels; with a list they are (level, point).
    """

    at: Any = 0.0

    roles: ClassVar = {"treatment": Role("levels", signed=False)}
    question = questions.conditional_cdf

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms = sample["treatment"]
        shares = {}
        for point in parameters.read_points("at", self.at):
            below = sample.y <= point
            means = [sample.mean_within(below, rows) for rows in arms.masks]
            shares[point] = of_groups(sample, means, arms.masks, below, PROBABILITY)
        estimate = by_level_and_point(arms.levels, shares, single=np.ndim(self.at) == 0)
        return Solution(estimate.within(PROBABILITY))


class TailMean(BaseEstimand):
    """The mean of the outcomes beyond a threshold.

    ψ = E[Y | Y ≤ t],    φ = 1{Y ≤ t} / P(Y ≤ t) · (Y − ψ).

    It describes the population that was sampled, and makes no causal claim.

    Parameters
    ----------
    threshold : float or list of float, default 0.0
        A number gives a float, and a list a vector.
    side : {"lower", "upper"}, default "lower"
        The lower tail is Y ≤ t, and the upper one Y > t.
    """

    threshold: Any = 0.0
    side: str = "lower"

    question = questions.tail_mean
    _asked = ("threshold", "side")

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        parameters.check_choice("side", self.side, ("lower", "upper"))
        means = {}
        for threshold in parameters.read_points("threshold", self.threshold):
            tail = sample.y <= threshold if self.side == "lower" else sample.y > threshold
            if (count := np.count_nonzero(tail * sample.weights)) < 2:
                raise ValueError(
                    f"The {self.side} tail at threshold={threshold:g} holds {count} rows, and a "
                    f"mean with an interval needs 2. y runs from {sample.y.min():g} to "
                    f"{sample.y.max():g}: move the threshold inwards."
                )
            means[threshold] = sample.mean_within(sample.y, tail)
        return Solution(gather(means, single=np.ndim(self.threshold) == 0))


class Quantile(BaseEstimand):
    """The smallest outcome with a share q of the population at or below it.

    ψ = min {y : F(y) ≥ q},    φ = (q − 1{Y ≤ ψ}) / f(ψ).

    It describes the population that was sampled, and makes no causal claim. A quantile on a mass
    point has no influence function, and `fit` warns.

    Parameters
    ----------
    q : float or list of float, default 0.5
        Between 0 and 1. A number gives a float, and a list a vector.
    """

    q: Any = 0.5

    question = questions.quantile

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        law = Distribution(sample.y, sample.weights)
        levels = parameters.read_points("q", self.q, 0, 1)
        quantiles = {
            q: sample.estimate(law.quantile(q), law.influence(sample.y, q)) for q in levels
        }
        return Solution(gather(quantiles, single=np.ndim(self.q) == 0))

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        law = Distribution(sample.y, sample.weights)
        levels = parameters.read_points("q", self.q, 0, 1)
        warn_if_irregular((f"the {q:g} quantile", law, q, law.quantile(q)) for q in levels)
