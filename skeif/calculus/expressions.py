"""What the user writes an estimand with: `Expression`, the variables, and `E`."""

from collections.abc import Hashable
from numbers import Real
from typing import Any, Self

import numpy as np

from skeif.calculus import algebra, conditioning, nodes
from skeif.calculus.algebra import Arithmetic, as_node
from skeif.calculus.derivation import Formula
from skeif.calculus.nodes import Covariates, Node, Variable
from skeif.calculus.printing import Latex, text
from skeif.calculus.slopes import differentiate
from skeif.exceptions import NotPathwiseDifferentiableError, warn

MAX_NESTING = 8
MAX_DEPTH = 50


class Expression(Arithmetic):
    """A number or a random variable, defined by the distribution of the data.

    Build one from `Y`, `A`, `X["name"]` and `column("name")` with `E`, `density`, `quantile`,
    arithmetic, numpy's smooth functions and comparisons. Expressions never change. Means may be
    nested 8 deep, and operations 50 deep; a long sum or product counts as one operation.

    Examples
    --------
    >>> from skeif.calculus import A, E, X, Y
    >>> mu = E(Y, given=(A, X))
    >>> E(mu.at(A, 1) - mu.at(A, 0))
    E[E[Y | A=1, X] - E[Y | A=0, X]]
    """

    # A column leaves the covariates even if it cancels out, so the names are kept beside the node.
    __slots__ = ("_columns",)
    _columns: frozenset[Variable]

    def __init__(self, node: Node, columns: frozenset[Variable] = frozenset()) -> None:
        if not isinstance(node, Node):
            raise TypeError("Build an expression from Y, A, X and column(...), with E(...).")
        if node.nesting > MAX_NESTING or node.depth > MAX_DEPTH:
            raise ValueError(
                f"The expression is nested too deeply: the limits are {MAX_NESTING} means inside "
                f"one another and a depth of {MAX_DEPTH} operations. Fit its parts separately, "
                "and combine their result_."
            )
        super().__init__(node)
        object.__setattr__(self, "_columns", columns)

    def at(self, variable: "Expression", value: Any) -> "Expression":
        """The same function of the row, read with one variable replaced.

        Parameters
        ----------
        variable : Expression
            `A`, `Y`, `X["name"]` or `column("name")`.
        value : number, level or Expression
            A level sets a discrete variable, as does a rule such as `X["age"] > 50`. `A + 0.5`
            shifts a continuous one. It may hold data, and nothing estimated.
        """
        if isinstance(as_node(variable), Covariates):
            raise NotPathwiseDifferentiableError(
                f"{self} at one value of all the covariates is a regression at a point, which in "
                "general has no root-n estimator. Average over X with E, or set one discrete "
                'covariate: .at(X["name"], level).'
            )
        key, node = self._variable(variable, "at"), as_node(value)
        if not algebra.is_word(node):
            algebra.require_numbers([node])
        moved = conditioning.substitute(self._node, {key: node})
        if node.estimated:
            raise ValueError(
                f".at({variable}, {text(node)}) sets a variable to something estimated, which is "
                "not supported. Give a number or a function of the data. To switch between levels "
                "at an estimated threshold, weight each level's .at by its indicator."
            )
        return _made(moved, self, variable, value)

    def derivative(self, variable: "Expression") -> "Expression":
        """The derivative, as a function of the row, in one continuous variable."""
        slope = differentiate(self._node, self._variable(variable, "derivative"))
        return _made(slope, self, variable)

    def influence_function(self) -> Formula:
        """The derived influence function: text when printed, and LaTeX in a notebook."""
        return Formula(self._node)

    def _variable(self, variable: Any, method: str) -> Variable:
        key = _as_variable(variable, f".{method}")
        node = self._node
        # Y.at(A, 1) looks like a potential outcome, and is only Y.
        forgotten = isinstance(node, nodes.Regression) and not nodes.holds(node.given, key)
        if (forgotten or node == nodes.OUTCOME) and not nodes.holds(node.free, key):
            warn(
                f"{self} does not vary with {variable}, so .{method}({variable}) has nothing to act "
                f"on. To intervene on {variable}, use a regression that has it in given=."
            )
        return key

    def __eq__(self, other: object) -> Any:
        if other is None:
            return False
        if isinstance(other, Expression):
            # Where no indicator can be meant, this asks whether they are the same expression.
            same = self._node == other._node
            if same or not (self._node.free or other._node.free):
                return same
        return np.equal(self, other)  # type: ignore[call-overload]

    def __ne__(self, other: object) -> Any:
        equal = self == other
        return not equal if isinstance(equal, bool) else ~equal

    def __hash__(self) -> int:
        return hash(self._node)

    def __bool__(self) -> bool:
        raise TypeError(
            f"{self} is neither true nor false until there are data. Join comparisons with &, | "
            "and ~, as in (Y > 0) & (Y < 3), and select by multiplying with them."
        )

    def _wrap(self, node: Node, *sources: Any) -> Any:
        return _made(node, *sources)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("An expression cannot be changed. Build a new one.")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._node, self._columns)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __repr__(self) -> str:
        return text(self._node)

    def _repr_latex_(self) -> str:
        return f"${Latex()(self._node)}$"


