"""Least squares of one target after another, on the same training sets of the same table."""

import numpy as np

from skeif.learners.linear.blocks import Blocks
from skeif.learners.linear.scatter import Scatter, least_eigenvalue, scatters, whitening_basis


class Factorised:
    """All that the sets' regressions take from X. A further target costs one product with it.

    It holds the sets' rows once, centred and weighted, in the order in which they are read.
    """

    def __init__(self, blocks: Blocks, alpha: float) -> None:
        self.chunks, self.scatters = blocks.chunks, scatters(blocks)
        self.bases = [whitening_basis(s, blocks.table.n_columns, alpha) for s in self.scatters]
        self.is_accurate = all(map(_is_accurate, self.scatters, self.bases))
        self.member = blocks.member[:, [chunk.block for chunk in self.chunks]]
        self.shares, self.centred, means = [], [], []
        self.totals = np.array([chunk.weight.sum() for chunk in self.chunks])
        for chunk, total in zip(self.chunks, self.totals, strict=True) if self.is_accurate else ():
            x = blocks.table.take(chunk.rows)
            self.shares.append(chunk.weight / total)
            means.append(self.shares[-1] @ x)
            x -= means[-1]
            x *= chunk.weight[:, None]
            self.centred.append(x)
        self.means = np.array(means)

    def solve(self, y: np.ndarray) -> list[np.ndarray]:
        """Each set's intercept, followed by its slopes."""
        y_means, within = np.empty(len(self.chunks)), np.empty(self.means.shape)
        for j, chunk in enumerate(self.chunks):
            values = y[chunk.rows]
            y_means[j] = self.shares[j] @ values
            within[j] = (values - y_means[j]) @ self.centred[j]
        solutions = []
        for own, scatter, basis in zip(self.member, self.scatters, self.bases, strict=True):
            totals = self.totals[own]
            mean = totals @ y_means[own] / totals.sum()
            between = totals * (y_means[own] - mean) @ (self.means[own] - scatter.mean)
            slopes = basis @ ((within[own].sum(axis=0) + between) @ basis)
            solutions.append(np.r_[mean - scatter.mean @ slopes, slopes])
        return solutions


def _is_accurate(scatter: Scatter, basis: np.ndarray) -> bool:
    """Whether sums of products keep enough digits, in the directions in which slopes are sought."""
    live = basis.any(axis=1)
    if not live.any():
        return True
    scale = np.hypot.reduce(scatter.root[:, live], axis=0)
    least = least_eigenvalue(scatter.weight, scatter.mean[live], scale)
    return bool(np.linalg.norm(scale[:, None] * basis[live], 2) < least**-0.5)
