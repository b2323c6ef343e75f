"""The columns' mean and scatter in each training set, from one pass, and their whitening."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from skeif.learners.linear.blocks import Blocks

# Sums of products lose digits in proportion to 1 / (least eigenvalue of the correlations).
# Down to this eigenvalue, about ten are left.
LEAST_EIGENVALUE = 1e-6
EPSILON = np.finfo(float).eps
# A singular value this far below the largest is the decomposition's own rounding error.
RANK_TOLERANCE = 1e-13


class Scatter(NamedTuple):
    """``root.T @ root`` is the weighted sum of products of the columns about their mean.

    Where y is the last column, its own sum of squares is not kept: no fit needs it.
    """

    n_rows: int
    weight: float
    mean: np.ndarray
    root: np.ndarray


class _Centre(NamedTuple):
    """A chunk's mean is ``origin + shift``; apart, they keep the digits of a far-off column."""

    block: int
    weight: float
    origin: np.ndarray
    shift: np.ndarray


def scatters(blocks: Blocks, *, with_y: bool = False) -> list[Scatter]:
    """The scatter of X, or of X and y side by side, in each set.

    Sums of products are tried first. They square the condition number, so a set with collinear,
    far-off or extreme columns is done again by QR decomposition, which does not, but which takes
    six times as long for 100,000 rows.
    """
    n_columns = blocks.table.n_columns
    block_sizes = np.zeros(blocks.n_blocks, dtype=int)
    for chunk in blocks.chunks:
        block_sizes[chunk.block] += len(chunk.rows)
    sizes = blocks.member @ block_sizes

    found: dict[int, Scatter] = {}
    if sizes.max() > n_columns:
        with np.errstate(all="ignore"):
            centres, products = _sum_products(blocks, with_y)
            for index, member in enumerate(blocks.member):
                weight, mean, between = _pool(centres, member)
                matrix = products[member].sum(axis=0) + between.T @ between
                root = _safe_root(matrix, weight, mean, n_columns)
                if root is not None:
                    found[index] = Scatter(sizes[index], weight, mean, root)

    left = [index for index in range(blocks.n_sets) if index not in found]
    if left:
        centres, roots = _decompose(blocks, with_y)
        for index in left:
            member = blocks.member[index]
            weight, mean, between = _pool(centres, member)
            within = [root for block in np.flatnonzero(member) for root in roots[block]]
            found[index] = Scatter(sizes[index], weight, mean, _triangle([*within, between]))
    return [found[index] for index in range(blocks.n_sets)]


def _sum_products(blocks: Blocks, with_y: bool) -> tuple[list[_Centre], np.ndarray]:
    """Each chunk's mean, and each block's sums of products about its chunks' means."""
    p = blocks.table.n_columns
    centres, products = [], np.zeros((blocks.n_blocks, p + with_y, p + with_y))
    buffer = blocks.table.buffer()
    for chunk in blocks.chunks:
        x, weight = blocks.table.take(chunk.rows, buffer), np.ascontiguousarray(chunk.weight)
        total = weight.sum()
        mean = weight @ x / total
        x -= mean
        if with_y:
            mean = np.append(mean, weight @ chunk.y / total)
            y = chunk.y - mean[p]
            products[chunk.block, :p, p] += (weight * y) @ x
            products[chunk.block, p, p] += (weight * y) @ y
        if blocks.is_weighted:
            x *= np.sqrt(weight)[:, None]
        products[chunk.block, :p, :p] += x.T @ x
        centres.append(_Centre(chunk.block, total, mean, np.zeros_like(mean)))
    return centres, products


def least_eigenvalue(weight: float, mean: np.ndarray, scale: np.ndarray) -> float:
    """That of the columns' correlations, down to which their sums of products are accurate."""
    # The chunks' means are rounded too, the more so the farther they lie from zero.
    offset = np.max(np.abs(mean) * np.sqrt(weight) / scale)
    return float(LEAST_EIGENVALUE * max(1, offset / 10))


