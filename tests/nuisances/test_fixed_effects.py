"""`fixed_effects=` against least squares with a dummy per level, and on panels with a known effect."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

import skeif
from skeif import AverageTreatmentEffect, ExpectedConditionalCovariance, PartiallyLinearEffect
from skeif.exceptions import OverlapWarning
from skeif.learners import LeastSquares, Logistic
from tests.common.cases import assert_same, each_estimand
from tests.common.learners import Line, Recorder

EFFECTS = ["store", "year", "buyer"]
left_out = pytest.mark.filterwarnings("ignore:.*are left out with their")


def unbalanced(n=400, seed=0):
    """Three crossed effects with groups of very different sizes, some of one row."""
    rng = np.random.default_rng(seed)
    store, year, buyer = (rng.exponential(size, n).astype(int) for size in (20, 3, 8))
    level = np.sin(3 * store) + np.cos(year) + np.sin(buyer)
    u, v, z, hidden = rng.normal(size=(4, n)) + [[1], [-1], [0.5], [0]] * level
    a = level + u + z + hidden + rng.normal(size=n)
    y = a + 2 * level + u - v + hidden + rng.normal(size=n)
    labels = {"store": [f"s{each}" for each in store], "buyer": buyer}
    dates = pd.Timestamp("2000-01-01") + pd.to_timedelta(365 * year, "D")
    return pd.DataFrame(
        {
            "u": u,
            "v": v,
            "z": z,
            "a": a,
            "y": y,
            "w": rng.uniform(0.2, 3, n),
            **labels,
            "year": dates,
        }
    )


def stores(count, size, seed=0, binary=False):
    rng, store = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    level = rng.normal(size=count)[store]
    x = rng.normal(size=len(store)) + 0.5 * level
    a = rng.binomial(1, expit(level + 0.5 * x)) if binary else level + x + rng.normal(size=len(x))
    return pd.DataFrame(
        {"store": store, "x": x, "a": a, "y": a + 2 * level + x + rng.normal(size=len(x))}
    )


def dummies(data, columns, effects):
    return np.column_stack(
        [data[columns], *(pd.get_dummies(data[each]) for each in effects)]
    ).astype(float)


def residual(values, design, weights):
    root = np.sqrt(weights)
    return values - design @ np.linalg.lstsq(design * root[:, None], values * root, rcond=None)[0]


def slope(learner=None, **parameters):
    learner = Line() if learner is None else learner
    return PartiallyLinearEffect(learner, learner, learner, **{"random_state": 0} | parameters)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("instrument", [None, "z"])
@pytest.mark.parametrize("method", ["one_step", "tmle"])
def test_linear_learners_give_least_squares_with_dummies(count, weighted, instrument, method):
    data, effects = unbalanced(), EFFECTS[:count]
    weights = data["w"].to_numpy() if weighted else np.ones(len(data))
    design = dummies(data, ["u", "v"], effects)
    y, a, z = (
        residual(data[name].to_numpy(), design, weights) for name in ("y", "a", instrument or "a")
    )
    fit = slope(LeastSquares(), cv=1, method=method).fit(
        data[["u", "v", *effects]], data["y"], data["a"], fixed_effects=effects,
        instrument=instrument and data["z"], sample_weight=weights if weighted else None,
    )  # fmt: skip
    assert fit.estimate_ == pytest.approx(weights @ (z * y) / (weights @ (z * a)), rel=1e-9)
    assert fit.named_columns_ == effects
    if instrument:
        assert fit.first_stage_.value == pytest.approx(weights @ (z * a) / (weights @ z**2))


def test_text_gaps_and_absorbed_covariates():
    data = unbalanced()
    data["size"] = np.array(["small", "mid", "large"])[np.digitize(data["v"], [-1, 1])]
    data["age"] = data["store"].str.len()  # constant in a store
    data.loc[::17, "u"] = np.nan
    filled = data.assign(gap=data["u"].isna(), u=data["u"].fillna(0))
    design, ones = dummies(filled, ["u", "gap"], ["size", "store"]), np.ones(len(data))
    y, a = (residual(data[name].to_numpy(), design, ones) for name in "ya")
    words = make_column_transformer((OneHotEncoder(), ["size"]), remainder="passthrough")
    fit = slope(make_pipeline(words, Line()), cv=1)
    with pytest.warns(skeif.exceptions.SkeifWarning, match="gaps in column 'u'"):
        fit.fit(data[["u", "size", "age", "store", "a", "y"]], "y", "a", fixed_effects="store")
    assert fit.estimate_ == pytest.approx(a @ y / (a @ a), abs=0.05 * fit.stderr_)


def test_every_container_and_form_of_the_argument_agrees():
    data = unbalanced()
    X, labels = data[["u", "v"]], data[["store", "year"]]
    expected = slope().fit(X.join(labels), data["y"], data["a"], fixed_effects=["store", "year"])
    codes = np.column_stack([pd.factorize(labels[name])[0] for name in labels])
    region = codes[:, :1] // 4  # adds nothing to the stores within it
    for table, effects in [
        (X, labels),
        (X.to_numpy(), codes),
        (sparse.csr_array(X.to_numpy()), np.hstack([region, codes])),
    ]:
        assert_same(slope().fit(table, data["y"], data["a"], fixed_effects=effects), expected)


@pytest.mark.parametrize("size", [2, 5])
def test_standard_errors_count_the_degrees_of_freedom(size):
    data = stores(60, size).assign(year=np.tile(np.arange(size), 60))
    design, n = dummies(data, ["x"], ["store", "year"]), len(data)
    y, a = (residual(data[name].to_numpy(), design, np.ones(n)) for name in "ya")
    scores, free = a * (y - a @ y / (a @ a) * a), n - np.linalg.matrix_rank(design)
    roles = {"treatment": "a", "fixed_effects": ["store", "year"]}
    robust = np.sqrt(scores @ scores * n / free) / (a @ a)  # HC1
    assert slope(cv=1).fit(data, "y", **roles).stderr_ == pytest.approx(robust, rel=0.005)
    # The stores' own levels cost nothing once the errors are clustered by store.
    totals = scores.reshape(60, size).sum(axis=1)
    clustered = slope(cv=1).fit(data, "y", **roles, clusters="store")
    assert clustered.stderr_ == pytest.approx(np.sqrt(totals @ totals) / (a @ a), rel=0.03)
    covariance = ExpectedConditionalCovariance(Line(), Line(), cv=1).fit(data, "y", **roles)
    assert covariance.estimate_ == pytest.approx(a @ y / free)


def test_groups_of_one_row_change_nothing():
    data, alone = stores(100, 2), stores(300, 1, seed=1).assign(store=lambda d: d["store"] + 100)
    fits = [
        slope(cv=1).fit(each, "y", "a", fixed_effects="store")
        for each in (data, pd.concat([data, alone]))
    ]
    assert fits[1].estimate_ == pytest.approx(fits[0].estimate_)
    assert fits[1].stderr_ == pytest.approx(fits[0].stderr_, rel=0.005)


def test_no_level_of_a_group_reaches_the_default_learners():
    data = stores(40, 5)
    raised = data.assign(y=data["y"] + 1000 * np.sin(data["store"]), a=data["a"] + data["store"])
    before, after = (
        PartiallyLinearEffect(cv=2, random_state=0).fit(each, "y", "a", fixed_effects="store")
        for each in (data, raised)
    )
    assert_same(after, before, 1e-4)


@pytest.mark.parametrize("size", [2, 3, 10])
def test_a_curved_confounder_is_removed_at_any_size_of_group(size):
    data = stores(12_000 // size, size)
    data = data.assign(a=data["a"] + data["x"] ** 2, y=data["y"] + 3 * data["x"] ** 2)
    curves = make_pipeline(SplineTransformer(n_knots=3, extrapolation="continue"), Line(1e-6))
    curved, straight = (
        slope(each).fit(data, "y", "a", fixed_effects="store") for each in (curves, Line())
    )
    assert abs(curved.estimate_ - 1) < 3 * curved.stderr_ < 0.05
    assert straight.estimate_ > 2


def test_folds_and_resamples_keep_groups_whole():
    data = stores(100, 2)
    fit = slope(Recorder()).fit(data, "y", "a", fixed_effects="store")
    for train, test in fit.folds_:
        assert not set(data["store"].iloc[train]) & set(data["store"].iloc[test])
    assert list(fit.models_["outcome"][0].X_) == ["x", "group mean of x"]
    assert fit.result_.degrees_of_freedom is None
    resampled = skeif.bootstrap(
        slope(cv=2), data, "y", treatment="a", fixed_effects="store", n_resamples=60, random_state=0
    )
    assert resampled.stderr == pytest.approx(fit.stderr_, rel=0.3)


def test_a_classifier_for_a_binary_treatment():
    data = stores(300, 6, binary=True)
    fit = PartiallyLinearEffect(LinearRegression(), LogisticRegression(), random_state=0)
    fit.fit(data, "y", "a", fixed_effects="store")
    assert abs(fit.estimate_ - 1) < 3 * fit.stderr_ < 0.25


@pytest.mark.parametrize("estimand", [PartiallyLinearEffect, AverageTreatmentEffect])
def test_a_treatment_of_whole_groups_is_refused(estimand):
    data = stores(30, 4).assign(a=lambda d: d["store"] % 2)
    with pytest.raises(ValueError, match=r"store.*clusters="):
        estimand().fit(data, "y", "a", fixed_effects="store")


def effect(**parameters):
    return AverageTreatmentEffect(LeastSquares(), Logistic(), **{"random_state": 0} | parameters)


@left_out
@pytest.mark.parametrize("size", [2, 5, 25, 1000])
def test_the_average_effect_within_groups(size):
    data = stores(10_000 // size, size, binary=True)
    fit = effect().fit(data, "y", "a", fixed_effects="store")
    assert abs(fit.estimate_ - 1) < 3 * fit.stderr_ < 0.15
    assert effect().fit(data.drop(columns="store"), "y", "a").estimate_ > 1.5


def test_groups_that_lack_an_arm_are_left_out():
    data = stores(200, 3, binary=True)
    mixed = data.groupby("store")["a"].transform("nunique") == 2
    lacking = data.loc[~mixed, "store"].nunique()
    with pytest.warns(OverlapWarning, match=f"{lacking} of the 200 groups of store"):
        fit = effect(cv=1).fit(data, "y", "a", fixed_effects="store")
    alone = effect(cv=1).fit(data[mixed], "y", "a", fixed_effects="store")
    assert not fit.influence_[~mixed].any()
    np.testing.assert_allclose(fit.conf_int(), alone.conf_int(), rtol=1e-3)
    assert fit.result_.degrees_of_freedom == 199 - lacking


@left_out
def test_a_groups_share_does_not_reveal_a_rows_arm_in_its_last_bit():
    data = stores(100, 5, binary=True)
    seen = AverageTreatmentEffect(Recorder(), Logistic(), pool=True, cv=1)
    features = seen.fit(data, "y", "a", fixed_effects="store").models_["outcome"][0].X_
    shares = features.filter(like="a=1 in store")
    assert shares.shape[1] == 2
    assert shares.groupby(data["store"]).nunique().eq(1).all(axis=None)


def test_pairs_without_covariates_give_the_paired_t_interval():
    data = stores(50, 2).assign(a=np.tile([0, 1], 50))
    fit = effect(cv=1).fit(data.drop(columns="x"), "y", "a", fixed_effects="store")
    differences = np.diff(data["y"].to_numpy().reshape(50, 2)).ravel()
    assert fit.estimate_ == pytest.approx(differences.mean())
    assert fit.stderr_ == pytest.approx(differences.std(ddof=1) / np.sqrt(50))


@left_out
def test_a_second_effect_is_given_as_categories():
    data, rng = stores(1000, 4), np.random.default_rng(0)
    data["year"] = np.tile([2001, 2002, 2003, 2004], 1000)
    boom = 1.0 * (data["year"] == 2002)
    data["y"] += 3 * boom - data["a"]
    data["a"] = rng.binomial(1, expit(0.3 * data["a"] + 1.5 * boom - 0.4))
    data["y"] += data["a"]
    fit = effect().fit(data, "y", "a", fixed_effects=["year", "store"])
    assert abs(fit.estimate_ - 1) < 3 * fit.stderr_ < 0.2
    with pytest.raises(ValueError, match="one fixed effect with small groups"):
        effect().fit(
            data.assign(year=rng.integers(900, size=4000)),
            "y",
            "a",
            fixed_effects=["year", "store"],
        )
    with pytest.raises(ValueError, match="cuts across"):
        effect().fit(
            data.drop(columns="year"), "y", "a", fixed_effects="store", clusters=data["year"]
        )


def test_a_known_propensity_keeps_every_group():
    data = stores(500, 2)
    coin = np.random.default_rng(0).binomial(1, 0.3, 1000)
    data = data.assign(a=coin, y=data["y"] - data["a"] + coin)
    fit = effect().fit(data, "y", "a", fixed_effects="store", propensity=0.3)
    assert fit.influence_.all()
    assert abs(fit.estimate_ - 1) < 3 * fit.stderr_


def grouped(case):
    """Every group holds each arm, and the groups' levels confound."""
    study = case.study(600)
    arm = study.roles.get("instrument", study.roles["treatment"])
    order = np.argsort(arm + np.random.default_rng(0).normal(size=600))
    group = np.empty(600, int)
    group[order] = np.arange(600) // 30
    shifted = case.study(600)
    shift = 0.3 * (group - group.mean())
    shifted.y = shifted.y * np.exp(shift / 4) if "event" in study.roles else shifted.y + shift
    return study, shifted, group


