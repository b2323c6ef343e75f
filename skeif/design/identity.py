"""Tell the rows of one fit from those of another, by checksums of their columns."""

from dataclasses import dataclass
from typing import NoReturn

from skeif.exceptions import warn


@dataclass(frozen=True)
class Identity:
    """Checksums of the rows that a result came from.

    `outcome` is that of the outcome in row order, and `unordered` one that any order shares.
    `covariates`, `roles` and `outcomes` hold one for each column's pattern of ranks, and `regular`
    those of the columns that are sorted or repeat in a cycle, and so look alike in any table.
    `many_valued` marks an outcome whose values another could hardly share by accident.
    """

    index: int | None = None
    outcome: int | None = None
    unordered: int | None = None
    covariates: frozenset[int] = frozenset()
    roles: frozenset[int] = frozenset()
    outcomes: frozenset[int] = frozenset()
    regular: frozenset[int] = frozenset()
    many_valued: bool = False

    def check_same(self, other: "Identity") -> None:
        """Raise if the two are of other rows, or rows in another order. Warn if they may be."""
        if not self._contradicts(other):
            return
        if not self._shared(other, regular_too=self.unordered != other.unordered):
            refuse_to_combine("their data differ, or are in another order")
        warn(
            "These results may come from different rows, or from rows in another order: their "
            "data differ, but for columns that could be alike in any order, such as a counter. "
            "They are matched by position. If that is right, give both fits the same covariates."
        )

    def _shared(self, other: "Identity", regular_too: bool) -> bool:
        mine, theirs = (each.covariates | each.roles | each.outcomes for each in (self, other))
        return bool(mine & theirs if regular_too else mine & theirs - self.regular)

    def _contradicts(self, other: "Identity") -> bool:
        if self.outcome == other.outcome:
            return False
        reordered = self.unordered == other.unordered
        mine, theirs = (each.covariates - each.regular for each in (self, other))
        if self._shared(other, regular_too=False):
            # A column that is constant within units stays alike when their own rows are reordered.
            return bool(reordered and self.many_valued and mine - theirs and theirs - mine)
        if reordered or (mine and theirs):
            return True
        if self.index is not None and other.index is not None and self.index != other.index:
            return True
        # Two bare outcomes hold no evidence either way, and rows match by position.
        return bool(self.roles and other.roles and not self._shared(other, regular_too=True))


def refuse_to_combine(reason: str) -> NoReturn:
    raise ValueError(
        f"Results from different rows cannot be combined: {reason}. Fit both on the same "
        "rows in the same order, with the same clusters and at least one column in common."
    )
