"""Recognise a fit's own rows in `score`, so that each is judged by a model that never saw it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from skeif import tables
from skeif.data import Sample
from skeif.data.hashing import row_hashes
from skeif.design.folds import Partition
from skeif.utils.arrays import Array, Positions


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """A hash of each training row. With no `width`, it leaves the covariates out."""

    hashes: np.ndarray
    clusters: Positions | None
    width: int

    @classmethod
    def of(cls, sample: Sample) -> Self:
        # Covariates on Dask would cost a pass. Those that an estimand adds depend on other rows.
        readable = sample.X is not None and sample.source is None
        width = min(len(sample.schema.covariates), sample.X.shape[1]) if readable else 0
        return cls(_hashes(sample, width), sample.clusters, width)

    def shares(self, sample: Sample, partitions: Sequence[Partition]) -> Iterator[Array] | None:
        """For each fold, how much of each row of `sample` it is to judge. None if all are new.

        A row with copies in several test folds is shared among those, and a new row among all.
        """
        hashes = _hashes(sample, self.width)
        folds = [(each, fold) for each in partitions for fold in range(each.size)]
        if np.array_equal(hashes, self.hashes):  # even rows that look alike are then known
            return (1.0 * (each.fold_of == fold) for each, fold in folds)
        kinds, kind_of, counts = np.unique(self.hashes, return_inverse=True, return_counts=True)
        places = np.searchsorted(kinds, hashes).clip(max=len(kinds) - 1)
        found = kinds[places] == hashes
        whole = found.all() and np.array_equal(np.bincount(places, minlength=len(kinds)), counts)
        # In a table of a few discrete columns, new rows equal old ones too, as old ones do each other.
        chance = self._share_with_twins(kind_of, counts)
        doubt = 4 * np.sqrt(chance * (1 - chance) * (1 / len(hashes) + 2 / len(self.hashes)))
        if not whole and found.mean() <= chance + doubt:
            return None

        def share(partition: Partition, fold: int) -> Array:
            tested = np.bincount(kind_of[partition.test(fold)], minlength=len(kinds))
            return np.where(found, (tested / counts)[places], 1 / partition.size)

        return (share(*each) for each in folds)

    def _share_with_twins(self, kind_of: Positions, counts: Positions) -> float:
        """The share of the training rows that equal a row of another cluster."""
        if self.clusters is not None:
            size = int(self.clusters.max()) + 1
            counts = np.bincount(np.unique(kind_of * size + self.clusters) // size)
        return float(np.mean(counts[kind_of] > 1))


def _hashes(sample: Sample, width: int) -> np.ndarray:
    parts = [sample.y[:, None]]
    parts += [sample["treatment"].values[:, None]] if "treatment" in sample else []
    parts += [tables.take_columns(sample.X, range(width))] if width else []
    return reduce(np.add, (row_hashes(part, salt) for salt, part in enumerate(parts)))
