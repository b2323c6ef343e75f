"""Fit linear models to a table that comes in parts, from sums that each part gives.

`request()` gives the function to call on each part, as `function(X, y, trains, sample_weight)`, or
None once the fit is done. `add` takes each part's result, and `models()` gives one model per set.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skeif.learners.linear.blocks import Blocks, batches
from skeif.learners.linear.scatter import Scatter, triangle
from skeif.tables import as_numbers


def blocks_of(
    learner: Any, X: Any, y: Any, trains: dict[int, np.ndarray], weight: np.ndarray | None
) -> Iterator[tuple[list[int], Blocks]]:
    """The blocks of the sets that have any weight in this part, with the numbers of those sets."""
    data = learner._check(as_numbers(X), y, weight)
    present = [
        index
        for index, rows in trains.items()
        if len(rows) and (weight is None or weight[rows].any())
    ]
    done = 0
    for blocks in batches(data, [trains[index] for index in present], range(len(present))):
        yield present[done : done + blocks.n_sets], blocks
        done += blocks.n_sets


def add_scatters(totals: dict[int, Scatter], found: dict[int, Scatter]) -> None:
    """Add a part's by Chan, Golub and LeVeque's update. On roots it squares no condition number."""
    for index, new in found.items():
        if (old := totals.get(index)) is None:
            totals[index] = new
        else:
            weight, gap = old.weight + new.weight, new.mean - old.mean
            root = triangle([old.root, new.root, np.sqrt(old.weight * new.weight / weight) * gap])
            mean = old.mean + new.weight / weight * gap
            totals[index] = Scatter(old.n_rows + new.n_rows, weight, mean, root)
