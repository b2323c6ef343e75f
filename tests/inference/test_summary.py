"""The printed summary says what was estimated, and keeps every number at 80 columns."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn.dummy import DummyClassifier, DummyRegressor

import skeif
from skeif.base import Solution
from skeif.exceptions import LearnerWarning, OverlapWarning, warn
from skeif.learners import Logistic
from tests.common.cases import baseline, draw, effect, every_estimand
from tests.common.learners import Line


def heading(summary):
    lines = repr(summary).split("\n\n")[0].splitlines()[1:]
    return dict(line.strip().split(": ", 1) for line in lines if ": " in line)


@pytest.fixture(scope="module")
def table():
    study = draw(400)
    arms = np.array(["placebo", "drug"])[study.roles["treatment"]]
    return study.X.assign(therapy=arms, pressure=study.y, cured=np.where(study.y > 0, "yes", "no"))


@every_estimand
def test_every_estimand_says_what_it_is_within_80_columns(case):
    fit = baseline(case)
    summary, question = fit.summary(), fit.description_.question
    assert isinstance(summary, pd.DataFrame)
    assert "question" in vars(case.cls)
    assert len(question.entries) == len(summary)
    assert question.text.endswith("?")
    assert bool(question.labels) or fit.labels_ is None
    assert {"outcome", "population"} < set(heading(summary))
    assert {"contrast", "quantity"} & set(heading(summary))
    with pd.option_context("display.width", 80, "display.max_columns", 3):
        text = str(summary)
    assert max(map(len, text.splitlines())) < 80
    tested = summary["pvalue"].notna().any()
    cells = text.splitlines()[-1].split()[-4 - tested :][:4]
    last = summary.iloc[-1]
    np.testing.assert_allclose(np.array(cells, float), last[:4], atol=last["stderr"] / 100 + 1e-6)


def test_the_heading_names_columns_levels_contrast_population_and_rows(table):
    fit = effect(population="treated", contrast="ratio")
    fit.fit(table.drop(columns="pressure"), "cured", treatment="therapy")
    treated = (table["therapy"] == "drug").sum()
    summary = fit.set_params(population="all").summary(0.1)
    assert str(summary).startswith("Average treatment effect on the treated (ATT)\n")
    assert heading(summary) == {
        "outcome": "cured",
        "event": "cured = yes",
        "treatment": f"therapy = drug ({treated} rows)",
        "reference": f"therapy = placebo ({400 - treated} rows)",
        "contrast": "ratio of probability of cured = yes",
        "population": "the treated (therapy = drug)",
        "covariates": "age, income, height",
        "rows": "400",
        "interval": "90% confidence; p-value against 1",
    }


def test_long_names_and_large_numbers_lose_nothing(table):
    groups = np.where(table["height"] > 0, "tall " * 30 + "people", "x" * 100)
    named = table[["age"]].assign(**{"arm " * 30: table["therapy"], "group": groups})
    fit = skeif.SubgroupEffect(DummyRegressor(), DummyClassifier(), cv=2, random_state=0)
    fit.fit(named, 1e9 * table["pressure"], treatment="arm " * 30, subgroup="group")
    text = str(fit.summary())
    assert max(map(len, text.splitlines())) < 80
    assert all(f" {end:.0f} " in text for end in fit.conf_int().ravel())
    assert (text.count("tall"), text.split("\n\n")[1].count("x")) == (30, 100)


def test_it_is_still_a_data_frame(table):
    fit = skeif.Quantile([0.25, 0.5]).fit(table, "pressure")
    summary = fit.summary()
    plain = pd.DataFrame(summary)
    assert f"  {fit.estimate_[0]:.1f}  " in str(summary.round(1))
    assert heading(summary.round(1)) == heading(summary.iloc[:1]) == heading(summary)
    assert str(pickle.loads(pickle.dumps(summary))) == str(summary) == summary.to_string()
    assert str(summary.T) == str(plain.T)
    assert str(summary[["lower"]]) == str(plain[["lower"]])
    assert summary.to_string(index=False) == plain.to_string(index=False)
    assert "outcome" not in str(pd.concat([summary, skeif.Mean().fit(table, "age").summary()]))
    np.testing.assert_array_equal(pd.read_parquet(io.BytesIO(summary.to_parquet())), plain)
    assert "outcome: pressure" in summary._repr_html_()


def test_a_long_summary_is_cut_only_when_printed(table):
    summary = skeif.CDF(np.linspace(-1, 1, 101)).fit(table, "pressure").summary()
    assert "... 91 more" in str(summary)
    assert len(summary.to_string().split("\n\n")[1].splitlines()) == 102


def test_a_new_formula_does_not_inherit_its_parents_question(table):
    class RelativeSpread(skeif.Mean):
        def solve(self, sample, predicted):
            return Solution(sample.mean(sample.y**2))

    assert heading(RelativeSpread().fit(table, "age").summary())["quantity"] == "relative spread"


def test_the_warnings_of_a_fit_are_kept_although_a_filter_hides_them():
    study = draw(400)
    nearly_separated = study.X["age"] + 0.15 * study.X["height"].to_numpy()[::-1] > 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = effect(classifier=Logistic()).fit(study.X, study.y, nearly_separated)
    assert OverlapWarning in map(type, fit.warnings_)
    assert heading(fit.summary())["warnings"].startswith(str(len(fit.warnings_)))
    assert fit.fit(study.X, study.y, **study.roles).warnings_ == []


class Complaining(Line):
    def fit(self, X, y, sample_weight=None):
        warn("Did not converge.", LearnerWarning)
        return super().fit(X, y)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_warnings_of_workers_are_kept_once(n_jobs):
    study = draw()
    with pytest.warns(LearnerWarning), parallel_config("threading"):
        fit = effect(regressor=Complaining(), n_jobs=n_jobs).fit(study.X, study.y, **study.roles)
    assert list(map(str, fit.warnings_)) == ["Did not converge."]


def test_losses_are_set_against_a_constant():
    study = draw()
    fit, treated = effect().fit(study.X, study.y, **study.roles), study.roles["treatment"] == 1
    share = treated.mean()
    constants = {
        "outcome[0]": study.y[~treated].var(),
        "outcome[1]": study.y[treated].var(),
        "propensity": -share * np.log(share) - (1 - share) * np.log(1 - share),
    }
    for name, constant in constants.items():
        assert fit.losses_against_constant_[name] == pytest.approx((fit.losses_[name], constant))
