"""Reverse-mode differentiation: carry an adjoint to each node, and apply its rule."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from skeif.calculus import rules
from skeif.calculus.algebra import add, is_threshold, multiply, number, rewrite, subtract
from skeif.calculus.conditioning import Levels
from skeif.calculus.nodes import (
    ZERO,
    Density,
    Indicator,
    Node,
    Regression,
    Scalar,
    Unseen,
    Variable,
    is_known,
    walk_inline,
)
from skeif.calculus.printing import text
from skeif.calculus.slopes import gradient


@dataclass
class Linearisation:
    """How the mean of a random variable responds to each estimated thing in it.

    Attributes
    ----------
    corrections : list of Correction
        One for each reading of a regression, the outer ones first.
    densities : dict
        For each variable, the u of the term u − ∫ u f.
    scalars : dict
        For each estimated number, the random variable whose mean is the derivative in it.
    unseen : dict
        The adjoints that must be zero for the estimand to be identified.
    """

    corrections: list[rules.Correction] = field(default_factory=list)
    densities: dict[Variable, Node] = field(default_factory=dict)
    scalars: dict[Scalar, Node] = field(default_factory=dict)
    unseen: dict[Unseen, Node] = field(default_factory=dict)


def _sensitivities(root: Node) -> list[tuple[Node, Node]]:
    """Each estimated leaf of `root`, with the derivative in it: through jumps too."""
    found = gradient(root, lambda node: node.estimated)
    pairs = [(leaf, slope) for leaf, slope in found.items() if not isinstance(leaf, Indicator)]
    for gap, sides in _thresholds(root).items():
        below = rewrite(root, {node: number(on) for node, on in sides.items()}.get)
        above = rewrite(root, {node: number(not on) for node, on in sides.items()}.get)
        jump = rules.threshold(gap, below, above)
        pairs += [(leaf, multiply(jump, slope)) for leaf, slope in _sensitivities(gap)]
    return pairs


def _thresholds(root: Node) -> dict[Node, dict[Node, bool]]:
    """The indicators that turn where a gap crosses zero, and whether each is on below zero."""
    gaps: dict[Node, dict[Node, bool]] = {}
    for node in filter(is_threshold, walk_inline(root)):
        assert isinstance(node, Indicator)
        gap, on = subtract(node.left, node.right), node.relation in (np.less, np.less_equal)
        if (mirrored := subtract(node.right, node.left)) in gaps:
            gap, on = mirrored, not on
        gaps.setdefault(gap, {})[node] = on
    return gaps


def linearise(root: Node, seed: Node, levels: Levels) -> Linearisation:
    """Differentiate E[seed · root], down to the estimated numbers inside it."""
    found = Linearisation()
    received: dict[Node, list[Node]] = defaultdict(list)

    def hand(target: Node, adjoint: Node) -> None:
        for leaf, slope in _sensitivities(target):
            received[leaf].append(multiply(adjoint, slope))

    hand(root, seed)
    while received:
        # A node is deeper than all inside it, so the deepest has had all its adjoints.
        node = max(received, key=lambda each: each.depth)
        adjoint = add(*received.pop(node))
        if adjoint == ZERO:
            continue
        if isinstance(node, Regression):
            _refuse_known_thresholds(node)
            correction = rules.regression(node, adjoint, levels)
            if correction.adjoint != ZERO:
                found.corrections.append(correction)
                hand(node.target, correction.adjoint)
        elif isinstance(node, Density):
            found.densities[node.variable] = rules.density(node, adjoint, levels)
        elif isinstance(node, Unseen):
            found.unseen[node] = adjoint
        else:
            assert isinstance(node, Scalar)
            found.scalars[node] = adjoint
    return found


def _refuse_known_thresholds(node: Regression) -> None:
    for inner in filter(is_threshold, walk_inline(node.target)):
        if is_known(inner, node.given):
            raise ValueError(
                f"{text(inner)} makes the regression {text(node)} jump at an estimated point. It is "
                "known from what is given, so take it outside that regression."
            )
