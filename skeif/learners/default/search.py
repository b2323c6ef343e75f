"""Look in the ridge's residuals for curves, products and steps that are worth a term."""

import numpy as np

from skeif.learners.default.basis import CURVE, LINE, Basis, Ramp, Shape, Term, evaluate
from skeif.learners.default.prior import Family, Group
from skeif.learners.default.ridge import Ridge, row_products
from skeif.learners.default.splits import Splits, rough_gains

MAX_INTERACTING = 16
MAX_PARENTS = 20
SHORTLIST = 12
# A column offers about this many steps that differ enough to count as separate tries.
STEPS_PER_COLUMN = 12

Candidate = tuple[Term, Family]


def curve_group(column: int, spread: np.ndarray, family: Family, times: Term = ()) -> Group:
    positions = np.flatnonzero(spread > 0)
    terms = tuple((*times, Shape(column, CURVE + int(position))) for position in positions)
    return Group(terms, family, tuple(spread[positions]))


def column_strength(ridge: Ridge, min_freedom: float = 0) -> np.ndarray:
    """How much of the fit each column takes part in, counting terms shrunk no more than given."""
    strength = [0.0] * len(ridge.shapes)
    squares = (ridge.coef**2 * (ridge.freedom > min_freedom)).tolist()
    for term, square in zip(ridge.terms, squares, strict=True):
        for factor in term:
            strength[factor.column] += square
    return np.array(strength)


