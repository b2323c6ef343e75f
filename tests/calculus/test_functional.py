import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression

from skeif import AverageTreatmentEffect, Functional
from skeif.calculus import A, E, X, Y, column, density, quantile
from skeif.exceptions import NotPathwiseDifferentiableError, OverlapWarning, SkeifWarning

mu, M = E(Y, given=(A, X)), column("m")
tau = mu.at(A, 1) - mu.at(A, 0)
CROSS_WORLD = E(E(E(Y, given=(A, M, X)).at(A, 1), given=(A, X)).at(A, 0))


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    x, sex = rng.normal(size=300), rng.integers(2, size=300)
    a = rng.binomial(1, expit(0.5 * x))
    m = 0.4 * a + rng.normal(size=300)
    return pd.DataFrame({"x": x, "sex": sex, "a": a, "m": m, "y": x + a + m + rng.normal(size=300)})


def make(expression, **options):
    options = {"cv": 3, "random_state": 0} | options
    return Functional(expression, LinearRegression(), LogisticRegression(), **options)


def fit(expression, table, **options):
    return make(expression, **options).fit(table, "y", treatment="a")


class Unusable(BaseEstimator):
    def fit(self, X, y):
        raise AssertionError("Nothing should have been fitted.")


def test_each_distinct_regression_is_fitted_once_per_fold(table):
    e = E(A, given=X)
    fitted = fit(E(e * tau**2) + E(E(Y, given=[X, A]) * E(A == 0, given=X)) + CROSS_WORLD, table)
    kinds = {name: [type(each) for each in models] for name, models in fitted.models_.items()}
    assert kinds == {
        "E[Y | A, X]": [LinearRegression] * 3,
        "E[Y | A, m, X]": [LinearRegression] * 3,
        "E[E[Y | A=1, m, X] | A, X]": [LinearRegression] * 3,
        "outcome": [LinearRegression] * 3,  # the adjoint of P(A = 0 | X), by the tower rule
        "propensity": [LogisticRegression] * 3,
        "P(A | m, X)": [LogisticRegression] * 3,
    }
    assert {"outcome[1]", "propensity[0]", "P(A=1 | m, X)"} < set(fitted.predictions_)
    assert {"E[Y | A=1, m, X]", "P(A | m, X)", "propensity"} < set(fitted.losses_)


def test_binary_targets_go_to_the_classifier(table):
    fitted = fit(E(E(E(Y) < Y, given=X) * E((Y > 0) | (A == 1), given=X) * Y), table)
    kinds = {name: type(models[0]) for name, models in fitted.models_.items()}
    assert kinds.pop("outcome") is LinearRegression
    assert list(kinds.values()) == [LogisticRegression] * 2


def test_discrete_variables_alone_get_group_means(table):
    regression = E(Y, given=(A, X["sex"]))
    model = Functional(E(regression.at(A, 1) ** 2), Unusable(), Unusable(), cv=2, random_state=0)
    model.fit(table, "y", treatment="a")
    for train, test in model.folds_:
        means = table.iloc[train].query("a == 1").groupby("sex")["y"].mean()
        predicted = model.predictions_["E[Y | A=1, X[sex]]"].iloc[test]
        assert_allclose(predicted, means[table["sex"].iloc[test]])


@pytest.mark.filterwarnings("ignore:.*worse than a constant")
def test_no_prediction_sees_the_outcomes_of_its_own_fold(table):
    inner = E((Y - E(Y)) ** 2, given=(A, M, X)).at(A, 1)
    expression = E(E(inner * E(mu), given=(A, X)).at(A, 0))
    before = fit(expression, table)
    test = before.folds_[0][1]
    table.loc[test, "y"] += 5
    moved = (fit(expression, table).predictions_ - before.predictions_).abs()
    assert not moved.iloc[test].to_numpy().any()
    assert (moved.filter(like="Y").max() > 0.1).all()


