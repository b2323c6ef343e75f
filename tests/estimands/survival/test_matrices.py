"""A nuisance with a matrix for its output."""

import numpy as np
import pytest

from skeif.base import CrossFitEstimand, Solution
from skeif.crossfit import Features, Nuisance
from skeif.estimands.survival.matrices import matrix_outputs
from tests.common.cases import draw
from tests.common.learners import Line


def estimand(compute):
    class Powers(CrossFitEstimand):
        def nuisances(self, sample):
            outputs = matrix_outputs(["first", "second", "third"], compute)
            return [Nuisance("powers", Line(), sample.y, Features(sample.X), outputs=outputs)]

        def solve(self, sample, predicted):
            return Solution(sample.mean(predicted["third"]))

    return Powers(cv=4, random_state=0)


def test_the_matrix_is_computed_once_per_fold_and_can_be_passed_back():
    study, folds = draw(), []

    def powers(fitted):
        folds.append(fitted.fold)
        return fitted.predict()[:, None] ** [1, 2, 3]

    fit = estimand(powers).fit(study.X, study.y)
    np.testing.assert_allclose(fit.predictions_["third"], fit.predictions_["first"] ** 3)
    again = estimand(powers).fit(study.X, study.y, predictions=fit.predictions_)
    assert again.estimate_ == fit.estimate_
    assert folds == [0, 1, 2, 3]


def test_a_matrix_of_another_shape_is_refused():
    study = draw()
    with pytest.raises(ValueError, match=r"shape \(50, 4\), where \(50, 3\) is needed"):
        estimand(lambda fitted: np.ones((len(fitted.rows), 4))).fit(study.X, study.y)
