import numpy as np
import pytest
from sklearn.base import clone

from skeif import CDF, Mean, PartiallyLinearEffect
from skeif.diagnostics import influential_rows
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares


def test_for_a_mean_the_change_is_exact(study):
    table = influential_rows(Mean().fit(study, "y"), n=1000)
    really = np.array([study.y.drop(row).mean() for row in table.index]) - study.y.mean()
    np.testing.assert_allclose(table["change"], really, atol=1e-14)
    assert len(table) == 600
    assert table["change"].abs().is_monotonic_decreasing
    np.testing.assert_allclose(table["change_in_stderrs"], really / study.y.sem(), atol=1e-12)


@pytest.mark.parametrize("case", ["average", "treated", "weighted", "three arms", "slope"])
def test_against_refits_without_each_row(study, effect, case):
    """The learners are refitted on the same folds, so only the row differs."""
    estimand = effect(population="treated" if case == "treated" else "all")
    if case == "slope":
        estimand = PartiallyLinearEffect(LeastSquares(), LeastSquares())
    data = study.assign(fold=np.arange(600) % 5)

    def fitted(rows):
        folds = [(np.flatnonzero(rows.fold != k), np.flatnonzero(rows.fold == k)) for k in range(5)]
        weights = rows.w if case == "weighted" else None
        treatment = rows.arm if case == "three arms" else rows.a
        model = clone(estimand).set_params(cv=folds)
        return model.fit(rows[["u", "v"]], rows.y, treatment, sample_weight=weights)

    whole = fitted(data)
    table = influential_rows(whole, n=5)
    really = []
    for name, row in table.iterrows():
        without = fitted(data.drop(name))
        entry = whole.labels_.index(row["label"]) if whole.labels_ else ()
        really.append(np.asarray(without.estimate_ - whole.estimate_)[entry])
    # A first-order figure: the row also shapes the other folds' learners.
    np.testing.assert_allclose(table["change"], really, rtol=0.25)


def test_a_planted_error_comes_first_under_a_repeated_index(study, effect):
    data = study[["u", "v", "a", "y"]].set_axis(np.arange(600) // 2 + 1000)
    data.iloc[77, 3] += 50
    first = influential_rows(effect(n_repeats=2).fit(data, "y", "a"), n=3)
    assert (first.index[0], first["position"].iloc[0]) == (1038, 77)
    assert first["arm"].iloc[0] == data["a"].iloc[77]


def test_an_entry_that_does_not_vary_is_ignored(study):
    with pytest.warns(SkeifWarning, match="standard error"):
        fit = CDF(at=[0, 100]).fit(study, "y", sample_weight="w")
    assert set(influential_rows(fit)["label"]) == {0}


@pytest.mark.parametrize("n", [0, -1, 2.5, True, "3"])
def test_a_bad_count_is_refused(fit, n):
    with pytest.raises(ValueError, match="n must be"):
        influential_rows(fit, n)
