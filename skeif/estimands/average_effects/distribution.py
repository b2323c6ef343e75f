"""The whole distribution of the outcome under each arm: its CDF and its quantiles."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.isotonic import isotonic_regression

from skeif.base import Solution, parameters
from skeif.base.arms import TWO_ARMS, UNSIGNED_ARMS, PropensityEstimand
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Sample
from skeif.data.variables import level_text
from skeif.estimands.average_effects import questions
from skeif.inference import Estimate
from skeif.inference.labels import by_level_and_point, gather
from skeif.inference.limits import PROBABILITY
from skeif.inference.quantiles import Distribution, warn_if_irregular
from skeif.nuisances.arms import Arms
from skeif.nuisances.group_means import of_groups
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, Positions, pick

UNIT = (0.0, 1.0)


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
            scores = arms.scores(regressions, weights, target=below, bounds=UNIT)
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


class QuantileTreatmentEffect(PropensityEstimand):
    """How far the treatment moves a quantile of the outcome's distribution.

        ψ = θ_1 − θ_0,    E[F_a(θ_a)] = q,
        φ_a = −(1{A = a} / π_a · (1{Y ≤ θ_a} − F_a) + F_a − q) / f_a(θ_a),

    with F_a = P(Y ≤ θ_a | A = a, X), and f_a the outcome's density under arm a. It is causal if X
    holds every common cause of treatment and outcome, and each row had some probability of each arm. It
    compares two distributions, and is not a quantile of the individual effects.

    `outcome_model` learns F_a once, at a first guess of θ_a made inside each training fold
    (localised debiasing). Inverting the one-step CDF solves the estimating equation, so those two
    methods agree. `plug_in_` is the difference of the first guesses.

    Parameters
    ----------
    q : float or list of float, default 0.5
        Between 0 and 1. A number gives a float, and a list a vector with a joint band.

    Attributes
    ----------
    quantiles_ : Estimate
        The arms' quantiles, labelled by level or, for a list, by (level, q).
    """

    _: KW_ONLY
    q: Any = 0.5

    roles: ClassVar = TWO_ARMS
    question = questions.quantile_effect
    _tables: ClassVar = {"quantiles_": ("Each arm's own quantile, if everyone had that arm", "arm")}

    def _shares(self) -> list[float]:
        return parameters.read_points("q", self.q, 0, 1)

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        arms, y = self.arms(sample), sample.y
        guesses = first_guesses(arms, self._shares())
        needs = tuple(guess.name for guess in guesses)

        def below(q: float) -> list[Nuisance]:
            def target(rows: Positions, earlier: Predictions) -> Array:
                own = pick(arms.read(earlier, f"guess({q})"), arms.variable.values[rows])
                return 1.0 * (y[rows] <= own)

            name, covariates = f"outcome<=guess({q})", Features(sample.X)
            whole = Nuisance(name, self.outcome_model, target, covariates, needs=needs, binary=True)
            return arms.regressions(whole)

        regressions = (each for q in self._shares() for each in below(q))
        return [arms.propensity(self.propensity_model), *guesses, *regressions]

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms, single = self.arms(sample), np.ndim(self.q) == 0
        weights, extras = arms.weights(predicted)
        laws = self._laws(sample, weights)
        quantiles, effects, plug_ins = {}, {}, {}
        for q in self._shares():
            regressions = arms.read(predicted, f"outcome<=guess({q})")
            quantiles[q] = [
                self._quantile(sample, q, regressions[a], weights[a], laws[a]) for a in (0, 1)
            ]
            effects[q] = arms.against_reference(quantiles[q])
            guesses = arms.read(predicted, f"guess({q})")
            plug_ins[q] = arms.against_reference([sample.average(guess) for guess in guesses])
        extras["quantiles_"] = by_level_and_point(arms.variable.levels, quantiles, single)
        return Solution(gather(effects, single), gather(plug_ins, single), extras)

    def _quantile(
        self, sample: Sample, q: float, cdf: Array, weight: Array, law: Distribution
    ) -> Estimate:
        if self.method == "tmle":  # move F until its mean is q; θ then makes the correction vanish
            cdf = fluctuate(cdf, np.full(len(sample), q), sample.weights, bounds=UNIT)
        # mean(weight · (1{Y ≤ θ} − F) + F) = q holds where the weighted outcomes reach this level.
        level = (q - sample.average((1 - weight) * cdf)) / sample.average(weight)
        score = weight * (law.below(sample.y, level) - cdf) + cdf
        return sample.estimate(law.quantile(level), (q - score) * law.sparsity(level))

    def _laws(self, sample: Sample, weights: Sequence[Array]) -> list[Distribution]:
        if not np.isfinite(weights).all():
            raise ValueError(
                'A row has a predicted probability of zero for its own arm. Use clip="auto", or a '
                "smoother propensity model."
            )
        return [Distribution(sample.y, sample.weights * weight) for weight in weights]

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        super().conclude(sample, repeats)
        arms, found = sample["treatment"], iter(self.quantiles_.value)  # type: ignore[attr-defined]
        weights, _ = self.arms(sample).weights(repeats[0])
        warn_if_irregular(
            (f"the {q:g} quantile under {arms.name} = {level!r}", law, q, next(found))
            for level, law in zip(arms.levels, self._laws(sample, weights), strict=True)
            for q in self._shares()
        )


def first_guesses(arms: Arms, shares: Sequence[float]) -> list[Nuisance]:
    """For each arm, its inverse-weighted quantiles, in the columns `guess(q)[level]`."""

    def read(q: float) -> Any:
        return lambda fitted: fitted.learner.quantiles_[q]

    def guess(code: int) -> Nuisance:
        column, floor = arms.columns(arms.name)[code], max(arms.floors[code], np.finfo(float).eps)

        def weigh(rows: Positions, earlier: Predictions) -> dict[str, Array]:
            return {"sample_weight": 1 / np.maximum(earlier[column], floor)}

        return Nuisance(
            arms.columns("guess")[code],
            FirstGuess(shares),
            None,
            Features(None, {"y": arms.y}),
            rows=arms.variable.masks[code],
            outputs={arms.columns(f"guess({q})")[code]: read(q) for q in shares},
            needs=(arms.name,),
            fit_params=weigh,
        )

    return [guess(code) for code in range(len(arms.variable.levels))]


class FirstGuess(BaseEstimator):
    """Weighted quantiles of its one feature."""

    def __init__(self, shares: Sequence[float]) -> None:
        self.shares = shares

    def fit(self, X: Array, y: None = None, sample_weight: Array | None = None) -> Self:
        law = Distribution(X[:, 0], np.ones(len(X)) if sample_weight is None else sample_weight)
        self.quantiles_ = {share: law.quantile(share) for share in self.shares}
        return self
