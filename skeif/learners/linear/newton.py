"""Fit one logistic regression by damped Newton steps, however hard the data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from skeif.learners.linear import likelihood
from skeif.learners.linear.blocks import Blocks, Chunk
from skeif.learners.linear.scatter import scatters, whitening_basis
from skeif.utils.newton import NewtonStep, minimize

# Convergence is quadratic, so the error left after a step this small is far smaller still.
TOLERANCE = 1e-7
# A longer step could leap to where separated rows round to certainty, and go unnoticed there.
LONGEST_STEP = 2.0
# A change in the loss, per unit of weight, that is lost in rounding.
NEGLIGIBLE = 1e-13
# An eigenvalue this far below the largest is rounding error.
FLAT = 1e-14


class Newton(ABC):
    """The penalised loss. A subclass says how the columns are held and a step is solved for."""

    def __init__(self, chunks: list[Chunk], classes: np.ndarray, alpha: float, width: int) -> None:
        """Begin with all `width` slopes at zero."""
        self.chunks = likelihood.coded_chunks(chunks, classes)
        self.weight = sum(chunk.weight.sum() for chunk in chunks)
        self.class_penalty = likelihood.class_penalty(len(classes) - 1, alpha)
        others = np.sum([chunk.y @ chunk.weight for chunk in self.chunks], axis=0)
        reference = sum(chunk.weight[~chunk.y.any(axis=0)].sum() for chunk in self.chunks)
        intercepts = np.log(others / reference)  # the best when every slope is zero
        self.coefficients = np.column_stack([intercepts, np.zeros((len(intercepts), width))])

    @abstractmethod
    def propose(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """The gradient, the Newton step, and whether that step could be solved for in full."""

    @abstractmethod
    def log_odds(self, coefficients: np.ndarray) -> Iterator[tuple[Chunk, np.ndarray]]:
        """Each chunk with its log odds under a stack of coefficients."""

    @abstractmethod
    def slopes(self, coefficients: np.ndarray) -> np.ndarray:
        """The slopes in the units of X."""

    def run(self, enough: float = 0.0) -> bool:
        """Improve the coefficients, and tell whether they reached a maximum of the likelihood.

        Under separation the loss stops falling while some rows' log odds march on. So it is the
        log odds that must converge. For a rough fit, stop once a step gains less than `enough`.
        """
        solved = False

        def propose(_: np.ndarray) -> NewtonStep:
            nonlocal solved
            gradient, step, solved = self.propose()
            gain, (full, move) = -np.vdot(gradient, step), self._try(step)
            length = 0.0 if gain < enough else move
            return NewtonStep(
                step, length, lambda t: full if t == 1 else self._try(t * step)[0], gain
            )

        rounding = NEGLIGIBLE * self.weight
        return (
            minimize(propose, self.coefficients, 200, TOLERANCE, LONGEST_STEP, rounding) and solved
        )

    def _try(self, step: np.ndarray) -> tuple[float, float]:
        """The penalised loss after a step, and the largest relative move in a row's log odds."""
        slopes = self.slopes(self.coefficients + step)
        loss, movement = float(np.vdot(slopes, self.class_penalty @ slopes)) / 2, 0.0
        for chunk, (now, change) in self.log_odds(np.stack([self.coefficients, step])):
            loss += likelihood.log_loss(now + change, chunk.y, chunk.weight)
            movement = max(movement, np.max(np.abs(change) / (5 + np.abs(now))))
        return loss, movement


