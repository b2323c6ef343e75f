"""Deal a table's rows out like cards, so that each worker holds a fair sample of them.

LightGBM's workers each number the classes, and choose the bins of some columns, from their own
rows. On a sorted table they would disagree on what a class is, or take a column for constant.
"""

from collections.abc import Sequence
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from skeif.partitions.partitioned import stacked
from skeif.utils.arrays import Positions


def deal(classes: Positions, workers: int) -> Positions:
    """Each row's hand. There is one for each worker, or as many as can each hold every class."""
    sizes = np.bincount(classes)
    count = max(min(workers, sizes[sizes > 0].min()), 1)
    order = np.random.default_rng(0).permutation(len(classes))
    order = order[np.argsort(classes[order], kind="stable")]
    hands = np.empty(len(classes), np.int16)
    hands[order] = np.arange(len(classes)) % count
    return hands


def gathered(parts: Sequence[Any], hands: Sequence[Positions], client: Any) -> list[Any]:
    """Each hand's table on a worker of its own, from delayed `parts` and the hands of their rows."""
    from dask import delayed

    cards: list[tuple[int, Any]] = []
    for part, own in zip(parts, hands, strict=True):
        for hand in np.unique(own).tolist():
            take = partial(_take, np.packbits(own == hand))
            cards.append((hand, delayed(take, name="skeif-deal", pure=False)(part)))
    held: dict[int, list[Any]] = {}
    for (hand, _), future in zip(cards, client.compute([task for _, task in cards]), strict=True):
        held.setdefault(hand, []).append(future)
    return [
        delayed(client.submit(_joined, *held[hand], workers=[worker], pure=False))
        for hand, worker in zip(sorted(held), cycle(client.nthreads()))
    ]


def _take(bits: np.ndarray, part: Any) -> Any:
    return part.take(np.flatnonzero(np.unpackbits(bits)), axis=0)


def _joined(*parts: Any) -> Any:
    table = stacked(parts)
    return table if isinstance(table, np.ndarray) else table.reset_index(drop=True)
