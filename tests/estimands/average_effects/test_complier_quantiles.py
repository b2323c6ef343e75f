import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import skeif
from skeif import QuantileTreatmentEffect, diagnostics
from skeif.calculus import gateaux
from skeif.exceptions import SkeifWarning, WeakInstrumentWarning
from skeif.inference.quantiles import Distribution, SignedDistribution
from skeif.learners import LeastSquares, Logistic
from tests.estimands.empirical import TABLE, Law

ROLES = {"treatment": "a", "instrument": "z"}
LEVELS = [0.25, 0.5, 0.8]


def offers(n, always=0.2, never=0.2, seed=0):
    """The compliers' outcomes are N(0, 2) untreated and N(1, 5) treated. The others' lie far off."""
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, n))
    z, kind = 1 * (rng.random(n) < expit(0.6 * x)), rng.random(n)
    a = np.where(kind < always, 1, np.where(kind > 1 - never, 0, z))
    y = x + a + (1 + a) * noise + 2 * (kind < always) - 1.5 * (kind > 1 - never)
    return pd.DataFrame({"x": x, "z": z, "a": a, "y": y})


def linear(**parameters):
    options = {"cv": 2, "random_state": 0} | parameters
    return QuantileTreatmentEffect(LeastSquares(), Logistic(), **options)


@pytest.mark.parametrize("method", ["one_step", "tmle"])
@pytest.mark.parametrize(("always", "never"), [(0.2, 0.2), (0, 0.4), (0.3, 0)])
def test_the_compliers_quantiles_are_recovered(always, never, method):
    fit = linear(q=LEVELS, method=method, pool=True).fit(
        offers(30_000, always, never), "y", **ROLES
    )
    truth = np.hstack([stats.norm(0, 2**0.5).ppf(LEVELS), stats.norm(1, 5**0.5).ppf(LEVELS)])
    assert (np.abs(fit.quantiles_.value - truth) < 3.5 * fit.quantiles_.stderr).all()
    assert fit.stderr_.max() < 0.08
    assert_allclose(fit.first_stage_.value, 1 - always - never, atol=0.02)
    assert not fit.warnings_
    if not always:  # nobody is treated without the offer, which is known and not learned
        columns = fit.predictions_.filter(regex=r"^treatment(=1&.*)?\[instrument=0\]")
        assert columns.shape[1] == 4
        assert not columns.to_numpy().any()


@pytest.mark.filterwarnings("ignore:.*mass point")
@pytest.mark.parametrize("method", ["one_step", "tmle"])
@pytest.mark.parametrize("treatment", ["a", "uptake"])
def test_the_influence_is_the_derivative_of_the_compliers_cdf(treatment, method, monkeypatch):
    """But for the density, which is set to 1, and for the rows at the quantile, which count in part."""
    monkeypatch.setattr(Distribution, "sparsity", lambda self, level: 1.0)
    trees = DecisionTreeRegressor(), DecisionTreeClassifier()
    table, taken = TABLE[["u", "v", "y", "z", treatment]], TABLE[treatment].to_numpy()

    def cdf(weights, arm, below):
        p = Law(weights)
        return p.effect((taken == arm) * below, p.z) / p.effect(1.0 * (taken == arm), p.z)

    uniform = np.full(len(TABLE), 1 / len(TABLE))
    for arm in (0, 1):
        below = TABLE.y.to_numpy() <= 1
        q = cdf(uniform, arm, below)  # at this level, the tied rows count in full
        fit = QuantileTreatmentEffect(*trees, q=q, cv=1, clip=None, method=method)
        found = fit.fit(table, "y", treatment, instrument="z").quantiles_[arm]
        assert found.value == 1
        derivative = gateaux(lambda _, w, arm=arm, below=below: cdf(w, arm, below), TABLE)
        assert_allclose(found.influence, -derivative, atol=1e-5)


def test_with_full_compliance_it_is_the_plain_quantile_effect():
    table = offers(1500, 0, 0)
    plain = linear(q=LEVELS).fit(table[["x"]], table.y, table.a)
    local = linear(q=LEVELS).fit(table[["x"]], table.y, table.a, instrument=table.z)
    assert_allclose(local.estimate_, plain.estimate_)
    assert_allclose(local.stderr_, plain.stderr_)


