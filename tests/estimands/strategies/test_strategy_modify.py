"""Strategies that modify an ordered or a continuous treatment."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

import skeif
from skeif import Modify
from skeif.exceptions import OverlapWarning
from skeif.learners import LeastSquares, Logistic
from tests.common.cases import assert_same
from tests.common.learners import Discriminant, Line, Untouchable, UntouchableClassifier
from tests.estimands.strategies.strategy_studies import (
    ROLES,
    Cells,
    CellShares,
    discrete,
    fit,
    make,
    visits,
)

UNTOUCHED = Untouchable(), UntouchableClassifier(), UntouchableClassifier()
ORDERED = {
    "up": (Modify(lambda now: (now["drug"] + 1).clip(upper=2)), lambda m, t, a: min(a + 1, 2)),
    "cap": (Modify(lambda now: now["drug"].clip(upper=now["marker"])), lambda m, t, a: min(a, m)),
    "natural": (None, lambda m, t, a: a),
    "list": ([2, Modify(lambda now: 2 - now["drug"])], lambda m, t, a: 2 - a * t),
}


def saturated(study, outcome=(), probabilities=(), table=None, **parameters):
    learners = Cells(outcome), CellShares(probabilities), CellShares(probabilities)
    own = {"cv": 1, "clip": None, "strategies": {name: s for name, (s, _) in ORDERED.items()}}
    table = study.table if table is None else table
    return fit(table, *learners, outcome=study.outcome, **own | parameters)


def truths(study, mass):
    return [study.g_formula(rule, mass, modifies=True) for _, rule in ORDERED.values()]


@pytest.mark.parametrize("pool", ["auto", False])
@pytest.mark.parametrize("method", ["one_step", "tmle"])
@pytest.mark.parametrize("events", [False, True])
def test_an_ordered_treatment_with_weights_is_exact(events, method, pool):
    study = discrete(2, 3, events, (1, 2))
    weights = np.random.default_rng(1).uniform(1, 3, len(study.counts))
    own, mass = weights[study.course], weights * study.counts
    found = saturated(
        study, method=method, pool=pool, roles={"sample_weight": own[study.table.unit]}
    )
    assert ("dose" in found.description_.facts) == (pool == "auto")
    assert_allclose([found.estimate_, found.plug_in_], [truths(study, mass)] * 2, atol=1e-9)
    expected = [study.influence(rule, mass, modifies=True) for _, rule in ORDERED.values()]
    assert_allclose(found.influence_.T, np.array(expected) * own / own.mean(), atol=1e-6)


@pytest.mark.parametrize("method", ["one_step", "tmle"])
def test_errors_in_the_nuisances_matter_only_in_second_order(method):
    study = discrete(2, 3, True, (1, 2))
    exact = saturated(study).predictions_
    moves = exact * (1 - exact) * ~exact.columns.str.startswith(("dose", "propensity"))
    for time in (0, 1):
        names = [f"propensity[time={time}][{level}]" for level in (0, 1)]
        moves[names] = np.outer(exact[names].prod(axis=1), [1, -1])
    errors = []
    for size in (1e-3, 1e-4):
        found = saturated(study, method=method, roles={"predictions": exact + size * moves})
        errors.append(np.array([found.plug_in_, found.estimate_]) - truths(study, study.counts))
    plug_in, corrected = errors[0] / errors[1]
    assert_allclose(plug_in, 10, rtol=0.1)
    assert (corrected > 90).all()  # more than 100 where the second order nearly vanishes too


def test_an_ordered_categorical_reaches_the_function_as_it_is():
    study, names = discrete(2, 3, False), np.array(["none", "low", "high"])
    drug = pd.Categorical.from_codes(study.table["drug"], names, ordered=True)
    up = Modify(lambda now: names[np.minimum(now["drug"].cat.codes + 1, 2)])
    cap = Modify(
        lambda now: now["drug"].mask(now["drug"] > "low", "low").mask(now["marker"] == 0, "none")
    )
    found = saturated(study, table=study.table.assign(drug=drug), strategies={"up": up, "cap": cap})
    assert_allclose(found.estimate_, truths(study, study.counts)[:2])


@pytest.mark.parametrize("kind", [int, bool, "Int8", float])
def test_a_modification_that_ignores_the_treatment_is_a_level(kind):
    table = visits(800).astype({"drug": kind})
    found = fit(
        table,
        strategies={
            "level": 1,
            "set": Modify(lambda now: 1),
            "same": Modify(lambda now: now["drug"]),
            "natural": None,
        },
        clip=None,
    )
    assert_allclose(found.estimate_[::2], found.estimate_[1::2])
    assert_allclose(found.influence_[:, ::2], found.influence_[:, 1::2], atol=1e-9)
    assert_allclose(found.estimate_[0], fit(table, strategies={"level": 1}, clip=None).estimate_)


def doses(n=1500, seed=0, policy=lambda now: now["drug"], noise="standard_normal", dropout=0.0):
    """Two periods of a continuous dose, with an outcome that no line fits."""
    rng, parts = np.random.default_rng(seed), []
    marker, drug, present = rng.normal(size=n), np.zeros(n), np.ones(n, bool)
    for time in (1, 2):
        drug = 2 + 0.5 * marker + 0.2 * drug + getattr(rng, noise)(size=n)
        now = pd.DataFrame({"unit": np.arange(n), "time": time, "marker": marker, "drug": drug})
        drug = np.asarray(policy(now))
        marker = 0.6 * marker + 0.7 * np.sin(drug) + 0.5 * rng.normal(size=n)
        parts.append(now.assign(y=marker + 0.3 * drug if time == 2 else np.nan)[present])
        present = rng.random(n) > dropout * (1 + np.tanh(now["marker"]))
    return pd.concat(parts, ignore_index=True)


def add(now):
    return now["drug"] + 0.4


POLICIES = {
    "add": add,
    "scale": lambda now: 0.8 * now["drug"],
    "cap": lambda now: now["drug"].clip(upper=3),
    "some": lambda now: now["drug"] - 0.5 * (now["marker"] > 0),
}
MODIFIED = {name: Modify(each) for name, each in POLICIES.items()}
DOSES, LINES = doses(dropout=0.1), (LeastSquares(), LeastSquares(), Logistic())


@cache
def clean():
    return fit(DOSES, *LINES, strategies=MODIFIED)


@pytest.mark.parametrize("method", ["one_step", "tmle"])
def test_the_weights_of_a_continuous_dose_mend_a_wrong_regression(method):
    found = fit(doses(20_000, dropout=0.1), *LINES, strategies=MODIFIED, method=method)
    truth = [doses(500_000, 1, each)["y"].mean() for each in POLICIES.values()]
    assert (np.abs(found.estimate_ - truth) < 3 * found.stderr_).all()
    assert (np.abs(found.plug_in_ - truth) > 6 * found.stderr_).any()


@pytest.mark.parametrize("learner", [None, LeastSquares(), LogisticRegression()])
def test_the_ratio_for_a_shifted_normal_dose_is_learned(learner):
    table = doses(6000).query("time == 1").assign(y=lambda each: each["drug"] + each["unit"] % 7)
    found = fit(table, Line(), learner, strategies={"add": Modify(add)})
    exact = np.exp(0.4 * (table["drug"] - 2 - 0.5 * table["marker"]) - 0.08)
    assert np.mean((found.predictions_["ratio[time=1][strategy=add]"] - exact) ** 2) < 0.01


def test_doses_heaped_on_round_numbers_stand_for_those_near_them():
    rng = np.random.default_rng(0)
    marker = rng.normal(size=3000)
    drug = np.abs(rng.normal(20 + 3 * marker, 7)).round()
    drug = np.where(rng.random(3000) < 0.85, 5 * (drug / 5).round(), drug)
    table = pd.DataFrame({"unit": range(3000), "time": 1, "marker": marker, "drug": drug})
    table["y"] = rng.normal(marker + (drug / 10) ** 2)
    found = fit(
        table, *LINES, strategies={"less": Modify(lambda now: 0.9 * now["drug"]), "same": None}
    )
    effect = found.result_["less"] - found.result_["same"]
    assert abs(effect.value + 0.19 * np.mean((drug / 10) ** 2)) < 3 * effect.stderr < 0.06


def test_no_change_is_the_observed_mean_and_default_learners_take_text():
    table = doses(600).assign(site=lambda each: np.array(["a", "b", None])[each["unit"] % 3])
    strategies = {"same": Modify(lambda now: now["drug"]), "natural": None, "add": Modify(add)}
    estimand = make(None, strategies=strategies).set_params(propensity_model__max_rounds=0)
    found = estimand.fit(table, "y", **ROLES)
    assert_allclose(found.estimate_[:2], table["y"].mean())
    assert abs(found.estimate_[2] - doses(200_000, 1, add)["y"].mean()) < 3 * found.stderr_[2]
    facts = found.description_.facts
    assert facts["dose"].startswith(f"continuous, from {table['drug'].min():.4g} to")
    assert facts["strategies"].endswith("add changes 100% of the rows, by +0.4 on average")
    assert "Modified treatments" in skeif.report(found).html
    alone = fit(table.drop(columns="site"), Line(), Untouchable(), strategies={"natural": None})
    assert_allclose(alone.estimate_, table["y"].mean())


def test_other_containers_units_and_orders():
    assert_same(fit(pl.from_pandas(DOSES), *LINES, strategies=MODIFIED), clean())
    assert_same(fit(DOSES.sample(frac=1, random_state=0), *LINES, strategies=MODIFIED), clean())
    roles = {role: DOSES[name].to_numpy() for role, name in ROLES.items()}
    roles["treatment"], X = 1000 * roles["treatment"], DOSES[["marker"]].to_numpy()
    for each in (X, sparse.csr_array(X)):
        found = make(*LINES, strategies={"add": Modify(lambda now: now["treatment"] + 400)})
        found.fit(each, DOSES["y"].to_numpy(), **roles)
        assert_allclose(found.estimate_, clean().estimate_[0], rtol=1e-4)


def test_stored_predictions_serve_only_the_same_doses():
    stored = {"predictions": clean().predictions_}
    assert_same(fit(DOSES, *UNTOUCHED, strategies=MODIFIED, roles=stored), clean())
    with pytest.raises(ValueError, match=r"other doses in 'dose.time=1..strategy=cap.'"):
        fit(DOSES, *UNTOUCHED, strategies=MODIFIED | {"cap": Modify(add)}, roles=stored)


def test_a_fit_is_cloned_pickled_scored_and_resampled():
    estimand = clone(make(*LINES, strategies={"add": Modify(add)}))
    good = pickle.loads(pickle.dumps(estimand.fit(DOSES, "y", **ROLES)))
    poor, new = (
        fit(DOSES, LINES[0], Line(1e9), LINES[2], strategies={"add": Modify(add)}),
        doses(seed=1),
    )
    assert good.score(new) > poor.score(new)
    found = skeif.bootstrap(estimand, DOSES, "y", n_resamples=5, random_state=0, **ROLES)
    assert abs(found.estimates.mean() - good.estimate_[0]) < 2 * good.stderr_[0]


@pytest.mark.parametrize("learner", [LeastSquares(), LogisticRegression()])
def test_units_with_no_weight_change_nothing(learner):
    inside = DOSES["unit"] % 5 > 0
    options = {"strategies": MODIFIED, "cv": 1}
    outside = DOSES.assign(
        drug=DOSES["drug"].where(inside, 50), w=1.0 * inside, site=DOSES["unit"] // 2
    )
    found = fit(
        outside,
        LINES[0],
        learner,
        LINES[2],
        roles={"sample_weight": "w", "clusters": "site"},
        **options,
    )
    expected = fit(DOSES[inside], LINES[0], learner, LINES[2], **options)
    assert_allclose(found.estimate_, expected.estimate_, atol=0.05 * expected.stderr_.min())


STEPS = DOSES.assign(drug=DOSES["drug"].round().clip(0, 4))
LEAVING = {
    "1: it takes .*% of the units outside the observed range, above the highest drug of": [
        (DOSES, lambda now: now["drug"] + 4),
        (DOSES.assign(drug=DOSES["drug"].clip(upper=3.5)), add),
        (STEPS, lambda now: now["drug"] + 1),
    ],
    "below the lowest drug of 0": [(STEPS, lambda now: now["drug"] - 1)],
    "a drug between the values that occur": [(STEPS, lambda now: now["drug"] / 2)],
    "an exact drug whatever their own": [(DOSES, lambda now: 2 + now["marker"] / 2)],
    "runs out in period": [
        (DOSES.assign(drug=DOSES["drug"] + 10 * DOSES["marker"]), lambda now: now["drug"] + 3),
    ],
}


@pytest.mark.parametrize(("message", "case"), [(m, c) for m in LEAVING for c in LEAVING[m]])
@pytest.mark.filterwarnings("ignore::skeif.exceptions.LearnerWarning")
def test_doses_that_leave_the_data_are_warned_of(message, case):
    learner = Discriminant() if case[0] is STEPS else LeastSquares()
    with pytest.warns(OverlapWarning, match=message):
        fit(case[0], LINES[0], learner, LINES[2], strategies={"far": Modify(case[1])})


def test_doses_within_the_data_are_not():
    for seed in range(3):
        assert not fit(doses(500, seed), *LINES, strategies=MODIFIED).warnings_
    capped = {"up": Modify(lambda now: (now["drug"] + 1).clip(upper=4))}
    assert not fit(STEPS, LINES[0], Discriminant(), LINES[2], strategies=capped).warnings_


REFUSED = {
    "as a plain function also does. Change the dose": (DOSES, {"a": add, "b": None}),
    "sets drug to an exact value, but it is continuous": (DOSES, {"a": Modify(add), "b": 2}),
    "only for a fixed rule": (
        DOSES,
        {"a": Modify(lambda now: now["drug"].clip(upper=now["drug"].quantile(0.4)))},
    ),
    "when the other rows change": (
        STEPS,
        {"a": Modify(lambda now: now["drug"].clip(upper=now["drug"].median()))},
    ),
    "when it is asked again": (
        DOSES,
        {"a": Modify(lambda now: np.random.default_rng().normal(now["drug"]))},
    ),
    "gives (True|False), which is no dose": (DOSES, {"a": Modify(lambda now: now["drug"] > 1)}),
    "gives inf, which is no dose": (DOSES, {"a": Modify(lambda now: now["drug"] + np.inf)}),
    "gives 2, which is not one of the levels": (
        visits(),
        {"a": Modify(lambda now: now["drug"] + 1)},
    ),
    "Only a function inside skeif.Modify": (visits(), {"a": lambda now: now["drug"]}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused_before_any_fit(message):
    table, strategies = REFUSED[message]
    with pytest.raises((ValueError, KeyError), match=message):
        fit(table, *UNTOUCHED, strategies=strategies)


def test_a_dose_that_is_set_once_is_modified_once():
    table = doses().assign(drug=lambda each: each.groupby("unit")["drug"].transform("first"))
    with pytest.raises(ValueError, match="every unit kept from the period before"):
        fit(table, *UNTOUCHED, strategies={"add": Modify(add)})
    found = fit(table, *LINES, strategies={"add": [Modify(add), None]})
    flat = table.assign(y=table.groupby("unit")["y"].bfill()).query("time == 1")
    assert_same(found, fit(flat, *LINES, strategies={"add": Modify(add)}))


def test_what_else_is_refused():
    with pytest.raises(TypeError, match="Modify takes a function"):
        Modify(0.5)
    with pytest.raises(ValueError, match="drug is continuous"):
        fit(DOSES, *UNTOUCHED, strategies=MODIFIED, roles={"propensity": 0.5})
    with pytest.raises(ValueError, match="treatment must be one column"):
        fit(DOSES, *UNTOUCHED, strategies=MODIFIED, roles={"treatment": ["drug", "marker"]})
