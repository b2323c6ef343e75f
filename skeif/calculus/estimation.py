"""From out-of-fold predictions to the estimate: debias each estimated number, inner ones first.

Each mean is corrected with the numbers inside it already corrected. So a smooth function of means
is that function of their one-step estimates, which also solves the estimating equation.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skeif.calculus import nodes, rules
from skeif.calculus.algebra import multiply
from skeif.calculus.conditioning import substitute
from skeif.calculus.derivation import Derivation, Linearisation
from skeif.calculus.evaluation import Evaluator
from skeif.calculus.nodes import Mean, Node, Quantile, Regression, Variable
from skeif.calculus.printing import text
from skeif.calculus.rules import Correction
from skeif.calculus.slopes import differentiate, gradient
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, two_values


class Solved(NamedTuple):
    """Each estimated number's value, and its influence before weighting."""

    values: dict[Node, Any]
    influences: dict[Node, Array]


def nodes_read(derivation: Derivation, method: str) -> Iterator[Node]:
    """All that `solve` and `plug_in` evaluate, so that the functions in it can be fitted."""
    for scalar, step in derivation.steps.items():
        yield _plug_in_node(scalar, step)
        yield from (each.term for each in step.corrections)
        yield from step.scalars.values()
        for variable, u in step.densities.items():
            yield from (u, _at_draws(u, variable))
        if method == "tmle":
            for each in step.corrections:
                yield from (each.weight, each.direction, path(each))
    yield derivation.root


def solve(
    derivation: Derivation,
    method: str,
    evaluator: Evaluator,
    given: Mapping[Node, Any] | None = None,
) -> Solved:
    """Debias each number in turn. Those outside it read a number's `given` value, if it has one."""
    solved = Solved({}, {})
    for scalar, step in derivation.steps.items():
        evaluate = replace(evaluator, known=dict(solved.values))
        if isinstance(scalar, Quantile):
            value, observed = evaluate(scalar), evaluate.rows_of(scalar.target)
            influence = evaluate.law(scalar.target).influence(observed, scalar.level)
        else:
            value, influence, evaluate = _mean(scalar, step, method, evaluate)
        for inner, slope in step.scalars.items():
            influence = influence + evaluate.average(evaluate(slope)) * solved.influences[inner]
        solved.values[scalar] = (given or {}).get(scalar, value)
        solved.influences[scalar] = np.where(evaluate.weights > 0, influence, 0.0)
    return solved


def _mean(
    node: Mean, step: Linearisation, method: str, evaluate: Evaluator
) -> tuple[Any, Array, Evaluator]:
    if method == "tmle":
        evaluate, terms = targeted(step.corrections, evaluate)
    else:
        terms = [evaluate(each.term) for each in step.corrections]
    for variable, u in step.densities.items():
        # The estimating equation puts the sample's mean of u for ∫ u f, so its term has mean zero.
        integral = (
            np.mean(evaluate(_at_draws(u, variable)))
            if method == "one_step"
            else evaluate.average(evaluate(u))
        )
        terms.append(evaluate(u) - integral)
    weight = rules.mean(node)
    plain = evaluate.rows_of(multiply(weight, node.target))
    score = sum(terms, plain)
    value = evaluate.average(plain if method == "tmle" else score)
    return value, score - evaluate(weight) * value, evaluate


def plug_in(derivation: Derivation, evaluator: Evaluator) -> float:
    values: dict[Node, Any] = {}
    for scalar, step in derivation.steps.items():
        values[scalar] = np.mean(
            replace(evaluator, known=dict(values))(_plug_in_node(scalar, step))
        )
    return float(values[derivation.root])


def _plug_in_node(scalar: nodes.Scalar, step: Linearisation) -> Node:
    """Where a fitted density covers all that varies, the plug-in integrates against it."""
    for variable in step.densities:
        if isinstance(scalar, Mean) and not scalar.settings and scalar.target.free == {variable}:
            return _at_draws(scalar.target, variable)
    return scalar


def _at_draws(node: Node, variable: Variable) -> Node:
    return substitute(node, {variable: nodes.Draw(variable)})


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


def targeted(corrections: list[Correction], initial: Evaluator) -> tuple[Evaluator, list[Array]]:
    """An evaluator of the fluctuated regressions, and their terms, which now have mean zero.

    This is TMLE for means that are linear in regressions: each is fluctuated, the inner ones first.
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