@left_out
@pytest.mark.filterwarnings("ignore:Weak overlap")
@each_estimand(lambda case: "fixed_effects" in case.roles)
def test_every_estimand_that_takes_them_uses_them(case):
    study, shifted, group = grouped(case)
    fit = case.fit(shifted, {"fixed_effects": group})
    assert np.isfinite(fit.score(shifted.X, shifted.y, **shifted.roles, fixed_effects=group + 100))
    again = case.fit(shifted, {"fixed_effects": group, "predictions": fit.predictions_})
    assert_same(again, fit)
    assert any("mean of age" in name for name in _features(fit, case, shifted, group))
    if hasattr(fit, "predict"):
        assert len(fit.predict(study.X)) == 600


def _features(fit, case, study, group):
    recorded = case.make(regressor=Recorder())
    with skeif.exceptions.silenced():
        recorded.fit(study.X, study.y, **study.roles, fixed_effects=group)
    learners = (getattr(each[-1], "estimator_", each[-1]) for each in recorded.models_.values())
    return [name for learner in learners for name in getattr(learner, "X_", [])]


@each_estimand(lambda case: "fixed_effects" not in case.roles)
def test_every_other_estimand_refuses_them(case):
    with pytest.raises(TypeError, match=r"fixed_effects.*PartiallyLinearEffect"):
        case.fit(arguments={"fixed_effects": np.arange(200) // 4})


@left_out
def test_a_mediator_that_the_groups_confound():
    data, rng = stores(2000, 4, binary=True), np.random.default_rng(1)
    level = rng.normal(size=2000)[data["store"]]
    data["m"] = 0.5 * data["a"] + level + rng.normal(size=8000)
    data["y"] += data["m"] + 2 * level
    fit = skeif.InterventionalDirectEffect(
        LeastSquares(), Logistic(), LeastSquares(), random_state=0
    )
    parts = fit.fit(data, "y", "a", mediator="m", fixed_effects="store").components_[
        ["direct", "indirect"]
    ]
    assert np.all(np.abs(parts.value - [1, 0.5]) < 3 * parts.stderr)
    assert np.all(parts.stderr < 0.1)
