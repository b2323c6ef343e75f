"""Split a treatment's effect into the part that passes through mediators, and the rest."""

from collections.abc import Sequence
from typing import Any, ClassVar

from skeif.base import Solution
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Role, Sample
from skeif.estimands.arms import TWO_ARMS, TreatmentEstimand, gather
from skeif.inference import Estimate
from skeif.nuisances import propensity
from skeif.utils import tables
from skeif.utils.arrays import Array, Positions

OUTCOME, PROPENSITY = "outcome_given_mediator", "propensity_given_mediator"


class InterventionalDirectEffect(TreatmentEstimand):
    """The effect of a treatment if the mediators kept the distribution that they have without it.

        θ(a, a′) = E[c],    c = E[b | A = a′, X],    b = E[Y | M, A = a, X],
        φ = 1{A = a} · ρ · (Y − b) + 1{A = a′} / π_a′ · (b − c) + c − θ,
        ρ = P(a′ | M, X) / (P(a | M, X) · π_a′),

        direct = θ(1, 0) − θ(0, 0),    indirect = θ(1, 1) − θ(1, 0).

    It is causal if X holds every common cause of treatment, mediators and outcome, no common cause
    of mediators and outcome is itself affected by the treatment, and both arms overlap in X and in
    the mediators. `mediator=` is one column or several, of numbers or words.

    Parameters
    ----------
    nested_model : regressor, default None
        Learns c from the fitted b, within each training fold. None is the default learner.

    Attributes
    ----------
    components_ : Estimate
        Labelled `direct`, `indirect`, `total` and `cross_world_mean`, which is θ(1, 0).
    weighting_ : DataFrame
        Each row's arm, chance of that arm, whether it was clipped, and weights.
    """

    nested_model: Any = None

    roles: ClassVar = {**TWO_ARMS, "mediator": Role("columns")}

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        mediators: dict[str, Any] = {}
        for variable in sample.variables["mediator"]:
            for name, values in variable.features().items():
                mediators[tables.unused_name(name, mediators)] = values
        whole = Nuisance(OUTCOME, self.outcome_model, sample.y, Features(sample.X, mediators))
        outcomes = self._by_arm(sample, whole)
        control, treated = _codes(sample)
        return [
            *outcomes,
            *self._nested(sample, outcomes, control, [control]),
            # One b serves θ(1, 0) and θ(1, 1), so that its noise cancels in the indirect effect.
            *self._nested(sample, outcomes, treated, [0, 1]),
            self._chance_nuisance(sample, self.propensity_model),
            self._chance_nuisance(sample, self.propensity_model, PROPENSITY, mediators),
        ]

    def _nested(
        self, sample: Sample, outcomes: list[Nuisance], arm: int, given: list[int]
    ) -> list[Nuisance]:
        column = self._columns(sample, OUTCOME)[arm]
        needs = tuple(each.name for each in outcomes if column in each.columns)

        def target(rows: Positions, earlier: Predictions) -> Array:
            return earlier[column]

        name, covariates = _nested_name(sample, arm), Features(sample.X)
        whole = Nuisance(name, self.nested_model, target, covariates, needs=needs)
        return self._by_arm(sample, whole, given)

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        chances = self._chances(sample, predicted)
        weights = self._inverse_weights(sample, chances)
        control, treated = _codes(sample)
        crossing = self._crossing_weight(sample, predicted, chances)

        def theta(a: int, a_prime: int) -> tuple[Estimate, Any]:
            b = predicted[self._columns(sample, OUTCOME)[a]]
            c = predicted[self._columns(sample, _nested_name(sample, a))[a_prime]]
            plug_in, rho = sample.average(c), weights[a] if a == a_prime else crossing
            b = self._targeted(sample, b, sample.y, rho, sample.bounds)
            c = self._targeted(sample, c, b, weights[a_prime], sample.bounds)
            return sample.mean(rho * (sample.y - b) + weights[a_prime] * (b - c) + c), plug_in

        untreated, untreated_plug_in = theta(control, control)
        crossed, crossed_plug_in = theta(treated, control)
        fully_treated, _ = theta(treated, treated)
        components = {
            "direct": crossed - untreated,
            "indirect": fully_treated - crossed,
            "total": fully_treated - untreated,
            "cross_world_mean": crossed,
        }
        extras = {
            "components_": gather(components),
            "weighting_": self._weighting(sample, chances, weights),
        }
        return Solution(components["direct"], crossed_plug_in - untreated_plug_in, extras)

    def _crossing_weight(
        self, sample: Sample, predicted: Predictions, chances: list[Array]
    ) -> Array:
        """1{A = 1} · ρ for θ(1, 0): it gives the treated the controls' mediators."""
        control, treated = _codes(sample)
        given_mediator = self._chances(sample, predicted, PROPENSITY)
        own = self._floored(sample, given_mediator, fitted=True)[treated]
        inverse = propensity.inverse_weight(
            sample["treatment"].masks[treated], own * self._floored(sample, chances)[control]
        )
        return inverse * given_mediator[control]

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        super().conclude(sample, repeats)
        arms, (_, treated) = sample["treatment"], _codes(sample)
        chance = self._chances(sample, repeats[0], PROPENSITY)[treated]
        what = f"{arms.name} = {arms.levels[treated]!r}, given the mediators,"
        propensity.warn_of_small_chances(sample, chance, arms.masks[treated], self.clip, what)


def _codes(sample: Sample) -> tuple[int, int]:
    reference = sample["treatment"].reference
    return reference, 1 - reference


def _nested_name(sample: Sample, arm: int) -> str:
    return f"nested({sample['treatment'].texts[arm]})"
