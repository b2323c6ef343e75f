"""The effect on a quantile of the outcome, among everyone or among an instrument's compliers."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np

from skeif.base import Solution, parameters
from skeif.base.arms import ANY_ARMS, PropensityEstimand
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Role, Sample
from skeif.estimands.average_effects import compliers, questions
from skeif.estimands.average_effects.contrasts import against_reference
from skeif.estimands.average_effects.first_guesses import arm_laws, first_guesses, guesses_of
from skeif.inference import Estimate
from skeif.inference.labels import by_level_and_point
from skeif.inference.limits import PROBABILITY
from skeif.inference.quantiles import Distribution, warn_if_irregular
from skeif.nuisances.arms import Arms
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, Positions, pick


class QuantileTreatmentEffect(PropensityEstimand):
    """How far each level of a treatment moves a quantile of the outcome, against a reference level.

        ψ = θ_1 − θ_0,    E[F_a(θ_a)] = q,
        φ_a = −(1{A = a} / π_a · (1{Y ≤ θ_a} − F_a) + F_a − q) / f_a(θ_a),

    with F_a = P(Y ≤ θ_a | A = a, X), and f_a the outcome's density under arm a. It is causal if X
    holds every common cause of treatment and outcome, and each row had some probability of each arm. It
    compares two distributions, and is not a quantile of the individual effects.

    `outcome_model` learns F_a once, at a first guess of θ_a made inside each training fold
    (localised debiasing). Inverting the one-step CDF solves the estimating equation, so those two
    methods agree. `plug_in_` is the difference of the first guesses.

    With a binary `instrument=` Z in `fit` and two arms, it is the local quantile effect: that among the
    compliers, under the assumptions of `LocalAverageTreatmentEffect`. Then θ_a solves

        (average effect of Z on 1{A = a, Y ≤ θ_a}) / (average effect of Z on 1{A = a}) = q,

    with the left side made monotone in θ_a. `propensity_model`, or a known `propensity=`, then gives
    the instrument's probability, and `outcome_model` learns the treatment as well.

    Parameters
    ----------
    q : float or list of float, default 0.5
        Between 0 and 1. With two arms a number gives a float, and a list a vector with a joint band.
        With more, the labels are the levels or, for a list, (level, q).

    Attributes
    ----------
    quantiles_ : Estimate
        The arms' quantiles, labelled by level or, for a list, by (level, q).
    first_stage_ : Estimate
        Only with an instrument: its effect on the treatment, which is the share of compliers.
    first_stage_f_ : float
        Only with an instrument: the F statistic of that effect. Below 10, `fit` warns.
    """

    _: KW_ONLY
    q: Any = 0.5

    roles: ClassVar = ANY_ARMS | {
        "propensity": Role("chance", required=False, of=("instrument", "treatment")),
        "instrument": Role("levels", required=False, two_levels=True, signed=False),
    }
    question = questions.quantile_effect
    _offers = ("first stage",)
    _statistics: ClassVar = {"first_stage_f_": "First-stage F"}
    _tables: ClassVar = {"quantiles_": ("Each arm's own quantile, if everyone had that arm", "arm")}

    def _shares(self) -> list[float]:
        return parameters.read_points("q", self.q, 0, 1)

    def arms(self, sample: Sample) -> Arms:
        if "instrument" not in sample:
            return super().arms(sample)
        compliers.require_two_arms(sample)
        variable = sample["instrument"]
        return replace(super().arms(sample), variable=variable, name="instrument", of="instrument")

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        arms, y = self.arms(sample), sample.y
        propensity = arms.propensity(self.propensity_model)
        if "instrument" in sample:
            return [propensity, *compliers.nuisances(arms, self.outcome_model, self._shares())]
        guesses = first_guesses(arms, self._shares())
        needs = tuple(guess.name for guess in guesses)

        def below(q: float) -> list[Nuisance]:
            def target(rows: Positions, earlier: Predictions) -> Array:
                own = pick(guesses_of(sample, earlier, q), arms.variable.values[rows])
                return 1.0 * (y[rows] <= own)

            name, covariates = f"outcome<=guess({q})", Features(sample.X)
            whole = Nuisance(name, self.outcome_model, target, covariates, needs=needs, binary=True)
            return arms.regressions(whole)

        return [propensity, *guesses, *(each for q in self._shares() for each in below(q))]

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms, single, shares = self.arms(sample), np.ndim(self.q) == 0, self._shares()
        weights, extras = arms.weights(predicted)
        if "instrument" in sample:
            moved, guess = compliers.Compliers(arms, predicted, weights), compliers.GUESS
            quantiles = {q: [moved.quantile(q, a) for a in (0, 1)] for q in shares}
            extras["first_stage_"] = moved.first_stage()
        else:
            laws, guess, quantiles = arm_laws(sample, weights), "guess", {}
            for q in shares:
                by_arm = zip(
                    arms.read(predicted, f"outcome<=guess({q})"), weights, laws, strict=True
                )
                quantiles[q] = [self._quantile(sample, q, *each) for each in by_arm]
        guesses = {
            q: [*map(sample.average, guesses_of(sample, predicted, q, guess))] for q in shares
        }
        treatment = sample["treatment"]
        extras["quantiles_"] = by_level_and_point(treatment.levels, quantiles, single)
        effect, plug_in = (
            against_reference(treatment, each, single) for each in (quantiles, guesses)
        )
        return Solution(effect, plug_in, extras)

    def _quantile(
        self, sample: Sample, q: float, cdf: Array, weight: Array, law: Distribution
    ) -> Estimate:
        if self.method == "tmle":  # move F until its mean is q; θ then makes the correction vanish
            cdf = fluctuate(cdf, np.full(len(sample), q), sample.weights, bounds=PROBABILITY)
        # mean(weight · (1{Y ≤ θ} − F) + F) = q holds where the weighted outcomes reach this level.
        level = (q - sample.average((1 - weight) * cdf)) / sample.average(weight)
        score = weight * (law.below(sample.y, level) - cdf) + cdf
        return sample.estimate(law.quantile(level), (q - score) * law.sparsity(level))

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        super().conclude(sample, repeats)
        arms, treatment, whose = self.arms(sample), sample["treatment"], "the"
        weights, _ = arms.weights(repeats[0])
        laws: Sequence[Distribution]
        if "instrument" in sample:
            moved, whose = compliers.Compliers(arms, repeats[0], weights), "the compliers'"
            stage = self.first_stage_  # type: ignore[attr-defined]
            with np.errstate(divide="ignore"):  # where everyone complies, it has no error
                self.first_stage_f_ = float(np.divide(stage.value, stage.stderr) ** 2)
            compliers.warn_if_weak(sample, self.first_stage_f_)
            moved.warn_if_falling()
            laws = moved.laws
        else:
            laws = arm_laws(sample, weights)
        found = iter(self.quantiles_.value)  # type: ignore[attr-defined]
        warn_if_irregular(
            (f"{whose} {q:g} quantile under {treatment.name} = {level!r}", law, q, next(found))
            for level, law in zip(treatment.levels, laws, strict=True)
            for q in self._shares()
        )
