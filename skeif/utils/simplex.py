"""Least squares on the simplex, for mixing several models."""

import numpy as np
from scipy.optimize import nnls

from skeif.utils.arrays import Array


def simplex_weights(root: Array) -> Array:
    """The weights, none negative and with a sum of one, that make `root @ weights` shortest."""
    # Whatever sum the last row leaves, the direction is the one with the least error.
    system = np.vstack([root, np.ones(root.shape[1])])
    weights = nnls(system, np.eye(len(system))[-1])[0]
    return np.asarray(weights / weights.sum())
