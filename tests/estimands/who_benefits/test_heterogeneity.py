import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import skeif
from skeif.datasets import make_binary_treatment
from skeif.exceptions import OverlapWarning

LINEAR = LinearRegression(), LogisticRegression()
DATA = make_binary_treatment(2000, random_state=0)
X, Y, A = DATA.X, DATA.y, DATA.roles["treatment"]
REGION = pd.Series(np.array(["south", "north", "east"])[np.arange(len(Y)) % 3], name="region")


def test_two_subgroups_and_their_indicator_as_a_modifier_tell_the_same_story():
    groups = skeif.SubgroupEffect(*LINEAR, random_state=0).fit(X, Y, A, subgroup="x2")
    slopes = skeif.EffectModification(*LINEAR, random_state=0).fit(X, Y, A, modifiers="x2")
    gap = groups.result_[1] - groups.result_[0]
    assert slopes.labels_ == ["intercept", "x2"]
    assert_allclose(slopes.estimate_, [groups.estimate_[0], gap.value])
    assert_allclose([groups.homogeneity_pvalue_, slopes.homogeneity_pvalue_], gap.pvalue())
    assert gap.pvalue() < 0.01


def test_labels_come_from_the_users_levels_and_arrays_become_covariates():
    groups = skeif.SubgroupEffect(*LINEAR, random_state=0).fit(X, Y, A, subgroup=REGION)
    modifiers = pd.concat([X["x0"], REGION], axis=1)
    slopes = skeif.EffectModification(*LINEAR, random_state=0).fit(X, Y, A, modifiers=modifiers)
    assert groups.labels_ == ["east", "north", "south"]
    assert slopes.labels_ == ["intercept", "x0", "region[north]", "region[south]"]
    for fit in (groups, slopes):
        seen = fit.models_["propensity"][0].feature_names_in_
        assert list(seen) == [*X, "region_north", "region_south"]
    assert groups.homogeneity_pvalue_ > 0.01 > slopes.homogeneity_pvalue_


def test_three_arms_are_labelled_by_level_and_tested_for_any_variation():
    rng = np.random.default_rng(0)
    arm, group = rng.choice(["placebo", "low", "high"], 900), rng.choice(["old", "young"], 900)
    y = 2 * (arm == "high") + 0.4 * (arm == "low") * (group == "old") + rng.normal(size=900)
    trees = DecisionTreeRegressor(), DecisionTreeClassifier()
    groups = skeif.SubgroupEffect(*trees, cv=1).fit(None, y, arm, subgroup=group)
    slopes = skeif.EffectModification(*trees, cv=1).fit(None, y, arm, modifiers=group)
    assert groups.labels_ == [(a, g) for a in ("high", "low") for g in ("old", "young")]
    assert slopes.labels_[:2] == [("high", "intercept"), ("high", "modifiers[young]")]

    # The Wald test of the interactions, from the six cells' means and variances.
    cells = pd.Series(y).groupby([arm, group])
    gaps = cells.mean().unstack().diff(axis=1)["young"]
    noise = (cells.var(ddof=0) / cells.size()).unstack().sum(axis=1) * 900 / 899
    distance = gaps[["high", "low"]] - gaps["placebo"]
    covariance = np.diag(noise[["high", "low"]]) + noise["placebo"]
    expected = stats.chi2.sf(distance @ np.linalg.solve(covariance, distance), 2)
    assert_allclose([groups.heterogeneity_pvalue_, slopes.heterogeneity_pvalue_], expected)


@pytest.mark.filterwarnings("ignore:.*worse than a constant")
def test_a_row_s_own_fold_has_no_say_in_its_effect():
    fit = skeif.ConditionalEffect(*LINEAR, LinearRegression(), random_state=0).fit(X, Y, A)
    own = fit.folds_[2][1]
    changed = Y.copy()
    changed[own] += 5 * A[own]
    moved = ~np.isclose(clone(fit).fit(X, changed, A).effects_, fit.effects_, rtol=0, atol=1e-12)
    assert np.array_equal(np.flatnonzero(~moved), np.sort(own))
    fit.fit(X, Y, A, propensity=DATA.truth["propensity"](X))  # neither linear learner is right
    assert np.sqrt(np.mean((fit.effects_ - DATA.truth["conditional_effect"](X)) ** 2)) < 0.25


def test_a_far_offset_modifier_keeps_its_slope():
    shared = skeif.AverageTreatmentEffect(*LINEAR, random_state=0).fit(X, Y, A).predictions_
    near, far = (
        skeif.EffectModification(method="tmle").fit(
            X, Y, A, modifiers=X["x0"] + offset, predictions=shared
        )
        for offset in (0, 1e6)
    )
    assert_allclose(far.result_["x0"].conf_int(), near.result_["x0"].conf_int(), rtol=1e-4)


