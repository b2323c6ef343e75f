"""Sampling weights, clusters and known propensities, against their formulas."""

import numpy as np
import pytest

import skeif
from skeif.exceptions import SkeifWarning
from tests.common.cases import assert_same, draw, effect
from tests.common.learners import UNTOUCHABLE

STUDY = draw()
X, Y, A = STUDY.X, STUDY.y, STUDY.roles["treatment"]
ROWS = np.arange(200)
RARE = 1 * (ROWS % 5 == 0)


def test_weighted_and_clustered_standard_errors():
    weights, clusters = 1.0 + ROWS % 3, ROWS % 23
    fit = skeif.Mean().fit(None, Y, sample_weight=1e306 * weights, clusters=clusters)
    assert fit.estimate_ == pytest.approx(np.average(Y, weights=weights))
    np.testing.assert_allclose(fit.influence_, weights / weights.mean() * (Y - fit.estimate_))
    totals = np.bincount(clusters, fit.influence_)
    assert fit.stderr_ == pytest.approx(np.sqrt(23) * totals.std(ddof=1) / 200)


def test_any_labels_serve_as_clusters():
    clusters = ROWS % 23
    expected = effect().fit(X, Y, A, clusters=clusters)
    for labels in ([f"site {c}" for c in clusters], (10**18 + clusters).astype(object)):
        assert_same(effect().fit(X, Y, A, clusters=labels), expected)


def test_a_known_propensity_is_never_clipped():
    chance = np.where(RARE.argmax() == ROWS, 0.05, 0.2)
    fit = effect(clip=0.3, calibrate=True).fit(X, Y, RARE, propensity=chance)
    control, treated = (fit.predictions_[f"outcome[{arm}]"] for arm in (0, 1))
    scores = treated - control + RARE * (Y - treated) / chance
    scores -= (1 - RARE) * (Y - control) / (1 - chance)
    assert fit.estimate_ == pytest.approx(scores.mean())


def test_every_way_to_give_a_propensity():
    expected, words = effect().fit(X, Y, RARE, propensity=0.2), np.where(RARE, "drug", "placebo")
    for chance in (0.2, np.float64(0.2), [0.2] * 200, {"drug": 0.2}, {"placebo": [0.8] * 200}):
        assert_same(effect().fit(X, Y, words, propensity=chance), expected)
    assert_same(effect().fit(X.assign(chance=0.2), Y, words, propensity="chance"), expected)
    three = effect().fit(X, Y, ROWS % 4 % 3, propensity={2: 0.25, 0: 0.5, 1: np.full(200, 0.25)})
    assert three.predictions_.filter(like="propensity").mean().tolist() == [0.5, 0.25, 0.25]


@pytest.mark.parametrize(("reference", "chance"), [(None, 0.8), (1, 0.2)])
def test_the_chance_of_the_wrong_arm_is_noticed(reference, chance):
    with pytest.warns(SkeifWarning, match="which the design cannot explain"):
        effect(reference=reference).fit(X, Y, RARE, propensity=chance)


def test_a_few_clusters_may_stray_far_from_their_chance():
    clusters = ROWS // 20
    fit = effect().fit(X, Y, clusters < 2, propensity=0.6, clusters=clusters)
    assert fit.result_.degrees_of_freedom < 2  # from the two treated clusters


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sample_weight": ROWS - 2}, "sample_weight has 2 negative"),
        ({"sample_weight": np.where(ROWS, 1, np.nan)}, "sample_weight has 1 missing"),
        ({"sample_weight": np.where(ROWS, 1, np.inf)}, "sample_weight has 1 infinite"),
        ({"sample_weight": 0 * ROWS}, "zero for all rows"),
        ({"sample_weight": A}, "only one level, 1, in the rows with.*a positive weight"),
        ({"clusters": np.where(ROWS, ROWS, np.nan)}, "clusters has 1 missing"),
        ({"clusters": 0 * ROWS}, "one cluster"),
        ({"clusters": [" 1", *map(str, ROWS[1:])]}, r"only by spaces or by type: \[' 1', '1'\]"),
        ({"clusters": ["1", *range(1, 200)]}, r"only by spaces or by type: \['1', 1\]"),
        ({"clusters": ROWS % 2}, "cv=3 needs at least 3 clusters"),
        ({"clusters": np.where(A, -1, ROWS)}, "Level 1 of treatment lies in one cluster"),
        ({"propensity": 50}, "strictly between 0 and 1.*percentages"),
        ({"propensity": ROWS / 200}, "1 values do not, such as 0"),
        ({"propensity": np.nan}, "strictly between 0 and 1"),
        ({"propensity": {0: 0.5, 1: 0.4}}, "sum to 1"),
        ({"propensity": {"yes": 0.5}}, "'yes' is not one of the levels"),
        ({"propensity": 0.3, "treatment": ROWS % 3}, "must map each of the levels"),
        ({"propensity": {0: 0.3}, "treatment": ROWS % 3}, r"lacks the levels \[1, 2\]"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        effect(**UNTOUCHABLE).fit(X, Y, **{"treatment": A, **arguments})


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"sample_weight": np.where(ROWS, 1, 597)}, "One row holds 75%.* about 1.8 equal"),
        ({"clusters": np.maximum(ROWS, 179)}, "One cluster holds 90%.* 21 clusters"),
    ],
)
def test_a_unit_that_outweighs_the_rest_is_named(design, message):
    with pytest.warns(SkeifWarning, match=message):
        skeif.Mean().fit(None, Y, **design)


@pytest.mark.parametrize(
    "design", [{"clusters": ROWS % 4}, {"sample_weight": ROWS < 8}, {"sample_weight": ROWS**3}]
)
def test_few_equal_units_or_many_unequal_ones_pass_quietly(design):
    assert skeif.Mean().fit(None, Y, **design).stderr_ > 0
