"""Learners of the ratio of a modified dose's density to the observed dose's, given the history.

Their table ends in the dose and, for each of `count` modifications, the modified dose and how far a
low and a high dose would move. They predict two columns for each: the ratio at the observed dose, and
at the modified one.
"""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone

from skeif.learners import line
from skeif.learners.conditional import ConditionalDensity, LocationScale, largest_ratio
from skeif.learners.last_column import LastColumnLearner, Rows, probabilities, split_last
from skeif.learners.ratios import with_last
from skeif.utils.arrays import Array, effective_size
from skeif.utils.newton import NewtonStep, minimize
from skeif.utils.quantiles import centre_and_spread, quantiles
from skeif.utils.threads import one_thread

MAX_ROWS = 50_000
PRIOR_ROWS = 8.0  # the ridge: a function that only so many rows inform is balanced by half
HEAP_SHARE = 0.03


def _split(X: Any, count: int) -> tuple[Any, Array]:
    """The table up to the dose, and the rest as (modifications, 3, rows)."""
    columns = []
    for _ in range(3 * count):
        X, last = split_last(X)
        columns.append(last)
    return X, np.reshape(columns[::-1], (count, 3, -1))


class StackedRatios(BaseEstimator):
    """The odds that a row is a modified copy and not an original, by a classifier."""

    # Named `estimator`, and given its metadata as keywords, so that the router serves it.
    def __init__(self, estimator: Any, count: int) -> None:
        self.estimator = estimator
        self.count = count

    def fit(self, X: Any, y: None = None, **keywords: Any) -> Self:
        table, modified = _split(X, self.count)
        doses = split_last(table)[1]
        self._largest = largest_ratio(len(doses))
        twice, labels = np.tile(np.arange(len(doses)), 2), np.repeat([0, 1], len(doses))
        keywords = {k: v[twice] if isinstance(v, np.ndarray) else v for k, v in keywords.items()}
        self.estimators_ = [
            clone(self.estimator).fit(
                with_last(table, twice, np.append(doses, given)), labels.copy(), **keywords
            )
            if (given != doses).any()
            else None
            for given, *_ in modified
        ]
        return self

    def predict(self, X: Any) -> Array:
        table, modified = _split(X, self.count)
        rows = np.arange(table.shape[0])
        shares = [
            np.full(len(rows), 0.5) if model is None else probabilities(model, each)[:, 1]
            for model, (given, *_) in zip(self.estimators_, modified, strict=True)
            for each in (table, with_last(table, rows, given))
        ]
        capped = np.minimum(np.column_stack(shares), self._largest / (1 + self._largest))
        return capped / (1 - capped)


