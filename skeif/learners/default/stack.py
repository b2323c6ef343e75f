"""The ridge, trees on its residuals and trees alone, combined by their held-out error."""

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit

from skeif.learners.default.boosting import Bins, Trees
from skeif.learners.default.encoding import Matrix, blocks, dense
from skeif.learners.default.expansion import Expansion
from skeif.learners.default.response import Response

MIN_UNITS_FOR_TREES = 60
ROWS_FOR_ONE_SPLIT = 5_000


class Stack:
    """A model of one response. `weights` are those of the ridge, it with trees, and trees alone."""

    def __init__(self, expansion: Expansion, on_residuals: Trees, alone: Trees) -> None:
        self.expansion, self.on_residuals, self.alone = expansion, on_residuals, alone

    def fit(self, X: Matrix, response: Response, seed: int) -> "Stack":
        n, width = X.shape
        rng = np.random.default_rng(seed)
        self.binary, self.constant = response.binary, response.constant_margin
        self.weights = np.array([1.0, 0.0, 0.0])
        searched = _rows_to_search(response, width, rng)
        ridge = self.expansion.fit_held_out(X, response, searched)

        fold = _inner_folds(response, rng)
        if fold is None or not self.alone.max_rounds:
            return self
        strength = self.expansion.strength.copy()
        strength[width - self.expansion.n_focus :] = np.inf
        leading = np.argsort(-strength, kind="stable")[: max(20, n // 50)]
        if len(leading) < width:
            # A column picked for a chance correlation would look good on the held-out rows too.
            leading = leading[strength[leading] > 0]
        if not len(leading):
            return self
        self.bins = Bins(dense(X[searched]), np.sort(leading))
        codes = np.concatenate([self.bins(block) for _, block in blocks(X)])
        boosted = self.on_residuals.fit_held_out(codes, response, ridge, fold)
        # Where trees find nothing that the ridge has missed, they would not beat it alone.
        if _is_better(boosted, ridge, response):
            alone = self.alone.fit_held_out(codes, response, np.full(n, self.constant), fold)
            margins = [ridge, boosted, alone] if self.alone.boosters else [ridge, boosted]
            scored = np.flatnonzero(fold >= 0)
            weights = _convex_weights(np.array(margins)[:, scored], response.take(scored))
            self.weights[: len(weights)] = weights
        for trees, weight in zip((self.on_residuals, self.alone), self.weights[1:], strict=True):
            if not weight:
                trees.boosters = []
        return self

    def predict(self, X: Matrix) -> np.ndarray:
        return np.concatenate([self._predict(block) for _, block in blocks(X)])

    def _predict(self, X: np.ndarray) -> np.ndarray:
        margins = np.tile(self.expansion.margin(X), (3, 1))
        if self.weights[1:].any():
            codes = self.bins(X)
            if self.weights[1]:
                margins[1] += self.on_residuals.margin(codes)
            if self.weights[2]:
                margins[2] = self.constant + self.alone.margin(codes)
        return self.weights @ (expit(margins) if self.binary else margins)


def _rows_to_search(response: Response, width: int, rng: np.random.Generator) -> np.ndarray:
    """All the rows of a small table. From a large one, a sample that favours a rare class."""
    n = len(response.y)
    count = int(min(np.clip(n // 5, 10_000, 40_000), max(600_000 // width, 3_000)))
    if n <= count:
        return np.arange(n)
    turn = rng.permutation(n)
    if not response.binary:
        return np.sort(turn[:count])
    rare, common = sorted((turn[response.y[turn] == label] for label in (0, 1)), key=len)
    rare = rare[: count // 2]
    return np.sort(np.append(rare, common[: count - len(rare)]))


def _inner_folds(response: Response, rng: np.random.Generator) -> np.ndarray | None:
    """Three folds of whole clusters, or in a large table one fifth held out and the rest -1."""
    n = len(response.y)
    units = np.arange(n) if response.groups is None else response.groups
    n_units = units.max() + 1
    if n < MIN_UNITS_FOR_TREES or n_units < 3:
        return None
    turn = rng.permutation(n_units)
    return (turn % 3 if n < ROWS_FOR_ONE_SPLIT else np.where(turn % 5, -1, 0))[units]


def _is_better(margin: np.ndarray, rival: np.ndarray, response: Response) -> bool:
    """Whether the loss is lower by more than its standard error."""
    gain = response.totals(response.loss(rival) - response.loss(margin))
    return bool(gain.sum() > np.sqrt(len(gain)) * gain.std())


def _convex_weights(margins: np.ndarray, response: Response) -> np.ndarray:
    """Least squares on the simplex; for probabilities, weighted to approximate log loss."""
    errors = (response.mean(margins) - response.y) * np.sqrt(response.weight)
    if response.binary:
        mean = response.mean(margins).mean(axis=0)
        errors /= np.sqrt(mean * (1 - mean) + 0.01)
    errors /= max(np.linalg.norm(errors[0]), 1e-300)
    # Whatever sum the last row leaves, the direction is the one with the least error.
    system = np.vstack([np.linalg.qr(errors.T, mode="r"), np.ones(len(errors))])
    weights = nnls(system, np.eye(len(system))[-1])[0]
    return weights / weights.sum()
