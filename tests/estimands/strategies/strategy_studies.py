"""Long tables for the tests of StrategyMean, and the g-formula on a discrete one."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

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


class Cells(RegressorMixin, BaseEstimator):
    """The mean of each distinct row, as a full tree gives. In `wrong` periods, one for all rows."""

    def __init__(self, wrong=()):
        self.wrong = wrong

    def _keys(self, X):
        X = np.asarray(X)
        # A period adds a marker and a treatment to the history.
        return (X @ 3 ** np.arange(X.shape[1])).astype(int) * (
            (X.shape[1] - 1) // 2 not in self.wrong
        )

    def fit(self, X, y, sample_weight=None):
        keys, weights = self._keys(X), np.ones(len(y)) if sample_weight is None else sample_weight
        self.means_ = np.bincount(keys, weights * y) / np.maximum(np.bincount(keys, weights), 1e-99)
        return self

    def predict(self, X):
        return self.means_[self._keys(X)]


class CellShares(ClassifierMixin, BaseEstimator):
    def __init__(self, wrong=()):
        self.wrong = wrong

    def fit(self, X, y, sample_weight=None):
        self.classes_ = np.unique(y)
        self.each_ = [Cells(self.wrong).fit(X, y == k, sample_weight) for k in self.classes_]
        return self

    def predict_proba(self, X):
        return np.column_stack([each.predict(X) for each in self.each_])


def _courses(periods, levels, outcome, causes):
    """Every possible course, as a tuple of each period's (marker, drug, y)."""
    measured = [-1.0, 2.5, np.nan]
    ends = {"event": [0, *causes, np.nan], "each": measured}.get(outcome, [np.nan])
    ends = measured if outcome == "final" and periods == 1 else ends
    goes_on = [] if periods == 1 else [0] if outcome == "event" else ends
    for marker, drug in product((0, 1), range(levels)):
        for y in ends:
            yield ((marker, drug, y),)
        for y in goes_on:
            for rest in _courses(periods - 1, levels, outcome, causes):
                yield ((marker, drug, y), *rest)


class Discrete:
    """A table in which every course occurs a few times, and the truth of its own distribution."""

    def __init__(self, periods, levels, events, causes=(1,), each=False):
        self.outcome = "event" if events else "each" if each else "final"
        courses = list(_courses(periods, levels, self.outcome, causes))
        self.events, self.cause, self.last = events, causes[0], periods - 1
        self.counts = np.random.default_rng(0).integers(3, 8, len(courses))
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

    def g_formula(self, rule, mass, among=True, time=0, end=None, modifies=False):
        """The mean outcome under `rule(marker, time)`, for each row of masses on the courses.

        A rule that `modifies` also gets the drug that the unit would take by itself.
        """

        def mean(values, rows):
            return mass[..., rows] @ values[rows] / mass[..., rows].sum(axis=-1)

        (marker, drug, y), total = self.wide[:, time].T, 0
        last = time == (self.last if end is None else end)
        stays, seen = ~np.isnan(self.wide[:, time + 1, 0]), ~np.isnan(y)
        for value, own in product((0, 1), np.unique(drug[drug >= 0]) if modifies else [None]):
            given = rule(value, time, own) if modifies else rule(value, time)
            treated, found = among & (marker == value) & (drug == given), 0
            if last or self.events:
                found = mean(y == self.cause if self.events else y, treated & seen)
            if not last:
                later = self.g_formula(rule, mass, treated & stays, time + 1, end, modifies)
                found += (mean(y == 0, treated & seen) if self.events else 1) * later
            cell = (marker == value) & ((drug == own) | (not modifies))
            total += mean(cell, among & ~np.isnan(marker)) * found
        return total

    def influence(self, rule, mass, **options):
        """The numerical derivative toward a point mass, for each unit."""
        mass = mass / mass.sum()
        step = 1e-7 * (np.eye(len(mass)) - mass)
        up, down = (self.g_formula(rule, mass + each, **options) for each in (step, -step))
        return (up - down)[self.course] / 2e-7


discrete = cache(Discrete)
