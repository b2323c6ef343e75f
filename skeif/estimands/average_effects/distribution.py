"""The whole distribution of the outcome under each arm, as a CDF."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np
from sklearn.isotonic import isotonic_regression

from skeif.base import Solution, parameters
from skeif.base.arms import UNSIGNED_ARMS, PropensityEstimand
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Sample
from skeif.data.variables import level_text
from skeif.estimands.average_effects import questions
from skeif.inference.labels import by_level_and_point
from skeif.inference.limits import PROBABILITY
from skeif.nuisances.group_means import of_groups
from skeif.utils.arrays import Array


class PotentialOutcomeCDF(PropensityEstimand):
    """The share of outcomes at or below a point, if everyone were given one level.

        ψ_a = E[F_a],    φ = 1{A = a} / π_a · (1{Y ≤ y} − F_a) + F_a − ψ_a,

    with F_a = P(Y ≤ y | A = a, X) and π_a = P(A = a | X). It is causal if X holds every common
    cause of treatment and outcome, and each row had some probability of each level. Each arm's curve is
    made monotone and kept within [0, 1]. `outcome_model` learns the binary target 1{Y ≤ y}.

    Parameters
    ----------
    at : float or list of float, default 0.0
        With a number the labels are the levels; with a list they are (level, point).
    """

    _: KW_ONLY
    at: Any = 0.0

    roles: ClassVar = UNSIGNED_ARMS
    question = questions.potential_cdf

    def _names(self) -> dict[float, str]:
        return {at: f"outcome<={level_text(at)}" for at in parameters.read_points("at", self.at)}

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        wholes = [
            Nuisance(name, self.outcome_model, 1.0 * (sample.y <= point), Features(sample.X))
            for point, name in self._names().items()
        ]
        arms = self.arms(sample)
        by_arm = [each for whole in wholes for each in arms.regressions(whole)]
        return [*by_arm, arms.propensity(self.propensity_model)]

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms, shares, plug_ins = self.arms(sample), {}, {}
        weights, weighting = arms.weights(predicted)
        for point, name in self._names().items():
            regressions, below = arms.read(predicted, name), 1.0 * (sample.y <= point)
            scores = arms.scores(regressions, weights, target=below, bounds=PROBABILITY)
            means = [sample.mean(score).within(PROBABILITY) for score in scores]
            shares[point] = of_groups(sample, means, weights, below, PROBABILITY)
            plug_ins[point] = [sample.average(regression) for regression in regressions]
        levels, single = arms.variable.levels, np.ndim(self.at) == 0
        estimate = by_level_and_point(levels, shares, single)
        estimate = estimate.with_value(_monotone(estimate.value, list(shares)))
        return Solution(estimate, by_level_and_point(levels, plug_ins, single), weighting)


def _monotone(values: Array, points: list[float]) -> Array:
    """The nearest CDF to each arm's curve. It is never further from the truth."""
    if not np.isfinite(values).all():
        return values
    curves, order = values.reshape(-1, len(points)).copy(), np.argsort(points)
    for curve in curves:
        curve[order] = isotonic_regression(curve[order], y_min=0, y_max=1)
    return curves.ravel()
