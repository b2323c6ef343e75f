"""What is learned from the earlier folds depends on their order, so several orders are averaged.

Each further order deals the rows anew, and refits only what is learned in order. Its benefits and
its folds are further columns of `predictions_`, so a saved table gives the same result.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY
from itertools import count
from math import ceil
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skeif.base import Solution, parameters
from skeif.base.results import mean_over_repeats
from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.out_of_fold import OutOfFold
from skeif.data import Sample
from skeif.design.folds import Partition, make_partitions
from skeif.estimands.who_benefits.effects import EffectModelEstimand
from skeif.learners.tuning import stands_for_default
from skeif.utils.arrays import Array

# The orders of a larger table together take about as long as one order of this many rows.
MOST_ROWS = 80_000
FOLD = "fold"


class OrderedEstimand(EffectModelEstimand):
    """Base of the estimands that judge on each fold what the folds before it taught."""

    _: KW_ONLY
    n_orders: int | str = "auto"

    # Enough for the mean to move by under a third of a standard error with the seed.
    _enough_orders: ClassVar[int] = 8

    def check_parameters(self) -> None:
        super().check_parameters()
        if not (isinstance(self.n_orders, str) and self.n_orders == "auto"):
            parameters.check_count("n_orders", self.n_orders)

    def _fit(self, X: Any, given: Mapping[str, Any], clusters: Any, predictions: Any) -> None:
        self._stored, self._further_models = predictions, dict[str, list[Any]]()
        try:
            super()._fit(X, given, clusters, predictions)
            self.models_ |= self._further_models
        finally:
            del self._stored, self._further_models

    def _predict(
        self, sample: Sample, nuisances: Sequence[Nuisance], held: Sequence[Predictions]
    ) -> Sequence[OutOfFold]:
        repeats = super()._predict(sample, nuisances, held)
        ordered = [each for each in nuisances if each.sequential]
        if not ordered:
            return repeats
        names = self._benefit_columns(sample)
        supplied = bool(held) and all(name in held[0] for name in names)
        for number, predicted in enumerate(repeats):
            if supplied:  # the table's rules come with it, in as many orders as it has
                predicted |= _read_orders(self._stored, number, names, sample)
                continue
            for order in range(2, self._count_orders(sample, len(repeats)) + 1):
                predicted |= self._fit_order(sample, ordered, number, order)
        return repeats

    def _benefit_columns(self, sample: Sample) -> list[str]:
        return [*map(self.goal(sample).column, sample["treatment"].others)]

    def _count_orders(self, sample: Sample, repeats: int) -> int:
        if not isinstance(self.n_orders, str):
            return int(self.n_orders)
        is_default = stands_for_default(self.effect_model)
        if not (is_default and isinstance(self.cv, int | np.integer)):
            return 1
        affordable = MOST_ROWS / np.count_nonzero(sample.weights)
        return ceil(min(self._enough_orders, affordable) / repeats)

    def _deal(self, sample: Sample, repeat: int, order: int) -> Partition:
        seed = int(np.random.SeedSequence([self._seed, repeat, order]).generate_state(1)[0])
        if not isinstance(self.cv, int | np.integer):  # the user's folds may keep groups together
            return self._partitions[repeat].reordered(seed)
        levels = self.fold_levels(sample)
        return make_partitions(self.cv, 1, self._fold_design, levels, seed, None, sample.y)[0]

    def _fit_order(
        self, sample: Sample, ordered: Sequence[Nuisance], repeat: int, order: int
    ) -> dict[str, Array]:
        # Learners get a seed of their own too, or their noise would be common to all orders.
        partition, seed = self._deal(sample, repeat, order), (self._seed + order) % 2**31
        (fresh,), models = self._fit_further(sample, ordered, [partition], seed)
        found = {_in_order(FOLD, order): fresh.fold.astype(float)}
        for name in self._benefit_columns(sample):
            found[_in_order(name, order)] = fresh[name]
            if self.keep_models:
                kept = self._further_models.setdefault(_in_order(name, order), [])
                kept += [model and model.learner for model in models[name]]
        return found

    def _mean_over_orders(
        self, solve: Callable[[Sample, OutOfFold], Solution], sample: Sample, predicted: OutOfFold
    ) -> Solution:
        """The mean of the orders' solutions. A row that one judges teaches in another."""
        first, *others = (solve(sample, each) for each in self._orders(sample, predicted))
        if not others:
            return first
        solutions = [first, *others]
        extras = {
            name: mean_over_repeats([e.extras[name] for e in solutions], name in first.dependent)
            for name in first.extras
        }
        estimate = mean_over_repeats([each.estimate for each in solutions], dependent=True)
        plug_in = mean_over_repeats([each.plug_in for each in solutions])
        return Solution(estimate, plug_in, extras, first.dependent)

    def _orders(self, sample: Sample, predicted: OutOfFold) -> Iterator[OutOfFold]:
        yield predicted
        for order in _numbers_in(predicted):
            own = {n: predicted[_in_order(n, order)] for n in self._benefit_columns(sample)}
            yield OutOfFold(predicted | own, predicted[_in_order(FOLD, order)].astype(int))


def _in_order(column: str, order: int) -> str:
    return f"{column}, order {order}"


def _numbers_in(columns: Any) -> range:
    return range(2, next(order for order in count(2) if _in_order(FOLD, order) not in columns))


def _read_orders(
    table: pd.DataFrame, repeat: int, names: Sequence[str], sample: Sample
) -> dict[str, Array]:
    if table.columns.nlevels == 2:
        labels = table.columns.get_level_values(0).unique()
        table = table[labels[repeat % len(labels)]]
    rows: Any = slice(None) if sample.design.stand_ins is None else sample.design.stand_ins
    wanted = [_in_order(name, order) for order in _numbers_in(table) for name in (FOLD, *names)]
    found = table.reindex(columns=wanted).apply(pd.to_numeric, errors="coerce").iloc[rows]
    if broken := [name for name in wanted if not np.isfinite(found[name].astype(float)).all()]:
        raise ValueError(
            f"The columns {broken} of predictions are absent or have gaps. Pass all of a fit's "
            f"predictions_, or drop {list(names)} too, so that they are learned anew."
        )
    return {name: found[name].to_numpy(float) for name in wanted}
