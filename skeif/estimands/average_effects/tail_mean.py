"""The effect on the mean of the highest or the lowest outcomes: the conditional value at risk."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np

from skeif.base import Solution, parameters
from skeif.base.arms import ANY_ARMS, PropensityEstimand
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Sample
from skeif.estimands.average_effects import questions
from skeif.estimands.average_effects.contrasts import against_reference
from skeif.estimands.average_effects.first_guesses import arm_laws, first_guesses, guesses_of
from skeif.exceptions import warn
from skeif.inference.display import listed
from skeif.inference.labels import by_level_and_point
from skeif.nuisances.group_means import of_groups
from skeif.utils.arrays import Array, Positions, pick

FEWEST_BEYOND = 10


class TailMeanEffect(PropensityEstimand):
    """How far each level of a treatment moves the mean of the outcomes beyond a quantile.

        ψ = ψ_1 − ψ_0,    ψ_a = θ_a + E[m_a] / (1 − q),
        φ_a = θ_a + (1{A = a} / π_a · ((Y − θ_a)₊ − m_a) + m_a) / (1 − q) − ψ_a,

    with θ_a the quantile q under arm a, and m_a = E[(Y − θ_a)₊ | A = a, X]. The lower tail is the mirror
    image. ψ_a is also called the conditional value at risk or the expected shortfall. It is causal if X
    holds every common cause of treatment and outcome, and each row had some probability of each arm.
    Each arm has its own tail, which need not hold the same individuals.

    The tail always holds the same share of the population: outcomes that are tied at θ_a count in part,
    and the interval stays valid. An error in θ_a matters only to second order, so θ_a is found by
    weighting alone. `outcome_model` is a regressor, and learns m_a at a first guess of θ_a made inside
    each training fold.

    Parameters
    ----------
    quantile : float or list of float, default 0.9
        Where the tail begins, between 0 and 1. With two arms a number gives a float, and a list a
        vector. With more, the labels are the levels or, for a list, (level, quantile).
    tail : {"upper", "lower"}, default "upper"
        The side of that quantile. The highest tenth is the default, and the lowest tenth is
        `quantile=0.1, tail="lower"`.

    Attributes
    ----------
    tail_means_ : Estimate
        The arms' tail means, labelled by level or, for a list, by (level, quantile).
    thresholds_ : array
        The quantiles θ_a at which those tails begin, in the same order. `QuantileTreatmentEffect`
        gives quantiles with intervals.
    """

    _: KW_ONLY
    quantile: Any = 0.9
    tail: str = "upper"

    roles: ClassVar = ANY_ARMS
    question = questions.tail_mean_effect
    _asked = ("quantile", "tail")
    _tables: ClassVar = {
        "tail_means_": ("Each arm's own tail mean, if everyone had that arm", "arm")
    }

    def check_parameters(self) -> None:
        super().check_parameters()
        parameters.check_choice("tail", self.tail, ("upper", "lower"))
        self._shares()

    def _shares(self) -> list[float]:
        return parameters.read_points("quantile", self.quantile, 0, 1)

    def _tail_share(self, q: float) -> float:
        return 1 - q if self.tail == "upper" else q

    def _excess(self, y: Array, threshold: Any) -> Array:
        """How far each outcome lies into the tail. In the lower one, that is negative."""
        return (np.maximum if self.tail == "upper" else np.minimum)(y - threshold, 0.0)

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        arms = self.arms(sample)
        guesses = first_guesses(arms, self._shares())
        needs = tuple(guess.name for guess in guesses)

        def beyond(q: float) -> list[Nuisance]:
            def target(rows: Positions, earlier: Predictions) -> Array:
                own = pick(guesses_of(sample, earlier, q), arms.variable.values[rows])
                return self._excess(sample.y[rows], own)

            name, covariates = f"outcome_{self.tail}_excess({q})", Features(sample.X)
            return arms.regressions(
                Nuisance(name, self.outcome_model, target, covariates, needs=needs)
            )

        regressions = (each for q in self._shares() for each in beyond(q))
        return [arms.propensity(self.propensity_model), *guesses, *regressions]

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms, single = self.arms(sample), np.ndim(self.quantile) == 0
        weights, extras = arms.weights(predicted)
        laws, treatment = arm_laws(sample, weights), arms.variable
        thresholds, means, plug_ins = {}, {}, {}
        for q in self._shares():
            share = self._tail_share(q)
            thresholds[q] = [law.quantile(q) for law in laws]
            excess = self._excess(sample.y, np.take(thresholds[q], treatment.values))
            regressions = arms.read(predicted, f"outcome_{self.tail}_excess({q})")
            scores = arms.scores(regressions, weights, target=excess)
            found = of_groups(sample, [*map(sample.mean, scores)], weights, excess)
            means[q] = [at + mean / share for at, mean in zip(thresholds[q], found, strict=True)]
            guessed = zip(guesses_of(sample, predicted, q), regressions, strict=True)
            plug_ins[q] = [sample.average(at + mean / share) for at, mean in guessed]
        extras["tail_means_"] = by_level_and_point(treatment.levels, means, single)
        extras["thresholds_"] = by_level_and_point(treatment.levels, thresholds, single)
        effect, plug_in = (against_reference(treatment, each, single) for each in (means, plug_ins))
        return Solution(effect.against(0), plug_in, extras)

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        super().conclude(sample, repeats)
        arms, thin = self.arms(sample), []
        laws = arm_laws(sample, arms.weights(repeats[0])[0])
        for level, rows, law in zip(arms.variable.levels, arms.variable.masks, laws, strict=True):
            y = sample.y[rows & (sample.weights > 0)]
            for q in self._shares():
                count = np.count_nonzero(self._excess(y, at := law.quantile(q)))
                # A tail that lies well within a heap at the end of the scale has exactly its value.
                spare = law.mass_at(at, q) - self._tail_share(q)
                within = not count and spare > 2 * np.sqrt(q * (1 - q) / law.size)
                if count < FEWEST_BEYOND and not within:
                    arm = f"{arms.variable.name} = {level!r}"
                    thin.append(f"{count} beyond the {q:g} quantile ({at:g}) under {arm}")
        if thin:
            warn(
                f"The {self.tail} tail holds too few rows for a reliable interval: "
                f"{listed(thin, 4, '; ')}. Choose a quantile nearer the middle."
            )