@pytest.mark.parametrize(
    "expression",
    [
        CROSS_WORLD,
        E(density(Y)),
        E(E(Y, given=(M, X)).derivative(M)),
        E(E(Y, given=(M, X)).at(M, M + 0.2)),
        E(E(0.6 * quantile(Y, 0.5) >= Y, given=(A, X)).at(A, 1)),
    ],
    ids=str,
)
def test_parallel_fits_and_pickles_change_nothing(table, expression):
    alone, together = (fit(expression, table, n_jobs=jobs) for jobs in (1, 2))
    restored = pickle.loads(pickle.dumps(together))
    assert_allclose(restored.influence_, alone.influence_)
    assert restored.score(table.iloc[:40]) == pytest.approx(alone.score(table.iloc[:40]))


def test_predictions_are_shared_with_the_classes(table):
    named = AverageTreatmentEffect(LinearRegression(), LogisticRegression(), random_state=0)
    named.fit(table, "y", treatment="a")
    written = Functional(E(tau), Unusable(), Unusable())
    written.fit(table, "y", treatment="a", predictions=named.predictions_)
    assert_allclose(written.influence_, named.influence_)


@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array, pl.DataFrame])
def test_a_covariate_is_set_in_any_container(table, wrap):
    def effect(covariate):
        return E(mu.at(covariate, 1) - mu.at(covariate, 0))

    covariates = table[["sex", "x"]]
    expected = make(effect(X["sex"])).fit(covariates, table["y"], table["a"])
    named = wrap is pl.DataFrame
    given = wrap(covariates.to_dict("list") if named else covariates.to_numpy())
    fitted = make(effect(X["sex" if named else 0])).fit(given, table["y"], table["a"])
    assert_allclose(fitted.influence_, expected.influence_, atol=1e-3)


def test_levels_may_be_words(table):
    table["a"] += table["a"] * (table["m"] > 0.5)
    table = table.drop(columns="m")
    expected = fit(E((X["sex"] == 1) * (mu.at(A, 2) - mu.at(A, 0))), table)
    words = table.assign(a=np.array(["control", "low", "top"])[table["a"]])
    expression = E((X["sex"] != 0) * (mu.at(A, "top") - mu.at(A, "control")))
    fitted = fit(expression, words)
    assert_allclose(fitted.influence_, expected.influence_, atol=1e-9)
    assert {"outcome[top]", "propensity[low]"} < set(fitted.predictions_)
    with pytest.raises(ValueError, match="'high' is not one of the levels"):
        fit(E(mu.at(A, "high")), words)
    with pytest.raises(ValueError, match="numbers or two levels"):
        fit(E(A * Y), words)


def test_two_words_that_are_compared_as_numbers_fit_and_score_as_their_codes_do(table):
    expression = E(E(Y * (X["sex"] > 0), given=X["x"]) ** 2)
    worded = table.assign(sex=table["sex"].map({0: "no", 1: "yes"}))
    by_words, by_codes = fit(expression, worded), fit(expression, table)
    assert_allclose(by_words.estimate_, by_codes.estimate_)
    assert_allclose(by_words.score(worded), by_codes.score(table))


def test_a_covariate_may_hold_words(table):
    words = table.assign(sex=np.array(["f", "m"])[table["sex"]])
    regression = E(Y, given=(X["sex"], X["x"]))
    fitted = fit(E(regression.at(X["sex"], "m")), words)
    assert_allclose(fitted.influence_, fit(E(regression.at(X["sex"], 1)), table).influence_)
    assert "E[Y | X[sex]=m, X[x]]" in fitted.predictions_


def test_without_covariates_an_effect_is_a_difference_of_means(table):
    fitted = Functional(E(tau)).fit(None, table["y"], table["a"])
    assert_allclose(fitted.estimate_, table.groupby("a")["y"].mean().diff()[1])


