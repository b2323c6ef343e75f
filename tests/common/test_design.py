"""Folds, repeats, seeds, weights, clusters and reused predictions, in every estimand."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import stats

import skeif
from tests.common.cases import (
    CASES,
    Study,
    assert_same,
    baseline,
    degrees_of,
    draw,
    each_estimand,
    every_cross_fit,
    every_estimand,
    every_regression,
    expected_interval,
    striped_folds,
)
from tests.common.learners import Noisy

# Their standard errors smooth the data with a bandwidth that depends on the number of rows.
# The importance's counts the learners' noise, which does too.
SMOOTHED = {"Quantile", "QuantileTreatmentEffect", "VariableImportance"}
# So do their estimates, which can therefore agree only to within a part of the standard error.
KERNELS = {"AverageDensity", "AverageDerivative", "DoseResponseCurve", "EffectCurve", "ShiftEffect"}
KERNELS |= {"RegressionDiscontinuity"}
# Spoiling a fold, or dropping a quarter of 200 rows, can leave the arms unpredictable.
unpredictable = pytest.mark.filterwarnings("ignore:.*worse than a constant")


def carried(folds, rows):
    """The same folds for the table `rows`, which lists positions in the original one."""
    return [tuple(np.flatnonzero(np.isin(rows, side)) for side in pair) for pair in folds]


@every_regression
@unpredictable
def test_no_prediction_depends_on_the_outcomes_or_arms_of_its_own_fold(case):
    study, folds = case.study(), striped_folds(200)
    train, test = folds[1]
    before = case.fit(study, cv=folds).predictions_
    study.y[test] = study.y[test][::-1]
    for name, values in study.roles.items():
        # A continuous role is a feature of the row's own prediction, as are the covariates.
        if name == "event" or (
            case.roles[name].kind == "levels" and not case.roles[name].covariate
        ):
            values[test] = values[test][::-1]
    after = case.fit(study, cv=folds).predictions_
    if "placement" in after:  # a row's own outcome, ranked among the training rows: it moves along
        after.loc[test, "placement"] = after["placement"].to_numpy()[test][::-1]
    np.testing.assert_allclose(after.iloc[test], before.iloc[test], rtol=1e-6, atol=1e-8)
    assert not np.allclose(after.iloc[train], before.iloc[train], atol=0.01)


@every_cross_fit
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_one_seed_fixes_the_result_whatever_n_jobs(case, backend):
    serial = case.fit(regressor=Noisy())
    with parallel_config(backend):
        parallel = case.fit(regressor=Noisy(), n_jobs=2)
    np.testing.assert_array_equal(parallel.influence_, serial.influence_)
    np.testing.assert_array_equal(parallel.estimate_, serial.estimate_)


@every_cross_fit
def test_repeats_average_the_fits_of_their_splits(case):
    fit = case.fit(n_repeats=2)
    parts = [case.fit(cv=fit.folds_[:3]), case.fit(cv=fit.folds_[3:])]
    assert not np.allclose(parts[0].estimate_, parts[1].estimate_, rtol=1e-9)
    for name in ("estimate_", "influence_", "plug_in_"):
        mean = np.mean([getattr(part, name) for part in parts], axis=0)
        if (case.name, name) == ("RankingCurve", "influence_"):  # its repeats add no precision
            stderr = mean.std(axis=0, ddof=1) / np.sqrt(len(mean))
            mean *= np.mean([part.stderr_ for part in parts], axis=0) / stderr
        found = getattr(fit, name)
        if (case.name, name) == ("RegressionDiscontinuity", "influence_"):
            # Each split has its own bandwidth, and their mean is corrected for leverage only once.
            found = fit.result_._influence
            mean = np.mean([part.result_._influence for part in parts], axis=0)
        np.testing.assert_allclose(found, mean, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(fit.predictions_[1], parts[1].predictions_, rtol=1e-6, atol=1e-7)


@every_cross_fit
def test_reused_predictions_give_the_same_result_with_no_model(case):
    first = case.fit(n_repeats=2, keep_models=False)
    assert first.models_ == {}
    second = case.fit(arguments={"predictions": first.predictions_}, random_state=1)
    assert second.models_ == {}
    assert_same(second, first, 1e-12)
    assert second.losses_ == pytest.approx(first.losses_)


def test_a_column_of_predictions_means_the_same_in_every_estimand():
    seen = defaultdict(list)
    for continuous in (False, True):
        study = draw(roles=("treatment", "instrument", "mediator"), continuous=continuous)
        for case in CASES:
            needed = set(case.study().roles)
            if case.cross_fits and needed <= set(study.roles) and case.discrete != continuous:
                own = Study(study.X, study.y, {name: study.roles[name] for name in needed})
                for name, values in case.fit(
                    own, cv=striped_folds(200), pool=True
                ).predictions_.items():
                    seen[continuous, name].append((case.name, values))
    assert len(seen[False, "propensity[1]"]) > 3
    for (_, column), ((first, expected), *others) in seen.items():
        for other, values in others:
            message = f"{column} in {first} and {other}"
            np.testing.assert_allclose(values, expected, rtol=1e-6, atol=1e-7, err_msg=message)


@each_estimand(lambda case: case.name not in KERNELS)
@unpredictable
@pytest.mark.filterwarnings("ignore:.* rows repeat an earlier row")
def test_integer_weights_give_the_estimate_of_repeated_rows(case):
    study, counts = case.study(), np.random.default_rng(0).integers(0, 4, size=200)
    rows, folds = np.repeat(np.arange(200), counts), striped_folds(200)
    weighted = case.fit(study, {"sample_weight": counts}, cv=folds, clip=None)
    repeated = case.fit(study.take(rows), cv=carried(folds, rows), clip=None)
    assert not weighted.influence_[counts == 0].any()
    np.testing.assert_allclose(weighted.estimate_, repeated.estimate_, rtol=1e-6)
    assert weighted.losses_ == pytest.approx(repeated.losses_)
    if case.name not in SMOOTHED:
        totals = pd.DataFrame(repeated.influence_).groupby(rows).sum().to_numpy() / len(rows)
        own = weighted.influence_[counts > 0].reshape(totals.shape) / 200
        np.testing.assert_allclose(own, totals, atol=1e-7)


@each_estimand(lambda case: case.name in KERNELS)
def test_integer_weights_move_a_smoothed_estimate_as_repeated_rows_do(case):
    study, folds = case.study(), striped_folds(200)
    counts = 1 + 4 * (study.y * study.roles.get("treatment", 1) > 1)
    rows = np.repeat(np.arange(200), counts)
    weighted = case.fit(study, {"sample_weight": counts}, cv=folds).estimate_
    repeated = case.fit(study.take(rows), {"clusters": rows}, cv=carried(folds, rows)).estimate_
    unweighted = baseline(case, striped=True).estimate_
    assert np.linalg.norm(weighted - repeated) < np.linalg.norm(unweighted - repeated) / 2


@every_estimand
def test_four_copies_in_one_cluster_add_no_precision(case):
    study, rows, folds = case.study(), np.tile(np.arange(200), 4), striped_folds(200)
    once = case.fit(study, cv=folds, clip=None)
    copies = case.fit(study.take(rows), {"clusters": rows}, cv=carried(folds, rows), clip=None)
    tolerance = 0.05 if case.name in KERNELS else 1e-6
    assert np.all(np.abs(copies.estimate_ - once.estimate_) < tolerance * once.stderr_)
    tolerance = 0.25 if case.name in SMOOTHED else tolerance
    np.testing.assert_allclose(copies.stderr_, once.stderr_, rtol=tolerance)
    # The 200 clusters leave 199 degrees of freedom, unless skewness leaves fewer than 50.
    degrees = [each if each < 50 else 199 for each in degrees_of(copies.result_)]
    width = stats.t.ppf(0.975, np.reshape(degrees, np.shape(copies.stderr_)))
    expected = expected_interval(copies.result_, width)
    np.testing.assert_allclose(np.diff(copies.conf_int()), np.diff(expected))


# A long table has a propensity for each period: see test_strategy_curves.py.
@each_estimand(lambda case: "propensity" in case.roles and case.name != "StrategyMean")
def test_a_known_propensity_is_used_and_not_fitted(case):
    # A learned priority would change with the propensity, and with it what is estimated.
    fixed = {"priority": "age"} if "priority" in case.roles else {}
    fitted = case.fit(arguments=fixed, clip=None)
    name = "instrument" if case.roles["propensity"].of == "instrument" else "propensity"
    chance = fitted.predictions_[f"{name}[1]"].to_numpy()
    known = case.fit(arguments={"propensity": chance, **fixed})
    assert name in fitted.models_
    assert name not in known.models_
    assert name not in known.losses_
    np.testing.assert_array_equal(known.predictions_[f"{name}[1]"], chance)
    assert np.all(np.abs(known.estimate_ - fitted.estimate_) < fitted.stderr_)


@every_estimand
def test_the_bootstrap_resamples_every_role(case):
    study, fit = case.study(), baseline(case)
    result = skeif.bootstrap(
        case.make(), study.X, study.y, n_resamples=6, random_state=0, **study.roles
    )
    assert result.estimates.shape == (6, *np.shape(fit.estimate_))
    assert result.conf_int().shape == fit.conf_int().shape
    # Roles that stayed behind while the rows moved would pull an effect to zero.
    assert np.all(np.abs(result.estimates.mean(axis=0) - fit.estimate_) < 3 * fit.stderr_)
    assert np.all((fit.stderr_ / 4 < result.stderr) & (result.stderr < 4 * fit.stderr_))
