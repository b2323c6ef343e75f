"""Quantiles by weighting alone: the first guesses at which outcome models are then learned."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Sample
from skeif.inference.quantiles import Distribution, SignedDistribution
from skeif.nuisances.arms import Arms
from skeif.nuisances.names import column_name
from skeif.utils.arrays import Array, Positions, pick


def first_guesses(arms: Arms, shares: Sequence[float], name: str = "guess") -> list[Nuisance]:
    """For each level of the treatment, its inverse-weighted quantiles, in `name(q)[level]`.

    If the `arms` are an instrument's, they are the compliers': its two levels count with opposite signs.
    """
    sample, treatment = arms.sample, arms.sample["treatment"]
    floors = np.maximum(arms.floors, np.finfo(float).eps)
    columns = {"y": arms.y}
    if arms.variable is not treatment:
        columns["sign"] = 2.0 * arms.variable.values - 1

    def read(q: float) -> Any:
        return lambda fitted: fitted.learner.quantiles_[q]

    def weigh(rows: Positions, earlier: Predictions) -> dict[str, Array]:
        codes = arms.variable.values[rows]
        own = pick(arms.read(earlier, arms.name), codes)
        return {"sample_weight": 1 / np.maximum(own, floors[codes])}

    return [
        Nuisance(
            column_name(name, level),
            FirstGuess(shares),
            None,
            Features(None, columns),
            rows=rows,
            outputs={guess_columns(sample, q, name)[code]: read(q) for q in shares},
            needs=(arms.name,),
            fit_params=weigh,
        )
        for code, (level, rows) in enumerate(zip(treatment.levels, treatment.masks, strict=True))
    ]


def guess_columns(sample: Sample, q: float, name: str = "guess") -> list[str]:
    return [column_name(f"{name}({q})", level) for level in sample["treatment"].levels]


def guesses_of(
    sample: Sample, predicted: Predictions, q: float, name: str = "guess"
) -> list[Array]:
    """Each level's guess of its quantile q."""
    return [predicted[column] for column in guess_columns(sample, q, name)]


class FirstGuess(BaseEstimator):
    """Weighted quantiles of its first feature. A second holds the signs of the weights."""

    def __init__(self, shares: Sequence[float]) -> None:
        self.shares = shares

    def fit(self, X: Array, y: None = None, sample_weight: Array | None = None) -> Self:
        weights = np.ones(len(X)) if sample_weight is None else sample_weight
        if X.shape[1] == 1:
            law = Distribution(X[:, 0], weights)
        else:
            law = SignedDistribution(X[:, 0], weights * X[:, 1])
        self.quantiles_ = {share: law.quantile(share) for share in self.shares}
        return self


def arm_laws(sample: Sample, weights: Sequence[Array]) -> list[Distribution]:
    """The outcome's distribution under each arm's weights."""
    refuse_infinite(weights)
    return [Distribution(sample.y, sample.weights * weight) for weight in weights]


def refuse_infinite(weights: Sequence[Array]) -> None:
    if not all(np.isfinite(each).all() for each in weights):
        raise ValueError(
            'A row has a predicted probability of zero for its own arm. Use clip="auto", or a '
            "smoother propensity model."
        )
