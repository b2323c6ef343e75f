"""A sign of the bias that an interval leaves out: an outcome regression that has not settled.

That bias is the product of two errors, the regression's and the propensity's. Models from K folds
share most of their rows, so K times their variance at a row estimates the noise in one of them.
Models from samples of a Dask table share fewer rows, and so their variance is nearer to that noise.
"""

from collections.abc import Sequence

import numpy as np

from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.fitted import Block, Model
from skeif.crossfit.nuisance import Outputs
from skeif.exceptions import LearnerWarning, warn
from skeif.nuisances.arms import Arms
from skeif.utils.arrays import pick

# With fewer rows or clusters every model is noisy, and the standard error is large beside the bias.
FEWEST_UNITS = 300
FEWEST_PROBED, PROBED_ROWS = 100, 1000
# Of the squared error. Where the default learners cover, their noise is seldom a fifth of it.
NOISY_SHARE = 0.25
# Of the treatment's variance. If the covariates explain less, there is little confounding to miss.
EXPLAINED_SHARE = 0.02


def warn_if_unsettled(
    arms: Arms, outcome: Nuisance, models: Sequence[Model | None], predicted: Predictions
) -> None:
    """Warn if the folds' `models` of the outcome disagree, and the covariates drive the treatment."""
    sample, codes = arms.sample, arms.variable.values
    used = np.flatnonzero((sample.weights > 0) & ~np.isnan(sample.y))
    units = len(used) if sample.clusters is None else len(np.unique(sample.clusters[used]))
    if arms.known is not None or units < FEWEST_UNITS or len(models) < 3:
        return
    weights, masks = sample.weights, arms.variable.masks
    left = sum(
        weights @ (m - p) ** 2 for m, p in zip(masks, arms.probabilities(predicted), strict=True)
    )
    total = sum(weights @ (mask - sample.average(mask)) ** 2 for mask in masks)
    error = np.average((sample.y - pick(arms.read(predicted), codes))[used] ** 2, 0, weights[used])
    # An outcome without noise is fitted almost exactly, whatever the share.
    if left > (1 - EXPLAINED_SHARE) * total or error <= 1e-4 * np.var(sample.y[used]):
        return
    share = 1.0
    if (source := sample.source) is not None:  # its kept rows are read without another pass
        used = source.kept_rows[np.isin(source.kept_rows, used, kind="table")]
        own = (each for each in source.training if each.nuisance == outcome.name)
        share = min((each.used / each.available for each in own), default=1.0)
        if len(used) < FEWEST_PROBED:
            return
    block = Block(used[:: -(-len(used) // PROBED_ROWS)])
    fits = [
        pick(arms.read(Outputs({outcome: model}, block, fold)), codes[block.rows])
        for fold, model in enumerate(models)
    ]
    spread = np.average(np.var(fits, axis=0, ddof=1), 0, weights[block.rows])
    noise = spread / (1 - share * (1 - 1 / len(models)))
    if noise > NOISY_SHARE * error:
        warn(
            "The outcome model has not settled: the folds' models disagree so much that their own "
            f"noise is about {min(noise / error, 1):.0%} of the squared error. Some confounding may "
            "be left, and the interval does not include that bias. Add the ratios, logs or other "
            "features that the outcome is likely to follow, and look for extreme values. If the "
            "rows come in groups, pass those as clusters=.",
            LearnerWarning,
        )
