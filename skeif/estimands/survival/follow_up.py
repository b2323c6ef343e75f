"""Follow one arm through time, and give each row's score for its survival, incidence and mean time.

In a step of time, a row whose score for being event-free is M adds to its score for cause j

    p_j·M + W(T)·1{cause j at T} − p_j·(its exposure, weighted by W),

and takes the same from M. p_j is its probability of cause j in the step, and
W(k) = 1{A = a} / (π_a·G(k − 1)). This is the efficient score, with its sum over the distinct times
taken forwards. Its mean is right if either p or W is.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from skeif.crossfit import Predictions
from skeif.estimands.survival.hazards import Hazards
from skeif.estimands.survival.life_table import (
    CENSORING,
    COMPETING,
    EVENT,
    FARTHEST,
    OUTLASTS,
    WAYS,
    LifeTable,
    probability,
    root,
)
from skeif.exceptions import warn
from skeif.nuisances import propensity
from skeif.utils.arrays import Array

MOST_ROUNDS = 50


@dataclass
class Course:
    """For each row, up to now: being event-free, having had the event, and the time event-free."""

    survival: Array
    incidence: Array
    area: Array

    @classmethod
    def start(cls, size: int) -> "Course":
        return cls(np.ones(size), np.zeros(size), np.zeros(size))

    def leave(self, shares: Sequence[Array], early: Array) -> None:
        """Take out these shares, by cause. `early` is the time that they lose within the step."""
        self.incidence += shares[EVENT]
        self.area -= early
        for share in shares:
            self.survival -= share

    def end(self, competing: bool) -> None:
        """Nobody is event-free any more. Rounding must not leave a trace for the logit scale."""
        self.survival[:] = 0
        if not competing:
            self.incidence[:] = 1

    def expect(self, risks: Sequence[Array], early: float) -> None:
        shares = [self.survival * risk for risk in risks]
        self.leave(shares, early * shares[EVENT])


@dataclass
class FollowUp:
    """One arm, whose rows have the weights `inverse`, 1{A = a} / π_a.

    Rows are held with the arm's own last and by their times, so that those at risk are a slice.
    With `timed`, the time event-free is followed too. `targeted` is TMLE's plug-in, whose mean is
    that of `score`.
    """

    hazards: Hazards
    predicted: Predictions
    code: int
    inverse: Array
    timed: bool = False
    _risks: dict[int, tuple[int, Array]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        arms, ways, mask = self.hazards.arms, self.hazards.ways, self.hazards.masks[self.code]
        time = np.where(ways == OUTLASTS, np.inf, arms.sample.y)
        self._order = np.argsort(np.where(mask, time, -1), kind="stable")
        self._time, self._ways = np.where(mask, time, -1)[self._order], ways[self._order]
        self._weights, self._inverse = arms.sample.weights[self._order], self.inverse[self._order]
        self._first = len(mask) - int(np.count_nonzero(mask))
        reaching = mask & (arms.sample.y >= min(self.hazards.horizon, arms.sample.y[mask].max()))
        self.floor = propensity.floor_for(arms.clip, arms.sample, reaching, given=mask)
        least = propensity.floor_for("auto", arms.sample, reaching, given=mask)
        self._small = max(self.floor, least, 0.02 * reaching.sum() / mask.sum())
        self.score, self.plug_in = Course.start(len(mask)), Course.start(len(mask))
        self.targeted = Course.start(len(mask)) if arms.method == "tmle" else None
        self._uncensored, self._exit_weights = np.ones(len(mask)), np.zeros(len(mask))
        self._unsolved = 0.0

    def through(self, times: Sequence[float]) -> Iterator[float]:
        """Move on to each of `times` in order, where `score` and `plug_in` can be read."""
        ends = {end for way in WAYS for end in self.hazards.periods(way).ends}.union(times)
        now = 0.0
        for end in sorted(ends):
            for course in filter(None, (self.score, self.plug_in, self.targeted) * self.timed):
                course.area += (end - now) * course.survival
            self._step(now := end)
            if end in times:
                yield end
        if self._unsolved > 1e-6:
            warn("The TMLE fluctuation did not converge. Compare with method='one_step'.")

    def in_row_order(self, values: Array) -> Array:
        restored = np.empty(len(values))
        restored[self._order] = values
        return restored

    def average(self, values: Array) -> Any:
        return self._weights @ values / len(values)

    def censoring_weights(self) -> Array:
        """1 / G for the arm's rows whose outcome at the horizon is known, and 0 for all others."""
        weights = self._exit_weights.copy()
        weights[self._first :] = self._inverse_uncensored(slice(self._first, None))
        return self.in_row_order(weights)

    def share_lost(self) -> float:
        """The share of rows that would be event-free now, but almost surely censored."""
        return self.average(self.plug_in.survival * (self._uncensored < self._small))

    def _inverse_uncensored(self, rows: slice) -> Array:
        # Without a floor, a row that is censored for certain would give 0 · ∞.
        return 1 / np.maximum(self._uncensored[rows], self.floor or 1e-100)

    def _risk(self, way: int, end: float) -> Array:
        period = int(np.searchsorted(self.hazards.periods(way).ends, end))
        if self._risks.get(way, (-1,))[0] != period:
            risk = self.hazards.relative_risk(self.predicted, way, self.code, period)
            self._risks[way] = period, risk[self._order]
        return self._risks[way][1]

    def _step(self, end: float) -> None:
        first, last = self._first, int(np.searchsorted(self._time, end, "right"))
        if first == last:
            return
        at_risk, leaving, self._first = slice(first, None), slice(first, last), last
        table = LifeTable(self._time[leaving], self._ways[leaving], self._weights[at_risk], end)
        seen = [way for way in WAYS if table.cases[way]]
        levels = {way: table.level(way, self._risk(way, end)[at_risk]) for way in seen}

        before = after = self._inverse_uncensored(at_risk)
        if CENSORING in seen:
            self._uncensored *= np.exp(-np.exp(levels.pop(CENSORING)) * self._risk(CENSORING, end))
            after = self._inverse_uncensored(at_risk)
        self._exit_weights[leaving] = np.where(
            table.way == CENSORING, 0, table.weight_at_exit(before, after)
        )
        # The last rows all had an event, so its hazard is 1 whatever a row's relative risk.
        if ended := last == len(self._time) and table.last_way != CENSORING:
            levels[table.last_way] = FARTHEST
        if levels:
            self._score(table, levels, first, end, (before, after))
        for course in filter(None, (self.score, self.plug_in, self.targeted) * ended):
            course.end(competing=COMPETING in self._ways[self._time >= 0])

    def _score(
        self,
        table: LifeTable,
        levels: dict[int, float],
        first: int,
        end: float,
        inverse_uncensored: tuple[Array, Array],
    ) -> None:
        """Add a step's events to the scores. `levels` holds each cause's log baseline hazard."""
        at_risk, leaving = slice(first, None), slice(first, first + table.leaving)

        def exposure(shape: Array) -> Array:
            values = np.zeros(len(self._order))
            values[at_risk] = self._inverse[at_risk] * table.exposure(shape, *inverse_uncensored)
            return values

        def risks(levels: dict[int, float]) -> list[Array]:
            each = {way: probability(level, self._risk(way, end)) for way, level in levels.items()}
            event = each[EVENT] if EVENT in each else np.zeros(len(self._order))
            return table.crude(event, each.get(COMPETING))

        fitted, early = risks(levels), table.early_shape[0] * self.timed
        self.plug_in.expect(fitted, early)
        weight = self._inverse[leaving] * self._exit_weights[leaving]
        cases = [weight * (table.way == way) for way in range(len(fitted))]
        exposures = [exposure(shape) for shape in table.risk_shapes[: len(fitted)]]
        if self.targeted is not None:
            ahead = self.targeted.survival - self.score.survival
            totals = [self._weights[leaving] @ each for each in cases]
            fitted = self._target(risks, levels, [ahead + each for each in exposures], totals)

        shares = [p * (self.score.survival - e) for p, e in zip(fitted, exposures, strict=True)]
        for share, each in zip(shares, cases, strict=True):
            share[leaving] += each
        lost = np.zeros(len(self._order))
        if self.timed:
            lost = fitted[EVENT] * (early * self.score.survival - exposure(table.early_shape))
            observed = cases[EVENT] * (end - self._time[leaving])
            if self.targeted is not None:  # when in the step the events fall is targeted too
                expected = self._weights @ (fitted[EVENT] * early * self.targeted.survival - lost)
                factor = self._weights[leaving] @ observed / expected if expected > 0 else 1.0
                lost, early = factor * lost, factor * early
            lost[leaving] += observed
        self.score.leave(shares, lost)
        if self.targeted is not None:
            self.targeted.expect(fitted, early)

    def _target(
        self,
        risks: Callable[[dict[int, float]], list[Array]],
        levels: dict[int, float],
        exposures: Sequence[Array],
        totals: Sequence[float],
    ) -> list[Array]:
        """Move each cause's baseline hazard until the plug-in loses to it what the scores do.

        The two then agree at the end of every step, so the whole curve is a plug-in.
        """
        free = [way for way in levels if levels[way] < FARTHEST]
        weighted = {way: self._weights * exposures[way] / totals[way] for way in free}

        def excess(way: int, level: float) -> float:
            return float(weighted[way] @ risks(levels | {way: level})[way]) - 1

        for _ in range(MOST_ROUNDS if len(free) > 1 else 1):
            previous = dict(levels)
            for way in free:
                levels[way] = root(partial(excess, way), levels[way])
            if all(abs(levels[way] - previous[way]) < 1e-9 for way in levels):
                break
        gaps = (abs(excess(way, levels[way])) * totals[way] / len(self._order) for way in free)
        self._unsolved = max([self._unsolved, *gaps])
        return risks(levels)
