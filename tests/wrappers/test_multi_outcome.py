"""Each outcome of a `MultiOutcome` against its own fit, and what the fits share."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.stats import norm
from sklearn.base import clone

from skeif import (
    AverageTreatmentEffect,
    DifferenceInDifferences,
    Mean,
    MultiOutcome,
    PartiallyLinearEffect,
    SubgroupEffect,
)
from skeif.base.long_tables import LongTableEstimand
from skeif.diagnostics import balance
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, Logistic
from skeif.learners.linear import factorised
from tests.common.cases import each_estimand

METRICS = ["revenue", "bought", "views"]


def experiment(n=900, arms=2):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n, 2)), columns=["age", "before"], index=np.arange(n) + 5)
    table["arm"] = rng.integers(arms, size=n)
    table["revenue"] = 5 + table["before"] + 0.3 * table["arm"] + rng.normal(size=n)
    table["bought"] = table["revenue"] + rng.normal(size=n) > 5
    table["views"] = 1 + rng.poisson(4 + table["arm"])
    return table


def effect(kind=AverageTreatmentEffect, **parameters):
    return kind(LeastSquares(), Logistic(), **{"random_state": 0, **parameters})


def assert_equals_single_fits(estimand, table, **roles):
    joint = MultiOutcome(estimand).fit(table, METRICS, treatment="arm", **roles)
    for name in METRICS:
        others = [each for each in METRICS if each != name]
        single = clone(estimand).fit(table.drop(columns=others), name, treatment="arm", **roles)
        own = joint.result_[name]
        assert own.labels == single.labels_
        np.testing.assert_allclose(own.influence, single.influence_, atol=1e-8)
        np.testing.assert_allclose(own.conf_int(), single.conf_int(), rtol=1e-8)
        np.testing.assert_allclose(own.pvalue(), single.pvalue_, rtol=1e-6)
        pd.testing.assert_frame_equal(joint.estimators_[name].predictions_, single.predictions_)
        assert joint.estimators_[name].description_.facts == single.description_.facts
    np.testing.assert_allclose(joint.stderr_, joint.result_.stderr)
    return joint


@each_estimand(lambda case: not issubclass(case.cls, LongTableEstimand))
def test_every_estimand_gives_each_outcome_its_own_fit(case):
    study = case.study()
    outcomes = {"first": study.y, "second": study.y * np.exp(0.1 * np.sin(np.arange(len(study.y))))}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SkeifWarning)
        joint = MultiOutcome(case.make()).fit(study.X, outcomes, **study.roles)
        singles = [case.make().fit(study.X, y, **study.roles) for y in outcomes.values()]
    np.testing.assert_allclose(joint.estimate_, np.hstack([each.estimate_ for each in singles]))
    np.testing.assert_allclose(joint.conf_int(), np.vstack([each.conf_int() for each in singles]))


@pytest.mark.parametrize(
    "parameters",
    [{}, {"pool": True}, {"n_repeats": 2}, {"cv": 1}, {"n_jobs": 2}, {"contrast": "lift"}],
    ids=str,
)
def test_sharing_changes_no_number(parameters):
    joint = assert_equals_single_fits(effect(**parameters), experiment(arms=3))
    assert joint.labels_ == [(name, arm) for name in METRICS for arm in (1, 2)]
    assert joint.summary().index.name == "outcome, arm"


@pytest.mark.parametrize("design", ["clusters", "survey", "replicates", "two-way", "groups"])
def test_designs_pass_through(design):
    table, rng = experiment(), np.random.default_rng(1)
    town, weight = np.arange(900) // 10, rng.uniform(1, 3, 900) * (np.arange(900) % 7 > 0)
    roles = {
        "clusters": {"clusters": town, "propensity": 0.5},
        "survey": {"clusters": "town", "strata": town // 10, "sample_weight": "weight"},
        "replicates": {
            "sample_weight": weight,
            "replicate_weights": weight[:, None] * rng.exponential(size=(900, 30)),
            "replicate_scale": 1 / 30,
        },
        "two-way": {"clusters": [town, rng.integers(40, size=900)]},
        "groups": {"fixed_effects": town // 10},
    }[design]
    if design == "survey":
        table = table.assign(town=town, weight=weight)
    assert_equals_single_fits(effect(), table, **roles)


def test_metrics_by_segment():
    table = experiment().assign(phone=np.tile([0, 1], 450))
    estimand = effect(SubgroupEffect)
    joint = assert_equals_single_fits(estimand, table, subgroup="phone")
    assert joint.labels_ == [(name, phone) for name in METRICS for phone in (0, 1)]


def test_the_propensity_and_the_factorisations_are_made_once(monkeypatch):
    calls = []

    def count(owner, name):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: calls.append(owner) or real(*given))

    count(Logistic, "_fit_sets")
    count(LeastSquares, "_fit_sets")
    count(factorised, "scatters")
    joint = MultiOutcome(effect(random_state=None)).fit(experiment(), METRICS, treatment="arm")
    assert sorted(calls, key=str) == [Logistic, factorised, factorised]  # one for each arm
    assert len({fit.random_state for fit in joint.estimators_.values()}) == 1
    assert joint.estimand.random_state is None


@pytest.mark.parametrize("columns", ["plain", "dummies", "far", "nearly alike", "wide", "sparse"])
@pytest.mark.parametrize("alpha", [0.0, 2.0])
def test_factorised_folds_are_the_fitted_folds(columns, alpha):
    rng = np.random.default_rng(0)
    X, weight = rng.normal(size=(300, 4)), rng.integers(4, size=300)
    X = {
        "plain": X,
        "dummies": np.c_[X, np.eye(3)[rng.integers(3, size=300)], np.ones(300)],
        "far": X + np.array([1e9, 1e4, 0, 0]),
        "nearly alike": np.c_[X, X[:, 0] + 1e-7 * rng.normal(size=300)],
        "wide": rng.normal(size=(300, 400)),
        "sparse": sparse.csr_array(X),
    }[columns]
    trains = [np.flatnonzero(np.arange(300) % 3 != fold) for fold in range(3)]
    fit = LeastSquares(alpha).factorise_folds(X, trains, weight)
    for y in 1000 + rng.normal(size=(2, 300)):
        for model, rows in zip(fit(y), trains, strict=True):
            alone = LeastSquares(alpha).fit(X[rows], y[rows], weight[rows])
            np.testing.assert_allclose(model.predict(X), alone.predict(X), atol=1e-6, rtol=0)
    with pytest.raises(ValueError, match="NaN"):
        fit(np.full(300, np.nan))


def test_the_band_follows_the_outcomes_correlation():
    rng = np.random.default_rng(0)
    apart = rng.normal(size=(20_000, 4))
    alike = apart[:, :1] + 1e-4 * apart
    for y, width in ((apart, norm.ppf((1 + 0.95**0.25) / 2)), (alike, norm.ppf(0.975))):
        joint = MultiOutcome(Mean()).fit(None, y)
        np.testing.assert_allclose(joint.result_.covariance, np.cov(y.T) / len(y))
        found = (joint.conf_int(joint=True)[:, 1] - y.mean(axis=0)) / joint.stderr_
        np.testing.assert_allclose(found, width, rtol=0.01)


def test_the_forms_of_y_agree_and_all_leave_the_covariates():
    table = experiment()
    kept, rest = table.copy(), table.drop(columns=METRICS)
    arrays = {name: table[name].to_numpy() for name in METRICS}
    expected = MultiOutcome(effect()).fit(table, METRICS, treatment="arm")
    for X, y, arm in (
        (table, table[METRICS], "arm"),
        (table, dict(zip(METRICS, METRICS, strict=True)), "arm"),
        (rest, arrays, "arm"),
        (rest[["age", "before"]].to_numpy(), arrays, table["arm"]),
    ):
        joint = MultiOutcome(effect()).fit(X, y, treatment=arm)
        pd.testing.assert_frame_equal(joint.summary(), expected.summary())
        assert joint.estimators_["views"].description_.names["y"] == "views"
    assert expected.summary().attrs["heading"]["covariates"] == "age, before"
    pd.testing.assert_frame_equal(table, kept)
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(expected)).summary(), expected.summary()
    )


def test_a_pair_is_a_ratio_metric():
    table = experiment().drop(columns="bought")
    y = {"views": "views", "per view": ("revenue", "views")}
    joint = MultiOutcome(effect(contrast="lift")).fit(table, y, treatment="arm", propensity=0.5)
    single = effect(contrast="lift").fit(
        table, "revenue", "arm", denominator="views", propensity=0.5
    )
    np.testing.assert_allclose(joint.result_["per view"].conf_int(), single.conf_int())
    with pytest.raises(TypeError, match="ratio metric"):
        MultiOutcome(PartiallyLinearEffect()).fit(table, y, treatment="arm")


def test_a_bad_metric_is_named_and_spares_the_others():
    table = experiment()
    expected = MultiOutcome(effect(contrast="lift")).fit(table, METRICS, treatment="arm")
    bad = {"gappy": table["age"].mask(table["age"] > 2) ** 2, "flat": 3.0, "loss": -table["views"]}
    with pytest.warns(SkeifWarning, match="Left out 3 of the 6.*'gappy'.*'flat'.*'loss'") as caught:
        joint = clone(expected).fit(table.assign(**bad), [*bad, *METRICS], treatment="arm")
    assert len(caught) == len(joint.warnings_) == 1
    assert joint.outcomes_ == METRICS and list(joint.skipped_) == list(bad)
    assert "missing" in joint.skipped_["gappy"] and "does not vary" in joint.skipped_["flat"]
    assert joint.summary().attrs["heading"]["left out"] == "gappy, flat, loss"
    np.testing.assert_allclose(joint.conf_int(joint=True), expected.conf_int(joint=True))


def test_an_outcome_among_the_covariates_stops_every_fit():
    table = experiment()
    with pytest.raises(ValueError, match="For 'cents': Column 'revenue' of X is a copy"):
        y = {"views": "views", "cents": 100 * table["revenue"].to_numpy()}
        MultiOutcome(effect()).fit(table, y, treatment="arm")


def test_a_large_frame_of_mixed_columns_gives_the_single_fits():
    table = experiment(60_000)
    more = np.random.default_rng(1).integers(50, size=(60_000, 10))
    assert_equals_single_fits(effect(), table.join(pd.DataFrame(more, table.index).add_prefix("n")))


def test_gaps_can_be_adjusted_for():
    table = experiment()
    table["revenue"] = table["revenue"].mask(np.arange(900) % 5 == 0)
    table["views"] = table["views"].mask(np.arange(900) % 4 == 0)
    assert_equals_single_fits(effect(missing="adjust", missingness_model=Logistic()), table)


def test_a_warning_is_given_once_with_the_outcomes_that_it_is_about():
    table = experiment().assign(bought=lambda t: t["bought"] + 1)
    with pytest.warns(SkeifWarning) as caught:
        MultiOutcome(effect(contrast="lift")).fit(table, METRICS, treatment="arm", propensity=0.7)
    texts = [str(each.message) for each in caught]
    assert len(texts) == len(set(texts)) == 2
    assert [text[:26] for text in texts if text.startswith("For")] == ["For 'bought': y holds only"]


@pytest.mark.parametrize(
    ("y", "roles", "message"),
    [
        ("revenue", {}, "For one outcome"),
        ([], {}, "y is empty"),
        (["views", "views"], {}, "more than once"),
        (["revenu"], {}, "Did you mean 'revenue'"),
        (["views", "arm"], {}, "both name 'arm'"),
        (METRICS, {"treatment": "arms"}, "^treatment='arms' is not a column"),
        (METRICS, {"predictions": pd.DataFrame()}, "leave out predictions"),
        (METRICS, {"denominator": "age"}, "its own denominator"),
    ],
)
def test_bad_arguments_are_refused_and_leave_no_fit(y, roles, message):
    joint = MultiOutcome(effect()).fit(experiment(), METRICS, treatment="arm")
    with pytest.raises((TypeError, ValueError), match=message):
        joint.fit(experiment(), y, **{"treatment": "arm", **roles})
    assert not hasattr(joint, "result_")


def test_a_diagnostic_of_one_fit_asks_for_one():
    table = experiment()
    joint = MultiOutcome(effect()).fit(table, METRICS, treatment="arm")
    with pytest.raises(TypeError, match="one of its estimators_"):
        balance(joint, table)
    assert len(balance(joint.estimators_["views"], table)) == 2


def test_a_long_table_is_refused():
    with pytest.raises(TypeError, match="flat table"):
        MultiOutcome(DifferenceInDifferences()).fit(experiment(), METRICS)


def test_a_ratio_metric_read_from_json_is_told_to_be_a_tuple():
    readout = MultiOutcome(AverageTreatmentEffect())
    with pytest.raises(TypeError, match=r"as a tuple: \('revenue', 'views'\)"):
        readout.fit(experiment(), {"per view": ["revenue", "views"]}, treatment="arm")
