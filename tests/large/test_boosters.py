"""`lightgbm.dask` and `xgboost.dask` on two workers, beside the same learners in memory."""

import pickle
import warnings

import dask
import dask.array as da
import lightgbm
import numpy as np
import pytest
import xgboost
from sklearn.base import clone
from xgboost import dask as xgboost_dask

from skeif.crossfit.large.by_collection import stratified
from tests.large.tables import linear, split, study

# With few distinct values, the bins do not depend on how the rows are shared out.
TABLE = study(3000)
TABLE = TABLE.assign(**(2 * TABLE[["age", "income", "height"]]).round().clip(-3, 3))
TOWN = np.random.default_rng(1).integers(4, size=3000)
TABLE = TABLE.assign(town=TOWN, y=TABLE["y"] + 2 * (TOWN % 2), w=1 + TABLE.index % 3)
WORDS = np.array(["Ely", "Bath", "York", "Wells"])
TREES = {"n_estimators": 12, "max_depth": 2, "learning_rate": 0.5}
LIGHT = TREES | {"verbose": -1, "time_out": 1}


def light(on_dask, **parameters):
    kinds = (f"{'Dask' * on_dask}LGBM{kind}" for kind in ("Regressor", "Classifier"))
    outcome, propensity = (getattr(lightgbm, kind)(**LIGHT | parameters) for kind in kinds)
    return linear(outcome_model=outcome, propensity_model=propensity, cv=1, pool=True)


def assert_close(fit, expected):
    np.testing.assert_allclose(fit.predictions_, expected.predictions_, atol=1e-3)


@pytest.mark.parametrize("arms", [2, 3])
def test_lightgbm_on_a_table_sorted_by_treatment_says_nothing(client, arms, capsys):
    table = TABLE.assign(a=TABLE["a"] * (1 + TABLE.index % (arms - 1))).sort_values("a")
    edges = table["a"].value_counts(normalize=True).sort_index().cumsum()[:-1]
    roles = {"treatment": "a", "sample_weight": "w"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = light(True).fit(split(table, edges), "y", **roles)
    assert not [each for each in caught if "n_jobs" in str(each.message)]
    assert fit.models_["propensity"][0].booster_.params["num_machines"] == 2
    assert not capsys.readouterr().out
    assert_close(fit, light(False).fit(table, "y", **roles))


@pytest.mark.parametrize("listed", [["town"], [3], "name:town", None])
def test_lightgbm_s_categories(client, listed):
    table = TABLE if listed else TABLE.assign(town=WORDS[TOWN])
    table, given = table.sort_values("town"), {"categorical_feature": listed} if listed else {}
    fit = light(True, **given).fit(split(table), "y", treatment="a")
    assert "==" in set(fit.models_["outcome"][0].booster_.trees_to_dataframe()["decision_type"])
    assert_close(fit, light(False, **given).fit(table, "y", treatment="a"))


def test_lightgbm_with_a_client_of_its_own(client):
    estimand = clone(light(True, client=client))
    assert estimand.outcome_model.client is client
    X, y, a = TABLE[["age", "income"]].to_numpy(), TABLE["y"].to_numpy(), TABLE["a"].to_numpy()
    expected = light(False).fit(X, y, a)
    assert_close(
        pickle.loads(pickle.dumps(estimand.fit(da.from_array(X, (700, 2)), y, a))), expected
    )
    with dask.config.set(scheduler="synchronous"):  # the client is then not the default
        assert_close(estimand.fit(da.from_array(X, (700, 2)), y, a), expected)


def test_xgboost_on_a_sorted_table_with_text(client):
    table = TABLE.assign(town=WORDS[TOWN]).sort_values(["a", "town"], ascending=False)

    def estimand(module, prefix):
        kinds = (getattr(module, f"{prefix}XGB{kind}") for kind in ("Regressor", "Classifier"))
        outcome, propensity = (kind(**TREES, enable_categorical=True) for kind in kinds)
        return linear(outcome_model=outcome, propensity_model=propensity, cv=1, pool=True)

    on_dask = estimand(xgboost_dask, "Dask")
    on_dask.outcome_model.client = client
    assert vars(clone(on_dask).outcome_model)["_client"] is client
    expected = estimand(xgboost, "").fit(table.astype({"town": "category"}), "y", treatment="a")
    assert_close(on_dask.fit(split(table), "y", treatment="a"), expected)


def test_a_callback_that_stops_early_is_refused_first(client):
    stopping = xgboost_dask.DaskXGBRegressor(callbacks=[xgboost.callback.EarlyStopping(rounds=2)])
    for estimand in (
        linear(outcome_model=stopping),
        light(True, callbacks=[lightgbm.early_stopping(2)]),
    ):
        with pytest.raises(ValueError, match="cannot stop early"):
            estimand.fit(split(TABLE), "y", treatment="a")


def test_every_shard_holds_every_class():
    classes = np.repeat([0, 1, 2], [100, 3, 40])
    shards = stratified(classes, workers=8)
    assert [set(classes[rows]) for rows in shards] == [{0, 1, 2}] * 3
    assert np.ptp([len(rows) for rows in shards]) <= 1
    assert sorted(np.concatenate(shards)) == list(range(143))
