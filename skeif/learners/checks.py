"""Checks of the arguments that several learners take."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, column_or_1d
from sklearn.utils.validation import validate_data


class AnyTable(BaseEstimator):
    """A learner whose X may be sparse, and may hold text and gaps."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        return tags

    def _check_columns(self, X: Any, names: list[Any], reset: bool) -> None:
        """Note the columns, or unless `reset` compare them with those of `fit`."""
        if 0 in X.shape:
            raise ValueError(f"X needs at least one row and one column; its shape is {X.shape}.")
        # scikit-learn refuses mixed and repeated names; such columns match by position.
        is_plain = all(type(name) is str for name in names) and len(set(names)) == len(names)
        shown = X if is_plain else sparse.coo_array(X.shape)
        validate_data(self, shown, reset=reset, skip_check_array=True)


def one_per_row(values: np.ndarray, name: str, count: int) -> np.ndarray:
    if values.shape != (count,):
        raise ValueError(
            f"{name} must have one value for each of the {count} rows of X; its shape is "
            f"{values.shape}."
        )
    return values


def checked_target(learner: Any, y: ArrayLike | None, count: int) -> np.ndarray:
    if y is None:
        name = type(learner).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")
    return one_per_row(column_or_1d(y, warn=True), "y", count)


def checked_weights(sample_weight: ArrayLike | None, count: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(count)
    weights = one_per_row(np.asarray(sample_weight, dtype=float), "sample_weight", count)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and not negative.")
    if not weights.any():
        raise ValueError("sample_weight is zero for all rows. Give some rows a positive weight.")
    return weights


def weight_shares(sample_weight: ArrayLike | None, count: int) -> np.ndarray:
    """Checked weights that sum to 1."""
    weights = checked_weights(sample_weight, count)
    return weights / weights.sum()
