"""The TMLE fluctuations: move a regression until its residuals satisfy a score equation."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from skeif.exceptions import warn
from skeif.utils.arrays import Array, Mask

__all__ = ["fluctuate"]

EDGE = 1e-9  # keeps the logit of a prediction of 0 or 1 finite
LONGEST_STEP = 80.0  # on the logit scale: carries any prediction to the other end
TOLERANCE = 1e-12


def fluctuate(
    prediction: Array,
    target: Array,
    weights: Array,
    directions: Array | None = None,
    bounds: tuple[float, float] | None = None,
) -> Array:
    """Move `prediction` until Σ weights · directions · (target − moved) = 0.

    Parameters
    ----------
    prediction, target : arrays of shape (n,)
    weights : array of shape (n,)
        Not negative. Rows of weight zero are moved but not fitted, and their target may be NaN.
    directions : array of shape (n,) or (n, d), optional
        The path is linear in these. By default an intercept.
    bounds : (lower, upper), optional
        The target's range. With it the path is logistic, and stays inside the range.

    Returns
    -------
    array of shape (n,)
        The moved prediction, for every row.
    """
    fitted = weights > 0
    weights, target = weights[fitted] / weights.sum(), target[fitted]
    if directions is None:
        if bounds is None:
            return prediction + weights @ (target - prediction[fitted])
        if target[0] in bounds and (target == target[0]).all():  # the path's limit
            return np.full(len(prediction), target[0])
        basis = np.ones((len(prediction), 1))
    else:
        basis = _orthonormal(directions.reshape(len(prediction), -1), fitted, weights)
    if bounds is None:
        return prediction + basis @ (basis[fitted].T @ (weights * (target - prediction[fitted])))
    lower, span = bounds[0], bounds[1] - bounds[0]
    offset = logit(np.clip((prediction - lower) / span, EDGE, 1 - EDGE))
    step = _logistic_step(offset[fitted], (target - lower) / span, weights, basis[fitted])
    return lower + span * expit(offset + basis @ step)


def _orthonormal(directions: Array, fitted: Mask, weights: Array) -> Array:
    """The same paths in a basis that is orthonormal under the weights, without repeats."""
    scaled = directions[fitted] * np.sqrt(weights)[:, None]
    norms = np.linalg.norm(scaled, axis=0)
    norms[norms == 0] = 1
    _, singular, rotation = np.linalg.svd(scaled / norms, full_matrices=False)
    kept = singular > 1e-10
    return (directions / norms) @ (rotation[kept].T / singular[kept])


def _logistic_step(offset: Array, target: Array, weights: Array, basis: Array) -> Array:
    """Newton's method with an exact line search, which copes with offsets at the edges."""
    step = np.zeros(basis.shape[1])
    for _ in range(200):
        position = offset + basis @ step
        moved = expit(position)
        score = basis.T @ (weights * (target - moved))
        if np.abs(score).max(initial=0) < TOLERANCE:
            return step
        curvature = (basis.T * (weights * moved * (1 - moved))) @ basis
        heading = np.linalg.solve(curvature + 1e-14 * np.eye(len(step)), score)
        heading /= np.abs(basis @ heading).max()
        line = (position, basis @ heading, target, weights)
        if _slope(LONGEST_STEP, *line) >= 0:
            step += LONGEST_STEP * heading
        elif _slope(0.0, *line) > 0:
            step += brentq(_slope, 0, LONGEST_STEP, args=line, xtol=1e-14) * heading
        else:
            return step  # rounding hides any further gain
    if np.abs(score).max() > 1e-7:
        warn("The TMLE fluctuation did not converge. Compare with method='one_step'.")
    return step


def _slope(length: float, position: Array, heading: Array, target: Array, weights: Array) -> float:
    return float((weights * heading) @ (target - expit(position + length * heading)))
