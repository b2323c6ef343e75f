"""Keep a served rule within its budget, with a decision for each row that no other row changes."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from skeif import tables
from skeif.data import Sample
from skeif.data.hashing import row_hashes
from skeif.estimands.who_benefits.goals import over_budget
from skeif.estimands.who_benefits.ranking import ROUNDING
from skeif.exceptions import warn
from skeif.utils.arrays import Array, Mask, Positions

# Index labels decide only if more than this share of the budget would be left without them.
MOST_UNSPENT = 0.05
FEW_ROWS = 30


@dataclass(frozen=True)
class Cutoff:
    """Treats the rows whose benefit is above `threshold`, and the winners of a lottery at it.

    A row wins if the ticket of its covariates is below `bar`, or if it is at `bar` and the ticket
    of its index label is below `label_bar`.
    """

    threshold: float = 0.0
    bar: float = 0.0
    label_bar: float = 0.0
    seed: int = 0

    @classmethod
    def within(
        cls, budget: float, sample: Sample, X: tables.Table, benefit: Array, seed: int
    ) -> Self:
        """The lowest cutoff that keeps these rows within the budget."""
        for ranking in over_budget(sample, _rounded(benefit), budget):
            edge = ranking.block_at(budget + ROUNDING)
            threshold, tied = float(ranking.priorities[edge]), ranking.block == edge
            rows, weights = ranking.rows[tied], ranking.weights[tied]
            if len(rows) == 1:
                return cls(threshold)
            tickets = _tickets(tables.take_rows(X, rows), seed)
            bar, left = _spend(budget - ranking.starts[edge], tickets, weights)
            if left <= MOST_UNSPENT * budget:
                return cls(threshold, bar, 0.0, seed)
            alike = tickets == bar
            label_bar, _ = _spend(left, _tickets(_labels(X, rows[alike]), seed), weights[alike])
            return cls(threshold, bar, label_bar, seed)
        return cls()

    def treats(self, X: tables.Table, benefit: Array) -> Mask:
        if not self.threshold:
            return benefit > 0
        benefit = _rounded(benefit)
        treated, tied = benefit > self.threshold, np.flatnonzero(benefit == self.threshold)
        if self.bar and len(tied):
            tickets = _tickets(tables.take_rows(X, tied), self.seed)
            treated[tied] = tickets < self.bar
            if self.label_bar and len(alike := tied[tickets == self.bar]):
                treated[alike] = _tickets(_labels(X, alike), self.seed) < self.label_bar
                _warn_if_unlabelled(X)
        return treated


def _tickets(table: tables.Table, seed: int) -> Array:
    """A number from 0 to 1 for each row, as good as random."""
    return np.asarray(pd.util.hash_array(row_hashes(table) + np.uint64(seed))) / 2.0**64


def _spend(budget: float, tickets: Array, weights: Array) -> tuple[float, float]:
    """The lowest ticket that the budget does not cover, and what is left of the budget there."""
    distinct, codes = np.unique(tickets, return_inverse=True)
    spent = np.append(0, np.cumsum(np.bincount(codes, weights)))
    last = max(int(np.searchsorted(spent, budget + ROUNDING, side="right")) - 1, 0)
    return float(np.append(distinct, np.inf)[last]), budget - spent[last]


def _labels(X: tables.Table, rows: Positions) -> pd.DataFrame:
    """The rows' index labels, or else positions. As text, which keeps every digit of a long id."""
    index = getattr(X, "index", None)
    labels = index[rows] if isinstance(index, pd.Index) else rows
    return pd.DataFrame({"label": list(map(str, labels.tolist()))})


def _warn_if_unlabelled(X: tables.Table) -> None:
    index, count = getattr(X, "index", None), X.shape[0]
    numbered = isinstance(index, pd.RangeIndex) and index.start == 0
    if count < FEW_ROWS and (numbered or not isinstance(index, pd.Index)):
        warn(
            "The budget covers only some of the rows that have these very covariates, and X has no "
            "index to tell them apart, so their positions in this call decide. Pass a pandas frame "
            "whose index identifies the rows, such as X.set_index('customer_id')."
        )


def _rounded(benefit: Array) -> Array:
    """Without the last bits, which may differ between two predictions for the same row."""
    mantissa, exponent = np.frexp(benefit)
    return np.ldexp(mantissa.astype(np.float32).astype(float), exponent)
