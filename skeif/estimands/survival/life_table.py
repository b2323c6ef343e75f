"""What one arm's observed times say within a short interval of time, with no covariates.

A row's probability of leaving in the interval comes from its relative risk. When in it the row
would leave is taken from this table, so sums over the distinct times are made once for all rows.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq

from skeif.estimands.survival.endings import CENSORED, COMPETING, EVENT
from skeif.utils.arrays import Array, Positions

FARTHEST = 100.0  # a log baseline hazard that carries any probability to 0 or 1


class LifeTable:
    """The rows at risk at the start of an interval that closes at `end`.

    `time` and `endings` describe those that leave in the interval, which come first in `weights`.
    A `shape` is the share of a cause's risk that is left before each distinct time, and 0 after the
    last. In `early_shape`, each event counts by the time from it to `end`.
    """

    def __init__(self, time: Array, endings: Positions, weights: Array, end: float) -> None:
        times, self.index = np.unique(time, return_inverse=True)
        self.endings, self.weights, self.leaving, size = endings, weights, len(time), len(times)
        self.last_ending = int(endings[self.index == size - 1].max())
        counts = np.bincount(3 * self.index + endings, weights[: self.leaving], 3 * size)
        at_risk = weights[self.leaving :].sum() + counts[::-1].cumsum()[::-1]
        hazards = (counts / np.where(at_risk > 0, at_risk, 1)).reshape(size, 3).T
        self.cases = counts.reshape(size, 3).sum(axis=0)

        # Kaplan and Meier's risk of each ending over the rest of the interval, were it the only one.
        alone = [1 - np.append(np.cumprod(1 - each[::-1])[::-1], 1) for each in hazards]
        # The share of that risk which has passed before each time.
        self._passed = [1 - each / (each[0] or 1) for each in alone]
        # Aalen and Johansen's, in which the event and the competing one remove each other's rows.
        crude = hazards[EVENT], (1 - hazards[EVENT]) * hazards[COMPETING]
        alive = np.append(1, np.cumprod((1 - hazards[EVENT]) * (1 - hazards[COMPETING]))[:-1])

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
        return root(lambda log: exposure @ probability(log, risk) - 1, -np.log(exposure @ risk))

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
