"""What every estimand promises as a scikit-learn estimator, and what a fit leaves behind."""

import inspect
import pickle
import re
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import skeif
from skeif.base import BaseEstimand
from tests.common.cases import (
    CASES,
    assert_same,
    baseline,
    degrees_of,
    every_cross_fit,
    every_estimand,
    every_regression,
    expected_interval,
)

SHARED = {"method": "one_step", "cv": 5, "n_repeats": 1, "keep_models": True, "n_jobs": None}
SHARED |= {"random_state": None, "verbose": "auto"}


def test_every_estimand_in_the_package_is_exported():
    def descendants(cls):
        return {each for child in cls.__subclasses__() for each in (child, *descendants(child))}

    ours = {cls for cls in descendants(BaseEstimand) if cls.__module__.startswith("skeif.")}
    concrete = {cls for cls in ours if not cls.__name__.endswith("Estimand")}
    assert concrete == {case.cls for case in CASES} >= {skeif.Mean, skeif.AverageTreatmentEffect}


@every_estimand
def test_every_parameter_is_documented(case):
    section = inspect.getdoc(case.cls).partition("Parameters\n----------\n")[2].split("\n\n")[0]
    described = re.findall(r"^(\w+) : .+\n    \S", section, flags=re.MULTILINE)
    assert sorted(described) == sorted(case.parameters)


@every_cross_fit
def test_learners_come_first_and_the_rest_is_keyword_only(case):
    parameters = inspect.signature(case.cls).parameters
    positional = [name for name, each in parameters.items() if each.kind is not each.KEYWORD_ONLY]
    assert [name for name in positional if name != "expression"] == case.learners
    assert all(parameters[name].default is None for name in case.learners)
    assert {name: parameters[name].default for name in SHARED} == SHARED


@every_regression
def test_nested_parameters_reach_the_learner_of_a_clone_alone(case):
    estimand, name = case.make(), f"{case.regressor}__alpha"
    changed = clone(estimand).set_params(**{name: 500.0})
    assert (estimand.get_params()[name], changed.get_params()[name]) == (0.0, 500.0)
    study = case.study()
    changed.fit(study.X, study.y, **study.roles)
    assert not np.allclose(changed.estimate_, baseline(case).estimate_)
    assert not hasattr(getattr(changed, case.regressor), "coef_")
    assert not hasattr(clone(changed), "estimate_")


@every_estimand
def test_results_need_a_fit_and_a_failed_fit_leaves_none(case):
    study, failed = case.study(), case.fit()
    with pytest.raises(ValueError, match="lengths differ"):
        failed.fit(study.X, study.y[1:], **study.roles)
    for estimand in (case.make(), failed):
        assert not hasattr(estimand, "estimate_")
        assert not hasattr(estimand, "folds_")
        for ask in (estimand.conf_int, estimand.summary):
            with pytest.raises(NotFittedError):
                ask()
        with pytest.raises(NotFittedError):
            estimand.score(study.X, study.y)


@every_estimand
def test_fitted_attributes_agree_with_each_other(case):
    study = case.study()
    study.X.index = study.X.index[::-1] * 2
    fit, n = case.fit(study), len(study.y)
    shape = () if fit.labels_ is None else (len(fit.labels_),)
    for value in (fit.estimate_, fit.stderr_, fit.pvalue_, fit.plug_in_):
        assert np.shape(value) == shape
        assert isinstance(value, np.ndarray if shape else float)
    assert fit.influence_.shape == (n, *shape)
    np.testing.assert_allclose(fit.stderr_, fit.influence_.std(axis=0, ddof=1) / np.sqrt(n))
    degrees = np.reshape([each or np.inf for each in degrees_of(fit.result_)], shape)
    interval = expected_interval(fit.result_, stats.t.ppf(0.95, degrees))
    np.testing.assert_allclose(fit.conf_int(0.1), interval)
    assert (np.diff(fit.conf_int(0.1, joint=True)) >= np.diff(interval) * (1 - 1e-9)).all()
    summary = fit.summary(0.1)
    assert list(summary) == ["estimate", "stderr", "lower", "upper", "pvalue"]
    columns = [fit.estimate_, fit.stderr_, *interval.T, fit.pvalue_]
    np.testing.assert_allclose(summary, np.column_stack(columns))
    np.testing.assert_array_equal(fit.result_.value, fit.estimate_)
    assert fit.predictions_.index.equals(fit.units_ if "unit" in study.roles else study.X.index)
    assert list(fit.feature_names_in_) == list(study.X)
    assert fit.n_features_in_ == 3
    assert len(fit.folds_) == 3 * case.cross_fits
    assert all(len(models) == 3 for models in fit.models_.values())
    assert bool(fit.losses_) == bool(fit.models_) == case.cross_fits
    assert np.isfinite(list(fit.losses_.values())).all()


@every_estimand
def test_a_pickled_fit_answers_as_before(case):
    study, fit = case.study(seed=1), baseline(case)
    restored = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(restored.summary(), fit.summary())
    arguments = {"X": study.X, "y": study.y, **study.roles}
    assert restored.score(**arguments) == fit.score(**arguments)
    np.testing.assert_array_equal((restored.result_ - fit.result_).stderr, 0)
    assert case.name in repr(restored)
    assert case.name in restored._repr_html_()
    assert case.name in pickle.loads(pickle.dumps(case.make()))._repr_html_()


@every_estimand
def test_inputs_and_parameters_are_never_changed(case):
    study = case.study()
    arguments = {"X": study.X, "y": study.y, **study.roles}
    arguments |= {"sample_weight": np.linspace(1, 3, 200), "clusters": np.arange(200) // 2}
    estimand = case.make()
    before, parameters = deepcopy(arguments), pickle.dumps(estimand.get_params())
    estimand.fit(**arguments)
    assert pickle.dumps(estimand.get_params()) == parameters
    for name, values in arguments.items():
        np.testing.assert_array_equal(values, before[name])
        assert name == "X" or values.flags.writeable
        assert not np.shares_memory(values, estimand.influence_)


@every_estimand
def test_a_second_fit_owes_nothing_to_the_first(case):
    study = case.study(n=150, seed=1)
    refitted = case.fit().fit(study.X.to_numpy(), study.y, **study.roles)
    assert_same(refitted, case.fit(study))
    assert not hasattr(refitted, "feature_names_in_")
