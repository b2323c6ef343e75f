"""Warn of slopes that rest on little of a treatment's or an instrument's variation."""

from dataclasses import replace

import numpy as np

from skeif.checks.few_clusters import warn_if_uncorrected, warn_of_one_cluster
from skeif.crossfit import Predictions
from skeif.estimands.partially_linear.regression import Regression
from skeif.estimands.partially_linear.residuals import Residuals
from skeif.estimands.partially_linear.terms import named_columns
from skeif.exceptions import CUTOFF, OverlapWarning, warn

LITTLE_LEFT = 0.01  # of a variance


def warn_of_little_variation(sample: Residuals, predicted: Predictions) -> None:
    """Warn if the learners' errors, or a few clusters, may be what the slopes rest on."""
    role = "instrument" if "instrument" in sample else "treatment"
    columns = named_columns(sample, role)
    residuals = [sample.observed(name) - sample.fitted(predicted, name) for name in columns]
    # The slope of one treatment rests on what the others leave of it. Instruments are pooled.
    if shared := role == "treatment" and len(columns) > 1:
        parts = Regression(sample, sample.y, np.column_stack(residuals)).representers
        residuals = list((parts / sample.average(parts**2)).T)
    for (name, variable), residual in zip(columns.items(), residuals, strict=True):
        values = sample.observed(name)
        total = sample.average((values - sample.average(values)) ** 2)
        if (left := sample.average(residual**2) / total) < LITTLE_LEFT:
            cause = "X and the other treatments predict" if shared else "X predicts"
            subject = role if len(columns) == 1 else f"{role} {variable.name}"
            warn(
                f"{cause} the {subject} almost perfectly: {left:.1%} of its variance is left, and "
                "errors of the learners can outweigh that. Look for columns of X that were made "
                f"from it. {'Centre a treatment before taking its powers.' if shared else CUTOFF}",
                OverlapWarning,
            )
        alone = replace(sample, variables={**sample.variables, role: (variable,)})
        if not warn_of_one_cluster(alone, role):
            what = f"The contrast in {variable.name}"
            warn_if_uncorrected(sample.design, sample.weights * residual**2, what)
