"""Long tables for the tests of StrategyMean, and the g-formula on a discrete one."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd

from skeif import StrategyMean
from skeif.datasets import make_time_varying_treatment
from tests.common.learners import Discriminant, Line

ROLES = {"treatment": "drug", "unit": "unit", "time": "time"}
WHEN_LOW = {"always": 1, "when_low": lambda now: now["marker"] < -0.5}


def visits(n=500, seed=0, **options):
    data = make_time_varying_treatment(n, random_state=seed, **options)
    return data.X.assign(**data.roles, y=data.y).rename(columns={"treatment": "drug"})


def make(*learners, **parameters):
    learners = learners or (Line(), Discriminant(), Discriminant())
    return StrategyMean(*learners, **{"cv": 2, "random_state": 0} | parameters)


def fit(table, *learners, roles=None, **parameters):
    return make(*learners, **parameters).fit(table, "y", **ROLES | (roles or {}))


def _courses(periods, levels, events):
    """Every possible course, as a tuple of each period's (marker, drug, y)."""
    for marker, drug in product((0, 1), range(levels)):
        ends = [0, 1, np.nan] if events else [np.nan] if periods > 1 else [-1.0, 2.5, np.nan]
        for y in ends:
            yield ((marker, drug, y),)
        if periods > 1:
            for rest in _courses(periods - 1, levels, events):
                yield ((marker, drug, 0 if events else np.nan), *rest)


class Discrete:
    """A table in which every course occurs a few times, and the truth of its own distribution."""

    def __init__(self, periods, levels, events):
        courses, rng = list(_courses(periods, levels, events)), np.random.default_rng(0)
        self.events, self.counts = events, rng.integers(3, 8, len(courses))
        self.course = np.repeat(np.arange(len(courses)), self.counts)
        self.wide = np.full((len(courses), periods + 1, 3), np.nan)
        for number, course in enumerate(courses):
            self.wide[number, : len(course)] = course
        rows = [
            (unit, time, *row)
            for unit, number in enumerate(self.course)
            for time, row in enumerate(courses[number])
        ]
        self.table = pd.DataFrame(rows, columns=["unit", "time", "marker", "drug", "y"])

    def g_formula(self, rule, mass, among=True, time=0):
        """The mean outcome under `rule(marker, time)`, for each row of masses on the courses."""

        def mean(values, rows):
            return mass[..., rows] @ values[rows] / mass[..., rows].sum(axis=-1)

        (marker, drug, y), total = self.wide[:, time].T, 0
        last, stays = time == self.wide.shape[1] - 2, ~np.isnan(self.wide[:, time + 1, 0])
        for value in (0, 1):
            treated = among & (marker == value) & (drug == rule(value, time))
            found = mean(y, treated & ~np.isnan(y)) if last or self.events else 0
            if not last:
                found += (1 - found) * self.g_formula(rule, mass, treated & stays, time + 1)
            total += mean(marker == value, among & ~np.isnan(marker)) * found
        return total

    def influence(self, rule, mass):
        """The numerical derivative toward a point mass, for each unit."""
        mass = mass / mass.sum()
        step = 1e-7 * (np.eye(len(mass)) - mass)
        change = self.g_formula(rule, mass + step) - self.g_formula(rule, mass - step)
        return change[self.course] / 2e-7


discrete = cache(Discrete)
