"""Split a table into stratified random shards, so that each worker holds a fair sample of it.

LightGBM's workers each number the classes, and choose the bins of some columns, from their own
rows. On a sorted table they would disagree on what a class is, or take a column for constant.
"""

from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any

import numpy as np

from skeif.partitions.partitioned import Partitioned, delayed_pieces, stacked
from skeif.utils.arrays import Positions


def stratified(classes: Positions, workers: int) -> list[Positions]:
    """Each shard's rows. There is one for each worker, or as many as can each hold every class."""
    sizes = np.bincount(classes)
    count = max(min(workers, sizes[sizes > 0].min()), 1)
    order = np.random.default_rng(0).permutation(len(classes))
    order = order[np.argsort(classes[order], kind="stable")]
    return [np.sort(order[shard::count]) for shard in range(count)]


def on_own_workers(shards: Sequence[Partitioned], client: Any) -> list[Any]:
    """Each shard as a delayed table, on a worker of its own."""
    from dask import delayed

    pieces = delayed_pieces(shards)
    futures = iter(client.compute([piece for own in pieces for piece in own]))
    return [
        delayed(client.submit(_joined, *islice(futures, len(own)), workers=[worker], pure=False))
        for own, worker in zip(pieces, cycle(client.nthreads()))
    ]


def _joined(*parts: Any) -> Any:
    table = stacked(parts)
    return table if isinstance(table, np.ndarray) else table.reset_index(drop=True)