def test_clip_floors_only_what_is_divided_by(table):
    table["a"] = np.random.default_rng(1).binomial(1, expit(2 * table["x"] - 2))
    treated = E(A * tau) / E(A)
    plain, floored = (fit(treated, table, clip=clip) for clip in (None, 0.03))
    chances = plain.predictions_
    assert (chances["propensity[1]"] < 0.03).any()
    assert (chances["propensity[0]"][table["a"] == 0] > 0.03).all()
    assert plain.estimate_ == floored.estimate_
    with pytest.warns(OverlapWarning, match="probability of A=1 given X"):
        fitted = fit(E(A * Y / E(A, given=X)), table, clip=0.2)
    expected = table["a"] * table["y"] / fitted.predictions_["treatment"].clip(0.2)
    assert_allclose(fitted.plug_in_, expected.mean())


@pytest.mark.parametrize(
    ("expression", "tested"),
    [(E(tau), True), (E(A * tau) / E(A), True), (E(Y), False), (E((tau - E(tau)) ** 2), False)],
)
@pytest.mark.filterwarnings("ignore:The influence function")
def test_only_a_contrast_is_tested_against_zero(table, expression, tested):
    assert np.isfinite(fit(expression, table).pvalue_) == tested


@pytest.mark.parametrize(
    ("expression", "error", "message"),
    [
        (E(Y, given=M).at(M, 0), NotPathwiseDifferentiableError, r"E\[Y \| m=0\].*m \+ d"),
        (E(mu.at(X["x"], 0)), NotPathwiseDifferentiableError, "looks continuous"),
        (E(mu.at(X["x"], X["sex"])), NotPathwiseDifferentiableError, "looks continuous"),
        (E(density(A)), NotPathwiseDifferentiableError, "discrete"),
        (tau, ValueError, "still a random variable"),
        ("E(Y)", TypeError, "built from skeif.calculus"),
        (E(mu.at(A, 2)), ValueError, "A takes the values 0, 1"),
        (E(mu.at(A, "drug")), ValueError, "holds numbers"),
        (E(mu.at(A, A + 1)), ValueError, "no row has"),
        (E(mu.at(A, A + 0.5)), ValueError, "no row has"),
        (E(mu.derivative(A)), ValueError, "needs a continuous variable"),
        (E(mu.at(X["x"], np.minimum(X["x"], 1))), ValueError, "not supported"),
        (E(mu.at(X["x"], 2 * X["x"])), ValueError, "both are positive"),
        (E(X["age"]), ValueError, "not a column of X"),
        (E(column("age")), ValueError, "not a column of X"),
        (E(X["m"] * M), ValueError, "role of its own"),
        (E(E(np.log(Y), given=X) ** 2), ValueError, "not finite"),
        (E(np.log(Y)), ValueError, "not finite"),
        (E(np.log(Y) > 0), ValueError, "not finite"),
    ],
)
def test_what_cannot_be_estimated_is_refused_before_any_fit(table, expression, error, message):
    with pytest.raises(error, match=message):
        Functional(expression, Unusable(), Unusable()).fit(table, "y", treatment="a")


def test_a_treatment_is_required_only_if_it_is_used(table):
    with pytest.raises(ValueError, match="treatment is required"):
        make(E(tau)).fit(table, "y")
    assert make(E(Y)).fit(table, "y").estimate_ == pytest.approx(table["y"].mean())


def test_repeats_change_nothing_where_nothing_is_learned(table):
    repeated = fit(E(Y * A), table, n_repeats=2)
    assert repeated.estimate_ == pytest.approx((table["y"] * table["a"]).mean())
    assert repeated.predictions_.shape == (300, 0)


def test_a_level_within_one_cluster_is_refused(table):
    clusters = np.where(table["a"] == 1, 0, np.arange(300))
    with (
        pytest.warns(SkeifWarning, match="One cluster holds"),
        pytest.raises(ValueError, match="Level 1 of a lies in one cluster"),
    ):
        make(E(Y, given=A).at(A, 1)).fit(table, "y", treatment="a", clusters=clusters)
