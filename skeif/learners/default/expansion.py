"""The first learner of the stack: a ridge that starts linear and grows the terms it needs."""

import numpy as np

from skeif.learners.default.basis import CURVE, LINE, RAW, Shape, Shapes, evaluate
from skeif.learners.default.encoding import Matrix, blocks, dense
from skeif.learners.default.response import Response
from skeif.learners.default.ridge import Family, Group, Ridge, invert
from skeif.learners.default.search import Search, column_strength, curve_group

MAX_MODIFIERS = 40


class Expansion:
    """Terms are chosen on the rows `searched`, and their coefficients fitted on all rows."""

    def __init__(self, n_focus: int, n_screened_out: int, max_passes: int) -> None:
        self.n_focus, self.n_screened_out, self.max_passes = n_focus, n_screened_out, max_passes

    def fit_held_out(self, X: Matrix, response: Response, searched: np.ndarray) -> np.ndarray:
        """Fit, and return each row's margin as if its cluster had been left out."""
        width = X.shape[1]
        low, high = np.ravel(dense(X.min(axis=0))), np.ravel(dense(X.max(axis=0)))
        self.columns, self.index = Shapes(), Shapes()
        in_focus = np.arange(width) >= width - self.n_focus
        shapes = self.columns.fit_transform(dense(X[searched]), low, high, straight=in_focus)
        ridge = Ridge(shapes, response.take(searched))
        self._add_lines(ridge)
        ridge.fit(4)
        self._add_index(ridge)
        self._add_modifiers(ridge)
        ridge.fit(2)

        search = Search(ridge, self.columns, self.n_focus)
        for _ in range(self.max_passes):
            before = set(ridge.groups)
            if not search.extend():
                break
            ridge.fit(3)
            is_new = set(ridge.groups) - before
            ridge.prune()
            grew = bool(is_new & set(ridge.groups))
            search.refine_steps()
            ridge.fit(1)
            if not grew:
                break

        self.terms, self.strength = ridge.terms, column_strength(ridge)[:width]
        self.centre, self.scale, self.coef = ridge.centre, ridge.scale, ridge.coef
        self.needs_curves = np.zeros(width + 1, dtype=bool)
        for factor in (factor for term in self.terms for factor in term):
            if isinstance(factor, Shape) and factor.position >= CURVE:
                self.needs_curves[factor.column] = True
        if len(searched) == X.shape[0]:
            return ridge.held_out
        return self._refit(X, response, np.minimum(ridge.penalty, ridge.curvature.sum()))

    def margin(self, X: np.ndarray) -> np.ndarray:
        return self.coef @ self._design(X)

    def _design(self, X: np.ndarray) -> np.ndarray:
        shapes = self.columns.transform(X, self.needs_curves)
        index = self.index.transform(self._index(shapes), self.needs_curves[-1:])
        values = evaluate(self.terms, np.concatenate([shapes, index]))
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
        groups += [Group(((Shape(j, RAW),),), unbent) for j in self.columns.bent]
        ridge.add(groups, shrinkage=0.3)

    def _index(self, shapes: np.ndarray) -> np.ndarray:
        return (self.index_coef @ evaluate(self.index_terms, shapes))[:, None]

    def _add_index(self, ridge: Ridge) -> None:
        """Offer curves in the linear fit itself: one link function saves many interactions."""
        width = len(ridge.shapes)
        rows = [
            row
            for row, term in enumerate(ridge.terms)
            if term and term[0].column < width - self.n_focus
        ]
        terms = ridge.terms
        self.index_terms = [terms[row] for row in rows]
        self.index_coef = (ridge.coef / ridge.scale)[rows]
        index = self._index(ridge.shapes)
        shapes = self.index.fit_transform(index, index.min(0), index.max(0), np.array([True]))
        ridge.shapes = np.concatenate([ridge.shapes, shapes])
        spread = self.index.spread[0]
        if spread.any():
            links = Family(0, 0.2, searched=False)
            doses: list[tuple] = [(Shape(j, LINE),) for j in range(width - self.n_focus, width)]
            groups = [curve_group(width, spread[:4], links, times) for times in [(), *doses]]
            groups += [Group(((*times, Shape(width, LINE)),), links) for times in doses]
            ridge.add(groups, shrinkage=1.0)

    def _add_modifiers(self, ridge: Ridge) -> None:
        """Offer, without a search, curves in the focus and its products with leading columns."""
        width = len(self.columns.is_binary)
        focus = range(width - self.n_focus, width)
        strength = column_strength(ridge)[: focus.start]
        leading = np.argsort(-strength, kind="stable")[
            : max(MAX_MODIFIERS // max(len(focus), 1), 3)
        ]
        modifiers, curves = Family(0, 0.3, searched=False), Family(0, 0.5, searched=False)
        groups = []
        for j in focus:
            partners = list(leading)
            if self.columns.spread[j].any():
                groups.append(curve_group(j, self.columns.spread[j], curves))
                partners += [k for k in focus[:3] if k < j]
            groups += [Group(((Shape(j, LINE), Shape(k, LINE)),), modifiers) for k in partners]
        ridge.add(groups, shrinkage=1.0)

    def _refit(self, X: Matrix, response: Response, penalty: np.ndarray) -> np.ndarray:
        """Newton steps on all rows. With so many, no row has a say in its own margin."""
        for _ in range(8 if response.binary else 1):
            gram, score = np.diag(penalty), -penalty * self.coef
            for rows, block in blocks(X):
                design = self._design(block)
                gradient, curvature = response.slopes(self.coef @ design, rows)
                score += design @ gradient
                design *= np.sqrt(curvature)
                gram += design @ design.T
            step = invert(gram) @ score
            size = np.abs(step).max()
            self.coef = self.coef + (step / max(size, 1) if response.binary else step)
            if size < 0.1:
                break
        return np.concatenate([self.margin(block) for _, block in blocks(X)])
