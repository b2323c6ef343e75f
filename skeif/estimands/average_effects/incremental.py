"""The mean outcome if everyone's odds of treatment were multiplied."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np

from skeif.base import Solution, parameters
from skeif.base.arms import TWO_ARMS, PropensityEstimand
from skeif.base.results import mean_limits
from skeif.crossfit import Predictions
from skeif.data import Sample
from skeif.estimands.average_effects import questions
from skeif.exceptions import warn
from skeif.inference.labels import gather
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array

MOST_ROUNDS = 200


class IncrementalEffect(PropensityEstimand):
    """The mean outcome if everyone's odds of treatment were multiplied by δ.

        ψ = E[g μ_1 + (1 − g) μ_0],    g = δπ / D,    D = δπ + 1 − π,
        φ = g μ_1 + (1 − g) μ_0 + (δA (Y − μ_1) + (1 − A)(Y − μ_0)) / D
            + δ (μ_1 − μ_0)(A − π) / D² − ψ,

    with μ_a = E[Y | A = a, X] and π = P(A = 1 | X). It is causal if X holds every common cause of
    treatment and outcome. It needs no overlap: nothing is divided by π, so `clip` has no effect.
    δ = 1 gives the sample mean.

    Parameters
    ----------
    odds_multiplier : float or list of float, default 2.0
        δ, above zero. A number gives a float, and a list a vector with a joint band.
    """

    _: KW_ONLY
    odds_multiplier: Any = 2.0

    roles: ClassVar = {name: TWO_ARMS[name] for name in ("treatment", "propensity")}
    question = questions.incremental
    _asked = ("odds_multiplier",)
    _shared_attributes = ""

    def check_parameters(self) -> None:
        super().check_parameters()
        self._multipliers()

    def _multipliers(self) -> list[float]:
        return parameters.read_points("odds_multiplier", self.odds_multiplier, lower=0)

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms, reference = self.arms(sample), sample["treatment"].reference
        regressions, code = arms.read(predicted), 1 - reference
        fitted = regressions[reference], regressions[code], arms.probabilities(predicted)[code]
        treated = 1.0 * arms.variable.masks[code]
        estimates, plug_ins = {}, {}
        for delta in self._multipliers():
            plug_ins[delta] = sample.average(_terms(delta, treated, sample.y, *fitted)[0])
            moved = _target(sample, delta, treated, *fitted) if self.method == "tmle" else fitted
            estimates[delta] = sample.mean(sum(_terms(delta, treated, sample.y, *moved)))
        single = np.ndim(self.odds_multiplier) == 0
        return Solution(
            gather(estimates, single).within(mean_limits(sample)), gather(plug_ins, single)
        )


def _terms(
    delta: float, treated: Array, y: Array, mu_0: Array, mu_1: Array, pi: Array
) -> tuple[Array, Array, Array]:
    """The plug-in, the correction for μ and the correction for π, row by row."""
    total = delta * pi + 1 - pi
    return (
        (delta * pi * mu_1 + (1 - pi) * mu_0) / total,
        (delta * treated * (y - mu_1) + (1 - treated) * (y - mu_0)) / total,
        delta * (mu_1 - mu_0) * (treated - pi) / total**2,
    )


def _target(
    sample: Sample, delta: float, treated: Array, mu_0: Array, mu_1: Array, pi: Array
) -> tuple[Array, Array, Array]:
    """Move μ and π in turn, since each one's path depends on the other, until both are solved."""
    y, weights = sample.y, sample.weights
    for _ in range(MOST_ROUNDS):
        total = delta * pi + 1 - pi
        mu_0 = fluctuate(mu_0, y, weights * (1 - treated) / total, bounds=sample.bounds)
        mu_1 = fluctuate(mu_1, y, weights * treated / total, bounds=sample.bounds)
        left = sample.average(_terms(delta, treated, y, mu_0, mu_1, pi)[2])
        if abs(left) <= 1e-11 * y.std():
            break
        pi = fluctuate(pi, treated, weights, delta * (mu_1 - mu_0) / total**2, bounds=(0.0, 1.0))
    else:
        if abs(left) > 1e-6 * y.std():
            warn(f"TMLE did not converge at odds_multiplier={delta:g}. Use method='one_step'.")
    return mu_0, mu_1, pi
