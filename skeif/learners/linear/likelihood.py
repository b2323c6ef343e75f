"""The logistic likelihood and its derivatives, for two classes or more.

Arrays have the rows of the data on their last axis, along which numpy is fastest. The first
class is the reference and is left out: ``log_odds[k]`` compares class k + 1 with it, and
``outcome[k]`` marks the rows of class k + 1. Coefficients have one row for each such class, with
the intercept first.
"""

from itertools import combinations_with_replacement

import numpy as np

from skeif.learners.linear.blocks import Chunk


def coded_chunks(chunks: list[Chunk], classes: np.ndarray) -> list[Chunk]:
    """The chunks, with y turned into the outcome's indicators."""
    return [chunk._replace(y=chunk.y == classes[1:, None]) for chunk in chunks]


def null_log_odds(chunks: list[Chunk]) -> np.ndarray:
    """The best intercepts when every slope is zero."""
    others = np.sum([chunk.y @ chunk.weight for chunk in chunks], axis=0)
    return np.log(others / sum(chunk.weight[~chunk.y.any(axis=0)].sum() for chunk in chunks))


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
