"""Declare the Riesz representer α of a shift or a derivative in one role of a regression.

For every function g of the features, E[w · g(A + d)] or E[w · ∂g/∂a] equals E[α · g].
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_regressor
from sklearn.pipeline import Pipeline

from skeif.continuous.ratios import ClassifiedRatio, LevelRatio, nearest
from skeif.continuous.smoothing import Smoother, spread_of
from skeif.crossfit import Features, Nuisance, Predictions, anatomy
from skeif.crossfit.fitted import Fitted
from skeif.crossfit.nuisance import Loss, Nested, Reader
from skeif.crossfit.training import require_probabilities
from skeif.data import Sample
from skeif.inference.rows import Array
from skeif.learners.default import DefaultClassifier
from skeif.learners.riesz import RieszRegressor

FEW_LEVELS = 10
STEP = 0.02  # of the difference quotient of α, in units of the role's spread


def riesz_nuisances(
    sample: Sample,
    name: str,
    learner: Any,
    features: Features,
    role: str,
    *,
    shift: float | None = None,
    weight: Array | Nested | None = None,
    needs: tuple[str, ...] = (),
    regressor: Any = None,
) -> list[Nuisance]:
    """The nuisances whose column `name` is α, for a shift in `role` or, if None, the derivative.

    Parameters
    ----------
    learner : estimator or None
        A `RieszRegressor`, a classifier, or a regressor for the role's centre. None is the default.
    features : Features
        Those of the regression. `role` is the key of the variable in `features.roles`.
    weight : array of shape (n,) or callable (rows, earlier), optional
        The row weight w, which may depend on anything. It is 1 by default.
    needs : tuple of str
        The nuisances that a callable `weight` reads.
    regressor : estimator or None
        Learns E[w | features], which with the unweighted representer gives the weighted one.
    """
    plain = name if weight is None else f"{name}[unweighted]"
    if shift is None:
        unweighted = derivative_nuisance(sample, plain, learner, features, role)
    else:
        unweighted = shift_nuisance(sample, plain, learner, features, role, {plain: shift})
    if weight is None:
        return [unweighted]
    values = features.roles[role]
    if shift is None:
        smoother = Smoother.along(sample, role, values)

        def weighted(fitted: Fitted) -> Array:
            return smoother.value(fitted) * fitted.earlier[plain] - smoother.slope(fitted)

    else:
        # The weight is regressed on where each row lands, and read where each row is.
        levels = levels_for(sample, role, values, [shift])
        landed = values + shift if levels is None else levels[nearest(levels, values + shift)]
        features = replace(features, roles={**features.roles, role: landed})

        def weighted(fitted: Fitted) -> Array:
            return fitted.predict({role: values}) * fitted.earlier[plain]

    options: dict[str, Any] = {"outputs": {name: weighted}, "losses": {}, "needs": (*needs, plain)}
    return [unweighted, Nuisance(name, regressor, weight, features, **options)]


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
    levels = levels_for(sample, role, values, distances)

    def read(position: int, moved: bool, fitted: Fitted) -> Array:
        if not distances[position]:
            return np.ones(len(fitted.rows))
        design = fitted.design({role: values + distances[position]} if moved else None)
        return fitted.learner.predict(design)[:, position]

    def loss(predicted: Predictions, _: None) -> Array:
        parts = (predicted[key] ** 2 - 2 * predicted[f"{key}[shifted]"] for key in shifts)
        return sum(parts, np.zeros(len(values))) / len(shifts)

    outputs: dict[str, Reader] = {}
    for position, column in enumerate(shifts):
        outputs[column] = partial(read, position, False)
        outputs[f"{column}[shifted]"] = partial(read, position, True)
    learner, losses = _adapted(learner, distances, levels), {name: Loss(loss, scale=1.0)}
    return Nuisance(name, learner, None, _last(features, role), outputs=outputs, losses=losses)


def derivative_nuisance(
    sample: Sample, name: str, learner: Any, features: Features, role: str, column: str = ""
) -> Nuisance:
    """The column (by default `name`) is −∂ log f(A | ·)/∂a, and `{column}[slope]` its derivative."""
    column, values = column or name, features.roles[role]
    spread = spread_of(sample, role, values)

    def slope(fitted: Fitted) -> Array:
        up, down = (fitted.predict({role: values + sign * STEP * spread}) for sign in (1, -1))
        return (up - down) / (2 * STEP * spread)

    def loss(predicted: Predictions, _: None) -> Array:
        return predicted[column] ** 2 - 2 * predicted[f"{column}[slope]"]

    return Nuisance(
        name,
        _adapted(learner, None, None),
        None,
        _last(features, role),
        outputs={column: lambda fitted: fitted.predict(), f"{column}[slope]": slope},
        losses={name: Loss(loss, scale=spread**-2)},
    )


def few_levels(sample: Sample, role: str, values: Array) -> Array | None:
    """The distinct values of a role, if they are few and repeated."""

    def find() -> Array | None:
        levels = np.unique(values[sample.weights > 0]).astype(float)
        return levels if len(levels) <= min(FEW_LEVELS, len(values) / 2) else None

    return sample.settle(("few levels", role), find)


def levels_for(sample: Sample, role: str, values: Array, shifts: list[float]) -> Array | None:
    """The role's few levels, if every shift takes each of them to another or past the last."""
    levels = few_levels(sample, role, values)
    if levels is None:
        return None
    landed = np.clip(np.add.outer(levels, shifts), levels[0], levels[-1])
    missed = np.abs(levels[nearest(levels, landed)] - landed)
    return levels if missed.max() <= 1e-6 * np.ptp(levels) else None


def _last(features: Features, role: str) -> Features:
    others = {name: values for name, values in features.roles.items() if name != role}
    return replace(features, roles={**others, role: features.roles[role]})


def _adapted(learner: Any, shifts: list[float] | None, levels: Array | None) -> Any:
    """Whatever the user gave, as a learner of these representers."""
    if learner is None:
        return RieszRegressor(shift=shifts) if levels is None else _by_level(None, shifts, levels)
    if _holds_riesz(learner):
        if any(isinstance(p, Pipeline) and _holds_riesz(p) for p in anatomy.parts(learner)):
            raise TypeError(
                "A RieszRegressor must see the treatment in its own units, so it cannot be a step "
                "of a Pipeline. Pass RieszRegressor(treatment_model=your_pipeline) instead."
            )
        if levels is not None:
            return _by_level(getattr(learner, "treatment_model", None), shifts, levels)
        learner = clone(learner)
        for part in anatomy.parts(learner):
            if isinstance(part, RieszRegressor):
                part.set_params(shift=shifts)
        return learner
    if anatomy.classifies(learner):
        require_probabilities(learner, "The Riesz model")
        return (
            ClassifiedRatio(learner, shifts)
            if levels is None
            else _by_level(learner, shifts, levels)
        )
    if not hasattr(learner, "predict") or (
        hasattr(learner, "__sklearn_tags__") and not is_regressor(learner)
    ):
        raise TypeError(
            f"The Riesz model is {type(learner).__name__}. Use skeif.learners.RieszRegressor, a "
            "classifier with predict_proba, or a regressor for the treatment's mean."
        )
    return (
        RieszRegressor(learner, shift=shifts)
        if levels is None
        else _by_level(learner, shifts, levels)
    )


def _holds_riesz(learner: Any) -> bool:
    return any(isinstance(part, RieszRegressor) for part in anatomy.parts(learner))


def _by_level(learner: Any, shifts: list[float] | None, levels: Array) -> LevelRatio:
    return LevelRatio(DefaultClassifier() if learner is None else learner, shifts, levels)
