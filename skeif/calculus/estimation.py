"""From out-of-fold predictions to the estimate: debias each estimated number, inner ones first.

Each mean is corrected with the numbers inside it already corrected. So a smooth function of means
is that function of their one-step estimates, which also solves the estimating equation.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skeif.calculus import nodes, rules, targeting
from skeif.calculus.algebra import multiply
from skeif.calculus.conditioning import substitute
from skeif.calculus.derivation import Derivation
from skeif.calculus.evaluation import Evaluator
from skeif.calculus.nodes import Mean, Node, Quantile, Variable
from skeif.calculus.traversal import Linearisation
from skeif.utils.arrays import Array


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
                yield from (each.weight, each.direction, targeting.path(each))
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
        evaluate, terms = targeting.target(step.corrections, evaluate)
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
