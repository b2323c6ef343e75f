"""Eight designs in which the effect changes sign. No part of skeif was tuned on any of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

ROWS, NEW_ROWS, COLUMNS = 1000, 10_000, 6
Curve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Design:
    """Functions of the columns x[0], x[1], ..., which are standard normal or uniform on (0, 1)."""

    baseline: Curve
    propensity: Curve
    effect: Curve
    uniform: bool = False
    binary: bool = False

    def covariates(self, n, rng):
        return rng.random((n, COLUMNS)) if self.uniform else rng.standard_normal((n, COLUMNS))

    def draw(self, seed):
        """X, y and the treatment; then new rows and their true effects."""
        rng = np.random.default_rng(seed)
        X, new = self.covariates(ROWS, rng), self.covariates(NEW_ROWS, rng)
        treatment = rng.binomial(1, self.propensity(X.T))
        mean = self.baseline(X.T) + (treatment - 0.5) * self.effect(X.T)
        y = 1.0 * rng.binomial(1, mean) if self.binary else mean + rng.standard_normal(ROWS)
        return (X, y, treatment), new, self.effect(new.T)


def _coin(x):
    return np.full(x.shape[1], 0.5)


DESIGNS = {
    "linear": Design(
        lambda x: x[0] + 0.5 * x[1] - 0.5 * x[2],
        lambda x: expit(0.5 * x[0] - 0.5 * x[2]),
        lambda x: 0.2 + 0.6 * x[0] - 0.4 * x[3],
    ),
    "hard confounding": Design(
        lambda x: np.sin(np.pi * x[0] * x[1]) + 2 * (x[2] - 0.5) ** 2 + x[3] + 0.5 * x[4],
        lambda x: np.clip(np.sin(np.pi * x[0] * x[1]), 0.1, 0.9),
        lambda x: x[0] + x[1] - 1,
        uniform=True,
    ),
    "kinks": Design(
        lambda x: np.maximum(np.maximum(x[0] + x[1], x[2]), 0) + np.maximum(x[3] + x[4], 0),
        _coin,
        lambda x: x[0] + np.logaddexp(0, x[1]) - 0.5,
    ),
    "unrelated arms": Design(
        lambda x: (np.maximum(x[0] + x[1] + x[2], 0) + np.maximum(x[3] + x[4], 0)) / 2,
        lambda x: 1 / (1 + np.exp(-x[0]) + np.exp(-x[1])),
        lambda x: np.maximum(x[0] + x[1] + x[2], 0) - np.maximum(x[3] + x[4], 0),
    ),
    "corner": Design(
        lambda x: x[2] + np.sin(2 * x[0]),
        lambda x: expit(0.5 * x[2]),
        lambda x: 1.5 * (x[0] > -0.3) * (x[1] > 0) - 0.5,
    ),
    "soft steps": Design(
        lambda x: 2 * x[2] - 1,
        _coin,
        lambda x: (1 + expit(20 * (x[0] - 1 / 3))) * (1 + expit(20 * (x[1] - 1 / 3))) - 2.8,
        uniform=True,
    ),
    "wave": Design(
        lambda x: x[1] ** 2 / 2 + x[2],
        lambda x: np.full(x.shape[1], 0.3),
        lambda x: np.sin(2 * x[0]) + 0.3 * x[1],
    ),
    "binary outcome": Design(
        lambda x: 0.25 + 0.5 * expit(x[0] + x[1]),
        lambda x: expit(0.5 * x[1]),
        lambda x: 0.05 + 0.25 * np.tanh(x[2] - 0.5 * x[0]),
        binary=True,
    ),
}


def errors(truth, treated, effects=None):
    """The rule's regret, which is what the best rule gains over it, and the effects' error."""
    return {
        "regret": float(np.mean(np.maximum(truth, 0) - treated * truth)),
        "squared_error": np.nan if effects is None else float(np.mean((effects - truth) ** 2)),
    }
