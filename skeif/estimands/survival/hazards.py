"""The hazards of a time to an event: what to learn about them, and each row's relative risk.

Follow-up can end in three ways, which at a tie count in this order: the event, a competing event,
and censoring. Each has a hazard of its own, among the rows that the earlier ways left.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from skeif.adapters import estimators, routing
from skeif.checks.quality import LOG_RATIO, LossWithBaseline
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.crossfit.fitted import Fitted
from skeif.data.variables import level_text
from skeif.estimands.survival import endings
from skeif.estimands.survival.learners import (
    ClassifierHazards,
    Periods,
    SurvivalHazards,
    is_survival_learner,
    signed_times,
)
from skeif.estimands.survival.life_table import CENSORING, COMPETING, EVENT, OUTLASTS, WAYS
from skeif.estimands.survival.matrices import matrix_outputs
from skeif.exceptions import LearnerWarning, warn
from skeif.learners import DefaultClassifier
from skeif.nuisances.arms import Arms, pools
from skeif.nuisances.names import column_name
from skeif.utils.arrays import Array, Mask, Positions

EDGE = 1e-15  # keeps the relative risk of a hazard of 0 or 1 finite and positive
# One period's in the loss, relative to the baseline's. A forest's hazard of zero would otherwise be
# most of the loss, although no formula divides by a hazard.
SMALLEST_LIKELIHOOD = 0.03


@dataclass(frozen=True, eq=False)
class Hazards:
    """The hazards of each arm up to `horizon`. `cause` names the event where others compete.

    `times` are those that the hazards are learned from, if not the sample's own.
    """

    arms: Arms
    horizon: float
    cause: Any = None
    times: Array | None = None

    def as_stored(self, given: Array) -> "Hazards":
        """These hazards, or those of the `given` times if the supplied predictions were fitted so.

        Columns are named by their periods, which a table may have cut at times that rounding split.
        """
        sample = self.arms.sample

        def supplied(part: Hazards) -> int:
            names = (part.columns(way, code) for way in WAYS for code in range(len(self.masks)))
            return len(sample.schema.supplied & set().union(*names))

        if not sample.schema.supplied:
            return self
        other = replace(self, times=given)
        return other if supplied(other) > supplied(self) else self

    @cached_property
    def ways(self) -> Positions:
        """How each row's follow-up ended. Censoring at the horizon itself hides nothing."""
        return self._ways_at(self.arms.sample.y)

    @cached_property
    def _learned(self) -> tuple[Array, Positions]:
        if self.times is None:
            return self.arms.sample.y, self.ways
        return self.times, self._ways_at(self.times)

    def _ways_at(self, time: Array) -> Positions:
        code = self.arms.sample["event"].values
        ways = np.select([code == endings.EVENT, code == endings.COMPETING], WAYS[:2], CENSORING)
        later = np.where(ways == CENSORING, time >= self.horizon, time > self.horizon)
        return np.where(later, OUTLASTS, ways)

    @cached_property
    def masks(self) -> list[Mask]:
        """Each arm's rows that have any weight."""
        return [mask & (self.arms.sample.weights > 0) for mask in self.arms.variable.masks]

    def _plan(self, way: int) -> tuple[str, Periods, list[int]]:
        """A way's name, its periods, and the arms in which it is learned: those that show it."""
        sample = self.arms.sample

        def decide() -> tuple[str, Periods, list[int]]:
            name = "censoring" if way == CENSORING else "event"
            if way != CENSORING and (sample["event"].values == endings.COMPETING).any():
                name = f"{'not ' * (way == COMPETING)}cause {level_text(self.cause)}"
            times, ways = self._learned
            cases = (ways == way) & (sample.weights > 0)
            codes = [code for code, mask in enumerate(self.masks) if (mask & cases).any()]
            periods = Periods.of(times[cases], sample.weights[cases], self.horizon)
            return name, periods, codes

        return sample.chosen_in_fit(("hazard", way, self.times is None), decide)

    def periods(self, way: int) -> Periods:
        return self._plan(way)[1]

    def columns(self, way: int, code: int) -> list[str]:
        """The names of one arm's hazards, one per period. Empty if it never shows that way."""
        name, periods, codes = self._plan(way)
        ends = [level_text(end) for end in periods.ends] if code in codes else []
        head = column_name(name, self.arms.variable.levels[code])
        return [f"{head} {a} to {b}" for a, b in zip(["up", *ends], ends, strict=False)]

    # What to learn.

    def nuisances(self, outcome: Any, censoring: Any) -> list[Nuisance]:
        """The hazard of each way in each arm, by these learners."""
        learners = {EVENT: outcome, COMPETING: outcome, CENSORING: censoring}
        declared = [each for way in WAYS for each in self._declare(way, learners[way])]
        if self.arms.sample.sample_weight is not None and self.arms.sample.X is not None:
            self.arms.sample.check_once("unweighted", lambda: _warn_if_unweighted(declared))
        return declared

    def _declare(self, way: int, learner: Any) -> list[Nuisance]:
        sample, arms = self.arms.sample, self.arms.variable
        name, periods, codes = self._plan(way)
        # A row that left in an earlier way was no longer at risk at its own time.
        times, ways = self._learned
        time = np.minimum(np.where(ways < way, np.nextafter(times, -1), times), self.horizon)
        target, at_risk = signed_times(time, ways == way), time >= 0
        pooled = pools(self.arms.pool, learner) and len(codes) > 1 and sample.X is not None

        def nuisance(title: str, among: list[int]) -> Nuisance:
            outputs: dict[str, Any] = {}
            losses: dict[str, Any] = {}
            for code in among:
                columns, rows = self.columns(way, code), arms.masks[code] & at_risk
                cases, exposed = periods.counts(target, sample.weights * rows)
                shares = cases / np.where(exposed > 0, exposed, 1)
                read = partial(_hazards, arms.features(code) if pooled else None, shares)
                outputs |= matrix_outputs(columns, read)
                loss = _loss(columns, *periods.followed(target), shares, rows, sample.weights)
                losses[column_name(name, arms.levels[code])] = loss
            features = Features(sample.X, arms.features() if pooled else {})
            rows = np.isin(arms.values, among) & at_risk
            model = _wrapped(learner, periods)
            return Nuisance(
                title, model, target, features, rows=rows, outputs=outputs, losses=losses
            )

        if pooled:
            return [nuisance(name, codes)]
        return [nuisance(column_name(name, arms.levels[code]), [code]) for code in codes]

    # What a formula reads.

    def relative_risk(self, predicted: Predictions, way: int, code: int, period: int) -> Array:
        """Each row's cumulative hazard over one period, if given one arm. Its scale is not used."""
        if not (columns := self.columns(way, code)):
            return np.ones(len(self.ways))
        hazard = predicted[columns[period]]
        if hazard.min() < 0 or hazard.max() > 1:
            raise ValueError(
                f"predictions[{columns[period]!r}] must hold probabilities between 0 and 1. Correct "
                "them, or drop the column to have it fitted."
            )
        return -np.log1p(-hazard.clip(EDGE, 1 - EDGE))


