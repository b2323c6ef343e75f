"""Turn a classifier or a survival learner into a model of the hazard in each of a few periods.

Their target is the time followed, with a minus sign where it did not end in the event.
"""

from dataclasses import dataclass
from inspect import signature
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.recfunctions import append_fields
from scipy.special import expit, logit
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from skeif import tables
from skeif.adapters import estimators, routing
from skeif.adapters.cloning import NamedByState, clone_learner
from skeif.estimands.survival.lifelines import LifelinesLearner
from skeif.utils.arrays import Array, Mask, Positions

OWN_PERIODS = 12  # up to this many distinct times each get a period
FEWEST_PERIODS = 5
FEWEST_EVENTS = 5  # with fewer, nothing can be learned of the covariates
MOST_TIMES = 128  # a survival learner holds, and predicts, rows times distinct times
BLOCK_ROWS = 4096
FEWEST_TO_INTERPOLATE = 9  # periods, from which neighbours are much alike


def signed_times(time: Array, event: Any) -> Array:
    """The target of these learners. Minus zero keeps its sign."""
    return np.where(event, 1.0, -1.0) * np.abs(time)


@dataclass(frozen=True)
class Periods:
    """Stretches of time, each up to and including its end. `middles` halve their events."""

    ends: tuple[float, ...]
    middles: tuple[float, ...]

    @classmethod
    def of(cls, times: Array, weights: Array, horizon: float) -> "Periods":
        """Periods with equal shares of the events at `times`. Their number grows with the events."""
        distinct, index = np.unique(times, return_inverse=True)
        if not len(distinct):
            return cls((), ())
        shares = np.bincount(index, weights) / weights.sum()
        reached, last = np.cumsum(shares), np.arange(len(distinct))
        if len(distinct) > OWN_PERIODS:
            count = max(FEWEST_PERIODS, int(np.log2(len(times))) - 5)
            last = np.searchsorted(reached, np.arange(1, count) / count - 1e-9)
            # A time that holds a whole share, as a closing date does, is a period by itself.
            heavy = np.flatnonzero(shares[1:] > 1 / count - 1e-9)
            last = np.unique([*last, *heavy, *(heavy + 1), len(distinct) - 1]).astype(int)
        halves = (np.append(0, reached[last[:-1]]) + reached[last]) / 2
        middles = distinct[np.searchsorted(reached, halves - 1e-9)]
        return cls((*distinct[last[:-1]].tolist(), horizon), tuple(middles.tolist()))

    def __len__(self) -> int:
        return len(self.ends)

    def followed(self, target: Array, entry: Array | None = None) -> "Spells":
        """The periods in which each row was at risk.

        A row counts in the period of its event, and in any other whose middle it saw.
        """
        time, event = np.abs(target), ~np.signbit(target)
        until_event = np.searchsorted(self.ends, time) + 1
        count = np.where(event, until_event, np.searchsorted(self.middles, time, "right"))
        if entry is None:
            return Spells(np.broadcast_to(0, len(count)), count, event)
        missed = np.minimum(np.searchsorted(self.middles, entry, "right"), count - event)
        return Spells(missed, count, event)

    def counts(self, spells: "Spells", weights: Array | None = None) -> tuple[Array, Array]:
        """For each period, the events and the rows at risk."""
        (missed, count, event), size = spells, len(self) + 1
        weights = np.ones(len(count)) if weights is None else weights
        at_risk = np.bincount(count, weights, size)[::-1].cumsum()[::-1]
        events = np.bincount(count, weights * event, size)
        if missed.any():
            absent = np.bincount(missed, weights, size)[::-1].cumsum()[::-1]
            at_risk = np.maximum(at_risk - absent, events)
        return events[1:], at_risk[1:]


class Spells(NamedTuple):
    """Each row is at risk in the first `reached` periods, but for the first `missed` of them.

    `event` says whether the last ended in its event.
    """

    missed: Positions
    reached: Positions
    event: Mask


