"""The logistic likelihood and its derivatives, for two classes or more.

Arrays have the rows of the data on their last axis, along which numpy is fastest. The first
class is the reference and is left out: ``log_odds[k]`` compares class k + 1 with it, and
``outcome[k]`` marks the rows of class k + 1. Coefficients have one row for each such class, with
the intercept first.
"""

from itertools import combinations_with_replacement, cycle
from typing import Any, NamedTuple

import numpy as np

from skeif.learners.linear.blocks import Blocks, Chunk, shaped


def coded_chunks(chunks: list[Chunk], classes: np.ndarray) -> list[Chunk]:
    """The chunks, with y turned into the outcome's indicators."""
    return [chunk._replace(y=chunk.y == classes[1:, None]) for chunk in chunks]


def probabilities(log_odds: np.ndarray) -> np.ndarray:
    """The probability of each class but the reference. Leading axes may stack several models."""
    if log_odds.shape[-2] == 1:
        with np.errstate(over="ignore"):
            odds_against = np.exp(-log_odds)
        odds_against += 1
        return np.reciprocal(odds_against, out=odds_against)
    top = log_odds.max(axis=-2, keepdims=True, initial=0.0)
    odds = np.exp(log_odds - top)
    return odds / (np.exp(-top) + odds.sum(axis=-2, keepdims=True))


def log_loss(log_odds: np.ndarray, outcome: np.ndarray, weight: np.ndarray) -> float:
    """Minus the weighted log likelihood."""
    if len(log_odds) == 1:  # one exponential in place of two
        (z,) = log_odds
        return weight @ (np.maximum(z, 0) - z * outcome[0] + np.log(1 + np.exp(-np.abs(z))))
    top = log_odds.max(axis=0, initial=0.0)
    total = np.exp(-top) + np.exp(log_odds - top).sum(axis=0)
    return weight @ (top - (log_odds * outcome).sum(axis=0) + np.log(total))


def information(
    design: np.ndarray, chance: np.ndarray, weight: np.ndarray, buffer: np.ndarray | None = None
) -> np.ndarray:
    """The Hessian of the log loss, for coefficients flattened class by class.

    `buffer` is an array like the design, which may be overwritten.
    """
    n_odds, width = len(chance), len(design)
    hessian = np.empty((n_odds, width, n_odds, width))
    for j, k in combinations_with_replacement(range(n_odds), 2):
        sign, other = (1, 1 - chance[j]) if j == k else (-1, chance[k])
        scaled = np.multiply(design, np.sqrt(weight * chance[j] * other), out=buffer)
        hessian[j, :, k] = hessian[k, :, j] = sign * (scaled @ scaled.T)
    return hessian.reshape(n_odds * width, n_odds * width)


def class_penalty(n_odds: int, alpha: float) -> np.ndarray:
    """The matrix P for which a column's slopes b cost ``b @ P @ b / 2``.

    With three classes or more scikit-learn penalises one slope per class, centred, so that the
    choice of reference does not matter.
    """
    return alpha * (np.eye(n_odds) - (1 / (n_odds + 1) if n_odds > 1 else 0))


def penalty_matrix(n_odds: int, n_slopes: int, alpha: float) -> np.ndarray:
    """The same for all the coefficients, flattened class by class. The intercepts are free."""
    return np.kron(class_penalty(n_odds, alpha), np.diag(np.r_[0.0, np.ones(n_slopes)]))


def with_constant(block: np.ndarray) -> np.ndarray:
    """Extend a map between slopes to one that also carries the intercept over unchanged."""
    extended = np.zeros((block.shape[0] + 1, block.shape[1] + 1))
    extended[0, 0], extended[1:, 1:] = 1.0, block
    return extended


def uncentred(coefficients: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Coefficients for X, from those for ``X - centre``."""
    slopes = coefficients[:, 1:]
    return np.column_stack([coefficients[:, 0] - slopes @ centre, slopes])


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
        self.chunks = coded_chunks(blocks.chunks, classes)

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
            chances = probabilities(log_odds)
            residual = np.subtract(chances, chunk.y.astype(float), out=None if curved else chances)
            residual = residual.reshape(len(stacked), -1)
            if self.blocks.is_weighted:
                residual *= chunk.weight
            scores = np.column_stack([residual.sum(axis=1), residual @ x])
            gradient[sets] += scores.reshape(-1, n_odds, width)
            if with_loss:
                loss[sets] += [log_loss(z, chunk.y, chunk.weight) for z in log_odds]
            if curved:
                spare, design = (shaped(each, width, len(x)) for each in buffers)
                design[0], design[1:] = 1.0, x.T
                largest = np.maximum(design.max(axis=1), -design.min(axis=1))
                if anchor is not None:
                    chances = probabilities(anchor @ design)[None]
                parts = [information(design, p, chunk.weight, spare) for p in chances]
                for index, part in zip(sets, cycle(parts)):
                    hessian[index] += part
                    np.maximum(reach[index], largest, out=reach[index])
            del x  # a converted chunk lies outside the buffers, and must not overlap the next
        return Sums(loss, gradient, hessian, reach)
