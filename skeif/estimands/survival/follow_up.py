"""Follow one arm through time, and give each interval's hazards, weighted events and exposures.

A life table holds what the arm's observed times say within a short interval of time, with no covariates.
A row's probability of leaving in the interval comes from its relative risk. When in it the row
would leave is taken from this table, so sums over the distinct times are made once for all rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from skeif.crossfit import Predictions
from skeif.estimands.survival.endings import CENSORED, COMPETING, ENDINGS, EVENT
from skeif.estimands.survival.events import Cell
from skeif.estimands.survival.hazards import OUTLASTS, Hazards
from skeif.exceptions import warn
from skeif.nuisances import propensity
from skeif.utils.arrays import Array, Positions

FARTHEST = 100.0  # a log baseline hazard that carries any probability to 0 or 1
MOST_ROUNDS = 50


class LifeTable:
    """The rows at risk at the start of an interval that closes at `end`.

    `time` and `endings` describe those that leave in the interval, which come first in `weights`.
    A `shape` is the share of a cause's risk that is left before each distinct time, and 0 after the
    last. In `early_shape`, each event counts by the time from it to `end`. With `entry`, a row is
    at risk only from the distinct time whose position is `joined`.
    """

    def __init__(
        self,
        time: Array,
        endings: Positions,
        weights: Array,
        end: float,
        entry: Array | None = None,
    ) -> None:
        times, self.index = np.unique(time, return_inverse=True)
        self.endings, self.weights, self.leaving, size = endings, weights, len(time), len(times)
        self.last_ending = int(endings[self.index == size - 1].max())
        counts = np.bincount(3 * self.index + endings, weights[: self.leaving], 3 * size)
        at_risk = weights[self.leaving :].sum() + counts[::-1].cumsum()[::-1]
        self.joined: Any = 0
        if entry is not None:
            self.joined = np.searchsorted(times, entry, "right")
            absent = np.bincount(self.joined, weights, size + 1)[::-1].cumsum()[::-1]
            at_risk = np.maximum(at_risk - absent[1:].repeat(3), counts)
        self.at_risk = at_risk[::3]
        hazards = (counts / np.where(at_risk > 0, at_risk, 1)).reshape(size, 3).T
        self.cases = counts.reshape(size, 3).sum(axis=0)

        # Kaplan and Meier's risk of each ending over the rest of the interval, were it the only one.
        alone = [1 - np.append(np.cumprod(1 - each[::-1])[::-1], 1) for each in hazards]
        # The share of that risk which has passed before each time.
        self._passed = [1 - each / (each[0] or 1) for each in alone]
        # Aalen and Johansen's, in which the event and the competing one remove each other's rows.
        crude = hazards[EVENT], (1 - hazards[EVENT]) * hazards[COMPETING]
        self.alive = np.append(1, np.cumprod((1 - hazards[EVENT]) * (1 - hazards[COMPETING])))
        alive = self.alive[:-1]

        def ahead(values: Array) -> Array:
            return np.append((alive * values)[::-1].cumsum()[::-1] / alive, 0)

        risks = [ahead(each) for each in crude]
        self.risk_shapes = [each / (each[0] or 1) for each in risks]
        self.early_shape = ahead(crude[EVENT] * (end - times)) / (risks[EVENT][0] or 1)
        both = alone[EVENT][0] * alone[COMPETING][0]
        # Of the rows that would have both causes, the share in which the competing one is first.
        self._overtaken = np.clip((alone[EVENT][0] - risks[EVENT][0]) / (both or 1), 0, 1)

    def baseline(self, ending: int, risk: Array) -> float:
        """As Breslow's: the log baseline hazard at which these relative risks expect the cases seen."""
        passed = self._passed[ending][self.index + (self.endings > ending)]
        exposure = self.weights / self.cases[ending]
        exposure[: self.leaving] *= np.where(self.endings == ending, 1, passed)
        exposure -= self.weights / self.cases[ending] * self._passed[ending][self.joined]
        return baseline_for(exposure, risk)

    def crude(self, event: Array, competing: Array | None) -> list[Array]:
        """The probability of each kind of event, from what it would be without the other."""
        if competing is None:
            return [event]
        both = event * competing
        return [event - self._overtaken * both, competing - (1 - self._overtaken) * both]

    def weight_at_exit(self, before: Array, after: Array) -> Array:
        """The weights of the rows that leave, from all rows' at the interval's start and at its end."""
        start, end = before[: self.leaving], after[: self.leaving]
        return start + (end - start) * self._passed[CENSORED][self.index]

    def exposure(self, shape: Array, before: Array, after: Array) -> Array:
        """How much of `shape` each row was exposed to, weighted by 1 / G.

        A row that is never censored in the interval counts in full, whether or not it has an event.
        Each rise of its weight adds what was left of the shape then, and censoring takes that away.
        """
        rises = np.append(0, np.cumsum(np.diff(self._passed[CENSORED]) * shape[1:]))
        risen = np.full(len(before), rises[-1])
        risen[: self.leaving] = rises[self.index]
        exposure = before * shape[0] + (after - before) * risen
        unseen = np.where(self.endings == CENSORED, shape[self.index + 1], 0)
        exposure[: self.leaving] -= self.weight_at_exit(before, after) * unseen
        return exposure