@dataclass(eq=False, repr=False)
class _Hazards(NamedByState, BaseEstimator):
    """Only the ratios between rows matter: the level in each period is later taken from the data.

    So a period in which no training row had the event, or every one, borrows a neighbour's.
    """

    estimator: Any
    periods: Periods

    def fit(
        self,
        X: Any,
        y: Array,
        sample_weight: Any = None,
        groups: Any = None,
        focus: Any = None,
        entry: Array | None = None,
    ) -> Self:
        rows = np.arange(len(y)) if sample_weight is None else np.flatnonzero(sample_weight)
        entered = None if entry is None else entry[rows]
        events, at_risk = self.periods.counts(self.periods.followed(y[rows], entered))
        self.used_ = np.flatnonzero((events > 0) & (events < at_risk))
        self.estimator_: Any = None
        if events[self.used_].sum() >= FEWEST_EVENTS:
            per_row = {"sample_weight": sample_weight, "groups": groups}
            self._fit(X, y, rows, entered, per_row, focus)
            return self
        events, at_risk = self.periods.counts(self.periods.followed(y, entry), sample_weight)
        self.constant_ = (events + 0.5) / (at_risk + 1)
        return self

    def predict_hazards(self, X: Any) -> Array:
        """For each row and period, the probability of the event in it, if at risk at its start."""
        if self.estimator_ is None:
            return np.tile(self.constant_, (X.shape[0], 1))
        nearest = np.abs(np.arange(len(self.periods))[:, None] - self.used_).argmin(axis=1)
        return self._predict(X)[:, nearest]

    def _fit(
        self, X: Any, y: Array, rows: Positions, entry: Any, per_row: dict[str, Any], focus: Any
    ) -> None:
        raise NotImplementedError

    def _predict(self, X: Any) -> Array:
        """The hazards of the periods in `used_`."""
        raise NotImplementedError


@dataclass(eq=False, repr=False)
class ClassifierHazards(_Hazards):
    """A classifier of the event, fitted on a row for each row and period at risk.

    Parameters
    ----------
    estimator : classifier
        It sees the period after the other columns. Its fitted clone is `estimator_`.
    periods : Periods
    numbered : bool, default False
        Whether the period is one column of numbers, for a learner that finds curves by itself.
        Otherwise each period but the first has a column that is 1 from then on, which gives a
        linear model a level for each, and a tree their order. With True, a frame of numbers also
        reaches the learner as an array.
    most_rows : int, default 200_000
        Beyond this many, the rows without an event are a sample, of `per_event` for each event.
    per_event : float, default 3.0
    random_state : int, optional
    """

    numbered: bool = False
    most_rows: int = 200_000
    per_event: float = 3.0
    random_state: Any = None

    def _fit(
        self, X: Any, y: Array, rows: Positions, entry: Any, per_row: dict[str, Any], focus: Any
    ) -> None:
        missed, count, event = self.periods.followed(y[rows], entry)
        row, period = np.nonzero((count[:, None] > self.used_) & (missed[:, None] <= self.used_))
        happened = event[row] & (count[row] == self.used_[period] + 1)
        wanted = max(self.most_rows, self.per_event * happened.sum())
        self.sampled_ = min(1.0, wanted / np.count_nonzero(~happened))
        if self.sampled_ < 1:
            draws = np.random.default_rng(self.random_state).random(len(row))
            kept = happened | (draws < self.sampled_)
            row, period, happened = row[kept], period[kept], happened[kept]
        source = rows[row]
        metadata = {name: None if v is None else v[source] for name, v in per_row.items()}
        if metadata["groups"] is None:  # a row's later periods give its earlier ones away
            metadata["groups"] = source
        table = self._with_periods(tables.take_rows(self._plain(X), source), period)
        if self.numbered and table.shape[1] > X.shape[1]:
            focus = [*(focus or ()), X.shape[1]]
        self.estimator_ = routing.fit_learner(
            clone_learner(self.estimator), table, happened.astype(int), metadata | {"focus": focus}
        )

    def _plain(self, X: Any) -> Any:
        """Numbers row by row, for a learner that reads no names. Each row is taken many times."""
        X = tables.as_numbers(X) if self.numbered else X
        return np.ascontiguousarray(X) if isinstance(X, np.ndarray) else X

    def _with_periods(self, table: tables.Table, period: np.ndarray) -> tables.Table:
        columns = {f"from_period_{j + 1}": period >= j for j in range(1, len(self.used_))}
        table = tables.append_columns(
            table, {"period": period} if columns and self.numbered else columns
        )
        names = tables.column_names(table) or []
        if all(isinstance(name, str) for name in names):
            return table
        return tables.rename_columns(table, [str(name) for name in names])

    def _predict(self, X: Any) -> Array:
        every = np.arange(len(self.used_))
        # Whether every period holds several distinct times, as continuous time gives.
        stretches = np.less(self.periods.middles, self.periods.ends).all()
        if self.numbered and stretches and len(every) >= FEWEST_TO_INTERPOLATE:
            # Predicting is half the work on a large table, and log odds change smoothly with time.
            some = np.union1d(every[::2], every[-1])
            shares = [np.interp(every, some, unit) for unit in np.eye(len(some))]
            return expit(logit(self._predict_in(X, some).clip(1e-15, 1 - 1e-15)) @ shares)
        return self._predict_in(X, every)

    def _predict_in(self, X: Any, periods: Positions) -> Array:
        X, size, width = self._plain(X), X.shape[0], len(periods)
        hazards = np.empty((size, width))
        for start in range(0, size, BLOCK_ROWS):
            rows = np.arange(start, min(start + BLOCK_ROWS, size))
            table = tables.take_rows(X, np.repeat(rows, width))
            table = self._with_periods(table, np.tile(periods, len(rows)))
            found = estimators.class_probabilities(self.estimator_, table, 2)[:, 1]
            hazards[rows] = found.reshape(-1, width).clip(0, 1)
        # Sampling the rows without an event raised the odds by a known factor.
        return self.sampled_ * hazards / (self.sampled_ * hazards + (1 - hazards))


