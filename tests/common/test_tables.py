"""Every estimand gives the clean table's answer on any other form of it, and refuses a bad one."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.base import clone

from skeif.base.long_tables import LongTableEstimand
from skeif.exceptions import NotPathwiseDifferentiableError
from tests.common.cases import (
    Study,
    assert_same,
    baseline,
    each_estimand,
    every_cross_fit,
    every_estimand,
    every_regression,
)
from tests.common.learners import UNTOUCHABLE


@every_estimand
def test_roles_as_column_names(case):
    study = case.study()
    design = {"sample_weight": np.linspace(1, 2, 200), "clusters": np.arange(200) // 2}
    expected = case.fit(study, design)
    table = study.table().assign(y=study.y, **design)
    names = {name: name for name in ("y", *study.roles, *design)}
    for frame in (table, pl.from_pandas(table)):
        fit = case.make().fit(frame, **names)
        assert_same(fit, expected)
        score = expected.score(study.X, study.y, **study.roles, **design)
        assert fit.score(frame) == pytest.approx(score)


@every_estimand
def test_other_containers(case):
    study, expected = case.study(), baseline(case)
    frozen = study.X.to_numpy(copy=True)
    frozen.flags.writeable = False
    for X in (frozen, sparse.csc_array(frozen), study.X.set_axis([7, "a[b]", 0], axis=1)):
        assert_same(case.fit(Study(X, study.y, study.roles)), expected, 1e-5)
    index = np.random.default_rng(0).integers(50, size=200)
    roles = {name: pd.Series(values, index) for name, values in study.roles.items()}
    assert_same(
        case.fit(Study(study.X.set_axis(index), pd.Series(study.y, index), roles)), expected
    )


# A Functional's expression names the levels itself.
@each_estimand(lambda case: case.discrete and case.name != "Functional")
def test_arms_in_words(case):
    study, expected = case.study(), baseline(case)
    # The baseline sorts last.
    for name in {"treatment", "policy"} & set(study.roles):
        study.roles[name] = np.array(["placebo", "drug"])[study.roles[name]]
    fit = case.fit(study)
    assert_same(fit, expected)
    assert fit.reference_ == "placebo"
    assert "reference: treatment = placebo" in fit.summary().to_string()


@every_cross_fit
@pytest.mark.filterwarnings("ignore:Column .patient. of X is not adjusted for")
def test_default_learners_take_an_untidy_table(case):
    study, rng = case.study(), np.random.default_rng(0)
    untidy = study.X.assign(
        height=study.X["height"].where(rng.random(200) > 0.1),
        town=["seen once", *rng.choice(["Ely", "Wells", None], 199)],
        grade=pd.Categorical(rng.choice(["a", "b"], 200), ["a", "b", "unused"]),
        visit=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=200), "D"),
        constant=1,
        empty=np.nan,
        patient=[f"P{number}" for number in range(200)],
    )
    estimand = case.with_defaults(features=["age", "income"])
    fit, clean = (clone(estimand).fit(X, study.y, **study.roles) for X in (untidy, study.X))
    assert (np.abs(fit.estimate_ - clean.estimate_) < 2 * clean.stderr_).all()
    assert np.all(fit.stderr_ < 2 * clean.stderr_)


@every_estimand
def test_bad_outcomes_and_lengths_are_refused(case):
    study = case.study()
    for value, message in [(np.nan, "y has 2 missing"), (np.inf, "y has 2 infinite")]:
        if np.isnan(value) and issubclass(case.cls, LongTableEstimand):
            continue  # there a missing outcome is a gap
        spoilt = Study(study.X, np.r_[value, value, study.y[2:]], study.roles)
        with pytest.raises(ValueError, match=message):
            case.fit(spoilt, **UNTOUCHABLE)
    for name, values in {"y": study.y, **study.roles, "sample_weight": np.ones(200)}.items():
        arguments = {"y": study.y, **study.roles, name: values[1:]}
        with pytest.raises(ValueError, match=f"{name} has 199 rows but X has 200"):
            case.make(**UNTOUCHABLE).fit(study.X, **arguments)


@each_estimand(lambda case: case.study().roles)
def test_absent_incomplete_and_constant_roles_are_refused(case):
    study = case.study()
    for name, values in study.roles.items():
        faults = [(None, "is required"), (np.r_[np.nan, values[1:]], "has 1 missing")]
        if "unit" in study.roles and name != "treatment":  # constant labels are no fault as such
            with pytest.raises(ValueError, match=f"{name} has 1 missing"):
                case.fit(study, {name: faults[1][0]}, **UNTOUCHABLE)
            continue
        faults = faults[:1] if name == "first_treated" else faults  # there a gap means never
        faults = faults[1:] if name == "treatment" and "event" in study.roles else faults
        constant = np.ones(200), "has only one level"
        if name == "event":  # every row may have the event, but some row must
            constant = np.zeros(200), "says that every row was censored"
        # A policy may give every row the same level.
        for spoilt, message in faults if name == "policy" else [*faults, constant]:
            with pytest.raises(ValueError, match=f"{name} {message}"):
                case.fit(study, {name: spoilt}, **UNTOUCHABLE)


@every_estimand
def test_a_role_that_would_be_ignored_is_refused(case):
    for name in {"treatment", "instrument", "mediator", "propensity", "groups"} - set(case.roles):
        with pytest.raises(TypeError, match=name):
            case.fit(arguments={name: np.arange(200) % 2}, **UNTOUCHABLE)


@each_estimand(lambda case: case.discrete)
def test_a_continuous_treatment_or_a_tiny_arm_is_refused(case):
    with pytest.raises(NotPathwiseDifferentiableError, match=r"continuous.*PartiallyLinearEffect"):
        case.fit(arguments={"treatment": np.linspace(0, 1, 200)}, **UNTOUCHABLE)
    with pytest.raises(ValueError, match=r" 1 row.*: too few for folds"):
        case.fit(arguments={"treatment": 1 * (np.arange(200) == 5)}, **UNTOUCHABLE)


@every_regression
def test_a_copy_among_the_covariates_is_refused(case):
    study = case.study()
    apart = {name: v for name, v in study.roles.items() if not case.roles[name].covariate}
    apart.pop("policy", None)  # a policy may just follow a covariate
    if "unit" in study.roles:  # a covariate may count the periods, or identify the unit
        del apart["unit"], apart["time"]
    for name, values in {"outcome": study.y, **apart}.items():
        with pytest.raises(ValueError, match=f"'again' of X is a copy of the {name}"):
            case.fit(Study(study.X.assign(again=values), study.y, study.roles), **UNTOUCHABLE)


NOT_COMPARED = {"treatment", "propensity", "logged_propensity", "unit", "time"}


@each_estimand(lambda case: set(case.roles) - NOT_COMPARED)
def test_a_role_that_repeats_the_outcome_is_refused(case):
    study = case.study()
    event = 1.0 * (study.y > np.median(study.y))
    for name in set(case.roles) - NOT_COMPARED:
        cause = (
            "outcome.* not vary"
            if name == "fixed_effects"
            else f"{name} holds a copy of the outcome"
        )
        with pytest.raises(ValueError, match=cause):
            copy = 1 - event if name == "event" else 3 - 2 * event
            case.fit(Study(study.X, event, study.roles), {name: copy}, **UNTOUCHABLE)


@each_estimand(lambda case: not case.regressor)
def test_covariates_that_are_not_used_may_hold_anything(case):
    study = case.study()
    expected = case.fit(Study(None, study.y, study.roles))
    assert_same(case.fit(Study(study.table().assign(y=study.y), study.y, study.roles)), expected)
