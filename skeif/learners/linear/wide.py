"""Iterative fits for a sparse X with many columns, which is only ever multiplied by vectors.

For 20,000 rows and 1,000 columns that are 1% full, exact logistic steps take over 100 times as long.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, lsqr

from skeif.learners.linear import likelihood
from skeif.learners.linear.blocks import Blocks, Chunk
from skeif.learners.linear.newton import Newton
from skeif.learners.linear.scatter import varies


class SparseColumns:
    """One training set's columns, centred and scaled without filling in their zeros."""

    def __init__(self, blocks: Blocks, alpha: float) -> None:
        _, *fields = zip(*blocks.chunks, strict=True)
        self.chunk = Chunk(0, *map(np.concatenate, fields))
        self.alpha, weight = alpha, self.chunk.weight
        x = blocks.table.matrix[self.chunk.rows].astype(float)
        x.sum_duplicates()
        blocks.table.require_finite(x.data)
        n_rows, n_columns = x.shape
        self.mean = weight @ x / weight.sum()

        stored_weight = np.repeat(weight, np.diff(x.indptr))
        is_full = np.bincount(x.indices, minlength=n_columns) == n_rows
        zeros_weight = np.maximum(
            weight.sum() - np.bincount(x.indices, stored_weight, n_columns), 0
        )
        squares = np.where(is_full, 0.0, zeros_weight * self.mean**2) + np.bincount(
            x.indices, stored_weight * (x.data - self.mean[x.indices]) ** 2, n_columns
        )
        # Only a column with no zeros can lie far from zero, and that one can be centred outright.
        x.data -= np.where(is_full, self.mean, 0.0)[x.indices]
        self.x, self.offset = x, weight @ x / weight.sum()
        self.live = varies(np.sqrt(squares / weight.sum()), self.mean)
        self.inverse_scale = self.live / np.sqrt(np.where(self.live, squares + alpha, 1.0))

    def times(self, slopes: np.ndarray) -> np.ndarray:
        """``slopes @ (X - mean).T``"""
        return (self.x @ slopes.T - self.offset @ slopes.T).T

    def sums(self, values: np.ndarray) -> np.ndarray:
        """``values @ (X - mean)``"""
        return values @ self.x - values.sum(axis=-1, keepdims=True) * self.offset

    def regress(self, y: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, bool]:
        """Ridge slopes for a centred y by LSQR on columns times `factor`, and if it converged."""
        n_rows, n_columns = self.x.shape
        root_weight, root_alpha = np.sqrt(self.chunk.weight), np.sqrt(self.alpha)

        def forward(scaled: np.ndarray) -> np.ndarray:
            slopes = factor * scaled
            return np.concatenate([root_weight * self.times(slopes), root_alpha * slopes])

        def backward(values: np.ndarray) -> np.ndarray:
            return factor * (
                self.sums(root_weight * values[:n_rows]) + root_alpha * values[n_rows:]
            )

        operator = LinearOperator((n_rows + n_columns, n_columns), forward, backward, dtype=float)
        target = np.concatenate([root_weight * y, np.zeros(n_columns)])
        most = 1000 + 4 * min(n_rows, n_columns)
        scaled, reason, *_ = lsqr(operator, target, atol=1e-13, btol=1e-13, conlim=0, iter_lim=most)
        return factor * scaled, reason < 6

    def shortest(self, slopes: np.ndarray) -> np.ndarray:
        """The shortest slopes with the same fit, as for a dense X, if scale lets them be found."""
        if self.alpha > 0:
            return slopes
        fitted = self.times(slopes)
        shorter, _ = self.regress(fitted, self.live)
        same = np.abs(self.times(shorter) - fitted).max() <= 1e-9 * np.abs(fitted).max()
        return shorter if same else slopes


class SparseNewton(Newton):
    """Newton steps by conjugate gradients, with coefficients for the standardised columns."""

    def __init__(self, blocks: Blocks, classes: np.ndarray, alpha: float) -> None:
        self.columns = SparseColumns(blocks, alpha)
        super().__init__([self.columns.chunk], classes, alpha, blocks.table.n_columns)
        self.factor = self.columns.inverse_scale * np.sqrt(self.weight)

    def solution(self) -> np.ndarray:
        """The intercepts and slopes for X."""
        slopes = [self.columns.shortest(row) for row in self.slopes(self.coefficients)]
        centred = np.column_stack([self.coefficients[:, 0], slopes])
        return likelihood.uncentred(centred, self.columns.mean)

    def slopes(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients[:, 1:] * self.factor

    def log_odds(self, coefficients: np.ndarray) -> Iterator[tuple[Chunk, np.ndarray]]:
        yield self.chunks[0], np.array([self._forward(each) for each in coefficients])

    def propose(self) -> tuple[np.ndarray, np.ndarray, bool]:
        (chunk,) = self.chunks
        chance = likelihood.probabilities(self._forward(self.coefficients))
        gradient = self._backward(chance - chunk.y, self.coefficients)
        # A trace of damping keeps the iteration from wandering along collinear directions.
        damping = 1e-12 * np.sum(chunk.weight * chance * (1 - chance))

        def hessian_times(flat: np.ndarray) -> np.ndarray:
            direction = flat.reshape(gradient.shape)
            change = self._forward(direction)
            response = chance * (change - (chance * change).sum(axis=0))
            return self._backward(response, direction).ravel() + damping * flat

        hessian = LinearOperator((gradient.size, gradient.size), hessian_times, dtype=float)
        size = float(np.linalg.norm(gradient))
        step, failed = cg(hessian, -gradient.ravel(), atol=1e-3 * size, maxiter=500)
        return gradient, step.reshape(gradient.shape), not failed or size < 1e-10 * self.weight

    def _forward(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients[:, :1] + self.columns.times(self.slopes(coefficients))

    def _backward(self, residual: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The weighted sums of `residual` with each column, plus the penalty's pull."""
        residual = residual * self.chunks[0].weight
        sums = self.columns.sums(residual) + self.class_penalty @ self.slopes(coefficients)
        return np.column_stack([residual.sum(axis=1), sums * self.factor])
