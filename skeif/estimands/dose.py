"""What the estimands of a continuous treatment share: μ(a, X), and checks of the treatment."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from skeif.base import CrossFitEstimand
from skeif.continuous.representers import few_levels
from skeif.continuous.smoothing import spread_of
from skeif.crossfit import Features, Nuisance
from skeif.crossfit.nuisance import Loss, Reader
from skeif.data import Role, Sample
from skeif.data.variables import two_values
from skeif.exceptions import warn
from skeif.inference.rows import Array

# μ(A, X). Plain "outcome" is the regression on X alone.
OBSERVED = "outcome[shift=0]"


class DoseEstimand(CrossFitEstimand):
    """Base of the estimands built on μ(a, x) = E[Y | A = a, X = x] for a numeric treatment."""

    outcome_model: Any = None

    roles: ClassVar = {"treatment": Role("number")}

    def _features(self, sample: Sample) -> Features:
        treatment = sample["treatment"]
        if sample.settle("binary dose", lambda: two_values(treatment.values[sample.weights > 0])):
            raise ValueError(
                f"{type(self).__name__} needs a continuous treatment, but {treatment.name} is "
                "binary. Use AverageTreatmentEffect, or IncrementalEffect to shift its odds."
            )
        return Features(sample.X, {treatment.name: treatment.values})

    def _outcome(self, sample: Sample, outputs: Mapping[str, Reader]) -> Nuisance:
        return Nuisance(
            "outcome",
            self.outcome_model,
            sample.y,
            self._features(sample),
            outputs={**outputs, OBSERVED: lambda fitted: fitted.predict()},
            losses={"outcome": Loss.squared(OBSERVED)},
        )

    def _warn_if_discrete(self, sample: Sample) -> bool:
        treatment = sample["treatment"]
        levels = few_levels(sample, treatment.name, treatment.values)
        if levels is not None:
            warn(
                f"{treatment.name} has only {len(levels)} values, and {type(self).__name__} asks "
                "about doses between them, where only the outcome model's guess exists. Compare "
                "the levels with AverageTreatmentEffect, or shift by whole levels with ShiftEffect."
            )
        return levels is not None


def abrupt_end(sample: Sample, side: int, weight: Array | None = None) -> bool:
    """Whether `weight` times the treatment's density plainly does not vanish at one end of its range.

    The lower end is `side=-1`. Such an end is both dense and flat: a density that rises from zero
    has its outermost rows spread more thinly than the next.
    """
    treatment, counted = sample["treatment"], sample.weights > 0
    few = max(10, int(np.count_nonzero(counted) ** 0.4))
    if np.count_nonzero(counted) < 10 * few:
        return False
    spread = spread_of(sample, treatment.name, treatment.values)
    depth = -side * treatment.values[counted]
    depth -= depth.min()
    mass = (sample.weights * (1.0 if weight is None else np.abs(weight)))[counted]
    outer, inner = np.partition(depth, [few, 5 * few])[[few, 5 * few]]
    outer, inner = max(outer, 0.01 * spread), max(inner, 0.05 * spread)
    at_end, nearby = (mass[depth < reach].sum() / reach for reach in (outer, inner))
    return bool(at_end * spread > 0.15 * mass.sum() and at_end > 0.6 * nearby)
