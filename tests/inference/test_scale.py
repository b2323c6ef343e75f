"""An estimate keeps the scale of its intervals and tests through selection, margins and rescaling."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skeif import Estimate
from skeif.exceptions import SkeifWarning
from skeif.inference.estimate import on_logit_scale

Z = stats.norm.isf(0.025)


def noisy(value, spread, seed=0, **options):
    shape = (400, *np.shape(value))
    influence = spread * np.random.default_rng(seed).choice([-1.0, 1.0], shape)
    return Estimate(value, influence, **options)


def ratio(value=1.4, seed=0):
    return noisy(value, 5, seed, null=1, log_scale=True)


def risk():
    return on_logit_scale(noisy(0.1, 0.6, 1)).against(0.15)


def test_the_scales_match_their_closed_forms():
    r, p = ratio(), risk()
    assert_allclose(r.conf_int(), 1.4 * np.exp(np.array([-Z, Z]) * r.stderr / 1.4))
    assert r.pvalue() == pytest.approx(2 * stats.norm.sf(np.log(1.4) * 1.4 / r.stderr))
    spread = p.stderr / 0.09
    assert_allclose(p.conf_int(), special.expit(special.logit(0.1) + np.array([-Z, Z]) * spread))
    distance = special.logit(0.15) - special.logit(0.1)
    assert p.pvalue() == pytest.approx(2 * stats.norm.sf(distance / spread))


LINES = {
    "minus one": lambda x: x - 1,
    "one minus": lambda x: 1 - x,
    "percent": lambda x: 100 * x,
    "lift in percent": lambda x: (x - 1) * 100,
    "halved": lambda x: x / 2,
    "negated": lambda x: -x,
    "there and back": lambda x: 1 + (x - 1),
}
POWERS = {
    "inverse": lambda x: 1 / x,
    "negative inverse": lambda x: -3 / x,
    "reciprocal": np.reciprocal,
    "root": np.sqrt,
    "power": lambda x: x**-2.5,
    "inverse lift": lambda x: 1 / x - 1,
    "log": np.log,
    "log2": np.log2,
}


@pytest.mark.parametrize(
    ("estimate", "name"),
    [(ratio(), name) for name in LINES | POWERS] + [(risk(), n) for n in LINES],
)
def test_rescaling_maps_the_ends_and_keeps_the_test(estimate, name):
    function = (LINES | POWERS)[name]
    mapped = function(estimate)
    assert_allclose(mapped.conf_int(), np.sort(function(estimate.conf_int())))
    assert mapped.null == pytest.approx(function(estimate.null))
    assert mapped.pvalue() == pytest.approx(estimate.pvalue())
    assert mapped.pvalue(function(0.3)) == pytest.approx(estimate.pvalue(0.3))


def test_a_ratio_of_ratios_is_tested_on_the_log_scale():
    first, second = ratio(), ratio(0.9, seed=3)
    logs = np.log(first) - np.log(second)
    assert_allclose((first / second).conf_int(), np.exp(logs.conf_int()))
    assert (first / second).pvalue() == pytest.approx(logs.pvalue())


@pytest.mark.parametrize("estimate", [ratio(), risk(), noisy(0.4, 3, null=0, one_sided=True)])
def test_a_margin_keeps_the_interval_and_the_kind_of_test(estimate):
    assert estimate.against(0.2).pvalue() == pytest.approx(estimate.pvalue(0.2))
    assert_allclose(estimate.against(0.2).conf_int(), estimate.conf_int())
    assert (100 * estimate).pvalue() == pytest.approx(estimate.pvalue())


def test_the_plain_scale_and_two_sides_can_be_asked_for():
    plain = ratio().against(1, one_sided=True).against(1, log_scale=False, one_sided=False)
    assert_allclose(plain.conf_int(), 1.4 + np.array([-Z, Z]) * plain.stderr)
    assert plain.pvalue() == pytest.approx(2 * stats.norm.sf(0.4 / plain.stderr))


def test_each_entry_of_a_mixed_stack_keeps_its_own_scale():
    parts = {
        "ratio": ratio(),
        "lift": ratio(seed=4) - 1,
        "risk": risk(),
        "gap": noisy(1, 9, 5, null=0),
    }
    stacked = Estimate.stack(parts)
    assert_allclose(stacked.conf_int(), [each.conf_int() for each in parts.values()])
    assert_allclose(stacked.pvalue(), [each.pvalue() for each in parts.values()])
    assert_allclose(stacked[["risk", "lift"]]["lift"].conf_int(), parts["lift"].conf_int())
    assert_allclose((stacked * [1, 100, -1, 2])["risk"].conf_int(), -risk().conf_int()[::-1])


def test_the_joint_test_uses_the_scale_and_the_null():
    ratios = ratio([1.4, 0.8])
    logs = np.log(ratios)
    wald = stats.chi2.sf(logs.value @ np.linalg.solve(logs.covariance, logs.value), 2)
    for same in (ratios, ratios - 1, 1 / ratios):
        assert same.joint_pvalue() == pytest.approx(wald)
    assert ratios.against(0.9).joint_pvalue() == pytest.approx(logs.joint_pvalue(np.log(0.9)))
    assert logs.against(0.5).joint_pvalue(0.0) == pytest.approx(wald)
    assert_allclose((ratios - 1).conf_int(joint=True), np.exp(logs.conf_int(joint=True)) - 1)


def test_a_null_that_no_ratio_can_have_is_named():
    with pytest.warns(SkeifWarning, match="log_scale=False"):
        assert ratio([1.4, 0.8]).joint_pvalue(0) == 0


def test_no_null_is_made_up():
    assert np.isnan((noisy(1, 9, null=0) - 2).pvalue())
    assert np.isnan((ratio() - 0.8).pvalue())
    assert np.isnan((ratio().against(0.8) / ratio(seed=3)).pvalue())