class AllCovariates(Expression):
    """`X`: all the covariates in `given=`. `X["age"]` is one of them, and so is `X[0]` of an array."""

    __slots__ = ()
    __iter__ = None

    def __getitem__(self, name: Hashable) -> Expression:
        return Expression(Variable("covariate", _as_name(name, "X[...]")))


Y = Expression(nodes.OUTCOME)
A = Expression(nodes.TREATMENT)
X = AllCovariates(Covariates())


def column(name: Hashable) -> Expression:
    """A column of the data frame that has a role of its own, and so leaves the covariates."""
    variable = Variable("column", _as_name(name, "column"))
    return Expression(variable, frozenset([variable]))


def E(expression: Any, given: Any = None) -> Expression:
    """The mean of an expression or, with `given`, its regression on some variables.

    Parameters
    ----------
    expression : Expression
    given : a variable, or a tuple or list of them, optional
        Any of `A`, `Y`, `X`, `X["name"]` and `column("name")`.
    """
    target = as_node(expression)
    algebra.require_numbers([target])
    listed = () if given is None else given if isinstance(given, tuple | list) else (given,)
    variables = [
        Covariates() if isinstance(each, AllCovariates) else _as_variable(each, "given=")
        for each in listed
    ]
    return _made(conditioning.regress(target, nodes.as_given(variables)), expression, *listed)


def density(variable: Expression) -> Expression:
    """The density of one continuous variable, at that variable: f(Y) for `density(Y)`."""
    key = _as_variable(variable, "density")
    return _made(nodes.Density(key, key), variable)


def quantile(expression: Expression, q: float) -> Expression:
    """The smallest value with a share `q` of an expression's distribution at or below it.

    Parameters
    ----------
    expression : Expression
        Of the data and of estimated numbers, but of no regression.
    q : float
        Strictly between 0 and 1.
    """
    if not isinstance(q, Real) or not 0 < float(q) < 1:
        raise ValueError(f"q must be a number strictly between 0 and 1, got {q!r}.")
    target = as_node(expression)
    algebra.require_numbers([target])
    if not target.free:
        raise ValueError(f"{text(target)} is one number, and has no quantiles. Give a variable.")
    made = nodes.Quantile(target, float(q))
    if target.fitted:
        raise NotPathwiseDifferentiableError(
            f"{text(made)} rests on an indicator of a fitted function, which in general has no "
            "root-n estimator. Describe that function by its mean and variance instead."
        )
    if any(map(algebra.is_threshold, nodes.walk_inline(target))):
        raise ValueError(
            f"{text(made)} is a quantile of something that jumps at an estimated number, which is "
            "not supported. Give that threshold as a number."
        )
    return _made(made, expression)


def columns_of(expression: Any) -> frozenset[Variable]:
    return expression._columns if isinstance(expression, Expression) else frozenset()


def _made(node: Node, *sources: Any) -> Expression:
    return Expression(node, frozenset().union(*map(columns_of, sources)))


def _as_variable(value: Any, where: str) -> Variable:
    if isinstance(value, Expression) and isinstance(value._node, Variable):
        return value._node
    raise TypeError(
        f'{where} takes a variable (A, Y, X["name"] or column("name")), got {value!r}. For a '
        "transformed variable, add it to the data as a column. For a mean among the rows with "
        "A = 1, write E(Y, given=A).at(A, 1)."
    )


def _as_name(name: Any, where: str) -> Hashable:
    name = name.item() if isinstance(name, np.generic) else name
    if not isinstance(name, str | int):
        raise TypeError(
            f"{where} takes the name of one column, got {name!r}. For several, list each: "
            'given=(X["age"], X["sex"]).'
        )
    return name
