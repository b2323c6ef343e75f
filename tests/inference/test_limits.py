"""A probability's interval stays within 0 and 1, and that of a difference within −1 and 1."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import skeif
from skeif.calculus import A, E, X, Y
from skeif.exceptions import SkeifWarning
from skeif.nuisances import group_means
from tests.common.cases import Case, degrees_of, draw, effect

MU, PI = E(Y, given=(A, X)), E(A == 1, given=X)


@pytest.fixture(autouse=True)
def plain_intervals(monkeypatch):
    """Wilson's interval never reaches a limit, and has tests of its own."""
    monkeypatch.setattr(group_means, "are_few", lambda *_: False)


def rare(case):
    study = case.study()
    study.y = 1.0 * (np.arange(200) % 25 == 0)
    return study


def assert_cut_at(result, lower, upper):
    """The plain interval, which must cross a limit, with nothing changed but that."""
    degrees = [each or np.inf for each in degrees_of(result)]
    margin = stats.t.isf(1e-9 / 2, np.reshape(degrees, np.shape(result.value))) * result.stderr
    plain = np.stack([result.value - margin, result.value + margin], -1)
    assert plain.min() < lower or plain.max() > upper
    assert_allclose(result.conf_int(1e-9), np.clip(plain, lower, upper))
    for ends in (result.conf_int(1e-9, joint=True), result.summary(1e-9)[["lower", "upper"]]):
        assert lower <= np.min(np.asarray(ends)) <= np.max(np.asarray(ends)) <= upper


@pytest.mark.parametrize(
    ("name", "read"),
    [
        *[
            (name, lambda fit: fit.result_)
            for name in [
                "Mean",
                "ConditionalMean",
                "PotentialOutcomeMean",
                "IncrementalEffect",
                "OptimalRuleValue",
                "DoseResponseCurve",
                "CDF",
                "ConditionalCDF",
                "PotentialOutcomeCDF",
            ]
        ],
        ("AverageTreatmentEffect", lambda fit: fit.means_[1]),
        ("InterventionalDirectEffect", lambda fit: fit.components_["cross_world_mean"]),
    ],
)
def test_every_probability(name, read):
    case = Case(getattr(skeif, name))
    assert_cut_at(read(case.fit(rare(case), n_repeats=2)), 0, 1)


@pytest.mark.parametrize(
    "name", ["AverageTreatmentEffect", "SubgroupEffect", "ConditionalEffect", "Functional"]
)
def test_every_difference(name):
    case = Case(getattr(skeif, name))
    study = case.study()
    study.y = 1.0 * (study.roles["treatment"] != (np.arange(200) % 25 == 0))
    assert_cut_at(case.fit(study).result_, -1, 1)


@pytest.mark.parametrize(
    ("expression", "limits"),
    [
        (E(Y), (0, 1)),
        (100 * E(X["age"] > 2), (0, 100)),
        (E(MU.at(A, 1)), (0, 1)),
        (E(Y * (X["age"] > 0)) / E(X["age"] > 0), (0, 1)),
        (E(A * MU.at(A, 0)) / E(A), (0, 1)),
        (E((2 * PI * MU.at(A, 1) + (1 - PI) * MU.at(A, 0)) / (1 + PI)), (0, 1)),
        (E(Y, given=A).at(A, 1) - E(Y), (-1, 1)),
        (E(Y) / E(A), (-np.inf, np.inf)),
        (E(Y) * (1 - E(Y)), (-np.inf, np.inf)),
        (E(Y * X["age"]), (-np.inf, np.inf)),
        (E(expit(X["age"])), (0, 1)),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The influence function")
def test_the_limits_of_an_expression(expression, limits):
    case = Case(skeif.Functional)
    assert case.fit(rare(case), expression=expression).result_.limits == pytest.approx(limits)


def test_arithmetic_carries_the_limits():
    case = Case(skeif.ConditionalMean)
    risks = case.fit(rare(case)).result_
    assert_cut_at(100 * (1 - risks), 0, 100)
    assert_cut_at([0.5, 0.5] @ risks, 0, 1)
    assert (risks[1] - risks[0]).limits == ([-1, 1] @ risks).limits == (-1, 1)
    assert (risks[1] / risks[0]).limits == (0, np.inf)
    assert (1 / (risks[1] - risks[0])).limits == np.log(risks[0]).limits == (-np.inf, np.inf)


def test_a_measurement_has_no_limits():
    study = draw()
    assert effect().fit(study.X, study.y, **study.roles).result_.limits == (-np.inf, np.inf)
    assert skeif.Mean().fit(None, [3.2, 5.7]).conf_int()[0] < 3.2


def test_an_interval_that_is_wholly_impossible_is_named():
    class Excess(skeif.Mean):
        def solve(self, sample, predicted):
            return skeif.base.Solution(sample.mean(sample.y + 1).within((0, 1)))

    with pytest.warns(SkeifWarning, match="beyond what is possible"):
        Excess().fit(None, np.arange(50) % 2)
