"""What the estimands of a time to an event have in common."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skeif.base import large, parameters
from skeif.base.arms import ANY_ARMS, PropensityEstimand
from skeif.checks import overlap
from skeif.crossfit import Nuisance, Predictions
from skeif.data import Role, Sample
from skeif.estimands.survival import endings, events, hazards
from skeif.estimands.survival.endings import CENSORED, ENDINGS, EVENT
from skeif.estimands.survival.events import TimedSample
from skeif.estimands.survival.hazards import Hazards
from skeif.estimands.survival.lifelines import adapted
from skeif.exceptions import OverlapWarning, warn
from skeif.inference.display import label_text
from skeif.utils.arrays import Array

GRID_STEPS = 20
# A band rests on the normal approximation at each of its times, which a few events do not support.
EVENTS_FOR_A_BAND, MOST_STEPS_LEFT_OUT = 20, 6
FEW_AT_RISK = 10
HEAVY_CENSORING_WEIGHT = 2.0
HEAVY_LAST_ROW = 0.02  # the share of an arm that its last row may stand for


class TimeToEventEstimand(PropensityEstimand):
    """Base of the estimands whose `y` is a time, which the role `event` says may be censored."""

    censoring_model: Any = None
    _: KW_ONLY
    at: Any = None
    contrast: str = "difference"
    censored: Any = None

    roles: ClassVar = {**ANY_ARMS, "event": Role("number", may_be_constant=True)}
    _overlap_advice: ClassVar = (
        "Keep only the kinds of rows that could have had each arm, chosen by their covariates. "
        "skeif.diagnostics.overlap shows the details."
    )
    _offers: ClassVar[tuple[str, ...]] = ("survival curves",)
    _contrasts: ClassVar[tuple[str, ...]] = ("difference", "ratio", "odds_ratio")
    _classifiers = ("outcome_model", "propensity_model", "censoring_model")

    def check_parameters(self) -> None:
        ready = copy(self)  # lifelines' fitters become scikit-learn estimators only when wrapped
        ready.outcome_model, ready.censoring_model = self._hazard_models()
        super(TimeToEventEstimand, ready).check_parameters()
        hazards.check_learner("outcome_model", ready.outcome_model)
        hazards.check_learner("censoring_model", ready.censoring_model)
        endings.named_levels(self.censored)
        if self.at is not None:
            self._times()
        parameters.check_choice("contrast", self.contrast, self._contrasts)

    def _hazard_models(self) -> tuple[Any, Any]:
        return adapted(self.outcome_model), adapted(self.censoring_model)

    def _times(self) -> dict[float, Any]:
        """The times of `at` as numbers, each with its label."""
        given = list(self.at) if np.ndim(self.at) == 1 else [self.at]
        if durations := bool(given) and all(map(events.is_duration, given)):
            given = [pd.Timedelta(each) for each in given]
        numbers = [each.as_unit("ns") / events.DAY for each in given] if durations else self.at
        times = parameters.read_points("at", numbers)
        if min(times) < 0:
            raise ValueError(f"at must not be negative, got {self.at!r}. Follow-up starts at 0.")
        return dict(zip(times, given if durations else times, strict=True))

    def _label(self, time: float) -> Any:
        return (time * events.DAY).round("us") if self._coding.durations else time

    def _as_columns(self, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        return events.unpaired(arguments)

    def _read(self, X: Any, arguments: Mapping[str, Any], new_rows: bool = False) -> Sample:
        if arguments.get("y") is None:
            return super()._read(X, arguments, new_rows)  # which refuses it
        self.check_parameters()
        is_paired = events.is_paired(arguments["y"])
        like, cause = self._coding if new_rows else None, getattr(self, "cause", None)
        table, arguments, coding = events.read_events(
            *large.opened(self, X, arguments), self.censored, cause, like
        )
        points = [*(() if self.at is None else self._times()), *(self._edges if new_rows else ())]
        sample = events.checked_times(super()._read(table, arguments, new_rows), coding, points)
        if not new_rows:
            self._coding: events.Coding = coding
            if is_paired:  # so that `score` does not look for the events elsewhere
                del sample.schema.levels["event"]
        return sample

    def prepare(self, sample: Sample) -> Sample:
        prepared = super().prepare(sample)  # no hazard has a use for the groups' levels of y
        return replace(sample, X=prepared.X, design=prepared.design)

    def read_back(self, sample: Any) -> Mapping[str, str]:
        lines = self._coding.endings.read_back(sample["event"].name)
        if (moved := np.abs(sample.y - sample.given)).any():
            count = np.count_nonzero(moved)
            lines["times"] = f"{count:,} moved by at most {moved.max():.1g}, to undo rounding"
        return lines

    def fixed_parameters(self) -> dict[str, Any]:
        return {"censored": self._coding.endings.censored}

    def hazards(self, sample: Any) -> Hazards:
        arms, horizon, cause = self.arms(sample), max(self._times()), self._coding.endings.event
        return Hazards(sample, arms, sample.y, horizon, cause).as_stored()

    def nuisances(self, sample: Any) -> list[Nuisance]:
        learned = self.hazards(sample).nuisances(*self._hazard_models())
        return [*learned, self.arms(sample).propensity(self.propensity_model)]

    def _check_prepared(self, sample: Any) -> None:
        arms, masks = sample["treatment"], sample.masks
        longest = [sample.y[mask].max() for mask in masks]
        followed = "The longest follow-up is " + ", ".join(
            f"{label_text(self._label(time))} for {arms.name} = {level!r}"
            for level, time in zip(arms.levels, longest, strict=True)
        )
        if self.at is None:
            raise ValueError(
                f"at is required: the time, or a list of times, at which to compare the arms. "
                f"{followed}. Choose a time that many rows of every arm reach."
            )
        horizon, label = max(self._times().items())
        if events.is_duration(label) != self._coding.durations:
            raise TypeError(
                f"y holds timedeltas, so at={self.at!r} has no unit. Give pd.Timedelta(days=...)."
                if self._coding.durations
                else f"at={self.at!r} has a unit, but y holds plain numbers. Give at in y's unit."
            )
        censored = sample.endings == CENSORED
        for level, mask, last in zip(arms.levels, masks, longest, strict=True):
            if horizon > last and (mask & censored & (sample.y == last)).any():
                raise ValueError(
                    f"at={label_text(label)} is past the follow-up of {arms.name} = {level!r}, whose "
                    f"last row was censored, so the data say nothing there. {followed}. Choose an "
                    "earlier time, in the unit of y."
                )

    def _grid(self, sample: Any) -> tuple[dict[float, Any], list[float]]:
        """The times to stop at with their labels, in order, and those of them that `curves_` has."""
        asked, seen = self._times(), sample.endings == EVENT
        even = np.linspace(0, max(asked), GRID_STEPS + 1)
        # Each keeps its label, but stops at an observed time that only rounding parts it from.
        error = 2 * np.abs(sample.y - sample.given).max()
        near = events.onto(even, np.union1d(sample.y, list(asked)), error)
        labelled = dict(zip(near.tolist(), map(self._label, even.tolist()), strict=True))
        stops = dict(sorted((labelled | asked).items()))
        by_arm = (sample.y[mask & seen] for mask in sample.masks)
        enough = [np.sort(each)[:EVENTS_FOR_A_BAND][-1] for each in by_arm if len(each)]
        start = min(max(enough, default=0.0), max(asked) * (MOST_STEPS_LEFT_OUT + 0.5) / GRID_STEPS)
        return stops, [time for time in stops if time >= start or time in asked]

    def conclude(self, sample: Any, repeats: Sequence[Predictions]) -> None:
        super().conclude(sample, repeats)
        arms, stops = sample["treatment"], self._grid(sample)[0]
        periods = map(self.hazards(sample).periods, ENDINGS)
        # New rows' times are rounded as the fit's were, and fall on the same side of a period's end.
        edges = [time for each in periods for time in each.ends + each.middles]
        self._edges: Array = np.union1d(edges, sample.y[sample.y != sample.given])
        times: list[Array] = [np.sort(sample.y[mask]) for mask in sample.masks]
        self.at_risk_ = pd.DataFrame(
            [len(each) - np.searchsorted(each, list(stops)) for each in times],
            pd.Index(arms.levels, name=arms.name, tupleize_cols=False),
            list(stops.values()),
        )
        self.curve_values_ = pd.DataFrame(vars(self)["curve_values_"], *self.at_risk_.axes)
        if hasattr(self, "cause"):  # for the titles of plots
            event = f"{sample['event'].name} = {self._coding.endings.event}"
            self.description_.settings["event"] = event
        events.warn_of_sources(sample)
        self._warn_of_rounding(sample)
        self._warn_of_no_events(sample)
        self._warn_of_follow_up(sample)

    def _warn_of_rounding(self, sample: TimedSample) -> None:
        seen, times = sample.endings != CENSORED, self._times()
        reaches = events.doubtful_reach(sample.y, list(times))
        for (time, label), reach in zip(times.items(), reaches, strict=True):
            late = sample.y[seen & (sample.y > time) & (sample.y <= time + reach)]
            if len(late) > 0.05 * np.sqrt(len(sample)):  # about a tenth of a standard error
                warn(
                    f"{len(late)} event(s) lie at most {late.max() - time:.1g} past "
                    f"at={label_text(label)}, and count as later. If that is rounding, as when y was "
                    "computed from a single-precision column, the estimate is wrong: round y to the "
                    "digits that were recorded. If not, choose a time away from them."
                )
                return

    def _warn_of_no_events(self, sample: TimedSample) -> None:
        """Where no arm has had an event, the standard error is zero and has its own warning."""
        arms, seen = sample["treatment"], sample.endings == EVENT
        firsts = np.array([sample.y[mask & seen].min(initial=np.inf) for mask in sample.masks])
        times = [time for time in self._times() if firsts.min() <= time < firsts.max()]
        if times:
            code, time = int(firsts.argmax()), max(times)
            count = np.count_nonzero(sample.masks[code] & (sample.y >= time))
            advice = "The interval is too narrow: allow for that, or choose a later time."
            if self.result_._has_few_events.any():
                advice = "conf_int() allows for that, but curves_ does so only at the times in at=."
            warn(
                f"No row with {arms.name} = {arms.levels[code]!r} has had the event by "
                f"{label_text(self._times()[time])}, so that arm adds nothing to the standard error. "
                f"With {count:,} rows followed so long, its risk could "
                f"still be up to about {1 - 0.05 ** (1 / count):.2g} (the rule of three). {advice}"
            )

    def _warn_of_follow_up(self, sample: TimedSample) -> None:
        arms, last = sample["treatment"], label_text(self.at_risk_.columns[-1])
        counts, weights = self.at_risk_.to_numpy(), self.weighting_["censoring_weight"].to_numpy()
        rows = zip(arms.levels, sample.masks, counts[:, -1], vars(self)["_share_lost"], strict=True)
        for level, mask, left, lost in rows:
            size = np.count_nonzero(mask)
            if not left:  # all have had an event, which is in doubt only if many were censored
                weight = weights[mask][sample.y[mask].argmax()]
                if weight < max(HEAVY_CENSORING_WEIGHT, HEAVY_LAST_ROW * size):
                    continue
                cause = (
                    f"no row with {arms.name} = {level!r} reaches at={last}. The last had an event, so "
                    f"nobody is taken to be event-free, but it stands for {weight:.0f} of the "
                    f"{size} rows, since others were censored"
                )
            elif left < np.clip(size / 50, FEW_AT_RISK, 3 * FEW_AT_RISK):
                cause = (
                    f"only {left} of the {size} rows with {arms.name} = {level!r} reach at={last}"
                )
            elif lost > 0.05 + 1 / np.sqrt(len(sample)):
                cause = (
                    f"with {arms.name} = {level!r}, {lost:.0%} of rows would be event-free at {last}, "
                    "but had almost no probability of being followed so long"
                )
            else:
                continue
            warn(
                f"Weak follow-up: {cause}. The estimate there rests on few rows or on extrapolation, "
                "and its interval may miss. Choose an earlier time: at_risk_ shows how many rows "
                "reach each.",
                OverlapWarning,
            )
            return
        self._warn_of_heavy_rows(sample, last)

    def _warn_of_heavy_rows(self, sample: Sample, last: str) -> None:
        """Two weights that are each tolerable may multiply into one that is not."""
        arms, censoring = sample["treatment"], self.weighting_["censoring_weight"].to_numpy()
        weights = self.weighting_["weight"].to_numpy() * censoring
        known = [mask & (censoring > 0) for mask in arms.masks]
        advice = (
            "This counts the censoring weights, which skeif.diagnostics.overlap shows. Choose an "
            "earlier time, or regularise a censoring model that overfits."
        )
        for level, rows in zip(arms.levels, known, strict=True):
            what = f"{arms.name} = {level!r} that were not censored before {last}"
            # Otherwise the propensity is the cause, and has its own warning.
            if (censoring[rows] > HEAVY_CENSORING_WEIGHT).any() and overlap.warn_of_overlap(
                sample, None, weights, rows, known, self.clip, what, advice
            ):
                return
