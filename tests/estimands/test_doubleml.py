"""With the same folds, learners and clipping, skeif and DoubleML give the same numbers."""

import inspect

import doubleml
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

import skeif
from skeif.datasets import make_binary_treatment, make_instrument

pytestmark = pytest.mark.filterwarnings("ignore:Propensity predictions", "ignore::FutureWarning")

FOREST = RandomForestRegressor(n_estimators=8, max_depth=4, random_state=0)
LOGISTIC = LogisticRegression()
DATA = make_binary_treatment(500, random_state=0)
INSTRUMENTED = make_instrument(600, random_state=0)


def floor(value):
    if "ps_processor_config" not in inspect.signature(doubleml.DoubleMLIRM).parameters:
        return {"trimming_threshold": value}
    return {"ps_processor_config": doubleml.utils.PSProcessorConfig(clipping_threshold=value)}


def assert_same(ours, data, peer_class, *learners, **options):
    ours.fit(data.X, data.y, **data.roles)
    arrays = doubleml.DoubleMLData.from_arrays(data.X.to_numpy(), data.y, *data.roles.values())
    peer = peer_class(arrays, *learners, draw_sample_splitting=False, **options)
    peer.set_sample_splitting(ours.folds_).fit()
    n = len(data.y)
    assert_allclose(ours.estimate_, peer.coef[0], atol=1e-7, rtol=0)
    # DoubleML's variance divides by n, and ours by n − 1.
    assert_allclose(ours.stderr_ * np.sqrt((n - 1) / n), peer.se[0], atol=1e-7, rtol=0)


@pytest.mark.parametrize("clip", [0.01, 0.15])
def test_average_effect(clip):
    ours = skeif.AverageTreatmentEffect(FOREST, LOGISTIC, clip=clip, random_state=0)
    assert_same(ours, DATA, doubleml.DoubleMLIRM, FOREST, LOGISTIC, **floor(clip))
    assert ours.weighting_["clipped"].any() == (clip == 0.15)


def test_effect_on_the_treated():
    ours = skeif.AverageTreatmentEffect(
        FOREST, LOGISTIC, clip=0.01, population="treated", random_state=0
    )
    assert_same(ours, DATA, doubleml.DoubleMLIRM, FOREST, LOGISTIC, score="ATTE", **floor(0.01))


@pytest.mark.parametrize("treatment_model", [FOREST, LOGISTIC])
def test_partially_linear_effect(treatment_model):
    ours = skeif.PartiallyLinearEffect(FOREST, treatment_model, random_state=0)
    assert_same(ours, DATA, doubleml.DoubleMLPLR, FOREST, treatment_model)


def test_partially_linear_effect_with_an_instrument():
    learners = FOREST, LinearRegression(), LinearRegression()
    ours = skeif.PartiallyLinearEffect(*learners, random_state=0)
    assert_same(ours, INSTRUMENTED, doubleml.DoubleMLPLIV, *learners)


def test_local_effect():
    learners = FOREST, LOGISTIC, LOGISTIC
    ours = skeif.LocalAverageTreatmentEffect(*learners, clip=0.01, random_state=0)
    assert_same(ours, INSTRUMENTED, doubleml.DoubleMLIIVM, *learners, **floor(0.01))
