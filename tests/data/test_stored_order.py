"""Labels whose stored order runs against their meaning, as Stata and SPSS files have them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression

import skeif
from skeif.calculus import A as TREATMENT
from skeif.calculus import E, column
from skeif.calculus import X as COVARIATES
from skeif.calculus import Y as OUTCOME
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares, Logistic
from tests.common.cases import assert_same, draw, effect, slope

STUDY = draw()
X, Y, A = STUDY.X, STUDY.y, STUDY.roles["treatment"]
EVENT = 1 * (Y > 0)
THREE = np.arange(200) % 3
OTHER = 1 * (np.sin(np.arange(200) ** 2) > 0)
LINEAR = {"cv": 2, "random_state": 0}


def stata(codes, *labels):
    """A column saved with the codes 1, 2, ... for `labels`, and read back."""
    file = io.BytesIO()
    names = {"v": dict(enumerate(labels, start=1))}
    pd.DataFrame({"v": codes + 1}).to_stata(file, write_index=False, value_labels=names)
    return pd.read_stata(io.BytesIO(file.getvalue()))["v"]


def ordered(codes, *labels):
    return pd.Series(pd.Categorical.from_codes(codes, labels, ordered=True))


PLAIN = [
    ("Yes", "No"),
    ("1. Yes", "2. No"),
    ("(1) YES", "(2) NO"),
    ("1 Ja", "2 Nein"),
    ("Yes, at least once", "No, never"),
    ("Treatment", "Control"),
    ("Intervention group", "Control group"),
    ("Treated", "Untreated"),
    ("Exposed", "Not exposed"),
    ("Smoker", "Non-smoker"),
    ("Vaccinated", "Unvaccinated"),
    ("Attended", "Did not attend"),
    ("Has insurance", "Has no insurance"),
    ("Present", "Absent"),
]


@pytest.mark.parametrize("labels", PLAIN, ids="/".join)
def test_plain_words_win(labels):
    arms, events = stata(1 - A, *labels), stata(1 - EVENT, *labels).rename("y")
    fit = effect(population="treated").fit(X, events, arms)
    assert fit.reference_ == labels[1]
    assert_same(fit, effect(population="treated").fit(X, EVENT, A))
    assert_same(slope().fit(X, events.astype(str), arms), slope().fit(X, EVENT, A))


def test_a_polars_enum_and_unused_categories():
    labels = ["Refused", "Yes", "No", "Don't know"]
    arms, events = (
        pl.Series([labels[2 - code] for code in codes], dtype=pl.Enum(labels))
        for codes in (A, EVENT)
    )
    assert_same(effect().fit(X, events, arms), effect().fit(X, EVENT, A))


@pytest.mark.parametrize("keeps_order", [False, True])
def test_an_spss_file(tmp_path, keeps_order):
    pyreadstat = pytest.importorskip("pyreadstat")
    path, names = str(tmp_path / "survey.sav"), {1: "Yes", 2: "No", 9: "Refused"}
    labels = {"a": {1: "Smoker", 2: "Non-smoker"}, "y": names}
    pyreadstat.write_sav(X.assign(a=2 - A, y=2 - EVENT), path, variable_value_labels=labels)
    options = {"apply_value_formats": True, "formats_as_ordered_category": True}
    table = pyreadstat.read_sav(path, **options)[0] if keeps_order else pd.read_spss(path)
    assert_same(effect().fit(table, "y", "a"), effect().fit(X, EVENT, A))


@pytest.mark.parametrize(
    "labels",
    [
        ("Low dose", "High dose", "Placebo"),
        ("Current smoker", "Former smoker", "Never smoked"),
        ("Yes, daily", "Yes, sometimes", "No"),
    ],
)
def test_the_baseline_of_three_arms_may_be_stored_last(labels):
    arms = stata(THREE, *labels)
    fit, expected = effect().fit(X, Y, arms), effect(reference=2).fit(X, Y, THREE)
    assert (fit.reference_, fit.labels_) == (labels[2], list(labels[:2]))
    np.testing.assert_allclose(fit.estimate_, expected.estimate_)
    assert fit.score(X, Y, arms.astype(str)) == pytest.approx(expected.score(X, Y, THREE))


@pytest.mark.parametrize(
    "labels",
    [
        ("low", "mid", "high"),
        ("high", "mid", "low"),
        ("0 vehicles", "1 vehicle", "2 vehicles"),
        ("Agree", "Not sure", "Disagree"),
        ("Alive", "Dead"),
        ("Male", "Female"),
        ("Non-white", "White"),
    ],
)
def test_an_order_that_the_words_do_not_contradict_stands(labels):
    assert effect().fit(X, Y, ordered(THREE % len(labels), *labels)).reference_ == labels[0]


@pytest.mark.parametrize(
    "labels",
    [
        ("Dead", "Alive"),
        ("Positive", "Negative"),
        ("Employed", "Unemployed"),
        ("Intervention", "Leaflet"),
        ("Stroke", "No event"),
    ],
    ids="/".join,
)
def test_words_that_only_hint_are_named(labels):
    arms, said = stata(A, *labels), f"stored in the order '{labels[0]}', '{labels[1]}'"
    for estimand in (effect(), slope()):
        with pytest.warns(SkeifWarning, match=f"treatment are {said}.*suggest '{labels[1]}'"):
            estimate = estimand.fit(X, Y, arms).estimate_
        assert estimate == pytest.approx(estimand.fit(X, Y, A).estimate_)
    with pytest.warns(SkeifWarning, match=f"y are {said}.*pass y == '{labels[0]}'"):
        assert_same(effect().fit(X, stata(EVENT, *labels), A), effect().fit(X, EVENT, A))


@pytest.mark.parametrize("labels", [("Drug", "Placebo", "Usual care"), ("DK", "NO", "SE")])
def test_a_doubtful_baseline_among_three_is_named(labels):
    with pytest.warns(SkeifWarning, match=f"suggest '{labels[1]}'.*reference="):
        assert effect().fit(X, Y, ordered(THREE, *labels)).reference_ == labels[0]


@pytest.mark.parametrize("labels", [("Yes", "No"), ("Dead", "Alive")])
@pytest.mark.parametrize("code", [0, 1])
def test_a_given_reference_wins_quietly(labels, code):
    fit = effect(reference=labels[code]).fit(X, Y, stata(A, *labels))
    assert fit.estimate_ == pytest.approx(effect(reference=code).fit(X, Y, A).estimate_)


def test_means_by_level_keep_their_order_and_a_known_propensity_is_that_of_yes():
    arms = stata(1 - A, "Yes", "No")
    means = skeif.PotentialOutcomeMean(LeastSquares(), cv=1)
    estimates = means.fit(X, Y, arms, propensity=0.45).estimate_
    assert means.labels_ == ["Yes", "No"]
    np.testing.assert_allclose(estimates[::-1], means.fit(X, Y, A, propensity=0.45).estimate_)
    married = np.where(A, "married", "not married")
    assert skeif.ConditionalMean().fit(None, Y, married).labels_ == ["married", "not married"]


OFFER = np.where(np.arange(200) % 7, A, 1 - A)
OTHER_ROLES = {
    "local": (skeif.LocalAverageTreatmentEffect, "instrument", OFFER),
    "linear": (skeif.PartiallyLinearEffect, "instrument", OFFER),
    "modifier": (skeif.EffectModification, "modifiers", OTHER),
    "mediator": (skeif.InterventionalDirectEffect, "mediator", OTHER),
}


@pytest.mark.parametrize("name", OTHER_ROLES)
def test_other_roles(name):
    kind, role, codes = OTHER_ROLES[name]
    models = [each for each in kind().get_params() if each.endswith("_model")]
    regressions = ("outcome_model", "nested_model")
    learners = {each: LeastSquares() if each in regressions else Logistic() for each in models}
    fit, expected = (
        kind(**learners, **LINEAR).fit(X, Y, arms, **{role: values})
        for arms, values in [
            (stata(1 - A, "Yes", "No").rename("a"), stata(1 - codes, "Yes", "No")),
            (A, pd.Series(codes, name="v")),
        ]
    )
    np.testing.assert_allclose(fit.estimate_, expected.estimate_, rtol=1e-6)
    if role == "instrument":
        np.testing.assert_allclose(fit.stages_.value, expected.stages_.value, rtol=1e-6)


def test_functional():
    def answers(codes):
        return stata(1 - codes, "Yes", "No")

    table = pd.DataFrame({"y": answers(EVENT), "a": answers(A), "u": answers(OTHER)})
    for other in (column("u"), COVARIATES["u"]):
        fit = skeif.Functional(E(OUTCOME * TREATMENT * other)).fit(table, "y", "a")
        assert fit.estimate_ == pytest.approx(np.mean(EVENT * A * OTHER))
    mean = E(E(OUTCOME, given=(TREATMENT, COVARIATES)).at(TREATMENT, 1))
    functional = skeif.Functional(mean, LinearRegression(), Logistic(), **LINEAR)
    estimate = functional.fit(X, Y, answers(A)).estimate_
    assert estimate == pytest.approx(functional.fit(X, Y, A).estimate_)
