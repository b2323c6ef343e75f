"""Choose the terms that predict a column, by forward selection in least squares.

A term that is left out biases the analysis, while one too many only adds noise. So the roles and
the covariates' lines enter untested while there is room. Curves and products must show that they help.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from skeif.learners.imputer.columns import group_means, standardised
from skeif.utils.arrays import Array, Positions

MOST_ROWS, MOST_TERMS, ROWS_PER_SLOPE = 20_000, 100, 5
MOST_FACTORS = 12  # the strongest lines of each kind, whose products are tried


@dataclass(frozen=True)
class Terms:
    """The candidates, as matrices with a column for each. `arms` and `roles` are lines too."""

    arms: Array
    roles: Array
    lines: Array
    role_curves: Array
    curves: Array

    def averaged(self, groups: Positions) -> "Terms":
        """The same with a row for each group."""
        return Terms(*(group_means(getattr(self, each.name), groups) for each in fields(self)))


def chosen_features(
    terms: Terms, rows: Positions, traits: Array, groupings: Sequence[Positions] = ()
) -> Array:
    """Standardised features for all rows, which predict the `traits` that some `rows` have."""
    search = _Search(rows, traits)
    arms, roles = search.offer(terms.arms), search.offer(terms.roles)
    for groups in groupings:
        search.offer(group_means(np.hstack([arms, roles]), groups)[groups])
    lines = search.offer(terms.lines)
    search.offer(terms.role_curves)
    arms, roles, lines = (each[:, :MOST_FACTORS] for each in (arms, roles, lines))
    search.offer(_products(arms, roles))
    search.offer(_products(arms))
    means = [group_means(lines, groups)[groups] for groups in groupings]
    further = [terms.curves, _products(np.hstack([arms, roles]), lines), _products(lines)]
    search.offer(np.hstack([*further, _products(roles), *means]), needed=False)
    return standardised(np.hstack(search.chosen))


def _products(first: Array, second: Array | None = None) -> Array:
    """Each of the first columns times each of the second, or else times each other."""
    if second is None:
        left, right = np.triu_indices(first.shape[1], 1)
        return np.asarray(first[:, left] * first[:, right])
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


class _Search:
    """Holds an orthonormal basis of the terms chosen so far, and what they leave of the traits."""

    def __init__(self, rows: Positions, traits: Array) -> None:
        self.room = min(MOST_TERMS, len(rows) // (ROWS_PER_SLOPE * traits.shape[1]))
        some = np.linspace(0, len(rows) - 1, min(len(rows), MOST_ROWS)).astype(int)
        self._rows, self._left = rows[some], standardised(traits[some])
        self._basis = np.zeros((self.room, len(some)))
        self._count = 0
        self.chosen: list[Array] = []

    def offer(self, candidates: Array, needed: bool = True) -> Array:
        """Those that are taken, the strongest first."""
        count, width = self._left.shape
        if needed and 2 * candidates.shape[1] <= self.room - self._count + 1:
            least = -1.0
        else:  # a chi-squared statistic: Akaike's limit, or one that noise seldom reaches
            surprise = np.log(candidates.shape[1] + 1)
            least = 2.0 * width if needed else width + np.sqrt(2 * width * surprise) + 2 * surprise
        pool = standardised(candidates[self._rows])
        lengths = (pool**2).sum(axis=0) - ((self._basis[: self._count] @ pool) ** 2).sum(axis=0)
        inner, taken = pool.T @ self._left, []
        while self._count < self.room and (new := lengths > 1e-5 * count).any():
            noise = (self._left**2).mean(axis=0) + 1e-6
            gains = np.where(new, (inner**2 / noise).sum(axis=1) / np.where(new, lengths, 1), -2)
            if gains[best := int(gains.argmax())] < least:
                break
            basis = self._basis[: self._count]
            direction = pool[:, best] - (basis @ pool[:, best]) @ basis
            direction /= np.linalg.norm(direction)
            along, explained = direction @ pool, direction @ self._left
            lengths, inner = lengths - along**2, inner - np.outer(along, explained)
            self._left -= np.outer(direction, explained)
            self._basis[self._count], self._count = direction, self._count + 1
            taken.append(best)
        self.chosen.append(candidates[:, taken])
        return self.chosen[-1]
