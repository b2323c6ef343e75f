"""What is to be predicted: targets, weights and clusters, under squared error or log loss."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit


@dataclass
class Response:
    """A standardised or 0/1 target. Weights have mean 1; `groups` are codes from 0, or None."""

    y: np.ndarray
    weight: np.ndarray
    groups: np.ndarray | None
    binary: bool

    def take(self, rows: np.ndarray) -> "Response":
        groups = (
            None if self.groups is None else np.unique(self.groups[rows], return_inverse=True)[1]
        )
        return Response(self.y[rows], self.weight[rows], groups, self.binary)

    def mean(self, margin: np.ndarray) -> np.ndarray:
        return expit(margin) if self.binary else margin

    def gradient(self, margin: np.ndarray) -> np.ndarray:
        """Each row's gradient of the log likelihood in its margin."""
        return self.weight * (self.y - self.mean(margin))

    def slopes(
        self, margin: np.ndarray, rows: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's gradient and curvature of the log likelihood in its margin."""
        mean, weight = self.mean(margin), self.weight[rows]
        curvature = weight * np.maximum(mean * (1 - mean), 1e-6) if self.binary else weight
        return weight * (self.y[rows] - mean), curvature

    def loss(self, margin: np.ndarray) -> np.ndarray:
        """Each row's weighted deviance."""
        if self.binary:
            return 2 * self.weight * np.logaddexp(0, (1 - 2 * self.y) * margin)
        return self.weight * (self.y - margin) ** 2

    @property
    def constant_margin(self) -> float:
        mean = np.average(self.y, weights=self.weight)
        return float(np.log(mean + 1e-9) - np.log(1 - mean + 1e-9) if self.binary else mean)

    @property
    def information(self) -> float:
        """The total curvature at the best constant."""
        return float(self.slopes(np.array(self.constant_margin))[1].sum())

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum the last axis within clusters."""
        return values if self.groups is None else (self._membership @ values.T).T

    @cached_property
    def _membership(self) -> sparse.csr_array:
        n = len(self.y)
        return sparse.csr_array((np.ones(n, np.float32), (self.groups, np.arange(n))))
