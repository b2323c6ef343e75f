"""What one arm's observed times say within a short step of time, with no covariates.

A row's probability of leaving in the step comes from its relative risk. When in the step it would
leave is taken from this table, so sums over the distinct times are made once for all rows.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq

from skeif.utils.arrays import Array, Positions

# The ways in which follow-up ends, in the order in which they count at a tie.
EVENT, COMPETING, CENSORING = WAYS = (0, 1, 2)
OUTLASTS = 3
FARTHEST = 100.0  # a log baseline hazard that carries any probability to 0 or 1


class LifeTable:
    """The rows at risk at the start of a step that closes at `end`.

    `time` and `way` describe those that leave in the step, which come first in `weights`. A `shape`
    has a value before each distinct time, and 0 after the last.
    """

    def __init__(self, time: Array, way: Positions, weights: Array, end: float) -> None:
        times, self.index = np.unique(time, return_inverse=True)
        self.way, self.weights, self.leaving, size = way, weights, len(time), len(times)
        self.last_way = int(way[self.index == size - 1].max())
        counts = np.bincount(3 * self.index + way, weights[: self.leaving], 3 * size)
        at_risk = weights[self.leaving :].sum() + counts[::-1].cumsum()[::-1]
        hazards = (counts / np.where(at_risk > 0, at_risk, 1)).reshape(size, 3).T
        self.cases = counts.reshape(size, 3).sum(axis=0)

        # Kaplan and Meier's risk of each way over the rest of the step, were it the only one.
        alone = [1 - np.append(np.cumprod(1 - each[::-1])[::-1], 1) for each in hazards]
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
        self._overtaken = np.clip((alone[EVENT][0] - risks[EVENT][0]) / (both or 1), 0, 1)

    def level(self, way: int, risk: Array) -> float:
        """The log baseline hazard at which rows of these relative risks expect the cases seen."""
        if not self.cases[way]:
            return -np.inf
        passed = self._passed[way][self.index + (self.way > way)]
        exposure = self.weights / self.cases[way]
        exposure[: self.leaving] *= np.where(self.way == way, 1, passed)
        return root(lambda level: exposure @ probability(level, risk) - 1, -np.log(exposure @ risk))

    def crude(self, event: Array, competing: Array | None) -> list[Array]:
        """The probability of each kind of event, from what it would be without the other."""
        if competing is None:
            return [event]
        both = event * competing
        return [event - self._overtaken * both, competing - (1 - self._overtaken) * both]

    def weight_at_exit(self, before: Array, after: Array) -> Array:
        """The weights of the rows that leave, from all rows' at the step's start and at its end."""
        start, end = before[: self.leaving], after[: self.leaving]
        return start + (end - start) * self._passed[CENSORING][self.index]

    def exposure(self, shape: Array, before: Array, after: Array) -> Array:
        """How much of `shape` each row was exposed to, weighted by 1 / G.

        A row that is never censored in the step counts in full, whether or not it has an event.
        Each rise of its weight adds what was left of the shape then, and censoring takes that away.
        """
        rises = np.append(0, np.cumsum(np.diff(self._passed[CENSORING]) * shape[1:]))
        risen = np.full(len(before), rises[-1])
        risen[: self.leaving] = rises[self.index]
        exposure = before * shape[0] + (after - before) * risen
        unseen = np.where(self.way == CENSORING, shape[self.index + 1], 0)
        exposure[: self.leaving] -= self.weight_at_exit(before, after) * unseen
        return exposure


def probability(level: float, risk: Array) -> Array:
    """The probability of leaving in a step, at a log baseline hazard and these relative risks."""
    return -np.expm1(-np.exp(level) * risk)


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
