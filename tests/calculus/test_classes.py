"""Every estimand of the paper, written as an expression, against its class."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import skeif
from skeif import Functional, datasets
from skeif.calculus import A, E, X, Y, column, density, quantile
from tests.calculus.grid import TABLE

mu, m, e, Z = E(Y, given=(A, X)), E(Y, given=X), E(A, given=X), column("m")
r, tau = E(Z, given=X), mu.at(A, 1) - mu.at(A, 0)
odds = 3 * e / (3 * e + 1 - e)
DATA = TABLE.assign(a=1.0 * ((TABLE.a > 0) & (TABLE.m == 1) | (TABLE.a == 2)))


def effect_of_z(variable):
    regression = E(variable, given=(Z, X))
    return E(regression.at(Z, 1) - regression.at(Z, 0))


def theta(level, mediator_at):
    return E(E(E(Y, given=(A, Z, X)).at(A, level), given=(A, X)).at(A, mediator_at))


PAIRS = {
    "mean": (skeif.Mean(), E(Y)),
    "covariance": (skeif.Covariance(), E((A - E(A)) * (Y - E(Y)))),
    "conditional mean": (skeif.ConditionalMean(), E(Y, given=A).at(A, 1)),
    "cdf": (skeif.CDF(0.5), E(Y <= 0.5)),
    "conditional cdf": (skeif.ConditionalCDF(0.5), E(Y <= 0.5, given=A).at(A, 1)),
    "tail mean": (skeif.TailMean(0.5), E(Y * (Y <= 0.5)) / E(Y <= 0.5)),
    "arm mean": (skeif.PotentialOutcomeMean(level=1), E(mu.at(A, 1))),
    "effect": (skeif.AverageTreatmentEffect(), E(tau)),
    "on the treated": (skeif.AverageTreatmentEffect(population="treated"), E(A * tau) / E(A)),
    "given treated": (skeif.AverageTreatmentEffect(population="treated"), E(tau, A).at(A, 1)),
    "conditional covariance": (skeif.ExpectedConditionalCovariance(), E((A - e) * (Y - m))),
    "partially linear": (skeif.PartiallyLinearEffect(), E((A - e) * (Y - m)) / E((A - e) ** 2)),
    "instrumented": (
        skeif.PartiallyLinearEffect(),
        E((Z - r) * (Y - m)) / E((Z - r) * (A - e)),
        "instrument",
    ),
    "local": (skeif.LocalAverageTreatmentEffect(), effect_of_z(Y) / effect_of_z(A), "instrument"),
    "incremental": (
        skeif.IncrementalEffect(odds_multiplier=3.0),
        E(odds * mu.at(A, 1) + (1 - odds) * mu.at(A, 0)),
    ),
    "direct": (skeif.InterventionalDirectEffect(), theta(1, 0) - theta(0, 0), "mediator"),
}


@pytest.mark.parametrize("name", PAIRS)
def test_on_discrete_data_they_agree_exactly(name):
    named, expression, *role = PAIRS[name]
    exact = {"cv": 1, "clip": None, "propensity_model": DecisionTreeClassifier()}
    exact["instrument_model"] = DecisionTreeClassifier()
    for parameter in named.get_params(deep=False):
        if parameter.endswith("_model") or parameter in exact:
            named.set_params(**{parameter: exact.get(parameter, DecisionTreeRegressor())})
    table = DATA if role else DATA.drop(columns="m")
    roles = dict.fromkeys(role, "m") | ({"treatment": "a"} if "treatment" in named.roles else {})
    expected = named.fit(table, "y", **roles).result_
    expected = expected[1] if expected.labels else expected
    trees = DecisionTreeRegressor(), DecisionTreeClassifier()
    fit = Functional(expression, *trees, cv=1, clip=None).fit(table, "y", treatment="a")
    assert_allclose(fit.estimate_, expected.value, atol=1e-9)
    assert_allclose(fit.influence_, expected.influence, atol=1e-8)


@pytest.mark.filterwarnings("ignore:Weak overlap")  # the floor is high so that it acts
@pytest.mark.parametrize("method", ["one_step", "estimating_equation", "tmle"])
@pytest.mark.parametrize("binary", [False, True])
def test_the_cross_fitted_effect_is_the_pooled_class(method, binary):
    data = datasets.make_binary_treatment(400, binary_outcome=binary, random_state=0)
    options = {"method": method, "clip": 0.2, "random_state": 0, "n_repeats": 2}
    learners = LogisticRegression() if binary else LinearRegression(), LogisticRegression()
    rng = np.random.default_rng(0)
    design = {"sample_weight": rng.uniform(1, 3, 400), "clusters": np.arange(400) // 4}
    named, written = (
        each.fit(data.X, data.y, **data.roles, **design)
        for each in (
            skeif.AverageTreatmentEffect(*learners, pool=True, **options),
            Functional(E(tau), *learners, **options),
        )
    )
    assert (written.predictions_[0]["propensity[1]"] < 0.2).any()
    for name in ("estimate_", "stderr_", "plug_in_", "pvalue_", "influence_"):
        assert_allclose(getattr(written, name), getattr(named, name), rtol=1e-7, atol=1e-9)
    assert written.losses_ == pytest.approx(named.losses_)


def test_the_quantile_is_its_class():
    y = np.random.default_rng(0).lognormal(size=500)
    named, written = skeif.Quantile(0.3).fit(None, y), Functional(quantile(Y, 0.3)).fit(None, y)
    assert written.estimate_ == named.estimate_
    assert_allclose(written.influence_, named.influence_)


@pytest.mark.parametrize("method", ["one_step", "estimating_equation"])
def test_the_average_density_is_its_class(method):
    y, options = datasets.make_density(random_state=0).y, {"method": method, "random_state": 0}
    named = skeif.AverageDensity(**options).fit(None, y)
    written = Functional(E(density(Y)), **options).fit(None, y)
    assert_allclose(written.estimate_, named.estimate_, atol=0.05 * named.stderr_)
    assert_allclose(written.plug_in_, named.plug_in_, atol=0.05 * named.stderr_)
    assert_allclose(written.influence_, named.influence_, atol=1e-9)


@pytest.mark.parametrize("method", ["one_step", "tmle"])
def test_the_weighted_derivative_is_its_class(method):
    data = datasets.make_continuous_treatment(300, random_state=0)
    options = {"method": method, "cv": 2, "random_state": 0}
    learner = DecisionTreeRegressor(min_samples_leaf=10)
    named = skeif.AverageDerivative(learner, weight=lambda a, x: expit(a + x["x0"]), **options)
    written = Functional(E(expit(A + X["x0"]) * mu.derivative(A)), learner, **options)
    for each in (named, written):
        each.fit(data.X, data.y, **data.roles)
    assert_allclose(written.estimate_, named.estimate_, atol=0.02 * named.stderr_)
    assert_allclose(written.influence_, named.influence_, atol=0.01)


def test_the_shift_effect_is_its_class():
    data = datasets.make_continuous_treatment(300, random_state=0)
    named = skeif.ShiftEffect(LinearRegression(), shift=0.3, cv=2, random_state=0)
    written = Functional(E(mu.at(A, A + 0.3) - Y), LinearRegression(), cv=2, random_state=0)
    for each in (named, written):
        each.fit(data.X, data.y, **data.roles)
    assert_allclose(written.estimate_, named.estimate_)
    assert_allclose(written.influence_, named.influence_, atol=1e-9)
