"""The `effect_model`: it regresses Γ_a = s_a − s_reference on X, for rows that it never saw."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skeif.base.arms import PropensityEstimand
from skeif.crossfit import Features, Nuisance, Predictions, scoring
from skeif.crossfit.out_of_fold import OutOfFold
from skeif.data import Sample
from skeif.estimands.who_benefits.goals import Goal
from skeif.estimands.who_benefits.serving import (
    check_effect_model,
    effect_learner,
    own_covariates,
    takes_contrast,
)
from skeif.learners.effects.contrast import Contrast
from skeif.nuisances.arms import Arms
from skeif.utils.arrays import Array, Positions


class EffectModelEstimand(PropensityEstimand):
    """Base of the estimands that also regress s_a − s_reference on X."""

    effect_model: Any = None

    def check_parameters(self) -> None:
        super().check_parameters()
        check_effect_model(self.effect_model)

    def goal(self, sample: Sample) -> Goal:
        """What turns an effect into the benefit that is learned. By default they are the same."""
        return Goal(sample["treatment"])

    def _from_earlier_folds(self, sample: Sample) -> list[Nuisance]:
        """Each arm's benefit, and the nuisances behind it, learned from the earlier folds alone."""
        only_earlier: dict[str, Any] = {"sequential": True, "losses": {}}
        arms, goal = replace(self.arms(sample), name="earlier_propensity"), self.goal(sample)
        outcome = Nuisance("earlier_outcome", self.outcome_model, sample.y, Features(sample.X))
        teachers = [
            *arms.regressions(replace(outcome, **only_earlier)),
            replace(arms.propensity(self.propensity_model), **only_earlier),
        ]
        effects = effect_regressions(arms, goal, self.effect_model, teachers, outcome.name)
        return [*teachers, *(replace(each, sequential=True) for each in effects)]

    def _fit(self, X: Any, given: Mapping[str, Any], clusters: Any, predictions: Any) -> None:
        super()._fit(X, given, clusters, predictions)
        # A known propensity that is made of numbers and column names holds for new rows too.
        known = given.get("propensity")
        self._has_design = known is not None
        self._design = known if all(map(np.isscalar, _entries(known))) else None

    def _score_roles(self, X: Any, given: Mapping[str, Any]) -> dict[str, Any]:
        roles = super()._score_roles(X, given)
        if self._has_design and "propensity" in given and given["propensity"] is not self._design:
            return roles | {"propensity": given["propensity"]}
        names = {each for each in _entries(self._design) if isinstance(each, str)}
        at_hand = names <= set(getattr(X, "columns", ()))
        return roles | {"propensity": self._design if at_hand else None}

    def _joint_loss(self, sample: Sample) -> scoring.JointLoss | None:
        if "priority" in sample:  # no effect is learned
            return None
        arms, goal = self.arms(sample), self.goal(sample)
        declared = {each.name: each for each in self._declare(sample)}
        outcomes = [e for e in declared.values() if set(e.columns) <= set(arms.columns("outcome"))]
        learned = effect_regressions(arms, goal, self.effect_model, ())
        return scoring.JointLoss([*outcomes, *learned], r_loss(arms, goal))

    def _score_effects(self, sample: Sample, repeats: Sequence[OutOfFold], first: int) -> float:
        """The effect model's part of the out-of-fold score, from the fold `first` on."""
        if (joint := self._joint_loss(sample)) is None:
            return 0.0
        return joint.score(sample, [(each, 1.0 * (each.fold >= first)) for each in repeats])


def effect_regressions(
    arms: Arms,
    goal: Goal,
    learner: Any,
    teachers: Sequence[Nuisance],
    outcome: str = "outcome",
    supplied: Mapping[str, Array] | None = None,
) -> list[Nuisance]:
    """Each arm's benefit, learned from scores whose nuisances share its training rows.

    Those are the `teachers`. The `supplied` columns stand in for any that are not fitted.
    """
    sample, floors = arms.sample, np.maximum(arms.floors, np.finfo(float).eps)
    learner, given = effect_learner(learner, sample), supplied or {}

    def read(rows: Positions, earlier: Predictions) -> tuple[list[Array], list[Array]]:
        mu, pi = (
            [given[c][rows] if c in given else earlier[c] for c in arms.columns(name)]
            for name in (outcome, arms.name)
        )
        return mu, list(map(np.maximum, pi, floors))

    def regression(code: int) -> Nuisance:
        def target(rows: Positions, earlier: Predictions) -> Array:
            mu, pi = read(rows, earlier)

            def score(a: int) -> Array:
                return arms.variable.masks[a][rows] / pi[a] * (arms.y[rows] - mu[a]) + mu[a]

            return goal.benefit(score(code) - score(arms.variable.reference), code, rows)

        def contrast(rows: Positions, earlier: Predictions) -> dict[str, Contrast]:
            return {"contrast": arm_contrast(arms, goal, code, *read(rows, earlier), rows)}

        return Nuisance(
            goal.column(code),
            learner,
            target,
            own_covariates(sample),
            needs=tuple(each.name for each in teachers),
            losses={},
            fit_params=contrast if takes_contrast(learner, sample) else None,
        )

    return [regression(code) for code in arms.variable.others]


def arm_contrast(
    arms: Arms,
    goal: Goal,
    code: int,
    mu: Sequence[Array],
    pi: Sequence[Array],
    rows: Any = slice(None),
) -> Contrast:
    """The benefit of one arm over the reference, from each arm's μ and π in these `rows`."""
    sample, masks, reference = arms.sample, arms.variable.masks, arms.variable.reference
    treated, y = masks[code][rows], arms.y[rows]
    either = pi[code] + pi[reference]
    e = pi[code] / np.where(either > 0, either, np.inf)
    residual = np.where(treated | masks[reference][rows], treated - e, 0)
    # One cost for all is left out of the outcome, which may then still be binary.
    cost = goal.extra_cost(code, rows)
    varying = cost - np.mean(cost)
    # The design, the groups or another fit's covariates may know more of the arms than X does.
    confounded = (
        "fixed_effects" in sample
        or any(map(np.ptp, arms.known or ()))
        or not sample.schema.supplied.isdisjoint(arms.columns(arms.name))
    )
    return Contrast(
        goal.sign * y - varying * treated,
        goal.sign * (y - e * mu[code] - (1 - e) * mu[reference]) - varying * residual,
        residual,
        treated,
        confounded,
        -float(np.mean(cost)),
    )


def r_loss(arms: Arms, goal: Goal) -> Callable[[Predictions], Array]:
    """Nie and Wager's loss of learned effects τ_a, with m = Σ π_a μ_a:

        (Y − m − Σ τ_a (1{A = a} − π_a))².

    It is the squared error of a prediction of Y, so no choice of learners takes it below the noise.
    An arm's share stands in for a π_a that is not at hand, and the loss then relies on μ_a.
    """
    sample, variable = arms.sample, arms.variable
    shares = sample.chosen_in_fit("shares of arms", lambda: [*map(sample.average, variable.masks)])

    def pointwise(predicted: Predictions) -> Array:
        chances = [
            predicted.get(*each) for each in zip(arms.columns(arms.name), shares, strict=True)
        ]
        residual = arms.y - sum(map(np.multiply, chances, arms.read(predicted)))
        for code in variable.others:
            effect = goal.sign * (predicted[goal.column(code)] + goal.extra_cost(code))
            residual -= effect * (variable.masks[code] - chances[code])
        return residual**2

    return pointwise


def _entries(known: Any) -> list[Any]:
    return list(known.values()) if isinstance(known, Mapping) else [known]
