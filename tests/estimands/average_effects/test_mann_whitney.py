"""The Mann-Whitney effect against SciPy's rank tests and closed forms, and its ordinal outcomes."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, ndtr
from sklearn.dummy import DummyRegressor

import skeif
from skeif import MannWhitneyEffect
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, Logistic

GRADES = ["poor", "fair", "good", "excellent"]


def linear(**parameters):
    return MannWhitneyEffect(LeastSquares(), Logistic(), random_state=0, **parameters)


def trial(n, confounding=0.0):
    """Y(a) is normal with mean a and variance 5, so θ = Φ(1 / √10)."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    a = 1 * (rng.random(n) < expit(confounding * x - 0.5))
    y = a + 2 * x + rng.normal(size=n)
    return pd.DataFrame({"x": x, "a": a, "y": y, "grade": np.digitize(y, [-1, 0.5, 2.5])})


def graded(table, names=GRADES):
    return table[["x", "a"]].assign(y=pd.Categorical.from_codes(table.grade, names, ordered=True))


def by_scipy(y, a):
    """U over the number of pairs, and Brunner and Munzel's standard error."""
    treated, control = y[a == 1], y[a == 0]
    theta = stats.mannwhitneyu(treated, control).statistic / (len(treated) * len(control))
    return theta, (theta - 0.5) / stats.brunnermunzel(control, treated).statistic


@pytest.mark.parametrize("outcome", ["y", "grade"])
@pytest.mark.parametrize("known", [None, 0.5])
@pytest.mark.parametrize("seed", [0, 1])
def test_without_covariates_it_is_the_rank_statistic(outcome, known, seed):
    table = trial(400).groupby("a").head(100)[["a", outcome]]
    theta, stderr = by_scipy(table[outcome], table.a)
    fit = MannWhitneyEffect(random_state=seed).fit(table, outcome, "a", propensity=known)
    assert_allclose([fit.estimate_, fit.plug_in_], theta, rtol=1e-12)
    # Large arms share the factor n / (n − 1), where Brunner and Munzel give each its own.
    assert_allclose(fit.stderr_**2 * 199 / 200, stderr**2 * 99 / 100, rtol=1e-12)


@pytest.mark.parametrize("outcome", ["y", "grade"])
def test_a_small_arm_gets_brunner_and_munzel_s_own_variance(outcome):
    table = trial(100).sort_values("a", kind="stable").groupby("a").head(30).head(36)
    fit = MannWhitneyEffect().fit(None, table[outcome], table.a)
    assert_allclose([fit.estimate_, fit.stderr_], by_scipy(table[outcome], table.a), rtol=1e-9)


def test_a_prognostic_covariate_tightens_it():
    table = trial(4000)
    plain, adjusted = (linear().fit(X, table.y, table.a) for X in (None, table[["x"]]))
    # x explains four fifths of the variance of y, which leaves √0.2 = 0.45 of a mean's error.
    assert 0.45 < adjusted.stderr_ / plain.stderr_ < 0.55
    assert abs(adjusted.estimate_ - ndtr(10**-0.5)) < 3 * adjusted.stderr_


def test_it_removes_confounding():
    table, truth = trial(4000, confounding=0.8), ndtr(10**-0.5)
    plain, adjusted = (linear().fit(X, table.y, table.a) for X in (None, table[["x"]]))
    assert abs(adjusted.estimate_ - truth) < 3 * adjusted.stderr_ < (plain.estimate_ - truth) / 5


def test_with_a_known_propensity_a_useless_outcome_model_changes_nothing():
    table = trial(500, confounding=0.8)
    roles = {"y": table.y, "treatment": table.a, "propensity": expit(0.8 * table.x - 0.5)}
    useless = MannWhitneyEffect(DummyRegressor(strategy="constant", constant=0.9))
    with pytest.warns(SkeifWarning, match="constant"):
        useless.fit(table[["x"]], **roles)
    assert_allclose(useless.conf_int(), MannWhitneyEffect().fit(None, **roles).conf_int())