class Search:
    """Adds terms as Friedman's MARS does, scoring all candidates roughly and a shortlist exactly."""

    def __init__(self, ridge: Ridge, basis: Basis, n_focus: int) -> None:
        self.ridge, self.basis, width = ridge, basis, basis.width
        columns = np.arange(len(ridge.shapes))
        self.in_focus = (width - n_focus <= columns) & (columns < width)
        # Blends made so far were fitted to this target, and their own errors would look like signal.
        self.is_open = columns < width
        self.lines = np.array([shapes[LINE] for shapes in ridge.shapes[:width]])
        self._splits: dict[int, Splits] = {}
        self._tried_curves: dict[int, float] = {}

        few, n_curved = min(width, MAX_INTERACTING), len(basis.columns.curved)
        self.curves = Family(n_curved, 0.3)
        self.pairs = Family(width * (width - 1) / 2, 0.3)
        self.products = Family(4 * few**2, 0.3)
        self.steps = Family(STEPS_PER_COLUMN * n_curved, 0.3)
        self.rules = Family(STEPS_PER_COLUMN * few * min(2 * few, MAX_PARENTS), 0.3)

    def add_blend(self, terms: list[Term], coef: np.ndarray) -> None:
        """Make a sum of terms one more column to search."""
        self.basis.add_blend(self.ridge.shapes, terms, coef)
        in_focus = any(self.in_focus[factor.column] for term in terms for factor in term)
        self.in_focus = np.append(self.in_focus, in_focus)
        self.is_open = np.append(self.is_open, True)

    def splits(self, column: int) -> Splits:
        if column not in self._splits:
            self._splits[column] = Splits(self.ridge.shapes[column][LINE])
        return self._splits[column]

    def leading(self) -> np.ndarray:
        """The columns that are tried in interactions: the focus, and those most used so far."""
        strength = column_strength(self.ridge)
        strength[self.in_focus] = np.inf
        leading = np.argsort(-strength, kind="stable")
        return leading[self.is_open[leading]][:MAX_INTERACTING]

    def extend(self) -> bool:
        """Add to the ridge what its residuals support, and say whether there was anything."""
        leading = self.leading()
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
        ridge, curved = self.ridge, np.flatnonzero(self.is_open & ~self.basis.is_binary)
        if not len(curved):
            return []
        scores = np.array([ridge.shapes[j][CURVE:] @ ridge.gradient for j in curved], dtype=float)
        noise = ridge.typical_noise * ridge.information
        gain = np.cumsum(scores**2 / noise - 2.5, axis=1).max(axis=1)
        floor = max(np.log(len(curved) / 5), 0)
        groups = []
        for (i,) in largest(gain - floor):
            column = int(curved[i])
            # Curves that were tried and dropped would be dropped again on the same evidence.
            is_new = gain[i] > self._tried_curves.get(column, -np.inf) + 2
            if is_new and frozenset([Shape(column, CURVE)]) not in present:
                groups.append(curve_group(column, self.basis.spread[column], self.curves))
                self._tried_curves[column] = gain[i]
        return groups

    def _pairs(self) -> list[Candidate]:
        scores = np.triu(np.abs((self.lines * self.ridge.gradient) @ self.lines.T), 1)
        return [((Shape(i, LINE), Shape(j, LINE)), self.pairs) for i, j in largest(scores)]

    def _products(self, leading: np.ndarray) -> list[Candidate]:
        """A line or a gentle curve, times another or times an interaction already in the fit."""
        factors: list[Term] = [(Shape(column, LINE),) for column in leading]
        factors += [
            (Shape(column, CURVE + k),)
            for column in leading
            for k in range(2)
            if self.basis.spread[column, k] > 0
        ]
        parents = factors + self._found(max_factors=2)[:MAX_PARENTS]
        values = evaluate(parents, self.ridge.shapes)
        right = values[: len(factors)]
        scores = ((values * self.ridge.gradient) @ right.T) ** 2
        scores /= (values**2 * self.ridge.curvature) @ (right**2).T + 1e-9
        # Pairs of lines and functions of one column have families of their own.
        owner = np.array([term[0].column for term in factors])
        scores[: len(factors)] = np.tril(scores[: len(factors)]) * (owner[:, None] != owner)
        scores[: len(leading)] = 0
        return [(parents[i] + factors[j], self.products) for i, j in largest(scores)]

    def _found(self, max_factors: int) -> list[Term]:
        """Steps and interactions in the fit, the strongest first."""
        ridge = self.ridge
        found = [
            (abs(ridge.coef[start]), group.terms[0])
            for group, start in zip(ridge.prior.groups, ridge.prior.starts, strict=True)
            if group.family in (self.pairs, self.products, self.steps, self.rules)
            and len(group.terms[0]) <= max_factors
        ]
        return [term for _, term in sorted(found, key=lambda pair: -pair[0])]

    def _steps(self, leading: np.ndarray) -> list[Candidate]:
        """A step alone, or within a level, on one side of another step, or times a line."""
        # A step in a dose would make its derivative meaningless: those are left to the trees.
        free = self.is_open & (~self.in_focus | self.basis.is_binary)
        alone = np.flatnonzero(free & ~self.basis.is_binary)
        candidates: list[Candidate] = [
            ((step,), self.steps) for _, step in self._best_steps([()], alone)
        ]

        parents: list[Term] = []
        for term in self._found(max_factors=3):
            if any(isinstance(factor, Ramp) for factor in term):
                relatives = _relatives(term)
                candidates += [
                    (relative, self.rules)
                    for relative in relatives[1:]
                    if len(candidates) < 3 * SHORTLIST
                ]
                parents += [relative for relative in relatives if len(relative) <= 2]
        parents = list(dict.fromkeys(parents))[:MAX_PARENTS]
        n_parents = len(parents) + MAX_PARENTS // 2
        for column in leading:
            if not self.basis.is_binary[column]:
                parents.append((Shape(column, LINE),))
            elif np.ptp(line := self.ridge.shapes[column][LINE]):
                level = Ramp(column, float(line.min()), float(line.max()))
                parents += [(level,), (level.flipped(),)]
        for parent, step in self._best_steps(parents[:n_parents], leading[free[leading]]):
            candidates += [((*parent, side), self.rules) for side in (step, step.flipped())]
        return candidates

    def _best_steps(self, parents: list[Term], columns: np.ndarray) -> list[tuple[Term, Ramp]]:
        if not (parents and len(columns)):
            return []
        values = evaluate(parents, self.ridge.shapes)
        information = values**2 * self.ridge.curvature
        total = information.sum(axis=1) + 1e-9
        scores = values * self.ridge.gradient
        scores -= information * (scores.sum(axis=1) / total)[:, None]
        rough = rough_gains(scores, [self.splits(column) for column in columns]) / total[:, None]
        steps = []
        for i, j in largest(rough):
            splits = self.splits(columns[j])
            place = splits.best(scores[i])[1]
            steps.append((parents[i], splits.step(columns[j], place, place)))
        return steps

    def _choose(self, candidates: list[Candidate]) -> list[Candidate]:
        """Forward selection, each candidate scored on what the fit cannot already express."""
        if not candidates:
            return []
        ridge = self.ridge
        values = evaluate([term for term, _ in candidates], ridge.shapes)
        information, shared = ridge.novel_information(values)
        scores = (values @ ridge.gradient).astype(float)
        floor = 1e-4 * (information.diagonal() + row_products(shared, shared)) + 1e-9
        # The sandwich variance is costly and can only lower a gain, so only leaders are given one.
        noise, is_checked = np.full(len(values), ridge.noise), np.zeros(len(values), bool)
        price = 2 * np.log([family.size + 3 for _, family in candidates])  # Foster and George's RIC
        chosen: list[Candidate] = []
        first = 0.0
        while len(chosen) < SHORTLIST:
            own = information.diagonal()
            gain = np.where(own > floor, scores**2 / (noise * np.maximum(own, floor)), 0) - price
            # Of candidates that tie but for rounding, the first is taken.
            best = int(np.argmax(gain >= gain.max() * (1 - 1e-4)))
            # While large effects are unexplained, small gains come mostly from correlation with them.
            if gain[best] <= 0.05 * first:
                break
            if not is_checked[best]:
                new = np.flatnonzero((gain > 0.05 * first) & ~is_checked)
                novel = values[new] - shared[new] @ ridge.whitened
                noise[new] *= ridge.variance_inflation(novel, novel**2 @ ridge.curvature)
                is_checked[new] = True
                continue
            first = max(first, gain[best])
            chosen.append(candidates[best])
            share = information[best] / own[best]
            scores = scores - share * scores[best]
            information = information - np.outer(share, information[best])
        return chosen

    def refine_steps(self) -> None:
        """Make each step a ramp across a credible interval for its change point."""
        ridge = self.ridge
        for position, row in enumerate(ridge.prior.starts):
            term = ridge.terms[row]
            for i, step in enumerate(term):
                if isinstance(step, Ramp) and not self.basis.is_binary[step.column]:
                    rest = term[:i] + term[i + 1 :]
                    height = evaluate([rest], ridge.shapes)[0]
                    height *= ridge.coef[row] / ridge.scale[row]
                    moved = self._moved(step, height, ridge.noise * ridge.inflation[row])
                    if moved != step:
                        term = (*term[:i], moved, *term[i + 1 :])
                        ridge.replace(position, term)

    def _moved(self, step: Ramp, height: np.ndarray, noise: float) -> Ramp:
        ridge, column = self.ridge, step.column
        rises = step.end > step.start
        # The log likelihood gained by switching a row from off to on.
        switch = height * (ridge.gradient + ridge.curvature * height * (step(ridge.shapes) - 0.5))
        splits = self.splits(column)
        gain = splits.sums(switch) * ((-1 if rises else 1) / noise)
        if not len(gain):
            return step
        # The floor is of no weight, and avoids the slow arithmetic of underflow.
        posterior = np.exp(np.maximum(gain - gain.max(), -50)).cumsum()
        first, last = posterior.searchsorted([0.12 * posterior[-1], 0.88 * posterior[-1]])
        moved = splits.step(column, first, last)
        return moved if rises else moved.flipped()


def _relatives(term: Term) -> list[Term]:
    """The term, then its siblings and parents in a tree: one step flipped, or one factor less."""
    relatives = [term]
    for i, factor in enumerate(term):
        if isinstance(factor, Ramp):
            relatives.append((*term[:i], factor.flipped(), *term[i + 1 :]))
        if len(term) > 1:
            relatives.append(term[:i] + term[i + 1 :])
    return relatives


def largest(scores: np.ndarray, count: int = SHORTLIST) -> np.ndarray:
    """The positions of the largest positive scores, the largest first."""
    flat = scores.ravel()
    top = np.argpartition(-flat, count)[:count] if len(flat) > count else np.arange(len(flat))
    top = top[np.argsort(-flat[top], kind="stable")]
    return np.transpose(np.unravel_index(top[flat[top] > 0], scores.shape))
