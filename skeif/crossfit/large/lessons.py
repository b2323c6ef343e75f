"""One learner's training on one fold of a Dask table: which rows it gets, and in which way."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from skeif import tables
from skeif.crossfit.fitted import Block, Features, Model
from skeif.crossfit.nuisance import Nuisance, Outputs
from skeif.crossfit.training import Trainer, naming
from skeif.partitions.partitioned import Partitioned
from skeif.utils.arrays import Mask, Positions


class RowSet:
    """Some of a table's rows, at one bit per row: all folds' training sets are held at once."""

    def __init__(self, rows: Positions, count: int) -> None:
        mask = np.zeros(count, bool)
        mask[rows] = True
        self.bits, self.count, self.size = np.packbits(mask), count, len(rows)

    def mask(self, span: slice) -> np.ndarray:
        bits = np.unpackbits(self.bits[span.start // 8 : (span.stop + 7) // 8])
        return bits[span.start % 8 :][: span.stop - span.start].view(bool)

    def size_among(self, counted: Mask | None) -> int:
        """How many of them are `counted`, as those with a positive weight are."""
        return self.size if counted is None else int(counted[self.mask(slice(0, self.count))].sum())

    def positions(self) -> Positions:
        return np.flatnonzero(self.mask(slice(0, self.count)))


@dataclass(eq=False)
class Lesson:
    """`trainer` knows only the rows that stand for the table, and `nuisance` the table itself.

    A target or arguments of `fit` that depend on the fold are held for this lesson's rows alone.
    `whole` holds all the training rows, if `rows` are a sample of them.
    """

    trainer: Trainer
    nuisance: Nuisance
    rows: RowSet
    place: str
    whole: RowSet | None = None
    nested_target: np.ndarray | None = None
    extra: Mapping[str, Any] = field(default_factory=dict)
    model: Model | None = None

    @property
    def is_nested(self) -> bool:
        return callable(self.nuisance.target) or self.nuisance.fit_params is not None

    def target(self, rows: Positions) -> np.ndarray | None:
        """The target, given the positions of this lesson's rows."""
        own = self.nuisance.target
        return self.nested_target if callable(own) else None if own is None else own[rows]

    def weights(self, rows: Positions) -> np.ndarray | None:
        sampling, own = self.trainer.weights, self.extra.get("sample_weight")
        return own if sampling is None else sampling[rows] * (1.0 if own is None else own)

    @cached_property
    def label(self) -> Nuisance:
        """Enough of the nuisance for `naming`, and small enough to send."""
        return Nuisance(self.nuisance.name, self.nuisance.learner, None, Features(None))

    def portable(self) -> "PortableLesson":
        """The same lesson with its own rows' numbers only, and without the covariates."""
        rows, local, features = self.rows.positions(), copy(self.trainer), self.nuisance.features
        roles = {name: values[rows] for name, values in features.roles.items()}
        extra = dict(self.extra)
        local.nuisance = replace(
            self.label,
            target=self.target(rows),
            features=Features(None, roles, focus=features.focus),
            fit_params=(lambda *_: extra) if extra else None,
            n_classes=self.nuisance.n_classes,
        )
        del local.cell
        for name in ("weights", "clusters", "counted"):
            if (values := getattr(local, name)) is not None:
                setattr(local, name, values[rows])
        return PortableLesson(local, len(rows), self.place)


@dataclass
class PortableLesson:
    trainer: Trainer
    count: int
    place: str

    def fit(self, covariates: tables.Table) -> Model:
        """Fit as in memory, given the covariates of the lesson's rows."""
        trainer, block = copy(self.trainer), Block(np.arange(self.count))
        features = replace(trainer.nuisance.features, covariates=covariates)
        trainer.nuisance = replace(trainer.nuisance, features=features)
        with naming(trainer.nuisance, self.place):
            return trainer.fit(block, Outputs({}, block, 0))


def covariates_of(nuisance: Nuisance) -> tables.Table:
    """The covariates that its learner sees, before any role is added."""
    table, columns = nuisance.features.covariates, nuisance.features.columns
    return table if table is None or columns is None else tables.take_columns(table, columns)


def features_of(lesson: Lesson) -> Partitioned:
    """The learner's table for every row, but for the coding of text."""
    table = tables.append_columns(covariates_of(lesson.nuisance), lesson.nuisance.features.roles)
    names = lesson.trainer.names
    return table if names is None else tables.rename_columns(table, names)