def test_the_odds_have_the_same_interval_and_test():
    table = graded(trial(300))
    chance, odds = (linear(contrast=c).fit(table, "y", "a") for c in ("probability", "odds"))
    assert (chance.result_.null, odds.result_.null) == (0.5, 1)
    assert_allclose(odds.conf_int(), chance.conf_int() / (1 - chance.conf_int()))
    assert_allclose(odds.pvalue_, chance.pvalue_)
    assert_allclose(chance.conf_int(chance.pvalue_)[0], 0.5)
    assert "expressed as odds" in skeif.report(odds).html


def test_the_other_reference_gives_the_complement():
    table = graded(trial(300))
    one, other = (linear(reference=level).fit(table, "y", "a") for level in (0, 1))
    assert_allclose(other.conf_int(), 1 - one.conf_int()[::-1])


@pytest.mark.parametrize("names", [GRADES, [6, 4, 2, 0]])
def test_an_ordered_categorical_counts_in_its_own_order(names):
    table = trial(300)
    expected = linear().fit(table[["x"]], np.exp(table.grade), table.a)
    fit = linear().fit(graded(table, names), "y", "a")
    assert_allclose(fit.conf_int(), expected.conf_int())
    assert fit.description_.facts["order"] == " < ".join(map(str, names))
    assert "event" not in fit.description_.facts


def test_a_level_that_no_row_had_may_come_up_in_new_rows():
    table = graded(trial(300))
    fit = linear().fit(table[table.y != "fair"], "y", "a")
    assert np.isfinite(fit.score(table))


def test_a_polars_enum_and_the_bootstrap_keep_the_order():
    pl = pytest.importorskip("polars")
    table = graded(trial(300))
    y = pl.Series(table.y.tolist(), dtype=pl.Enum(GRADES))
    frame = pl.DataFrame({"x": table.x.to_numpy(), "a": table.a.to_numpy(), "y": y})
    assert_allclose(*(linear().fit(each, "y", "a").estimate_ for each in (frame, table)))
    draws = (
        skeif.bootstrap(linear(), each, "y", treatment="a", n_resamples=3, random_state=0)
        for each in (table, table.assign(y=table.y.cat.codes))
    )
    assert_allclose(*(each.estimates for each in draws))


def test_yes_is_higher_than_no():
    table = trial(300)
    risk = (table.y > 0).groupby(table.a).mean()
    fit = MannWhitneyEffect().fit(None, np.where(table.y > 0, "yes", "no"), table.a)
    assert_allclose(fit.estimate_, (1 + risk[1] - risk[0]) / 2)
    assert fit.description_.facts["order"] == "no < yes"


def test_the_stated_order_of_two_levels_wins_over_their_words():
    table = trial(300).assign(grade=lambda t: 1 * (t.y > 0))
    fit = linear().fit(graded(table, ["severe", "none"]), "y", "a")
    assert_allclose(fit.estimate_, linear().fit(table[["x"]], table.grade, table.a).estimate_)
    assert fit.description_.facts["order"] == "severe < none"


def test_what_has_no_order_or_no_answer_is_refused():
    table = trial(100)
    for words in (graded(table).y.astype(str), graded(table).y.cat.as_unordered()):
        with pytest.raises(ValueError, match=r"no stated order.*ordered=True"):
            linear().fit(None, words, table.a)
    with pytest.raises(ValueError, match=r"missing.*Refused"):
        linear().fit(graded(table, [*GRADES[:3], "Refused"]), "y", "a")
    with pytest.raises(ValueError, match="contrast"):
        linear(contrast="difference").fit(graded(table), "y", "a")


def test_arms_that_do_not_overlap_have_no_odds_and_still_an_interval():
    y, a = np.arange(20.0), np.arange(20) // 10
    with pytest.warns(SkeifWarning, match="standard error of MannWhitneyEffect is zero"):
        fit = MannWhitneyEffect().fit(None, y, a)
    assert fit.estimate_ == 1
    # If the treated are at the top with probability θ and else at the bottom, this has chance θ¹⁰.
    assert 0.5 < fit.conf_int()[0] <= 0.025**0.1
    with pytest.raises(ValueError, match="hardly overlap"):
        MannWhitneyEffect(contrast="odds").fit(None, y, a)


def test_memory_grows_with_the_rows_and_not_with_their_pairs():
    def peak(n):
        table = trial(n)[["x", "a", "y"]]
        tracemalloc.start()
        try:
            linear().fit(table, "y", "a")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(20_000) < 5 * peak(5000)
