"""Fit linear models to a table that comes in parts, from sums that each part gives.

`request()` gives the function to call on each part, as `function(X, y, trains, sample_weight)`, or
None once the fit is done. `add` takes each part's result, and `models()` gives one model per set.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import assert_all_finite
from sklearn.utils.validation import validate_data

from skeif.learners.linear.blocks import Blocks, batches
from skeif.learners.linear.spread import Spread, spreads, triangle
from skeif.tables import as_numbers


class LeastSquaresSums:
    """One pass. `solve` turns a set's spread and the penalty into the intercept and slopes."""

    def __init__(
        self, learner: Any, X: Any, n_sets: int, solve: Callable[[Spread, float], np.ndarray]
    ) -> None:
        self.template, self.n_sets, self.solve = template_of(learner, X), n_sets, solve
        self.spreads: dict[int, Spread] = {}

    def request(self) -> Callable[..., Any] | None:
        return None if self.spreads else partial(_spreads_with_y, self.template)

    def add(self, found: dict[int, Spread]) -> None:
        for index, spread in found.items():
            self.spreads[index] = merged(self.spreads.get(index), spread)

    def models(self) -> list[Any]:
        models = [copy(self.template) for _ in range(self.n_sets)]
        for index, model in enumerate(models):
            solution = self.solve(self.spreads[index], float(model.alpha))
            model.intercept_, model.coef_ = float(solution[0]), solution[1:]
        return models


def template_of(learner: Any, X: Any) -> Any:
    """An unfitted clone that knows the columns of X."""
    validate_data(template := clone(learner), X, skip_check_array=True)
    return template


def blocks_of(
    learner: Any, X: Any, y: Any, trains: dict[int, np.ndarray], weight: np.ndarray | None
) -> Iterator[tuple[np.ndarray, Blocks]]:
    """The blocks of the sets that have any weight in this part, with the numbers of those sets."""
    data = learner._check(as_numbers(X), y, weight)
    present = [
        index
        for index, rows in trains.items()
        if len(rows) and (weight is None or weight[rows].any())
    ]
    done = 0
    for blocks in batches(data, [trains[index] for index in present], range(len(present))):
        yield np.array(present[done : done + blocks.n_sets]), blocks
        done += blocks.n_sets


def _spreads_with_y(
    learner: Any, X: Any, y: Any, trains: Sequence[np.ndarray], weight: np.ndarray | None
) -> dict[int, Spread]:
    found: dict[int, Spread] = {}
    for sets, blocks in blocks_of(learner, X, y, dict(enumerate(trains)), weight):
        for chunk in blocks.chunks:
            if not np.isfinite(chunk.y).all():
                assert_all_finite(chunk.y, input_name="y")
        found |= zip(sets.tolist(), spreads(blocks, with_y=True), strict=True)
    return found


def merged(one: Spread | None, other: Spread) -> Spread:
    """The spread of two parts together. Stacking their roots squares no condition number."""
    if one is None:
        return other
    weight, gap = one.weight + other.weight, other.mean - one.mean
    between = np.sqrt(one.weight * other.weight / weight) * gap
    root = triangle([one.root, other.root, between])
    return Spread(one.n_rows + other.n_rows, weight, one.mean + other.weight / weight * gap, root)
