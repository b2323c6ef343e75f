"""The graph behind an expression. Nodes are immutable, and equal when their structure is.

Every node is a function of one row. The `Inline` ones are plain arithmetic on their parts; the
others are leaves of that arithmetic: data, estimated numbers and estimated functions.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, fields
from hashlib import blake2b
from typing import Any, Literal, dataclass_transform

import numpy as np

KINDS = ("treatment", "column", "outcome", "covariate")


@dataclass_transform(eq_default=False, frozen_default=True)
class Node:
    """Base of the nodes. Each subclass is a frozen dataclass.

    Attributes
    ----------
    children : tuple of Node
        The nodes among its fields.
    free : frozenset
        The variables that it is a function of. Empty for a number.
    estimated : bool
        Whether it depends on the distribution, and not only on the row.
    fitted : bool
        Whether it holds a regression, a representer or a density, outside any estimated number.
    depth, nesting : int
        The longest chain of operations below it, and of means and regressions.
    """

    children: tuple["Node", ...]
    digest: str
    free: frozenset["Node"]
    estimated: bool
    fitted: bool
    depth: int
    nesting: int

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, repr=False)(cls)

    def __post_init__(self) -> None:
        arguments, learned = self._arguments(), isinstance(self, Scalar | Function)
        children = vars(self)["children"] = tuple(_nodes_in(arguments))
        written = repr([type(self).__name__, *map(_mark, arguments)])
        vars(self).update(
            digest=blake2b(written.encode(), digest_size=16).hexdigest(),
            estimated=learned or any(each.estimated for each in children),
            fitted=isinstance(self, Conditional | Density)
            or any(each.fitted for each in self.parts),
            depth=max((each.depth + 1 for each in children), default=0),
            nesting=learned + max((each.nesting for each in children), default=0),
        )
        vars(self)["free"] = frozenset(self._free())

    def _arguments(self) -> tuple[Any, ...]:
        return tuple(getattr(self, each.name) for each in fields(self))  # type: ignore[arg-type]

    def _free(self) -> Iterable["Node"]:
        if isinstance(self, Variable | Covariates):
            return (self,)
        if isinstance(self, Density):
            return self.point.free
        if isinstance(self, Draw):
            return (self.variable,)
        if isinstance(self, Conditional):
            unset = without(self.given, dict(self.settings))
            return (*unset, *(each for _, value in self.settings for each in value.free))
        return (variable for part in self.parts for variable in part.free)

    @property
    def parts(self) -> tuple["Node", ...]:
        """The children that it is plain arithmetic on."""
        return self.children if isinstance(self, Inline) else ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments()


def _mark(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_mark(each) for each in value]
    return value.digest if isinstance(value, Node) else value


def _nodes_in(values: tuple[Any, ...]) -> Iterator[Node]:
    for value in values:
        if isinstance(value, Node):
            yield value
        elif isinstance(value, tuple):
            yield from _nodes_in(value)


Settings = tuple[tuple["Variable", Node], ...]
Given = tuple[Node, ...]


# Data.


class Constant(Node):
    """A float, or a level that is no number."""

    value: Any


class Variable(Node):
    kind: Literal["treatment", "column", "outcome", "covariate"]
    name: Hashable = None


class Covariates(Node):
    """All the covariates but those in `without`."""

    without: tuple[Variable, ...] = ()


# Arithmetic.


class Sum(Node):
    """Σ coefficient · node."""

    terms: tuple[tuple[Node, float], ...]


class Product(Node):
    """Π node ** power."""

    factors: tuple[tuple[Node, float], ...]


class Call(Node):
    function: np.ufunc
    arguments: tuple[Node, ...]


class Indicator(Node):
    relation: np.ufunc
    left: Node
    right: Node


class Spike(Node):
    """Dirac's δ(gap) or, if `conditional`, the weights that give a mean given gap = 0."""

    gap: Node
    conditional: bool = False


