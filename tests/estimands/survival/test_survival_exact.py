"""The estimands of a time to an event, against their definitions on the empirical distribution."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.tree import DecisionTreeClassifier

from skeif import CumulativeIncidenceEffect, RestrictedMeanEffect, SurvivalEffect
from skeif.datasets import make_survival
from skeif.estimands.survival import effects
from skeif.estimands.survival.learners import ClassifierHazards
from skeif.learners import Logistic

KINDS = [SurvivalEffect, RestrictedMeanEffect, CumulativeIncidenceEffect]
every_kind = pytest.mark.parametrize("kind", KINDS)
every_method = pytest.mark.parametrize("method", ["one_step", "tmle"])
AT = [1.0, 2.7, 4.0]


def by_definition(kind, time, event, weights, at):
    """Kaplan and Meier's product, its area, or Aalen and Johansen's sum."""
    alive, incidence, area, last = 1.0, 0.0, 0.0, 0.0
    for now in np.unique(time[(time <= at) & (event > 0)]):
        at_risk, area, last = weights[time >= now].sum(), area + alive * (now - last), now
        incidence += alive * weights[(time == now) & (event == 1)].sum() / at_risk
        alive *= 1 - weights[(time == now) & (event > 0)].sum() / at_risk
    return [alive, area + alive * (at - last), incidence][KINDS.index(kind)]


def standardised(kind, table, weights):
    """Each arm's value at each time, averaged over the strata of x."""
    x, arm, time, event = table[["x", "arm", "time", "event"]].to_numpy().T

    def within(rows, at):
        return by_definition(kind, time[rows], event[rows], weights[rows], at)

    shares = {each: weights[x == each].sum() / weights.sum() for each in np.unique(x)}
    return np.array(
        [
            sum(share * within((x == each) & (arm == a), at) for each, share in shares.items())
            for a in np.unique(arm)
            for at in AT
        ]
    )


def derivative(kind, table, weights, row):
    """Toward a point mass at one row."""
    step = 1e-6 * (np.arange(len(table)) == row) * weights.sum()
    up, down = (standardised(kind, table, weights + sign * step) for sign in (1, -1))
    return (up - down) / 2e-6


def discrete(kind, n=900, arms=2):
    """Ties of all three ways of ending, events at time 0, and censoring that depends on x and arm."""
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=n)
    arm = rng.binomial(arms - 1, 0.35 + 0.25 * x)
    steps = [rng.geometric(p, n) for p in (0.1 + 0.12 * x + 0.04 * arm, 0.08 + 0.06 * arm * x)]
    steps.insert(0, rng.geometric(0.06 + 0.12 * x * (1 + arm) / arms, n) + 0.5)
    event, first = np.argmin(steps, axis=0), np.min(steps, axis=0).astype(int)
    time = np.array([0, 1, 2.5, 3, 4, 6])[np.minimum(first - 1, 5)]
    event = event if kind is CumulativeIncidenceEffect else np.minimum(event, 1)
    return pd.DataFrame({"x": x, "arm": arm, "time": time, "event": event})


def fitted(kind, table, learner, weights=None, **parameters):
    estimand = kind(learner, learner, learner, at=AT, cv=1, clip=None, **parameters)
    return estimand.fit(table, "time", treatment="arm", event="event", sample_weight=weights)


@every_kind
@pytest.mark.parametrize(
    ("method", "pool", "arms"),
    [("one_step", False, 2), ("tmle", True, 3), ("estimating_equation", True, 2)],
)
def test_the_influence_is_the_derivative_toward_each_row(kind, method, pool, arms):
    table = discrete(kind, arms=arms)
    weights = np.random.default_rng(1).uniform(0.5, 2, len(table))
    weights /= weights.mean()
    fit = fitted(kind, table, DecisionTreeClassifier(), weights, method=method, pool=pool)
    truth = standardised(kind, table, weights)
    np.testing.assert_allclose(fit.means_.value, truth, atol=1e-9)
    effects = (truth.reshape(arms, -1)[1:] - truth[: len(AT)]).ravel()
    np.testing.assert_allclose([fit.estimate_, fit.plug_in_], [effects] * 2, atol=1e-9)
    assert fit.labels_ == (AT if arms == 2 else [(a, t) for a in (1, 2) for t in AT])
    for row in table.drop_duplicates().index:
        expected = weights[row] * derivative(kind, table, weights, row)
        np.testing.assert_allclose(fit.means_.influence[row], expected, atol=1e-6)


class StratifiedKaplanMeier(BaseEstimator):
    """A survival learner in scikit-survival's manner, which is the empirical distribution."""

    def fit(self, X, y):
        self.strata_ = {x: y[X["x"].to_numpy() == x] for x in (0, 1)}
        return self

    def predict_survival_function(self, X):
        @cache
        def curve(x, points):
            time, event = self.strata_[x]["time"], self.strata_[x]["event"]
            return [by_definition(KINDS[0], time, event, np.ones(len(time)), t) for t in points]

        return [lambda points, x=x: curve(x, tuple(points)) for x in X["x"]]


def test_the_hazards_are_predicted_once_per_arm_and_fold(monkeypatch):
    calls, original = [], ClassifierHazards.predict_hazards
    monkeypatch.setattr(
        ClassifierHazards, "predict_hazards", lambda *a: calls.append(1) or original(*a)
    )
    fit = fitted(SurvivalEffect, discrete(SurvivalEffect), DecisionTreeClassifier(), pool=True)
    assert fit.predictions_.shape[1] > 10
    assert len(calls) == 4  # the event and censoring, in two arms