class SurvivalHazards(_Hazards):
    """A survival learner, fitted on the times and read at the periods' ends.

    Parameters
    ----------
    estimator : survival learner
        As in scikit-survival: `fit` takes a structured array of events and times, and
        `predict_survival_function` gives a function for each row. Its fitted clone is `estimator_`.
    periods : Periods
    """

    def _fit(
        self, X: Any, y: Array, rows: Positions, entry: Any, per_row: dict[str, Any], focus: Any
    ) -> None:
        time = np.abs(y[rows])
        if len(np.unique(time)) > 2 * MOST_TIMES:
            shares = np.arange(1, MOST_TIMES + 1) / MOST_TIMES
            grid = np.quantile(time[time < time.max()], shares, method="lower")
            grid = np.unique([*grid, *self.periods.ends])
            time = grid[np.searchsorted(grid, time)]
        target = np.empty(len(rows), dtype=[("event", bool), ("time", float)])
        target["event"], target["time"] = ~np.signbit(y[rows]), time
        self.times_ = np.unique(time)
        metadata = {name: None if v is None else v[rows] for name, v in per_row.items()}
        if entry is not None:
            target = append_fields(target, "entry", entry, usemask=False)
        self.estimator_ = routing.fit_learner(
            clone_learner(self.estimator), tables.take_rows(X, rows), target, metadata
        )

    def _predict(self, X: Any) -> Array:
        learner = getattr(self.estimator_, "best_estimator_", self.estimator_)
        points = np.clip(np.take(self.periods.ends, self.used_), self.times_[0], self.times_[-1])
        survival = np.ones((X.shape[0], len(points) + 1))
        for start in range(0, X.shape[0], BLOCK_ROWS):
            rows = np.arange(start, min(start + BLOCK_ROWS, X.shape[0]))
            survival[rows, 1:] = _survival_at(learner, tables.take_rows(X, rows), points)
        before, after = survival[:, :-1], survival[:, 1:]
        return (1 - np.divide(after, before, np.zeros(after.shape), where=before != 0)).clip(0, 1)


def _survival_at(learner: Any, X: Any, times: Array) -> Any:
    if isinstance(learner, Pipeline):
        X = learner[:-1].transform(X) if len(learner) > 1 else X
        return _survival_at(learner[-1], X, times)
    if isinstance(learner, LifelinesLearner):
        return learner.predict_survival_function(X, times)
    return [curve(times) for curve in learner.predict_survival_function(X)]


def is_survival_learner(learner: Any) -> bool:
    """Whether it, or the learner that a pipeline or a search ends in, predicts survival curves."""
    return any(hasattr(part, "predict_survival_function") for part in estimators.parts(learner))


def takes_entry(learner: Any) -> bool:
    """Whether it can be told when each row came under observation. scikit-survival's cannot."""
    fitters = [
        each.fitter for each in estimators.parts(learner) if isinstance(each, LifelinesLearner)
    ]
    told = any("entry_col" in signature(each.fit).parameters for each in fitters)
    return told or not is_survival_learner(learner)