def test_subgroups_and_modifiers_that_cannot_be_estimated_are_named():
    group = np.where((A == 1) & (X["x0"] > 1), "alone", "rest")
    with pytest.raises(ValueError, match="'alone' has 0 rows with treatment = 0"):
        skeif.SubgroupEffect(*LINEAR).fit(X, Y, A, subgroup=group)
    group[np.flatnonzero(A == 0)[:3]] = "alone"
    with pytest.warns(OverlapWarning, match="'alone' has 3 rows"):
        skeif.SubgroupEffect(*LINEAR, random_state=0).fit(X, Y, A, subgroup=group, propensity=0.45)
    with pytest.raises(ValueError, match="'twice' is a linear combination"):
        skeif.EffectModification(*LINEAR).fit(
            X.assign(twice=2 * X["x0"]), Y, A, modifiers=["x0", "twice"]
        )


def test_the_conditional_effect_serves_new_rows_with_or_without_the_roles():
    fit = skeif.ConditionalEffect(*LINEAR, LinearRegression(), random_state=0)
    fit.fit(X.assign(a=A, y=Y), "y", treatment="a", propensity=DATA.truth["propensity"](X))
    new = make_binary_treatment(500, random_state=1).X
    predicted = fit.predict(new)
    assert np.sqrt(np.mean((predicted - DATA.truth["conditional_effect"](new)) ** 2)) < 0.25
    assert_allclose(fit.predict(new.assign(a=0, y=0).iloc[:, ::-1]), predicted)
    assert_allclose(fit.predict(X).mean(), fit.estimate_)
    with pytest.raises(ValueError, match="x4"):
        fit.predict(new.drop(columns="x4"))


def test_with_three_arms_the_rule_picks_the_best_and_answers_in_the_users_words():
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=(6000, 1)), rng.choice(["placebo", "left", "right"], 6000)
    y = (
        (arm == "left") * (-x[:, 0] - 0.5)
        + (arm == "right") * (x[:, 0] - 0.5)
        + rng.normal(size=6000)
    )
    rule = skeif.OptimalRuleValue(*LINEAR, LinearRegression(), random_state=0).fit(x, y, arm)
    assert list(rule.predict([[-2], [0], [2]])) == ["left", "placebo", "right"]
    assert abs(rule.estimate_ - 0.3956) < 3 * rule.stderr_  # E[max(|x| − 0.5, 0)]
    effects = skeif.ConditionalEffect(*LINEAR, LinearRegression(), random_state=0).fit(x, y, arm)
    assert effects.labels_ == ["left", "right"]
    assert_allclose(effects.predict([[1.0]]), [[-1.5, 0.5]], atol=0.15)
    assert_allclose(effects.effects_, effects.predict(x), atol=0.2)


@pytest.mark.filterwarnings("ignore:.*worse than a constant")
def test_a_fold_s_rule_depends_on_earlier_folds_only():
    rule = skeif.OptimalRuleValue(*LINEAR, LinearRegression(), random_state=0).fit(X, Y, A)
    tests = [test for _, test in rule.folds_]
    changed = Y.copy()
    changed[np.concatenate(tests[2:])] *= -1
    before, after = (
        fit.predictions_["effect[1 vs 0]"].to_numpy()
        for fit in (rule, clone(rule).fit(X, changed, A))
    )
    for fold, test in enumerate(tests):
        assert np.array_equal(before[test], after[test]) == (fold <= 2)
    assert_allclose(rule.influence_[tests[0]], 0, atol=1e-14)


@pytest.mark.parametrize("method", ["one_step", "tmle"])
def test_a_rule_that_memorises_noise_is_not_credited_for_it(method):
    noise = np.random.default_rng(0).normal(size=len(Y))
    rule = skeif.OptimalRuleValue(*LINEAR, DecisionTreeRegressor(), method=method, random_state=0)
    assert abs(rule.fit(X, noise, A).estimate_) < 3 * rule.stderr_ < 0.15


@pytest.mark.parametrize(
    ("estimand", "covariates", "message"),
    [
        (skeif.OptimalRuleValue(cv=1), X, "cv=1"),
        (skeif.ConditionalEffect(), None, "needs covariates"),
        (skeif.ConditionalEffect(effect_model=LogisticRegression()), X, "must be a regressor"),
    ],
)
def test_learned_effects_refuse_what_has_no_meaning(estimand, covariates, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimand.fit(covariates, Y, A)
