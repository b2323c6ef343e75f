"""How far an ensemble's effect at x may lie from the truth, by bias and noise together.

    error² = se² + g · (UNSEEN · r² + BY_FOLDS · jackknife variance + BY_MEMBERS · their variance)

se is the noise in the mean effect. The members fail in different places, so their disagreement
shows bias. What all of them miss is about as large as the faintest variation that the rows can
reveal. That is a multiple of r, the noise in the mean of the scores under their precision. g rises
from 0 to 1 as the predicted effects spread beyond se, so that one effect for all gets the interval
of the average.

No such formula is exact. The factors were chosen on 428 random simulated designs, none of them
among those that the benchmarks report.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from skeif import tables
from skeif.learners.effects.contrast import Contrast
from skeif.learners.effects.ensemble import EffectEnsemble
from skeif.utils.arrays import Array, Positions

UNSEEN, BY_FOLDS, BY_MEMBERS = 3.5, 0.7, 0.35
# g is a half where the effects' standard deviation is this many times se.
CLEAR_SPREAD, STEEPNESS = 1.4, 6
LEAST_NOISE = 0.1  # as a share of the average effect's variance


@dataclass(frozen=True, eq=False)
class EffectErrors:
    """The `ensemble` of all rows, and those of the `folds`, which each saw a `share` of them."""

    ensemble: EffectEnsemble
    folds: Sequence[EffectEnsemble]
    share: float
    noise: float
    unseen: float
    gate: float

    @classmethod
    def of(
        cls,
        ensemble: EffectEnsemble,
        folds: Sequence[EffectEnsemble],
        share: float,
        table: tables.Table,
        contrast: Contrast,
        design: tuple[Array, Positions | None],
        variance: float,
    ) -> Self:
        """From the training rows, their weights and clusters, and the mean effect's `variance`."""
        weights, clusters = design
        effects = ensemble.predict(table)
        spread = float(np.cov(effects, aweights=weights, bias=True))
        # Which rows were drawn moves the mean effect, but not the effect at a given x.
        drawn = spread * (weights @ weights) / weights.sum() ** 2
        noise = max(variance - drawn, LEAST_NOISE * variance)
        precision = weights * contrast.precision
        influence = precision * (contrast.scores - effects) / (precision.sum() or 1)
        totals = influence if clusters is None else np.bincount(clusters, influence)
        unseen = UNSEEN * min(float(totals @ totals), noise)
        odds = min(spread / (CLEAR_SPREAD**2 * noise), 1e6) ** (STEEPNESS / 2) if noise else 1e6
        return cls(ensemble, folds, share, noise, unseen, odds / (1 + odds))

    def predict(self, X: tables.Table) -> Array:
        """The root of each row's expected squared error."""
        members = self.ensemble.predict_members(X)
        whole = self.ensemble.mean_of(members)
        squares = ((self.ensemble.mean_of(e.predict_members(X)) - whole) ** 2 for e in self.folds)
        jackknife = sum(squares) / len(self.folds) * self.share / (1 - self.share)
        disagreement = np.var(list(members.values()), axis=0)
        further = self.unseen + BY_FOLDS * jackknife + BY_MEMBERS * disagreement
        return np.sqrt(self.noise + self.gate * further)
