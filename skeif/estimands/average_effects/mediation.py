"""Split a treatment's effect into the part that passes through mediators, and the rest."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

from skeif import tables
from skeif.base import Solution
from skeif.base.arms import TWO_ARMS, PropensityEstimand
from skeif.base.results import mean_limits
from skeif.checks import overlap
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Role, Sample
from skeif.estimands.average_effects import questions
from skeif.inference import Estimate
from skeif.inference.labels import gather
from skeif.nuisances import propensity
from skeif.nuisances.arms import Arms

OUTCOME, PROPENSITY = "outcome_given_mediator", "propensity_given_mediator"


class InterventionalDirectEffect(PropensityEstimand):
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
    """

    nested_model: Any = None

    roles: ClassVar = {**TWO_ARMS, "mediator": Role("columns")}
    question = questions.direct_effect
    _offers = ("components",)

    def _given_mediators(self, sample: Sample) -> Arms:
        mediators = tables.merged(*(each.features() for each in sample.variables["mediator"]))
        return replace(self.arms(sample), name=PROPENSITY, given=mediators, known=None)

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        arms, mediated = self.arms(sample), self._given_mediators(sample)
        features, (control, treated) = Features(sample.X, mediated.given), _codes(sample)
        outcomes = arms.regressions(Nuisance(OUTCOME, self.outcome_model, sample.y, features))

        def nested(arm: int, given: list[int]) -> list[Nuisance]:
            column, name = arms.columns(OUTCOME)[arm], _nested_name(sample, arm)
            whole = Nuisance(name, self.nested_model, lambda _, b: b[column], Features(sample.X))
            needs = tuple(each.name for each in outcomes if column in each.columns)
            return arms.regressions(replace(whole, needs=needs), given)

        return [
            *outcomes,
            *nested(control, [control]),
            # One b serves θ(1, 0) and θ(1, 1), so that its noise cancels in the indirect effect.
            *nested(treated, [0, 1]),
            arms.propensity(self.propensity_model),
            mediated.propensity(self.propensity_model),
        ]

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        arms, mediated = self.arms(sample), self._given_mediators(sample)
        (control, treated), (weights, extras) = _codes(sample), arms.weights(predicted)
        # 1{A = 1} · ρ for θ(1, 0): it gives the treated the controls' mediators.
        pi, given_mediators = (
            arms.floored(arms.probabilities(predicted)),
            mediated.probabilities(predicted),
        )
        crossing = given_mediators[control] * propensity.inverse_weight(
            arms.variable.masks[treated], mediated.floored(given_mediators)[treated] * pi[control]
        )

        def theta(a: int, a_prime: int) -> tuple[Estimate, Any]:
            b = arms.read(predicted, OUTCOME)[a]
            c = predicted[arms.columns(_nested_name(sample, a))[a_prime]]
            plug_in, rho = sample.average(c), weights[a] if a == a_prime else crossing
            b = arms.targeted(b, rho)
            c = arms.targeted(c, weights[a_prime], b, sample.bounds)
            mean = sample.mean(rho * (sample.y - b) + weights[a_prime] * (b - c) + c)
            return mean.within(mean_limits(sample)), plug_in

        untreated, untreated_plug_in = theta(control, control)
        crossed, crossed_plug_in = theta(treated, control)
        fully_treated, _ = theta(treated, treated)
        components = {
            "direct": crossed - untreated,
            "indirect": fully_treated - crossed,
            "total": fully_treated - untreated,
            "cross_world_mean": crossed,
        }
        extras["components_"] = gather(components)
        return Solution(components["direct"], crossed_plug_in - untreated_plug_in, extras)

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        super().conclude(sample, repeats)
        arms, (_, treated) = sample["treatment"], _codes(sample)
        probability = self._given_mediators(sample).probabilities(repeats[0])[treated]
        what = f"{arms.name} = {arms.levels[treated]!r}, given the mediators,"
        overlap.warn_if_small(sample, probability, arms.masks[treated], self.clip, what)


def _codes(sample: Sample) -> tuple[int, int]:
    reference = sample["treatment"].reference
    return reference, 1 - reference


def _nested_name(sample: Sample, arm: int) -> str:
    return f"nested({sample['treatment'].texts[arm]})"
