"""Delayed entry, populations and subgroups, against their definitions on the empirical distribution."""

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeClassifier

from skeif import CumulativeIncidenceEffect, RestrictedMeanEffect, SurvivalEffect
from tests.estimands.survival.test_survival_exact import KINDS, Off, every_kind, every_method

AT = [1.5, 2.7, 4.0]
pytestmark = pytest.mark.filterwarnings("ignore::skeif.exceptions.OverlapWarning")


def product_limit(entry, time, event, weights):
    """A function of the time that gives the survival, its area and the incidence."""
    times = np.unique(time[event > 0])
    at_risk = weights @ ((entry[:, None] < times) & (times <= time[:, None]))
    ended, own = (
        weights * rows @ (time[:, None] == times) / at_risk for rows in (event > 0, event == 1)
    )
    alive = np.append(1, np.cumprod(1 - ended))

    def survival(at):
        return alive[np.searchsorted(times, at, "right")]

    def area(at):
        return alive @ np.diff(np.minimum([0, *times, np.inf], at))

    def incidence(at):
        return (alive[:-1] * own)[times <= at].sum()

    return dict(zip(KINDS, (survival, area, incidence), strict=True))


def definition(kind, table, weights, population=None):
    """Each curve, over the covariates that the rows have once each stands for 1 / S(entry)."""
    names = ["x", "group", "arm", "entry", "time", "event"]
    x, group, arm, entry, time, event = table[names].to_numpy(float).T
    curves, counts = {}, weights * (1 if population is None else arm == population)
    for key in set(zip(x, group, arm, strict=True)):
        rows = (x == key[0]) & (group == key[1]) & (arm == key[2])
        curves[key] = product_limit(entry[rows], time[rows], event[rows], weights[rows])
        counts[rows] /= curves[key][SurvivalEffect](entry[rows])
    return np.array(
        [
            np.average(
                [curves[each, g, a][kind](at) for each in np.unique(x)],
                weights=[counts[(x == each) & (group == g)].sum() for each in np.unique(x)],
            )
            for a in np.unique(arm)
            for g in np.unique(group)
            for at in AT
        ]
    )


def derivative(kind, table, weights, row, population=None):
    step = 1e-6 * (np.arange(len(table)) == row) * weights.sum()
    up, down = (definition(kind, table, weights + s * step, population) for s in (1, -1))
    return (up - down) / 2e-6


def discrete(kind, late=True, arms=2, groups=1, n=4000):
    """Entries that depend on x and the arm, tie with every ending, and come after the last `at` too."""
    rng = np.random.default_rng(0)
    x, group = rng.integers(2, size=n), rng.integers(groups, size=n)
    arm = rng.binomial(arms - 1, 0.35 + 0.25 * x)
    grid = np.array([0, 1, 2.5, 3, 4, 5, 6, 7])
    entry = late * np.minimum(rng.geometric(0.5 - 0.2 * x + 0.1 * arm) - 1, 5)
    steps = [rng.geometric(p, n) for p in (0.08 + 0.12 * x + 0.04 * arm + 0.05 * group, 0.06)]
    # Censoring starts at entry, and is faster for those who enter late.
    steps.insert(0, entry + rng.geometric(0.06 + 0.1 * x + 0.02 * entry) + 0.5)
    event, first = np.argmin(steps, axis=0), np.min(steps, axis=0).astype(int)
    event = event if kind is CumulativeIncidenceEffect else np.minimum(event, 1)
    columns = {"x": x, "group": group, "arm": arm, "entry": grid[entry], "event": event}
    table = pd.DataFrame(columns).assign(time=grid[np.minimum(first, 7)])
    return table[first > entry].reset_index(drop=True)


def fitted(kind, table, learners, weights=None, **parameters):
    roles = {"treatment": "arm", "subgroup": "group", "entry": "entry"}
    roles = {role: name for role, name in roles.items() if table[name].nunique() > 1}
    estimand = kind(*learners, at=AT, cv=1, clip=None, **parameters)
    given = table[["x", "time", "event", *roles.values()]]
    return estimand.fit(given, "time", event="event", sample_weight=weights, **roles)


