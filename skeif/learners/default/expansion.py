"""The first learner of the stack: a ridge that starts linear and grows the terms it needs."""

from copy import copy

import numpy as np

from skeif.learners.default.basis import LINE, RAW, Basis, Shape
from skeif.learners.default.encoding import Matrix, dense
from skeif.learners.default.link import Link
from skeif.learners.default.pairs import PairSearch
from skeif.learners.default.prior import Family, Group
from skeif.learners.default.response import Response
from skeif.learners.default.ridge import TRUSTED_LEVERAGE, Ridge, inverse_root, shrink_to_fallback
from skeif.learners.default.rows import dense_blocks
from skeif.learners.default.search import Search, column_strength, curve_group
from skeif.utils.newton import NewtonStep, minimize

MAX_MODIFIERS = 40
# A pass that gains less has found no more than searching finds by chance.
MIN_GAIN = 10
# Undersmoothing divides penalties by this, at most twice, while the held-out loss rises so little.
RELAXATION, AFFORDABLE_LOSS = 4, 1.01


class Expansion:
    """Terms are chosen on the rows `searched`, and their coefficients fitted on all rows."""

    def __init__(
        self, n_focus: int, n_screened_out: int, max_passes: int, undersmooth: bool
    ) -> None:
        self.n_focus, self.n_screened_out, self.max_passes = n_focus, n_screened_out, max_passes
        self.undersmooth = undersmooth

    def fit(self, X: Matrix, response: Response, searched: np.ndarray) -> np.ndarray | None:
        """Fit. If all rows were searched, return their margins with their own cluster left out."""
        width = X.shape[1]
        low, high = np.ravel(dense(X.min(axis=0))), np.ravel(dense(X.max(axis=0)))
        self.basis = Basis()
        shapes = self.basis.fit_transform(
            dense(X[searched]), (low, high), np.arange(width) < width - self.n_focus
        )
        ridge = Ridge(shapes, response.take(searched))
        self._add_lines(ridge)
        ridge.fit(4)
        linear_coef, ridge.fallback = ridge.coef.copy(), ridge.held_out
        link = Link(ridge, self.basis, range(width - self.n_focus, width))
        self._add_modifiers(ridge)
        ridge.fit(2)
        for _ in range(3):
            if link.refine():
                ridge.fit(2)

        search = Search(ridge, self.basis, self.n_focus)
        pairs = PairSearch(search)
        for _ in range(self.max_passes):
            before = ridge.held_out
            if search.extend():
                # Where terms are few for the rows, their penalties hardly change the noise.
                ridge.fit(3, validate=10 * len(ridge.coef) > len(searched))
                ridge.prune()
                search.refine_steps()
                ridge.fit(1)
            if not pairs.improve() and ridge.gain_over(before) < MIN_GAIN:
                break
        if self.undersmooth:
            _undersmooth(ridge)

        self.terms = ridge.terms
        self.strength = column_strength(ridge, min_freedom=0.7)[:width]
        # This map takes the terms' values to the standardised design.
        self.standardise = np.diag(1 / ridge.scale)
        self.standardise[:, 0] -= ridge.centre / ridge.scale
        self.coef, self.noise_ratio = ridge.coef, ridge.noise_ratio
        self.linear_coef = np.pad(linear_coef, (0, len(self.coef) - len(linear_coef)))
        self.mean_curvature = ridge.information / len(searched)
        self.whitening = ridge.root @ self.standardise * np.sqrt(self.mean_curvature)
        self.penalty, self.information = ridge.penalty, ridge.response.information
        if len(searched) == X.shape[0]:
            return ridge.held_out
        # Sampling by class changes nothing in a logistic model but the intercept.
        shift = response.constant_margin - ridge.response.constant_margin
        self.coef[0] += shift
        self.linear_coef[0] += shift
        self._ease_penalties(response.information)
        self._refit(X, response)
        return None

    def values(self, X: np.ndarray) -> np.ndarray:
        """A row for each term."""
        return self.basis.transform(X, self.terms)

    def margin(self, X: np.ndarray) -> np.ndarray:
        return self.margin_at(self.values(X))

    def margin_at(self, values: np.ndarray) -> np.ndarray:
        margin = self.coef @ self.standardise @ values
        # This bound on the leverage is cheap, and in a large table clears nearly every row.
        bound = (np.linalg.norm(self.whitening, axis=0) @ np.abs(values)) ** 2
        unusual = np.flatnonzero(bound > TRUSTED_LEVERAGE)
        values = values[:, unusual]
        whitened, linear = self.whitening @ values, self.linear_coef @ self.standardise @ values
        leverage = np.einsum("ji,ji->i", whitened, whitened)
        margin[unusual] = shrink_to_fallback(margin[unusual], linear, leverage, self.noise_ratio)
        return margin

    def leave_one_out(self, X: np.ndarray, response: Response) -> np.ndarray:
        """The margins of some training rows, each as if it had been left out of the fit."""
        values = self.values(X)
        margin = self.margin_at(values)
        gradient, curvature = response.slopes(margin)
        variance = ((self.whitening @ values) ** 2).sum(axis=0) / self.mean_curvature
        return margin - variance * gradient / np.maximum(1 - variance * curvature, 1e-3)

    def correction(
        self, share: float, growth: float, count: int, score: np.ndarray, gram: np.ndarray
    ) -> "Expansion":
        """The same terms, fitted to the residuals of a model that holds a `share` of this one.

        The sums are over `count` rows, `growth` times as many as this one saw. At a row too unusual
        even among those, the correction fades to zero.
        """
        other = copy(self)
        other._ease_penalties(growth * self.information)
        other.coef = other._step(share * self.coef, count, score, gram)
        other.linear_coef = np.zeros_like(self.coef)
        return other

    def _add_lines(self, ridge: Ridge) -> None:
        width = len(ridge.shapes)
        n_others = width - self.n_focus
        lines = Family(n_others + self.n_screened_out, 0.5, searched=False)
        unbent = Family(0, 0.3, searched=False)
        groups = [
            Group(((Shape(j, LINE),),), lines if j < n_others else None) for j in range(width)
        ]
        groups += [Group(((Shape(int(j), RAW),),), unbent) for j in self.basis.columns.bent]
        ridge.add(groups, shrinkage=0.3)

    def _add_modifiers(self, ridge: Ridge) -> None:
        """Offer, without a search, curves in the focus and its products with leading columns."""
        width = self.basis.width
        focus = range(width - self.n_focus, width)
        strength = column_strength(ridge)[: focus.start]
        leading = np.argsort(-strength, kind="stable")[
            : max(MAX_MODIFIERS // max(len(focus), 1), 3)
        ]
        modifiers, curves = Family(0, 0.3, searched=False), Family(0, 0.5, searched=False)
        groups = []
        for j in focus:
            partners = list(leading)
            if self.basis.spread[j].any():
                groups.append(curve_group(j, self.basis.spread[j], curves))
                partners += [k for k in focus[:3] if k < j]
            groups += [Group(((Shape(j, LINE), Shape(k, LINE)),), modifiers) for k in partners]
        ridge.add(groups, shrinkage=1.0)

    def _ease_penalties(self, information: float) -> None:
        """Ease the penalties for more rows: an effect too weak to show so far may be clear there."""
        self.penalty = 1 / (1 / self.penalty + max(1 / self.information - 1 / information, 0))
        self.information = information

    def _step(
        self, coef: np.ndarray, count: int, score: np.ndarray, gram: np.ndarray
    ) -> np.ndarray:
        """Newton's step from `coef`, given sums over the terms' values. It renews `whitening` too."""
        root = inverse_root(self.standardise @ gram @ self.standardise.T + np.diag(self.penalty))
        self.mean_curvature = gram[0, 0] / count
        self.whitening = root @ self.standardise * np.sqrt(self.mean_curvature)
        return root.T @ (root @ (self.standardise @ score - self.penalty * coef))

    def _refit(self, X: Matrix, response: Response) -> None:
        """Newton steps on all rows."""

        def propose(coef: np.ndarray) -> NewtonStep:
            gram, score = np.zeros((len(coef), len(coef))), np.zeros(len(coef))
            for rows, block in dense_blocks(X):
                values = self.values(block)
                gradient, curvature = response.slopes(coef @ self.standardise @ values, rows)
                score += values @ gradient
                values *= np.sqrt(curvature)
                gram += values @ values.T
            change = self._step(coef, X.shape[0], score, gram)
            return NewtonStep(change, np.abs(change).max() if response.binary else 0.0)

        minimize(propose, self.coef, max_steps=8, tolerance=0.1, longest=1.0)


def _undersmooth(ridge: Ridge) -> None:
    """Shrink the terms that the data support less than is best for prediction.

    Cross-fitting averages a learner's noise away, but its shrinkage stays in the estimate as bias.
    """
    ridge.fit(0)
    prior, affordable = ridge.prior, AFFORDABLE_LOSS * ridge.response.loss(ridge.held_out).sum()
    support = (1 - prior.posterior[:, 0]).repeat(prior.sizes) ** 2
    for _ in range(2):
        penalty = ridge.penalty
        ridge.penalty = np.maximum(penalty / RELAXATION**support, ridge.least_penalty)
        ridge.fit(0)
        if ridge.response.loss(ridge.held_out).sum() > affordable:
            ridge.penalty = penalty
            ridge.fit(0)
            return