class WhitenedNewton(Newton):
    """Exact steps in the columns ``(X - centre) @ basis``, where scale and collinearity vanish."""

    def __init__(self, blocks: Blocks, classes: np.ndarray, alpha: float) -> None:
        self.table = blocks.table
        (self.scatter,) = scatters(blocks)
        self.centre = self.scatter.mean
        basis = whitening_basis(self.scatter, len(self.centre), alpha)
        super().__init__(blocks.chunks, classes, alpha, basis.shape[1])
        self.basis = basis * np.sqrt(self.weight)
        self._flat = False
        self._kept_design: np.ndarray | None = None

    def solution(self, origin: np.ndarray | float = 0.0) -> np.ndarray:
        """The intercepts and slopes for ``X - origin``."""
        centred = np.column_stack([self.coefficients[:, 0], self.slopes(self.coefficients)])
        return likelihood.uncentred(centred, self.centre - origin)

    def slopes(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients[:, 1:] @ self.basis.T

    def log_odds(self, coefficients: np.ndarray) -> Iterator[tuple[Chunk, np.ndarray]]:
        return ((chunk, coefficients @ self._design(chunk)) for chunk in self.chunks)

    def propose(self) -> tuple[np.ndarray, np.ndarray, bool]:
        gradient, hessian = self._derivatives()
        # Rows fitted with near certainty drop out of the Hessian. If they were what set the
        # scale, as an outlier does, the columns must be whitened anew for the rows that remain.
        if not self._flat and _least_eigenvalue(self._over_classes(hessian)) < 1e-4:
            self._whiten_again(self._over_classes(hessian))
            gradient, hessian = self._derivatives()
            self._flat = _least_eigenvalue(self._over_classes(hessian)) < FLAT
        step, is_whole = truncated_step(hessian, gradient.ravel())
        return gradient, step.reshape(gradient.shape), is_whole

    def _design(self, chunk: Chunk) -> np.ndarray:
        if self._kept_design is not None:
            return self._kept_design
        x = self.table.take(chunk.rows)
        x -= self.centre
        design = np.ones((1 + self.basis.shape[1], len(x)))
        np.matmul(self.basis.T, x.T, out=design[1:])
        if len(self.chunks) == 1:
            self._kept_design = design
        return design

    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        # Without a penalty the basis may be too large to square, and is not needed.
        penalised = self.basis * self.class_penalty.any()
        ridge = likelihood.with_constant(penalised.T @ penalised)
        ridge[0, 0] = 0.0
        gradient = self.class_penalty @ self.coefficients @ ridge
        hessian = np.kron(self.class_penalty, ridge)
        for chunk in self.chunks:
            design = self._design(chunk)
            chance = likelihood.probabilities(self.coefficients @ design)
            gradient += (chunk.weight * (chance - chunk.y)) @ design.T
            hessian += likelihood.information(design, chance, chunk.weight)
        return gradient, hessian

    def _over_classes(self, hessian: np.ndarray) -> np.ndarray:
        """The design's sums of products, with rows weighted by how uncertain their class is."""
        return np.einsum("kikj->ij", hessian.reshape(self.coefficients.shape * 2))

    def _whiten_again(self, products: np.ndarray) -> None:
        """Change the centre and basis, and the coefficients with them, but not the model."""
        total, shift = 0.0, np.zeros_like(self.centre)
        for chunk, log_odds in self.log_odds(self.coefficients):
            chance = likelihood.probabilities(log_odds)
            curvature = chunk.weight * (chance * (1 - chance)).sum(axis=0)
            total += curvature.sum()
            shift += curvature @ (self.table.take(chunk.rows) - self.centre)
        centre = self.centre + shift / total
        self.coefficients[:, 0] += self.slopes(self.coefficients) @ (centre - self.centre)

        mean = products[0, 1:] / total
        values, vectors = np.linalg.eigh(products[1:, 1:] / total - np.outer(mean, mean))
        deviation = np.sqrt(np.maximum(values, FLAT * max(1.0, values[-1])))
        self.coefficients[:, 1:] = self.coefficients[:, 1:] @ vectors * deviation
        self.centre, self.basis, self._kept_design = centre, self.basis @ vectors / deviation, None


def truncated_step(hessian: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, bool]:
    """The step in the directions that are not flat, and whether those are all."""
    values, vectors = np.linalg.eigh(hessian)
    curved = values > FLAT * values[-1]
    step = -vectors[:, curved] @ (gradient @ vectors[:, curved] / values[curved])
    return step, bool(curved.all())


def _least_eigenvalue(matrix: np.ndarray) -> float:
    """As a share of the largest."""
    values = np.linalg.eigvalsh(matrix)
    return values[0] / values[-1]
