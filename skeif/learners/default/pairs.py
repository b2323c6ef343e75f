"""When two columns interact, look for a better description than a heap of products.

Often it is one curve or step in a blend of the two: their sum, difference or product. Otherwise it
may be a smooth surface. Each is weighed by its marginal likelihood against the terms it replaces.
"""

from collections.abc import Iterator

import numpy as np

from skeif.learners.default.basis import LINE, RAW, Shape, Shapes, Step, Term, evaluate
from skeif.learners.default.ridge import Family, Group, Ridge, invert
from skeif.learners.default.search import Search, curve_group, largest, split_weight

PAIRS_PER_PASS = 3
CURVE_ANGLES = np.pi / 8 * np.array([1, 2, 3, 5, 6, 7])
STEP_ANGLES = np.pi / 40 * np.delete(np.arange(40), [0, 1, 19, 20, 21, 39])
# A gentle surface and a rough one: the order of their terms, and how fast their variances fall.
SURFACES = [(6, 0.7), (10, 0.3)]

# Twice the log marginal likelihood, the groups, and the blend that they need, if any.
Offer = tuple[float, list[Group], tuple[list[Term], np.ndarray] | None]


class Remainder:
    """What is left to explain once some terms are taken out of the ridge."""

    def __init__(self, ridge: Ridge, removed: np.ndarray) -> None:
        self.ridge, self.design = ridge, ridge.design[~removed]
        penalty = ridge.penalty[~removed]
        self.covariance = invert(ridge.gram[np.ix_(~removed, ~removed)] + np.diag(penalty))
        gradient = ridge.gradient + ridge.curvature * (ridge.coef[removed] @ ridge.design[removed])
        step = self.covariance @ (self.design @ gradient - penalty * ridge.coef[~removed])
        self.gradient = gradient - ridge.curvature * (step @ self.design)

    def evidence(self, values: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Twice the log Bayes factor for each stack of terms, at its best prior variance."""
        ridge = self.ridge
        values = values * np.sqrt(spread)[:, :, None]
        weighted = values * ridge.curvature
        shared = (weighted.reshape(-1, values.shape[2]) @ self.design.T).reshape(*spread.shape, -1)
        information = weighted @ values.swapaxes(1, 2) - shared @ self.covariance @ shared.swapaxes(
            1, 2
        )
        sizes, axes = np.linalg.eigh(information)
        scores = np.einsum("gj,gjk->gk", values @ self.gradient, axes)
        noise = ridge.typical_noise
        variances = np.logspace(0, 7, 15)[:, None, None] / ridge.curvature.sum()
        growth = 1 + variances * np.maximum(sizes, 0)
        return (variances * scores**2 / (noise * growth) - np.log(growth)).sum(axis=2).max(axis=0)


class PairSearch:
    def __init__(self, search: Search) -> None:
        self.search, self.ridge, self.basis = search, search.ridge, search.basis
        self.family = Family(0, 0.7)
        self.tried: set[tuple[int, ...]] = set()
        self.waves: dict[int, np.ndarray] = {}

    def improve(self) -> bool:
        """Redescribe the strongest interactions not yet tried, and say whether any changed."""
        changed = False
        for pair in self._interacting()[:PAIRS_PER_PASS]:
            self.tried.add(pair)
            changed |= self._redescribe(pair)
        return changed

    def _interacting(self) -> list[tuple[int, ...]]:
        """Untried pairs of leading columns, by a chi-squared test of their interaction."""
        ridge, search = self.ridge, self.search
        columns = np.sort(search.leading())
        columns = columns[(columns < self.basis.width) & ~self.basis.is_binary[columns]]
        if len(columns) < 2:
            return []
        waves = np.concatenate([self._waves(column) for column in columns])
        is_joint = np.array([len(_columns(term)) > 1 for term in ridge.terms])
        is_joint &= np.repeat(
            [group.family is not self.family for group in ridge.groups], ridge.sizes
        )
        gradient = Remainder(ridge, is_joint).gradient if is_joint.any() else ridge.gradient
        scores = ((waves * gradient) @ waves.T) ** 2 / (
            (waves * gradient) ** 2 @ (waves**2).T + 1e-300
        )
        scores = scores.reshape(len(columns), 3, len(columns), 3)
        # The first of the nine is much like a plain product, which needs no better description.
        tests = np.triu(scores.sum(axis=(1, 3)) - 0.9 * scores[:, 0, :, 0], 1)
        best = largest(tests - (18 + 2 * np.log(len(columns))), tests.size)
        pairs = [(columns[i], columns[j]) for i, j in best]
        return [pair for pair in pairs if pair not in self.tried]

    def _waves(self, column: int) -> np.ndarray:
        """Three cosines of the ranks: bounded, so that no few rows can drive a test."""
        if column not in self.waves:
            ordered = self.search.ordered[column]
            ranks = np.empty(len(ordered))
            ranks[self.search.order[column]] = np.searchsorted(ordered, ordered) / len(ordered)
            waves = np.cos(np.outer(np.pi * np.arange(1, 4), ranks))
            self.waves[column] = waves - waves.mean(axis=1, keepdims=True)
        return self.waves[column]

    def _redescribe(self, pair: tuple[int, ...]) -> bool:
        ridge = self.ridge
        is_old = np.array([_columns(group.terms[0]) == pair for group in ridge.groups])
        removed = np.repeat(is_old, ridge.sizes)
        remainder = Remainder(ridge, removed)
        old = 0.0
        if removed.any():
            old = remainder.evidence(ridge.design[None, removed], np.ones((1, removed.sum())))[0]
        for group in np.compress(is_old, [group.family for group in ridge.groups]):
            old -= 2 * np.log(max(group.size / self.search.pairs.size, 1))
        gain, groups, blend = max(self._offers(pair, remainder), key=lambda offer: offer[0])
        if gain < max(old + 2, 2 * np.log(self.search.pairs.size)):
            return False
        if blend:
            self.search.add_blend(*blend)
        ridge.keep(~is_old)
        ridge.add(groups, shrinkage=0.01)
        ridge.fit(2)
        return True

    def _offers(self, pair: tuple[int, ...], remainder: Remainder) -> Iterator[Offer]:
        for order, decay in SURFACES:
            yield self._surface(pair, remainder, order, decay)
        yield self._curve(pair, remainder)
        if not self.search.in_focus[list(pair)].any():
            yield self._step(pair, remainder)

    def _surface(
        self, pair: tuple[int, ...], remainder: Remainder, order: int, decay: float
    ) -> Offer:
        first, second = (np.append(1, 0.5 * self.basis.spread[column] ** decay) for column in pair)
        orders = [
            (int(k), int(m)) for k, m in np.argwhere(np.outer(first, second) > 0) if k + m < order
        ]
        terms: list[Term] = [
            (Shape(pair[0], LINE + k), Shape(pair[1], LINE + m)) for k, m in orders
        ]
        spread = np.array([first[k] * second[m] for k, m in orders])
        gain = remainder.evidence(evaluate(terms, self.ridge.shapes)[None], spread[None])[0]
        return gain, [Group(tuple(terms), self.family, tuple(spread))], None

    def _curve(self, pair: tuple[int, ...], remainder: Remainder) -> Offer:
        lines, raws = ([Shape(column, position) for column in pair] for position in (LINE, RAW))
        terms: list[Term] = [*((factor,) for factor in lines + raws), tuple(raws)]
        coefs = np.zeros((len(CURVE_ANGLES) + 1, 5))
        coefs[:-1, 0], coefs[:-1, 1] = np.cos(CURVE_ANGLES), np.sin(CURVE_ANGLES)
        # The product of the columns as they were measured, before centring.
        zeros = self.basis.columns.zero[list(pair)]
        coefs[-1, 2:] = -zeros[1], -zeros[0], 1
        blends = Shapes()
        shapes = blends.fit_transform((coefs @ evaluate(terms, self.ridge.shapes)).T)
        spread = np.column_stack([np.ones(len(coefs)), blends.spread])
        gains = remainder.evidence(shapes[:, LINE:], spread)
        best, column = int(np.argmax(gains)), len(self.ridge.shapes)
        groups = [curve_group(column, blends.spread[best], self.family)]
        if best == len(CURVE_ANGLES):
            groups.append(Group(((Shape(column, LINE),),), self.family))
        return gains[best] - 2 * np.log(len(coefs)), groups, (terms, coefs[best])

    def _step(self, pair: tuple[int, ...], remainder: Remainder) -> Offer:
        terms: list[Term] = [(Shape(column, LINE),) for column in pair]
        coefs = np.column_stack([np.cos(STEP_ANGLES), np.sin(STEP_ANGLES)])
        blends = coefs @ evaluate(terms, self.ridge.shapes)
        order = np.argsort(blends, axis=1)
        ordered = np.take_along_axis(blends, order, axis=1)
        gain = np.cumsum(remainder.gradient[order[:, :-1]], axis=1) ** 2 * split_weight(ordered)
        best, split = np.unravel_index(np.argmax(gain), gain.shape)
        if not gain[best, split]:
            return -np.inf, [], None
        blend = blends[best]
        start, end = (ordered[best, split : split + 2] - blend.mean()) / blend.std()
        values = blend > ordered[best, split]
        gain = remainder.evidence((values / values.std())[None, None], np.ones((1, 1)))[0]
        step = Step(len(self.ridge.shapes), start, end)
        return gain - 2 * np.log(100), [Group(((step,),), self.search.steps)], (terms, coefs[best])


def _columns(term: Term) -> tuple[int, ...]:
    return tuple(sorted({factor.column for factor in term}))
