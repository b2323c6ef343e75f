"""The hazards of a time to an event: what to learn about them, and each row's relative risk.

Follow-up has three endings, which at a tie count in this order: the event, a competing event, and
censoring. Each has a hazard of its own, among the rows that the earlier ones left. With delayed entry,
entering has one too, among the rows that are yet to enter, and it comes last at a tie.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skeif.adapters import estimators, routing
from skeif.checks.quality import LOG_RATIO, LossWithBaseline
from skeif.crossfit import Features, Nuisance, Predictions
from skeif.crossfit.fitted import Fitted, Settings
from skeif.data.variables import level_text
from skeif.estimands.survival.endings import CENSORED, COMPETING, ENDINGS, EVENT
from skeif.estimands.survival.events import TimedSample
from skeif.estimands.survival.learners import (
    FEWEST_EVENTS,
    ClassifierHazards,
    Periods,
    Spells,
    SurvivalHazards,
    is_survival_learner,
    signed_times,
    takes_entry,
)
from skeif.exceptions import LearnerWarning, warn
from skeif.learners import DefaultClassifier
from skeif.nuisances.arms import Arms, pools
from skeif.nuisances.names import column_name
from skeif.utils.arrays import Array, Mask, Positions

OUTLASTS = len(ENDINGS)  # in place of an ending, for a row that is still followed at the horizon
ENTRY = OUTLASTS + 1  # has a hazard, as the endings do
EDGE = 1e-15  # keeps the relative risk of a hazard of 0 or 1 finite and positive
# One period's in the loss, relative to the baseline's. A forest's hazard of zero would otherwise be
# most of the loss, although no formula divides by a hazard.
SMALLEST_LIKELIHOOD = 0.03


@dataclass(frozen=True, eq=False)
class Hazards:
    """The hazards of each arm up to `horizon`. `cause` names the event where others compete.

    They are learned from `times`, which are the sample's own but for `as_stored`.
    """

    sample: TimedSample
    arms: Arms
    times: Array
    horizon: float
    cause: Any

    def as_stored(self) -> "Hazards":
        """These hazards, or those of the `given` times if the supplied predictions were fitted so.

        Columns are named by their periods, which a table may have cut at times that rounding split.
        """
        sample = self.sample

        def supplied(part: Hazards) -> int:
            names = (
                part.columns(ending, code)
                for ending in ENDINGS
                for code in range(len(sample.masks))
            )
            return len(sample.schema.supplied & set().union(*names))

        other = replace(self, times=sample.given)
        return other if sample.schema.supplied and supplied(other) > supplied(self) else self

    def endings_at(self, times: Array) -> Positions:
        """How each row's follow-up ended by the horizon. Censoring at it hides nothing."""
        later = np.where(
            self.sample.endings == CENSORED, times >= self.horizon, times > self.horizon
        )
        return np.where(later, OUTLASTS, self.sample.endings)

    def _plan(self, ending: int) -> tuple[str, Periods, list[int]]:
        """An ending's name, its periods, and the arms in which it is learned: those that show it."""
        sample = self.sample

        def decide() -> tuple[str, Periods, list[int]]:
            name = "censoring" if ending == CENSORED else "event"
            if ending != CENSORED and (sample.endings == COMPETING).any():
                name = f"{'not ' * (ending == COMPETING)}cause {level_text(self.cause)}"
            times, cases = self.times, self.endings_at(self.times) == ending
            if ending == ENTRY:
                name, times, cases = "entry", sample["entry"].values, np.ones(len(sample), bool)
            cases &= sample.weights > 0
            codes = [code for code, mask in enumerate(sample.masks) if (mask & cases).any()]
            periods = Periods.of(times[cases], sample.weights[cases], self.horizon)
            return name, periods, codes

        return sample.chosen_in_fit(("hazard", ending, self.times is sample.y), decide)

    def periods(self, ending: int) -> Periods:
        return self._plan(ending)[1]

    def columns(self, ending: int, code: int) -> list[str]:
        """The names of one arm's hazards, one per period. Empty if it never shows that ending."""
        name, periods, codes = self._plan(ending)
        ends = [level_text(end) for end in periods.ends] if code in codes else []
        head = column_name(name, self.arms.variable.levels[code])
        return [f"{head} {a} to {b}" for a, b in zip(["up", *ends], ends, strict=False)]

    # What to learn.

    def nuisances(self, outcome: Any, censoring: Any) -> list[Nuisance]:
        """The hazard of each ending in each arm, by these learners."""
        learners = {EVENT: outcome, COMPETING: outcome, CENSORED: censoring}
        if "entry" in self.sample:
            _check_takes_entry({"outcome_model": outcome, "censoring_model": censoring})
            # Many rows often enter at once, which a model of a lifetime fits badly.
            learners[ENTRY] = None if is_survival_learner(censoring) else censoring
        declared = [each for pair in learners.items() for each in self._declare(*pair)]
        if self.sample.sample_weight is not None and self.sample.X is not None:
            self.sample.check_once("unweighted", lambda: _warn_if_unweighted(declared))
        return declared

    def _declare(self, ending: int, learner: Any) -> list[Nuisance]:
        sample, arms, entry = self.sample, self.arms.variable, self.sample.entry
        name, periods, codes = self._plan(ending)
        # A row that left by an earlier ending was no longer at risk at its own time.
        times, endings = self.times, self.endings_at(self.times)
        time = np.minimum(np.where(endings < ending, np.nextafter(times, -1), times), self.horizon)
        target, at_risk = signed_times(time, endings == ending), time >= 0
        if ending == ENTRY:
            time = np.minimum(sample["entry"].values, self.horizon)  # new rows may enter later
            target, at_risk = signed_times(time, True), np.ones(len(time), bool)
            entry = None
        elif entry is not None:
            at_risk = time > entry
        spells = periods.followed(target, entry)
        pooled = pools(self.arms.pool, learner) and len(codes) > 1 and sample.X is not None

        def nuisance(title: str, among: list[int]) -> Nuisance:
            outputs: dict[str, Any] = {}
            losses: dict[str, Any] = {}
            for code in among:
                columns, rows = self.columns(ending, code), arms.masks[code] & at_risk
                cases, exposed = periods.counts(spells, sample.weights * rows)
                shares = cases / np.where(exposed > 0, exposed, 1)
                read = partial(_hazard, code, arms.features(code) if pooled else None, shares)
                outputs |= {column: partial(read, j) for j, column in enumerate(columns)}
                # Where all had the event, no formula reads the learner's hazard. Where next to none
                # enter, it is a neighbour's, whose level is not used.
                judged = (shares < 1) & ((ending != ENTRY) | (cases >= FEWEST_EVENTS))
                loss = _loss(columns, spells, shares, judged, rows, sample.weights)
                losses[column_name(name, arms.levels[code])] = loss
            features = Features(sample.X, arms.features() if pooled else {})
            rows = np.isin(arms.values, among) & at_risk
            model = _wrapped(learner, periods)
            late = None if entry is None or features.empty else partial(_entries, entry)
            return Nuisance(
                title,
                model,
                target,
                features,
                rows=rows,
                outputs=outputs,
                losses=losses,
                fit_params=late,
            )

        if pooled:
            return [nuisance(name, codes)]
        return [nuisance(column_name(name, arms.levels[code]), [code]) for code in codes]

    # What a formula reads.

    def relative_risk(self, predicted: Predictions, ending: int, code: int, period: int) -> Array:
        """Each row's cumulative hazard over one period, if given one arm. Its scale is not used."""
        if not (columns := self.columns(ending, code)):
            return np.ones(len(self.times))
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


