"""Gaps in covariates are read back, and warned of where they leave confounding behind."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

import skeif
from skeif.checks.covariate_gaps import gap_shares
from skeif.datasets import load_nhefs
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, Logistic

N = 3000


def filled(learner):
    return make_pipeline(SimpleImputer(add_indicator=True), learner)


def study(on_treatment=1.0, on_outcome=1.0, share=0.3, shape=lambda x: x):
    """The treatment does nothing."""
    rng = np.random.default_rng(0)
    severity, age = rng.normal(size=(2, N))
    a = rng.binomial(1, expit(on_treatment * shape(severity) + 0.3 * age))
    y = on_outcome * shape(severity) + age + rng.normal(size=N)
    severity[rng.random(N) < share] = np.nan
    return pd.DataFrame({"age": age, "severity": severity, "a": a, "y": y})


def effect():
    return skeif.AverageTreatmentEffect(filled(LeastSquares()), filled(Logistic()), cv=1)


def test_the_bias_that_is_named_is_about_the_real_one():
    fit = skeif.PartiallyLinearEffect(filled(LeastSquares()), filled(LeastSquares()), cv=1)
    with pytest.warns(SkeifWarning, match=r"'severity' \(28% missing\)") as caught:
        fit.fit(study(), "y", "a")
    named = float(re.search(r"about ([\d.]+) standard", str(caught[0].message))[1])
    assert abs(named - fit.estimate_ / fit.stderr_) < 2.5  # the estimate has a noise of 1
    assert named > 4


@pytest.mark.parametrize(
    "changes", [{"on_treatment": 0}, {"on_outcome": 0}, {"share": 0.005}], ids=str
)
def test_gaps_that_do_not_matter_are_only_read_back(changes):
    table = study(**changes)
    fit = effect().fit(table, "y", "a")
    name, share = fit.summary().attrs["heading"]["gaps"].split()
    assert name == "severity"
    assert float(share[:-1]) == pytest.approx(100 * table["severity"].isna().mean(), rel=0.1)
    assert f"severity {share}" in skeif.report(fit).html


def test_a_known_design_is_not_confounded():
    table = study(share=0)
    known = expit(table["severity"] + 0.3 * table["age"])
    assert not effect().fit(study(), "y", "a", propensity=known).warnings_


def as_bands(table):
    bands = pd.cut(table["severity"], [-9, -0.5, 0.5, 9], labels=["mild", "middle", "severe"])
    return table.assign(severity=bands)


def with_twin(table):
    noise = np.random.default_rng(1).normal(scale=0.05, size=N)
    return table.assign(second=table["severity"] + noise)


@pytest.mark.parametrize(
    "table",
    [
        study(shape=lambda x: np.abs(x) * 2 - 1.6),
        as_bands(study()),
        as_bands(study()).astype({"severity": object}).fillna("N/A"),
        study().astype({"severity": "Float64"}),
        pl.from_pandas(study()),
        with_twin(study()),
        study().join(pd.DataFrame(np.random.default_rng(2).normal(size=(N, 60))).add_prefix("n")),
    ],
    ids=["curved", "categorical", "text", "nullable", "polars", "twins", "wide"],
)
def test_other_forms_of_a_confounder_with_gaps(table):
    with pytest.warns(SkeifWarning, match="gaps in column 'severity'"):
        skeif.AverageTreatmentEffect(cv=2, random_state=0).fit(table, "y", "a")


def test_a_complete_stand_in_keeps_it_quiet():
    table = with_twin(study(share=0)).assign(severity=study()["severity"])
    assert not effect().fit(table, "y", "a").warnings_


def test_with_an_instrument_it_is_the_instrument_that_must_not_be_confounded():
    rng, table = np.random.default_rng(3), study()
    fit = skeif.PartiallyLinearEffect(*(filled(LeastSquares()) for _ in range(3)), cv=1)
    lottery = rng.integers(2, size=N)
    assert not fit.fit(table.assign(a=table["a"] + lottery), "y", "a", instrument=lottery).warnings_
    with pytest.warns(SkeifWarning, match="'severity'"):
        fit.fit(table, "y", table["a"].to_numpy() + lottery, instrument="a")


def test_the_gaps_of_a_real_study_raise_no_alarm():
    import causaldata

    table = causaldata.nhefs.load_pandas().data.dropna(subset="wt82_71")
    columns = [
        *load_nhefs().columns.intersection(table.columns),
        "income",
        "cholesterol",
        "price71",
    ]
    fit = effect().fit(table[columns].astype(float), "wt82_71", "qsmk")
    assert "income 3.8%" in fit.description_.facts["gaps"]


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, pd.DataFrame, pl.DataFrame])
def test_shares_in_every_container(container):
    X = np.array([[1, np.nan, 0], [2, np.nan, 0], [3, 1, np.nan], [4, 0, 0]])
    assert gap_shares(container(X)) == {1: 0.5, 2: 0.25}


@pytest.mark.parametrize("between", [1, 10])
def test_gaps_confound_within_groups_however_far_apart_the_groups_lie(between):
    table, store = study(), np.arange(N) // 5
    table["severity"] += between * np.random.default_rng(4).normal(size=N // 5)[store]
    fit = skeif.PartiallyLinearEffect(filled(LeastSquares()), filled(LeastSquares()), cv=1)
    with pytest.warns(SkeifWarning, match=r"'severity'.* about [3-9]\.\d standard"):
        fit.fit(table, "y", "a", fixed_effects=store, clusters=store)


@pytest.mark.parametrize("empty", [0.9, 0.99, 1.0])
def test_a_nearly_empty_column_is_not_blamed_and_hides_nothing(empty):
    rng = np.random.default_rng(5)
    table = study(share=0.55).assign(
        note=np.where(rng.random(N) < empty, np.nan, rng.normal(size=N))
    )
    with pytest.warns(SkeifWarning, match=r"column 'severity' \(\d+% missing\) of X"):
        skeif.AverageTreatmentEffect(cv=2, random_state=0).fit(table, "y", "a")


def test_gaps_count_by_their_weight():
    few, many = study(share=0.04), study(share=0.3)
    with pytest.warns(SkeifWarning, match="'severity'"):
        effect().fit(few, "y", "a", sample_weight=np.where(few["severity"].isna(), 12, 1))
    light = np.where(many["severity"].isna(), 0.01, 1)
    assert not effect().fit(many, "y", "a", sample_weight=light).warnings_
