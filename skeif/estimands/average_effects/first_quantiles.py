"""A first guess of each arm's quantiles, made inside the training fold."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from skeif.crossfit import Features, Nuisance, Predictions
from skeif.inference.quantiles import Distribution
from skeif.nuisances.arms import Arms
from skeif.utils.arrays import Array, Positions


def first_guesses(arms: Arms, shares: Sequence[float]) -> list[Nuisance]:
    """For each arm, its inverse-weighted quantiles, in the columns `guess(q)[level]`."""

    def read(q: float) -> Any:
        return lambda fitted: fitted.learner.quantiles_[q]

    def guess(code: int) -> Nuisance:
        column, floor = arms.columns(arms.name)[code], max(arms.floors[code], np.finfo(float).eps)

        def weigh(rows: Positions, earlier: Predictions) -> dict[str, Array]:
            return {"sample_weight": 1 / np.maximum(earlier[column], floor)}

        return Nuisance(
            arms.columns("guess")[code],
            FirstGuess(shares),
            None,
            Features(None, {"y": arms.y}),
            rows=arms.variable.masks[code],
            outputs={arms.columns(f"guess({q})")[code]: read(q) for q in shares},
            needs=(arms.name,),
            fit_params=weigh,
        )

    return [guess(code) for code in range(len(arms.variable.levels))]


class FirstGuess(BaseEstimator):
    """Weighted quantiles of its one feature."""

    def __init__(self, shares: Sequence[float]) -> None:
        self.shares = shares

    def fit(self, X: Array, y: None = None, sample_weight: Array | None = None) -> Self:
        law = Distribution(X[:, 0], np.ones(len(X)) if sample_weight is None else sample_weight)
        self.quantiles_ = {share: law.quantile(share) for share in self.shares}
        return self
