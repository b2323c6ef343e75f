"""Find rows that are repeated more often than coincidence explains, as after a join."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from skeif import tables
from skeif.data.probe import column_list, level_codes, probe_rows, varies_within
from skeif.data.sample import Sample
from skeif.exceptions import warn
from skeif.utils.arrays import Array, Positions

# Fewer repeats than this share of the rows move a standard error by under 5%.
LEAST_SHARE = 0.04
LEAST_REPEATS = 10
SLICE_ROWS = 4000
MOST_COLUMNS = 60
MOST_JOINED = 3
COARSE = 12
MANY_COUNTS = 20


@dataclass(frozen=True)
class Hashes:
    """A hash of each cell of some rows. Sums of hashes are equal where all their cells are."""

    outcome: Array
    roles: Array
    covariates: Array
    clusters: Positions | None

    def key(self, without: list[int]) -> Array:
        """One hash for each row's roles and covariates."""
        return self.roles + self.covariates.sum(axis=1) - self.covariates[:, without].sum(axis=1)

    def repeats(self, key: Array) -> int:
        """The rows that repeat the outcome and the `key` of an earlier row in another cluster."""
        key = key + self.outcome
        units = len(key) if self.clusters is None else _distinct(key + _hash(self.clusters, -1))
        return units - _distinct(key)

    def are_many(self, repeats: int) -> bool:
        return repeats >= max(LEAST_REPEATS, LEAST_SHARE * len(self.outcome))


def warn_of_repeated_rows(sample: Sample, *, sampled: bool = False) -> None:
    """Warn if many rows are copies of others, and no cluster holds them together."""
    counted = ~np.isnan(sample.y)
    if sample.sample_weight is not None:
        counted &= sample.sample_weight > 0
    rows = np.flatnonzero(counted)
    if len(rows) > SLICE_ROWS and not any(_search(sample, each) for each in _slices(sample, rows)):
        return
    if found := _search(sample, rows):
        repeats, joined = found
        apart = f" except {column_list(sample.X, joined)}" if joined else ""
        where = "" if sample.clusters is None else " of another cluster"
        warn(
            f"{repeats:,} of {len(rows):,}{' sampled' * sampled} rows repeat an earlier row{where} in "
            f"every column{apart}, "
            "which is too many for coincidence. A join may have duplicated them. They count as "
            "independent, so the standard error is too small. Drop the duplicates, or pass what "
            "identifies the original row as clusters=."
        )


def _hash(values: np.ndarray, salt: int | Positions) -> Array:
    """Adding zero makes -0.0 and 0.0 alike, and the salt tells one column from another."""
    values = np.asarray(values, dtype=float) + 0.0
    odd = pd.util.hash_array(np.atleast_1d(salt).astype(np.int64) + 1000) | np.uint64(1)
    return pd.util.hash_array(values.ravel()).reshape(values.shape) * odd


def _distinct(values: np.ndarray) -> int:
    return len(pd.unique(values))


def _as_numbers(X: tables.Table) -> Array:
    """The table with a code for each label. A wide sparse table is mixed into one column."""
    if sparse.issparse(X):
        wide = X.shape[1] > MOST_COLUMNS
        return X @ np.random.default_rng(0).random((X.shape[1], 1)) if wide else X.toarray()
    numbers, numeric = tables.numeric_part(X)
    matrix = np.empty(X.shape)
    matrix[:, numeric] = numbers
    for position in set(range(X.shape[1])).difference(numeric):
        matrix[:, position] = level_codes(tables.get_column(X, position))
    return matrix


def _slices(sample: Sample, rows: Positions) -> Iterator[Positions]:
    """Parts of a long table, cut by value so that a row and its copies stay together."""
    probe = rows[probe_rows(len(rows), 256)]
    variety = {-1: 2 * _distinct(sample.y[probe])}  # no join makes the outcome differ
    if sample.X is not None and variety[-1] < len(probe):
        first = range(min(sample.X.shape[1], MOST_COLUMNS))
        some = tables.take_columns(tables.take_rows(sample.X, probe), first)
        variety |= {j: _distinct(column) for j, column in enumerate(_as_numbers(some).T)}
    order = sorted(variety, key=lambda j: -variety[j])
    # The most varied covariate may be the one that the join added.
    for columns in [order] if order[0] == -1 else [order, order[1:]]:
        kept = rows
        for position in columns:
            inputs = [sample.y if position < 0 else sample.X, kept]
            kept = sample.shared.once(
                ("slice", position), inputs, partial(_cut, sample, position, kept)
            )
            if len(kept) <= 2 * SLICE_ROWS:
                yield kept
                break


def _cut(sample: Sample, position: int, rows: Positions) -> Positions:
    """The rows whose hashes in one column are the lowest."""
    hashes = _hash(_cells(sample, position, rows), position)
    seen = np.sort(hashes[probe_rows(len(rows), 4096)])
    return np.asarray(rows[hashes <= seen[int(len(seen) * SLICE_ROWS / len(rows))]])


def _cells(sample: Sample, position: int, rows: Positions) -> np.ndarray:
    """A covariate in some rows, as numbers. Position -1 is the outcome."""
    column = pd.Series(sample.y) if position < 0 else tables.get_column(sample.X, position)
    column = column if len(rows) == len(column) else column.take(rows)
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    return level_codes(column)


