"""One pass over the rows gives the log loss and its derivatives for many training sets at once."""

from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from skeif.learners.linear import likelihood
from skeif.learners.linear.blocks import Blocks
from skeif.learners.linear.table import shaped


class Sums(NamedTuple):
    """Without the penalty. `reach` is each column's largest size, and comes with the Hessian."""

    loss: Any = 0.0
    gradient: Any = 0.0
    hessian: Any = 0.0
    reach: Any = 0.0

    def plus(self, other: "Sums") -> "Sums":
        totals = (a + b for a, b in zip(self[:3], other[:3], strict=True))
        return Sums._make([*totals, np.maximum(self.reach, other.reach)])


class Passes:
    """The log loss of some blocks, as a function of the coefficients for ``X - centre``."""

    def __init__(self, blocks: Blocks, classes: np.ndarray, centre: np.ndarray) -> None:
        self.blocks, self.centre = blocks, centre
        self.chunks = likelihood.coded_chunks(blocks.chunks, classes)

    def by_block(self, point: np.ndarray, curved: bool = True) -> Sums:
        """Each block's sums at one point."""
        count = self.blocks.n_blocks
        return self.by_set(np.array([point] * count), np.eye(count, dtype=bool), curved)

    def by_set(
        self,
        points: np.ndarray,
        member: np.ndarray,
        curved: bool = False,
        anchor: np.ndarray | None = None,
        with_loss: bool = False,
    ) -> Sums:
        """Each set's sums at its own point. If `curved`, its Hessian too: there, or at `anchor`."""
        count, n_odds, width = points.shape
        size = n_odds * width if curved else 0
        loss, gradient = np.zeros(count), np.zeros_like(points)
        hessian, reach = np.zeros((count, size, size)), np.zeros((count, width))
        users, is_centred = [np.flatnonzero(column) for column in member.T], self.centre.any()
        buffers = [self.blocks.table.buffer(1) for _ in range(2 if curved else 1)]
        for chunk in self.chunks:
            if not len(sets := users[chunk.block]):
                continue
            x = self.blocks.table.take(chunk.rows, buffers[0])
            if is_centred:
                x -= self.centre
            stacked = points[sets].reshape(-1, width)
            log_odds = stacked[:, 1:] @ x.T
            log_odds += stacked[:, :1]
            log_odds = log_odds.reshape(len(sets), n_odds, -1)
            chances = likelihood.probabilities(log_odds)
            residual = np.subtract(chances, chunk.y.astype(float), out=None if curved else chances)
            residual = residual.reshape(len(stacked), -1)
            if self.blocks.is_weighted:
                residual *= chunk.weight
            scores = np.column_stack([residual.sum(axis=1), residual @ x])
            gradient[sets] += scores.reshape(-1, n_odds, width)
            if with_loss:
                loss[sets] += [likelihood.log_loss(z, chunk.y, chunk.weight) for z in log_odds]
            if curved:
                spare, design = (shaped(each, width, len(x)) for each in buffers)
                design[0], design[1:] = 1.0, x.T
                largest = np.maximum(design.max(axis=1), -design.min(axis=1))
                if anchor is not None:
                    chances = likelihood.probabilities(anchor @ design)[None]
                parts = [likelihood.information(design, p, chunk.weight, spare) for p in chances]
                for index, part in zip(sets, cycle(parts)):
                    hessian[index] += part
                    np.maximum(reach[index], largest, out=reach[index])
            del x  # a converted chunk lies outside the buffers, and must not overlap the next
        return Sums(loss, gradient, hessian, reach)