def probability(baseline: float, risk: Array) -> Array:
    """The probability of leaving in an interval, at a log baseline hazard and these relative risks."""
    return -np.expm1(-np.exp(baseline) * risk)


def baseline_for(exposure: Array, risk: Array) -> float:
    """The log baseline hazard at which rows with these exposures expect one case."""
    return root(lambda log: exposure @ probability(log, risk) - 1, -np.log(exposure @ risk))


def root(excess: Callable[[float], float], start: float) -> float:
    """Where a function that rises like a log is zero or, if it never is, its limit that way."""
    excess, near = cache(excess), start
    step = -np.clip(1.5 * excess(start), -1, 1)
    while abs(excess(near)) > 1e-12:
        if (far := np.clip(near + step, -FARTHEST, FARTHEST)) == near:
            break
        if excess(far) * excess(near) <= 0:
            return float(brentq(excess, near, far, xtol=1e-12))
        near, step = far, 2 * step
    return near


class Terms(NamedTuple):
    """One cause's h, N and R in an interval, for each row. `SurvivalEffect` defines them."""

    hazard: Any = 0.0
    events: Any = 0.0
    exposure: Any = 0.0


class Interval(NamedTuple):
    """The time up to `end`, with the terms of the event and of any competing cause.

    In `timing`, each of the event's times counts by how much of the interval is left after it, which
    is `early` on average. An interval `is_last` if nobody is event-free after it.
    """

    end: float
    length: float
    causes: Sequence[Terms] = ()
    timing: Terms = Terms()
    early: float = 0.0
    is_last: bool = False

    @property
    def expected(self) -> "Interval":
        """The hazards alone, which give a plug-in."""
        causes = [Terms(each.hazard) for each in self.causes]
        return self._replace(causes=causes, timing=Terms(self.timing.hazard))


