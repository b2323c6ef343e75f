"""The averages of cells. The cohorts' sizes are estimates too, and the delta method counts their error.

Each average is held as its value and its derivatives in the cells and the sizes. So it costs what its
cells do, and no influence values are added up until someone asks for them.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skeif.design.leverage import GroupMeans
from skeif.design.sampling import Design
from skeif.design.variance import BlockVariance, Variance
from skeif.estimands.did.comparisons import GroupTime, Study
from skeif.inference import Estimate, sources
from skeif.utils.arrays import Array, Positions

AT_ONCE = 2**20  # influence values


class SparseEstimate(Estimate):
    """Effects whose influence is `(jacobian @ basis).T`, a matrix that is made only when asked for.

    Standard errors, intervals, tests and single entries take a few columns of it at a time.
    """

    def __init__(
        self,
        value: Array,
        labels: Sequence[Hashable],
        jacobian: sparse.csr_array,
        basis: sparse.csr_array,
        design: Design,
        leverages: sources.Sources = sources.NONE,
    ) -> None:
        blank = np.broadcast_to(0.0, (design.count, len(value)))
        super().__init__(value, blank, labels, rows=design, null=0)
        del self._influence
        self._jacobian, self._basis, self._leverages = jacobian, basis, dict(leverages)

    def take(self, positions: Sequence[int], leverage: bool = True) -> "SparseEstimate":
        """Some entries, by position: with the allowance for small groups' `leverage`, or without."""
        labels, jacobian = [self.labels[j] for j in positions], self._jacobian[list(positions)]
        value = self.value[list(positions)]
        leverages = sources.taken(self._leverages, list(positions)) if leverage else {}
        return SparseEstimate(value, labels, jacobian, self._basis, self._design, leverages)

    def _columns(self, entries: slice) -> Array:
        return np.asarray((self._jacobian[entries] @ self._basis).toarray().T)

    def _column(self, position: int) -> Array:
        return self._columns(slice(position, position + 1))[:, 0]

    def _sources_at(self, position: int) -> sources.Sources:
        rows = sources.taken(self._leverages, [position])
        return {source: slopes.toarray()[0] for source, slopes in rows.items()}

    @cached_property
    def _sources(self) -> sources.Sources:  # type: ignore[override]
        return {source: slopes.toarray() for source, slopes in self._leverages.items()}

    @property
    def _has_few_events(self) -> Array:
        return np.zeros(len(self.value), bool)

    def _blocks(self) -> Iterator[Variance]:
        width = max(AT_ONCE // self._design.count, 1)
        for first in range(0, len(self.value), width):
            entries = np.arange(first, min(first + width, len(self.value)))
            columns = self._columns(slice(first, first + width))
            yield Variance(self._design, columns, sources.taken(self._leverages, entries))

    @cached_property
    def _influence(self) -> Array:  # type: ignore[override]
        return self._columns(slice(None))

    @cached_property
    def _variance(self) -> BlockVariance:  # type: ignore[override]
        return BlockVariance(self._design, self._blocks)


class Effects(NamedTuple):
    """Values, with a row of derivatives and a key for each. Small groups add their `leverages`."""

    value: Array
    jacobian: sparse.csr_array
    keys: np.ndarray
    leverages: sources.Sources = sources.NONE

    def mapped(self, matrix: sparse.csr_array, keys: np.ndarray) -> "Effects":
        leverages = sources.mapped(matrix, self.leverages)
        return Effects(matrix @ self.value, matrix @ self.jacobian, keys, leverages)

    def take(self, positions: Positions) -> "Effects":
        leverages = sources.taken(self.leverages, positions)
        own = self.value[positions], self.jacobian[positions], self.keys[positions]
        return Effects(*own, leverages)


def _matrix(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> sparse.csr_array:
    """From its entries. scipy's own way to do that takes three times as long for a few."""
    order = np.argsort(rows, kind="stable")
    starts = np.searchsorted(np.take(rows, order), np.arange(shape[0] + 1))
    parts = np.take(values, order), np.int32(np.take(columns, order)), np.int32(starts)
    matrix = sparse.csr_array(parts, shape)
    matrix.sum_duplicates()
    return matrix


def _means(effects: Effects, keys: Any, weights: Array) -> tuple[Effects, Positions, Array]:
    """The weighted mean for each key; and for each entry, its mean's position and total weight."""
    found, group = np.unique(np.broadcast_to(keys, len(weights)), return_inverse=True)
    totals, shape = np.bincount(group, weights)[group], (len(found), len(weights))
    if np.array_equal(group, np.arange(len(group))) and weights.all():  # each is its own mean
        return effects._replace(keys=found), group, totals
    shares = _matrix(weights / totals, group, np.arange(len(weights)), shape)
    return effects.mapped(shares, found), group, totals


def plain_means(effects: Effects, keys: Any = 0) -> Effects:
    """The mean of the entries with each key."""
    return _means(effects, keys, np.ones(len(effects.value)))[0]


@dataclass(frozen=True, eq=False)
class Averaging:
    """What it takes to average cells. It holds none of the user's table, so a fit can keep it.

    `basis` has a row with each cell's influence, and then one with each cohort's weights. Those are
    its size's influence but for a constant, which cancels: scaling all sizes moves no average.
    """

    cohorts: Sequence[int]
    basis: sparse.csr_array
    design: Design

    @property
    def n_cells(self) -> int:
        return int(self.basis.shape[0]) - len(self.cohorts)

    @cached_property
    def sizes(self) -> Array:
        return np.ravel(self.basis[self.n_cells :].sum(axis=1)) / self.design.count

    def size_weighted(self, effects: Effects, keys: Any = 0) -> Effects:
        """The mean of the entries with each key. `effects` are keyed by the cohort that weights them."""
        cohort = np.searchsorted(self.cohorts, effects.keys)
        means, group, totals = _means(effects, keys, self.sizes[cohort])
        slopes = (effects.value - means.value[group]) / totals
        in_sizes = _matrix(slopes, group, self.n_cells + cohort, means.jacobian.shape)
        pooled = dict(GroupMeans.pooled(*each) for each in means.leverages.items())
        return means._replace(jacobian=means.jacobian + in_sizes, leverages=pooled)

    def estimate(
        self, effects: Effects, labels: Sequence[Hashable] = (), kind: type = SparseEstimate
    ) -> Any:
        """As a fitted attribute, labelled by default with its keys."""
        value, jacobian, keys, leverages = effects
        return kind(value, labels or keys.tolist(), jacobian, self.basis, self.design, leverages)


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells' values, in the order of the layout's, and the `basis` of their `Averaging`."""

    sample: Study
    value: Array
    basis: sparse.csr_array

    @classmethod
    def of(cls, sample: Study, effects: Mapping[GroupTime, Array]) -> "Cells":
        """From each cell's value, followed by its influence in the cell's rows."""
        cells = sample.layout.cells
        value = np.array([effects[cell][0] for cell in cells])
        rows, influence = [cell.rows for cell in cells], [effects[cell][1:] for cell in cells]
        members = [np.flatnonzero(sample.cohort == each) for each in sample.layout.cohorts]
        data = np.concatenate([*influence, *(sample.weights[each] for each in members)])
        kind = np.int32 if len(data) < 2**31 else np.int64
        ends = np.cumsum([0, *map(len, rows), *map(len, members)], dtype=kind)
        parts = data, np.concatenate([*rows, *members], dtype=kind), ends
        return cls(sample, value, sparse.csr_array(parts, (len(ends) - 1, len(sample))))

    @classmethod
    def mean_of(cls, repeats: Sequence["Cells"]) -> "Cells":
        first, *others = repeats
        if not others:
            return first
        basis = sum((each.basis for each in others), first.basis) / len(repeats)
        return cls(first.sample, np.mean([each.value for each in repeats], axis=0), basis)

    def each(self, name: str) -> Positions:
        """A field of every `GroupTime`."""
        return np.array([getattr(cell, name) for cell in self.sample.layout.cells])

    @cached_property
    def averaging(self) -> Averaging:
        return Averaging(self.sample.layout.cohorts, self.basis, self.sample.design)

    @cached_property
    def effects(self) -> Effects:
        """The cells themselves, keyed by cohort."""
        own = np.arange(size := len(self.value))
        jacobian = _matrix(np.ones(size), own, own, (size, self.basis.shape[0]))
        leverage = self.sample.layout.leverage
        leverages = {leverage: _matrix(np.ones(size), own, own, (size, size))} if leverage else {}
        return Effects(self.value, jacobian, self.each("cohort"), leverages)

    @cached_property
    def treated(self) -> Positions:
        return np.flatnonzero(self.each("event_time") >= 0)

    def overall(self, effects: Effects) -> Effects:
        """For something of every cell: its mean in each cohort's treated periods, weighted by size."""
        after = effects.take(self.treated)
        return self.averaging.size_weighted(plain_means(after, after.keys))

    @cached_property
    def average(self) -> Effects:
        return self.overall(self.effects)

    def steps_before(self) -> Effects:
        """By event time, the cohorts' moves in one period, up to the base of their treated cells.

        Where the table skips periods, the move across them is shared among them.
        """
        layout, ticks = self.sample.layout, self.sample.ticks
        cells, firsts = layout.cells, layout.first_cells
        position = {(cell.cohort, cell.period): j for j, cell in enumerate(cells)}
        entries: list[tuple[float, int, int]] = []
        ends: list[tuple[int, int]] = []
        for j, cell in enumerate(cells):
            end = cell.period + 1
            if (
                cell.base < cell.period <= firsts[cell.cohort].base
            ):  # a varying base: a step already
                end, terms = cell.period, {j: 1}
            elif end == cell.base:
                terms = {j: -1}
            elif end < cell.base and (cell.cohort, end) in position:
                terms = {j: -1, j + 1: 1}
            else:
                continue
            length = ticks[end] - ticks[end - 1]
            entries += [(sign / length, len(ends), each) for each, sign in terms.items()]
            ends.append((cell.cohort, ticks[end] - cell.cohort))
        if not ends:
            return self.effects.take(np.arange(0))
        cohorts, times = np.transpose(ends)
        weights, rows, columns = zip(*entries, strict=True)
        matrix = _matrix(weights, rows, columns, (len(ends), len(cells)))
        return self.averaging.size_weighted(self.effects.mapped(matrix, cohorts), times)

    def horizons(self) -> Effects:
        """Each cell's number of periods since its base period, which has no error of its own."""
        lengths = self.sample.ticks[self.each("period")] - self.sample.ticks[self.each("base")]
        no_error = sparse.csr_array(self.effects.jacobian.shape)
        return Effects(1.0 * lengths, no_error, self.effects.keys)

    def attributes(self) -> dict[str, Any]:
        """The cells and their averages, under the names of the fitted attributes."""
        sample, treated, times = self.sample, self.treated, self.each("event_time")
        after, events = (
            self.effects.take(treated),
            self.averaging.size_weighted(self.effects, times),
        )
        cohorts = plain_means(after, after.keys)
        calendar = self.averaging.size_weighted(after, self.each("period")[treated])
        averages = {
            "cohort": self.average,
            "cell": self.averaging.size_weighted(after),
            "period": plain_means(calendar),
            "event_time": plain_means(events.take(np.flatnonzero(events.keys >= 0))),
        }
        values, jacobians, _, leverages = zip(*averages.values(), strict=True)
        jacobian = sparse.csr_array(sparse.vstack(jacobians, format="csr"))
        placed = {
            source: _matrix([1.0], [row], [0], (len(averages), 1)) @ slopes
            for row, each in enumerate(leverages)
            for source, slopes in each.items()
        }
        overall = Effects(np.concatenate(values), jacobian, np.array(list(averages)), placed)
        horizons = self.horizons()
        by_event_time = self.averaging.size_weighted(horizons.take(treated), times[treated])
        pairs = [(sample.labels[c.cohort], sample.periods[c.period]) for c in sample.layout.cells]
        estimate = self.averaging.estimate
        found = {
            "cells_": estimate(self.effects, pairs),
            "by_cohort_": estimate(cohorts, [sample.labels[each] for each in cohorts.keys]),
            "by_period_": estimate(calendar, [sample.periods[each] for each in calendar.keys]),
            "by_event_time_": estimate(events),
            "averages_": estimate(overall),
            "horizon_": estimate(self.overall(horizons))[0].against(np.nan),
            "horizons_": estimate(by_event_time).against(np.nan),
        }
        steps = self.steps_before()
        return found | ({"pretrend_steps_": estimate(steps)} if len(steps.value) else {})
