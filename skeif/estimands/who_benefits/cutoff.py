"""Where a served rule stops treating, and the lottery among the rows that tie there."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from skeif import tables
from skeif.data.identity import row_hashes
from skeif.estimands.who_benefits.ranking import ROUNDING, Ranking
from skeif.exceptions import warn
from skeif.utils.arrays import Array, Mask, Positions

# Index labels decide only if more than this share of the cap would be left without them.
MOST_UNSPENT = 0.05
FEW_ROWS = 30


@dataclass(frozen=True)
class Cutoff:
    """Treats the rows whose priority is above `threshold`, and the winners of a lottery at it.

    It keeps a served rule within its cap, with a decision for each row that no other row changes.
    A row wins if the ticket of its covariates is below `bar`, or if it is at `bar` and the ticket
    of its index label is below `label_bar`. That is None if labels were needed and there were none.
    """

    threshold: float = 0.0
    bar: float = 0.0
    label_bar: float | None = 0.0
    seed: int = 0

    @classmethod
    def within(
        cls, share: float, ranking: Ranking, X: tables.Table, seed: int, by_label: bool
    ) -> Self:
        """The lowest cutoff that treats at most this share of a ranking by `rounded` priorities."""
        edge = ranking.block_at(share + ROUNDING)
        threshold, tied = float(ranking.priorities[edge]), ranking.block == edge
        rows, weights = ranking.rows[tied], ranking.weights[tied]
        if len(rows) == 1:
            return cls(threshold)
        tickets = _tickets(tables.take_rows(X, rows), seed)
        bar, left = _spend(share - ranking.starts[edge], tickets, weights)
        if left <= MOST_UNSPENT * share + ROUNDING:
            return cls(threshold, bar, 0.0, seed)
        if not by_label:
            return cls(threshold, bar, None, seed)
        alike = tickets == bar
        label_bar, _ = _spend(left, _tickets(_labels(X, rows[alike]), seed), weights[alike])
        return cls(threshold, bar, label_bar, seed)

    def treats(self, X: tables.Table, priority: Array) -> Mask:
        if not self.threshold:
            return priority > 0
        priority = rounded(priority)
        treated, tied = priority > self.threshold, np.flatnonzero(priority == self.threshold)
        if self.bar and len(tied):
            tickets = _tickets(tables.take_rows(X, tied), self.seed)
            treated[tied] = tickets < self.bar
            if self.label_bar != 0 and len(alike := tied[tickets == self.bar]):
                if self.label_bar is None or not has_index(X):
                    _warn_of_alike("none of them is treated, and part of the cap goes unused")
                    return treated
                treated[alike] = _tickets(_labels(X, alike), self.seed) < self.label_bar
                if X.shape[0] < FEW_ROWS and isinstance(X.index, pd.RangeIndex) and is_numbered(X):
                    _warn_of_alike("their row numbers decide")
        return treated


def has_index(X: tables.Table) -> bool:
    return isinstance(getattr(X, "index", None), pd.Index)


def is_numbered(X: tables.Table) -> bool:
    """Whether the index only counts the rows from 0, and so says nothing of who they are."""
    return bool(X.index.equals(pd.RangeIndex(X.shape[0])))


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
    """The rows' index labels as text, which keeps every digit of a long id."""
    return pd.DataFrame({"label": list(map(str, X.index[rows].tolist()))})


def _warn_of_alike(result: str) -> None:
    warn(
        "The cap covers only some of the rows that have these very covariates, and there is no "
        f"index to tell them apart, so {result}. Give fit and predict a pandas frame whose index "
        "identifies the rows, such as X.set_index('customer_id')."
    )


def rounded(priority: Array) -> Array:
    """Without the last bits, which may differ between two predictions for the same row."""
    mantissa, exponent = np.frexp(priority)
    return np.ldexp(mantissa.astype(np.float32).astype(float), exponent)
