"""Policies that were made elsewhere, judged on a log."""

import io

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.model_selection import cross_validate

import skeif
from skeif.calculus import gateaux
from skeif.exceptions import OverlapWarning
from skeif.learners import LeastSquares, Logistic


def log(n, width, sharpness=0.5, seed=0):
    """Covariates, the outcome, the action, its probabilities and every action's mean outcome."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["u", "v"])
    means = X.to_numpy() @ rng.normal(size=(2, width)) / 2 + rng.normal(size=width) / 2
    chances = softmax(sharpness * means, axis=1)
    action = (chances.cumsum(axis=1) < rng.random((n, 1))).sum(axis=1)
    return X, means[np.arange(n), action] + rng.normal(size=n), action, pd.DataFrame(chances), means


N = 900
X, Y, A, CHANCES, MEANS = log(N, 3)
OWN, BEST = CHANCES.to_numpy()[np.arange(N), A], MEANS.argmax(axis=1)
SOFT = pd.DataFrame(softmax(2 * MEANS, axis=1))


def make(**options):
    return skeif.PolicyValue(LeastSquares(), Logistic(), **{"random_state": 0} | options)


def fit(policy, **roles):
    return make().fit(X, Y, A, policy=policy, **roles)


@pytest.mark.filterwarnings("ignore:.*worse than a constant")
@pytest.mark.parametrize("method", ["one_step", "tmle"])
def test_value_and_influence_are_those_of_the_cells_means(method):
    rng, n = np.random.default_rng(0), 300
    x, arm = rng.integers(3, size=n), rng.integers(3, size=n)
    y, weights = x * arm + rng.normal(size=n), rng.uniform(1, 2, n)
    shares = np.array([[0.2, 0.3, 0.5], [0, 1, 0], [0.6, 0, 0.4]])

    def cells(weights):
        totals = np.bincount(3 * x + arm, weights).reshape(3, 3)
        return totals, np.bincount(3 * x + arm, weights * y).reshape(3, 3) / totals

    def by_hand(_, factors):
        totals, means = cells(weights * factors)
        return np.average((shares * means).sum(axis=1), weights=totals.sum(axis=1))

    totals, means = cells(weights)
    chances = totals / totals.sum(axis=1, keepdims=True)
    exact = {f"outcome[{a}]": means[x, a] for a in range(3)}
    exact = pd.DataFrame(exact | {f"propensity[{a}]": chances[x, a] for a in range(3)})
    roles = {"policy": shares[x], "sample_weight": weights}
    found = make(method=method).fit(x[:, None], y, arm, predictions=exact, **roles)
    assert_allclose(found.estimate_, by_hand(None, np.ones(n)))
    assert_allclose(found.influence_, gateaux(by_hand, exact), atol=1e-6)
    # With the right propensities, a wrong regression leaves the value as it is.
    wrong = exact + np.outer(1 + x, [0.3, -0.2, 0.1, 0, 0, 0])
    moved = make(method=method).fit(x[:, None], y, arm, predictions=wrong, **roles)
    assert_allclose(moved.estimate_, found.estimate_)


@pytest.mark.parametrize("method", ["one_step", "tmle"])
def test_one_level_for_all_is_its_potential_outcome_mean(method):
    means = skeif.PotentialOutcomeMean(LeastSquares(), Logistic(), method=method, random_state=0)
    means.fit(X, Y, A)
    values = make(method=method).fit(X, Y, A, policy={a: a for a in range(3)})
    assert_allclose(values.estimate_, means.estimate_)
    assert_allclose(values.conf_int(), means.conf_int())
    assert_allclose(
        (values.result_[2] - values.result_[0]).stderr, (means.result_[2] - means.result_[0]).stderr
    )


def test_several_policies_find_their_truths_and_can_be_subtracted():
    found = fit({"best": BEST, "soft": SOFT, "logging": CHANCES}, logged_propensity=OWN)
    truths = [MEANS.max(axis=1).mean(), (SOFT * MEANS).sum(axis=1).mean(), Y.mean()]
    assert np.all(np.abs(found.estimate_ - truths) < 3 * found.stderr_)
    difference = found.result_["best"] - found.result_["soft"]
    assert difference.stderr < 0.5 * np.hypot(*found.stderr_[:2])
    assert abs(difference.value - truths[0] + truths[1]) < 3 * difference.stderr
    assert (found.result_["best"] - found.logged_value_).pvalue() < 1e-6
    assert_allclose(found.support_.loc["logging", ["effective_size", "mean_weight"]], [N, 1])
    assert found.support_.loc["best", "rows"] == np.sum(BEST == A)
    assert skeif.diagnostics.overlap(found).equals(found.support_)
    assert "The weights of each policy" in skeif.report(found).html
    assert "soft (probabilities of 3 levels)" in str(found.summary())


def test_every_form_of_a_policy_and_of_the_propensities_agrees():
    expected = fit(BEST, logged_propensity=OWN)
    words, marks = np.array(["mail", "call", "none"]), pd.get_dummies(BEST)
    table = X.assign(y=Y, a=A, best=BEST, p=OWN, **marks.add_prefix("q"))
    header = pd.read_csv(io.StringIO(CHANCES.to_csv(index=False)))
    named = {"y": "y", "treatment": "a", "policy": "best", "logged_propensity": "p"}
    rest = table.drop(columns=["q0", "q1", "q2"])
    with dask.config.set(scheduler="synchronous"):
        on_dask = make().fit(dd.from_pandas(rest, 3), **named)
    for found in [
        fit(marks[[2, 0, 1]], propensity=CHANCES[[1, 2, 0]]),
        fit(marks.to_numpy(), propensity=CHANCES.to_numpy()),
        fit(pd.Series(BEST, dtype="Int64"), propensity=pl.from_pandas(header)),
        fit(1.0 * BEST, propensity=header.astype("float32")),
        on_dask,
        make().fit(pl.from_pandas(rest), **named),
        make().fit(
            table.drop(columns="best"), **named | {"policy": {"q": {a: f"q{a}" for a in range(3)}}}
        ),
        make().fit(X, Y, words[A], policy=words[BEST], propensity=CHANCES.set_axis(words, axis=1)),
    ]:
        assert_allclose(
            [found.estimate_, found.stderr_],
            np.reshape([expected.estimate_, expected.stderr_], np.shape([found.estimate_] * 2)),
            rtol=1e-5,
        )
    always = make().fit(X, Y, words[A], policy="call", logged_propensity=OWN)
    assert_allclose(always.estimate_, fit(1, logged_propensity=OWN).estimate_)


def test_a_hundred_actions_of_which_some_are_rare_or_never_drawn():
    X, y, action, chances, means = log(4000, 100, sharpness=3)
    sizes = np.bincount(action, minlength=100)
    assert {0, 1} <= set(sizes)
    soft = softmax(4 * means, axis=1)
    found = make().fit(
        X, y, action, policy={"best": means.argmax(axis=1), "soft": soft}, propensity=chances
    )
    truths = [means.max(axis=1).mean(), (soft * means).sum(axis=1).mean()]
    assert np.all(np.abs(found.estimate_ - truths) < 3 * found.stderr_)
    assert found.predictions_.shape[1] == np.sum(sizes >= 10) + 1
    learned = make().fit(X, y, action, policy=means.argmax(axis=1))
    assert abs(learned.estimate_ - truths[0]) < 3 * learned.stderr_


def test_the_default_learner_takes_many_actions_with_few_clicks_each():
    X, _, action, chances, means = log(1500, 25, sharpness=2)
    rates = 0.1 / (1 + np.exp(-means))
    clicks = np.random.default_rng(1).binomial(1, rates[np.arange(1500), action])
    found = skeif.PolicyValue(cv=2, random_state=0)
    found.fit(X, clicks, action, policy=means.argmax(axis=1), propensity=chances)
    assert abs(found.estimate_ - rates.max(axis=1).mean()) < 3 * found.stderr_
    assert len(found.models_) > 20


@pytest.mark.filterwarnings("ignore:Logistic did not converge")
@pytest.mark.parametrize("given", ["propensity", "logged_propensity", None])
@pytest.mark.parametrize("chance", [0, 3e-4])
def test_only_the_policy_that_leaves_the_log_is_warned_of(given, chance):
    rng, n = np.random.default_rng(0), 3000
    X = pd.DataFrame({"young": 1 * (rng.random(n) < 0.4), "u": rng.normal(size=n)})
    p = np.where(X["young"], chance, 0.5)
    a = rng.binomial(1, p)
    known = {
        "propensity": pd.DataFrame({0: 1 - p, 1: p}),
        "logged_propensity": np.where(a, p, 1 - p),
    }
    policies = {"none": 0, "the old": 1 - X["young"], "all": 1}
    roles = {given: known[given]} if given else {}
    with pytest.warns(
        OverlapWarning, match="'all' goes where the log has almost no data"
    ) as caught:
        make().fit(X, a + X["u"] + rng.normal(size=n), a, policy=policies, **roles)
    assert sum(each.category is OverlapWarning for each in caught) == 1


def test_the_logged_actions_are_no_policy():
    with pytest.warns(OverlapWarning, match="as often as the propensities allow"):
        fit(A, logged_propensity=OWN)


def test_the_wrappers_and_a_search_take_the_policies_along():
    roles = {"policy": {"best": BEST, "soft": SOFT.to_numpy()}, "propensity": CHANCES}
    expected = fit(**roles)
    drawn = skeif.bootstrap(make(cv=2), X, Y, treatment=A, n_resamples=25, random_state=0, **roles)
    assert_allclose(drawn.stderr, expected.stderr_, rtol=0.45)  # 3 Monte Carlo errors
    both = skeif.MultiOutcome(make()).fit(X, pd.DataFrame({"y": Y, "twice": 2 * Y}), A, **roles)
    assert_allclose(both.estimate_, [*expected.estimate_, *2 * expected.estimate_])
    holed = X.assign(v=X["v"].where(np.arange(N) % 20 > 0))
    pooled = skeif.MultipleImputation(make(), n_imputations=2, random_state=0).fit(
        holed, Y, A, **roles
    )
    assert np.all(np.abs(pooled.estimate_ - expected.estimate_) < expected.stderr_)
    table, names = (
        X.assign(a=A, q=BEST, p=OWN),
        {"treatment": "a", "policy": "q", "logged_propensity": "p"},
    )
    assert np.isfinite(cross_validate(make(cv=2), table, Y, params=names, cv=2)["test_score"]).all()


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"policy": 0.9 * SOFT}, "must sum to 1 in every row, but in 900 they do not"),
        ({"policy": SOFT[[0, 1]]}, "must sum to 1"),
        ({"policy": 100 * SOFT}, "not scores or percentages"),
        ({"policy": SOFT.mask(SOFT > 0.9)}, "missing"),
        ({"policy": SOFT.add_prefix("p_")}, "gives 'p_0', which is not one of the logged levels"),
        ({"policy": SOFT.set_axis([0, 1, "1"], axis=1)}, "several columns"),
        ({"policy": {"new": BEST + 1}}, r"policy\['new'\] gives 3, which is not one of"),
        ({"policy": SOFT[1]}, "data frame of probabilities"),
        ({"policy": "bets"}, "gives 'bets'"),
        ({"policy": [BEST, A]}, "several policies as a mapping"),
        ({"policy": ["u", "v"]}, "several policies as a mapping"),
        ({"policy": {}}, "policy is empty"),
        ({"policy": SOFT[::-1]}, "indexes of X and policy differ"),
        ({"policy": {"new": pd.Series(BEST)[::-1]}}, r"indexes of X and policy\['new'\] differ"),
        ({"policy": {"new": SOFT[1:]}}, "899 rows but X has 900"),
        ({"propensity": CHANCES[::-1]}, "indexes of X and propensity differ"),
        ({"propensity": 0.9 * CHANCES}, "must sum to 1"),
        ({"propensity": CHANCES.add_prefix("p_")}, "lacks the levels 0, 1, 2"),
        ({"propensity": OWN}, "as logged_propensity="),
        ({"propensity": pd.get_dummies(BEST)}, "probability of zero for the level that they had"),
        ({"logged_propensity": CHANCES}, "one probability per row"),
        ({"logged_propensity": 1 / OWN}, "from 0 to 1"),
        ({"logged_propensity": OWN.round(0)}, "probability of zero"),
        ({"logged_propensity": OWN, "propensity": CHANCES}, "both given"),
    ],
)
def test_what_cannot_be_read_is_refused(roles, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"policy": BEST} | roles)


def test_a_model_in_place_of_its_choices_is_refused():
    with pytest.raises(TypeError, match=r"such as model.predict\(X\)"):
        fit({"tree": LeastSquares()})
