"""How treatments and outcomes are read: codings, the reference, the event, and what is refused."""

import re
from enum import Enum
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import LogisticRegression

import skeif
from skeif.data.meanings import BASELINE_WORDS
from skeif.exceptions import NotPathwiseDifferentiableError, SkeifWarning
from tests.common.cases import assert_same, draw, effect, slope
from tests.common.learners import UNTOUCHABLE

STUDY = draw()
X, Y, A = STUDY.X, STUDY.y, STUDY.roles["treatment"]
EVENT = 1 * (Y > 0)


def coded(control, treated, dtype=None, codes=A):
    return pd.Series([(control, treated)[code] for code in codes], dtype=dtype)


CODINGS = {
    "floats": coded(0.0, 1.0),
    "booleans": coded(False, True),
    "one and two": coded(1, 2),
    "signs": coded(-1, 1),
    "unsigned bytes": coded(0, 255, "uint8"),
    "words": coded("Placebo", "Drug"),
    "padded words": coded(" usual_care ", "aspirin"),
    "initials": coded("N", "Y"),
    "numerals": coded("9", "10"),
    "signed numerals": coded("-1", "+1"),
    "nullable integers": coded(0, 1, "Int64"),
    "nullable booleans": coded(False, True, "boolean"),
    "nullable strings": coded("no", "yes", "string"),
    "objects": coded(0, 1, object).to_numpy(),
    "ordered": coded("low", "high", pd.CategoricalDtype(["low", "high"], ordered=True)),
    "unused level": coded("none", "b", pd.CategoricalDtype(["a", "b", "none"])),
    "unused first level": coded("c", "b", pd.CategoricalDtype(["a", "c", "b"], ordered=True)),
    "dates": coded(pd.Timestamp("2020-01-01"), pd.Timestamp("2021-01-01")),
    "bins": pd.cut(A, 2),
    "list": A.tolist(),
    "column vector": A[:, None],
    "one-column frame": pd.DataFrame({"arm": A}),
    "polars booleans": pl.Series(A == 1),
    "polars enum": pl.Series(coded("low", "high").tolist(), dtype=pl.Enum(["low", "high"])),
    "polars categorical": pl.Series(coded("sham", "real").tolist(), dtype=pl.Categorical),
}


@pytest.mark.parametrize("name", CODINGS)
def test_every_coding_of_the_treatment_gives_one_answer(name):
    expected = effect(population="treated").fit(X, Y, A)
    assert_same(effect(population="treated").fit(X, Y, CODINGS[name]), expected)


@pytest.mark.parametrize("name", ["booleans", "words", "ordered", "unused level", "polars enum"])
def test_two_words_count_as_zero_and_one_in_a_slope(name):
    assert_same(slope().fit(X, Y, CODINGS[name]), slope().fit(X, Y, A))


@pytest.mark.parametrize("word", sorted(BASELINE_WORDS))
def test_baseline_words(word):
    assert (
        skeif.ConditionalMean().fit(None, Y, coded(word.upper(), "(new)")).labels_[0]
        == word.upper()
    )


Arm = Enum("Arm", ["A", "B"])


@pytest.mark.parametrize(
    "levels", [("A", "B"), ("E", "N"), ("control", "placebo"), (b"a", b"b"), (Arm.A, Arm.B)]
)
@pytest.mark.parametrize("first_row", [0, 1])
def test_other_words_warn_and_never_depend_on_the_order_of_rows(levels, first_row):
    order = np.argsort(first_row != A, kind="stable")
    study = STUDY.take(order)
    arms = coded(*levels, object, A[order])
    with pytest.warns(SkeifWarning, match="first in sort order.*reference="):
        fit = effect().fit(study.X, study.y, arms)
    assert fit.reference_ == levels[0]
    assert_same(fit, effect().fit(study.X, study.y, A[order]))
    flipped = effect(reference=levels[1]).fit(study.X, study.y, arms)
    assert flipped.estimate_ == pytest.approx(-fit.estimate_)


@pytest.mark.parametrize(
    ("absent", "event", "dtype"),
    [
        (False, True, None),
        (False, True, "boolean"),
        ("no", "Yes", None),
        ("FALSE", "TRUE", "category"),
        ("survived", "died", pd.CategoricalDtype(["survived", "died"], ordered=True)),
    ],
)
@pytest.mark.parametrize("classify", [False, True])
def test_a_binary_outcome_names_its_event(absent, event, dtype, classify):
    learner = {"outcome_model": LogisticRegression()} if classify else {}
    y = coded(absent, event, dtype, EVENT).rename("fate")
    fit, expected = effect(**learner).fit(X, y, A), effect(**learner).fit(X, EVENT, A)
    assert_same(fit, expected)
    assert f"event: fate = {event}" in fit.summary().to_string()
    assert len(fit.predictions_["outcome[1]"].unique()) == len(X)  # chances, not classes
    # New rows in which only the event occurs are coded as the fit's were.
    rows = EVENT == 1
    assert fit.score(X[rows], y[rows], A[rows]) == expected.score(X[rows], EVENT[rows], A[rows])


