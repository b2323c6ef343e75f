"""The effect among those whose treatment a binary instrument changes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

from skeif.base import Solution
from skeif.base.arms import ArmsEstimand
from skeif.base.instruments import InstrumentMixin, stages
from skeif.base.results import effect_limits
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Role, Sample
from skeif.estimands.partially_linear import questions
from skeif.nuisances.arms import Arms
from skeif.nuisances.fixed_effects import FIXED_EFFECTS
from skeif.utils.arrays import Array


class LocalAverageTreatmentEffect(InstrumentMixin, ArmsEstimand):
    """The average effect among compliers: those whom the instrument moves into treatment.

        ψ = (average effect of Z on Y) / (average effect of Z on A),
        φ = (φ_Y − ψ · φ_A) / (average effect of Z on A),

    where φ_Y and φ_A are the influence functions of those two average effects. It is causal if,
    given X, the binary instrument Z is as good as random, reaches the outcome only through the
    treatment, and moves everyone in the same direction or not at all.

    Where nobody is treated without the instrument, or everybody with it, that arm's treatment
    model is the constant and nothing is fitted. `propensity=` is the known probability of the
    instrument's second level, as in an experiment with noncompliance.

    Attributes
    ----------
    stages_ : Estimate
        The instrument's effect on the outcome, `reduced_form`, and on the treatment,
        `first_stage`, which is the share of compliers.
    first_stage_ : Estimate
        The share of compliers alone.
    first_stage_f_ : float
        The square of its t statistic.
    weighting_ : DataFrame
        Each row's level of the instrument, probability of it, whether it was clipped, and weights.
    """

    outcome_model: Any = None
    treatment_model: Any = None
    instrument_model: Any = None

    roles: ClassVar = {
        "treatment": Role("levels", two_levels=True),
        "instrument": Role("levels", two_levels=True, signed=False),
        "propensity": Role("chance", required=False, of="instrument"),
        **FIXED_EFFECTS,
    }
    question = questions.local_effect

    def arms(self, sample: Sample) -> Arms:
        variable = sample["instrument"]
        return replace(super().arms(sample), variable=variable, name="instrument", of="instrument")

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        arms, covariates = self.arms(sample), Features(sample.X)
        outcome = Nuisance("outcome", self.outcome_model, sample.y, covariates)
        uptake = Nuisance(_uptake_name(sample), self.treatment_model, _treated(sample), covariates)
        regressions = [*arms.regressions(outcome), *arms.regressions(uptake)]
        return [*regressions, arms.propensity(self.instrument_model)]

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms, effects, plug_ins = self.arms(sample), [], []
        weights, extras = arms.weights(predicted)
        for name, target, bounds in (
            ("outcome", sample.y, sample.bounds),
            (_uptake_name(sample), _treated(sample), (0.0, 1.0)),
        ):
            regressions = arms.read(predicted, name)
            scores = arms.scores(regressions, weights, target=target, bounds=bounds)
            effects.append(sample.mean(scores[1] - scores[0]))
            plug_ins.append(sample.average(regressions[1] - regressions[0]))
        effects = [effects[0].within(effect_limits(sample)), effects[1].within((-1, 1))]
        extras |= {"stages_": stages(*effects), "first_stage_": effects[1].against(0)}
        return Solution((effects[0] / effects[1]).against(0), plug_ins[0] / plug_ins[1], extras)

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        super().conclude(sample, repeats)
        self._warn_if_weak()


def _treated(sample: Sample) -> Array:
    treatment = sample["treatment"]
    return 1.0 * (treatment.values != treatment.reference)


def _uptake_name(sample: Sample) -> str:
    """A column's name means one target, so a reversed reference shows in it."""
    treatment = sample["treatment"]
    return "treatment" if treatment.reference == 0 else f"treatment={treatment.texts[0]}"
