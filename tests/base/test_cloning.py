import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skeif import PartiallyLinearEffect, bootstrap


def test_an_estimand_that_holds_catboost_with_a_list_can_be_cloned_and_resampled():
    catboost = pytest.importorskip("catboost")
    options = {"iterations": 5, "verbose": 0, "allow_writing_files": False, "thread_count": 1}
    learner = catboost.CatBoostRegressor(cat_features=["town"], **options)
    estimand = PartiallyLinearEffect(learner, learner, cv=2, random_state=0)
    assert clone(estimand).outcome_model.get_params() == learner.get_params()
    assert clone(estimand).outcome_model is not learner

    rng = np.random.default_rng(0)
    X, dose = pd.DataFrame({"town": rng.choice(["a", "b"], 200)}), rng.normal(size=200)
    result = bootstrap(
        estimand, X, dose + rng.normal(size=200), treatment=dose, n_resamples=3, random_state=0
    )
    assert result.estimates == pytest.approx(np.ones(3), abs=0.4)
