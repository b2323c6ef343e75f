"""StrategyMean against the g-formula, its numerical derivative, and other estimands."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import skeif
from skeif.calculus import E, Y, column
from tests.common.cases import assert_same, striped_folds
from tests.common.learners import Discriminant, Line
from tests.estimands.strategies.strategy_studies import (
    WHEN_LOW,
    Cells,
    CellShares,
    discrete,
    fit,
    visits,
)

METHODS = ["one_step", "estimating_equation", "tmle"]
STRATEGIES = {"always": 1, "list": [0, 1, 0], "rule": lambda now: now["marker"] != now["time"]}
RULES = [lambda m, t: 1, lambda m, t: [0, 1, 0][t], lambda m, t: m != t]


def saturated(study, outcome=(), probabilities=(), **parameters):
    learners = Cells(outcome), CellShares(probabilities), CellShares(probabilities)
    own = {"cv": 1, "clip": None, "strategies": STRATEGIES}
    kind = "event" if study.events else "final"
    return fit(study.table, *learners, outcome=kind, **own | parameters)


def truths(study):
    return [study.g_formula(rule, study.counts) for rule in RULES]


@pytest.mark.parametrize("events", [False, True])
@pytest.mark.parametrize(("method", "pool"), list(zip(METHODS, ["auto", True, False], strict=True)))
def test_three_periods_with_dropout_are_exact(events, method, pool):
    study = discrete(3, 2, events)
    found = saturated(study, method=method, pool=pool)
    assert_allclose(found.estimate_, truths(study), atol=1e-9)
    assert_allclose(found.plug_in_, truths(study), atol=1e-9)
    expected = [study.influence(rule, study.counts) for rule in RULES]
    assert_allclose(found.influence_.T, expected, atol=1e-6)


@pytest.mark.parametrize("events", [False, True])
def test_three_levels_with_weights_are_exact(events):
    study = discrete(2, 3, events)
    weights = np.random.default_rng(1).uniform(1, 3, len(study.counts))
    own = weights[study.course]
    found = saturated(
        study,
        strategies={"rule": lambda now: now["marker"] + now["time"]},
        roles={"sample_weight": own[study.table["unit"]]},
    )
    mass = weights * study.counts
    assert_allclose(found.estimate_, study.g_formula(np.add, mass), atol=1e-9)
    expected = study.influence(np.add, mass) * own / own.mean()
    assert_allclose(found.influence_[:, 0], expected, atol=1e-6)


@pytest.mark.parametrize("events", [False, True])
def test_one_right_model_in_each_period_is_enough(events):
    study, rule = discrete(3, 2, events), {"rule": STRATEGIES["rule"]}
    truth = truths(study)[2]
    for choice in product([True, False], repeat=3):
        wrong = np.flatnonzero(choice).tolist(), np.flatnonzero(np.logical_not(choice)).tolist()
        assert saturated(study, *wrong, strategies=rule).estimate_[0] == pytest.approx(truth)
    for period in range(3):
        both = saturated(study, [period], [period], strategies=rule)
        assert abs(both.estimate_[0] - truth) > 1e-5
    for wrong in ([range(3), ()], [(), range(3)]):
        tmle = saturated(study, *wrong, strategies=rule, method="tmle")
        assert tmle.estimate_[0] == pytest.approx(truth)


@pytest.mark.parametrize("events", [False, True])
@pytest.mark.parametrize("method", ["one_step", "tmle"])
def test_errors_in_the_nuisances_matter_only_in_second_order(events, method):
    study = discrete(3, 2, events)
    exact = saturated(study).predictions_
    # Each column moves by a function of the history, which keeps probabilities summing to one.
    moves = exact * (1 - exact) * (2 * exact - 1 + ~exact.columns.str.startswith("propensity"))
    errors = []
    for size in (1e-2, 1e-3):
        found = saturated(study, method=method, roles={"predictions": exact + size * moves})
        errors.append(np.array([found.plug_in_, found.estimate_]) - truths(study))
    assert_allclose(errors[0] / errors[1], [[10] * 3, [100] * 3], rtol=0.1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("outcome", "options"),
    [("final", {}), ("final", {"clip": 0.35}), ("event", {"calibrate": True})],
)
@pytest.mark.filterwarnings("ignore::skeif.exceptions.OverlapWarning")  # a floor this high bites
def test_one_period_is_the_potential_outcome_mean(method, outcome, options):
    table = visits(periods=1, outcome=outcome)
    roles = {"sample_weight": 1.0 + table["unit"] % 3, "clusters": table["unit"] // 2}
    found = fit(table, roles=roles, method=method, outcome=outcome, **options)
    flat = skeif.PotentialOutcomeMean(
        Line(), Discriminant(), cv=2, random_state=0, method=method, **options
    ).fit(table[["marker", "older"]], table["y"], table["drug"], **roles)
    assert found.labels_ == flat.labels_
    assert_same(found, flat)
    assert_allclose(found.influence_, flat.influence_, atol=1e-8)


def test_two_periods_are_the_same_estimand_as_an_expression():
    study = discrete(2, 2, False)
    table = study.table[study.table.groupby("unit")["y"].transform("count") > 0]
    wide = table.pivot(index="unit", columns="time")
    wide.columns = [f"{name}{time}" for name, time in wide.columns]
    m0, a0, m1, a1 = map(column, ["marker0", "drug0", "marker1", "drug1"])
    last = E(Y, given=(m0, a0, m1, a1)).at(a1, 0)
    expression = E(E(last, given=(m0, a0)).at(a0, 1))
    written = skeif.Functional(expression, Cells(), CellShares(), cv=1, clip=None)
    written.fit(wide.drop(columns="y0"), "y1")
    found = fit(table, Cells(), CellShares(), strategies={"stop": [1, 0]}, cv=1, clip=None)
    assert_allclose(found.estimate_[0], written.estimate_)
    assert_allclose(found.influence_[:, 0], written.influence_, atol=1e-8)


@pytest.mark.parametrize("outcome", ["final", "event"])
@pytest.mark.parametrize("method", ["one_step", "tmle"])
@pytest.mark.filterwarnings("ignore::skeif.exceptions.OverlapWarning")
def test_no_test_row_reaches_any_step_of_the_recursion(outcome, method):
    table, folds = visits(1000, outcome=outcome), striped_folds(1000, 2)
    # The odd units, which the second fold tests, get other lives altogether.
    other = visits(1000, seed=1, outcome=outcome)
    changed = table[table["unit"] % 2 == 0].merge(other[other["unit"] % 2 == 1], how="outer")
    before, after = (
        fit(each, cv=folds, strategies=WHEN_LOW, outcome=outcome, method=method).models_
        for each in (table, changed)
    )
    assert sum(name.startswith("later_outcome") for name in before) == 6 + 3 * (outcome == "event")
    for name in before:
        trained, tested = (
            [
                getattr(models[name][fold], "line_", models[name][fold]).coef_
                for models in (before, after)
            ]
            for fold in (1, 0)
        )
        assert_array_equal(*trained)
        assert not np.allclose(*tested)


@pytest.mark.parametrize("outcome", ["final", "event"])
def test_the_simulator_s_truths_are_found_by_weighting_with_its_own_probabilities(outcome):
    data = skeif.datasets.make_time_varying_treatment(
        150_000, outcome=outcome, dropout=False, random_state=0
    )
    marker, drug, unit = data.X["marker"], data.roles["treatment"], data.roles["unit"]
    habit = (4 * np.roll(drug, 1) - 2) * (data.roles["time"] > 1)
    treated = expit(habit - np.tanh(marker + 0.5) + 0.3 * data.X["older"] + 0.2)
    for name, level in {"always": 1, "never": 0, "when_low": marker < -0.5}.items():
        ratio = (drug == level) / treated.where(drug == 1, 1 - treated)
        terms = (ratio.groupby(unit).cumprod() * data.y).groupby(unit).sum()
        assert abs(terms.mean() - data.truth[name]) < 3.5 * terms.sem() < 0.06
