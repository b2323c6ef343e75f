"""`score` on rows that the fit was trained on."""

import io

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from skeif.data.column_types import restore_types, types_of
from skeif.data.identity import row_hashes
from skeif.exceptions import SkeifWarning
from tests.common.cases import draw, effect, every_cross_fit, slope

pytestmark = pytest.mark.filterwarnings("ignore::skeif.exceptions.LearnerWarning")  # deep trees
STUDY = draw(300)
X, Y, A = STUDY.X, STUDY.y, STUDY.roles["treatment"]


def memoriser(**options):
    return slope(outcome_model=DecisionTreeRegressor(), **options)


def out_of_fold(fit, rows, y=Y, a=A, weights=None):
    errors = (np.column_stack([y, a]) - fit.predictions_[["outcome", "treatment"]].to_numpy()) ** 2
    weights = None if weights is None else weights[rows]
    return -np.log(np.average(errors[rows], axis=0, weights=weights)).sum()


@every_cross_fit
def test_the_training_rows_get_the_out_of_fold_score_in_any_order(case):
    study = case.study()
    with pytest.warns(SkeifWarning, match="own out-of-fold"):
        expected = case.fit(study, keep_models=False, n_repeats=2).score(
            study.X, study.y, **study.roles
        )
    fit, order = case.fit(study, n_repeats=2), np.random.default_rng(0).permutation(200)
    for rows in study, study.take(order):
        assert fit.score(rows.X, rows.y, **rows.roles) == pytest.approx(expected)


@pytest.mark.parametrize("y", [Y, 1.0 * (Y > 0)], ids=["numbers", "binary"])
@pytest.mark.parametrize("container", [pd.DataFrame, np.asarray, pl.from_pandas, sparse.csr_array])
def test_some_of_the_training_rows(container, y):
    weights, rows = 1.0 + np.arange(300) % 3, np.random.default_rng(0).integers(300, size=40)
    fit = memoriser(treatment_model=DecisionTreeClassifier())
    fit.fit(container(X), y, A, sample_weight=weights)
    score = fit.score(container(X.iloc[rows]), y[rows], A[rows], sample_weight=weights[rows])
    assert score == pytest.approx(out_of_fold(fit, rows, y, weights=weights))


def test_training_rows_that_went_through_a_file():
    table = X.assign(y=Y, a=A, town=np.random.default_rng(0).choice(["Ely", "Ripon"], 300))
    fit = memoriser(treatment_model=DecisionTreeRegressor()).fit(table, "y", "a")
    again = pd.read_csv(io.StringIO(table[100:].to_csv(index=False)))
    assert fit.score(again) == pytest.approx(out_of_fold(fit, slice(100, None)))


def test_training_rows_on_dask():
    table, y = X.assign(y=Y, a=A), 1.0 * (Y > 0)
    with dask.config.set(scheduler="synchronous"):
        for fit in (
            memoriser().fit(table, "y", "a"),
            memoriser().fit(dd.from_pandas(table, 2), "y", "a"),
        ):
            score = fit.score(dd.from_pandas(table[100:], 3))
            assert score == pytest.approx(out_of_fold(fit, slice(100, None)))
        binary = dd.from_pandas(table.assign(y=y), 2)
        fit = memoriser().fit(binary, "y", "a")
        assert fit.score(binary) == pytest.approx(out_of_fold(fit, slice(None), y))


def new_errors(fit, table, y, a):
    models = zip(fit.models_["outcome"], fit.models_["treatment"], strict=True)
    return np.mean(
        [[(y - m.predict(table)) ** 2, (a - e.predict(table)) ** 2] for m, e in models], 0
    )


def test_training_rows_among_new_ones():
    fit, new = memoriser().fit(X, Y, A), draw(300, seed=1)
    a = new.roles["treatment"]
    old = np.array([fit.losses_[name] for name in ("outcome", "treatment")])
    expected = -np.log((old + new_errors(fit, new.X, new.y, a).mean(axis=1)) / 2).sum()
    score = fit.score(pd.concat([X, new.X]), np.append(Y, new.y), np.append(A, a))
    assert score == pytest.approx(expected)


@pytest.mark.parametrize("levels", [2, 6, 12])
def test_new_rows_that_equal_old_ones_by_chance_are_new(levels):
    rng = np.random.default_rng(0)
    table, (y, a) = rng.integers(levels, size=(900, 2)), rng.integers(2, size=(2, 900))
    fit = memoriser().fit(table[:600], y[:600], a[:600])
    expected = -np.log(new_errors(fit, table[600:], y[600:], a[600:]).mean(axis=1)).sum()
    assert fit.score(table[600:], y[600:], a[600:]) == pytest.approx(expected)
    own = out_of_fold(fit, slice(None), y[:600], a[:600])
    assert fit.score(table[599::-1], y[599::-1], a[599::-1]) == pytest.approx(own)


def test_without_cross_fitting_there_is_a_warning():
    fit, new = effect(cv=1).fit(X, Y, A), draw(seed=1)
    with pytest.warns(SkeifWarning, match="training rows, and with cv=1"):
        fit.score(X[:50], Y[:50], A[:50])
    assert np.isfinite(fit.score(new.X, new.y, **new.roles))


def test_a_row_s_hash_is_the_same_in_every_container():
    values = np.random.default_rng(0).integers(3, size=(50, 6)).astype(float)
    values[3], values[4, 0] = 0, np.nan
    expected, frame = row_hashes(values), pd.DataFrame(values, columns=list("abcdef"))
    others = frame, frame.astype("Int64"), frame.astype("category"), pl.from_pandas(frame)
    for table in (*others, sparse.csr_array(values), values.astype(object)):
        assert np.array_equal(row_hashes(table), expected)
    assert len(set(expected)) == len(frame.drop_duplicates())


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([[1], [2, 3], [1]]),
        pd.Series([[1], [2, 3], [1]], dtype=pd.ArrowDtype(pa.list_(pa.int64()))),
        pd.Series(pd.to_datetime(["2020-01-01", None, "2020-01-01"]).date, dtype="date32[pyarrow]"),
        pd.Series(["\udc80", None, "\udc80"], dtype=object),
        pd.Series([10**30, "a", 10**30]),
        pd.cut(pd.Series([1, 9, 1]), 2),
    ],
    ids=["lists", "arrow lists", "arrow dates", "undecodable", "mixed", "intervals"],
)
def test_any_column_that_a_pipeline_might_read_can_be_remembered(column):
    table = column.to_frame("odd")
    first, second, third = row_hashes(table)
    assert first == third != second
    restored, doubts = restore_types(table, types_of(table, 1))
    assert restored.equals(table)
    assert not doubts
