"""One number has one standard error and one interval, however it was reached."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skeif import AverageTreatmentEffect, Estimate, Mean, SurvivalEffect
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, Logistic

SIZES = [120, 90, 40, 30, 20, 20, 15, 10, 10, 8, 5, 5]
VILLAGE = np.repeat(np.arange(12), SIZES)
N = len(VILLAGE)
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 2))
Y = np.exp(0.2 * X[:, 0] + 0.3 * RNG.normal(size=12)[VILLAGE] + 0.3 * RNG.normal(size=N))
ARMS = {"by village": VILLAGE % 2, "by row": RNG.integers(2, size=N)}
DESIGNS = {
    "unequal clusters": {"clusters": VILLAGE},
    "heavy weights": {"sample_weight": np.where(np.arange(N) % 75 == 0, 15.0, 1.0)},
    "both": {"clusters": VILLAGE, "sample_weight": RNG.uniform(0.2, 3, N)},
}
pytestmark = pytest.mark.filterwarnings("ignore::skeif.exceptions.SkeifWarning")


def assert_same(one, other):
    assert_allclose(one.influence, other.influence, atol=1e-9)
    assert_allclose(one.conf_int(), other.conf_int())
    assert one.degrees_of_freedom == pytest.approx(other.degrees_of_freedom)


@pytest.mark.parametrize("covariates", [None, X], ids=["plain", "adjusted"])
@pytest.mark.parametrize("arms", ARMS)
@pytest.mark.parametrize("design", DESIGNS)
def test_the_arms_means_give_the_effect(design, arms, covariates):
    def fit(contrast):
        effect = AverageTreatmentEffect(LeastSquares(), Logistic(), contrast=contrast, cv=1)
        return effect.fit(covariates, Y, ARMS[arms], **DESIGNS[design])

    difference = fit("difference")
    means = difference.means_
    assert_same(means[1] - means[0], difference.result_)
    assert_same([-1, 1] @ means, difference.result_)
    assert_same((means[1] / means[0]).against(1, log_scale=True), fit("ratio").result_)
    assert_same(Estimate.stack({"one": means[1], "gap": difference.result_})["one"], means[1])


def test_survival_probabilities_give_the_effect():
    fit = SurvivalEffect(at=1.0, cv=1)
    fit.fit(None, Y, ARMS["by village"], event=np.ones(N, int), clusters=VILLAGE)
    assert_same(fit.means_[1] - fit.means_[0], fit.result_)


def test_a_mean_of_unequal_clusters_has_the_jackknifes_standard_error():
    left_out = np.array([Y[each != VILLAGE].mean() for each in range(12)])
    mean = Mean().fit(None, Y, clusters=VILLAGE).result_
    assert (2 * mean - mean).stderr == pytest.approx(np.sqrt(11 * left_out.var()))


def test_differently_weighted_fits_keep_their_own_corrections_in_a_stack():
    plain = Mean().fit(None, Y).result_
    heavy = Mean().fit(None, Y, **DESIGNS["heavy weights"]).result_
    both = Estimate.stack({"plain": plain, "heavy": heavy})
    assert_allclose(both.stderr, [plain.stderr, heavy.stderr])
    assert_allclose((heavy - plain).influence, heavy.influence - plain.influence)


@pytest.mark.filterwarnings("error::skeif.exceptions.SkeifWarning")
def test_combining_with_a_fit_of_a_few_clusters_is_warned_of():
    school = np.arange(N) % 60

    def among(rows):
        return Mean().fit(None, Y, clusters=school, sample_weight=1.0 * rows).result_

    with pytest.warns(SkeifWarning, match="only 3 of the 60 clusters"):
        among(school < 3) - among(school >= 3)
    assert (among(school < 25) - among(school >= 25)).stderr > 0
