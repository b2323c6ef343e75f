"""The ridge, trees on its residuals and trees alone, stacked on held-out error as in Breiman."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

from skeif.learners.default.boosting import Bins, Trees
from skeif.learners.default.by_arm import Arm, blend, fit_arms
from skeif.learners.default.encoding import Matrix, dense
from skeif.learners.default.expansion import Expansion
from skeif.learners.default.response import Response
from skeif.learners.default.rows import dense_blocks
from skeif.utils.simplex import simplex_weights

MIN_UNITS_FOR_TREES = 60
ROWS_FOR_ONE_SPLIT = 5_000
# From this size, trees must first show some promise on a sample.
ROWS_FOR_A_TRIAL = 100_000
# A probability takes up to this weight on trees alone, while its deviance rises by less than this
# times the cube root of the rows. The error that this allows shrinks faster than n^(-1/4).
TREE_SHARE, AFFORDABLE_DEVIANCE = 0.6, 1.4
# The trees that adjust for faint detail: the fewest rows, their rounds, and their weight.
ROWS_FOR_DETAIL, DETAIL_ROUNDS, DETAIL_SHARE = 300, 10, 0.5


class Stack:
    """A model of one response. `weights` are those of the ridge, it with trees, and trees alone."""

    def __init__(
        self, expansion: Expansion, on_residuals: Trees, alone: Trees, n_models: int
    ) -> None:
        self.expansion, self.on_residuals, self.alone = expansion, on_residuals, alone
        # The models of several classes share one allowance.
        self.affordable = AFFORDABLE_DEVIANCE / n_models
        self.arms: list[Arm] = []
        self.correction: Expansion | None = None

    def fit(self, X: Matrix, response: Response, seed: int) -> "Stack":
        n, width = X.shape
        rng = np.random.default_rng(seed)
        self.binary, self.constant, self.count = response.binary, response.constant_margin, n
        self.weights = np.array([1.0, 0.0, 0.0])
        count = int(min(np.clip(n // 5, 10_000, 40_000), max(600_000 // width, 3_000)))
        searched = _sample(response, count, rng)
        ridge = self.expansion.fit(X, response, searched)
        n_focus = self.expansion.n_focus
        has_arms = n_focus and self.expansion.basis.is_binary[width - n_focus : width].all()
        if has_arms:
            self.arms = fit_arms(X, response, self.expansion, ridge)

        fold = _inner_folds(response, rng)
        if fold is None or not self.alone.max_rounds:
            return self
        strength = self.expansion.strength.copy()
        strength[width - n_focus :] = np.inf
        leading = np.argsort(-strength, kind="stable")[: max(20, n // 50)]
        if len(leading) < width:
            # A column picked for a chance correlation would look good on the held-out rows too.
            leading = leading[strength[leading] > 0]
        if not len(leading):
            return self
        self.bins = Bins(dense(X[searched]), np.sort(leading))
        if n >= ROWS_FOR_A_TRIAL and not self._is_promising(X, response, fold, rng):
            return self
        codes = _by_block(self.bins, X)
        if ridge is None:  # With so many rows, each has next to no leverage.
            ridge = _by_block(self.ridge_margin, X)
        shares_detail = has_arms and not self.arms and n >= ROWS_FOR_DETAIL
        if self.binary and not n_focus:
            self._stack_probability(codes, response, ridge, fold)
        elif not self._stack_mean(codes, response, ridge, fold) and shares_detail:
            # Trees that cannot see the arm leave the fitted effect as it is.
            self._add_detail(codes * (self.bins.columns < width - n_focus), response, ridge)
        for trees, weight in zip((self.on_residuals, self.alone), self.weights[1:], strict=True):
            if not weight:
                trees.boosters = []
        return self

    def predict(self, X: Matrix) -> np.ndarray:
        return _by_block(self._predict, X)

    def residual_sums(
        self, X: np.ndarray, y: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What some rows add to the score and the gram matrix that `correct` takes."""
        values = self.expansion.values(X)
        residuals = y - self._combine(X, values)
        score = values @ (weight * residuals)
        # On average this is the logistic curvature, where the fit is right. Where its log odds are
        # off by d, it makes the step 2 tanh(d / 2), which unlike Newton's never goes too far.
        values *= np.sqrt(weight * np.abs(residuals) / 2 if self.binary else weight)
        return score, values @ values.T

    def correct(self, count: int, score: np.ndarray, gram: np.ndarray) -> None:
        """Add a fit of the ridge's terms to the residuals of `count` rows, whose weights have mean 1."""
        share, growth = self.weights[:2].sum(), count / self.count
        self.correction = self.expansion.correction(share, growth, count, score, gram)

    def _stack_mean(
        self, codes: np.ndarray, response: Response, ridge: np.ndarray, fold: np.ndarray
    ) -> bool:
        """Take the weights with the least held-out error, if trees help; and say whether they do."""
        boosted = self.on_residuals.fit_held_out(codes, response, ridge, fold)
        # Where trees find nothing that the ridge has missed, they would not beat it alone.
        if not _is_better(boosted, ridge, response):
            return False
        alone = self.alone.fit_held_out(codes, response, np.full(len(ridge), self.constant), fold)
        margins = [ridge, boosted, alone] if self.alone.boosters else [ridge, boosted]
        scored = np.flatnonzero(fold >= 0)
        weights = _convex_weights(np.array(margins)[:, scored], response.take(scored))
        self.weights[: len(weights)] = weights
        return True

    def _stack_probability(
        self, codes: np.ndarray, response: Response, ridge: np.ndarray, fold: np.ndarray
    ) -> None:
        """Take as much of small trees alone as the held-out loss allows.

        A probability may be divided by. The ridge's log odds run on to the extremes of a column,
        where a few rows then carry huge weights, while those of trees level off.
        """
        fold = np.where(fold < 2, fold, -1)  # A third booster gains 1% of the error for 7% of time.
        n, trees, scored = len(ridge), self.alone, np.flatnonzero(fold >= 0)
        judged, rate = response.take(scored), min(1.5 * trees.learning_rate, 1)
        self.alone = Trees(min(trees.max_depth, 3), rate, trees.max_rounds, least_curvature=3)
        alone = self.alone.fit_held_out(codes, response, np.full(n, self.constant), fold)
        margins = np.array([ridge, ridge, alone])[:, scored]
        self.weights[::2] = _convex_weights(margins[::2], judged)
        if _is_better(self.weights @ margins, margins[0], judged):
            margins[1] = self.on_residuals.fit_held_out(codes, response, ridge, fold)[scored]
            if self.on_residuals.boosters:
                self.weights = _convex_weights(margins, judged)
        if self.weights[2] >= TREE_SHARE:
            return
        steps = np.linspace(0, (TREE_SHARE - self.weights[2]) / (1 - self.weights[2]), 7)[:, None]
        candidates = (1 - steps) * self.weights + steps * [0, 0, 1]
        losses = judged.loss(logit((candidates @ expit(margins)).clip(1e-9, 1 - 1e-9))).mean(axis=1)
        self.weights = candidates[n * (losses - losses[0]) < self.affordable * np.cbrt(n)][-1]

    def _add_detail(self, codes: np.ndarray, response: Response, ridge: np.ndarray) -> None:
        """Fit some trees to the residuals, although held-out rows do not show that they help.

        Detail too faint to show still confounds. Cross-fitting keeps the trees' noise from biasing
        an estimate, and it widens the interval by about 1%.
        """
        trees = self.on_residuals
        rounds, rate = min(trees.max_rounds, DETAIL_ROUNDS), min(2 * trees.learning_rate, 1)
        self.on_residuals = Trees(trees.max_depth + 1, rate, rounds)
        self.on_residuals.fit(codes, response, ridge)
        self.weights = np.array([1 - DETAIL_SHARE, DETAIL_SHARE, 0.0])

    def ridge_margin(self, X: np.ndarray) -> np.ndarray:
        return blend(self.arms, X, self.expansion.margin(X))

    def _is_promising(
        self, X: Matrix, response: Response, fold: np.ndarray, rng: np.random.Generator
    ) -> bool:
        """Whether small trees on a sample of the ridge's residuals lower the held-out loss at all."""
        rows = _sample(response, max(len(fold) // 8, 30_000), rng)
        table, part = X[rows], response.take(rows)
        start = _by_block(self.ridge_margin, table)
        if self.binary:  # The sample favours the rare class.
            start += part.constant_margin - self.constant
        if fold[rows].min() == fold[rows].max():
            return True
        # With an eighth of the rows and of the leaves, as faint a signal shows through the noise.
        trial = Trees(min(self.alone.max_depth, 3), self.alone.learning_rate, max_rounds=3)
        trial.fit_held_out(_by_block(self.bins, table), part, start, fold[rows])
        return bool(trial.boosters)

    def _predict(self, X: np.ndarray) -> np.ndarray:
        values = self.expansion.values(X)
        mean = self._combine(X, values)
        if self.correction is None:
            return mean
        shift = self.correction.margin_at(values)
        return expit(logit(mean.clip(0, 1)) + shift) if self.binary else mean + shift

    def _combine(self, X: np.ndarray, values: np.ndarray) -> np.ndarray:
        ridge = blend(self.arms, X, self.expansion.margin_at(values))
        mean = expit if self.binary else np.asarray
        prediction = self.weights[0] * mean(ridge)
        if self.weights[1:].any():
            codes = self.bins(X)
            parts = (ridge, self.on_residuals), (self.constant, self.alone)
            for weight, (start, trees) in zip(self.weights[1:], parts, strict=True):
                if weight:
                    prediction += weight * mean(start + trees.margin(codes))
        return prediction


def _by_block(function: Callable[[np.ndarray], np.ndarray], X: Matrix) -> np.ndarray:
    return np.concatenate([function(block) for _, block in dense_blocks(X)])


def _sample(response: Response, count: int, rng: np.random.Generator) -> np.ndarray:
    """All the rows of a small table. From a large one, a sample that favours a rare class."""
    n = len(response.y)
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
    return simplex_weights(np.asarray(np.linalg.qr(errors.T, mode="r")))
