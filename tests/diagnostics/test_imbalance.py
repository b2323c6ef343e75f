from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.tree import DecisionTreeClassifier

from skeif import AverageTreatmentEffect, LocalAverageTreatmentEffect, SubgroupEffect
from skeif.diagnostics import balance
from skeif.learners import LeastSquares, Logistic


def by_hand(values, arms, weight, sampling=None, pair=(1, 0)):
    """One standardised difference, from numpy's own weighted moments."""
    values, arms, weight = (np.asarray(each, dtype=float) for each in (values, arms, weight))
    sampling = np.ones(len(arms)) if sampling is None else np.asarray(sampling)
    rows = {arm: (arms == arm) & ~np.isnan(values) for arm in np.unique(arms)}
    variance = np.mean([np.cov(values[each], aweights=sampling[each]) for each in rows.values()])
    return [
        np.subtract(*(np.average(values[rows[arm]], weights=w[rows[arm]]) for arm in pair))
        / np.sqrt(variance)
        for w in (sampling, weight)
    ]


def test_differences_with_sampling_weights_and_named_roles(study, effect):
    table = study[["y", "u", "w", "a", "v"]].assign(site=np.arange(600) // 5)
    fit = effect().fit(table, "y", "a", sample_weight="w", clusters="site")
    chance = fit.predictions_["propensity[1]"]
    weight = study.w / chance.where(study.a == 1, 1 - chance)
    found = balance(fit, table)
    assert list(found.index) == ["u", "v"]
    np.testing.assert_allclose(found.loc["u"], by_hand(study.u, study.a, weight, study.w))
    assert abs(found.loc["u", "after"]) < 0.1 < found.loc["u", "before"]


@pytest.mark.parametrize("population", ["all", "treated", "control"])
def test_the_empirical_propensity_balances_exactly(study, population):
    X = pd.DataFrame({"band": np.digitize(study.u, [-0.5, 0.5])}, index=study.index)
    fit = AverageTreatmentEffect(
        LeastSquares(), DecisionTreeClassifier(), cv=1, clip=None, population=population
    ).fit(X, study.y, study.a)
    found = balance(fit, X.astype("category"))
    assert found["before"].abs().max() > 0.3
    np.testing.assert_allclose(found["after"], 0, atol=1e-12)


def test_the_sign_follows_the_reference(study, effect, fit):
    X = study[["u", "v"]]
    flipped = effect(reference=1).fit(X, study.y, study.a)
    np.testing.assert_allclose(balance(flipped, X), -balance(fit, X))


def test_an_instruments_arms_ignore_the_treatments_reference(study):
    taken = study.a * (study.w < 1.7)
    fit = LocalAverageTreatmentEffect(LeastSquares(), Logistic(), Logistic(), reference=1)
    fit.fit(study[["u"]], study.y, taken, instrument=study.a)
    expected = by_hand(study.u, study.a, fit.weighting_["weight"])
    np.testing.assert_allclose(balance(fit, study[["u"]]).loc["u"], expected)


def test_three_arms_give_the_largest_gap(study, effect):
    fit = effect().fit(study[["u", "v"]], study.y, study.arm)
    weight = fit.weighting_["weight"]
    gaps = [by_hand(study.v, study.arm, weight, pair=pair) for pair in combinations(range(3), 2)]
    np.testing.assert_allclose(balance(fit, study[["v"]]).loc["v"], np.abs(gaps).max(axis=0))


def test_a_named_subgroup_stays_a_covariate(study):
    table = study[["u", "arm", "a", "y"]]
    fit = SubgroupEffect(LeastSquares(), Logistic()).fit(table, "y", "a", subgroup="arm")
    assert list(balance(fit, table).index) == ["u", "arm"]


def test_columns_of_every_kind(study, fit):
    days = (100 * study.u).round()
    words = pd.Series(np.where(study.u > 0, "high", "low"), study.index).where(study.v < 1)
    X = pd.DataFrame(
        {
            "holes": study.u.where(study.v < 1),
            "nullable": days.astype("Int64").where(study.v < 1),
            "words": words,
            "category": words.astype(pd.CategoricalDtype(["low", "unused", "high"])),
            "date": pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(days, unit="D"),
            "wait": pd.to_timedelta(days, unit="D"),
            "offset": days + 1e12,
            "flag": study.u > 0,
            "constant": 0.1,
            "note": study.index,
            "lists": [[i % 2] for i in range(600)],
            "separating": 0.3 * study.a,
            "one arm": study.u.where(study.a == 1),
        }
    )
    kept = X.copy()
    found = balance(fit, X)
    high = (study.u > 0) & (study.v < 1)
    expected = {
        "holes": X.holes,
        "nullable": days.where(study.v < 1),
        **dict.fromkeys(["holes (missing)", "words (missing)"], study.v >= 1),
        **dict.fromkeys(["words = high", "category = high"], high),
        **dict.fromkeys(["date", "wait", "offset"], days),
        "flag": study.u > 0,
        "lists = [1]": np.arange(600) % 2,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(
            found.loc[name], by_hand(values, study.a, fit.weighting_["weight"]), err_msg=name
        )
    assert (found.loc[["constant", "note (rare levels)"]] == 0).all(axis=None)
    assert (found.loc["separating"] == np.inf).all()
    assert found.loc["one arm"].isna().all()
    assert "category = unused" not in found.index
    pd.testing.assert_frame_equal(X, kept)


@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix, sparse.csc_array])
def test_arrays_and_sparse_matrices(study, fit, container):
    values = np.column_stack([study.u.clip(0).where(study.v < 1), study.v + 1e9, 0 * study.u])
    X = container(values)
    found = balance(fit, X)
    for j in (0, 1):
        expected = by_hand(values[:, j] - 1e9 * j, study.a, fit.weighting_["weight"])
        np.testing.assert_allclose(found.loc[f"x{j}"], expected)
    assert sorted(found.index) == ["x0", "x0 (missing)", "x1", "x2"]
    np.testing.assert_array_equal(X.toarray() if sparse.issparse(X) else X, values)


def test_polars_and_a_bare_array_agree_with_pandas(study, fit):
    polars = pytest.importorskip("polars")
    table = study[["u", "v", "a", "y"]]
    pd.testing.assert_frame_equal(balance(fit, table.to_numpy()), balance(fit, table))
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta((9 * study.u).round(), unit="D")
    table = table.assign(word=np.where(study.u > 0, "p", None), day=dates.dt.date)
    frame = polars.DataFrame(
        {name: [None if pd.isna(x) else x for x in table[name]] for name in table}
    )
    pd.testing.assert_frame_equal(balance(fit, frame), balance(fit, table))
    assert "day" in balance(fit, frame).index


def test_other_rows_are_refused(study, fit, effect):
    with pytest.raises(ValueError, match="599 rows"):
        balance(fit, study[1:])
    with pytest.raises(ValueError, match="index of X differs"):
        balance(fit, study[::-1])
    with pytest.raises(ValueError, match="does not match the fit's arms"):
        balance(fit, study[::-1].reset_index(drop=True))
    plain = study[["u"]].reset_index(drop=True)
    with pytest.raises(ValueError, match="index of X differs"):
        balance(effect().fit(plain, study.y.to_numpy(), study.a.to_numpy()), plain[::-1])
    for empty in (None, study[["y"]]):
        with pytest.raises(ValueError, match="no covariates"):
            balance(fit, empty)
