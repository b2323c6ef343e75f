"""Checks of the arguments that several learners take."""

import numpy as np
from numpy.typing import ArrayLike


def one_per_row(values: np.ndarray, name: str, count: int) -> np.ndarray:
    if values.shape != (count,):
        raise ValueError(
            f"{name} must have one value for each of the {count} rows of X; its shape is "
            f"{values.shape}."
        )
    return values


def checked_weights(sample_weight: ArrayLike | None, count: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(count)
    weights = one_per_row(np.asarray(sample_weight, dtype=float), "sample_weight", count)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative.")
    if not weights.any():
        raise ValueError("sample_weight is zero for all rows. Give some rows a positive weight.")
    return weights
