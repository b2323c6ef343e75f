"""Look in the ridge's residuals for curves, products and steps that are worth a term."""

import numpy as np

from skeif.learners.default.basis import CURVE, LINE, Shape, Shapes, Step, Term, evaluate
from skeif.learners.default.ridge import Family, Group, Ridge

MAX_INTERACTING = 16
MAX_PARENTS = 14
SHORTLIST = 12
# A column offers about this many steps that differ enough to count as separate tries.
STEPS_PER_COLUMN = 12

Candidate = tuple[Term, Family]


def curve_group(column: int, spread: np.ndarray, family: Family, times: Term = ()) -> Group:
    positions = np.flatnonzero(spread > 0)
    terms = tuple((*times, Shape(column, CURVE + int(position))) for position in positions)
    return Group(terms, family, tuple(spread[positions]))


def column_strength(ridge: Ridge) -> np.ndarray:
    """How much of the fit each column takes part in."""
    strength = np.zeros(len(ridge.shapes))
    for term, coef in zip(ridge.terms, ridge.coef, strict=True):
        for factor in term:
            strength[factor.column] += coef**2
    return strength


class Search:
    """Scores every candidate roughly, a shortlist exactly, and adds the convincing ones."""

    def __init__(self, ridge: Ridge, columns: Shapes, n_focus: int) -> None:
        self.ridge, self.columns = ridge, columns
        self.width = width = len(columns.is_binary)
        self.in_focus = np.arange(width) >= width - n_focus
        self.lines = np.ascontiguousarray(ridge.shapes[:width, LINE])
        self.order = np.argsort(self.lines, axis=1, kind="stable")
        self.ordered = np.take_along_axis(self.lines, self.order, axis=1)
        n = self.lines.shape[1]
        below = np.arange(1, n)
        allowed = (np.diff(self.ordered, axis=1) > 1e-9) & (np.minimum(below, n - below) >= 5)
        self.split_weight = allowed * (n * n / (below * (n - below)))

        few, n_curved = min(width, MAX_INTERACTING), len(columns.curved)
        self.curves = Family(n_curved, 0.3)
        self.pairs = Family(width * (width - 1) / 2, 0.3)
        self.products = Family(4 * few**2, 0.3)
        self.steps = Family(STEPS_PER_COLUMN * n_curved, 0.3)
        self.rules = Family(STEPS_PER_COLUMN * few * min(2 * few, MAX_PARENTS), 0.3)

    def extend(self) -> bool:
        """Add to the ridge what its residuals support, and say whether there was anything."""
        strength = column_strength(self.ridge)[: self.width]
        strength[self.in_focus] = np.inf
        leading = np.argsort(-strength, kind="stable")[:MAX_INTERACTING]
        present = {frozenset(term) for term in self.ridge.terms}
        shortlist = {
            frozenset(term): (term, family)
            for term, family in [*self._pairs(), *self._products(leading), *self._steps(leading)]
            if frozenset(term) not in present
        }
        chosen = self._choose(list(shortlist.values()))
        curves = self._curves(present)
        self.ridge.add([Group((term,), family) for term, family in chosen], shrinkage=0.01)
        self.ridge.add(curves, shrinkage=0.1)
        return bool(chosen or curves)

    def _curves(self, present: set[frozenset]) -> list[Group]:
        ridge, curved = self.ridge, self.columns.curved
        scores = (ridge.shapes[: self.width, CURVE:] @ ridge.gradient)[curved]
        noise = ridge.noise * np.median(ridge.inflation) * ridge.curvature.sum()
        gain = np.cumsum(scores**2 / noise - 2.5, axis=1).max(axis=1)
        floor = max(np.log(max(len(curved), 1) / 5), 0)
        return [
            curve_group(int(curved[i]), self.columns.spread[curved[i]], self.curves)
            for i in _largest(gain, SHORTLIST)
            if gain[i] > floor and frozenset([Shape(curved[i], CURVE)]) not in present
        ]

    def _pairs(self) -> list[Candidate]:
        scores = np.triu(np.abs((self.lines * self.ridge.gradient) @ self.lines.T), 1)
        best = zip(*np.unravel_index(_largest(scores, SHORTLIST), scores.shape), strict=True)
        return [((Shape(i, LINE), Shape(j, LINE)), self.pairs) for i, j in best]

    def _products(self, leading: np.ndarray) -> list[Candidate]:
        """A line or a gentle curve, times another or times an interaction already in the fit."""
        factors: list[Term] = [(Shape(column, LINE),) for column in leading]
        factors += [
            (Shape(column, CURVE + k),)
            for column in leading
            for k in range(2)
            if self.columns.spread[column, k] > 0
        ]
        parents = factors + self._found()[:MAX_PARENTS]
        values = evaluate(parents, self.ridge.shapes)
        right = values[: len(factors)]
        scores = ((values * self.ridge.gradient) @ right.T) ** 2
        scores /= (values**2 * self.ridge.curvature) @ (right**2).T + 1e-9
        # Pairs of lines and functions of one column have families of their own.
        owner = np.array([term[0].column for term in factors])
        scores[: len(factors)] = np.tril(scores[: len(factors)]) * (owner[:, None] != owner)
        scores[: len(leading)] = 0
        best = zip(*np.unravel_index(_largest(scores, SHORTLIST), scores.shape), strict=True)
        return [(parents[i] + factors[j], self.products) for i, j in best]

    def _found(self) -> list[Term]:
        """Steps and interactions of two factors in the fit, the strongest first."""
        ridge = self.ridge
        found = [
            (abs(ridge.coef[start]), group.terms[0])
            for group, start in zip(ridge.groups, ridge.starts, strict=True)
            if group.family in (self.pairs, self.products, self.steps, self.rules)
            and len(group.terms[0]) <= 2
        ]
        return [term for _, term in sorted(found, key=lambda pair: -pair[0])]

    def _steps(self, leading: np.ndarray) -> list[Candidate]:
        """A step alone, or within a level, on one side of another step, or times a line."""
        # A step in a dose would make its derivative meaningless: those are left to the trees.
        free = ~self.in_focus | self.columns.is_binary
        alone = np.flatnonzero(free & ~self.columns.is_binary)
        candidates = [((step,), self.steps) for _, step in self._best_steps([()], alone)]

        parents: list[Term] = []
        for term in self._found():
            if all(isinstance(factor, Step) for factor in term):
                parents += [term, (term[0].flipped(),)] if len(term) == 1 else [term]
        del parents[MAX_PARENTS - 4 :]
        for column in leading:
            if not self.columns.is_binary[column]:
                parents.append((Shape(column, LINE),))
            elif self.ordered[column, 0] < self.ordered[column, -1]:
                level = Step(column, self.ordered[column, 0], self.ordered[column, -1])
                parents += [(level,), (level.flipped(),)]
        for parent, step in self._best_steps(parents[:MAX_PARENTS], leading[free[leading]]):
            candidates += [((*parent, side), self.rules) for side in (step, step.flipped())]
        return candidates

    def _best_steps(self, parents: list[Term], columns: np.ndarray) -> list[tuple[Term, Step]]:
        if not (parents and len(columns)):
            return []
        values = evaluate(parents, self.ridge.shapes)
        information = values**2 * self.ridge.curvature
        total = information.sum(axis=1) + 1e-9
        scores = values * self.ridge.gradient
        scores -= information * (scores.sum(axis=1) / total)[:, None]
        gain = np.take(scores, self.order[columns, :-1], axis=1)
        np.cumsum(gain, axis=2, out=gain)
        gain *= gain
        gain *= self.split_weight[columns]
        splits, best = gain.argmax(axis=2), gain.max(axis=2) / total[:, None]
        steps = []
        for i, j in zip(*np.unravel_index(_largest(best, SHORTLIST), best.shape), strict=True):
            start, end = self.ordered[columns[j], splits[i, j] : splits[i, j] + 2]
            steps.append((parents[i], Step(columns[j], start, end)))
        return steps

    def _choose(self, candidates: list[Candidate]) -> list[Candidate]:
        """Forward selection, each candidate scored on what the fit cannot already express."""
        if not candidates:
            return []
        ridge = self.ridge
        values = evaluate([term for term, _ in candidates], ridge.shapes)
        weighted = values * ridge.curvature
        novel = values - (weighted @ ridge.design.T) @ ridge.covariance @ ridge.design
        information, scores = novel @ weighted.T, values @ ridge.gradient
        floor = 1e-4 * np.einsum("ji,ji->j", weighted, values) + 1e-9
        noise = ridge.noise * ridge.variance_inflation(novel)
        price = np.array([2 * np.log(family.size + 3) for _, family in candidates])
        chosen: list[Candidate] = []
        first = 0.0
        while len(chosen) < SHORTLIST:
            own = np.diag(information)
            gain = np.where(own > floor, scores**2 / (noise * np.maximum(own, floor)), 0) - price
            best = int(np.argmax(np.round(gain, 6)))
            # While large effects are unexplained, small ones are mostly their shadows.
            if gain[best] <= 0.05 * first:
                break
            first = max(first, gain[best])
            chosen.append(candidates[best])
            share = information[best] / own[best]
            scores = scores - share * scores[best]
            information = information - np.outer(share, information[best])
        return chosen

    def refine_steps(self) -> None:
        """Move each step to where the residuals now put it, as a ramp as wide as the doubt."""
        ridge = self.ridge
        for position, (group, row) in enumerate(zip(ridge.groups, ridge.starts, strict=True)):
            term = group.terms[0]
            for i, step in enumerate(term):
                if isinstance(step, Step) and not self.columns.is_binary[step.column]:
                    rest = term[:i] + term[i + 1 :]
                    height = evaluate([rest], ridge.shapes)[0] * ridge.coef[row] / ridge.scale[row]
                    moved = self._moved(step, height, ridge.noise * ridge.inflation[row])
                    term = (*term[:i], moved, *term[i + 1 :])
                    ridge.replace(position, term)

    def _moved(self, step: Step, height: np.ndarray, noise: float) -> Step:
        ridge, column = self.ridge, step.column
        rises = step.end > step.start
        # The log likelihood gained by switching a row from off to on.
        switch = height * (ridge.gradient + ridge.curvature * height * (step(ridge.shapes) - 0.5))
        gain = np.cumsum(switch[self.order[column, :-1]]) * (-1 if rises else 1) / noise
        splits = np.flatnonzero(self.split_weight[column])
        chance = np.cumsum(np.exp(gain[splits] - gain[splits].max()))
        first, last = splits[np.searchsorted(chance, np.array([0.12, 0.88]) * chance[-1])]
        moved = Step(column, self.ordered[column, first], self.ordered[column, last + 1])
        return moved if rises else moved.flipped()


def _largest(scores: np.ndarray, count: int) -> np.ndarray:
    """Flat positions of the largest positive scores, the largest first."""
    flat = scores.ravel()
    top = np.argpartition(-flat, count)[:count] if len(flat) > count else np.arange(len(flat))
    top = top[np.argsort(-flat[top], kind="stable")]
    return top[flat[top] > 0]
