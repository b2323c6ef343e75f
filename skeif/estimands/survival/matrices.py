"""A nuisance whose output is a matrix, such as rows by times."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from skeif.crossfit.fitted import Fitted
from skeif.crossfit.nuisance import Reader
from skeif.utils.arrays import Array


def matrix_outputs(columns: Sequence[str], compute: Callable[[Fitted], Array]) -> dict[str, Reader]:
    """`outputs` that store a matrix as `columns` of `predictions_`, and compute it once per fold."""
    return {name: partial(_column, tuple(columns), compute, j) for j, name in enumerate(columns)}


def _column(
    columns: tuple[str, ...], compute: Callable[[Fitted], Array], position: int, fitted: Fitted
) -> Array:
    matrix = fitted.once(columns, lambda: np.asfortranarray(compute(fitted)))
    if matrix.shape != (wanted := (len(fitted.rows), len(columns))):
        raise ValueError(f"its predictions have shape {matrix.shape}, where {wanted} is needed.")
    return matrix[:, position]
