"""The rules that both orders of fitting share, on a Dask table."""

import dask.array as da
import numpy as np
import pytest

from skeif.base import CrossFitEstimand, Solution
from skeif.crossfit import Features, Nuisance
from skeif.exceptions import LearnerWarning
from skeif.learners import LeastSquares, Logistic
from tests.common.learners import Discriminant
from tests.crossfit.test_predict_rows import CV, Partial, X, Y
from tests.large.tables import assert_same_fit

pytestmark = pytest.mark.usefixtures("local")
ON_DASK = da.from_array(X, chunks=(25, 2))


def declaring(declare):
    class Declared(CrossFitEstimand):
        def nuisances(self, sample):
            return [declare(sample)]

        def solve(self, sample, predicted):
            return Solution(sample.mean(sample.y))

    return Declared(cv=CV)


@pytest.mark.parametrize("nested", [False, True])
def test_an_idle_fold_is_fitted_only_if_another_nuisance_needs_it(nested):
    fit, expected = (Partial(LeastSquares(), nested=nested, cv=CV).fit(t, Y) for t in (ON_DASK, X))
    assert_same_fit(fit, expected)
    assert [model is None for model in fit.models_["first"]] == [False, not nested, False]


@pytest.mark.parametrize("learner", [Logistic(), Discriminant()])
def test_a_rare_class_gets_its_share_and_a_learner_divides_the_rest(learner):
    noise = Y - X @ [1, 2]
    codes = np.where(np.arange(60) < 3, 1, 2 * (X[:, 0] + noise > 0))
    outputs = {f"p{code}": lambda fitted, code=code: fitted.probability(code) for code in range(3)}

    def declare(sample):
        options = {"outputs": outputs, "n_classes": 3, "small_cells": True}
        return Nuisance("p", learner, codes, Features(sample.X), **options)

    with pytest.warns(LearnerWarning, match="Too few rows"):
        fit, expected = (declaring(declare).fit(table, Y) for table in (ON_DASK, X))
    assert_same_fit(fit, expected, 1e-4)
    for train, test in fit.folds_:
        np.testing.assert_allclose(fit.predictions_["p1"].iloc[test], np.mean(train < 3) or 3 / 60)
    assert fit.predictions_["p0"].std() > 0.2


def test_outputs_that_draw_random_numbers_are_refused():
    rng = np.random.default_rng(0)

    def declare(sample):
        outputs = {"m": lambda fitted: fitted.predict(at={"dose": rng.normal()})}
        features = Features(sample.X, {"dose": X[:, 0] ** 2})
        return Nuisance("m", LeastSquares(), sample.y, features, outputs=outputs)

    with pytest.raises(RuntimeError, match="ask their learner about other values"):
        declaring(declare).fit(ON_DASK, Y)
