"""`Functional` takes `pool`, `calibrate` and `reference` as the classes do."""

import numpy as np
import pytest

from skeif import AverageTreatmentEffect, Functional, InterventionalDirectEffect
from skeif.calculus import A, E, X, Y, column
from skeif.exceptions import SkeifWarning
from tests.common.cases import assert_same, draw, striped_folds
from tests.common.learners import Discriminant, Line

mu = E(Y, given=(A, X))
EFFECT = E(mu.at(A, 1) - mu.at(A, 0))
STUDY, FOLDS = draw(400, roles=("treatment", "mediator")), striped_folds(400)
TREATMENT = STUDY.roles["treatment"]


def written(expression, y=STUDY.y, treatment=TREATMENT, X=STUDY.X, **parameters):
    return Functional(expression, Line(), Discriminant(), cv=FOLDS, **parameters).fit(
        X, y, treatment
    )


@pytest.mark.parametrize("pool", [True, False, "auto"])
@pytest.mark.parametrize("calibrate", [True, False])
@pytest.mark.parametrize("method", ["one_step", "tmle"])
def test_the_average_effect_equals_its_class(pool, calibrate, method):
    options = {"pool": pool, "calibrate": calibrate, "method": method}
    named = AverageTreatmentEffect(Line(), Discriminant(), cv=FOLDS, **options)
    fit = written(EFFECT, **options)
    assert_same(fit, named.fit(STUDY.X, STUDY.y, TREATMENT))
    assert ("outcome[1]" in fit.models_) == (pool is not True)


def test_a_regression_per_arm_can_be_read_at_each_rows_own_arm():
    fit = written(E((Y - mu) ** 2) + EFFECT, pool=False)
    own = np.where(TREATMENT, fit.predictions_["outcome[1]"], fit.predictions_["outcome[0]"])
    difference = fit.estimate_ - written(EFFECT, pool=False).estimate_
    assert difference == pytest.approx(np.mean((STUDY.y - own) ** 2))


def test_nested_regressions_per_arm():
    b = E(Y, given=(A, column("m"), X))
    crossed = E(E(b.at(A, 1), given=(A, X)).at(A, 0))
    table = STUDY.X.assign(m=STUDY.roles["mediator"])
    named = InterventionalDirectEffect(Line(), Discriminant(), Line(), cv=FOLDS, clip=None)
    expected = named.fit(table, STUDY.y, TREATMENT, mediator="m").components_["cross_world_mean"]
    assert written(crossed, X=table, pool=False, clip=None).estimate_ == pytest.approx(
        expected.value
    )


def test_reference_chooses_the_word_that_counts_as_zero():
    words, expected = np.where(TREATMENT, "pill", "jab"), written(EFFECT).estimate_
    assert written(EFFECT, treatment=words, reference="jab").estimate_ == pytest.approx(expected)
    assert written(EFFECT, treatment=words, reference="pill").estimate_ == pytest.approx(-expected)
    with pytest.raises(ValueError, match="holds no words"):
        written(EFFECT, reference=1)


def test_a_ratio_of_an_outcome_coded_1_and_2_is_named():
    event, ratio = STUDY.y > 0, E(mu.at(A, 1)) / E(mu.at(A, 0))
    named = AverageTreatmentEffect(Line(), Discriminant(), cv=FOLDS, contrast="ratio")
    with pytest.warns(SkeifWarning, match="y == 2"):
        written(ratio, 1 + event)
    with pytest.warns(SkeifWarning, match="y == 2"):
        named.fit(STUDY.X, 1 + event, TREATMENT)
    assert written(EFFECT, 1 + event).estimate_ == pytest.approx(written(EFFECT, event).estimate_)


@pytest.mark.parametrize("method", ["one_step", "tmle"])
def test_tmle_is_not_advised_where_it_cannot_help(method):
    named = AverageTreatmentEffect(Line(), Discriminant(), contrast="ratio", method=method)
    with pytest.raises(ValueError, match="out of range") as caught:
        named.fit(STUDY.X, (STUDY.y > 0) & (TREATMENT == 1), TREATMENT)
    assert "tmle" not in str(caught.value)