def _search(sample: Sample, rows: Positions) -> tuple[int, list[int]] | None:
    """The number of repeats and the columns in which they differ, if coincidence is ruled out."""
    roles = np.zeros(len(rows), np.uint64)
    for number, role in enumerate(each for many in sample.variables.values() for each in many):
        roles += _hash(role.values[rows], -3 - number)
    outcome = _hash(sample.y[rows], -2)
    clusters = None if sample.clusters is None else sample.clusters[rows]
    cells = Hashes(outcome, roles, np.zeros((len(rows), 0), np.uint64), clusters)
    if not cells.are_many(cells.repeats(roles)):
        return None
    if sample.X is not None:
        numbers = _as_numbers(tables.take_rows(sample.X, rows))
        cells = Hashes(outcome, roles, _hash(numbers, np.arange(numbers.shape[1])), clusters)
    for joined in _joined_columns(cells):
        repeats = cells.repeats(cells.key(joined))
        if cells.are_many(repeats) and _beyond_coincidence(cells, joined):
            return repeats, joined
    return None


def _joined_columns(cells: Hashes) -> Iterator[list[int]]:
    """Sets of covariates in which copies of a row might differ, starting with none."""
    yield []
    columns, whole = cells.covariates.T, cells.key([])
    if len(columns) < 2:
        return
    probe = probe_rows(len(whole), 256)
    order = np.argsort([-_distinct(column[probe]) for column in columns], kind="stable").tolist()
    best = max(order[:MOST_COLUMNS], key=lambda j: cells.repeats(whole - columns[j]))
    yield [best]
    # Each further column thins out coincidences. One that the join added ends the copies too.
    key, joined = cells.roles, []
    for position in order:
        if cells.are_many(cells.repeats(key + columns[position])):
            key = key + columns[position]
        else:
            joined.append(position)
        if len(joined) > min(MOST_JOINED, len(columns) // 2):
            return
    if len(joined) > 1:
        yield sorted(joined)


def _beyond_coincidence(cells: Hashes, joined: list[int]) -> bool:
    """Whether independent rows, however coarse or related their columns, would not repeat so."""
    outcome, rest = cells.outcome, cells.key(joined)
    columns = np.vstack([np.delete(cells.covariates, joined, axis=1).T, cells.roles])
    if cells.clusters is not None:
        once = ~pd.Series(outcome + rest + _hash(cells.clusters, -1)).duplicated().to_numpy()
        outcome, rest, columns = outcome[once], rest[once], columns[:, once]
    counts = np.bincount(pd.factorize(outcome + rest)[0])
    if not joined and len(counts) >= 25 and np.gcd.reduce(counts) > 1:
        return True
    shuffle = np.random.default_rng(0).permutation(len(rest))
    if _has_spike(counts):
        # A design with a few replicates of each cell makes a spike too, whatever the outcome.
        by_coincidence = len(rest) - _distinct(outcome[shuffle] + rest)
        if _distinct(rest) < len(counts) / 10 or len(rest) - len(counts) > 3 * by_coincidence:
            return True
    sizes = np.array([_distinct(column) for column in columns])
    if _determines(rest, outcome, shuffle):
        # An outcome without noise is also determined by the covariates, but those fill a small grid.
        is_fine = sizes.max() > max(len(counts) / 2, 100)
        if not is_fine and np.log(sizes).sum() <= np.log(20 * len(counts)):
            return False
    elif _distinct(rest) <= COARSE or not _determines(outcome, rest, shuffle):
        return False
    # Where rows agree by coincidence, about as many agree in all columns but one. Only the most
    # varied column may be all that tells the original rows apart.
    order = np.argsort(-sizes, kind="stable")[int(sizes.max() > COARSE) : MOST_COLUMNS]
    most = np.count_nonzero(counts > 1) / 5
    return all(_mixed(outcome + rest - column, column) <= most for column in columns[order])


def _has_spike(counts: Positions) -> bool:
    """Whether too many rows occur exactly k times, for some k.

    Among independent rows each count is nearly Poisson. For any mixture of Poisson counts, the
    number f(k) of rows that occur k times has f(k)² ≤ f(k − 1) f(k + 1) (k + 1) / k.
    """
    roots = np.sqrt(np.append(np.bincount(counts), [0, 0]))
    k = np.arange(2, len(roots) - 1)
    # The root of a Poisson count has a standard deviation of a half. A coarse outcome with no
    # covariates gives many values of k, and each is a chance to stand out.
    margin = 1.25 if np.count_nonzero(roots) <= MANY_COUNTS else 1.5
    bound = (roots[k - 1] + margin) * (roots[k + 1] + margin) * np.sqrt((k + 1) / k)
    return bool((np.maximum(roots[k] - margin, 0) ** 2 > bound).any())


def _determines(first: Array, second: Array, shuffle: Positions) -> bool:
    """Whether rows that agree in `first` agree in `second`, as shuffled rows would not."""
    expected = _mixed(first, second[shuffle])
    return expected >= 20 and _mixed(first, second) <= 0.05 * expected


def _mixed(first: Array, second: Array) -> int:
    """The number of values of `first` that occur with more than one value of `second`."""
    return int(varies_within(second, pd.factorize(first)[0]).sum())
