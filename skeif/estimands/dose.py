"""What the estimands of a continuous treatment share: μ(a, X), and checks of the treatment."""

from collections.abc import Mapping
from typing import Any, ClassVar

from skeif.base import CrossFitEstimand
from skeif.crossfit import Features, Nuisance
from skeif.crossfit.nuisance import Loss, Reader
from skeif.data import Role, Sample
from skeif.exceptions import warn
from skeif.nuisances.representers import few_levels
from skeif.nuisances.support import mass_point
from skeif.utils.arrays import two_values

# μ(A, X). Plain "outcome" is the regression on X alone.
OBSERVED = "outcome[shift=0]"


class DoseEstimand(CrossFitEstimand):
    """Base of the estimands built on μ(a, x) = E[Y | A = a, X = x] for a numeric treatment."""

    outcome_model: Any = None

    roles: ClassVar = {"treatment": Role("number")}

    def _features(self, sample: Sample) -> Features:
        treatment = sample["treatment"]
        if sample.decide_once(
            "binary dose", lambda: two_values(treatment.values[sample.weights > 0])
        ):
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
        elif lump := mass_point(treatment.values[sample.weights > 0]):
            warn(
                f"{treatment.name} has a mass point, with {lump[1]:.0%} of the rows at {lump[0]:g}, "
                f"and {type(self).__name__} needs it to have a density. The interval may miss. Keep "
                "the other rows, and compare these with them by AverageTreatmentEffect."
            )
        return levels is not None or lump is not None
