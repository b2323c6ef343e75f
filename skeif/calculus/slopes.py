"""Ordinary derivatives: of smooth arithmetic in its leaves, and of an expression in a variable."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skeif.calculus import algebra
from skeif.calculus.algebra import add, combine, divide, multiply, number, product, subtract
from skeif.calculus.nodes import (
    ONE,
    Call,
    Constant,
    Indicator,
    Node,
    Product,
    Regression,
    Riesz,
    Sum,
    Variable,
    holds,
    is_known,
    walk,
    without,
)
from skeif.calculus.printing import text
from skeif.exceptions import NotPathwiseDifferentiableError
from skeif.inference.rules import PARTIALS

Smooth = Sum | Product | Call


def partial(node: Smooth, position: int) -> Node:
    """The derivative of one operation in the part at `position`."""
    if isinstance(node, Sum):
        return number(node.terms[position][1])
    if isinstance(node, Product):
        factor, power = node.factors[position]
        lowered = [(each, exponent - (each == factor)) for each, exponent in node.factors]
        return combine([(product(lowered), power)])
    rule = (PARTIALS | algebra.CORNERS)[node.function][position]
    return algebra.as_node(rule(*map(algebra.Arithmetic, node.arguments)))


def gradient(root: Node, varies: Callable[[Node], bool]) -> dict[Node, Node]:
    """The derivative of smooth arithmetic in each of its leaves that `varies`."""
    order = walk(root, below=lambda n: filter(varies, n.parts) if isinstance(n, Smooth) else ())
    received: dict[Node, list[Node]] = defaultdict(list, {root: [ONE]})
    leaves = {}
    for node in filter(varies, reversed(order)):
        adjoint = add(*received[node])  # a node used twice sums its adjoints
        if not isinstance(node, Smooth):
            leaves[node] = adjoint
            continue
        for position, part in enumerate(node.parts):
            if varies(part):
                received[part].append(multiply(adjoint, partial(node, position)))
    return leaves


def differentiate(root: Node, variable: Variable) -> Node:
    """The derivative of `root`, as a function of the row, in one variable."""
    leaves = gradient(root, lambda node: holds(node.free, variable))
    return add(*(multiply(slope, _leaf_slope(leaf, variable)) for leaf, slope in leaves.items()))


def _leaf_slope(leaf: Node, variable: Variable) -> Node:
    if leaf == variable:
        return ONE
    if isinstance(leaf, Indicator):
        raise NotPathwiseDifferentiableError(
            f"{text(leaf)} jumps, so neither its slope in {text(variable)} nor a slope weighted by "
            "it has a root-n estimator: both rest on the rows at the jump. Use a smooth weight, "
            "such as scipy.special.expit(difference / scale)."
        )
    if isinstance(leaf, Regression) and has_slope(leaf, variable):
        return replace(leaf, along=variable, slope=True)
    if isinstance(leaf, Riesz) and has_slope(leaf, variable):
        return replace(leaf, slope=True)
    raise ValueError(
        f"The derivative of {text(leaf)} in {text(variable)} is not supported: only a regression "
        "can be differentiated, once, and at the observed value. Use a difference between shifts."
    )


def has_slope(leaf: Node, variable: Variable) -> bool:
    """Whether the derivative of a fitted function can be read from its model."""
    if not isinstance(leaf, Regression | Riesz) or leaf.slope:
        return False
    own = isinstance(leaf, Regression) or leaf.variable == variable
    return own and not any(holds(value.free, variable) for _, value in leaf.settings)


class Move(NamedTuple):
    """A change in a variable that adds `shift` to `coordinate`, and that `inverse` undoes."""

    coordinate: Node
    shift: float | None
    inverse: Node


def read_move(node: Riesz) -> Move | None:
    """A representer's operation as a constant shift, or None if it has no such form."""
    variable = node.variable
    if node.move is None:
        return Move(variable, None, variable)
    step, factor = subtract(node.move, variable), divide(node.move, variable)
    if isinstance(step, Constant):
        return Move(variable, step.value, subtract(variable, step))
    if is_known(step, without(node.given, [variable])):
        return Move(divide(variable, step), 1.0, subtract(variable, step))
    if isinstance(factor, Constant) and factor.value > 0:
        logarithm = algebra.apply(np.log, [variable])
        return Move(logarithm, float(np.log(factor.value)), divide(variable, factor))
    return None
