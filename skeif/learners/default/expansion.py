"""The first learner of the stack: a ridge that starts linear and grows the terms it needs."""

import numpy as np

from skeif.learners.default.basis import LINE, RAW, Basis, Shape
from skeif.learners.default.encoding import Matrix, blocks, dense
from skeif.learners.default.link import Link
from skeif.learners.default.pairs import PairSearch
from skeif.learners.default.response import Response
from skeif.learners.default.ridge import Family, Group, Ridge, invert, rein_in
from skeif.learners.default.search import Search, column_strength, curve_group
from skeif.utils.newton import Step, minimize

MAX_MODIFIERS = 40
# A pass that gains less has found no more than searching finds by chance.
MIN_GAIN = 10


class Expansion:
    """Terms are chosen on the rows `searched`, and their coefficients fitted on all rows."""

    def __init__(self, n_focus: int, n_screened_out: int, max_passes: int) -> None:
        self.n_focus, self.n_screened_out, self.max_passes = n_focus, n_screened_out, max_passes

    def fit_held_out(self, X: Matrix, response: Response, searched: np.ndarray) -> np.ndarray:
        """Fit, and return each row's margin as if its cluster had been left out."""
        width = X.shape[1]
        low, high = np.ravel(dense(X.min(axis=0))), np.ravel(dense(X.max(axis=0)))
        self.basis = Basis()
        shapes = self.basis.fit_transform(
            dense(X[searched]), (low, high), np.arange(width) < width - self.n_focus
        )
        ridge = Ridge(shapes, response.take(searched))
        self._add_lines(ridge)
        ridge.fit(4)
        self.linear_coef, ridge.fallback = ridge.coef.copy(), ridge.held_out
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
                ridge.fit(3)
                ridge.prune()
                search.refine_steps()
                ridge.fit(1)
            if not pairs.improve() and ridge.gain_over(before) < MIN_GAIN:
                break

        self.terms = ridge.terms
        self.strength = column_strength(ridge, min_freedom=0.7)[:width]
        self.centre, self.scale, self.coef = ridge.centre, ridge.scale, ridge.coef
        self.reach, self.caution = ridge.covariance * ridge.curvature.mean(), ridge.caution
        if len(searched) == X.shape[0]:
            return ridge.held_out
        # Sampling by class changes nothing in a logistic model but the intercept.
        shift = response.constant_margin - ridge.response.constant_margin
        self.coef[0] += shift
        self.linear_coef[0] += shift
        # An effect too weak to show in the searched rows may be clear in the rest.
        seen, whole = (part.information for part in (ridge.response, response))
        return self._refit(X, response, 1 / (1 / ridge.penalty + max(1 / seen - 1 / whole, 0)))

    def margin(self, X: np.ndarray) -> np.ndarray:
        design = self._design(X)
        leverage = np.einsum("ji,ji->i", self.reach @ design, design)
        linear = self.linear_coef @ design[: len(self.linear_coef)]
        return rein_in(self.coef @ design, linear, leverage, self.caution)

    def _design(self, X: np.ndarray) -> np.ndarray:
        values = self.basis.transform(X, self.terms)
        values -= self.centre[:, None]
        values /= self.scale[:, None]
        return values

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

    def _refit(self, X: Matrix, response: Response, penalty: np.ndarray) -> np.ndarray:
        """Newton steps on all rows. With so many, no row has a say in its own margin."""

        def propose(coef: np.ndarray) -> Step:
            gram, score = np.diag(penalty), -penalty * coef
            for rows, block in blocks(X):
                design = self._design(block)
                gradient, curvature = response.slopes(coef @ design, rows)
                score += design @ gradient
                design *= np.sqrt(curvature)
                gram += design @ design.T
            covariance = invert(gram)
            self.reach, change = covariance * gram[0, 0] / X.shape[0], covariance @ score
            return Step(change, np.abs(change).max() if response.binary else 0.0)

        minimize(propose, self.coef, max_steps=8, settled=0.1, longest=1.0)
        return np.concatenate([self.margin(block) for _, block in blocks(X)])
