"""What a factor still explains of the out-of-fold residuals, and so what was not adjusted for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from skeif.checks.factors import Factor
from skeif.crossfit.nuisance import Nuisance, Predictions
from skeif.data import Sample
from skeif.utils.arrays import Array, Positions

BINS = 8


@dataclass(frozen=True)
class Regressed:
    """A variable and its residuals, NaN where they are not known. Unregressed, it is its own."""

    values: Array
    residuals: Array

    def at(self, rows: Positions | slice) -> "Regressed":
        values = self.values[rows]
        return Regressed(values, values if self.residuals is self.values else self.residuals[rows])


class ResidualTests:
    """Tests on the outcome and, if the estimand has one, the variable whose effect on it is sought."""

    def __init__(
        self,
        sample: Sample,
        nuisances: Sequence[Nuisance],
        predicted: Predictions,
        rows: Positions | slice,
    ) -> None:
        """In some `rows`. Where nothing regresses a variable itself, it stands in for its residual."""
        residuals, cause = np.full(len(sample), np.nan), None
        for nuisance in nuisances:
            target = nuisance.target
            if cause is None and nuisance.features.roles:
                values = np.asarray(list(nuisance.features.roles.values())[-1], dtype=float)
                cause = None if np.array_equal(values, sample.y) else Regressed(values, values)
            if not isinstance(target, np.ndarray) or target.shape != sample.y.shape:
                continue
            if nuisance.n_classes:
                values = 1.0 * (target == nuisance.n_classes - 1)
                cause = Regressed(
                    values, values - predicted[nuisance.columns[nuisance.n_classes - 1]]
                )
                continue
            is_outcome = np.array_equal(target, sample.y, equal_nan=True)
            for name, loss in nuisance.scored.items():
                if name in predicted and is_outcome:
                    unfilled = np.isnan(residuals) & (True if loss.rows is None else loss.rows)
                    residuals = np.where(unfilled, target - predicted[name], residuals)
                elif name in predicted and loss.rows is None:
                    cause = Regressed(target, target - predicted[name])
        outcome = Regressed(sample.y, sample.y if np.isnan(residuals).all() else residuals)
        self.outcome, self.cause = outcome.at(rows), cause and cause.at(rows)
        self.weights = sample.weights[rows]

    def confounding(self, factor: Factor) -> float:
        """The p-value of a test that the residuals have the same slope within levels as overall.

        It is Hausman's comparison, with errors clustered by level. Levels that only move one of
        the two variables, and so do no more than add noise, pass it.
        """
        if self.cause is None:
            return 1.0
        rows = np.isfinite(self.outcome.residuals + self.cause.residuals) & (self.weights > 0)
        codes, weights = factor.codes[rows], self.weights[rows]
        x, y = self.cause.residuals[rows], self.outcome.residuals[rows]
        cause = self.cause.values[rows]
        count, everyone = np.count_nonzero(np.bincount(codes) > 1), np.zeros_like(codes)
        if count < 5 or np.mean(_centred(cause, codes, weights) ** 2) <= 0.01 * cause.var():
            return 1.0
        slopes, influences = [], []
        for levels in (everyone, codes):
            u, v = _centred(x, levels, weights), _centred(y, levels, weights)
            if not (spread := weights @ u**2):
                return 1.0
            slopes.append(weights @ (u * v) / spread)
            influences.append(np.bincount(codes, weights * u * (v - slopes[-1] * u)) / spread)
        stderr = np.linalg.norm(influences[0] - influences[1]) * np.sqrt(count / (count - 1))
        if stderr <= 1e-9 * abs(slopes[0]):
            return 1.0
        return float(2 * stats.t.sf(abs(slopes[0] - slopes[1]) / stderr, count - 1))

    def clustering(self, factor: Factor) -> float:
        """The larger of two p-values: that the levels explain nothing of each variable's residual."""
        if self.cause is None:
            return 1.0
        return max(_level_effect(factor, each.residuals) for each in (self.outcome, self.cause))

    def trend(self, factor: Factor, *, left: bool) -> float:
        """The p-value of a test that neither variable, or neither residual, follows the numbers."""
        variables = [each for each in (self.outcome, self.cause) if each is not None]
        if left:
            return min(
                (_trend(factor, v.residuals) for v in variables if v.residuals is not v.values),
                default=1.0,
            )
        return min(_trend(factor, each.values) for each in variables)


def _centred(values: Array, codes: Positions, weights: Array) -> Array:
    totals = np.bincount(codes, weights * values)
    return values - totals[codes] / np.bincount(codes, weights)[codes]


def _level_effect(factor: Factor, values: Array) -> float:
    """The p-value of a one-way analysis of variance."""
    known = np.isfinite(values)
    codes, values = factor.codes[known], values[known]
    levels = np.count_nonzero(np.bincount(codes))
    within = np.mean(_centred(values, codes, np.ones(len(codes))) ** 2)
    if not 1 < levels < len(values) or not within:
        return 1.0
    freedom = levels - 1, len(values) - levels
    return float(stats.f.sf((values.var() / within - 1) * freedom[1] / freedom[0], *freedom))


def _trend(factor: Factor, values: Array) -> float:
    """Compare bins of neighbouring levels. Each level counts once, so its own effect is noise."""
    if factor.numbers is None:
        return 1.0
    known, length = np.isfinite(values), len(factor.numbers)
    sizes = np.bincount(factor.codes[known], minlength=length)
    order = np.argsort(factor.numbers)[: np.isfinite(factor.numbers).sum()]
    order = order[sizes[order] > 0]
    means = np.bincount(factor.codes[known], values[known], length)[order] / sizes[order]
    bins = np.array_split(means, int(np.clip(len(means) // 10, 2, BINS)))
    if len(means) < 6 or not any(map(np.ptp, bins)):
        return 1.0
    return float(stats.f_oneway(*bins).pvalue)
