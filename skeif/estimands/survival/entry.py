"""Follow an arm whose rows enter late, and restore those whose event came before they could enter.

A row is at risk after its entry E, up to and including its time. Given X and the arm, let S be the
survival, c the hazard of censoring, and f the distribution of E among those who entered. Then

    K(k + 1) = K(k) · (1 − c(k)) + f(k) / S(k)

takes the place of G: S(k − 1) · K(k) is the probability of being at risk at k. A row stands for
1 / S(E) like it, whose mean given X and the arm is m = Σ_k f(k) / S(k). With what the learning of
S adds to its influence, that weight is

    V = 1 / S(E) + Σ_k [Σ_{e ≥ k} f(e) / S(e)] · [N(k) − h(k) · R(k)] / S(k),

where N and R count every cause, with the weight 1 / K(k). So ψ_a = E[V · S_a(t)] / E[V], and the
weight 1 / π_a of an arm is multiplied by E[m | X].
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skeif.estimands.survival.endings import CENSORED, ENDINGS
from skeif.estimands.survival.follow_up import (
    FARTHEST,
    FollowUp,
    Interval,
    LifeTable,
    Terms,
    baseline_for,
    probability,
)
from skeif.estimands.survival.hazards import ENTRY
from skeif.nuisances import propensity
from skeif.utils.arrays import Array, Mask

TINY = 1e-12  # the floor where clip=None
UNSEEN = 0.05  # of the arm's usual K. Below it, a kind of row counts as not under observation.


@dataclass
class LateFollowUp(FollowUp):
    """Within an interval, a row's K is a multiple of the life table's. The learners give the multiple.

    With no covariates that is Kaplan and Meier's weight exactly, however few are at risk.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        sample, rows, size = self.hazards.sample, self.cell.rows, len(self._order)
        self._entry, self._own = sample["entry"].values[self._order], rows[self._order]
        self._waiting = self._own.copy()
        self.floor = max(propensity.floor_for(self.hazards.arms.clip, sample, rows, rows), TINY)
        # For each row's X: S, K, and the probability of not having entered yet.
        self._alive, self._observed, self._outside = np.ones(size), np.zeros(size), np.ones(size)
        self._entry_weights, self._unseen = np.zeros(size), 0.0

    def stand_for(self, times: Sequence[float]) -> tuple[Array, Array, Array]:
        """1 / S(E) and V in the arm's own rows, and m in all. The rows' `inverse` must be 1."""
        last = self._entry[self._own].max()
        mass, drift, correction = np.zeros((3, len(self._order)))
        for k in self.intervals([*(time for time in times if time < last), last]):
            surprise = sum(events - h * exposure for h, events, exposure in k.causes)
            step = surprise / np.maximum(self._alive, self.floor)
            # A weight that is held at its floor does not move with S.
            moving = self._arrivals * (self._alive > self.floor)
            correction += moving * (drift + (1 - self._entered_first) * step)
            mass += self._arrivals
            drift += step
        plain = self.in_row_order(self._entry_weights)
        return plain, plain + self.in_row_order(correction), self.in_row_order(mass)

    def censoring_weights(self) -> Array:
        """1 / K for the rows whose outcome at the last time was seen, and 0 for all others."""
        weights, present = self._exit_weights.copy(), self._own & (self._entry < self._end)
        present &= self.hazards.sample.y[self._order] >= self._end
        present &= (self._time > self._end) | (self._endings == CENSORED)
        if present.any():
            multiples = self._multiples(self._observed)
            weights[present] = multiples[present] / self._weights[present].sum()
        return self.in_row_order(weights)

    def share_lost(self, survival: Array) -> float:
        """The share of the population whose event falls when rows like it are hardly observed."""
        return self._unseen

    def _cuts(self) -> list[float]:
        """Also the periods' middles, and wherever every row at risk has an event."""
        periods = [self.hazards.periods(each) for each in (*ENDINGS, ENTRY)]
        times = np.unique(self._time[self._own & (self._endings < CENSORED)])
        emptied = times[self._staying(times) == 0].tolist()
        return [*emptied, *(time for each in periods for time in each.ends + each.middles)]

    def _staying(self, times: Array) -> Array:
        """How many rows were at risk at each time, and had no event then."""
        entered = np.searchsorted(np.sort(self._entry[self._own]), times)
        ended, censored = (
            self._time[self._own & ((self._endings == CENSORED) == each)] for each in (False, True)
        )
        return entered - np.searchsorted(ended, times, "right") - np.searchsorted(censored, times)

    def _multiples(self, observed: Array) -> Array:
        """Each row's 1 / K, times the number of the arm's rows that this K expects to be at risk."""
        weights = self._weights * self._own
        usual = weights @ observed / weights.sum()
        relative = np.maximum(observed / usual, self.floor) if usual > 0 else np.ones(len(weights))
        return (weights * self._alive) @ relative / relative

    def _enter(self, entering: Mask) -> Array:
        """Each row's f in the current interval."""
        if not entering.any():
            return np.zeros(len(entering))
        waiting, hazard = self._waiting, np.ones(len(entering))
        if (waiting & ~entering).any():
            exposure = self._weights[waiting] / self._weights[entering].sum()
            risk = self._risk(ENTRY)
            hazard = probability(baseline_for(exposure, risk[waiting]), risk)
        self._waiting, entered = waiting & ~entering, self._outside * hazard
        self._outside = self._outside - entered
        return entered

    def _interval(self, end: float, length: float) -> Interval:
        first, last = self._first, int(np.searchsorted(self._time, end, "right"))
        rest, leaving, self._first, self._end = slice(first, None), slice(first, last), last, end
        entering, size = self._waiting & (self._entry <= end), len(self._order)
        entered, time, endings = self._enter(entering), self._time[leaving], self._endings[leaving]
        baselines: dict[int, float] = {}
        if first < last:
            table = LifeTable(time, endings, self._weights[rest], end, self._entry[rest])
            seen = [each for each in ENDINGS if table.cases[each]]
            baselines = {each: table.baseline(each, self._risk(each)[rest]) for each in seen}
            self._table, self._baselines = table, baselines
        censoring, hazard = np.zeros((2, size))
        if CENSORED in baselines:
            censoring = probability(baselines.pop(CENSORED), self._risk(CENSORED))

        # How much of the interval's risk has passed when each row enters.
        k, passed = Interval(end, length), np.zeros(np.count_nonzero(entering))
        if baselines:
            others = self._entry[last:] < time[-1]
            if table.last_ending != CENSORED and not others.any():
                baselines[table.last_ending], k = FARTHEST, k._replace(is_last=True)
            hazard = np.sum(self._hazards(baselines), axis=0)
            passed = (1 - table.alive[table.joined[entering[rest]]]) / (1 - table.alive[-1])
        at_entry = self._alive[entering] * (1 - hazard[entering] * passed)
        self._entry_weights[entering] = 1 / np.maximum(at_entry, self.floor)
        usual = np.average(passed, weights=self._weights[entering]) if len(passed) else 0.0
        self._arrivals = entered / np.maximum(self._alive * (1 - hazard * usual), self.floor)

        entries = self._entry[entering], self._weights[entering]
        events, losses = (
            (time[rows], self._weights[leaving][rows])
            for rows in (endings != CENSORED, endings == CENSORED)
        )
        self._entered_first = _chance_before(entries, events)
        if baselines:  # K is needed at the times of the events
            observed = self._observed * (1 - censoring * _chance_before(losses, events))
            multiples = self._multiples(observed + self._entered_first * self._arrivals)
            k = self._weighted(k, rest, leaving, multiples)
            unseen = UNSEEN * multiples > np.median(multiples[self._own])
            self._unseen += self.average(self.start * self._alive * hazard * unseen)
        self._observed *= 1 - censoring
        self._observed += self._arrivals * (1 - censoring * _chance_before(entries, losses))
        self._alive = self._alive * (1 - hazard).clip(0)
        return k

    def _weighted(self, k: Interval, rest: slice, leaving: slice, multiples: Array) -> Interval:
        """The interval with its terms. A row's weight at each distinct time is a multiple of `unit`."""
        table, censored = self._table, self._endings[leaving] == CENSORED
        unit = table.alive[:-1] / table.at_risk
        unit, joined, left = np.append(unit, unit[-1]), table.joined, table.index
        self._exit_weights[leaving] = ~censored * multiples[leaving] * unit[left]

        def terms(hazard: Array, counts: Array, shape: Array) -> Terms:
            # As in `LifeTable.exposure`: entering, and each change of weight, adds what is left.
            changes = np.append(0, np.cumsum(np.diff(unit) * shape[1:]))
            own = unit[joined] * shape[joined] + changes[-1] - changes[joined]
            own[: len(left)] += (
                changes[left] - changes[-1] - censored * unit[left] * shape[left + 1]
            )
            events, exposure = np.zeros((2, len(self._order)))
            events[leaving] = self._inverse[leaving] * self._exit_weights[leaving] * counts
            exposure[rest] = self._inverse[rest] * multiples[rest] * own
            return Terms(hazard, events, exposure)

        return self._with_terms(k, leaving, terms)


def _chance_before(first: tuple[Array, Array], second: tuple[Array, Array]) -> float:
    """The probability that one of the `first` weighted times is earlier than one of the `second`."""
    if not (len(first[0]) and len(second[0])):
        return 0.0
    order = np.argsort(first[0])
    reached = np.append(0, np.cumsum(first[1][order]))
    earlier = reached[np.searchsorted(first[0][order], second[0])]
    return float(earlier @ second[1] / (reached[-1] * second[1].sum()))
