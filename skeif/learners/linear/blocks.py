"""Cut overlapping training sets into disjoint blocks, so that each row is read once for all.

A block holds the rows that belong to exactly the same sets: with K-fold splits, the K test
folds. A sum over a set is the sum over its blocks. It is never a total less the other blocks,
which would let the rounding error of one wild test row into the model.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skeif.learners.linear.table import Table

# Each set is one bit of a row's code.
MAX_SETS = 16
# Sets that overlap at random make too many small blocks to be worth sharing.
MAX_BLOCKS = 64


class Chunk(NamedTuple):
    """A cache-sized part of one block. Every row in it has a positive weight."""

    block: int
    rows: np.ndarray
    y: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True)
class Data:
    """The arguments of ``fit``."""

    table: Table
    y: np.ndarray
    weight: np.ndarray | None

    def chunks(self, rows: np.ndarray, block: int = 0) -> list[Chunk]:
        """These rows in chunks, less those of zero weight."""
        if self.weight is None:
            weight = np.broadcast_to(1.0, len(rows))
        else:
            weight = np.asarray(self.weight[rows], dtype=float)
            valid = np.isfinite(weight) & (weight >= 0)
            if not valid.all():
                raise ValueError(
                    f"sample_weight must be finite and not negative, but holds {weight[~valid][0]}."
                    " Give a weight of zero to leave a row out."
                )
            if not weight.all():
                rows, weight = rows[weight > 0], weight[weight > 0]
        size = self.table.chunk_rows
        parts = [slice(start, start + size) for start in range(0, len(rows), size)]
        return [Chunk(block, rows[part], self.y[rows[part]], weight[part]) for part in parts]


class Blocks:
    """Training sets as unions of blocks: ``member[s, b]`` tells whether set s holds block b."""

    def __init__(self, data: Data, block_rows: list[np.ndarray], member: np.ndarray) -> None:
        self.data, self.table, self.member = data, data.table, member
        self.n_sets, self.n_blocks = member.shape
        self.is_weighted = data.weight is not None
        chunks = [chunk for b, rows in enumerate(block_rows) for chunk in data.chunks(rows, b)]
        # In this order the blocks move through X together, and find their rows in the cache.
        self.chunks = sorted(chunks, key=lambda chunk: chunk.rows[0])
        self.n_rows = sum(len(chunk.rows) for chunk in chunks)
        if not member[:, [chunk.block for chunk in chunks]].any(axis=1).all():
            raise ValueError(
                "A training set is empty, or its sample_weight is zero in every row. "
                "Each needs at least one row of positive weight."
            )

    @classmethod
    def of_rows(cls, data: Data, rows: np.ndarray) -> "Blocks":
        """A single training set."""
        return cls(data, [rows], np.ones((1, 1), dtype=bool))

    def alone(self, index: int) -> "Blocks":
        """One of the sets, chunked as if the others had never been there."""
        if self.n_sets == 1:
            return self
        rows = [chunk.rows for chunk in self.chunks if self.member[index, chunk.block]]
        return Blocks.of_rows(self.data, np.sort(np.concatenate(rows)))

    def with_union(self) -> "Blocks":
        """The same sets and one more, which holds every block."""
        extended = copy(self)
        extended.member = np.vstack([self.member, np.ones(self.n_blocks, dtype=bool)])
        extended.n_sets += 1
        return extended

    def thinned(self, step: int) -> "Blocks":
        """One row in every `step` from all the blocks, as a single set."""
        return Blocks.of_rows(self.data, np.concatenate([c.rows[::step] for c in self.chunks]))


def batches(
    data: Data, trains: Sequence[np.ndarray], which: list[int]
) -> Iterator[tuple[list[int], Blocks]]:
    """The numbers and blocks of the sets in `which`, as many at a time as can share their blocks."""
    if len(which) == 1:
        yield which, Blocks.of_rows(data, _positions(trains[which[0]], data.table.n_rows))
    elif 1 < len(which) <= MAX_SETS and (blocks := _cut(data, trains, which)):
        yield which, blocks
    elif which:
        yield from batches(data, trains, which[: len(which) // 2])
        yield from batches(data, trains, which[len(which) // 2 :])


def _cut(data: Data, trains: Sequence[np.ndarray], which: list[int]) -> Blocks | None:
    """The blocks of these sets; None if they are too many, or if a set may repeat a row."""
    n_rows = data.table.n_rows
    code = np.zeros(n_rows, dtype=np.uint8 if len(which) <= 8 else np.uint16)
    for bit, index in enumerate(which):
        train = _positions(trains[index], n_rows)
        if (train[1:] <= train[:-1]).any():
            return None
        flag = np.zeros_like(code)
        flag[train] = 1 << bit
        code |= flag
    codes = np.flatnonzero(np.bincount(code)[1:]) + 1
    if len(codes) > MAX_BLOCKS:
        return None
    member = (codes >> np.arange(len(which))[:, None]) & 1
    return Blocks(data, [np.flatnonzero(code == each) for each in codes.tolist()], member == 1)


def _positions(train: np.ndarray, n_rows: int) -> np.ndarray:
    train = np.asarray(train)
    if train.ndim != 1 or (train.size and train.dtype.kind not in "iu"):
        raise TypeError(
            f"Each entry of trains must be a vector of integer row positions, but one has dtype "
            f"{train.dtype} and shape {train.shape}. For a mask, pass np.flatnonzero(mask)."
        )
    if train.size and not 0 <= train.min() <= train.max() < n_rows:
        raise ValueError(
            f"trains holds positions from {train.min()} to {train.max()}, "
            f"but the rows of X are numbered 0 to {n_rows - 1}."
        )
    return train if train.size else train.astype(int)
