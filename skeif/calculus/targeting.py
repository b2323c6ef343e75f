"""TMLE for means that are linear in regressions: fluctuate each regression, the inner ones first."""

from dataclasses import replace
from typing import Any

import numpy as np

from skeif.calculus import nodes
from skeif.calculus.conditioning import substitute
from skeif.calculus.derivation import Derivation
from skeif.calculus.evaluation import Evaluator
from skeif.calculus.nodes import Node, Regression
from skeif.calculus.printing import text
from skeif.calculus.rules import Correction
from skeif.calculus.slopes import differentiate, gradient
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, two_values


def require_linear(derivation: Derivation) -> None:
    for node in nodes.walk(derivation.root):
        if not isinstance(node, nodes.Mean | Regression):
            continue
        for leaf, slope in gradient(node.target, lambda each: each.fitted).items():
            if slope.fitted or isinstance(leaf, nodes.Density):
                cause = "holds the density" if not slope.fitted else "is not linear in"
                raise ValueError(
                    f'method="tmle" needs means that are linear in regressions, but {text(node)} '
                    f'{cause} {text(leaf)}. Use method="one_step" or "estimating_equation".'
                )


def path(correction: Correction) -> Node:
    """How the regression, as the expression reads it, changes along the fluctuation."""
    node, fixed = correction.node, correction.baseline.settings
    direction = correction.direction
    if node.along:
        try:
            direction = differentiate(direction, node.along)
        except ValueError as error:
            raise ValueError(
                f'method="tmle" needs the weight of {text(node)} to be twice differentiable, and '
                'free of regressions on that variable. Use method="one_step".'
            ) from error
    return substitute(direction, dict(pair for pair in node.settings if pair not in fixed))


def target(corrections: list[Correction], initial: Evaluator) -> tuple[Evaluator, list[Array]]:
    """An evaluator of the fluctuated regressions, and their terms, which now have mean zero.

    The representers keep the initial fits, so one pass solves every equation.
    """
    moved: dict[Node, Any] = {
        node: value for node, value in initial.known.items() if isinstance(node, nodes.Scalar)
    }
    terms = []
    for each in reversed(corrections):
        goal = replace(initial, known=dict(moved)).rows_of(each.node.target)
        adjoint = initial.rows_of(each.adjoint)
        baseline, moved[each.node] = _fluctuate(each, goal, initial)
        terms.append(np.where(adjoint == 0, 0.0, adjoint * (goal - baseline)))
    return replace(initial, known=moved), terms


def _fluctuate(each: Correction, goal: Array, initial: Evaluator) -> tuple[Array, Array]:
    """The moved regression: as the residual reads it, and as the expression does."""
    count = len(goal)
    weights = initial.weights * initial.rows_of(each.weight)
    # The second reading is appended as rows of weight zero, which are moved but not fitted.
    predictions = np.concatenate([initial.rows_of(each.baseline), initial.rows_of(each.node)])
    directions = np.concatenate([initial.rows_of(each.direction), initial.rows_of(path(each))])
    if not (np.isfinite(weights).all() and np.isfinite(directions).all()):
        return np.full(count, np.nan), np.full(count, np.nan)
    moved = fluctuate(
        predictions,
        np.tile(goal, 2),
        np.concatenate([weights, np.zeros(count)]),
        directions if np.ptp(directions) else None,
        None if each.node.along else _bounds(each.node, initial),
    )
    return moved[:count], moved[count:]


def _bounds(node: Regression, initial: Evaluator) -> tuple[float, float] | None:
    """The two values of a binary target, which also bound regressions of its regressions."""
    if isinstance(node.target, Regression) and not node.target.along:
        return _bounds(node.target, initial)
    return None if node.target.fitted else two_values(initial.rows_of(node.target))
