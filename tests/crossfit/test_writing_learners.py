"""A learner that writes into its input reaches no other learner, no later prediction and no user."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from skeif import ShiftEffect
from skeif.learners import RieszRegressor
from tests.common.cases import assert_same, draw, effect, every_regression, slope
from tests.common.learners import Discriminant, Line

STUDY = draw()
X, Y, A = STUDY.X, STUDY.y, STUDY.roles["treatment"]
WEIGHTS = 1.0 + np.arange(200) % 3
CONTAINERS = {
    "numpy": lambda: X.to_numpy().copy(),
    "fortran": lambda: np.asfortranarray(X.to_numpy().copy()),
    "sparse": lambda: sparse.csr_matrix(X.to_numpy()),
    "pandas": X.copy,
    "polars": lambda: pl.from_pandas(X),
}


def scribble(*inputs):
    """Spoil one cell of each, past pandas' copy-on-write as scikit-learn does."""
    for values in inputs:
        if isinstance(values, pl.DataFrame):
            values[1, 0] = 99.0
        elif values is not None:
            values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else values
            array = values.data if sparse.issparse(values) else np.asarray(values)
            array.flags.writeable = True
            array.flat[min(1, array.size - 1)] = 99


class WritingLine(Line):
    def fit(self, X, y, sample_weight=None):
        super().fit(X, y, sample_weight)
        scribble(X, y, sample_weight)
        return self

    def predict(self, X):
        predicted = super().predict(X)
        scribble(X)
        return predicted


class WritingDiscriminant(Discriminant):
    def fit(self, X, y, sample_weight=None):
        super().fit(X, y, sample_weight)
        scribble(X, y, sample_weight)
        return self

    def predict_proba(self, X):
        predicted = super().predict_proba(X)
        scribble(X)
        return predicted


def dense(table):
    return table.toarray() if sparse.issparse(table) else np.asarray(table)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("cv", [1, 2])
@pytest.mark.filterwarnings("ignore:These are training rows")  # with cv=1
def test_in_every_container(container, pool, cv):
    table, y, weights = CONTAINERS[container](), Y.copy(), WEIGHTS.copy()
    writing = effect(regressor=WritingLine(), classifier=WritingDiscriminant(), pool=pool, cv=cv)
    writing.fit(table, y, A, sample_weight=weights).score(table, y, A, sample_weight=weights)
    assert_same(writing, effect(pool=pool, cv=cv).fit(X, Y, A, sample_weight=WEIGHTS))
    for found, expected in [(dense(table), X), (y, Y), (weights, WEIGHTS)]:
        np.testing.assert_array_equal(found, expected)


@every_regression
def test_in_every_estimand(case):
    study = case.study()
    before, fits = copy.deepcopy(study), []
    for regressor, classifier in [(WritingLine(), WritingDiscriminant()), (Line(), Discriminant())]:
        riesz = RieszRegressor(regressor, regressor)
        estimand = case.make(regressor, classifier, riesz_model=riesz, cv=2)
        fits.append(estimand.fit(study.X, study.y, **study.roles, sample_weight=WEIGHTS))
    assert_same(*fits)
    pd.testing.assert_frame_equal(study.X, before.X)
    np.testing.assert_array_equal(study.y, before.y)


@pytest.mark.filterwarnings("ignore::skeif.exceptions.OverlapWarning")
@pytest.mark.parametrize(
    ("writing", "plain", "dose"),
    [
        (WritingDiscriminant(), Discriminant(), X["age"].to_numpy()[::-1]),
        (WritingLine(), Line(), np.arange(200) % 3),
    ],
)
def test_in_a_model_of_shifts(writing, plain, dose):
    fits = (
        ShiftEffect(Line(), learner, shift=[1, -1], cv=2, random_state=0).fit(
            X.to_numpy(), Y, dose, sample_weight=WEIGHTS
        )
        for learner in (writing, plain)
    )
    assert_same(*fits)


class AllFolds(Line):
    def fit_folds(self, X, y, trains, sample_weight=None):
        fitted = [Line().fit(X.iloc[rows], y[rows], sample_weight[rows]) for rows in trains]
        scribble(X, y, sample_weight)
        return fitted


def test_in_fit_folds():
    table, y = X.copy(), Y.copy()
    fit = slope(outcome_model=AllFolds()).fit(table, y, A, sample_weight=WEIGHTS)
    assert_same(fit, slope().fit(X, Y, A, sample_weight=WEIGHTS))
    pd.testing.assert_frame_equal(table, X)


def test_a_few_imputed_cells_among_many_rows():
    study = draw(5000)
    table = study.X.to_numpy().copy()
    table[[5, 1234], 0] = np.nan
    fits = (
        slope(
            outcome_model=make_pipeline(
                SimpleImputer(strategy="constant", fill_value=-9999, copy=copies), Line()
            ),
            treatment_model=make_pipeline(SimpleImputer(), Line()),
        ).fit(table, study.y, **study.roles)
        for copies in (False, True)
    )
    assert_same(*fits)


def test_a_linear_model_that_is_told_not_to_copy():
    fits = (
        slope(
            outcome_model=LinearRegression(copy_X=copies), treatment_model=LinearRegression()
        ).fit(X.to_numpy() + 5, Y, A, sample_weight=WEIGHTS)
        for copies in (False, True)
    )
    assert_same(*fits)
