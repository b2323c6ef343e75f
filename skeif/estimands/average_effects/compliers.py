"""The quantiles of the outcome among those whom a binary instrument Z moves, under each arm a.

With G_z = P(A = a, Y ≤ θ | Z = z, X), p_z = P(A = a | Z = z, X) and w_z = 1{Z = z} / P(Z = z | X),

    F(θ) = E[G_1 − G_0] / E[p_1 − p_0],    φ = −(s_G − q · s_p) / (E[p_1 − p_0] · f(θ)),

where s_G = κ · 1{Y ≤ θ} + (1 − w_1) G_1 − (1 − w_0) G_0 with κ = 1{A = a} (w_1 − w_0), and s_p likewise.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skeif.base.instruments import WEAK_F
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Sample
from skeif.estimands.average_effects.first_guesses import (
    first_guesses,
    guess_columns,
    refuse_infinite,
)
from skeif.exceptions import WeakInstrumentWarning, warn
from skeif.inference import Estimate
from skeif.inference.limits import PROBABILITY
from skeif.inference.quantiles import SignedDistribution
from skeif.nuisances.arms import Arms
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, Positions

GUESS = "complier_guess"
# A fall is named from this share of the compliers. The worst range is picked, hence so many errors.
LEAST_FALL, FALL_IN_STDERRS = 0.05, 4.5


def require_two_arms(sample: Sample) -> None:
    treatment = sample["treatment"]
    if len(treatment.levels) > 2:
        raise ValueError(
            f"instrument= needs two arms, but {treatment.name} has the levels "
            f"{list(treatment.levels)}: one binary instrument cannot tell whom it moves between "
            "which of them. Merge the levels into two, such as any treatment and none."
        )


def nuisances(arms: Arms, learner: Any, shares: Sequence[float]) -> list[Nuisance]:
    """p_z, the first guesses of θ, and G_z at them. `arms` are the instrument's."""
    sample, treatment = arms.sample, arms.sample["treatment"]
    covariates, guesses = Features(sample.X), first_guesses(arms, shares, GUESS)

    def below(q: float, a: int) -> list[Nuisance]:
        taken, guess = treatment.masks[a], guess_columns(sample, q, GUESS)[a]

        def target(rows: Positions, earlier: Predictions) -> Array:
            return 1.0 * (taken[rows] & (sample.y[rows] <= earlier[guess]))

        def is_one_sided() -> bool:
            return not all(sample.weights[taken & mask].any() for mask in arms.variable.masks)

        name, needs = _below(sample, q, a), (guesses[a].name,)
        whole = Nuisance(name, learner, target, covariates, needs=needs, binary=True)
        # Where nobody has this arm, G_z is exactly zero, which a shared model would only approach.
        apart = sample.chosen_in_fit(("one-sided", a), is_one_sided)
        return (replace(arms, pool=False) if apart else arms).regressions(whole)

    uptake = Nuisance("treatment", learner, 1.0 * treatment.masks[1], covariates)
    regressions = (each for q in shares for a in (0, 1) for each in below(q, a))
    return [*arms.regressions(uptake), *guesses, *regressions]


def _below(sample: Sample, q: float, a: int) -> str:
    return f"treatment={sample['treatment'].texts[a]}&outcome<={GUESS}({q})"


class Compliers:
    """The formula, for one set of predictions and the `weights` w_z of the instrument's `arms`."""

    def __init__(self, arms: Arms, predicted: Predictions, weights: Sequence[Array]) -> None:
        refuse_infinite(weights)
        self.arms, self.predicted, self.weights = arms, predicted, weights
        self.sample = sample = arms.sample
        masks, uptake = sample["treatment"].masks, arms.read(predicted, "treatment")
        scores = arms.scores(uptake, weights, target=1.0 * masks[1], bounds=PROBABILITY)
        self.moved = [scores[0] - scores[1], scores[1] - scores[0]]  # s_p for each arm
        self.kappas = [mask * (weights[1] - weights[0]) for mask in masks]
        if min(abs(sample.average(each)) for each in (*self.moved, *self.kappas)) < 1e-12:
            raise ValueError(
                f"{arms.variable.name} does not move {sample['treatment'].name} at all, so there "
                "are no compliers. Use another instrument."
            )
        self.laws = [SignedDistribution(sample.y, sample.weights * each) for each in self.kappas]

    def first_stage(self) -> Estimate:
        (treated,) = self.sample["treatment"].others
        return self.sample.mean(self.moved[treated]).within((-1, 1)).against(0)

    def quantile(self, q: float, a: int) -> Estimate:
        sample, law, kappa, moved = self.sample, self.laws[a], self.kappas[a], self.moved[a]
        share, (w0, w1) = sample.average(moved), self.weights
        g0, g1 = self._targeted(self.arms.read(self.predicted, _below(sample, q, a)), q * share)
        rest = (1 - w1) * g1 - (1 - w0) * g0 - q * moved
        # mean(κ · 1{Y ≤ θ} + rest) = 0 holds where the outcomes, weighted by κ, reach this level.
        level = -sample.average(rest) / sample.average(kappa)
        score = kappa * law.below(sample.y, level) + rest
        score -= sample.average(score)  # what making the distribution monotone has left over
        return sample.estimate(law.quantile(level), -score / share * law.sparsity(level))

    def _targeted(self, regressions: list[Array], gap: float) -> list[Array]:
        """For TMLE, G_0 and G_1 moved apart until their means differ by `gap`."""
        if self.arms.method != "tmle" or not abs(gap) < 1:
            return regressions
        signs, weights = np.repeat([-1.0, 1.0], len(self.sample)), np.tile(self.sample.weights, 2)
        both = np.concatenate(regressions)
        return np.split(fluctuate(both, (1 + signs * gap) / 2, weights, signs, PROBABILITY), 2)

    def warn_if_falling(self) -> None:
        """A range of outcomes cannot hold a negative share of the compliers (Kitagawa's condition)."""
        sample, treatment = self.sample, self.sample["treatment"]
        for level, law, kappa in zip(treatment.levels, self.laws, self.kappas, strict=True):
            lower, upper = law.deepest_fall
            total = sample.average(kappa)
            share = sample.mean(kappa * ((sample.y >= lower) & (sample.y <= upper))) / total
            if -share.value > max(LEAST_FALL, FALL_IN_STDERRS * share.stderr):
                warn(
                    f"Under {treatment.name} = {level!r}, the share of compliers with "
                    f"{sample.outcome.name} from {lower:.4g} to {upper:.4g} comes out as "
                    f"{share.value:.0%}, below zero beyond chance. So {self.arms.variable.name} "
                    "affects the outcome directly, moves some rows the other way, or is not as good "
                    "as random given the covariates and the propensity model. The quantiles are those "
                    "of the nearest real distribution, and may have no causal meaning."
                )
                return


def warn_if_weak(sample: Sample, strength: float) -> None:
    if strength < WEAK_F:
        warn(
            f"The instrument is weak: its first-stage F statistic is "
            f"{strength:.1f}, below {WEAK_F:g}. The data say "
            "little of the compliers' distribution, and conf_int may not cover. Report the quantile "
            f"effect of {sample['instrument'].name} itself, by passing it as the treatment, or "
            "LocalAverageTreatmentEffect's robust_conf_set().",
            WeakInstrumentWarning,
        )
