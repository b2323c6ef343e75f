"""Regressions of the effect score Γ_a = s_a − s_reference on X, for rows that they never saw."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skeif.adapters import estimators
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Sample
from skeif.estimands.who_benefits.goals import Goal
from skeif.nuisances.arms import Arms
from skeif.nuisances.names import column_name
from skeif.utils.arrays import Array, Positions


def check_effect_model(learner: Any) -> None:
    if learner is not None and estimators.classifies(learner):
        raise TypeError(
            f"effect_model learns the size of the effect, so it must be a regressor; got the "
            f"classifier {type(learner).__name__}."
        )


def own_covariates(sample: Sample) -> Features:
    """The user's columns, without the group means of fixed effects, which new rows do not have."""
    count = len(sample.schema.covariates)
    if not count:
        raise ValueError(
            f"{sample.schema.owner} needs covariates for the effect to vary with, and X holds "
            "none. Pass some, or use AverageTreatmentEffect."
        )
    return Features(sample.X, columns=None if count == sample.X.shape[1] else tuple(range(count)))


def effect_name(goal: Goal, code: int) -> str:
    """The column of an arm's learned effect. A benefit's says what it is net of."""
    arms, cost = goal.arms, goal.extra_cost(code)
    terms = [f"{arms.texts[code]} vs {arms.texts[arms.reference]}"]
    terms += [f"cost={cost:.12g}"] * bool(cost) + ["minimize"] * goal.minimize
    return column_name("benefit" if terms[1:] else "effect", ", ".join(terms))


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
    floors = np.maximum(arms.floors, np.finfo(float).eps)
    columns = list(zip(arms.columns(outcome), arms.columns(arms.name), strict=True))
    given = supplied or {}

    def regression(code: int) -> Nuisance:
        def target(rows: Positions, earlier: Predictions) -> Array:
            def score(a: int) -> Array:
                mu, pi = (given[c][rows] if c in given else earlier[c] for c in columns[a])
                weight = arms.variable.masks[a][rows] / np.maximum(pi, floors[a])
                return weight * (arms.y[rows] - mu) + mu

            return goal.benefit(score(code) - score(arms.variable.reference), code)

        name, needs = effect_name(goal, code), tuple(each.name for each in teachers)
        return Nuisance(name, learner, target, own_covariates(arms.sample), needs=needs, losses={})

    return [regression(code) for code in arms.variable.others]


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
            effect = goal.sign * (predicted[effect_name(goal, code)] + goal.extra_cost(code))
            residual -= effect * (variable.masks[code] - chances[code])
        return residual**2

    return pointwise


def from_earlier_folds(
    arms: Arms, goal: Goal, outcome_model: Any, propensity_model: Any, effect_model: Any
) -> list[Nuisance]:
    """Each arm's benefit, and the nuisances behind it, learned from the earlier folds alone."""
    only_earlier: dict[str, Any] = {"sequential": True, "losses": {}}
    sample, arms = arms.sample, replace(arms, name="earlier_propensity")
    outcome = Nuisance("earlier_outcome", outcome_model, sample.y, Features(sample.X))
    teachers = [
        *arms.regressions(replace(outcome, **only_earlier)),
        replace(arms.propensity(propensity_model), **only_earlier),
    ]
    effects = effect_regressions(arms, goal, effect_model, teachers, outcome.name)
    return [*teachers, *(replace(each, sequential=True) for each in effects)]
