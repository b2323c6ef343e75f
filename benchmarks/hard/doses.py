"""Doses that are skewed, bounded, mostly zero, or whole numbers with heaps."""

from functools import partial

import numpy as np
from scipy.special import expit

import skeif
from benchmarks.hard.cases import Case, Target, covariates

# The years of schooling from 8 to 18 in a labour survey, which heap at 12 and 16.
YEARS = np.arange(8, 19)
YEAR_SHARES = np.array([4, 3, 4, 5, 36, 8, 10, 5, 15, 4, 6]) / 100


def index(table):
    return 0.6 * table.x0 + 0.3 * table.x1 - 0.4 * table.x2


def skewed(table, rng):
    return np.exp(0.4 * index(table) + 0.6 * rng.standard_normal(len(table)))


def bounded(table, rng):
    mean = expit(0.6 * index(table))
    return 4 * rng.beta(4 * mean, 4 * (1 - mean))


def mostly_zero(table, rng):
    takes_any = rng.random(len(table)) < expit(0.8 * index(table) - 0.3)
    return takes_any * rng.gamma(2, 0.7 * np.exp(0.25 * index(table)))


def schooling(table, rng):
    odds = np.log(YEAR_SHARES) + 0.25 * np.outer(index(table), YEARS - 13)
    return 1.0 * YEARS[(odds + rng.gumbel(size=odds.shape)).argmax(axis=1)]


def concave(a, table):
    return 2 * np.log1p(a) + 0.2 * a * table.x0 + np.sin(table.x0) + 0.5 * table.x1 + table.x2


def returns(a, table):
    years = a - 13
    gain = 0.3 * years + 0.02 * years**2 + 0.05 * years * table.x0
    return gain + np.sin(table.x0) + 0.5 * table.x1 + table.x2


def simulate(dose, mean, n, rng, whole=False):
    table = covariates(n, rng)
    table["a"] = dose(table, rng)
    return table.assign(y=mean(table.a, table) + rng.standard_normal(n))


def slope(mean, weight=None):
    def truth(table):
        slopes = (mean(table.a + 1e-5, table) - mean(table.a - 1e-5, table)) / 2e-5
        return np.mean(slopes * (weight(table.a, table) if weight else 1))

    name = "AverageDerivative" + ", weighted" * bool(weight)
    return Target(name, skeif.AverageDerivative(weight=weight), truth, reuses=bool(weight))


def shift(mean, distances):
    def truth(table):
        return [np.mean(mean(table.a + d, table) - mean(table.a, table)) for d in distances]

    return Target("ShiftEffect", skeif.ShiftEffect(shift=distances), truth)


def curve(mean, grid):
    def truth(table):
        return [np.mean(mean(dose, table)) for dose in grid]

    return Target("DoseResponseCurve", skeif.DoseResponseCurve(grid=grid), truth)


def cases(name, dose, mean, distances, grid, weight=None):
    targets = {
        "shift": [shift(mean, distances)],
        "slope": [slope(mean), slope(mean, weight)] if weight else [slope(mean)],
        "curve": [curve(mean, grid)],
    }
    draw = partial(simulate, dose, mean)
    return [Case(f"{name}, {kind}", draw, 500, each) for kind, each in targets.items()]


CASES = [
    *cases("mostly-zero dose", mostly_zero, concave, [0.5, 1], [0, 1, 2], lambda a, X: a / (1 + a)),
    *cases("years of schooling", schooling, returns, [1], [10, 12, 16]),
    *cases("skewed dose", skewed, concave, [0.25], [0.5, 1, 2]),
    *cases("bounded dose", bounded, concave, [0.2], [1, 2, 3], lambda a, X: a * (4 - a) / 4),
]
