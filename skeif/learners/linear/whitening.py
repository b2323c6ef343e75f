"""Find uncorrelated combinations of the columns, leaving out what collinearity makes redundant."""

import numpy as np
from scipy import linalg

from skeif.learners.linear.scatter import Scatter

EPSILON = np.finfo(float).eps
# A singular value this far below the largest is the decomposition's own rounding error.
RANK_TOLERANCE = 1e-13


def varies(deviation: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Whether each column's standard deviation is more than the rounding of a constant."""
    return deviation > 32 * EPSILON * np.abs(mean)


def whitening_basis(scatter: Scatter, n_columns: int, alpha: float) -> np.ndarray:
    """A matrix B, with a row per column of X, such that ``B.T @ (scatter + alpha I) @ B = I``.

    Slopes are sought in the span of B. Where collinearity leaves many that fit equally well, that
    span holds the shortest, which is scikit-learn's choice and the limit of ridge regression.
    """
    root, mean = scatter.root[:, :n_columns], scatter.mean[:n_columns]
    length = np.hypot.reduce(root, axis=0, initial=0.0)
    live = varies(length / np.sqrt(scatter.weight), mean)
    if not live.any():
        return np.zeros((n_columns, 0))
    root = root[:, live]
    # How much of each column may be only the rounding of its values.
    rounding = 4 * EPSILON * np.abs(mean[live]) * np.sqrt(scatter.weight)

    if scatter.n_rows <= live.sum():
        # With so many columns, nothing of size p by p is formed.
        singular, directions, real = _singular_directions(root, rounding)
        live_basis = directions[:, real] / np.hypot(singular[real], np.sqrt(alpha))
    else:
        # Standardised, so that the units of a column cannot decide whether it is redundant.
        scale = np.hypot(length[live], np.sqrt(alpha))
        if alpha > 0:
            root = np.vstack([root, np.sqrt(alpha) * np.eye(len(scale))])
        root = root / scale
        singular, directions, real = _singular_directions(root, rounding / scale)
        live_basis = directions[:, real] / singular[real]
        if not real.all():
            live_basis = _shortest(live_basis, directions[:, ~real], root, scale)
        live_basis = live_basis / scale[:, None]

    basis = np.zeros((n_columns, live_basis.shape[1]))
    basis[live] = live_basis
    return basis


def projected(
    coefficients: np.ndarray, scatter: Scatter, basis: np.ndarray, alpha: float, centre: np.ndarray
) -> np.ndarray:
    """Intercepts and slopes for ``X - centre``, less what a set's own rows say nothing about."""
    slopes, root = coefficients[:, 1:], scatter.root
    kept = (slopes @ root.T @ (root @ basis) + alpha * slopes @ basis) @ basis.T
    return np.column_stack([coefficients[:, 0] + (slopes - kept) @ (scatter.mean - centre), kept])


def _singular_directions(
    root: np.ndarray, rounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Singular values, their directions as columns, and which are more than rounding error."""
    _, singular, transposed = np.linalg.svd(root, full_matrices=False)
    noise = RANK_TOLERANCE * singular[0] + np.hypot.reduce(transposed * rounding, axis=1, initial=0)
    return singular, transposed.T, singular > noise


def _shortest(
    basis: np.ndarray, null: np.ndarray, root: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Slide a standardised basis along the null space until it is shortest in the units of X."""
    # In echelon form each relation names only its own columns. What it has in the others is
    # rounding error, which a column in tiny units would magnify.
    pivots = linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
    relations = np.linalg.solve(null[pivots].T, null.T).T
    relations[np.abs(relations) < 1e-10] = 0.0
    relations /= np.abs(relations / scale[:, None]).max(axis=0)
    involved = relations.any(axis=1)
    units = scale[involved, None]
    amounts = np.linalg.lstsq(relations[involved] / units, basis[involved] / units, rcond=None)[0]
    slide = relations @ amounts
    # A relation that holds only to rounding must not be leant on until the fit changes.
    return basis - slide if np.abs(root @ slide).max(initial=0.0) < 1e-7 else basis
