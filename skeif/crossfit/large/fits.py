"""One learner's training on one fold of a Dask table: which rows it gets, and who trains it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from skeif.crossfit.fitted import Block, Model
from skeif.crossfit.nuisance import Nuisance, Outputs
from skeif.crossfit.training import Trainer, naming
from skeif.utils.arrays import Mask, Positions


class Training(NamedTuple):
    """How one fit was made, on how many of its training rows, and whether it went on to all."""

    nuisance: str
    trained_by: str
    used: int
    available: int
    refitted: bool


class RowSet:
    """Some of a table's rows, at one bit per row: all folds' training sets are held at once.

    Its `size` is that of the `counted` rows, as those with a positive weight are.
    """

    def __init__(self, rows: Positions, count: int, counted: Mask | None) -> None:
        mask = np.zeros(count, bool)
        mask[rows] = True
        self.bits = np.packbits(mask)
        self.size = len(rows) if counted is None else int(counted[rows].sum())

    def mask(self, span: slice) -> np.ndarray:
        bits = np.unpackbits(self.bits[span.start // 8 : (span.stop + 7) // 8])
        return bits[span.start % 8 :][: span.stop - span.start].view(bool)

    def positions(self) -> Positions:
        return np.flatnonzero(np.unpackbits(self.bits).view(bool))


@dataclass(eq=False)
class FoldFit:
    """A fit on `rows`, which are all the `available` training rows or a sample of them.

    A target or `extra` arguments of `fit` that depend on the fold are held for `rows` alone.
    """

    trainer: Trainer
    fold: tuple[int, int]  # the repeat, and the fold in it
    label: str
    trained_by: str
    rows: RowSet
    available: RowSet
    nested_target: np.ndarray | None = None
    extra: Mapping[str, Any] = field(default_factory=dict)
    model: Model | None = None

    @property
    def nuisance(self) -> Nuisance:
        return self.trainer.nuisance

    @property
    def is_nested(self) -> bool:
        return callable(self.nuisance.target) or self.nuisance.fit_params is not None

    @property
    def can_refit(self) -> bool:
        """Whether its model can go on from its sample. A nested target is known only for the sample."""
        offers = hasattr(self.model and self.model.learner, "_refit_by_sums")
        return offers and self.rows.size < self.available.size and not self.is_nested

    def read_earlier(self, models: Mapping[Nuisance, Model | None]) -> None:
        """Get the target and the arguments from the fold's earlier models."""
        rows = self.rows.positions()
        earlier = Outputs(models, Block(rows), self.fold[1])
        with naming(self.label):
            self.nested_target = self.nuisance.target_at(rows, earlier)
            self.extra = self.nuisance.fit_params_at(rows, earlier)
        earlier.release()

    def target(self, rows: Positions) -> np.ndarray | None:
        """The target, given the positions of this fit's rows."""
        return self.nested_target if self.is_nested else self.nuisance.target_at(rows, {})

    def record(self) -> Training:
        sizes = self.rows.size, self.available.size
        return Training(self.nuisance.name, self.trained_by, *sizes, self.can_refit)
