"""Missing values in disguise are never taken for values in silence."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import skeif
from skeif.data import Role
from skeif.exceptions import SkeifWarning
from tests.common.cases import assert_same, draw, effect, slope
from tests.common.learners import UNTOUCHABLE
from tests.data.reading import read_sample

STUDY = draw()
X, Y, A = STUDY.X, STUDY.y, STUDY.roles["treatment"]
ROWS = np.arange(200)
GAPS = ROWS % 20 == 3
EVENT = 1 * (Y > 0)


def with_stata_objects(values):
    file = io.BytesIO()
    pd.DataFrame({"v": np.where(GAPS, np.nan, values)}).to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)["v"]


def with_cell(cell, dtype=object):
    return lambda values: pd.Series(
        [cell if gap else value for gap, value in zip(GAPS, values.tolist(), strict=True)],
        dtype=dtype,
    )


CODES = {
    "objects": with_stata_objects,
    "double": with_cell(2.0**1023, float),
    "rounded double": with_cell(8.988e307, float),
    "float": with_cell(2.0**127, "float32"),
    "long": with_cell(2147483621, "int32"),
    "extended long": with_cell(2147483622, "Int64"),
    "long as a category": with_cell(2147483621, "category"),
    "long as an object": with_cell(2147483647),
    "spss": with_cell(-np.finfo(float).max, float),
}
LABELS = {
    "refused": with_cell("Refused", "category"),
    "numbered": with_cell("-8. Don't know"),
    "dot and letter": with_cell(".a"),
    "spreadsheet": with_cell("#DIV/0!"),
    "letter": with_cell("b"),
}


@pytest.mark.parametrize("form", CODES)
@pytest.mark.parametrize("role", ["y", "treatment", "sample_weight", "clusters"])
def test_codes_are_refused_in_every_role(form, role):
    given = {"y": EVENT, "treatment": A, "sample_weight": 1 + ROWS % 2, "clusters": ROWS // 2}
    given[role] = CODES[form](given[role])
    for estimand in (effect, slope):
        with pytest.raises(ValueError, match=rf"{role} has 10 missing \(written as the code"):
            estimand(**UNTOUCHABLE).fit(X, **given)


@pytest.mark.parametrize("form", CODES | LABELS)
def test_a_missing_outcome_can_be_adjusted_for(form):
    y = (CODES | LABELS)[form](ROWS % 7)
    before = y.copy()
    expected = effect(missing="adjust").fit(X, np.where(GAPS, np.nan, ROWS % 7), A)
    assert_same(effect(missing="adjust").fit(X, y, A), expected)
    assert y.astype(str).equals(before.astype(str))


def test_no_answer_beside_yes_and_no():
    def answers(codes):
        labels = ["Yes", "No", "Don't know"]
        return pd.Categorical.from_codes(np.where(GAPS, 2, 1 - codes), labels, ordered=True)

    with pytest.raises(ValueError, match=r"y has 10 missing.*Don't know.*adjust"):
        effect(**UNTOUCHABLE).fit(X, answers(EVENT), A)
    fit = effect(missing="adjust").fit(X, answers(EVENT), A)
    assert_same(fit, effect(missing="adjust").fit(X, np.where(GAPS, np.nan, EVENT), A))
    with pytest.raises(ValueError, match=r"treatment has 10 missing.*Don't know"):
        slope(**UNTOUCHABLE).fit(X, Y, answers(A))
    with pytest.warns(SkeifWarning, match="Don't know.*look like missing answers"):
        sample = read_sample(None, {"y": Y, "arm": answers(A)}, {"arm": Role("levels")})
    assert sample["arm"].levels[sample["arm"].reference] == "No"


@pytest.mark.parametrize("form", LABELS)
@pytest.mark.parametrize("kind", ["levels", "columns", "labels"])
def test_a_level_that_is_no_answer_is_named(form, kind):
    with pytest.warns(SkeifWarning, match="role has the level.*look like missing answers"):
        read_sample(None, {"y": Y, "role": LABELS[form](A)}, {"role": Role(kind)})


def test_words_and_numbers_that_only_resemble_gaps_are_values():
    offer = pd.Categorical.from_codes(EVENT, ["Refused", "Accepted"], ordered=True)
    assert_same(effect().fit(X, offer, A), effect().fit(X, EVENT, A))
    large = 2147483647 - ROWS * 1000
    assert skeif.Mean().fit(None, large, clusters=large).estimate_ == pytest.approx(large.mean())
    for labels in (["a", "b", "c"], ["public", "private", "unknown"]):
        assert len(skeif.ConditionalMean().fit(None, Y, np.resize(labels, 200)).labels_) == 3
    skeif.Mean().fit(None, (ROWS % 110).astype("int8"), clusters=ROWS % 110)


@pytest.mark.parametrize(("dtype", "code"), [("int8", 101), ("int16", 32742)])
def test_a_small_code_far_from_the_rest_is_named(dtype, code):
    with pytest.warns(SkeifWarning, match=f"y holds {code} .*Stata's codes"):
        skeif.Mean().fit(None, with_cell(code, dtype)(EVENT))


@pytest.mark.parametrize("form", ["objects", "double", "float", "long"])
def test_a_code_among_the_covariates_is_named(form):
    table = X.assign(wage=CODES[form](ROWS % 9))
    containers = [table, table.to_numpy()]
    if form != "objects":
        containers.append(pl.DataFrame(table.to_dict("list")).with_columns(word=pl.lit("a")))
    for container in containers:
        with pytest.warns(SkeifWarning, match="('wage'|3) of X holds the code .* in 10 row"):
            read_sample(container, {"y": Y}, {})


def test_a_constant_event_keeps_its_meaning():
    role = {"event": Role("number", may_be_constant=True)}
    always = pd.Categorical(["Yes"] * 200, ["Yes", "No", "Refused"], ordered=True)
    assert (read_sample(None, {"y": Y, "event": always}, role)["event"].values == 1).all()
    with pytest.raises(ValueError, match="only 'dead', which could count as 0 or as 1"):
        read_sample(None, {"y": Y, "event": ["dead"] * 200}, role)
