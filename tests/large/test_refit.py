"""The default learners go on from their samples to all of their training rows."""

import dask
import dask.array as da
import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.linear_model import LinearRegression, LogisticRegression

import skeif
from skeif.exceptions import LearnerWarning
from skeif.learners import DefaultClassifier, DefaultRegressor
from tests.checks.test_stability import kang_and_schafer
from tests.large.tables import assert_same_fit, split, study

pytestmark = pytest.mark.usefixtures("local")
LINES = {"max_passes": 0, "max_rounds": 0}


def sampled(X, *roles, rows=200, effect=None, **named):
    effect = effect or skeif.AverageTreatmentEffect(
        DefaultRegressor(**LINES), DefaultClassifier(**LINES), cv=2, random_state=0
    )
    with dask.config.set({"skeif.training-rows": rows}):
        return effect.fit(X, *roles, **named)


def distance(one, other):
    return np.sqrt(np.mean((one - other) ** 2))


@pytest.mark.parametrize("weighted", [False, True])
def test_linear_truths_come_close_to_regressions_on_all_training_rows(weighted):
    rng, n = np.random.default_rng(0), 20_000
    X, hidden = rng.normal(size=(n, 15)), rng.binomial(1, 0.5, n)
    a = rng.binomial(1, expit(0.2 * X.sum(axis=1)))
    y = X.sum(axis=1) + hidden * X[:, 0] + rng.normal(size=n)
    # These move a slope of the outcome by 0.25 and the log odds by 0.7, and leave both linear.
    weights = (1 + 2 * hidden) * (1 + a) * (np.arange(n) % 7 > 0) if weighted else np.ones(n)
    effect = skeif.PartiallyLinearEffect(
        DefaultRegressor(**LINES), DefaultClassifier(**LINES), cv=2, random_state=0
    )
    fit = sampled(da.from_array(X, (7000, -1)), y, a, effect=effect, sample_weight=weights)
    for outcome, treatment, (train, test) in zip(*fit.models_.values(), fit.folds_, strict=True):
        line = LinearRegression().fit(X[train], y[train], weights[train])
        logit = LogisticRegression(C=1e9).fit(X[train], a[train], weights[train])
        # Fits to the 200 sampled rows are off by about 0.3 and 0.13.
        assert distance(outcome.predict(X[test]), line.predict(X[test])) < 0.06
        assert distance(treatment.predict_proba(X[test]), logit.predict_proba(X[test])) < 0.03
        residuals = y[train] - outcome.predict(X[train])
        assert np.average(residuals, weights=weights[train]) == pytest.approx(0, abs=1e-6)


def test_each_of_three_arms_is_refitted_with_its_text_labels():
    rng, table = np.random.default_rng(1), study(20_000)
    table["town"] = rng.choice(["north", "south", "east"], len(table))
    odds = [0 * table["age"], 0.5 * table["age"], 0.7 * (table["town"] == "east")]
    truth = softmax(np.column_stack(odds), axis=1)
    table["a"] = (rng.random((len(table), 1)) > truth.cumsum(axis=1)).sum(axis=1)
    found = sampled(split(table), "y", "a", rows=300).predictions_.filter(like="propensity")
    # A fit to 300 rows is off by about 0.06.
    assert distance(found.to_numpy(), truth[:, -found.shape[1] :]) < 0.025


def test_it_takes_one_pass_is_recorded_and_is_free_of_the_partitions_and_the_weights_scale():
    table = study(12_000)
    weights = 1 + expit(table["height"].to_numpy())
    fit = sampled(split(table), "y", "a", sample_weight=weights)
    assert_same_fit(fit, sampled(split(table, [0.3]), "y", "a", sample_weight=1000 * weights))
    assert fit.n_passes_ == 5
    assert fit.training_rows_.iloc[0].tolist() == ["outcome", "worker", 200, 6000, True]
    assert "200 of 6,000 training rows, then refitted on all" in str(fit.summary())
    whole = sampled(split(table), "y", "a", rows=6000)
    assert whole.n_passes_ == 4 and not whole.training_rows_["refitted"].any()


def test_held_out_rows_have_no_say():
    table = study(3000)
    fit = sampled(split(table), "y", "a")
    held_out = fit.folds_[0][1]
    table.loc[held_out, "y"] += table["income"]
    changed = sampled(split(table), "y", "a").predictions_
    np.testing.assert_array_equal(changed.iloc[held_out], fit.predictions_.iloc[held_out])
    assert distance(changed.to_numpy(), fit.predictions_.to_numpy()) > 0.1


def test_a_model_of_another_models_predictions_stays_with_its_sample():
    table = study(3000).assign(m=lambda t: t["a"] + np.random.default_rng(2).normal(size=3000))
    effect = skeif.InterventionalDirectEffect(cv=2, random_state=0)
    fit = sampled(split(table), "y", effect=effect, treatment="a", mediator="m")
    assert set(fit.training_rows_["refitted"]) == {True, False}
    assert "some then refitted on all" in " ".join(str(fit.summary()).split())


def test_an_unsettled_outcome_model_is_named_without_another_pass():
    true, seen, y, a = kang_and_schafer(count=1500)
    effect = skeif.AverageTreatmentEffect(cv=3, random_state=0)
    sampled(da.from_array(true, (500, -1)), y, a, effect=effect, rows=1000)
    with pytest.warns(LearnerWarning, match="has not settled"):
        sampled(da.from_array(seen, (500, -1)), y, a, effect=effect, rows=1000)
    assert effect.n_passes_ == 4


def test_samples_that_leave_a_bias_are_named_and_those_that_leave_none_are_not():
    true, seen, y, a = kang_and_schafer(count=20_000)
    effect = skeif.AverageTreatmentEffect(cv=3, random_state=0)
    sampled(da.from_array(true, (5000, -1)), y, a, effect=effect, rows=400)
    assert effect.estimate_ == pytest.approx(10, abs=3 * effect.stderr_)
    with pytest.warns(LearnerWarning) as caught:
        sampled(da.from_array(seen, (5000, -1)), y, a, effect=effect, rows=400)
    assert any("3% of the training rows, may be too small" in str(e.message) for e in caught)
    assert effect.n_passes_ == 5