class Unseen(Node):
    """A regression read at levels that the data do not hold. Its weight must be zero."""

    inner: Node
    variables: tuple[Variable, ...]

    @property
    def parts(self) -> tuple[Node, ...]:
        return (self.inner,)


# Estimated numbers.


class Mean(Node):
    """E[target], among the rows that have the levels in `settings`."""

    target: Node
    settings: Settings = ()

    @property
    def given(self) -> Given:
        return tuple(variable for variable, _ in self.settings)


class Quantile(Node):
    target: Node
    level: float


# Estimated functions.


class Regression(Node):
    """E[target | given]. With `along` it is smoothed in that variable; `slope` differentiates."""

    target: Node
    given: Given
    settings: Settings = ()
    along: Variable | None = None
    slope: bool = False


class Chances(Node):
    """The distribution of a discrete variable: one model for the regressions of all its levels."""

    variable: Variable
    given: Given
    settings: Settings = ()


class Riesz(Node):
    """The α with E[α · h] = E[weight · h(variable ← move)] for every function h of `given`.

    With no `move`, the right side has ∂h/∂variable. `slope` differentiates α in that variable.
    """

    given: Given
    variable: Variable
    move: Node | None = None
    weight: Node | None = None
    settings: Settings = ()
    slope: bool = False


class Density(Node):
    variable: Variable
    point: Node


class Draw(Node):
    """One of n points spread evenly through a fitted density, for integrals against it."""

    variable: Variable


# Plain arithmetic on other nodes, row by row.
Inline = Sum | Product | Call | Indicator | Spike | Unseen
# A number that is estimated.
Scalar = Mean | Quantile
# A function of `given`, read with the variables in `settings` replaced.
Conditional = Regression | Chances | Riesz
# A function of the row that is learned.
Function = Conditional | Density | Draw

TREATMENT, OUTCOME = Variable("treatment"), Variable("outcome")
ZERO, ONE = Constant(0.0), Constant(1.0)


# Sets of variables.


def place(variable: Node) -> tuple[int, str]:
    """The order in which variables are listed."""
    if isinstance(variable, Variable):
        return KINDS.index(variable.kind), str(variable.name)
    return len(KINDS), ""


def as_settings(values: Iterable[tuple[Variable, Node]]) -> Settings:
    changed = (pair for pair in values if pair[0] != pair[1])
    return tuple(sorted(changed, key=lambda pair: place(pair[0])))


def as_given(variables: Iterable[Node]) -> Given:
    """The variables in order, without those that the others imply."""
    distinct = set(variables)
    if Covariates() in distinct:
        distinct = {each for each in distinct if not _is_covariate(each)}
    return tuple(sorted(distinct, key=place))


def without(given: Given, removed: Iterable[Variable]) -> Given:
    removed = list(removed)
    covariates = [each for each in removed if _is_covariate(each)]
    return tuple(
        Covariates(tuple(sorted({*each.without, *covariates}, key=place)))
        if isinstance(each, Covariates)
        else each
        for each in given
        if each not in removed
    )


def holds(given: Iterable[Node], variable: Node) -> bool:
    """Whether knowing `given` tells `variable`."""
    for each in given:
        if each == variable:
            return True
        if isinstance(each, Covariates):
            if isinstance(variable, Covariates) and set(each.without) <= set(variable.without):
                return True
            if _is_covariate(variable) and variable not in each.without:
                return True
    return False


def is_known(node: Node, given: Given) -> bool:
    """Whether `node` is a function of `given` alone."""
    return all(holds(given, variable) for variable in node.free)


def _is_covariate(node: Node) -> bool:
    return isinstance(node, Variable) and node.kind == "covariate"


# Walks.


def walk(
    *roots: Node, below: Callable[[Node], Iterable[Node]] = lambda node: node.children
) -> list[Node]:
    """Each distinct node once, after all those below it."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((child, False) for child in reversed(list(below(node))))
    return order


def walk_inline(*roots: Node) -> list[Node]:
    """The same walk, through arithmetic only."""
    return walk(*roots, below=lambda node: node.parts)
