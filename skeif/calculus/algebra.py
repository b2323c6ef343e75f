"""Build arithmetic in a normal form: like terms and like factors are collected as they meet."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from skeif.calculus.nodes import (
    ONE,
    ZERO,
    Call,
    Constant,
    Covariates,
    Indicator,
    Node,
    Product,
    Spike,
    Sum,
    Unseen,
    Variable,
    walk_inline,
)
from skeif.calculus.printing import text
from skeif.exceptions import NotPathwiseDifferentiableError
from skeif.inference.rules import PARTIALS

Weighted = Iterable[tuple[Node, float]]

# Functions with a corner. The data cross it with probability zero; a regression may sit on it.
CORNERS: dict[np.ufunc, tuple[Callable[..., Any], ...]] = {
    np.absolute: (lambda x: 1 - 2 * (x < 0),),
    np.maximum: (lambda x, y: x >= y, lambda x, y: x < y),
    np.minimum: (lambda x, y: x <= y, lambda x, y: x > y),
}
MIRRORED: dict[np.ufunc, np.ufunc] = {
    np.equal: np.equal,
    np.less: np.greater,
    np.less_equal: np.greater_equal,
    np.greater: np.less,
    np.greater_equal: np.less_equal,
}


def number(value: float) -> Constant:
    if not np.isfinite(value):
        raise ValueError(
            f"The expression holds the number {value}. Look for a division by zero, or a function "
            "of a constant outside its domain."
        )
    return Constant(float(value) + 0.0)  # adding zero turns −0.0 into 0.0


def is_word(node: Node) -> bool:
    return isinstance(node, Constant) and not isinstance(node.value, float)


def terms_of(node: Node) -> Weighted:
    if isinstance(node, Constant):
        return ((ONE, node.value),)
    return node.terms if isinstance(node, Sum) else ((node, 1.0),)


def _collected(totals: dict[Node, float]) -> tuple[tuple[Node, float], ...]:
    kept = ((node, float(total)) for node, total in totals.items() if total)
    return tuple(sorted(kept, key=lambda pair: pair[0].digest))


def combine(terms: Weighted) -> Node:
    """Σ coefficient · node."""
    terms = [(node, scale) for node, scale in terms if scale and node != ZERO]
    if len(terms) == 1 and isinstance(whole := terms[0][0], Sum):
        scale = float(terms[0][1])
        if len(whole.terms) == 1:
            return combine([(whole.terms[0][0], scale * whole.terms[0][1])])
        # A multiple of a sum stays whole, so that it can cancel against that sum.
        return whole if scale == 1 else Sum(((whole, scale),))
    totals: dict[Node, float] = defaultdict(float)
    while terms:
        node, scale = terms.pop()
        for inner, coefficient in terms_of(node):
            if isinstance(inner, Sum):
                terms.append((inner, scale * coefficient))
            else:
                totals[inner] += scale * coefficient
    kept = _collected(totals)
    if not kept or (len(kept) == 1 and kept[0][0] == ONE):
        return number(totals[ONE])
    return kept[0][0] if len(kept) == 1 and kept[0][1] == 1 else Sum(kept)


def product(factors: Weighted) -> Node:
    """Π node ** power."""
    scale, waiting = np.float64(1), list(factors)
    totals: dict[Node, float] = defaultdict(float)
    while waiting:
        node, power = waiting.pop()
        power += totals.pop(node, 0.0)
        if isinstance(node, Constant):
            with np.errstate(all="ignore"):
                scale *= np.float64(node.value) ** power
        elif power % 1:  # (x²)^½ is not x
            totals[node] = power
        elif isinstance(node, Product):
            waiting += [(inner, power * each) for inner, each in node.factors]
        elif isinstance(node, Sum) and len(node.terms) == 1:
            waiting += [(node.terms[0][0], power), (number(node.terms[0][1]), power)]
        else:
            totals[node] = 1.0 if isinstance(node, Indicator) and power > 0 else power
    kept = _collected(totals)
    whole = ONE if not kept else kept[0][0] if len(kept) == 1 and kept[0][1] == 1 else Product(kept)
    return combine([(whole, number(scale).value)])


def add(*nodes: Node) -> Node:
    return combine((node, 1.0) for node in nodes)


def subtract(left: Node, right: Node) -> Node:
    return combine([(left, 1.0), (right, -1.0)])


def multiply(*nodes: Node) -> Node:
    return product((node, 1.0) for node in nodes)


def divide(above: Node, below: Node) -> Node:
    return product([(above, 1.0), (below, -1.0)])


def _power(base: Node, exponent: Node) -> Node:
    if isinstance(exponent, Constant):
        return product([(base, exponent.value)])
    return Call(np.power, (base, exponent))


def is_binary(node: Node) -> bool:
    """Whether its form alone shows it to be 0 or 1."""
    if isinstance(node, Product):
        return all(power > 0 and is_binary(factor) for factor, power in node.factors)
    if isinstance(node, Sum):
        rest = subtract(ONE, node)
        return not isinstance(rest, Sum) and is_binary(rest)
    return isinstance(node, Indicator) or node in (ZERO, ONE)


def is_threshold(node: Node) -> bool:
    """Whether it is an inequality that moves with an estimated number."""
    return isinstance(node, Indicator) and node.estimated and node.relation is not np.equal


def relate(relation: np.ufunc, left: Any, right: Any) -> Any:
    """A comparison of numbers in which rounding, as in 3 · 0.1 against 0.3, breaks no tie."""
    tied = np.abs(left - right) <= 1e-15 * np.abs(right)
    return np.where(tied, relation(0, 0), relation(left, right))


def indicator(relation: np.ufunc, left: Node, right: Node) -> Node:
    if isinstance(left, Constant) and isinstance(right, Constant):
        if is_word(left) != is_word(right):
            raise ValueError(
                f"A variable is both {left.value!r} and {right.value!r} in this expression. Write "
                "its levels in one way."
            )
        if is_word(left):
            return number(left.value == right.value)
        return number(relate(relation, left.value, right.value))
    if not left.free:
        relation, left, right = MIRRORED[relation], right, left
    made = Indicator(relation, left, right)
    refuse_corner(made, "an indicator")
    if any(is_threshold(each) for each in walk_inline(left, right)):
        raise ValueError(
            f"{text(made)} compares an indicator of an estimated number. Combine such indicators "
            "with &, | and ~ instead."
        )
    return made


def refuse_corner(node: Node, what: str) -> None:
    if node.fitted:
        raise NotPathwiseDifferentiableError(
            f"{text(node)} is {what} of a fitted function, which in general has no influence "
            "function and no root-n estimator. Use a smooth stand-in such as "
            "scipy.special.expit(difference / scale) or, for the value of treating where the "
            "effect is positive, OptimalRuleValue."
        )
    if node.estimated and not node.free:
        raise NotPathwiseDifferentiableError(
            f"{text(node)} is {what} of estimated numbers alone, which has no derivative where "
            "it turns. Estimate those numbers, or their difference, and read the interval."
        )


ARITHMETIC: dict[np.ufunc, Callable[..., Node]] = {
    np.add: add,
    np.subtract: subtract,
    np.multiply: multiply,
    np.divide: divide,
    np.power: _power,
    np.negative: lambda x: subtract(ZERO, x),
    np.positive: lambda x: x,
    np.reciprocal: lambda x: divide(ONE, x),
    np.square: lambda x: multiply(x, x),
}
LOGIC: dict[np.ufunc, Callable[..., Node]] = {
    np.bitwise_and: multiply,
    np.bitwise_or: lambda x, y: subtract(ONE, multiply(subtract(ONE, x), subtract(ONE, y))),
    np.invert: lambda x: subtract(ONE, x),
}


def apply(function: np.ufunc, arguments: Sequence[Node]) -> Node:
    """The node for any numpy function that the language has."""
    if function is np.not_equal:
        return subtract(ONE, apply(np.equal, arguments))
    if function is not np.equal or not all(isinstance(a, Variable | Constant) for a in arguments):
        require_numbers(arguments)
    if function in MIRRORED:
        return indicator(function, *arguments)
    if function in ARITHMETIC:
        return ARITHMETIC[function](*arguments)
    if function in LOGIC:
        if not all(map(is_binary, arguments)):
            raise TypeError("&, | and ~ join comparisons. Bracket each one: (A == 1) & (Y > 0).")
        return LOGIC[function](*arguments)
    if function not in PARTIALS and function not in CORNERS:
        raise TypeError(
            f"{function.__name__} cannot be used in an expression, since it has no derivative "
            "rule. Use arithmetic, comparisons, or a smooth function such as np.exp or np.log."
        )
    if all(isinstance(each, Constant) for each in arguments):
        with np.errstate(all="ignore"):
            return number(function(*(each.value for each in arguments)))  # type: ignore[attr-defined]
    made = Call(function, tuple(arguments))
    if function in CORNERS:
        refuse_corner(made, "a function with a corner")
    return made


def require_numbers(nodes: Iterable[Node]) -> None:
    for node in nodes:
        if isinstance(node, Covariates):
            raise TypeError(
                'X stands for all the covariates, and belongs in given=. Pick one with X["age"].'
            )
        if is_word(node):
            raise TypeError(
                f"{text(node)} is not a number. A level can be compared with a variable by == or "
                '!=, or be set with .at; to name a column, write X["name"] or column("name").'
            )


def rebuild(node: Node, parts: Sequence[Node]) -> Node:
    """The same arithmetic on other parts."""
    if tuple(parts) == node.parts:
        return node
    if isinstance(node, Indicator):
        return apply(node.relation, parts)
    require_numbers(parts)
    if isinstance(node, Sum):
        return combine(zip(parts, (scale for _, scale in node.terms), strict=True))
    if isinstance(node, Product):
        return product(zip(parts, (power for _, power in node.factors), strict=True))
    if isinstance(node, Spike):
        return Spike(parts[0], node.conditional)
    if isinstance(node, Unseen):
        return Unseen(parts[0], node.variables)
    assert isinstance(node, Call)
    return apply(node.function, parts)


def rewrite(root: Node, change: Callable[[Node], Node | None]) -> Node:
    """`root` with each node of its arithmetic replaced, wherever `change` returns something."""

    @cache
    def visit(node: Node) -> Node:
        return change(node) or rebuild(node, [visit(part) for part in node.parts])

    return visit(root)


class Arithmetic(NDArrayOperatorsMixin):
    """A node that Python's operators and numpy's functions can act on."""

    __slots__ = ("_node",)
    _node: Node

    def __init__(self, node: Node) -> None:
        object.__setattr__(self, "_node", node)

    def _wrap(self, node: Node, *sources: Any) -> Any:
        return Arithmetic(node)

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        # `total += term` names its left side as the output, and gets a new expression instead.
        if method != "__call__" or set(options) - {"out"}:
            raise TypeError(f"{function.__name__} can only be called plainly on an expression.")
        return self._wrap(apply(function, [as_node(each) for each in inputs]), *inputs)


def as_node(value: Any) -> Node:
    if isinstance(value, Arithmetic):
        return value._node
    if isinstance(value, np.ndarray | np.generic) and not value.ndim:
        value = value.item()
    if isinstance(value, Real):
        return number(float(value))
    if value is None or isinstance(value, tuple) or not isinstance(value, Hashable):
        raise TypeError(
            f"An expression cannot hold a {type(value).__name__}. It names the data as Y, A, "
            'X["name"] and column("name"); the values themselves go to fit.'
        )
    return Constant(value)
