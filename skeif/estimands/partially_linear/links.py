"""A slope on the scale of the log odds or the log mean (Vansteelandt and Dukes).

It is the partially linear effect of the outcome g(μ) + g′(μ)(Y − μ), where μ = E[Y | A, X].
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from skeif.adapters import estimators
from skeif.checks.result_checks import warn_of_event_codes
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Sample, Variable
from skeif.estimands.partially_linear.rates import DefaultRateRegressor
from skeif.exceptions import OverlapWarning, warn
from skeif.inference import Estimate
from skeif.inference.display import label_text
from skeif.learners import DefaultRegressor
from skeif.learners.tuning import or_default, stands_for_default
from skeif.nuisances.arms import Arms
from skeif.nuisances.names import column_name
from skeif.targeting import fluctuate
from skeif.utils.arrays import Array, Mask, Positions, effective_size, pick, two_values
from skeif.utils.newton import NewtonStep, minimize

LINKS = ("identity", "logit", "log")
GIVEN_TREATMENT = "outcome_given_treatment"
FEW_EVENTS = 10
HIGHEST_FLOOR = 0.1  # as a share of the outcome's mean
SOME_CLIPPED, MANY_CLIPPED = 0.05, 0.25


@dataclass(frozen=True, eq=False)
class Linked:
    """The outcome of a sample, on the scale of the link "logit" or "log"."""

    sample: Sample
    link: str

    # The link.

    def of(self, mean: Array) -> Array:
        """g(μ), with μ kept off the ends, where g′ has no bound."""
        if self.link == "log":
            return np.log(np.maximum(mean, self.floors[0]))
        return np.asarray(special.logit(np.clip(mean, self.floors[0], 1 - self.floors[1])))

    def _mean(self, linked: Array) -> Array:
        return np.asarray(np.exp(linked) if self.link == "log" else special.expit(linked))

    def _slope(self, mean: Array) -> Array:
        """1 / g′(μ)."""
        return mean if self.link == "log" else mean * (1 - mean)

    @cached_property
    def floors(self) -> list[float]:
        """The least distances of a prediction from 0 and from 1. They fall as the events grow."""
        sample = self.sample

        def floor(y: Array) -> float:
            events = max(effective_size(sample.weights * y), 2)
            return float(sample.average(y) * min(2.5 / events**0.5 / np.log(events), HIGHEST_FLOOR))

        return sample.chosen_in_fit("floors", lambda: [floor(y) for y in self._sides.values()])

    @property
    def _sides(self) -> dict[int, Array]:
        """The outcome's distance from each end at which the link is infinite."""
        y = self.sample.y
        return {0: y} if self.link == "log" else {0: y, 1: 1 - y}

    # What to learn.

    @cached_property
    def arms(self) -> Arms | None:
        """Those of a single treatment with two values."""
        sample, (treatment, *others) = self.sample, self.sample.variables["treatment"]
        values = sample.chosen_in_fit("two values", lambda: two_values(treatment.values))
        if others or not values:
            return None
        codes = (treatment.values == values[1]).astype(np.int8)
        return Arms(sample, Variable(treatment.name, codes, treatment.levels or values), pool=True)

    def nuisances(
        self, outcome_model: Any, link_model: Any, treatment_model: Any
    ) -> list[Nuisance]:
        """μ and, unless two arms give it, E[g(μ) | X]."""
        sample = self.sample
        binary = sample.chosen_in_fit("binary outcome", lambda: sample.bounds is not None)
        is_default = stands_for_default(outcome_model)
        if is_default and self.link == "log" and not binary:
            outcome_model = DefaultRateRegressor(or_default(outcome_model, DefaultRegressor))
        outcome = Nuisance("outcome", outcome_model, sample.y, Features(sample.X))
        if self.arms:
            return self.arms.regressions(outcome)

        def target(_: Positions, earlier: Predictions) -> Array:
            return self.of(earlier[GIVEN_TREATMENT])

        if link_model is None and not classifies(treatment_model):
            link_model = treatment_model
        treatments = {each.name: each.values for each in sample.variables["treatment"]}
        covariates, needs = Features(sample.X), (GIVEN_TREATMENT,)
        return [
            replace(outcome, name=GIVEN_TREATMENT, features=Features(sample.X, treatments)),
            # It has no loss, which would reward an outcome model for being flat.
            Nuisance(self._nested, link_model, target, covariates, needs=needs, losses={}),
        ]

    @property
    def _nested(self) -> str:
        return column_name("nested", self.link)

    # What the formula reads.

    def predictions(self, predicted: Predictions) -> tuple[Array, Array]:
        """g(μ) at each row's own treatment, and its mean given X."""
        if not self.arms:
            return self.of(predicted[GIVEN_TREATMENT]), predicted[self._nested]
        values = self.sample["treatment"].values
        chance = (predicted["treatment"] - values.min()) / np.ptp(values)
        low, high = map(self.of, self.arms.read(predicted))
        return pick([low, high], self.arms.variable.values), low + chance * (high - low)

    def residual(self, linked: Array, baseline: Array, a: Array) -> tuple[Array, float]:
        """g(μ) + g′(μ)(Y − μ) less its mean given X, and the share of `a`'s variance at a floor.

        That is one Newton step from the learner's μ, which falls short if the learner shrank the
        effect, and is wild if it was too sure. So μ is first refitted along its own link and `a`.
        """
        sample = self.sample
        scale, linked = self._recalibrated(linked, a)
        moved = self.of(self._mean(linked))
        mean, baseline = self._mean(moved), scale * baseline
        baseline = fluctuate(baseline, moved, sample.weights, np.c_[np.ones(len(a)), baseline])
        near = np.any(self._at_floors(mean), axis=0)
        clipped = np.max(sample.average(near[:, None] * a**2) / sample.average(a**2))
        return moved + (sample.y - mean) / self._slope(mean) - baseline, float(clipped)

    def _at_floors(self, mean: Array) -> list[Mask]:
        """The rows at the floor of each end."""
        distances = zip((mean, 1 - mean), self.floors, strict=False)
        return [distance <= 1.05 * floor for distance, floor in distances]

    def hidden_part(self, predicted: Predictions, a: Array) -> float:
        """The part of their effect that the rows at a floor lose, beyond chance.

        A row with mean μ below the floor f still shows μ / f of it, and their outcomes tell that.
        """
        sample = self.sample
        ends = self._at_floors(self._mean(self._recalibrated(self.predictions(predicted)[0], a)[1]))
        if not sample.average(near := 1.0 * np.any(ends, axis=0)):
            return 0.0
        parts = zip(ends, self._sides.values(), self.floors, strict=True)
        relative = np.sum([rows * y / floor for rows, y, floor in parts], axis=0)
        shown = sample.mean(relative) / sample.mean(near)
        return float(max(1 - shown.value - 2 * shown.stderr, 0))

    def _recalibrated(self, linked: Array, a: Array) -> tuple[float, Array]:
        """The generalised linear model of Y on 1, g(μ) and `a`: its slope in g(μ), and its fit."""
        sample = self.sample
        y, weights = sample.y, sample.weights / len(sample) / sample.average(sample.y)
        spread = np.sqrt(sample.average(a**2))
        design = np.column_stack([linked - sample.average(linked), np.ones(len(a)), a / spread])

        def loss(at: Array) -> float:
            total = np.exp(at) if self.link == "log" else np.logaddexp(0, at)
            return float(weights @ (total - y * at))

        def propose(point: Array) -> NewtonStep:
            mean = self._mean(at := linked + design @ point)
            pull = design.T @ (weights * (y - mean))
            curvature = (design.T * (weights * self._slope(mean))) @ design
            change = np.linalg.lstsq(curvature, pull, rcond=1e-12)[0]
            move, gain = design @ change, float(pull @ change)
            return NewtonStep(change, np.abs(move).max(), lambda t: loss(at + t * move), gain)

        point = np.zeros(design.shape[1])
        minimize(propose, point, max_steps=50, tolerance=1e-9, longest=5.0, negligible=1e-14)
        return 1 + point[0], linked + design @ point

    # What is refused or doubted.

    def check(self) -> None:
        sample, name = self.sample, f"link={self.link!r}"
        if "instrument" in sample:
            raise ValueError(
                f"{name} cannot be used with instrument=: an instrument identifies no ratio without "
                'a model of the outcome. Use link="identity", for the difference.'
            )
        if "fixed_effects" in sample:
            raise ValueError(
                f"{name} cannot be used with fixed_effects=, which are taken out of the outcome on "
                "its own scale. If every group has many events, leave the groups in X as a "
                'categorical column. Otherwise use link="identity".'
            )
        counted = sample.weights > 0
        low, high = sample.y[counted].min(), sample.y[counted].max()
        if self.link == "logit" and not 0 <= low <= high <= 1:
            raise ValueError(
                f"{name} needs a yes or no, or a share from 0 to 1, but y runs from {low:g} to "
                f'{high:g}. Pass the event as True and False or, for a count, use link="log".'
            )
        if low < 0:
            raise ValueError(
                f"{name} needs an outcome that is never negative, but y goes down to {low:g}. Pass "
                'a count, an amount, or an event as True and False. Or use link="identity".'
            )
        if low == high:
            raise ValueError(f"y is {low:g} in every row, so there is no ratio to estimate.")
        warn_of_event_codes(sample)
        self._check_events(name)

    def _check_events(self, name: str) -> None:
        """Look for the fewest rows off an end: among all, or in an arm of a binary treatment."""
        counted = self.sample.weights > 0
        groups = {"": counted}
        for each in self.sample.variables["treatment"]:
            for code, value in enumerate(two_values(each.values[counted]) or ()):
                level = label_text(each.levels[code] if each.levels else value)
                groups[f" with {each.name} = {level}"] = counted & (each.values == value)
        counts = (
            (np.count_nonzero(side[rows]), np.count_nonzero(rows), end, where)
            for end, side in self._sides.items()
            for where, rows in groups.items()
        )
        count, size, end, where = min(counts)
        found = f"y is {'below 1' if end else 'above 0'} in {count} of the {size:,} rows{where}"
        if not count:
            raise ValueError(
                f"{found}, so the ratio is zero or infinite, and {name} has no estimate. Use "
                'link="identity" or AverageTreatmentEffect, for the difference.'
            )
        if count < FEW_EVENTS:
            warn(
                f"{found}. That is too few for a reliable interval with {name}. For a binary "
                "treatment, that of AverageTreatmentEffect allows for few events."
            )

    def warn_if_clipped(self, share: float, hidden: float, result: Estimate) -> None:
        """Rows at a floor have `share` of the weight, and lose the `hidden` part of their effect."""
        lost = share * hidden
        matters = np.any(lost * np.abs(result.value) > (1 - lost) * result.stderr / 2)
        if share > MANY_CLIPPED or (lost > SOME_CLIPPED and matters):
            ends = f"at most {self.floors[0]:.2g}"
            if self.link == "logit":
                ends += f", or within {self.floors[1]:.2g} of 1,"
            warn(
                f"The outcome is predicted to be {ends} in rows that carry {share:.0%} of the "
                "weight. They say next to nothing about a ratio, so the estimate may be pulled "
                "towards no effect by up to that share. Leave out the kinds of rows, as told by X, "
                'whose outcome is all but certain, or use a smoother outcome_model or link="identity".',
                OverlapWarning,
            )


def classifies(learner: Any) -> bool:
    """Whether the learner is one that the user gave, and a classifier."""
    given = not stands_for_default(learner)
    return given and estimators.classifies(learner)
