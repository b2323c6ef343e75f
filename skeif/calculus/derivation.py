"""An estimand's derivation: every estimated number in it, linearised, and the formula for φ."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from skeif.calculus import rules
from skeif.calculus.algebra import add, combine, is_threshold, multiply, number, rewrite, subtract
from skeif.calculus.conditioning import Levels, expect
from skeif.calculus.nodes import (
    ONE,
    ZERO,
    Density,
    Indicator,
    Mean,
    Node,
    Quantile,
    Regression,
    Riesz,
    Scalar,
    Spike,
    Unseen,
    Variable,
    is_known,
    place,
    walk,
    walk_inline,
)
from skeif.calculus.printing import Latex, Text, printable, text
from skeif.calculus.slopes import gradient

NOTES = {
    Riesz: "α[L(h)] is the Riesz representer of L: E[α h] = E[L(h)] for every function h.",
    Spike: "δ is Dirac's: E[w δ(d)] is the density of d at 0, times E[w | d = 0].",
}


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
    """Differentiate E[seed · root], down to the estimated numbers inside it.

    It works in reverse mode: an adjoint is carried to each node, and that node's rule is applied.
    """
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


@dataclass(frozen=True)
class Derivation:
    """`steps` holds each estimated number after those inside it. The last is the estimand."""

    steps: dict[Scalar, Linearisation]
    levels: Levels

    @property
    def root(self) -> Scalar:
        return next(reversed(self.steps))


def require_number(node: Node) -> None:
    if node.free:
        varying = ", ".join(map(text, sorted(node.free, key=place)))
        raise ValueError(
            f"{text(node)} is still a random variable: it varies with {varying}. An estimand is "
            "one number, so it needs E around it: E(expression)."
        )


def derive(node: Node, levels: Levels) -> Derivation:
    # A function of several numbers is its own mean, which needs no further rule.
    root = node if isinstance(node, Scalar) else Mean(node)
    steps: dict[Scalar, Linearisation] = {}
    for scalar in walk(root):
        if isinstance(scalar, Mean):
            steps[scalar] = linearise(scalar.target, rules.mean(scalar), levels)
        elif isinstance(scalar, Quantile):
            steps[scalar] = linearise(scalar.target, rules.quantile(scalar)[1], levels)
    return Derivation(steps, levels)


def influence_terms(derivation: Derivation) -> list[Node]:
    """The terms that sum to φ, from one sweep of the estimand's numbers, outermost first."""
    received: dict[Scalar, list[Node]] = defaultdict(list, {derivation.root: [ONE]})
    terms = []
    for scalar, step in reversed(derivation.steps.items()):
        # Outer regressions first and, of one regression, the highest level: as in the textbooks.
        ordered = sorted(step.corrections, key=lambda each: (each.node.depth, text(each.node)))
        own = [correction.term for correction in reversed(ordered)]
        own += [subtract(u, expect(u, (), {})) for u in step.densities.values()]
        if isinstance(scalar, Quantile):
            own.append(rules.quantile(scalar)[0])
        elif scalar.target.free:
            own.append(multiply(rules.mean(scalar), subtract(scalar.target, scalar)))
        adjoint = add(*received[scalar])
        terms += [multiply(adjoint, term) for term in own]
        for inner, slope in step.scalars.items():
            received[inner].append(multiply(adjoint, _mean(slope)))
    repeated = Counter(term for term in terms if term != ZERO)
    return [combine([pair]) for pair in repeated.items()] or [ZERO]


def _mean(node: Node) -> Node:
    """E[node], or zero where linearity shows it to be, as for E[g − E[g]]."""

    def spread(each: Node) -> Node | None:
        return expect(each.target, (), {}) if isinstance(each, Mean) and not each.settings else None

    mean = expect(node, (), {})
    return ZERO if rewrite(mean, spread) == ZERO else mean


class Formula:
    """A derived influence function: text when printed, and typeset in a notebook."""

    def __init__(self, node: Node) -> None:
        require_number(node)
        self._estimand, self._terms = node, influence_terms(derive(node, {}))

    def _lines(self, writer: type[Text], symbol: str) -> list[str]:
        write = writer(symbols={self._estimand: symbol})
        first, *others = map(write, self._terms)
        return [first, *(f"- {each[1:]}" if each[0] == "-" else f"+ {each}" for each in others)]

    def _notes(self) -> list[str]:
        used = {type(node) for node in walk(*self._terms)}
        return [note for kind, note in NOTES.items() if kind in used]

    def __repr__(self) -> str:
        formula = "φ = " + "\n    ".join(self._lines(Text, "ψ"))
        return printable("\n".join([formula, f"ψ = {text(self._estimand)}", *self._notes()]))

    def _repr_latex_(self) -> str:
        rows = [r"\varphi ={}& " + r" \\ &".join(self._lines(Latex, r"\psi"))]
        rows.append(r"\psi ={}& " + Latex()(self._estimand))
        rows += [rf"& \text{{{note}}}" for note in self._notes()]
        return r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"
