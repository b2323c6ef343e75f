"""A numeric treatment as a part of an estimand: μ(a, X) = E[Y | A = a, X], and its checks."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skeif.crossfit import Features, Loss, Nuisance
from skeif.crossfit.fitted import Fitted
from skeif.data import Sample
from skeif.exceptions import warn
from skeif.nuisances.smoothing import Smoother, knots_among
from skeif.nuisances.ties import AT_ATOM, OBSERVED, mass_point, ties_of
from skeif.utils.arrays import Array, two_values
from skeif.utils.quantiles import quantiles


class Dose:
    """The treatment of `sample`, for an estimand that reads μ at other doses than the observed.

    `atom` is a mass point at an end of its range, such as a dose of zero, or None. μ may jump
    there, so nothing is smoothed across it: `others` marks the rows at any other dose.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, treatment = sample, sample["treatment"]
        self.name, self.values = treatment.name, treatment.values
        self.features = Features(sample.X, {self.name: self.values})
        if not sample.schema.is_new and two_values(self.values[sample.weights > 0]):
            raise ValueError(
                f"{sample.schema.owner} needs a continuous treatment, but {self.name} is "
                "binary. Use AverageTreatmentEffect, or IncrementalEffect to shift its odds."
            )
        self.ties = ties_of(sample, self.name, self.values)
        self.atom = self.ties.atom
        self.others = None if self.atom is None else self.values != self.atom

    @property
    def weights(self) -> Array:
        """The sampling weights, with zero at the atom."""
        return self.sample.weights if self.others is None else self.sample.weights * self.others

    def regressions(self, learner: Any, outputs: Mapping[str, Any]) -> list[Nuisance]:
        """μ, read at the observed dose and by each of `outputs`. An atom has a model of its own.

        One model for all rows would spread the jump at the atom over the doses near it.
        """
        outputs = {**outputs, OBSERVED: partial(self.predict, None)}
        y, losses = self.sample.y, {"outcome": Loss.squared(OBSERVED)}
        whole = Nuisance("outcome", learner, y, self.features, outputs=outputs, losses=losses)
        if self.others is None:
            return [whole]
        there = Nuisance(
            AT_ATOM, learner, y, Features(self.sample.X), rows=~self.others, small_cells=True
        )
        return [replace(there, losses={}), replace(whole, rows=self.others, needs=(AT_ATOM,))]

    def predict(self, doses: Array | float | None, fitted: Fitted) -> Array:
        """μ at one dose, at a dose for each of the sample's rows, or with None at the observed."""
        predicted = fitted.predict(None if doses is None else {self.name: doses})
        if self.atom is None:
            return predicted
        doses = np.broadcast_to(self.values if doses is None else doses, len(self.values))
        return np.where(doses[fitted.rows] == self.atom, fitted.earlier[AT_ATOM], predicted)

    def smoother(self) -> Smoother:
        """Smooths μ along the dose. The atom's rows are read among the nearest other doses."""
        smoother, atom = Smoother.along(self.sample, self.name, self.values), self.atom
        if atom is None:
            return smoother

        def place() -> tuple[Any, ...]:
            lower, low, high, upper = quantiles(self.values, self.weights, [0, 0.1, 0.9, 1])
            knots = knots_among(self.values[self.weights > 0], smoother.bandwidth)
            return lower, upper, knots, low if atom < lower else high

        lower, upper, knots, nearby = self.sample.chosen_in_fit("off the atom", place)
        values = np.where(self.values == atom, nearby, self.values)
        return replace(smoother, values=values, lower=lower, upper=upper, knots=knots)

    def warn_if_discrete(self, density_of: Array | None) -> bool:
        """Warn of few values, or of a mass point among the rows with weight in `density_of`."""
        levels, owner = self.ties.levels, self.sample.schema.owner
        lump = None if density_of is None else mass_point(self.values[density_of > 0])
        if levels is not None:
            warn(
                f"{self.name} has only {len(levels)} values, and {owner} asks "
                "about doses between them, where only the outcome model's guess exists. Compare "
                "the levels with AverageTreatmentEffect, or shift by whole levels with ShiftEffect."
            )
        elif lump:
            warn(
                f"{self.name} has a mass point, with {lump[1]:.0%} of the rows at {lump[0]:g}, "
                f"and {owner} needs it to have a density. The interval may miss. Keep "
                "the other rows, and compare these with them by AverageTreatmentEffect."
            )
        return levels is not None or lump is not None
