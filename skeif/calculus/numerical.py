"""The influence function as a numerical Gateaux derivative toward each row."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from skeif.utils.arrays import Array

# A row's weight moves by this share of itself, so that every weight stays positive.
STEP = 0.002


def gateaux(functional: Callable[[Any, Array], Any], data: Any) -> Array:
    """Each row's derivative of a functional toward a point mass at that row.

    φ(o) = d/dt ψ((1 − t)P + tδ_o) at t = 0, where P gives each row the weight 1/n. Use it to
    check an influence function that was derived by hand.

    Parameters
    ----------
    functional : callable (data, weights) -> float
        The estimand under the distribution that gives each row its weight. The weights are
        positive and sum to 1. It is called four times per row, and must be smooth in the weights:
        a sample quantile is not.
    data : array, data frame, or a tuple or mapping of them
        Handed to `functional` untouched. A tuple or a mapping holds columns of equal length.

    Returns
    -------
    array of shape (n,)
        Or (n, k), for a functional that returns k numbers.

    Examples
    --------
    >>> gateaux(lambda y, weights: weights @ y, np.array([1.0, 2.0, 6.0])).round(6)
    array([-2., -1.,  3.])
    """
    if not callable(functional):
        raise TypeError(f"functional must be a function of (data, weights), got {functional!r}.")
    n = _count_rows(data)
    step = STEP / n

    def toward(row: int, t: float) -> Array:
        weights = np.full(n, (1 - t) / n)
        weights[row] += t
        value = np.array(functional(data, weights), dtype=float)
        if value.ndim > 1 or not np.isfinite(value).all():
            raise ValueError(
                f"functional must return a finite number or a vector of them, but gave {value!r} "
                f"when the weight of row {row} was moved."
            )
        return value

    def slope(row: int) -> Array:
        near, far = (toward(row, t) - toward(row, -t) for t in (step, 2 * step))
        # Richardson's extrapolation of two central differences: the error is of order step⁴.
        return (8 * near - far) / (12 * step)

    return np.array([slope(row) for row in range(n)])


def _count_rows(data: Any) -> int:
    parts = data.values() if isinstance(data, Mapping) else data if isinstance(data, tuple) else ()
    try:
        counts = {_count_rows(part) for part in parts if part is not None} or {
            data.shape[0] if hasattr(data, "shape") else len(data)
        }
    except (TypeError, IndexError):
        raise TypeError(
            "data must be an array, a data frame, or a tuple or mapping of them with one entry "
            "per row. Keep other values inside the functional."
        ) from None
    if len(counts) > 1 or 0 in counts:
        raise ValueError(
            f"data must have rows, and as many in each of its parts; found {sorted(counts)}."
        )
    return counts.pop()