class BalancedRatios(LastColumnLearner):
    """α = exp(β · b), with E[α b(A, H)] = E[b(d(A, H), H)] for each b of a basis (entropy balancing).

    `treatment_model` learns the dose's centre and scale, which stand for the history. The basis holds
    the exact ratio for a normal dose that is shifted, and smooth steps for any other. Since it needs
    no density of the modified dose, it also serves a cap, which heaps units on one value.
    """

    def __init__(self, treatment_model: Any, count: int) -> None:
        self.treatment_model = treatment_model
        self.count = count

    def _split(self, X: Any) -> tuple[Any, Array]:
        table, self._modified = _split(X, self.count)
        return split_last(table)

    def _fit(self, rows: Rows) -> None:
        modified, weights = self._modified, rows.weights
        del self._modified
        self._law = ConditionalDensity(self.treatment_model, self.treatment_model)
        if not np.ptp(rows.values[weights > 0]):  # nothing shows what another dose does
            self.coefficients_ = None
            return
        located, size = self._law.fit_parts(rows), effective_size(weights)
        self._place_basis(located, modified[:, 0], weights, size)
        few = line.thinned(located.residuals, weights, MAX_ROWS)
        located, weights = located.take(few), weights[few] / weights[few].sum()
        ridge = PRIOR_ROWS / effective_size(weights)
        self._usual_moves = modified[:, 2, few] @ weights
        self.coefficients_ = [
            _balance(self._bases(located, j, each[:, few]), weights, ridge)
            for j, each in enumerate(modified)
        ]

    @one_thread()
    def predict(self, X: Any) -> Array:
        table, modified = _split(X, self.count)
        if self.coefficients_ is None:
            return np.ones((table.shape[0], 2 * self.count))
        located = self._law.locate(table)
        logarithms = [
            coefficients @ basis
            for j, coefficients in enumerate(self.coefficients_)
            for basis in self._bases(located, j, modified[j])
        ]
        return self._law.capped(np.column_stack(logarithms))

    def _place_basis(
        self, located: LocationScale, given: Array, weights: Array, size: float
    ) -> None:
        values, codes = np.unique(located.values, return_inverse=True)
        shares = np.bincount(codes, weights)
        common = shares > max(HEAP_SHARE, PRIOR_ROWS / size)
        heaps, at_end = values[common, None], np.isin(values[common], values[[0, -1]])
        # A heap that is mostly left, as round numbers are by a shift, must stand for the doses near it.
        kept = [(each == heaps) @ weights > shares[common] / 2 for each in given]
        self._heaps = [heaps[at_end | each] for each in kept]
        count = int(np.clip(1.5 * size**0.2, 3, 12))
        # The root keeps a heap from drawing several knots to itself.
        places = quantiles(values, np.sqrt(shares), np.linspace(0.02, 0.98, 2 * count + 1))
        spread = centre_and_spread(located.values, weights)[1]
        self._knots = places[1::2, None]
        self._widths = np.maximum(np.diff(places[::2]) / 2, 0.02 * spread)[:, None]
        self._middle, between = centre_and_spread(located.centres, weights)
        self._spread = float(np.hypot(between, 0.3 * spread))
        self._noise = centre_and_spread(located.residuals, weights)

    def _bases(self, located: LocationScale, position: int, columns: Array) -> list[Array]:
        """The basis at the observed doses, and at those of one modification."""
        given, low, high = columns
        moves = np.array([low, high, high - self._usual_moves[position]])
        moves = 3 * np.tanh(moves / (3 * located.scales * self._noise[1]))
        return [
            np.vstack([self._basis(each, moves), 2 * (each.values == self._heaps[position])])
            for each in (located, located._replace(values=given))
        ]

    def _basis(self, located: LocationScale, moves: Array) -> Array:
        """One bounded function to a row. None has a kink at a cap, which only a spike could balance."""
        residual = 4 * np.tanh((located.residuals - self._noise[0]) / self._noise[1] / 4)
        centre = np.tanh((located.centres - self._middle) / self._spread)
        steps = np.tanh((located.values - self._knots) / self._widths)
        own, unusual = moves[:2], moves[2]
        # Large, so that the ridge spares them.
        lines = 4 * np.vstack([np.ones(len(centre)), residual, centre, own * residual])
        bends = [residual**2 / 2, *np.tanh(2 * residual - np.array([[-2.0], [0.0], [2.0]]))]
        products = [residual * centre, own, 2 * own**2, 0.5 * centre * steps, unusual * steps]
        return np.vstack([lines, *bends, steps, *products])


def _balance(bases: list[Array], weights: Array, ridge: float) -> Array:
    """The β that minimises E[exp(β · b(A))] − E[β · b(d)], with a ridge towards α = 1."""
    basis, wanted = bases[0], bases[1] @ weights

    def loss(point: Array) -> float:
        tilt = np.exp(np.minimum(point @ basis, 50))
        return float(weights @ tilt - point @ wanted + ridge * point @ point / 2)

    def propose(point: Array) -> NewtonStep:
        tilted = basis * (weights * np.exp(np.minimum(point @ basis, 50)))
        pull = wanted - tilted.sum(axis=1) - ridge * point
        change = np.linalg.solve(tilted @ basis.T + ridge * np.eye(len(point)), pull)
        length = float(np.abs(change).max())
        return NewtonStep(change, length, lambda t: loss(point + t * change), float(pull @ change))

    coefficients = np.zeros(len(basis))
    minimize(propose, coefficients, max_steps=100, tolerance=1e-7, negligible=1e-14)
    return coefficients
