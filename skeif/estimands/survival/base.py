"""What the estimands of a time to an event have in common."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skeif.base import large, parameters
from skeif.base.arms import ANY_ARMS, FURTHER_ROLES, PropensityEstimand
from skeif.crossfit import Nuisance, Predictions
from skeif.data import Role, Sample, Variable
from skeif.estimands.survival import doubts, endings, events, hazards
from skeif.estimands.survival.endings import ENDINGS, EVENT
from skeif.estimands.survival.events import TimedSample
from skeif.estimands.survival.hazards import Hazards
from skeif.estimands.survival.lifelines import adapted
from skeif.inference.display import label_text
from skeif.inference.labels import gather
from skeif.nuisances.arms import POPULATIONS, Arms
from skeif.utils.arrays import Array

GRID_STEPS = 20
# A band rests on the normal approximation at each of its times, which a few events do not support.
EVENTS_FOR_A_BAND, MOST_STEPS_LEFT_OUT = 20, 6


class TimeToEventEstimand(PropensityEstimand):
    """Base of the estimands whose `y` is a time, which the role `event` says may be censored."""

    censoring_model: Any = None
    _: KW_ONLY
    at: Any = None
    contrast: str = "difference"
    censored: Any = None
    population: str = "all"

    roles: ClassVar = {
        **ANY_ARMS,
        "treatment": Role("levels", required=False),
        "entry": Role("number", required=False, may_be_constant=True),
        "event": Role("number", may_be_constant=True),
        "subgroup": Role("levels", required=False, signed=False, covariate=True),
    }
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
        parameters.check_choice("population", self.population, POPULATIONS)

    def _refuse_without_treatment(self, arguments: Mapping[str, Any]) -> None:
        usual = {"contrast": "difference", "population": "all", "reference": None}
        named = [name for name, value in usual.items() if getattr(self, name) != value]
        named += [name for name in FURTHER_ROLES if arguments.get(name) is not None]
        if named:
            raise ValueError(
                f"{named[0]}= is about the arms of a treatment, but no treatment was given. Pass "
                f"treatment=, or leave out {named[0]}= to estimate one curve."
            )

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
        if arguments.get("treatment") is None:
            self._refuse_without_treatment(arguments)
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
        if sample.entry is not None:
            last, late = sample.entry[sample.weights > 0].max(), sample["entry"].name
            span = (label_text(self._label(float(each))) for each in (sample.origin, last))
            lines["entry"] = "{}, from {} to {}".format(late, *span)
        if (moved := np.abs(sample.y - sample.given)).any():
            count = np.count_nonzero(moved)
            lines["times"] = f"{count:,} moved by at most {moved.max():.1g}, to undo rounding"
        return lines

    def fixed_parameters(self) -> dict[str, Any]:
        return {"censored": self._coding.endings.censored}

    def arms(self, sample: Any) -> Arms:
        if "treatment" in sample:
            return super().arms(sample).among(self.population)
        return Arms(
            sample, sample.arms, known=[np.ones(len(sample))], clip=self.clip, method=self.method
        )

    def fold_levels(self, sample: Sample) -> Variable | None:
        return sample.get("treatment")

    def hazards(self, sample: Any) -> Hazards:
        arms, horizon, cause = self.arms(sample), max(self._times()), self._coding.endings.event
        if sample.entry is not None:  # a row's weight needs its survival up to its entry
            last = sample.chosen_in_fit(
                "last entry", lambda: sample.entry[sample.weights > 0].max()
            )
            horizon = max(horizon, float(last))
        return Hazards(sample, arms, sample.y, horizon, cause).as_stored()

    def nuisances(self, sample: Any) -> list[Nuisance]:
        learned = self.hazards(sample).nuisances(*self._hazard_models())
        return [*learned, self.arms(sample).propensity(self.propensity_model)]

    def _check_prepared(self, sample: Any) -> None:
        doubts.check_follow_up(self, sample)

    def _grid(self, sample: Any) -> tuple[dict[float, Any], list[float]]:
        """The times to stop at with their labels, in order, and those of them that `curves_` has."""
        asked, seen, origin = self._times(), sample.endings == EVENT, sample.origin
        even = np.linspace(origin, max(asked), GRID_STEPS + 1)
        # Each keeps its label, but stops at an observed time that only rounding parts it from.
        error = 2 * np.abs(sample.y - sample.given).max()
        near = events.onto(even, np.union1d(sample.y, list(asked)), error)
        labelled = dict(zip(near.tolist(), map(self._label, even.tolist()), strict=True))
        stops = dict(sorted((labelled | asked).items()))
        by_cell = (sample.y[cell.rows & seen] for cell in sample.cells)
        enough = [np.sort(each)[:EVENTS_FOR_A_BAND][-1] for each in by_cell if len(each)]
        latest = origin + (max(asked) - origin) * (MOST_STEPS_LEFT_OUT + 0.5) / GRID_STEPS
        start = min(max(enough, default=0.0), latest)
        return stops, [time for time in stops if time >= start or time in asked]

    def conclude(self, sample: Any, repeats: Sequence[Predictions]) -> None:
        weighting = self.weighting_
        if "treatment" not in sample:  # no arms were weighted, so their diagnostics do not apply
            del self.weighting_
        super().conclude(sample, repeats)
        stops, periods = self._grid(sample)[0], map(self.hazards(sample).periods, ENDINGS)
        # New rows' times are rounded as the fit's were, and fall on the same side of a period's end.
        edges = [time for each in periods for time in each.ends + each.middles]
        self._edges: Array = np.union1d(edges, sample.y[sample.y != sample.given])
        counts = [sample.at_risk(cell.rows, list(stops)) for cell in sample.cells]
        self.at_risk_ = pd.DataFrame(counts, _cell_index(sample), list(stops.values()))
        self.curve_values_ = pd.DataFrame(vars(self)["curve_values_"], *self.at_risk_.axes)
        if hasattr(self, "cause"):  # for the titles of plots
            event = f"{sample['event'].name} = {self._coding.endings.event}"
            self.description_.settings["event"] = event
        if "subgroup" in sample:
            self.heterogeneity_pvalue_ = self.homogeneity_pvalue_ = self._heterogeneity(sample)
            self.description_ = replace(self.description_, offers=(*self._offers, "homogeneity"))
        events.warn_of_sources(sample)
        doubts.warn_of_rounding(self, sample)
        doubts.warn_of_no_events(self, sample)
        doubts.warn_of_follow_up(self, sample, weighting)
        if sample.entry is not None:
            doubts.warn_of_entry(self, sample, weighting)

    def _heterogeneity(self, sample: Sample) -> float:
        """The joint test that the subgroups agree in every entry of the result."""
        shape = (-1, len(sample["subgroup"].levels), len(self._times()))
        entries, places = list(self.result_), np.arange(len(self.labels_)).reshape(shape)
        pairs = np.broadcast(places[:, 1:], places[:, :1])
        if self.contrast == "difference":
            gaps = [entries[own] - entries[first] for own, first in pairs]
        else:
            gaps = [np.log(entries[own] / entries[first]) for own, first in pairs]
        return gather(dict(enumerate(gaps))).joint_pvalue()


def _cell_index(sample: TimedSample) -> pd.Index:
    names = [sample[role].name for role in ("treatment", "subgroup") if role in sample]
    keys = [cell.key for cell in sample.cells]
    if len(names) == 2:
        return pd.MultiIndex.from_tuples(keys, names=names)
    if not names:
        return pd.Index([events.ALL])
    return pd.Index([only for (only,) in keys], name=names[0], tupleize_cols=False)
