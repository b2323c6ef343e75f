"""On a cluster of two worker processes: the same answer, whatever goes wrong on the way."""

import os
import signal
import threading
import time
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skeif.crossfit.large import sampling
from skeif.exceptions import LearnerWarning
from tests.common.learners import Line
from tests.large.tables import assert_same_fit, linear, split, study, unreadable

TABLE = study(3000)


def assert_nothing_left(client):
    deadline = time.monotonic() + 60
    while tasks := list(client.cluster.scheduler.tasks):
        assert time.monotonic() < deadline, tasks
        time.sleep(0.1)
    assert not client.futures


def test_the_answer_is_that_in_memory_and_warnings_come_back(client):
    class Wary(Line):
        def fit(self, X, y):
            warnings.warn("Take care.", UserWarning, stacklevel=1)
            self.process_ = os.getpid()
            return super().fit(X, y)

    with pytest.warns(UserWarning, match="Take care"):
        fit = linear(outcome_model=Wary()).fit(split(TABLE), "y", treatment="a")
    assert_same_fit(fit, linear().fit(TABLE, "y", treatment="a"))
    assert os.getpid() not in {model.process_ for model in fit.models_["outcome[1]"]}
    assert_nothing_left(client)


def test_partitions_that_rest_on_futures_or_on_each_other(client, tmp_path):
    def fitted(X):
        return linear().fit(X, "y", treatment="a")

    for number, rows in enumerate(np.split(np.arange(3000), 3)):
        TABLE.iloc[rows].to_parquet(tmp_path / f"{number}.parquet")
    files, expected = dd.read_parquet(tmp_path), fitted(TABLE)
    assert_same_fit(fitted(files.persist()), expected)
    assert_same_fit(fitted(files.assign(age=files["age"] - files["age"].mean())), expected)
    shifted = files.map_partitions(
        lambda part, shift: part.assign(age=part["age"] + shift), client.scatter(2.0), meta=TABLE
    )
    assert_same_fit(fitted(shifted), expected)


def test_the_defaults_are_refitted_as_without_a_cluster(client):
    effect, X = linear(outcome_model=None, propensity_model=None, cv=2), split(TABLE)
    with dask.config.set({"skeif.training-rows": 200}):
        fit = clone(effect).fit(X, "y", treatment="a")
        with dask.config.set(scheduler="synchronous"):
            assert_same_fit(fit, effect.fit(X, "y", treatment="a"))
    assert fit.training_rows_["refitted"].all()
    assert_nothing_left(client)


def test_a_failed_fit_names_the_learner_and_leaves_no_futures(client):
    class Broken(Line):
        def fit(self, X, y):
            raise ArithmeticError("out of order")

    with pytest.raises(ArithmeticError, match=r"Broken failed on the nuisance .* fold 1") as caught:
        linear(outcome_model=Broken()).fit(split(TABLE), "y", treatment="a")
    assert_nothing_left(client)  # although the traceback is still held
    gap = TABLE.assign(age=TABLE["age"].mask(TABLE.index == 2000))
    with pytest.raises(ValueError, match="NaN") as caught:
        linear().fit(split(gap), "y", treatment="a")
    assert_nothing_left(client)
    assert caught.tb is not None


def test_ctrl_c_cancels_the_tasks(client, tmp_path):
    started, released = tmp_path / "started", tmp_path / "released"

    class Slow(Line):
        def fit(self, X, y):
            with open(started, "a") as file:
                print(file=file)
            while not released.exists():
                time.sleep(0.1)
            return super().fit(X, y)

    def interrupt():
        while not started.exists():
            time.sleep(0.1)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            linear(outcome_model=Slow(), cv=5).fit(split(TABLE), "y", treatment="a")
        assert_nothing_left(client)
        for worker in client.nthreads():  # by now each has heard of it
            client.run(int, workers=[worker])
    finally:
        released.touch()
        signal.signal(signal.SIGINT, handler)
    client.gather([client.submit(int, pure=False, workers=[each]) for each in client.nthreads()])
    assert len(started.read_text()) <= 2  # of ten fits


def boosters(**parameters):
    from xgboost import dask as boosting

    trees = {"n_estimators": 8, "max_depth": 2, "learning_rate": 0.6, **parameters}
    return {
        "outcome_model": boosting.DaskXGBRegressor(**trees),
        "propensity_model": boosting.DaskXGBClassifier(**trees),
    }


def test_xgboost_trains_on_all_rows_across_the_workers(client):
    from xgboost import XGBClassifier, XGBRegressor

    # With few distinct values, the bins do not depend on how the rows are shared out.
    table = TABLE.assign(w=1 + TABLE.index % 3, **TABLE[["age", "income", "height"]].round(1))
    roles = {"treatment": "a", "sample_weight": "w"}
    fit = linear(cv=1, **boosters()).fit(split(table), "y", **roles)
    trees = {"n_estimators": 8, "max_depth": 2, "learning_rate": 0.6}
    expected = linear(
        cv=1, outcome_model=XGBRegressor(**trees), propensity_model=XGBClassifier(**trees)
    )
    expected.fit(table, "y", **roles)
    assert np.abs(fit.predictions_ - expected.predictions_).mean().max() < 0.01
    assert fit.estimate_ == pytest.approx(expected.estimate_, abs=0.1 * fit.stderr_)
    assert set(fit.training_rows_["trained_by"]) == {"cluster"}
    assert (fit.training_rows_["used"] == fit.training_rows_["available"]).all()
    assert_nothing_left(client)


def test_xgboost_gets_a_sample_if_the_workers_cannot_hold_its_rows(client, monkeypatch):
    monkeypatch.setattr(sampling, "BOOSTER_ROW", 10**9)
    effect = linear(cv=1, outcome_model=Line(), propensity_model=boosters()["propensity_model"])
    with pytest.warns(LearnerWarning, match="holds about 1,000 of them"):
        effect.fit(split(TABLE), "y", treatment="a")
    assert effect.training_rows_.iloc[-1].tolist() == ["propensity", "cluster", 1000, 3000, False]


def test_uses_of_xgboost_that_cannot_work_are_refused_first(client):
    X, inside = unreadable(TABLE), make_pipeline(StandardScaler(), boosters()["outcome_model"])
    with pytest.raises(
        TypeError, match="DaskXGBRegressor, in outcome_model, needs Dask collections"
    ):
        linear(outcome_model=inside).fit(X, "y", treatment="a")
    with pytest.raises(ValueError, match="cannot stop early"):
        linear(**boosters(early_stopping_rounds=2)).fit(X, "y", treatment="a")
    with (
        dask.config.set(scheduler="synchronous"),
        pytest.raises(ValueError, match="needs a cluster"),
    ):
        linear(**boosters()).fit(X, "y", treatment="a")


def test_a_worker_that_dies_in_the_middle_changes_nothing(client, tmp_path):
    reads, test = tmp_path / "reads", os.getpid()

    def read(part):
        with open(reads, "a") as file:
            print(file=file)
        if len(reads.read_text()) >= 13 and os.getpid() != test:
            try:
                (tmp_path / "died").touch(exist_ok=False)
            except FileExistsError:
                return part
            os._exit(1)
        return part

    expected = linear().fit(split(TABLE), "y", treatment="a")
    fit = linear().fit(split(TABLE, read=read), "y", treatment="a")
    assert (tmp_path / "died").exists()
    np.testing.assert_array_equal(fit.influence_, expected.influence_)
    assert_nothing_left(client)
