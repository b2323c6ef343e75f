"""The incremental and the mediated effect, beyond the exact test."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier

from skeif import IncrementalEffect, InterventionalDirectEffect, Mean
from skeif.datasets import make_binary_treatment, make_mediation
from skeif.exceptions import OverlapWarning

LINEAR = LinearRegression(), LogisticRegression()


@pytest.mark.parametrize("method", ["one_step", "tmle"])
def test_a_multiplier_of_one_gives_the_sample_mean(method):
    data = make_binary_treatment(300, random_state=0)
    fit = IncrementalEffect(*LINEAR, odds_multiplier=1, method=method).fit(
        data.X, data.y, **data.roles
    )
    assert_allclose(fit.estimate_, data.y.mean())
    assert_allclose(fit.influence_, Mean().fit(None, data.y).influence_, atol=1e-10)


@pytest.mark.parametrize("method", ["one_step", "tmle"])
def test_the_incremental_effect_needs_no_overlap_and_is_never_clipped(method):
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=(6000, 1))
    a = rng.binomial(1, x[:, 0] / 2)  # never, sometimes and always treated
    y = a + x[:, 0] + rng.normal(size=len(a))
    fits = [
        IncrementalEffect(
            LinearRegression(),
            DecisionTreeClassifier(),
            odds_multiplier=3,
            clip=clip,
            method=method,
            random_state=0,
        ).fit(x, y, a)
        for clip in (None, 0.2)
    ]
    assert fits[0].estimate_ == fits[1].estimate_
    assert abs(fits[0].estimate_ - (1 + (0 + 0.75 + 1) / 3)) < 3 * fits[0].stderr_


def test_tmle_of_the_incremental_effect_stays_in_range():
    a = np.arange(200) % 2
    y = 1.0 * (np.arange(200) % 50 > 1)
    wrong = pd.DataFrame({"outcome[0]": 0.2, "outcome[1]": 0.5, "propensity[1]": [0.4] * 200})
    one_step, tmle = (
        IncrementalEffect(odds_multiplier=9, method=method)
        .fit(None, y, a, predictions=wrong)
        .estimate_
        for method in ("one_step", "tmle")
    )
    assert one_step > 1
    assert tmle == pytest.approx(0.96)


def mediated(**options):
    return InterventionalDirectEffect(*LINEAR, LinearRegression(), random_state=0, **options)


def test_the_components_recover_the_truth_with_two_mediators():
    data = make_mediation(20_000, random_state=0)
    fit = mediated().fit(data.X.assign(wave=np.sin(1.5 * data.X["x1"])), data.y, **data.roles)
    parts = fit.components_
    assert parts.labels == ["direct", "indirect", "total", "cross_world_mean"]
    assert (
        np.abs(parts.value - [data.truth[label] for label in parts.labels]) < 3 * parts.stderr
    ).all()
    assert_allclose((parts["direct"] + parts["indirect"]).influence, parts["total"].influence)
    assert list(np.isnan(parts.pvalue())) == [False, False, False, True]


def test_mediators_may_be_words_and_be_named():
    data = make_mediation(500, random_state=0)
    level, flag = data.roles["mediator"].T
    table = data.X.assign(level=level, flag=np.where(flag, "high", "low"))
    named = mediated().fit(table, data.y, data.roles["treatment"], mediator=["level", "flag"])
    assert_allclose(
        named.estimate_, mediated().fit(data.X, data.y, **data.roles).estimate_, rtol=1e-3
    )


def test_a_mediator_that_gives_the_arm_away_is_warned_of():
    data = make_mediation(500, random_state=0)
    a = data.roles["treatment"]
    with pytest.warns(OverlapWarning, match="given the mediators"):
        mediated().fit(data.X, data.y, a, mediator=data.roles["mediator"][:, 0] + 5 * a)
