"""The derivative rules. Each is handed a node and its adjoint w, for which dψ = E[w · ∂node]."""

from dataclasses import dataclass, replace

import numpy as np

from skeif.calculus import algebra, nodes
from skeif.calculus.algebra import multiply, number, subtract
from skeif.calculus.conditioning import Levels, expect, inverse_chance, substitute
from skeif.calculus.nodes import (
    Density,
    Indicator,
    Mean,
    Node,
    Quantile,
    Regression,
    Riesz,
    Spike,
    holds,
    is_known,
    without,
)
from skeif.calculus.slopes import differentiate, has_slope, read_move


def mean(node: Mean) -> Node:
    """θ = E[g | event] adds h · (g − θ) and hands h to g, where h = 1{event} / P(event)."""
    return inverse_chance(node.settings, node.given)


def quantile(node: Quantile) -> tuple[Node, Node]:
    """A quantile θ of g adds (q − 1{g ≤ θ}) / f(θ), and hands g the weights of E[· | g = θ]."""
    gap = subtract(node.target, node)
    excess = subtract(number(node.level), Indicator(np.less_equal, node.target, node))
    return algebra.divide(excess, Mean(Spike(gap))), Spike(gap, conditional=True)


def threshold(gap: Node, below: Node, above: Node) -> Node:
    """What is `below` while gap < 0, and `above` after, hands the gap its jump times δ(gap)."""
    return multiply(subtract(above, below), Spike(gap))


def density(node: Density, w: Node, levels: Levels) -> Node:
    """f(Y) adds u − ∫ u f, where u = f(Y) · E[w | Y]."""
    return multiply(node, expect(w, (node.variable,), levels))


@dataclass(frozen=True)
class Correction:
    """The term α · (g − ν) of a regression ν = E[g | V], with α = weight · direction.

    `node` is ν as the expression reads it, and `baseline` is ν as the residual does.
    """

    node: Regression
    baseline: Regression
    weight: Node
    direction: Node

    @property
    def adjoint(self) -> Node:
        return multiply(self.weight, self.direction)

    @property
    def term(self) -> Node:
        return multiply(self.adjoint, subtract(self.node.target, self.baseline))


def regression(node: Regression, w: Node, levels: Levels) -> Correction:
    """ν = E[g | V] adds α · (g − ν) and hands α to g, where α = E[w | V].

    Setting A = a makes it 1{A = a} / P(A = a | rest) · E[w | rest].
    """
    others = without(node.given, [variable for variable, _ in node.settings])
    fixed = [pair for pair in node.settings if is_known(pair[1], others)]
    rest = without(node.given, [variable for variable, _ in fixed])
    direction = expect(w, rest, levels)
    for variable, value in (pair for pair in node.settings if pair not in fixed):
        direction = shift(direction, Riesz(rest, variable, value))
    if node.along:
        direction = derivative(direction, Riesz(rest, node.along))
    baseline = replace(node, settings=tuple(fixed), slope=False)
    # A variable that w tests comes first, so that its chance can cancel against E[w | rest].
    fixed.sort(key=lambda pair: not holds(w.free, pair[0]))
    return Correction(node, baseline, inverse_chance(tuple(fixed), node.given), direction)


def shift(w: Node, ratio: Riesz) -> Node:
    """Moving A to A + d turns w into w(A − d) · f(A − d | rest) / f(A | rest)."""
    move = read_move(ratio)
    if move is None:
        return replace(ratio, weight=w)
    return multiply(ratio, substitute(w, {ratio.variable: move.inverse}))


def derivative(w: Node, score: Riesz) -> Node:
    """A slope in A turns w into −∂w/∂a − w · ∂ log f(A | rest)/∂a, by parts."""
    if any(
        isinstance(leaf, nodes.Function)
        and not has_slope(leaf, score.variable)
        and holds(leaf.free, score.variable)
        for leaf in nodes.walk_inline(w)
    ):
        # Regressed on what it is already a function of, w has a slope like any regression's.
        w = Regression(w, score.given)
    return subtract(multiply(w, score), differentiate(w, score.variable))
