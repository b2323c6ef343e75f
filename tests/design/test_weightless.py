"""Rows and clusters without weight are as good as absent."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skeif import ConditionalMean, Mean
from skeif.exceptions import SkeifWarning
from tests.common.cases import draw, effect, slope

STUDY, SITE = draw(400), np.arange(400) % 20
X, Y, A = STUDY.X, STUDY.y, STUDY.roles["treatment"]
WEIGHTS = (SITE < 6) * np.linspace(1, 2, 400)


@pytest.mark.parametrize("clustered", [True, False])
@pytest.mark.parametrize("make", [ConditionalMean, lambda: effect(cv=1), lambda: slope(cv=1)])
def test_a_fit_equals_the_one_without_the_weightless_rows(make, clustered):
    whole, kept = (
        make().fit(
            X[rows],
            Y[rows],
            A[rows],
            sample_weight=WEIGHTS[rows],
            clusters=SITE[rows] if clustered else None,
        )
        for rows in (SITE >= 0, SITE < 6)
    )
    assert len(whole.influence_) == 400
    assert whole.result_.degrees_of_freedom == (5 if clustered else None)
    assert_allclose(whole.conf_int(joint=True), kept.conf_int(joint=True))
    assert_allclose(whole.result_.joint_pvalue(), kept.result_.joint_pvalue())
    if hasattr(whole, "means_"):
        assert_allclose(whole.means_[1].conf_int(), kept.means_[1].conf_int())


def test_a_combination_counts_the_clusters_that_either_part_does():
    first, second, everyone = (
        Mean().fit(X, Y, sample_weight=weights, clusters=SITE).result_
        for weights in (1.0 * (SITE < 6), 1.0 * (abs(SITE - 7) < 3), None)
    )
    means = [Y[site == SITE].mean() for site in range(6)]
    assert_allclose(first.conf_int(), stats.ttest_1samp(means, 0).confidence_interval())
    assert (first - second).degrees_of_freedom == 9
    with pytest.warns(SkeifWarning, match="only 6 of the 20 clusters"):
        assert (first - everyone).degrees_of_freedom == (everyone - first).degrees_of_freedom == 19


def test_a_level_that_few_clusters_inform_is_named():
    with pytest.warns(SkeifWarning, match=r"3 of the 20 clusters at \[1\]"):
        ConditionalMean().fit(X, Y, 1 * (SITE < 3), clusters=SITE)
    ConditionalMean().fit(X, Y, 1 * (SITE < 9), clusters=SITE)
