"""Array types, and the few computations on plain arrays that several rooms share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # floats
Positions = NDArray[np.integer]
Mask = NDArray[np.bool_]


def effective_size(weights: Array, groups: Positions | None = None) -> float:
    """Kish's effective number of rows, or of the clusters that `groups` codes."""
    weights = weights if groups is None else np.bincount(groups, weights)
    weights = weights / weights.max()  # the squares of inverse probabilities can overflow
    return float(weights.sum() ** 2 / (weights @ weights))


def two_values(values: np.ndarray) -> tuple[float, float] | None:
    """The lower and upper value of a binary column, or None for any other. Ignores NaN."""
    head = values[:64]
    if len(np.unique(head[head == head])) > 2:  # settles most columns without a full pass
        return None
    values = values[values == values]
    if not len(values):
        return None
    lower, upper = values.min(), values.max()
    if lower == upper or not ((values == lower) | (values == upper)).all():
        return None
    return float(lower), float(upper)


def binary_limits(values: Array) -> tuple[float, float] | None:
    """The two values of a binary column. A few rows of any measurement may show only two."""
    limits = two_values(values)
    return limits if limits == (0, 1) or len(values) >= 30 else None


def is_constant(target: np.ndarray, rows: Mask | None) -> bool:
    for stop in (1000, None):  # a few rows usually settle it
        values = target[:stop] if rows is None else target[:stop][rows[:stop]]
        if len(values) and values.min() < values.max():
            return False
    return True


def pick(options: list[Array], codes: np.ndarray) -> Array:
    """For each row, the entry of the option that its code names."""
    picked = options[0]
    for code, option in enumerate(options[1:], start=1):
        picked = np.where(codes == code, option, picked)
    return picked


def round_steps(lower: float, upper: float, count: int) -> list[float]:
    """About `count` even steps within two ends, of 1, 2, 2.5 or 5 times a power of ten."""
    if not upper > lower:
        return [float(lower)]
    wanted = (upper - lower) / (count - 1)
    power = int(np.floor(np.log10(wanted)))
    digits = min((10, 20, 25, 50, 100), key=lambda d: abs(np.log(d * 10.0 ** (power - 1) / wanted)))
    step = digits * 10.0 ** (power - 1)
    first, last = int(np.ceil(lower / step - 1e-9)), int(np.floor(upper / step + 1e-9))
    # Read from text, since 3 · 0.1 is not the float 0.3.
    return [float(f"{digits * multiple}e{power - 1}") for multiple in range(first, last + 1)]