def _safe_root(matrix: np.ndarray, weight: float, mean: np.ndarray, p: int) -> np.ndarray | None:
    """The Cholesky root of the scatter, or None if rounding may have spoilt it."""
    scale = np.sqrt(np.diag(matrix))
    # Below this scale the squares underflow.
    if not np.isfinite(matrix).all() or scale.min() < 1e-140:
        return None
    correlation = matrix / scale / scale[:, None]
    least = least_eigenvalue(weight, mean, scale)
    try:  # it fails if an eigenvalue is smaller, and costs a tenth of finding them
        np.linalg.cholesky(correlation[:p, :p] - least * np.eye(p))
    except np.linalg.LinAlgError:
        return None
    lower = np.linalg.cholesky(correlation[:p, :p])
    if len(scale) == p:
        return lower.T * scale
    y_part = linalg.solve_triangular(lower, correlation[:p, p], lower=True, check_finite=False)
    return np.column_stack([lower.T, y_part]) * scale


def _decompose(blocks: Blocks, with_y: bool) -> tuple[list[_Centre], list[list[np.ndarray]]]:
    """Each chunk's mean, and for each block some matrices that stack to a root of its scatter."""
    centres = []
    roots: list[list[np.ndarray]] = [[] for _ in range(blocks.n_blocks)]
    for chunk in blocks.chunks:
        x = blocks.table.take(chunk.rows)
        blocks.table.require_finite(x)
        values = np.column_stack([x, chunk.y]) if with_y else x
        # Measured from a real row, a constant column is exactly zero.
        origin = values[chunk.weight.argmax()].copy()
        design = np.ones((len(values), 1 + len(origin)), order="F")
        np.subtract(values, origin, out=design[:, 1:])
        design *= np.sqrt(chunk.weight)[:, None]
        # Taking the constant first is what centres the other columns.
        upper = _triangle([design])
        shift, root = upper[0, 1:] / upper[0, 0], upper[1:, 1:]
        centres.append(_Centre(chunk.block, chunk.weight.sum(), origin, shift))
        stack = roots[chunk.block]
        stack.append(root)
        if sum(map(len, stack)) > 8 * root.shape[1]:
            stack[:] = [_triangle(stack)]
    return centres, roots


def _pool(centres: list[_Centre], member: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """A set's weight and mean, and a root of the scatter between its chunks."""
    own = [centre for centre in centres if member[centre.block]]
    weights = np.array([centre.weight for centre in own])
    origin = own[weights.argmax()].origin
    means = np.array([centre.origin for centre in own]) - origin + [centre.shift for centre in own]
    shift = weights @ means / weights.sum()
    return weights.sum(), origin + shift, np.sqrt(weights)[:, None] * (means - shift)


def add_scatters(totals: dict[int, Scatter], found: dict[int, Scatter]) -> None:
    """Add a part's by Chan, Golub and LeVeque's update. On roots it squares no condition number."""
    for index, new in found.items():
        if (old := totals.get(index)) is None:
            totals[index] = new
        else:
            weight, gap = old.weight + new.weight, new.mean - old.mean
            root = _triangle([old.root, new.root, np.sqrt(old.weight * new.weight / weight) * gap])
            mean = old.mean + new.weight / weight * gap
            totals[index] = Scatter(old.n_rows + new.n_rows, weight, mean, root)


def _triangle(stack: list[np.ndarray]) -> np.ndarray:
    """The R of the stacked matrices' QR decomposition: the same sums of products in few rows."""
    return np.asarray(np.linalg.qr(np.vstack(stack), mode="r"))


def varies(deviation: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Whether each column's standard deviation is more than the rounding of a constant."""
    return deviation > 32 * EPSILON * np.abs(mean)


def whitening_basis(scatter: Scatter, n_columns: int, alpha: float) -> np.ndarray:
    """A matrix B, with a row per column of X, such that ``B.T @ (scatter + alpha I) @ B = I``.

    Its combinations of the columns are uncorrelated, and leave out what collinearity makes redundant.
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