@dataclass
class FollowUp:
    """One arm in a `cell`, whose rows have the weights `inverse`, 1{A = a} / π_a.

    Each row counts in the population by its `share`, whose mean is 1.

    Rows are held with the arm's own last and by their times, so that those at risk are a slice.
    With `timed`, an interval has its `timing` too.
    """

    hazards: Hazards
    predicted: Predictions
    cell: Cell
    inverse: Array
    share: Array
    timed: bool

    def __post_init__(self) -> None:
        arms, mask = self.hazards.arms, self.cell.rows
        endings = self.hazards.endings_at(arms.sample.y)
        time = np.where(mask, np.where(endings == OUTLASTS, np.inf, arms.sample.y), -1)
        self._order = np.argsort(time, kind="stable")
        self._time, self._endings = time[self._order], endings[self._order]
        self._weights, self._inverse = arms.sample.weights[self._order], self.inverse[self._order]
        self.start = self.share[self._order]
        self._first = len(mask) - int(np.count_nonzero(mask))
        self.has_competing = COMPETING in self._endings[self._first :]
        reaching = mask & (arms.sample.y >= min(self.hazards.horizon, arms.sample.y[mask].max()))
        self.floor = propensity.floor_for(arms.clip, arms.sample, reaching, given=mask)
        least = propensity.floor_for("auto", arms.sample, reaching, given=mask)
        # Below this G, a row counts as almost surely censored.
        self._small = max(self.floor, least, 0.02 * reaching.sum() / mask.sum())
        self._uncensored, self._exit_weights = np.ones(len(mask)), np.zeros(len(mask))
        self._risks: dict[int, tuple[int, Array]] = {}
        self._unsolved = 0.0

    def intervals(self, times: Sequence[float]) -> Iterator[Interval]:
        """The intervals in order. They end at `times`, and where a hazard's period does."""
        last = max(times)
        ends = sorted({*times, *(cut for cut in self._cuts() if cut < last)})
        for start, end in zip([0.0, *ends], ends, strict=False):
            yield self._interval(end, end - start)
        if self._unsolved > 1e-6:
            warn("The TMLE fluctuation did not converge. Compare with method='one_step'.")

    def _cuts(self) -> list[float]:
        return [end for each in ENDINGS for end in self.hazards.periods(each).ends]

    def in_row_order(self, values: Array) -> Array:
        restored = np.empty(len(values))
        restored[self._order] = values
        return restored

    def average(self, values: Array) -> Any:
        return self._weights @ values / len(values)

    def mean(self, scores: Array) -> tuple[Any, Array]:
        """The mean of the scores in the population, and its influence in the rows' own order."""
        value = self.average(scores) / self.average(self.start)
        influence = scores - value * self.start
        # Scores that all agree must not leave a trace of rounding.
        return value, self.in_row_order(influence * (np.abs(influence).max() > 1e-13 * abs(value)))

    def censoring_weights(self) -> Array:
        """1 / G for the arm's rows whose outcome at the horizon is known, and 0 for all others."""
        weights = self._exit_weights.copy()
        weights[self._first :] = self._inverse_uncensored(slice(self._first, None))
        return self.in_row_order(weights)

    def share_lost(self, survival: Array) -> float:
        """The share of rows that would be event-free now, but almost surely censored."""
        return self.average(survival * (self._uncensored < self._small))

    def _inverse_uncensored(self, rows: slice) -> Array:
        # Without a floor, a row that is censored for certain would give 0 · ∞.
        return 1 / np.maximum(self._uncensored[rows], self.floor or 1e-100)

    def _risk(self, ending: int) -> Array:
        period = int(np.searchsorted(self.hazards.periods(ending).ends, self._end))
        if self._risks.get(ending, (-1,))[0] != period:
            risk = self.hazards.relative_risk(self.predicted, ending, self.cell.code, period)
            self._risks[ending] = period, risk[self._order]
        return self._risks[ending][1]

    def _hazards(self, baselines: dict[int, float]) -> list[Array]:
        """Each cause's h in the current interval, at these log baseline hazards."""
        each = {
            ending: probability(baseline, self._risk(ending))
            for ending, baseline in baselines.items()
        }
        event = each[EVENT] if EVENT in each else np.zeros(len(self._order))
        return self._table.crude(event, each.get(COMPETING))

    def _interval(self, end: float, length: float) -> Interval:
        first, last = self._first, int(np.searchsorted(self._time, end, "right"))
        if first == last:
            return Interval(end, length)
        at_risk, leaving, self._first, self._end = slice(first, None), slice(first, last), last, end
        time, endings = self._time[leaving], self._endings[leaving]
        table = self._table = LifeTable(time, endings, self._weights[at_risk], end)
        seen = [each for each in ENDINGS if table.cases[each]]
        baselines = self._baselines = {e: table.baseline(e, self._risk(e)[at_risk]) for e in seen}

        before = after = self._inverse_uncensored(at_risk)
        if CENSORED in seen:
            self._uncensored *= np.exp(-np.exp(baselines.pop(CENSORED)) * self._risk(CENSORED))
            after = self._inverse_uncensored(at_risk)
        self._exit_weights[leaving] = (endings != CENSORED) * table.weight_at_exit(before, after)
        # The last rows all had an event, so its hazard is 1 whatever a row's relative risk.
        if is_last := last == len(self._time) and table.last_ending != CENSORED:
            baselines[table.last_ending] = FARTHEST
        if not baselines:
            return Interval(end, length)

        def terms(hazard: Array, counts: Array, shape: Array) -> Terms:
            events, exposure = np.zeros((2, len(self._order)))
            events[leaving] = self._inverse[leaving] * self._exit_weights[leaving] * counts
            exposure[at_risk] = self._inverse[at_risk] * table.exposure(shape, before, after)
            return Terms(hazard, events, exposure)

        return self._with_terms(Interval(end, length, is_last=is_last), leaving, terms)

    def _with_terms(self, k: Interval, leaving: slice, terms: Callable[..., Terms]) -> Interval:
        """`terms` gives a cause's from its hazard, what each row that leaves counts, and a shape."""
        table, endings, hazards = (
            self._table,
            self._endings[leaving],
            self._hazards(self._baselines),
        )
        causes = [terms(h, endings == j, table.risk_shapes[j]) for j, h in enumerate(hazards)]
        if not self.timed:
            return k._replace(causes=causes)
        left = (endings == EVENT) * (k.end - self._time[leaving])
        timing = terms(hazards[EVENT], left, table.early_shape)
        return k._replace(causes=causes, timing=timing, early=table.early_shape[0])

    def targeted(self, k: Interval, gap: Array) -> Interval:
        """TMLE: move each cause's baseline hazard until the plug-in loses to it what the scores do.

        `gap` is the targeted plug-in minus the score, at the start of the current interval `k`. The
        two then agree on average at the end of every interval, so the whole curve is a plug-in.
        """
        baselines = self._baselines
        free = [cause for cause in baselines if baselines[cause] < FARTHEST]
        totals = {cause: self._weights @ k.causes[cause].events for cause in free}
        free = [cause for cause in free if totals[cause] > 0]  # all its cases may have no weight
        weighted = {j: self._weights * (gap + k.causes[j].exposure) / totals[j] for j in free}

        def excess(cause: int, baseline: float) -> float:
            return float(weighted[cause] @ self._hazards(baselines | {cause: baseline})[cause]) - 1

        for _ in range(MOST_ROUNDS if len(free) > 1 else 1):
            previous = dict(baselines)
            for cause in free:
                baselines[cause] = root(partial(excess, cause), baselines[cause])
            if all(abs(baselines[cause] - previous[cause]) < 1e-9 for cause in baselines):
                break
        left = (abs(excess(j, baselines[j])) * totals[j] / len(self._order) for j in free)
        self._unsolved = max([self._unsolved, *left])
        hazards = self._hazards(baselines)
        causes = [each._replace(hazard=h) for each, h in zip(k.causes, hazards, strict=True)]
        if not self.timed:
            return k._replace(causes=causes)
        # When in the interval the events fall is targeted too.
        _, events, exposure = k.timing
        expected = self._weights @ (hazards[EVENT] * (k.early * gap + exposure))
        factor = self._weights @ events / expected if expected > 0 else 1.0
        timing = Terms(hazards[EVENT], events, factor * exposure)
        return k._replace(causes=causes, timing=timing, early=factor * k.early)