def _check_takes_entry(learners: dict[str, Any]) -> None:
    for name, learner in learners.items():
        if learner is not None and not takes_entry(learner):
            raise TypeError(
                f"{name} cannot be told when a row entered, and would count it as at risk before "
                "that. With entry=, use a classifier, or lifelines' CoxPHFitter or an AFT fitter."
            )


def _entries(entry: Array, rows: Positions, _: Predictions) -> dict[str, Array]:
    return {"entry": entry[rows]}


def _wrapped(learner: Any, periods: Periods) -> Any:
    learner = DefaultClassifier() if learner is None else learner
    if is_survival_learner(learner):
        return SurvivalHazards(learner, periods)
    if isinstance(learner, DefaultClassifier):
        return ClassifierHazards(learner, periods, numbered=True, most_rows=4000, per_event=2.0)
    return ClassifierHazards(learner, periods)


def _hazard(code: int, at: Settings | None, shares: Array, period: int, fitted: Fitted) -> Array:
    """One arm's hazard in one period. All its periods are predicted together, once per fold."""
    learner = fitted.learner
    # With no covariates, or a target that never varies, the engine fits a constant in its place.
    if not hasattr(learner, "predict_hazards"):
        return np.full(len(fitted.rows), shares[period])
    every = fitted.once(code, lambda: np.asfortranarray(learner.predict_hazards(fitted.table(at))))
    return every[:, period]


def _loss(
    columns: list[str], spells: Spells, shares: Array, judged: Mask, rows: Mask, weights: Array
) -> LossWithBaseline:
    """Minus the log likelihood of a row's periods at risk. The baseline's hazards are `shares`."""
    missed, count = (each[rows].astype(np.int8) for each in (spells.missed, spells.reached))
    event, own = spells.event[rows], np.flatnonzero(rows)

    def of(hazards: Iterable[Any]) -> Array:
        total, losses = np.zeros(len(own)), np.zeros(len(rows))
        for period, (hazard, share) in enumerate(zip(hazards, shares, strict=True), start=1):
            if not judged[period - 1]:
                continue
            happened = event & (count == period)
            smallest = SMALLEST_LIKELIHOOD * np.where(happened, share or 1, 1)
            likelihood = np.maximum(np.where(happened, hazard, 1 - hazard), smallest)
            total -= ((count >= period) & (missed < period)) * np.log(likelihood)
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
