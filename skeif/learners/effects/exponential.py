"""An outcome whose causes multiply: c + k · exp(x′β), as for spending or counts.

Splines and trees level off in the long tail of such an outcome. Their error there, which is small
beside the outcome, can be most of the error in an effect.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skeif.utils.arrays import Array

BENDS = np.outer([-1, 1], [0.2, 0.35, 0.5, 0.7, 1.0]).ravel()
# A bend must lower a line's squared error by this many times the noise's variance.
LEAST_GAIN = 20
STEPS, ROWS_PER_COLUMN = 12, 8
# How far the index may go beyond those of the training rows.
REACH = 1.0


@dataclass(frozen=True, eq=False)
class Exponential:
    """The fitted curve, with its leave-one-out squared error in `loss`."""

    centre: Array
    slopes: Array
    offset: float
    factor: float
    highest: float
    loss: float

    @classmethod
    def fit(cls, X: Array, y: Array, weights: Array) -> Self | None:
        """Gauss and Newton's steps with a ridge, or None if a line does about as well."""
        count, width = X.shape
        if not width or count < ROWS_PER_COLUMN * (width + 2):
            return None
        root = np.sqrt(weights / weights.mean())
        centre, scale = X.mean(axis=0), np.where(np.ptp(X, axis=0), X.std(axis=0), np.inf)
        Z = (X - centre) / scale

        def line(column: Array) -> tuple[Array, float]:
            design = np.column_stack([root, root * column])
            coef = np.linalg.solve(design.T @ design + 1e-9 * np.eye(2), design.T @ (root * y))
            return coef, float(np.mean((root * y - design @ coef) ** 2))

        weighted = root[:, None] * Z
        gram = weighted.T @ weighted + np.eye(width)
        slopes = np.linalg.solve(gram, weighted.T @ (root * (y - y.mean())))
        if not (spread := (Z @ slopes).std()):
            return None
        index = Z @ slopes / spread
        losses = [line(np.exp((bend * index).clip(max=20)))[1] for bend in BENDS]
        if count * (line(index)[1] - min(losses)) <= LEAST_GAIN * min(losses):
            return None

        slopes *= BENDS[np.argmin(losses)] / spread
        for left in range(STEPS, -1, -1):
            curve = np.exp((Z @ slopes).clip(max=20))
            (offset, factor), noise = line(curve)
            residual = root * (y - offset - factor * curve)
            jacobian = np.column_stack([root, root * curve, factor * curve[:, None] * weighted])
            penalty = np.r_[0, 0, np.full(width, noise / np.mean(slopes**2))]
            inverse = np.linalg.pinv(jacobian.T @ jacobian + np.diag(penalty), hermitian=True)
            step = (inverse @ (jacobian.T @ residual - penalty * np.r_[0, 0, slopes]))[2:]
            size = np.abs(Z @ step).max()
            if size < 0.01 or not left:
                break
            slopes = slopes + step / max(size, 1)
        leverage = ((jacobian @ inverse) * jacobian).sum(axis=1).clip(max=0.9)
        loss = float(np.mean((residual / (1 - leverage)) ** 2))
        return cls(centre, slopes / scale, offset, factor, (Z @ slopes).max() + REACH, loss)

    def predict(self, X: Array) -> Array:
        index = ((X - self.centre) @ self.slopes).clip(max=self.highest)
        return np.asarray(self.offset + self.factor * np.exp(index))
