"""One policy for a cell with too few rows for its learner or its folds: a constant, and a warning.

A nuisance opts in with `small_cells=True`. If any fold leaves it too few rows, every fold gets a
constant, from its own training rows. Among several classes, only the rare ones do.
"""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from skeif.crossfit.fitted import Model
from skeif.crossfit.nuisance import Nuisance
from skeif.data import Variable
from skeif.design.folds import Partition
from skeif.utils.arrays import Array, Mask, Positions

# Enough for a learner that tunes itself on five folds of its own.
FEWEST_ROWS, FEWEST_OF_A_CLASS = 10, 5


class Constant:
    """Stands in `models_` for a regression that had too few rows."""

    def __init__(self, mean: float) -> None:
        self.mean = mean

    def predict(self, X: Any) -> Array:
        return np.full(X.shape[0], self.mean)

    def __repr__(self) -> str:
        return f"Constant({self.mean:.6g})"


class Shares:
    """Stands in for a classifier: rare classes get their shares, and `model` divides the rest."""

    def __init__(self, shares: Array, common: Positions, model: Model | None = None) -> None:
        self.shares, self.common, self.model = shares, common, model

    def predict_proba(self, X: Any) -> Array:
        probabilities = np.tile(self.shares, (X.shape[0], 1))
        if self.model is not None:
            rest = self.shares[self.common].sum()
            probabilities[:, self.common] = rest * self.model.probabilities(X)
        return probabilities

    def __repr__(self) -> str:
        return f"Shares({np.round(self.shares, 6).tolist()})"


class RowCounts:
    """The rows that a nuisance trains on, and whether the folds leave enough of them."""

    def __init__(self, nuisance: Nuisance, usable: Mask | None, weights: Array | None) -> None:
        self.nuisance, self.usable, self.weights = nuisance, usable, weights
        # A target that other models make exists only within a fold.
        self.nested = not isinstance(nuisance.target, np.ndarray) or bool(nuisance.fit_params)
        self.by_class = bool(nuisance.n_classes or nuisance.binary) and not self.nested
        self.least = FEWEST_OF_A_CLASS if self.by_class else FEWEST_ROWS
        self.sizes = self.fewest = np.zeros(0, int)  # by class: in all, and in a training set

    def _counts(self, rows: Positions) -> np.ndarray:
        if not self.by_class:
            return np.array([len(rows)])
        codes = np.asarray(self.nuisance.target)[rows].astype(int)
        return np.bincount(codes, minlength=self.nuisance.n_classes or 2)

    def count(self, partition: Partition) -> None:
        """Take note of the training sets of one more partition."""
        self.rows = Partition(partition.fold_of, 1).train(0, self.usable)
        self.sizes = self._counts(self.rows)
        if not len(self.fewest):
            self.fewest = self.sizes
        if partition.trains is None and partition.size > 1:
            fold_of = partition.fold_of[self.rows]
            tested = (self._counts(self.rows[fold_of == fold]) for fold in range(partition.size))
            counts = [self.sizes - each for each in tested]
        else:
            counts = [self._counts(partition.train(f, self.usable)) for f in range(partition.size)]
        self.fewest = np.min([self.fewest, *counts], axis=0)

    @property
    def is_small(self) -> bool:
        return bool(self.sizes.any() and (self.fewest < self.least).any())

    @property
    def gets_constant(self) -> bool:
        """Whether `models` gives the constants. A nested target's are fitted as a learner is."""
        return self.is_small and not self.nested

    @property
    def loses_covariates(self) -> bool:
        """Whether the constant stands for something that a learner might have found."""
        if not self.is_small or self.nuisance.features.empty:
            return False
        if not self.nested and np.ptp(np.asarray(self.nuisance.target)[self.rows]) == 0:
            return False
        return bool(((self.fewest < self.least) & (self.sizes > 0)).any())

    def models(
        self, partition: Partition, fit: Callable[[Nuisance, Positions], Model]
    ) -> list[Model]:
        """Each fold's model, from its training rows. Only what they lack comes from the whole cell."""
        target = np.asarray(self.nuisance.target)
        trains = (partition.train(fold, self.usable) for fold in range(partition.size))
        sets = (rows if len(rows) else self.rows for rows in trains)
        if not self.by_class:
            means = (np.average(target[rows], weights=self._weights_at(rows)) for rows in sets)
            return [Model(Constant(float(mean))) for mean in means]
        # A class that a training set lacks keeps its share of the cell: its rows divide by it.
        whole, common = self._shares(self.rows), np.flatnonzero(self.fewest >= self.least)
        shares = [
            np.where(s > 0, s * (1 - whole @ (s == 0)), whole) for s in map(self._shares, sets)
        ]
        if len(common) < 2:
            return [Model(Shares(each, common), None, self.nuisance.classes) for each in shares]
        among = replace(
            self.nuisance, target=np.searchsorted(common, target), n_classes=len(common)
        )
        rows = np.isin(target, common) & (True if self.usable is None else self.usable)
        fitted = (fit(among, partition.train(fold, rows)) for fold in range(partition.size))
        return [
            Model(Shares(each, common, model), model.names, self.nuisance.classes)
            for each, model in zip(shares, fitted, strict=True)
        ]

    def _weights_at(self, rows: Positions) -> Array | None:
        return None if self.weights is None else self.weights[rows]

    def _shares(self, rows: Positions) -> Array:
        codes = np.asarray(self.nuisance.target)[rows].astype(int)
        totals = np.bincount(codes, self._weights_at(rows), len(self.sizes))
        return totals / totals.sum()


def levels_to_spread(variable: Variable, cv: Any) -> Variable | None:
    """The levels to spread over the folds, with those too rare to reach each fold made one."""
    folds: Any = cv if isinstance(cv, Integral) else getattr(cv, "n_splits", 1)
    sizes = np.bincount(variable.values, minlength=len(variable.levels))
    order = np.argsort(sizes, kind="stable")
    merged = np.count_nonzero(sizes < folds)
    if not merged:
        return variable
    merged += int(sizes[order[:merged]].sum() < folds)
    if merged >= len(sizes):
        return None
    codes = np.maximum(np.argsort(order) - merged + 1, 0)
    levels = ("rare", *(variable.levels[code] for code in order[merged:]))
    return Variable(variable.name, codes[variable.values], levels)
