"""No message lets a user drop the covariate whose cutoff decides the treatment."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import skeif
from skeif.exceptions import silenced
from skeif.learners import LeastSquares, Logistic


def cutoff(defiers=0.0):
    rng = np.random.default_rng(0)
    score = rng.uniform(-1, 1, 800)
    grant = 1 * ((score > 0) ^ (rng.random(800) < defiers))
    return pd.DataFrame({"score": score, "grant": grant, "y": score + rng.normal(size=800)})


def said(estimand, data, **roles):
    with silenced():
        return [str(each) for each in estimand.fit(data, "y", "grant", **roles).warnings_]


@pytest.mark.parametrize(
    "estimand",
    [
        skeif.AverageTreatmentEffect(),
        skeif.AverageTreatmentEffect(LeastSquares(), Logistic()),
        skeif.AverageTreatmentEffect(LeastSquares(), LogisticRegression(), population="treated"),
        skeif.AverageTreatmentEffect(LeastSquares(), DecisionTreeClassifier()),
        skeif.PartiallyLinearEffect(),
        skeif.PartiallyLinearEffect(LeastSquares(), LeastSquares()),
        skeif.PartiallyLinearEffect(LeastSquares(), DecisionTreeRegressor()),
    ],
    ids=repr,
)
def test_a_sharp_cutoff_is_named_by_every_message_that_speaks_of_dropping(estimand):
    messages = said(estimand.set_params(random_state=0), cutoff())
    assert any("Fit RegressionDiscontinuity" in each for each in messages)
    assert all("discontinuity" in each for each in messages if "drop" in each.lower())


def test_a_flag_for_the_cutoff_is_not_taken_for_a_mere_copy():
    estimand = skeif.AverageTreatmentEffect(LeastSquares(), Logistic(), random_state=0)
    fuzzy = cutoff(0.01).assign(eligible=lambda d: d["score"] > 0)
    (near,) = (each for each in said(estimand, fuzzy) if "nearly a copy" in each)
    assert "confounder" in near and "discontinuity" in near
    with pytest.raises(ValueError, match=r"'eligible'.*confounder.*discontinuity"):
        said(estimand, cutoff().assign(eligible=fuzzy["eligible"]))
