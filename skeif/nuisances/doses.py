"""A numeric treatment as a part of an estimand: μ(a, X) = E[Y | A = a, X], and its checks."""

from collections.abc import Mapping
from typing import Any

from skeif.crossfit import Features, Loss, Nuisance
from skeif.data import Sample
from skeif.exceptions import warn
from skeif.nuisances.names import column_name
from skeif.nuisances.representers import few_levels
from skeif.nuisances.support import mass_point
from skeif.utils.arrays import two_values

OBSERVED = column_name("outcome", 0, "shift")  # μ(A, X). Plain "outcome" is given X alone.


class Dose:
    """The treatment of `sample`, for an estimand that reads μ at other doses than the observed."""

    def __init__(self, sample: Sample) -> None:
        self.sample, treatment = sample, sample["treatment"]
        self.name, self.values = treatment.name, treatment.values
        self.features = Features(sample.X, {self.name: self.values})
        if sample.decide_once("binary dose", lambda: two_values(self.values[sample.weights > 0])):
            raise ValueError(
                f"{sample.schema.owner} needs a continuous treatment, but {self.name} is "
                "binary. Use AverageTreatmentEffect, or IncrementalEffect to shift its odds."
            )

    def regression(self, learner: Any, outputs: Mapping[str, Any]) -> Nuisance:
        """μ, read at the observed dose and by each of `outputs`."""
        outputs = {**outputs, OBSERVED: lambda fitted: fitted.predict()}
        y, losses = self.sample.y, {"outcome": Loss.squared(OBSERVED)}
        return Nuisance("outcome", learner, y, self.features, outputs=outputs, losses=losses)

    def warn_if_discrete(self) -> bool:
        sample, treatment = self.sample, self.sample["treatment"]
        levels = few_levels(sample, treatment.name, treatment.values)
        if levels is not None:
            warn(
                f"{treatment.name} has only {len(levels)} values, and {sample.schema.owner} asks "
                "about doses between them, where only the outcome model's guess exists. Compare "
                "the levels with AverageTreatmentEffect, or shift by whole levels with ShiftEffect."
            )
        elif lump := mass_point(treatment.values[sample.weights > 0]):
            warn(
                f"{treatment.name} has a mass point, with {lump[1]:.0%} of the rows at {lump[0]:g}, "
                f"and {sample.schema.owner} needs it to have a density. The interval may miss. Keep "
                "the other rows, and compare these with them by AverageTreatmentEffect."
            )
        return levels is not None or lump is not None
