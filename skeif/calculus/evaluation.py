"""The values of nodes on some rows, from the data and the fitted functions' predictions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skeif.calculus import nodes
from skeif.calculus.algebra import relate
from skeif.calculus.conditioning import event
from skeif.calculus.nodes import Node
from skeif.calculus.observations import Observations, distinct_values
from skeif.crossfit import Predictions
from skeif.inference.quantiles import Distribution
from skeif.utils.arrays import Array, Positions


@dataclass
class Evaluator:
    """Evaluates nodes, each once. A mean is the plain one over these rows, unless it is `known`.

    Parameters
    ----------
    data : Observations
    names : mapping
        The column of `predicted` that holds each fitted function.
    limits : mapping
        The floor and ceiling of each probability, for where it is divided by.
    expansions : mapping
        The fitted functions that have no column, each in terms of some that have.
    predicted : mapping
    rows : array of int, optional
        The rows that `predicted` is for. All by default.
    known : dict
        Values that are given. Those computed are added to it.
    """

    data: Observations
    names: Mapping[Node, str] = field(default_factory=dict)
    limits: Mapping[Node, tuple[float, float]] = field(default_factory=dict)
    expansions: Mapping[Node, Node] = field(default_factory=dict)
    predicted: Predictions = field(default_factory=dict)
    rows: Positions | slice = field(default_factory=lambda: slice(None))
    known: dict[Node, Any] = field(default_factory=dict)

    @property
    def weights(self) -> Array:
        return self.data.sample.weights[self.rows]

    def __call__(self, root: Node) -> Any:
        with np.errstate(all="ignore"):
            for node in nodes.walk(root, below=lambda n: () if n in self.known else n.parts):
                if node not in self.known:
                    self.known[node] = self._compute(node)
        return self.known[root]

    def rows_of(self, node: Node) -> Array:
        """The value of `node` for each row, even if it is constant."""
        return np.broadcast_to(self(node), self.weights.shape)

    def average(self, values: Any) -> np.float64:
        weights = self.weights
        return np.where(weights > 0, values, 0.0) @ weights / weights.sum()

    def law(self, node: Node) -> Distribution:
        return Distribution(self.rows_of(node), self.weights)

    def divisor(self, node: Node) -> Any:
        """The value of `node` as it is divided by."""
        return np.clip(self(node), *self.limits[node]) if node in self.limits else self(node)

    def _compute(self, node: Node) -> Any:
        known = self.known
        match node:
            case nodes.Constant():
                return np.float64(node.value)
            case nodes.Variable():
                return self.data[node][self.rows]
            case nodes.Sum():
                return sum(scale * known[term] for term, scale in node.terms)
            case nodes.Product():
                return self._product(node)
            case nodes.Call():
                return node.function(*(known[each] for each in node.arguments))
            case nodes.Indicator():
                left, right = known[node.left], known[node.right]
                undefined = np.isnan(left) | np.isnan(right)
                return np.where(undefined, np.nan, relate(node.relation, left, right))
            case nodes.Unseen():
                return known[node.inner]
            case nodes.Spike():
                return spike(self.rows_of(node.gap), self.weights, node.conditional)
            case nodes.Mean():
                among = self(event(node.settings))
                inside = np.where(among, self(node.target), 0.0)
                return self.average(inside) / self.average(among)
            case nodes.Quantile():
                if np.isnan(self(node.target)).any():
                    return np.float64(np.nan)
                return np.float64(self.law(node.target).quantile(node.level))
        if node in self.expansions:
            return self(self.expansions[node])
        return self.predicted[self.names[node]]

    def _product(self, node: nodes.Product) -> Any:
        values: Any = np.float64(1)
        for factor, power in node.factors:
            base = self.known[factor] if power > 0 else self.divisor(factor)
            values = values * base**power
        if np.isfinite(values).all():
            return values
        # A row that an indicator leaves out does not count, even if the rest is undefined there.
        for factor, power in node.factors:
            if power > 0 and (isinstance(factor, nodes.Indicator) or not factor.estimated):
                values = np.where(self.known[factor] == 0, 0.0, values)
        return values


def spike(gaps: Array, weights: Array, conditional: bool) -> Array:
    """Row weights s for which the mean of s · w estimates f(0) · E[w | gap = 0].

    The conditional mean is the intercept of a line through the rows nearest zero. If `conditional`,
    the factor f(0) is left out.
    """
    if not np.isfinite(gaps).all():
        return np.full(len(gaps), np.nan)
    law = Distribution(gaps, weights)
    level = law.cdf(0.0)
    if distinct_values(gaps) or not law.values[0] <= 0 <= law.values[-1]:
        # No rows lie around zero, so a small move of the threshold changes nothing.
        tied = (gaps == 0) & conditional
        return tied / (np.average(tied, weights=weights) or 1.0)
    reach = max(2 * level * (1 - level) * law.size**-0.2, 5 / law.size)
    lower, upper = (law.quantile(np.clip(level + side * reach, 0, 1)) for side in (-1, 1))
    near = (gaps >= min(lower, 0)) & (gaps <= max(upper, 0))
    centre = np.average(gaps, weights=near * weights)
    spread = np.average((gaps - centre) ** 2, weights=near * weights) or np.inf
    line = near * (1 - centre * (gaps - centre) / spread) / np.average(near, weights=weights)
    return line if conditional else line / law.sparsity(level)