def test_labels_and_directions_do_not_matter_and_the_first_stage_is_that_of_the_average():
    table = offers(1500)
    worded = table.assign(a=np.where(table.a, "joined", "out"), z=np.where(table.z, "a", "b"))
    folds = linear().fit(table, "y", **ROLES).folds_
    fit = linear(cv=folds).fit(table, "y", **ROLES)
    turned = linear(cv=folds, reference="out").fit(worded, "y", **ROLES)
    assert_allclose([turned.estimate_, turned.stderr_], [fit.estimate_, fit.stderr_], rtol=1e-6)
    average = skeif.LocalAverageTreatmentEffect(
        LeastSquares(), LeastSquares(), Logistic(), cv=folds
    )
    stage = average.fit(table, "y", **ROLES).first_stage_
    assert_allclose(fit.first_stage_.influence, stage.influence, atol=1e-9)
    assert_allclose(turned.first_stage_.value, -stage.value)
    assert_allclose(turned.first_stage_f_, average.first_stage_f_)
    assert "compliers" in str(turned.summary())
    assert list(diagnostics.overlap(turned).index) == ["a", "b"]
    page = skeif.report(turned, worded)._repr_html_()
    assert "Monotonicity" in page
    assert "first-stage F statistic" in page
    assert np.isfinite(turned.score(worded.iloc[:200], "y"))


def test_a_known_propensity_is_the_instrument_s():
    table = offers(1500)
    fit = linear().fit(table, "y", **ROLES, propensity=expit(0.6 * table.x))
    assert_allclose(fit.predictions_["instrument[1]"], expit(0.6 * table.x))
    assert "instrument" not in fit.models_


def test_weights_count_as_copies_and_rows_without_weight_as_absent():
    table = offers(900)
    counts = np.random.default_rng(1).integers(0, 4, len(table))
    weighted = linear(q=LEVELS, cv=1, clip=None)
    weighted.fit(None, table.y, table.a, instrument=table.z, sample_weight=counts)
    copies = table.loc[table.index.repeat(counts)]
    copied = linear(q=LEVELS, cv=1, clip=None)
    copied.fit(None, copies.y, copies.a, instrument=copies.z, clusters=copies.index.to_numpy())
    assert_allclose(weighted.quantiles_.value, copied.quantiles_.value)


def test_a_falling_cdf_is_replaced_by_the_nearest_rising_one():
    # The running shares are 0.4, 0.2, 0.6, 1.2 and 1. The first two pool to 1/3, by weights 2 and 1.
    law = SignedDistribution(np.array([1.0, 2, 3, 4, 5]), np.array([2.0, -1, 2, 3, -1]))
    assert_allclose([law.cdf(y) for y in range(6)], [0, 1 / 3, 1 / 3, 0.6, 1, 1])
    assert [law.quantile(q) for q in (-0.1, 0.3, 0.35, 0.7, 1.1)] == [1, 1, 3, 4, 4]


def test_a_weak_instrument_and_an_invalid_one_are_named():
    with pytest.warns(SkeifWarning) as caught:
        linear().fit(offers(600, 0.48, 0.48), "y", **ROLES)
    assert WeakInstrumentWarning in [each.category for each in caught]
    table = offers(6000, 0.35, 0.35)
    with pytest.warns(SkeifWarning, match="below zero beyond chance. So z affects the outcome"):
        linear().fit(table.assign(y=table.y + 3 * table.z), "y", **ROLES)


def test_an_idle_instrument_and_a_third_arm_are_refused():
    y, a, z = np.arange(80.0), np.tile([0, 1], 40), np.repeat([0, 1], 40)
    with pytest.raises(ValueError, match="no compliers"):
        linear(cv=1).fit(None, y, a, instrument=z)
    with pytest.raises(ValueError, match="instrument= needs two arms"):
        linear().fit(None, y, np.arange(80) % 3, instrument=z)
