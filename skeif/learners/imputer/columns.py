"""A column as the imputer sees it: as terms that predict others, and as classes to be drawn."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special, stats

from skeif.utils.arrays import Array, Mask, Positions

FEW_VALUES = 5  # up to which numbers count as labels, since they may be codes
MOST_INDICATORS, MOST_CLASSES = 30, 100
SKEWED = 0.98  # the correlation of a column with its normal scores, below which both are terms


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers or, if `labelled`, codes of labels. A gap is NaN.

    Attributes
    ----------
    drawn : bool
        Whether its gaps are drawn. Otherwise they have an indicator.
    role : bool
        Whether it is an outcome, a treatment or the like: it predicts every other column, and so
        does the indicator of its gaps.
    arm : bool
        Whether the other columns' relations may differ with it, as with a treatment.
    """

    name: str
    values: Array
    labelled: bool = False
    drawn: bool = False
    role: bool = False
    arm: bool = False

    @cached_property
    def observed(self) -> Mask:
        return np.asarray(~np.isnan(self.values))

    @cached_property
    def discrete(self) -> bool:
        return self.labelled or len(pd.unique(self.values[self.observed])) <= FEW_VALUES

    @cached_property
    def classes(self) -> Positions:
        """A discrete column's observed values, numbered from the commonest. The rarest share one."""
        _, codes, sizes = np.unique(
            self.values[self.observed], return_inverse=True, return_counts=True
        )
        ranks = np.argsort(np.argsort(-sizes, kind="stable"))
        return np.asarray(np.minimum(ranks[codes], MOST_CLASSES - 1))

    @cached_property
    def scores(self) -> Array:
        """The observed values' normal scores, which no outlier sways."""
        ranks = stats.rankdata(self.values[self.observed])
        return np.asarray(special.ndtri((ranks - 0.5) / len(ranks)))

    @cached_property
    def lines(self) -> Array:
        """The terms of a linear model: the number, or indicators of the commoner labels."""
        if self.discrete:
            return self._terms(
                self.classes[:, None] == 1 + np.arange(min(self.classes.max(), MOST_INDICATORS))
            )
        halves = self.values[self.observed] / 2
        values = halves - np.median(halves)
        # Scaled first, since the squares of a code for missing would overflow.
        return self._terms(values[:, None] / np.abs(values).max())

    @cached_property
    def curves(self) -> Array:
        """The terms that let a number's line bend."""
        if self.discrete:
            return np.zeros((len(self.values), 0), np.float32)
        skewed = np.corrcoef(self.lines[self.observed, 0], self.scores)[0, 1] < SKEWED
        return self._terms(np.column_stack([self.scores**2, *[self.scores] * int(skewed)]))

    def _terms(self, observed: Array) -> Array:
        terms = np.zeros((len(self.values), observed.shape[1]), np.float32)
        terms[self.observed] = standardised(observed)
        return terms


def standardised(columns: Array) -> Array:
    spread = columns.std(axis=0, dtype=float)
    centred = columns - columns.mean(axis=0, dtype=float)
    return np.asarray(centred / np.where(spread > 1e-12, spread, np.inf))


def group_means(columns: Array, groups: Positions, weights: Array | None = None) -> Array:
    """A row for each group. One with no rows holds zeros."""
    weights = np.ones(len(groups)) if weights is None else weights
    sizes = np.bincount(groups, weights)
    totals = np.zeros((len(sizes), columns.shape[1]))
    for j, column in enumerate(columns.T):
        totals[:, j] = np.bincount(groups, weights * column)
    return np.asarray(totals / np.where(sizes > 0, sizes, 1)[:, None])
