"""The range that an expression's form puts it in: a probability, or a difference of two."""

from functools import cache
from itertools import product

import numpy as np
from scipy import special

from skeif.calculus import nodes
from skeif.calculus.algebra import multiply
from skeif.calculus.evaluation import Evaluator
from skeif.calculus.nodes import Node
from skeif.calculus.observations import Observations
from skeif.inference.limits import PROBABILITY
from skeif.utils.arrays import binary_limits

MOST_PARTS = 12
INNER_POINTS = 4096
Limits = tuple[float, float] | None


def limits_of(node: Node, data: Observations) -> Limits:
    """The least and the most that `node` can be, or None if its form does not show them."""

    @cache
    def limits(node: Node) -> Limits:
        match node:
            case nodes.Indicator() | nodes.Call(function=special.expit):
                return PROBABILITY
            case nodes.Variable():
                return binary_limits(data[node][data.sample.weights > 0])
            case nodes.Mean() | nodes.Regression(slope=False):
                return limits(node.target)
            case nodes.Unseen():
                return limits(node.inner)
            case nodes.Sum() | nodes.Product():
                if (ratio := _weighted_mean(node)) and min(limits(ratio[1]) or [-1]) >= 0:
                    return limits(ratio[0]) or of_parts(node)
                return of_parts(node)
        return None

    def of_parts(node: Node) -> Limits:
        parts = nodes.walk(node, below=lambda n: n.parts if n == node or _is_plain(n) else ())
        ends = {each: limits(each) for each in parts if each != node and not _is_plain(each)}
        if None in ends.values() or len(ends) > MOST_PARTS:
            return None
        return _at_corners(node, ends, data)  # type: ignore[arg-type]

    return limits(node)


def _is_plain(node: Node) -> bool:
    arithmetic = isinstance(node, nodes.Sum | nodes.Product | nodes.Constant)
    return arithmetic and not _weighted_mean(node)


def _weighted_mean(node: Node) -> tuple[Node, Node] | None:
    """(g, w) if `node` is E[g · w] / E[w], as a conditional probability is."""
    if not isinstance(node, nodes.Product) or sorted(p for _, p in node.factors) != [-1, 1]:
        return None
    (below, _), (above, _) = sorted(node.factors, key=lambda factor: factor[1])
    if not (isinstance(above, nodes.Mean) and isinstance(below, nodes.Mean)):
        return None
    if above.settings != below.settings or not isinstance(above.target, nodes.Product):
        return None
    for factor, power in above.target.factors:
        if power == 1 and multiply(factor, below.target) == above.target:
            return factor, below.target
    return None


def _at_corners(node: Node, parts: dict[Node, tuple[float, float]], data: Observations) -> Limits:
    """The extremes of `node` with each part at a limit, unless it goes further between them."""
    corners = np.array(list(product(*parts.values())))
    lower, upper = corners[0], corners[-1]
    between = np.random.default_rng(0).uniform(lower, upper, (INNER_POINTS, len(parts)))
    points = dict(zip(parts, np.vstack([corners, between]).T, strict=True))
    values = np.broadcast_to(Evaluator(data, known=points)(node), len(corners) + INNER_POINTS)
    least, most = values[: len(corners)].min(), values[: len(corners)].max()
    slack = 1e-12 * (most - least)
    holds = (
        np.isfinite(values).all() and least - slack <= values.min() <= values.max() <= most + slack
    )
    return (float(least), float(most)) if holds else None