@every_kind
@pytest.mark.parametrize(
    ("late", "arms", "groups", "population", "method"),
    [
        (True, 2, 1, "all", "one_step"),
        (True, 3, 1, "all", "tmle"),
        (True, 2, 1, "treated", "tmle"),
        (True, 2, 2, "control", "one_step"),
        (True, 1, 1, "all", "one_step"),
        (False, 2, 2, "treated", "tmle"),
        (False, 2, 1, "control", "one_step"),
        (False, 1, 2, "all", "tmle"),
    ],
)
def test_the_influence_is_the_derivative(kind, late, arms, groups, population, method):
    table = discrete(kind, late, arms, groups)
    weights = np.random.default_rng(1).uniform(0.5, 2, len(table))
    weights /= weights.mean()
    trees, code = [DecisionTreeClassifier()] * 3, {"treated": 1, "control": 0}.get(population)
    fit = fitted(kind, table, trees, weights, method=method, population=population)
    truth = definition(kind, table, weights, code)
    np.testing.assert_allclose(fit.means_.value, truth, atol=1e-9)
    by_arm = truth.reshape(arms, -1)
    expected = truth if arms == 1 else (by_arm[1:] - by_arm[0]).ravel()
    np.testing.assert_allclose([fit.estimate_, fit.plug_in_], [expected] * 2, atol=1e-9)
    kinds = table.drop_duplicates(["entry", "time", "event"], keep="last").index
    for row in kinds[::2]:
        expected = weights[row] * derivative(kind, table, weights, row, code)
        np.testing.assert_allclose(fit.means_.influence[row], expected, atol=2e-6)


@every_kind
@every_method
def test_with_delayed_entry_the_error_is_of_second_order(kind, method):
    table = discrete(kind)
    truth = definition(kind, table, np.ones(len(table)))
    fits = [fitted(kind, table, [Off(each)] * 3, method=method) for each in (0.01, 0.001)]
    large, small = (np.linalg.norm(fit.means_.value - truth) for fit in fits)
    assert large / small == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize("kind", [SurvivalEffect, RestrictedMeanEffect])
@pytest.mark.filterwarnings("ignore::skeif.exceptions.LearnerWarning")
def test_the_models_of_treatment_entry_and_censoring_may_be_wrong(kind):
    table = discrete(kind)
    fit = fitted(kind, table, [Off(), Off(0.7), Off(0.7)])
    truth = definition(kind, table, np.ones(len(table)))
    np.testing.assert_allclose(fit.means_.value, truth, atol=1e-9)


@every_kind
@every_method
@pytest.mark.parametrize("decimals", [1, 12])
def test_without_covariates_it_is_the_product_limit_with_delayed_entry(kind, method, decimals):
    rng = np.random.default_rng(2)
    entry = (rng.uniform(-1, 5, 600).clip(0)).round(decimals)
    ends = np.array([entry + rng.exponential(2, 600), *rng.exponential([[5], [12]], (2, 600))])
    event = ends.argmin(axis=0) if kind is CumulativeIncidenceEffect else ends.argmin(axis=0) > 0
    table = pd.DataFrame({"x": 0, "group": 0, "arm": rng.integers(2, size=600), "entry": entry})
    table = table.assign(time=ends.min(axis=0).round(decimals), event=1 * event)
    table = table.query("time > entry").reset_index(drop=True)
    roles = {"treatment": table["arm"], "event": table["event"], "entry": table["entry"]}
    fit = kind(at=AT, cv=1, method=method).fit(None, table["time"], **roles)
    weights = np.ones(len(table))
    np.testing.assert_allclose(fit.means_.value, definition(kind, table, weights), atol=1e-10)
    for row in range(0, len(table), 20):
        expected = derivative(kind, table, weights, row)
        np.testing.assert_allclose(fit.means_.influence[row], expected, atol=1e-6)
