"""The TMLE fluctuations: move a regression until its residuals satisfy a score equation."""

import numpy as np
from scipy.special import expit, logit

from skeif.exceptions import warn
from skeif.utils.arrays import Array, Mask
from skeif.utils.newton import NewtonStep, minimize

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
    """The coefficients of a logistic regression with an offset."""

    def score(point: Array) -> Array:
        return basis.T @ (weights * (target - expit(offset + basis @ point)))

    def loss(position: Array) -> float:
        return weights @ (np.logaddexp(0, position) - target * position)

    def propose(point: Array) -> NewtonStep | None:
        position, pull = offset + basis @ point, score(point)
        if np.abs(pull).max(initial=0) < TOLERANCE:
            return None
        curvature = (basis.T * (weights * expit(position) * expit(-position))) @ basis
        change = np.linalg.solve(curvature + 1e-14 * np.eye(len(point)), pull)
        move, gain = basis @ change, float(pull @ change)
        return NewtonStep(change, np.abs(move).max(), lambda t: loss(position + t * move), gain)

    step = np.zeros(basis.shape[1])
    minimize(propose, step, max_steps=200, tolerance=1e-9, longest=LONGEST_STEP, negligible=1e-14)
    if np.abs(score(step)).max(initial=0) > 1e-7:
        warn("The TMLE fluctuation did not converge. Compare with method='one_step'.")
    return step
