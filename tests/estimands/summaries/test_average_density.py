import numpy as np
import pytest
from scipy import optimize, stats
from sklearn import neighbors
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skeif import AverageDensity
from skeif.datasets import make_density
from skeif.exceptions import LearnerWarning, NotPathwiseDifferentiableError

NORMAL = 1 / (2 * np.sqrt(np.pi))
Y = np.random.default_rng(0).standard_normal(500)


class FixedNormal(BaseEstimator):
    def __init__(self, scale=1.0):
        self.scale = scale

    def fit(self, X, y=None, sample_weight=None):
        return self

    def score_samples(self, X):
        return stats.norm(0, self.scale).logpdf(X[:, 0])


@pytest.mark.parametrize(
    ("law", "truth"),
    [(stats.norm(), NORMAL), (stats.expon(), 0.5), (stats.cauchy(), 1 / (2 * np.pi))],
    ids=["normal", "exponential", "cauchy"],
)
def test_every_method_meets_the_closed_form(law, truth):
    y = law.rvs(20_000, random_state=0)
    first = AverageDensity(random_state=0).fit(None, y)
    assert first.stderr_ == pytest.approx(2 * law.pdf(y).std() / np.sqrt(len(y)), rel=0.05)
    for method in AverageDensity.methods:
        fit = AverageDensity(method=method).fit(None, y, predictions=first.predictions_)
        assert abs(fit.estimate_ - truth) < 3 * fit.stderr_
        assert abs(fit.influence_.mean()) < 1e-10


def test_the_simulator_knows_its_truth():
    data = make_density(400_000, random_state=0)
    assert data.truth["density"](data.y).mean() == pytest.approx(
        data.truth["average_density"], 0.005
    )


def test_the_methods_match_their_formulas_for_a_gaussian_kernel():
    model, gaps = neighbors.KernelDensity(bandwidth=0.3), Y[:, None] - Y
    mean, integral = (stats.norm(0, width).pdf(gaps).mean() for width in (0.3, 0.3 * np.sqrt(2)))
    fit = AverageDensity(model, cv=1).fit(None, Y)
    assert fit.plug_in_ == pytest.approx(integral, rel=1e-7)
    assert fit.estimate_ == pytest.approx(2 * mean - integral, rel=1e-7)
    solved = AverageDensity(model, cv=1, method="estimating_equation").fit(None, Y)
    assert solved.estimate_ == pytest.approx(mean, rel=1e-9)


def test_one_step_and_tmle_are_of_second_order_and_the_others_of_first():
    y = np.linspace(-7, 7, 701)  # with these weights, the standard normal law

    def errors(epsilon):
        fits = [
            AverageDensity(FixedNormal(1 + epsilon), cv=1, method=method).fit(
                None, y, sample_weight=stats.norm.pdf(y)
            )
            for method in AverageDensity.methods
        ]
        return np.array([fits[0].plug_in_, *(fit.estimate_ for fit in fits)]) - NORMAL

    np.testing.assert_allclose(errors(0.02) / errors(0.01), [2, 4, 2, 4], rtol=0.1)


def test_tmle_is_the_integral_of_a_tilted_density():
    """The same iteration on a fine grid, where the estimand keeps five heights."""
    grid = np.linspace(-12, 12, 4001)
    on_grid, at_rows = (stats.norm(0, 1.2).pdf(points) for points in (grid, Y))

    def misfit(step, mass, on_grid, at_rows):
        return np.log(mass @ np.exp(step * on_grid)) - step * at_rows.mean()

    for _ in range(30):
        mass = on_grid / on_grid.sum()
        step = optimize.minimize_scalar(misfit, args=(mass, on_grid, at_rows)).x
        total = mass @ np.exp(step * on_grid)
        on_grid, at_rows = (f * np.exp(step * f) / total for f in (on_grid, at_rows))
    fit = AverageDensity(FixedNormal(1.2), cv=1, method="tmle").fit(None, Y)
    assert fit.estimate_ == pytest.approx(at_rows.mean(), rel=1e-4)


@pytest.mark.parametrize("method", AverageDensity.methods)
def test_units(method):
    plain, moved = (
        AverageDensity(method=method, cv=2, random_state=0).fit(None, y) for y in (Y, 1e4 * Y - 3e5)
    )
    assert 1e4 * moved.estimate_ == pytest.approx(plain.estimate_, rel=1e-6)
    assert moved.score(None, 1e4 * Y - 3e5) == pytest.approx(plain.score(None, Y), rel=1e-6)


def test_score_prefers_the_right_mixture():
    train, test = (make_density(1000, random_state=seed).y for seed in (0, 1))
    one, two = (
        AverageDensity(GaussianMixture(k), cv=2, random_state=0).fit(None, train).score(None, test)
        for k in (1, 2)
    )
    assert two > one


def test_a_wild_outlier_costs_one_row():
    fit = AverageDensity(random_state=0).fit(None, np.append(Y, 1e9))
    assert abs(fit.estimate_ - NORMAL) < 3 * fit.stderr_ < 0.04


def test_copies_in_a_cluster_add_no_precision():
    plain = AverageDensity(random_state=0).fit(None, Y)
    copied = AverageDensity(random_state=0).fit(
        None, np.repeat(Y, 4), clusters=np.arange(2000) // 4
    )
    assert copied.stderr_ == pytest.approx(plain.stderr_, rel=0.1)


def test_an_oversmoothed_estimating_equation_is_warned_of():
    with pytest.warns(LearnerWarning, match="smoothing bias"):
        AverageDensity(FixedNormal(2), method="estimating_equation").fit(None, Y)


def test_refusals():
    for discrete in (Y > 0, np.round(Y), np.maximum(Y, -1)):
        with pytest.raises(NotPathwiseDifferentiableError, match=r"no density.*CDF"):
            AverageDensity().fit(None, discrete)
    with pytest.raises(TypeError, match="score_samples"):
        AverageDensity(LinearRegression()).fit(None, Y)
    with pytest.raises(ValueError, match="not 1"):
        AverageDensity(make_pipeline(StandardScaler(), GaussianMixture())).fit(None, 5 * Y)
