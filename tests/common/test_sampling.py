"""Surveys, subpopulations and two-way clusters, in every estimand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skeif
from tests.common.cases import Study, degrees_of, each_estimand, every_estimand

N = 400
PSU = np.arange(N) % 40
STRATUM, WEIGHTS = PSU // 4, 1.0 + PSU % 3
INSIDE = (np.random.default_rng(0).uniform(size=N) < 0.7) & (PSU > 4)
LOCAL = {"EffectCurve", "RegressionDiscontinuity"}  # few rows make up their variance
SEQUENTIAL = {"OptimalRuleValue", "RankingCurve"}


def folds(rows):
    return [
        (np.flatnonzero(PSU[rows] % 3 != k), np.flatnonzero(PSU[rows] % 3 == k)) for k in range(3)
    ]


def totals(fit, *groups):
    return pd.DataFrame(fit.influence_).groupby(list(groups)).sum() / N


def emptied(study):
    """The study with nothing in the rows outside the subpopulation."""
    roles = {name: np.where(INSIDE, values, np.nan) for name, values in study.roles.items()}
    return Study(study.X.where(pd.Series(INSIDE), axis=0), np.where(INSIDE, study.y, np.nan), roles)


@every_estimand
def test_strata_and_their_jackknife_give_the_textbook_variance(case):
    study = case.study(N)
    fit = case.fit(study, {"sample_weight": WEIGHTS, "strata": STRATUM, "clusters": PSU % 4})
    variance = 4 * totals(fit, STRATUM, PSU).groupby(level=0).var().sum()
    assert_allclose(np.ravel(fit.stderr_), np.sqrt(variance))
    assert_allclose(np.diag(fit.result_.covariance), variance)
    assert case.name in LOCAL or set(degrees_of(fit.result_)) == {30}
    units = np.arange(40)
    factors = np.where(STRATUM[:, None] == units // 4, (PSU[:, None] != units) * 4 / 3, 1)
    replicates = {"replicate_weights": WEIGHTS[:, None] * factors, "replicate_scale": 3 / 4}
    cv = getattr(fit, "folds_", None)
    again = case.fit(study, {"sample_weight": WEIGHTS, "clusters": PSU} | replicates, cv=cv)
    assert_allclose(again.stderr_, fit.stderr_, rtol=0.02)


@each_estimand(lambda case: case.name != "StrategyMean")  # see test_long_tables.py
def test_rows_outside_a_subpopulation_may_be_empty_and_change_no_estimate(case):
    study, design = case.study(N), {"sample_weight": WEIGHTS * INSIDE, "clusters": PSU}
    rows, survey = np.flatnonzero(INSIDE), design | {"population_size": np.inf}
    alone = case.fit(study.take(rows), {k: v[rows] for k, v in design.items()}, cv=folds(rows))
    for arguments in (survey, design):
        fit = case.fit(emptied(study), arguments, cv=folds(slice(None)))
        assert_allclose(fit.estimate_, alone.estimate_, rtol=1e-6, atol=1e-8)
        assert not fit.influence_[~INSIDE].any()
        assert fit.predictions_[~INSIDE].isna().all(axis=None)
        assert fit.losses_ == pytest.approx(alone.losses_)


@each_estimand(lambda case: case.cross_fits and case.name != "StrategyMean")
def test_a_subpopulation_is_scored_and_its_predictions_are_reused(case):
    study = emptied(case.study(N))
    design = {"sample_weight": WEIGHTS * INSIDE, "strata": STRATUM}
    fit = case.fit(study, design)
    assert all(INSIDE[train].all() for train, _ in fit.folds_)
    again = case.fit(study, design | {"predictions": fit.predictions_}, random_state=1)
    assert_allclose(again.conf_int(), fit.conf_int())
    assert fit.score(study.X, study.y, **study.roles, **design) == pytest.approx(fit._own_score)
    assert "a survey of" in skeif.report(fit).html


@every_estimand
@pytest.mark.filterwarnings("ignore:The two-way variance", "ignore:.*worse than a constant")
def test_two_way_clusters_give_the_textbook_variance_or_are_refused(case):
    first, second = np.divmod(np.arange(N), 20)
    if case.name in SEQUENTIAL:
        with pytest.raises(ValueError, match="no valid interval with two-way clusters"):
            case.fit(case.study(N), {"clusters": [first, second]})
        return
    fit = case.fit(case.study(N), {"clusters": [first, second]})
    one, two, both = (
        totals(fit, *by).pipe(lambda t: t.var(ddof=0) * len(t)) * 20 / 19
        for by in ([first], [second], [first, second])
    )
    variance = np.where(both > 0.75 * (one + two), np.maximum(one, two), one + two - both)
    assert_allclose(np.ravel(fit.stderr_), np.sqrt(variance))
    assert_allclose(np.diag(fit.result_.covariance), variance)