def test_a_survival_learner_gives_the_same_as_a_classifier():
    kind, learner = CumulativeIncidenceEffect, StratifiedKaplanMeier()
    table, tree = discrete(kind), DecisionTreeClassifier()
    fit = kind(learner, tree, learner, at=AT, cv=1, clip=None)
    fit.fit(table, "time", treatment="arm", event="event")
    expected = fitted(kind, table, tree)
    pd.testing.assert_frame_equal(fit.predictions_, expected.predictions_, atol=1e-12)
    np.testing.assert_allclose(fit.influence_, expected.influence_, atol=1e-9)


class Off(ClassifierMixin, BaseEstimator):
    """The empirical distribution, with its log odds moved by a multiple of `epsilon`."""

    def __init__(self, epsilon=0.0):
        self.epsilon = epsilon

    def fit(self, X, y):
        self.tree_ = DecisionTreeClassifier().fit(X, y)
        self.classes_ = self.tree_.classes_
        return self

    def predict_proba(self, X):
        shift = self.epsilon * (2 * X["x"].to_numpy() - 0.6)
        moved = expit(logit(self.tree_.predict_proba(X)[:, 1]) + shift)
        return np.column_stack([1 - moved, moved])


@every_kind
@every_method
def test_the_error_is_of_second_order_and_the_plug_in_s_of_first(kind, method):
    table = discrete(kind)
    truth = np.diff(standardised(kind, table, np.ones(len(table))).reshape(2, -1), axis=0)[0]
    fits = [fitted(kind, table, Off(epsilon), method=method) for epsilon in (0.01, 0.001)]
    for name, order in (("plug_in_", 10), ("estimate_", 100)):
        large, small = (np.linalg.norm(getattr(fit, name) - truth) for fit in fits)
        assert large / small == pytest.approx(order, rel=0.1)


@every_kind
@every_method
@pytest.mark.parametrize("wrong", ["outcome_model", "weights"])
@pytest.mark.filterwarnings("ignore::skeif.exceptions.LearnerWarning")
def test_either_the_hazards_or_the_weights_may_be_wrong(kind, method, wrong):
    table = discrete(kind)
    learners = [Off(0.7), Off(), Off()] if wrong == "outcome_model" else [Off(), Off(0.7), Off(0.7)]
    fit = kind(*learners, at=AT, cv=1, clip=None, method=method)
    fit.fit(table, "time", treatment="arm", event="event")
    truth = standardised(kind, table, np.ones(len(table)))
    np.testing.assert_allclose(fit.means_.value, truth, atol=1e-9)


@every_kind
def test_tmle_is_a_plug_in_that_leaves_no_mean_influence(kind, monkeypatch):
    made, original = [], effects.Scores
    monkeypatch.setattr(effects, "Scores", lambda arm: made.append(original(arm)) or made[-1])
    data = make_survival(600, competing=kind is CumulativeIncidenceEffect, random_state=0)
    fit = kind(Logistic(), Logistic(), Logistic(), at=2.0, method="tmle", random_state=0)
    fit.fit(data.X, data.y, **data.roles)
    name = ["survival", "area", "incidence"][KINDS.index(kind)]
    arms = np.reshape(made, (-1, 3))
    for (score, plug_in, targeted), value in zip(arms, fit.means_.value, strict=True):
        rows = getattr(targeted, name)
        assert 0 <= rows.min() < rows.max() <= fit.means_.limits[1][0]
        assert rows.mean() == pytest.approx(value, abs=1e-8)
        assert getattr(score, name).mean() == pytest.approx(value, abs=1e-8)
        assert abs(getattr(plug_in, name).mean() - value) > 1e-4


@every_kind
@every_method
@pytest.mark.parametrize("decimals", [1, 2, 12])
def test_without_covariates_it_is_the_product_limit_at_any_number_of_times(kind, method, decimals):
    data = make_survival(300, competing=kind is CumulativeIncidenceEffect, random_state=0)
    table = pd.DataFrame({"x": 0, "arm": data.roles["treatment"], "event": data.roles["event"]})
    table["time"] = (3 * data.y).round(decimals)
    fit = kind(at=AT, cv=1, method=method)
    fit.fit(None, table["time"], treatment=table["arm"], event=table["event"])
    weights = np.ones(300)
    np.testing.assert_allclose(fit.means_.value, standardised(kind, table, weights), atol=1e-10)
    for row in range(0, 300, 25):
        expected = derivative(kind, table, weights, row)
        np.testing.assert_allclose(fit.means_.influence[row], expected, atol=1e-6)


def test_without_covariates_the_curves_have_greenwood_s_error():
    data = make_survival(400, dropout=0.5, random_state=1)
    time, arm, event = data.y.round(2), data.roles["treatment"], data.roles["event"]
    fit = SurvivalEffect(at=1.5, cv=1).fit(None, time, **data.roles)
    assert len(fit.curves_.labels) > 20
    for (level, at), found in zip(fit.curves_.labels, fit.curves_, strict=True):
        own, label, at = np.sort(time[arm == level]), at, round(at, 10)
        seen, deaths = np.unique(
            time[(arm == level) & (event == 1) & (time <= at)], return_counts=True
        )
        at_risk = len(own) - np.searchsorted(own, seen)
        survival = np.prod(1 - deaths / at_risk)
        greenwood = survival * np.sqrt(np.sum(deaths / (at_risk * (at_risk - deaths))))
        assert found.value == pytest.approx(survival, rel=1e-9)
        assert found.stderr == pytest.approx(greenwood * np.sqrt(400 / 399), rel=1e-9)
        assert fit.at_risk_.loc[level, label] == np.sum(own >= at)