def test_a_classifier_keeps_the_units_of_a_two_valued_outcome():
    estimand = effect(outcome_model=LogisticRegression())
    unit = estimand.fit(X, EVENT, A).estimate_
    assert estimand.fit(X, 3 + 5 * EVENT, A).estimate_ == pytest.approx(5 * unit)


@pytest.mark.parametrize("learner", [None, LogisticRegression()])
def test_an_outcome_that_is_constant_within_an_arm(learner):
    fit = effect(outcome_model=learner).fit(X, EVENT * A, A)
    assert (fit.predictions_["outcome[0]"] == 0).all()
    assert fit.means_[0].value == 0
    assert fit.estimate_ == pytest.approx(fit.means_[1].value)
    assert 0.5 < fit.estimate_ < 0.9


def spoilt(series, value):
    return pd.Series([value, *series[1:]], dtype=object)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(
            ({"treatment": spoilt(CODINGS["words"], gap)}, "treatment has 1 missing")
            for gap in (None, pd.NA, "", "  ", "nan", "<NA>", "#N/A", "NULL", ".")
        ),
        ({"treatment": pd.array([None, *A[1:]], "Int64")}, "treatment has 1 missing"),
        ({"treatment": pl.Series([None, *A[1:].tolist()])}, "treatment has 1 missing"),
        ({"treatment": np.ma.masked_array(A, np.arange(200) < 3)}, "treatment has 3 missing"),
        ({"treatment": spoilt(A, np.inf)}, "treatment has 1 infinite"),
        ({"treatment": spoilt(coded("no", "Yes"), "yes ")}, "'Yes', 'yes '.*categorical"),
        ({"treatment": spoilt(A, "1")}, "how a number is written"),
        ({"treatment": spoilt(A.astype(str), "1.0")}, "how a number is written"),
        ({"treatment": [f"arm {row % 51}" for row in range(200)]}, "50 levels.*categorical"),
        ({"treatment": np.c_[A, A]}, "treatment must be one column, got 2"),
        ({"y": spoilt(Y, "N/A")}, 'y has 1 missing.*missing="adjust"'),
        ({"y": spoilt(Y, "1,5")}, "y must hold numbers.*'1,5'.*decimal commas"),
        ({"y": spoilt(Y, "1_5")}, "y must hold numbers.*'1_5'"),
        ({"y": coded("survived", "died")}, 'Pass y == "died"'),
        ({"y": spoilt(coded("no", "yes", None, EVENT), "Yes")}, "differ only by case"),
        ({"y": Y + 1j}, "Complex"),
        ({"y": None}, "requires y"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        effect(**UNTOUCHABLE).fit(X, **{"y": Y, "treatment": A, **arguments})


def test_a_numeric_treatment_with_words_in_it_is_refused():
    for value, message in [("NaN", "1 missing"), ("high", "numbers or two levels")]:
        with pytest.raises(ValueError, match=message):
            slope(**UNTOUCHABLE).fit(X, Y, spoilt(X["age"] ** 2, value))


def test_an_unknown_reference_is_refused():
    with pytest.raises(ValueError, match="reference 'none' is not one of the levels 0, 1"):
        effect(reference="none", **UNTOUCHABLE).fit(X, Y, A)


def test_a_categorical_says_that_its_levels_are_meant():
    genotypes = pd.Series(np.resize(["AA", "Aa", "aa"], 200))
    with pytest.raises(ValueError, match="differ only by case"):
        effect(reference="AA").fit(X, Y, genotypes)
    assert effect(reference="AA").fit(X, Y, genotypes.astype("category")).labels_ == ["Aa", "aa"]
    answers = coded("N/A", "asked", "category")
    assert skeif.ConditionalMean().fit(None, Y, answers).labels_ == ["N/A", "asked"]
    doses = pd.Series(np.arange(200) % 60)
    with pytest.raises(NotPathwiseDifferentiableError, match="categorical"):
        skeif.ConditionalMean().fit(None, Y, doses)
    means = skeif.ConditionalMean().fit(None, Y, doses.astype("category")).estimate_
    np.testing.assert_allclose(means, pd.Series(Y).groupby(doses).mean())


def test_the_documented_baseline_words_are_the_real_ones():
    page = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text(encoding="utf-8")
    listed = page.partition("for a space, are")[2].partition("So are")[0]
    assert set(re.findall(r"`(.+?)`", listed)) == BASELINE_WORDS
