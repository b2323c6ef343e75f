"""Signs of the bias that an interval leaves out: models that change from one fold to the next.

That bias is the product of two errors, the regression's and the propensity's. Models from K folds
share most of their rows, so K times their variance at a row estimates the noise in one of them.
Models from samples of a Dask table share fewer rows, and so their variance is nearer to that noise.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from skeif import tables
from skeif.checks.neighbours import warn_if_neighbours_agree
from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.fitted import Block, Fitted, Model
from skeif.crossfit.large.sampling import SETTING
from skeif.crossfit.nuisance import Outputs
from skeif.data import Sample
from skeif.exceptions import LearnerWarning, warn
from skeif.nuisances.arms import Arms
from skeif.utils.arrays import Array, pick

# With fewer rows or clusters every model is noisy, and the standard error is large beside the bias.
FEWEST_UNITS = 300
FEWEST_PROBED, PROBED_ROWS = 100, 500
# Of the squared error. On real prices whose intervals cover, the noise reaches a half of it.
NOISY_SHARE = 0.6
# In standard errors. A long tail makes a model noisy in rows that widen the interval as much.
HARMFUL_NOISE = 2.5
# Of the treatment's variance. If the covariates explain less, there is little confounding to miss.
EXPLAINED_SHARE = 0.02
# In standard errors. Where samples are large enough, the product of the noises is seldom above 1.
LARGE_PRODUCT = 2.0
# With a larger share of the rows, the sample is not what holds a learner back.
SMALL_SAMPLE = 0.5


def warn_if_unstable(
    arms: Arms, models: Mapping[Nuisance, Sequence[Model | None]], predicted: Predictions
) -> None:
    """Warn if the folds' models disagree, and the covariates drive the treatment.

    `models` are those of the outcome and, if they can be judged too, those of the propensity.
    """
    sample, (outcome, *others) = arms.sample, models
    counted, n_folds = (sample.weights > 0) & ~np.isnan(sample.y), len(models[outcome])
    units = sample.design.n_units_among(counted)
    if arms.known is not None or units < FEWEST_UNITS or n_folds < 3:
        return
    block, share = _probe(sample, counted, outcome)
    if len(block.rows) < FEWEST_PROBED or not _is_explained(arms, predicted):
        return
    codes, weights = arms.variable.values, sample.weights[block.rows]
    residuals = np.where(counted, sample.y - pick(arms.read(predicted), codes), 0.0)
    seen = sample.average(counted)
    error = sample.average(residuals**2) / seen
    # An outcome without noise is fitted almost exactly, whatever the share.
    if error <= 1e-4 * np.var(sample.y[counted]):
        return
    if sample.source is None and warn_if_neighbours_agree(arms, predicted, counted):
        return
    stderr = sample.mean(residuals).stderr / seen

    def noise_of(variances: Array) -> float:
        return float(np.average(variances, 0, weights)) / (1 - share * (1 - 1 / n_folds))

    @cache
    def relative_variances() -> Array:
        """Σ var(π_a) / π_a by row. The root of it times var(μ) bounds the row's part of the bias."""
        folds = [
            Outputs({e: own[j] for e, own in models.items()}, block, j) for j in range(n_folds)
        ]
        chances = np.array([arms.read(each, arms.name) for each in folds])
        return (chances.var(axis=0, ddof=1) / chances.mean(axis=0)).sum(axis=0)

    fits = [Fitted(outcome.features, each, block, 0, {}) for each in models[outcome] if each]
    variances = np.var([each.predict() for each in fits], 0, ddof=1)
    noise = noise_of(variances)
    if noise > NOISY_SHARE * error and (
        not others or noise_of(np.sqrt(variances * relative_variances())) > HARMFUL_NOISE * stderr
    ):
        warn(
            "The outcome model has not settled: the folds' models disagree so much that their own "
            f"noise is about {min(noise / error, 1):.0%} of the squared error. Some confounding may "
            "be left, and the interval does not include that bias. Add the ratios, logs or other "
            "features that the outcome is likely to follow, and look for extreme values. If the "
            "rows come in groups, pass those as clusters=.",
            LearnerWarning,
        )
    if not others or share > SMALL_SAMPLE:
        return
    product = np.sqrt(noise * noise_of(relative_variances())) / stderr
    if product > LARGE_PRODUCT:
        warn(
            f"The learners' samples, {100 * share:.2g}% of the training rows, may be too small: "
            f"errors as large as the differences between the folds' models could move the estimate "
            f"by {product:.0f} standard errors, and the interval does not include that bias. Raise "
            f"Dask's setting {SETTING!r}, and see whether the estimate moves.",
            LearnerWarning,
        )


class _Probe(Block):
    """Rows that are in memory, even if their table is on Dask."""

    def table(self, *arguments: Any, **keywords: Any) -> Any:
        return tables.in_memory(super().table(*arguments, **keywords))


def _probe(sample: Sample, counted: np.ndarray, outcome: Nuisance) -> tuple[Block, float]:
    """Rows on which to compare the models, and the share of its training rows that each was given."""
    if (source := sample.source) is None:
        rows, share = np.flatnonzero(counted), 1.0
    else:  # its kept rows are read without another pass
        rows = source.kept_rows[counted[source.kept_rows]]
        own = (each for each in source.training if each.nuisance == outcome.name)
        share = min((each.used / each.available for each in own), default=1.0)
    return _Probe(rows[:: max(-(-len(rows) // PROBED_ROWS), 1)].copy()), share


def _is_explained(arms: Arms, predicted: Predictions) -> bool:
    weights, masks = arms.sample.weights, arms.variable.masks
    pairs = zip(masks, arms.probabilities(predicted), strict=True)
    left = sum(weights @ (mask - chance) ** 2 for mask, chance in pairs)
    total = sum(weights @ (mask - arms.sample.average(mask)) ** 2 for mask in masks)
    return bool(left <= (1 - EXPLAINED_SHARE) * total)
