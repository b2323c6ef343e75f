"""The effect among those whose treatment a binary instrument changes."""

from collections.abc import Sequence
from typing import Any, ClassVar

from skeif.base import Solution
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Role, Sample
from skeif.estimands.arms import ArmsEstimand
from skeif.estimands.ratio import InstrumentMixin, stages
from skeif.utils.arrays import Array


class LocalAverageTreatmentEffect(InstrumentMixin, ArmsEstimand):
    """The average effect among compliers: those whom the instrument moves into treatment.

        ψ = (average effect of Z on Y) / (average effect of Z on A),
        φ = (φ_Y − ψ · φ_A) / (average effect of Z on A),

    where φ_Y and φ_A are the influence functions of those two average effects. It is causal if,
    given X, the binary instrument Z is as good as random, reaches the outcome only through the
    treatment, and moves everyone in the same direction or not at all.

    Where nobody is treated without the instrument, or everybody with it, that arm's treatment
    model is the constant and nothing is fitted. `propensity=` is the known chance of the
    instrument's second level, as in an experiment with noncompliance.

    Attributes
    ----------
    stages_ : Estimate
        The instrument's effect on the outcome, `reduced_form`, and on the treatment,
        `first_stage`, which is the share of compliers.
    weighting_ : DataFrame
        Each row's level of the instrument, chance of it, whether it was clipped, and weights.
    """

    outcome_model: Any = None
    treatment_model: Any = None
    instrument_model: Any = None

    roles: ClassVar = {
        "treatment": Role("levels", two_levels=True),
        "instrument": Role("levels", two_levels=True, signed=False),
        "propensity": Role("chance", required=False, of="instrument"),
    }
    _arm_role: ClassVar = "instrument"
    _chance_name: ClassVar = "instrument"

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        covariates = Features(sample.X)
        outcome = Nuisance("outcome", self.outcome_model, sample.y, covariates)
        uptake = Nuisance(_uptake_name(sample), self.treatment_model, _treated(sample), covariates)
        return [
            *self._by_arm(sample, outcome),
            *self._by_arm(sample, uptake),
            self._chance_nuisance(sample, self.instrument_model),
        ]

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        chances = self._chances(sample, predicted)
        weights = self._inverse_weights(sample, chances)
        effects, plug_ins = [], []
        for name, target, bounds in (
            ("outcome", sample.y, sample.bounds),
            (_uptake_name(sample), _treated(sample), (0.0, 1.0)),
        ):
            regressions = self._read_arms(sample, predicted, name)
            without, with_instrument = self._arm_scores(
                sample, regressions, target, weights, bounds
            )
            effects.append(sample.mean(with_instrument - without))
            plug_ins.append(sample.average(regressions[1] - regressions[0]))
        extras = {
            "stages_": stages(*effects),
            "weighting_": self._weighting(sample, chances, weights),
        }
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
