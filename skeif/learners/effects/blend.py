"""Choose an ensemble's weights and shrinkage by the R-loss of out-of-fold predictions."""

from collections.abc import Sequence

import numpy as np

from skeif import tables
from skeif.learners.effects.contrast import Contrast
from skeif.learners.effects.ensemble import EffectEnsemble
from skeif.utils.arrays import Array, Positions
from skeif.utils.simplex import simplex_weights

# The loss is mostly noise, so weights are held near equal as by this many rows' worth of it.
EQUAL_WEIGHTS = 5.0
# The prior on the shrinkage: the effect does not vary, the ensemble is right, or anything between.
FACTORS = np.linspace(0, 1, 21)
PRIOR = np.r_[0.4, np.full(19, 0.2 / 19), 0.4]
PROBED_ROWS = 10_000


def blend(
    ensemble: EffectEnsemble,
    table: tables.Table,
    folds: Sequence[tuple[EffectEnsemble, Positions]],
    contrast: Contrast,
    weights: Array,
    clusters: Positions | None,
) -> None:
    """Set the weights of the `ensemble` of all rows of `table`, from the folds' ones and their tests."""
    names = list(ensemble.weights_)
    folds = [(each, rows) for each, rows in folds if list(each.weights_) == names]
    counts = np.array([weights[rows].sum() for _, rows in folds])
    if not counts.any():
        return
    parts = [
        np.array(list(each.predict_members(tables.take_rows(table, rows)).values()))
        for each, rows in folds
    ]
    rows = np.concatenate([rows for _, rows in folds])
    weighed = weights * contrast.steadiness(weights)
    tested, counted = contrast.take(rows), weighed[rows] / weighed[weights > 0].mean()
    if not counted @ tested.precision:
        return
    shares = _member_weights(np.hstack(parts) - contrast.shift, tested, counted)
    # The folds' mean effects differ by noise that runs against their test rows'.
    deviations = np.concatenate([shares @ each - (shares @ each).mean() for each in parts])
    ensemble.weights_ = dict(zip(names, shares.tolist(), strict=True))
    probed = np.flatnonzero(weights)[:: 1 + np.count_nonzero(weights) // PROBED_ROWS]
    effects = ensemble.predict(tables.take_rows(table, probed))
    ensemble.centre_ = float(np.average(effects, weights=weights[probed]))
    ensemble.shrinkage_ = _shrinkage(
        deviations, tested, counted, None if clusters is None else clusters[rows]
    )


def _member_weights(members: Array, contrast: Contrast, weights: Array) -> Array:
    """Weights that sum to one, for a line of out-of-fold effects by each member."""
    equal = np.full(len(members), 1 / len(members))
    errors = (members * contrast.treatment_residual - contrast.outcome_residual) * np.sqrt(weights)
    # The noise that counts is that of the rows where the members differ, which may be a few outliers.
    differences = errors.var(axis=0)
    if not (noise := np.sqrt(differences @ (equal @ errors) ** 2 / (differences.sum() or 1))):
        return equal
    prior = np.sqrt(EQUAL_WEIGHTS) * (np.eye(len(members)) - equal[:, None])
    root = np.linalg.qr(np.vstack([errors.T / noise, prior]), mode="r") / np.sqrt(len(weights))
    return simplex_weights(root)


def _shrinkage(
    deviations: Array, contrast: Contrast, weights: Array, clusters: Positions | None
) -> float:
    """The posterior mean of the true effect's slope on the predicted `deviations` from their mean."""
    residual = contrast.treatment_residual
    level = (weights * residual**2) @ deviations / (weights @ residual**2)
    regressor = residual * (deviations - level)
    if not (information := weights @ regressor**2):
        return float(PRIOR @ FACTORS)
    slope = (weights * regressor) @ contrast.outcome_residual / information
    average = (weights * residual) @ contrast.outcome_residual / (weights @ residual**2)
    noise = contrast.outcome_residual - average * residual - slope * regressor
    influence = weights * regressor * noise / information
    totals = influence if clusters is None else np.bincount(clusters, influence)
    misfit = (FACTORS - slope) ** 2 / max(totals @ totals, 1e-12)
    posterior = PRIOR * np.exp(-0.5 * (misfit - misfit.min()))
    return float(posterior @ FACTORS / posterior.sum())
