"""When two columns interact, look for a simpler model than a sum of many products.

Often it is one curve or step in a blend of the two: their sum, difference or product. Otherwise it
may be a smooth surface. Each is weighed by its marginal likelihood against the terms it replaces.
"""

from collections.abc import Iterator

import numpy as np

from skeif.learners.default.basis import LINE, RAW, Shape, Shapes, Term, evaluate
from skeif.learners.default.prior import Family, Group
from skeif.learners.default.ridge import Ridge
from skeif.learners.default.search import Search, curve_group, largest
from skeif.learners.default.splits import Splits, split_weight

PAIRS_PER_PASS = 3
CURVE_ANGLES = np.pi / 8 * np.array([1, 2, 3, 5, 6, 7])
STEP_ANGLES = np.pi / 40 * np.delete(np.arange(40), [0, 1, 19, 20, 21, 39])
# A gentle surface and a rough one: the order of their terms, and how fast their variances fall.
SURFACES = [(6, 0.7), (10, 0.3)]
VARIANCES = np.logspace(0, 7, 15)[:, None, None]
# Slanted steps are first sought on a grid of this many cells along each column.
N_CELLS = 32

# Twice the log marginal likelihood, the groups, and the blend that they need, if any.
Proposal = tuple[float, list[Group], tuple[list[Term], np.ndarray] | None]


