"""Few treated clusters, against Bell and McCaffrey's formulas written out with full matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skeif import (
    AverageTreatmentEffect,
    ConditionalMean,
    DifferenceInDifferences,
    PartiallyLinearEffect,
)
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares

STATES, YEARS = 26, 6
STATE, YEAR = np.divmod(np.arange(STATES * YEARS), YEARS)
pytestmark = pytest.mark.filterwarnings(
    "ignore:Too few (units|clusters)", "ignore:.*rests on as few"
)


def outcome(seed=0):
    return np.random.default_rng(seed).normal(size=(STATES, YEARS)).cumsum(axis=1).ravel()


def starts(*years):
    return np.append(years, np.full(STATES - len(years), np.inf))[STATE]


def slope(y, first, X=None, **roles):
    roles |= {"fixed_effects": np.column_stack([STATE, YEAR]), "clusters": STATE}
    return PartiallyLinearEffect(*[LeastSquares()] * 3, cv=1).fit(X, y, first <= YEAR, **roles)


def did(y, first, **options):
    fit = DifferenceInDifferences(**options)
    return fit.fit(None, y, unit=STATE, time=YEAR, first_treated=first)


def bell_mccaffrey(y, design):
    """The first coefficient's CR2 standard error and its degrees of freedom."""
    inverse = np.linalg.pinv(design)
    residual_maker, columns = np.eye(len(y)) - design @ inverse, []
    for rows in np.arange(STATES)[:, None] == STATE:
        values, vectors = np.linalg.eigh(residual_maker[np.ix_(rows, rows)])
        root = (vectors * np.where(values > 1e-9, np.abs(values), np.inf) ** -0.5) @ vectors.T
        columns.append(residual_maker[:, rows] @ root @ inverse[0, rows])
    spectrum = np.linalg.eigvalsh(np.inner(columns, columns))
    return np.linalg.norm(columns @ y), spectrum.sum() ** 2 / (spectrum @ spectrum)


def two_way(first, *more):
    return np.column_stack([first <= YEAR, *more, np.eye(STATES)[STATE], np.eye(YEARS)[YEAR]])


@pytest.mark.parametrize("treated", [2, 3, 5])
def test_a_common_start_gives_their_error_and_degrees(treated):
    y, first = outcome(), starts(*[3] * treated)
    stderr, degrees = bell_mccaffrey(y, two_way(first))
    # The cohort's cells use one base period, so its outcome stands for all before it.
    based = np.where(YEAR < 3, y.reshape(STATES, YEARS)[STATE, 2], y)
    for fit, expected in ((slope(y, first), stderr), (did(y, first), slope(based, first).stderr_)):
        assert fit.stderr_ == pytest.approx(expected)
        assert fit.result_.degrees_of_freedom == pytest.approx(degrees)
        assert_allclose(fit.conf_int(), stats.t.interval(0.95, degrees, fit.estimate_, expected))
        totals = fit.influence_.reshape(STATES, -1).sum(axis=1)
        assert fit.stderr_ == pytest.approx(totals.std(ddof=1) * STATES**0.5 / len(fit.influence_))


def test_staggered_starts_and_a_covariate_come_close():
    y, x, first = outcome(), outcome(1), starts(2, 3, 3, 5)
    stderr, degrees = bell_mccaffrey(y, two_way(first, x))
    fit = slope(y, first, x[:, None])
    assert fit.stderr_ == pytest.approx(stderr, rel=0.05)
    assert fit.result_.degrees_of_freedom == pytest.approx(degrees, rel=0.1)


