"""Declare the Riesz representer α of a shift or a derivative in one role of a regression.

For every function g of the features, E[g(A + d)] or E[∂g/∂a] equals E[α · g]. A weight w joins
by the product rule: its representer is w(A − d) · α, or w · α − ∂w/∂a.

The learner may be a `RieszRegressor`, a classifier, a regressor for the role's centre, or None.
Where many rows share a value, a regressor's representer is learned by balancing, with no density.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skeif.adapters import estimators
from skeif.adapters.cloning import clone_learner
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.crossfit.fitted import Fitted, Settings
from skeif.crossfit.nuisance import LossWithBaseline, Reader
from skeif.crossfit.training import require_probabilities
from skeif.data import Sample
from skeif.learners.balancing import BalancingRiesz
from skeif.learners.default import DefaultClassifier
from skeif.learners.ratios import ClassifiedRatio, LevelRatio
from skeif.learners.riesz import RieszRegressor
from skeif.learners.tuning import or_default
from skeif.nuisances.smoothing import spread_of
from skeif.nuisances.ties import Ties, ties_of
from skeif.utils.arrays import Array

STEP = 0.02  # of the difference quotient of α, in units of the role's spread


def shift_nuisance(
    sample: Sample,
    name: str,
    learner: Any,
    features: Features,
    role: str,
    shifts: Mapping[str, float],
) -> Nuisance:
    """One model for several shifts. Each key of `shifts` is the column of f(A − d | ·) / f(A | ·).

    The column `{key}[shifted]` is the same function at A + d, which its loss needs.
    """
    values, distances = features.roles[role], list(shifts.values())

    def read(position: int, moved: bool, fitted: Fitted) -> Array:
        if not distances[position]:
            return np.ones(len(fitted.rows))
        table = fitted.table({role: values + distances[position]} if moved else None)
        return fitted.learner.predict(table)[:, position]

    def loss(predicted: Predictions, _: None) -> Array:
        parts = (predicted[key] ** 2 - 2 * predicted[f"{key}[shifted]"] for key in shifts)
        return sum(parts, np.zeros(len(values))) / len(shifts)

    outputs: dict[str, Reader] = {}
    for position, column in enumerate(shifts):
        outputs[column] = partial(read, position, False)
        outputs[f"{column}[shifted]"] = partial(read, position, True)
    # The constant ratio is 1.
    losses = {name: LossWithBaseline(loss, scale=1.0, baseline=lambda _: -1.0, margin=0.25)}
    learner = _as_riesz_learner(learner, distances, ties_of(sample, role, values))
    return Nuisance(
        name, learner, None, _with_role_last(features, role), outputs=outputs, losses=losses
    )


def derivative_nuisance(
    sample: Sample, name: str, learner: Any, features: Features, role: str, column: str = ""
) -> Nuisance:
    """The column (by default `name`) is −∂ log f(A | ·)/∂a, and `{column}[slope]` its derivative."""
    column, values = column or name, features.roles[role]
    spread = spread_of(sample, role, values)
    slope = partial(representer_slope, role, values, spread)

    def loss(predicted: Predictions, _: None) -> Array:
        return predicted[column] ** 2 - 2 * predicted[f"{column}[slope]"]

    # The constant representer is 0.
    scored = LossWithBaseline(
        loss, scale=spread**-2, baseline=lambda _: 0.0, margin=0.25 / spread**2
    )
    return Nuisance(
        name,
        _as_riesz_learner(learner, None, ties_of(sample, role, values)),
        None,
        _with_role_last(features, role),
        outputs={column: lambda fitted: fitted.predict(), f"{column}[slope]": slope},
        losses={name: scored},
    )


def representer_slope(
    role: str, values: Array, spread: float, fitted: Fitted, at: Settings | None = None
) -> Array:
    """∂α/∂a as a central difference, at the role's `values` unless `at` sets it."""
    settings, step = {role: values, **(at or {})}, STEP * spread
    up, down = (fitted.predict(settings | {role: settings[role] + h}) for h in (step, -step))
    return (up - down) / (2 * step)


def needs_density(learner: Any) -> bool:
    """Whether this Riesz model fails on a mass point, as one that tells shifted copies apart does."""
    return learner is not None and not _riesz_parts(learner) and estimators.classifies(learner)


def _with_role_last(features: Features, role: str) -> Features:
    others = {name: values for name, values in features.roles.items() if name != role}
    return replace(features, roles={**others, role: features.roles[role]})


def _as_riesz_learner(learner: Any, shifts: list[float] | None, ties: Ties) -> Any:
    """Whatever the user gave, as a learner of these representers."""
    levels = None if shifts is None else ties.levels_under(shifts)
    learner = RieszRegressor() if learner is None else clone_learner(learner)
    if inside := _riesz_parts(learner):
        if any(isinstance(p, Pipeline) and _riesz_parts(p) for p in estimators.parts(learner)):
            raise TypeError(
                "A RieszRegressor must see the treatment in its own units, so it cannot be a step "
                "of a Pipeline. Pass RieszRegressor(treatment_model=your_pipeline) instead."
            )
        if levels is not None:
            own = inside[0].treatment_model
            return LevelRatio(or_default(own, DefaultClassifier), shifts, levels)
        if ties.heaped:
            own, seed = inside[0].treatment_model, inside[0].random_state
            return BalancingRiesz(own, shift=shifts, atom=ties.atom, random_state=seed)
        for part in inside:
            part.set_params(shift=shifts)
        return learner
    classifies = estimators.classifies(learner)
    if classifies:
        require_probabilities(learner, "The Riesz model")
    elif not estimators.predicts(learner):
        raise TypeError(
            f"The Riesz model is {type(learner).__name__}. Use skeif.learners.RieszRegressor, a "
            "classifier with predict_proba, or a regressor for the treatment's mean."
        )
    if levels is not None:
        return LevelRatio(learner, shifts, levels)
    if classifies:
        return ClassifiedRatio(learner, shifts)
    return _as_riesz_learner(RieszRegressor(learner), shifts, ties)


def _riesz_parts(learner: Any) -> list[RieszRegressor]:
    return [part for part in estimators.parts(learner) if isinstance(part, RieszRegressor)]
