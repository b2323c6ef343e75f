"""Carry a default learner from its sample to all of its training rows, in one pass over them.

The sample has chosen the terms and grown the trees. What that fit leaves unexplained in all rows is
regressed on the same terms, from sums that each part of the table gives. It is the terms' shrinkage
and noise that would otherwise stay in an estimate as bias. `linear/base.py` describes the protocol.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_regressor

from skeif import tables
from skeif.learners.default.rows import dense_blocks
from skeif.learners.default.stack import Stack

# By the number of the set and of its stack: the rows, their weight, the score and the gram.
Sums = dict[tuple[int, int], list[Any]]
# By the number of the set: its least and greatest target.
Ranges = dict[int, tuple[float, float]]


class RefitSums:
    """Fitted default learners, one for each training set. They are corrected in place."""

    def __init__(self, learners: Sequence[Any]) -> None:
        self.learners = list(learners)
        self.sums: Sums = {}
        self.asked = False

    def request(self) -> Callable[..., Any] | None:
        asked, self.asked = self.asked, True
        return None if asked else partial(_sums, self.learners)

    def add(self, found: tuple[Sums, Ranges]) -> None:
        for key, sums in found[0].items():
            _add(self.sums, key, sums)
        for index, ends in found[1].items():
            self.learners[index]._limits.include(*ends)

    def models(self) -> list[Any]:
        for (index, number), (count, weight, score, gram) in self.sums.items():
            stack: Stack = self.learners[index]._stacks[number]
            stack.correct(count, score * count / weight, gram * count / weight)
        return self.learners


def _add(totals: dict[Any, list[Any]], key: Any, sums: list[Any]) -> None:
    totals[key] = [a + b for a, b in zip(totals.get(key, [0] * len(sums)), sums, strict=True)]


def _sums(
    learners: Sequence[Any],
    X: Any,
    y: np.ndarray,
    trains: Sequence[np.ndarray],
    weight: np.ndarray | None,
) -> tuple[Sums, Ranges]:
    found: Sums = {}
    ranges: Ranges = {}
    X, weight = tables.as_numbers(X), np.ones(len(y)) if weight is None else weight
    for index, (learner, train) in enumerate(zip(learners, trains, strict=True)):
        if not len(train := train[weight[train] > 0]):
            continue
        if is_regressor(learner):
            ranges[index] = y[train].min(), y[train].max()
        stacks = list(zip(learner._stacks, learner._later_targets(y[train]), strict=True))
        for rows, block in dense_blocks(learner._encoder.transform(tables.take_rows(X, train))):
            own = weight[train[rows]]
            for number, (stack, target) in enumerate(stacks):
                if stack is not None:
                    sums = stack.residual_sums(block, target[rows], own)
                    _add(found, (index, number), [len(own), own.sum(), *sums])
    return found, ranges