def test_a_trial_of_few_treated_clusters():
    y, arm = outcome(), STATE < 3
    stderr, degrees = bell_mccaffrey(y, np.column_stack([arm, np.ones(len(y))]))
    fit = AverageTreatmentEffect(cv=1).fit(None, y, arm, clusters=STATE)
    means = ConditionalMean().fit(None, y, arm, clusters=STATE).result_
    linear = PartiallyLinearEffect(cv=1).fit(None, y, arm, clusters=STATE)
    for each in (
        fit.result_,
        fit.means_[True] - fit.means_[False],
        [-1, 1] @ means,
        linear.result_,
    ):
        assert (each.stderr, each.degrees_of_freedom) == pytest.approx((stderr, degrees))


def test_many_treated_clusters_keep_the_usual_error():
    y, first = outcome(), starts(*[3] * 13)
    design = two_way(first)
    inverse = np.linalg.pinv(design)
    totals = np.bincount(STATE, inverse[0] * (y - design @ inverse @ y))
    fit = slope(y, first)  # it counts the mean and the years' levels
    assert fit.stderr_ == pytest.approx(np.linalg.norm(totals) * STATES / (STATES - 1))
    assert fit.result_.degrees_of_freedom == STATES - 1


@pytest.mark.parametrize("controls", ["never", "not_yet"])
def test_one_number_has_one_interval(controls):
    fit = pickle.loads(pickle.dumps(did(outcome(), starts(2, 2, 4, 4, 4), controls=controls)))
    after = fit.by_event_time_[[0, 1, 2, 3]]
    for one, other in [
        (fit.result_, fit.averages_["cohort"]),
        ((fit.cells_[4, 4] + fit.cells_[4, 5]) / 2, fit.by_cohort_[4]),
        (after.sum() / 4, fit.averages_["event_time"]),
        (np.full(4, 0.25) @ fit.by_period_, fit.averages_["period"]),
        (fit.by_event_time_[3], fit.cells_[2, 5]),
    ]:
        assert_allclose(one.conf_int(), other.conf_int())
    assert_allclose(fit.cells_.conf_int(), [each.conf_int() for each in fit.cells_])
    assert_allclose(fit.cells_.conf_int(), (1 * fit.cells_).conf_int())
    assert fit.result_.pvalue(fit.conf_int()[0]) == pytest.approx(0.05)


def test_cohorts_of_one_pool_into_welchs_error():
    y, first = outcome(), starts(5, 5, 5)
    changes = np.diff(y.reshape(STATES, YEARS))[:, -1]
    welch = np.hypot(stats.sem(changes[:3]), stats.sem(changes[3:]))
    assert did(y, first).stderr_ == pytest.approx(welch)
    with pytest.warns(SkeifWarning, match="Rely on averages over several units"):
        apart = did(y, starts(3, 4, 5))
    assert apart.result_.degrees_of_freedom == pytest.approx(
        did(y, first).result_.degrees_of_freedom
    )


def test_a_joint_test_of_more_cells_than_units_is_bonferronis():
    cells = did(outcome(), starts(3, 3, 3, 3, 3)).cells_
    assert cells.joint_pvalue() == pytest.approx(min(5 * cells.pvalue().min(), 1))


@pytest.mark.filterwarnings("ignore:The instrument is weak")
def test_an_instrument_in_few_clusters():
    y, first = outcome(), starts(3, 3, 3)
    itself = slope(y, first, instrument=2.0 * (first <= YEAR) + STATE)
    assert_allclose(itself.conf_int(), slope(y, first).conf_int(), rtol=1e-6)


@pytest.mark.parametrize("fit", [slope, did])
def test_one_treated_cluster_is_warned_of(fit):
    with pytest.warns(SkeifWarning, match="no interval is valid.*placebo"):
        fit(outcome(), starts(3))
    assert not [each for each in fit(outcome(), starts(3, 3)).warnings_ if "valid" in str(each)]


def test_so_is_one_cluster_with_no_fixed_effects():
    table = pd.DataFrame({"y": outcome(), "dose": (STATE == 0) * YEAR, "state": STATE})
    with pytest.warns(SkeifWarning, match="dose rests on one cluster"):
        PartiallyLinearEffect(cv=1).fit(table, "y", "dose", clusters="state")
