"""Conditional means: make them, simplify them, and read them at other values of a variable."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from skeif.calculus import algebra
from skeif.calculus.algebra import add, combine, indicator, multiply, number, product
from skeif.calculus.nodes import (
    ONE,
    Constant,
    Density,
    Draw,
    Given,
    Indicator,
    Mean,
    Node,
    Product,
    Regression,
    Riesz,
    Settings,
    Sum,
    Variable,
    as_settings,
    holds,
    is_known,
    without,
)
from skeif.calculus.printing import text
from skeif.exceptions import NotPathwiseDifferentiableError

# The values of the discrete variables that an expression sets, or tests for equality.
Levels = Mapping[Variable, tuple[float, ...]]


def event(settings: Settings) -> Node:
    """The indicator that every variable has its set value."""
    return multiply(*(indicator(np.equal, variable, value) for variable, value in settings))


def tested_level(node: Node) -> tuple[Variable, float] | None:
    """The variable and the level, if `node` is 1{variable = level}."""
    match node:
        case Indicator(relation=np.equal, left=Variable() as left, right=Constant() as right):
            return left, right.value
    return None


def regress(target: Node, given: Given, levels: Levels | None = None) -> Node:
    """E[target | given], as it is written."""
    if is_known(target, given):
        return target
    if not given:
        return Mean(target)
    if isinstance(target, Variable) and len(values := (levels or {}).get(target, ())) == 2:
        # Written as a probability, so that one model serves both, and the two can cancel.
        chance = Regression(event(((target, number(values[1])),)), given)
        return combine([(ONE, values[0]), (chance, values[1] - values[0])])
    return Regression(target, given)


def expect(root: Node, given: Given, levels: Levels) -> Node:
    """E[root | given], with all that is known taken outside, so that little is left to fit."""

    @cache
    def visit(node: Node) -> Node:
        if is_known(node, given):
            return node
        if isinstance(node, Sum):
            return combine((visit(term), scale) for term, scale in node.terms)
        factors = list(node.factors) if isinstance(node, Product) else [(node, 1.0)]
        if known := [pair for pair in factors if is_known(pair[0], given)]:
            rest = product(pair for pair in factors if pair not in known)
            return multiply(product(known), visit(rest))
        if isinstance(node, Regression) and not (node.settings or node.along):
            if all(holds(node.given, each) for each in given):  # the tower rule
                return visit(node.target)
            return regress(node, given)
        variable, *others = (each for each in node.free if not holds(given, each))
        plain = node.estimated or node == variable or tested_level(node)
        if plain or others or not isinstance(variable, Variable) or variable not in levels:
            return regress(node, given, levels)
        # Only one discrete variable is unknown, so its probabilities give the mean.
        values = [number(level) for level in levels[variable]]
        chances = [regress(event(((variable, value),)), given) for value in values]
        outcomes = [substitute(node, {variable: value}) for value in values]
        return add(*map(multiply, outcomes, chances))

    return visit(root)


def inverse_chance(settings: Settings, given: Given) -> Node:
    """1{settings} / P(settings | the rest of given), as one factor for each variable in turn."""
    weight: Node = ONE
    for position, pair in enumerate(settings):
        known = without(given, [variable for variable, _ in settings[position:]])
        chance = substitute(regress(event((pair,)), known), dict(settings[:position]))
        weight = multiply(weight, algebra.divide(event((pair,)), chance))
    return weight


def substitute(root: Node, values: Mapping[Variable, Node]) -> Node:
    """`root` as a function of the row, read with these variables replaced all at once."""

    def change(node: Node) -> Node | None:
        if not any(holds(node.free, variable) for variable in values):
            return node
        if isinstance(node, Variable):
            return values[node]
        if isinstance(node, Regression | Riesz):
            own = {each: value for each, value in values.items() if holds(node.given, each)}
            own |= {each: substitute(value, values) for each, value in node.settings}
            moved = replace(node, settings=as_settings(own.items()))
            return _checked(moved) if isinstance(moved, Regression) else moved
        if isinstance(node, Density):
            return _density_at(node, substitute(node.point, values))
        return None

    return algebra.rewrite(root, change)


def _checked(moved: Regression) -> Node:
    for variable, value in moved.settings:
        if variable != moved.along:
            continue
        if not holds(value.free, variable):
            raise NotPathwiseDifferentiableError(
                f"{text(moved)} is a slope at one value of a continuous variable, which has no "
                "root-n estimator. Average the slope over that variable with E, under a smooth "
                "weight if you like, or use DoseResponseCurve."
            )
        raise ValueError(
            f"{text(moved)} is a slope at a shifted value, which is not supported. Use the slope "
            "at the observed value, or the difference between two shifts."
        )
    return moved if moved.free else Mean(moved.target, moved.settings)


def _density_at(node: Density, point: Node) -> Node:
    moved, name = Density(node.variable, point), text(node.variable)
    if not point.free:
        raise NotPathwiseDifferentiableError(
            f"{text(moved)} is a density at a point: its influence function has infinite variance, "
            f"and it has no root-n estimator. Estimate the probability of an interval, E(({name} > a) & "
            f"({name} <= b)), or the average density, E(density({name}))."
        )
    if point != node.variable and not isinstance(point, Draw):
        raise ValueError(
            f"{text(moved)} is a density at a moved value, which is not supported. A density can "
            "be read only at its own variable."
        )
    return moved
