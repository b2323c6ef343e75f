"""A fitted rule facing new rows: one at a time, and as files and requests change their types."""

import io
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from lightgbm import LGBMRegressor
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from xgboost import XGBRegressor

import skeif
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, PolicyTree

N = 1500
RNG = np.random.default_rng(0)
GROUP, A, NOISE = RNG.integers(3, size=N), RNG.integers(2, size=N), 0.3 * RNG.normal(size=N)
Y = A * np.array([1, -1, 1])[GROUP] + NOISE
PEOPLE = pd.DataFrame({"member": 1 * (GROUP != 1), "age": RNG.integers(18, 80, N)})


def budgeted(X, budget=0.3):
    rule = skeif.OptimalRuleValue(
        LeastSquares(), None, PolicyTree(1), budget=budget, random_state=0
    )
    return rule.fit(X, Y, A, propensity=0.5)


@pytest.mark.parametrize("container", [pd.DataFrame, np.asarray, pl.from_pandas])
def test_a_decision_does_not_depend_on_the_other_rows(container):
    rule = pickle.loads(pickle.dumps(budgeted(container(PEOPLE))))
    together = rule.predict(container(PEOPLE))
    assert 0.285 <= together.mean() <= 0.3
    alone = [rule.predict(container(PEOPLE[i : i + 1].reset_index(drop=True))) for i in range(60)]
    assert np.array_equal(np.ravel(alone), together[:60])
    assert np.array_equal(rule.predict(container(PEOPLE[::-1].astype(float))), together[::-1])
    others = PEOPLE.assign(age=np.random.default_rng(1).integers(18, 80, N))
    assert rule.predict(container(others)).mean() == pytest.approx(0.3, abs=0.05)


def test_rows_with_the_same_covariates_are_told_apart_by_their_index():
    X = PEOPLE[["member"]].set_axis(10**12 + np.arange(N))
    rule = budgeted(X)
    together = rule.predict(X)
    assert together.sum() == 450
    assert [rule.predict(X.iloc[[i]])[0] for i in range(60)] == list(together[:60])
    assert rule.predict(X.set_axis(X.index + N)).mean() == pytest.approx(0.3, abs=0.05)
    with pytest.warns(SkeifWarning, match="no index to tell them apart"):
        rule.predict(pd.DataFrame({"member": [1]}))


def through_csv(X):
    return pd.read_csv(io.StringIO(X.to_csv(index=False)))


def test_the_lottery_survives_files_that_keep_the_digits_and_the_budget_survives_rounding():
    X = PEOPLE.assign(ratio=np.random.default_rng(2).uniform(size=N) / 977)
    rule = budgeted(X)
    precise, rounded = (pd.read_json(io.StringIO(X.to_json(double_precision=d))) for d in (15, 10))
    for again in (through_csv(X), precise):
        assert np.array_equal(rule.predict(again), rule.predict(X))
    assert rule.predict(rounded).mean() == pytest.approx(0.3, abs=0.05)


def effects(X, model=None):
    fit = skeif.ConditionalEffect(model, None, model, cv=2, random_state=0)
    return fit.fit(X, Y, A, propensity=0.5)


DAYS = pd.to_datetime(["2020-01-05", "2021-03-01", "2022-07-09"])
COLUMNS = {
    "padded": pd.Series(["01", "02", "10"]),
    "decimals": pd.Series(["1.10", "1.2", "3"], dtype="string"),
    "truths": pd.Series(["True", "False", "True"]),
    "gaps": pd.Series(["01", None, "03"]),
    "categories": pd.Series(pd.Categorical(["7", "08", "9"], ["9", "7", "08"])),
    "numbered categories": pd.Series([30, 10, 20], dtype="category"),
    "dates": pd.Series(DAYS),
    "zoned dates": pd.Series(DAYS.tz_localize("Asia/Tokyo")),
    "date objects": pd.Series(DAYS.date),
    "months": pd.Series(DAYS.to_period("M")),
    "durations": pd.Series(DAYS - DAYS[0]),
    "numbers": pd.Series([1.5, np.nan, 3.0]),
    "booleans": pd.Series([True, False, True]),
}


def table(kind):
    return pd.DataFrame({"region": COLUMNS[kind].take(GROUP).array, "age": PEOPLE["age"]})


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_is_read_as_it_was_in_fit(kind):
    X = table(kind)
    fit, text = effects(X), X.to_csv(index=False)
    expected, score = fit.predict(X), fit.score(X, Y, A)
    assert np.mean((expected > 0) == (GROUP != 1)) == 1
    for again in (
        through_csv(X),
        pd.read_csv(io.StringIO(text), dtype=str),
        pl.read_csv(text.encode()),
    ):
        np.testing.assert_allclose(fit.predict(again), expected)
        assert fit.score(again, Y, A) == pytest.approx(score)
    for row in range(6):
        assert fit.predict(through_csv(X[row : row + 1])) == pytest.approx(expected[row])
    assert X.equals(table(kind))


@pytest.mark.parametrize(
    "model",
    [
        XGBRegressor(n_estimators=5, enable_categorical=True, n_jobs=1),
        LGBMRegressor(n_estimators=5, verbose=-1, n_jobs=1),
        make_pipeline(
            make_column_transformer((OneHotEncoder(handle_unknown="ignore"), ["region"])),
            LeastSquares(),
        ),
    ],
    ids=["xgboost", "lightgbm", "pipeline"],
)
def test_other_learners_get_the_categories_of_fit(model):
    X = table("categories")
    fit, few = effects(X, model), X[GROUP == 1]
    for again in through_csv(few), few.astype({"region": str}).astype({"region": "category"}):
        np.testing.assert_allclose(fit.predict(again), fit.predict(X)[GROUP == 1])


def test_a_budget_on_dask():
    with dask.config.set(scheduler="synchronous"):
        rule = budgeted(dd.from_pandas(PEOPLE, 3))
        assert np.array_equal(rule.predict(dd.from_pandas(PEOPLE, 2)), rule.predict(PEOPLE))
    assert 0.285 <= rule.predict(PEOPLE).mean() <= 0.3


def test_new_rows_on_dask():
    X = table("padded")
    fit = effects(X)
    with dask.config.set(scheduler="synchronous"):
        np.testing.assert_allclose(fit.predict(dd.from_pandas(through_csv(X), 3)), fit.predict(X))


@pytest.mark.parametrize("labels", [["NA", "EU", "AS"], ["1", "01", "2"]])
def test_labels_that_cannot_be_recovered_are_named(labels):
    X = pd.DataFrame({"region": np.array(labels)[GROUP], "age": PEOPLE["age"]})
    fit = effects(X)
    with pytest.warns(SkeifWarning, match="covariate 'region' holds"):
        fit.predict(through_csv(X))
    with pytest.warns(SkeifWarning, match=r"covariate 'region' holds \['south'\]"):
        fit.score(X.replace(labels[0], "south"), Y, A)


def test_new_values_are_expected_of_a_column_whose_labels_are_rare():
    X = table("padded").assign(town=[f"t{each}" for each in RNG.integers(800, size=N)])
    with pytest.warns(SkeifWarning, match="town"):  # the default learner leaves most of them out
        fit = effects(X)
    new = X.assign(town=[f"t{each}" for each in RNG.integers(800, size=N)])
    assert np.isfinite(fit.predict(new)).all()


def test_text_in_place_of_numbers_is_named():
    with (
        pytest.warns(SkeifWarning, match=r"'age' held numbers in fit.*'old' is no number"),
        pytest.raises(ValueError, match="now holds text"),
    ):
        effects(PEOPLE).predict(PEOPLE.assign(age="old"))