def check_learner(name: str, learner: Any) -> None:
    if learner is None or is_survival_learner(learner) or estimators.gives_probabilities(learner):
        return
    raise TypeError(
        f"{name} is {type(learner).__name__}, which has neither predict_proba nor "
        "predict_survival_function. A censored time cannot be regressed on. Use a classifier, which "
        "is fitted to hazards, or a survival learner such as a Cox model."
    )


def _wrapped(learner: Any, periods: Periods) -> Any:
    learner = DefaultClassifier() if learner is None else learner
    if is_survival_learner(learner):
        return SurvivalHazards(learner, periods)
    if isinstance(learner, DefaultClassifier):
        return ClassifierHazards(learner, periods, numbered=True, most_rows=4000, per_event=2.0)
    return ClassifierHazards(learner, periods)


def _hazards(at: Mapping[str, Any] | None, shares: Array, fitted: Fitted) -> Array:
    # With no covariates, or a target that never varies, the engine fits a constant in its place.
    if not hasattr(fitted.learner, "predict_hazards"):
        return np.tile(shares, (len(fitted.rows), 1))
    return fitted.learner.predict_hazards(fitted.table(at))


def _loss(
    columns: list[str], count: Positions, event: Mask, shares: Array, rows: Mask, weights: Array
) -> LossWithBaseline:
    """Minus the log likelihood of a row's `count` periods. The baseline's hazards are `shares`."""
    count, event, own = count[rows].astype(np.int8), event[rows], np.flatnonzero(rows)

    def of(hazards: Iterable[Any]) -> Array:
        total, losses = np.zeros(len(own)), np.zeros(len(rows))
        for period, (hazard, share) in enumerate(zip(hazards, shares, strict=True), start=1):
            if share == 1:  # all had the event, so no formula reads the learner's hazard
                continue
            happened = event & (count == period)
            smallest = SMALLEST_LIKELIHOOD * np.where(happened, share or 1, 1)
            likelihood = np.maximum(np.where(happened, hazard, 1 - hazard), smallest)
            total -= (count >= period) * np.log(likelihood)
        losses[own] = total
        return losses

    # Out of fold, even a constant for each period loses to the shares of all the rows.
    fitting = 2.5 * len(columns) / max(len(own), 1)
    return LossWithBaseline(
        lambda predicted, _: of(predicted[column][own] for column in columns),
        rows,
        baseline=lambda _: of(shares),
        margin=(LOG_RATIO - 1) * (weights @ of(shares)) / (weights @ rows or 1) + fitting,
    )


def _warn_if_unweighted(declared: list[Nuisance]) -> None:
    inside = (part for each in declared for part in routing.unweighted(each.learner.estimator))
    if parts := list(dict.fromkeys(inside)):
        warn(
            f"{', '.join(parts)} cannot take sample_weight, and will be fitted unweighted for the "
            "hazards. The estimate and its standard error are still weighted, and valid if the "
            "weights depend only on the features. Otherwise use a learner that takes weights.",
            LearnerWarning,
        )