class PartialResiduals:
    """What is left to explain once some terms are taken out of the ridge."""

    def __init__(self, ridge: Ridge, removed: np.ndarray) -> None:
        self.ridge, kept = ridge, ridge.active[~removed[ridge.active]]
        self.design, self.root = ridge.design[kept], ridge.root_of(kept)
        lost = ridge.coef[removed].astype(np.float32) @ ridge.design[removed]
        gradient = ridge.gradient + ridge.curvature * lost
        score = ridge.gram[kept][:, removed] @ ridge.coef[removed]
        if ridge.response.binary:  # a linear fit has already solved for the rest of the score
            score += self.design @ ridge.gradient - ridge.penalty[kept] * ridge.coef[kept]
        step = (self.root.T @ (self.root @ score)).astype(np.float32)
        self.gradient = gradient - ridge.curvature * (step @ self.design)

    def evidence(self, values: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Twice the log Bayes factor for each stack of terms, at its best prior variance."""
        return self.weigh(*self.products(values), spread)

    def products(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The information and the scores of each stack of terms, beside the terms that are kept."""
        weighted = values * self.ridge.curvature
        shared = weighted.reshape(-1, values.shape[2]) @ self.design.T @ self.root.T
        shared = shared.reshape(*values.shape[:2], -1)
        information = weighted @ values.swapaxes(1, 2) - shared @ shared.swapaxes(1, 2)
        return information, values @ self.gradient

    def weigh(self, information: np.ndarray, scores: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The evidence, from what `products` returns."""
        size = np.sqrt(spread)
        sizes, axes = np.linalg.eigh(information * size[:, :, None] * size[:, None])
        scores = np.einsum("gj,gjk->gk", scores * size, axes)
        noise, variances = self.ridge.typical_noise, VARIANCES / self.ridge.information
        growth = 1 + variances * np.maximum(sizes, 0)
        return (variances * scores**2 / (noise * growth) - np.log(growth)).sum(axis=2).max(axis=0)


class PairSearch:
    def __init__(self, search: Search) -> None:
        self.search, self.ridge, self.basis = search, search.ridge, search.basis
        self.family = Family(0, 0.7)
        self.tried: set[tuple[int, ...]] = set()
        self.cosines: dict[int, np.ndarray] = {}

    def improve(self) -> bool:
        """Remodel the strongest interactions not yet tried, and say whether any changed."""
        changed = False
        for pair in self._interacting()[:PAIRS_PER_PASS]:
            self.tried.add(pair)
            changed |= self._replace_terms(pair)
        return changed

    def _interacting(self) -> list[tuple[int, ...]]:
        """Untried pairs of leading columns, by a chi-squared test of their interaction."""
        ridge, search = self.ridge, self.search
        columns = np.sort(search.leading())
        columns = columns[(columns < self.basis.width) & ~self.basis.is_binary[columns]]
        if len(columns) < 2:
            return []
        cosines = np.concatenate([self._cosines(column) for column in columns])
        is_joint = np.array([len(_columns(term)) > 1 for term in ridge.terms])
        is_joint &= np.repeat(
            [group.family is not self.family for group in ridge.prior.groups], ridge.prior.sizes
        )
        gradient = PartialResiduals(ridge, is_joint).gradient if is_joint.any() else ridge.gradient
        scored = cosines * gradient
        scores = (scored @ cosines.T).astype(float) ** 2 / (scored**2 @ (cosines**2).T + 1e-30)
        scores = scores.reshape(len(columns), 3, len(columns), 3)
        # The first of the nine is much like a plain product, which needs no other model.
        tests = np.triu(scores.sum(axis=(1, 3)) - 0.9 * scores[:, 0, :, 0], 1)
        best = largest(tests - (18 + 2 * np.log(len(columns))), tests.size)
        pairs = [(columns[i], columns[j]) for i, j in best]
        return [pair for pair in pairs if pair not in self.tried]

    def _cosines(self, column: int) -> np.ndarray:
        """Three cosines of the ranks: bounded, so that no few rows can drive a test."""
        if column not in self.cosines:
            splits = self.search.splits(column)
            n = len(splits.order)
            is_first = np.append(True, splits.ordered[1:] > splits.ordered[:-1])
            ranks = np.empty(n, np.float32)
            ranks[splits.order] = np.maximum.accumulate(is_first * np.arange(n)) / n
            cosines = np.cos(np.outer(np.pi * np.arange(1, 4, dtype=np.float32), ranks))
            self.cosines[column] = cosines - cosines.mean(axis=1, keepdims=True)
        return self.cosines[column]

    def _replace_terms(self, pair: tuple[int, ...]) -> bool:
        ridge = self.ridge
        is_old = np.array([_columns(group.terms[0]) == pair for group in ridge.prior.groups])
        removed = np.repeat(is_old, ridge.prior.sizes)
        residuals = PartialResiduals(ridge, removed)
        old = 0.0
        if removed.any():
            old = residuals.evidence(ridge.design[None, removed], np.ones((1, removed.sum())))[0]
        for group in np.compress(is_old, [group.family for group in ridge.prior.groups]):
            old -= 2 * np.log(max(group.size / self.search.pairs.size, 1))
        gain, groups, blend = max(self._proposals(pair, residuals), key=lambda each: each[0])
        if gain < max(old + 2, 2 * np.log(self.search.pairs.size)):
            return False
        if blend:
            self.search.add_blend(*blend)
        ridge.keep(~is_old)
        ridge.add(groups, shrinkage=0.01)
        ridge.fit(2)
        return True

    def _proposals(self, pair: tuple[int, ...], residuals: PartialResiduals) -> Iterator[Proposal]:
        yield from self._surfaces(pair, residuals)
        yield self._curve(pair, residuals)
        if not self.search.in_focus[list(pair)].any():
            yield self._step(pair, residuals)

    def _surfaces(self, pair: tuple[int, ...], residuals: PartialResiduals) -> Iterator[Proposal]:
        first, second = (np.append(1, self.basis.spread[column]) for column in pair)
        k, m = np.nonzero(np.outer(first, second))
        k, m = k[k + m < SURFACES[-1][0]], m[k + m < SURFACES[-1][0]]
        terms: list[Term] = [
            (Shape(pair[0], LINE + i), Shape(pair[1], LINE + j))
            for i, j in zip(k.tolist(), m.tolist(), strict=True)
        ]
        information, scores = residuals.products(evaluate(terms, self.ridge.shapes)[None])
        for order, decay in SURFACES:
            used = np.flatnonzero(k + m < order)
            spread = (0.5 ** (np.sign(k) + np.sign(m)) * (first[k] * second[m]) ** decay)[used]
            (gain,) = residuals.weigh(
                information[:, used][..., used], scores[:, used], spread[None]
            )
            yield gain, [Group(tuple(terms[i] for i in used), self.family, tuple(spread))], None

    def _curve(self, pair: tuple[int, ...], residuals: PartialResiduals) -> Proposal:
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
        values = np.zeros((*spread.shape, len(residuals.gradient)), np.float32)
        for stack, own in zip(values, shapes, strict=True):
            stack[: len(own) - LINE] = own[LINE:]
        # The angles are screened as if their curves had nothing in common with the fit.
        information = self.ridge.information * np.eye(spread.shape[1])
        rough = residuals.weigh(information, values @ residuals.gradient, spread)
        tried = np.append(np.argsort(-rough[:-1])[:2], len(CURVE_ANGLES))
        gains = np.full(len(coefs), -np.inf)
        gains[tried] = residuals.evidence(values[tried], spread[tried])
        best, column = int(np.argmax(gains)), len(self.ridge.shapes)
        groups = [curve_group(column, blends.spread[best], self.family)]
        if best == len(CURVE_ANGLES):
            groups.append(Group(((Shape(column, LINE),),), self.family))
        return gains[best] - 2 * np.log(len(coefs)), groups, (terms, coefs[best])

    def _step(self, pair: tuple[int, ...], residuals: PartialResiduals) -> Proposal:
        terms: list[Term] = [(Shape(column, LINE),) for column in pair]
        coefs = np.column_stack([np.cos(STEP_ANGLES), np.sin(STEP_ANGLES)])
        lines = evaluate(terms, self.ridge.shapes)
        found = []
        for angle in np.argsort(-_rough_slants(lines, coefs, residuals.gradient))[:4]:
            blend = coefs[angle] @ lines
            blend = (blend - blend.mean()) / (blend.std() or 1)
            splits = Splits(blend)
            found.append((*splits.best(residuals.gradient), angle, blend, splits))
        gain, place, best, blend, splits = max(found, key=lambda each: each[0])
        if not gain:
            return -np.inf, [], None
        step = splits.step(len(self.ridge.shapes), place, place)
        values = (blend > step.start).astype(np.float32)
        gain = residuals.evidence((values / values.std())[None, None], np.ones((1, 1)))[0]
        return gain - 2 * np.log(100), [Group(((step,),), self.search.steps)], (terms, coefs[best])


def _rough_slants(lines: np.ndarray, coefs: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The most that a step gains in each blend of two lines, with the rows pooled in cells."""
    low, span = lines.min(axis=1, keepdims=True), np.ptp(lines, axis=1, keepdims=True)
    across, up = ((lines - low) * ((N_CELLS - 0.5) / span)).astype(int)
    counts, scores, *sums = (
        np.bincount(across * N_CELLS + up, values) for values in (None, gradient, *lines)
    )
    used = np.flatnonzero(counts)
    order = used[np.argsort(coefs @ (np.array(sums)[:, used] / counts[used]), axis=1)]
    weight = split_weight(counts[order].cumsum(axis=1), len(gradient))
    return (scores[order].cumsum(axis=1) ** 2 * weight).max(axis=1)


def _columns(term: Term) -> tuple[int, ...]:
    return tuple(sorted({factor.column for factor in term}))
