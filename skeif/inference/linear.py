"""Read the weights of a linear map of a vector's entries."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skeif.utils.arrays import Array


def read_weights(
    weights: Any, labels: Sequence[Hashable], position: Callable[[Hashable], int], on_left: bool
) -> tuple[Array, list[Hashable] | None]:
    """Weights of shape (k,) or (m, k) in the order of `labels`, and the labels of the m sums.

    A Series or a DataFrame is matched by label, and an entry that it leaves out has no weight.
    """
    try:
        matrix = np.asarray(weights.toarray() if sparse.issparse(weights) else weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"The weights of @ must be numbers in an array, a list, a Series or a DataFrame; got "
            f"a {type(weights).__name__} that is not. To weight by label, use pandas.Series(weights)."
        ) from error
    if not np.isfinite(matrix).all():
        raise ValueError("The weights of @ have missing or infinite values. Use 0 for no weight.")
    given, matrix = matrix.shape, matrix if on_left else matrix.T
    if isinstance(weights, pd.Series | pd.DataFrame):
        *sums, entries = weights.axes if on_left else weights.axes[::-1]
        if any(axis.has_duplicates for axis in weights.axes):
            raise ValueError("The weights of @ have a label twice. Give each label once.")
        try:
            positions = [position(label) for label in entries.tolist()]
        except KeyError as error:
            raise ValueError(
                f"The weights of @ are matched by label. {error.args[0]} To match them by "
                "position, pass weights.to_numpy()."
            ) from None
        aligned = np.zeros((*matrix.shape[:-1], len(labels)))
        aligned[..., positions] = matrix
        return aligned, sums[0].tolist() if sums else None
    if matrix.ndim not in (1, 2) or matrix.shape[-1] != len(labels):
        size = len(labels)
        raise ValueError(
            f"The weights of @ have shape {given}, but the estimate has {size} entries. Give shape "
            f"({size},) for one sum, or {f'(m, {size})' if on_left else f'({size}, m)'} for m sums."
        )
    return matrix, None


def null_of_sums(weights: Array, nulls: Array) -> Array:
    """Zero for a sum of effects, and for a contrast, whose weights cancel. NaN for a level."""
    effects = ((weights == 0) | (nulls == 0)).all(axis=-1)
    cancel = np.abs(weights.sum(axis=-1)) <= 1e-12 * np.abs(weights).sum(axis=-1)
    return np.where(effects | cancel, 0.0, np.nan)
