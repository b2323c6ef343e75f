"""What a `Role` can ask for: labels, gaps and constants."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression

from skeif.base import CrossFitEstimand, Solution
from skeif.crossfit import Features, Nuisance
from skeif.data import Role
from tests.data.reading import read_sample

ROWS = np.arange(120)
Y = np.sin(ROWS)
TABLE = pd.DataFrame(
    {"x": np.cos(3.0 * ROWS), "store": [f"s{row // 2}" for row in ROWS], "year": 2000 + ROWS % 3}
)
GROUPS = {"groups": Role("labels")}


def read(role, value, X=None, like=None, **more):
    return read_sample(X, {"y": Y, "groups": value, **more}, {"groups": role}, like=like)


def decoded(variable):
    return [variable.levels[code] for code in variable.values]


@pytest.mark.parametrize(
    "given",
    [
        ["store", "year"],
        TABLE[["store", "year"]],
        TABLE[["store", "year"]].to_numpy(),
        TABLE[["store", "year"]].astype("category"),
        pl.DataFrame(TABLE[["store", "year"]].to_dict("list")),
    ],
)
def test_labels_come_by_name_or_as_columns(given):
    store, year = read(Role("labels"), given, TABLE).variables["groups"]
    assert (decoded(store), decoded(year)) == (TABLE["store"].tolist(), TABLE["year"].tolist())
    assert (len(store.levels), store.values.min(), store.values.max()) == (60, 0, 59)


def test_named_labels_leave_the_covariates_and_may_be_the_clusters():
    sample = read(Role("labels"), ["store", "year"], TABLE, clusters="store")
    assert list(sample.X.columns) == ["x"]
    np.testing.assert_array_equal(sample.clusters, ROWS // 2)


def test_long_identifiers_stay_apart():
    ids = np.array([[2**62 + row, 0] for row in ROWS.tolist()], dtype=object)
    first, constant = read(Role("labels"), ids).variables["groups"]
    assert (len(first.levels), len(constant.levels)) == (120, 1)


def test_new_rows_keep_the_old_codes_and_add_to_them():
    fit = read(Role("labels"), np.resize(["b", "a"], 120))
    new = read(Role("labels"), np.resize(["c", "a", "d"], 120), like=fit.schema)["groups"]
    assert new.levels == ("b", "a", "c", "d")
    assert new.values[:3].tolist() == [2, 1, 3]


@pytest.mark.parametrize(
    ("first", "message"),
    [(None, "1 missing"), (" ", "1 missing"), ("7 ", "only by spaces"), (7, "or by type")],
)
def test_untidy_labels_are_refused(first, message):
    with pytest.raises(ValueError, match=f"groups has.*{message}"):
        read(Role("labels"), [first, *map(str, ROWS[1:] % 10)])


@pytest.mark.parametrize("kind", ["labels", "levels"])
@pytest.mark.parametrize(
    "twin", ["São\u00a0Paulo", "São  Paulo", "São\tPaulo", "Sa\u0303o Paulo", "\ufeffSão Paulo"]
)
def test_labels_that_look_the_same_are_refused(kind, twin):
    with pytest.raises(ValueError, match="differ only by"):
        read(Role(kind), ["São Paulo", "Lima", twin] * 40)


def test_an_untidy_file_gets_its_cause_named():
    with pytest.raises(TypeError, match=r"sample_weight must hold numbers.*'about 2'"):
        read(Role("labels"), ROWS, sample_weight=["1.5", "about 2"] * 60)
    with pytest.raises(ValueError, match="read the file with sep=';'"):
        read(Role("labels"), "store", pd.DataFrame({"x;store;year": ROWS}))


@pytest.mark.parametrize(
    ("kind", "cells", "expected"),
    [
        ("labels", ["b", None, "a", ""], [0, -1, 1, -1]),
        ("levels", ["yes", None, "no", "N/A"], [1, -1, 0, -1]),
        ("levels", [2.0, np.nan, 1.0, 1.0], [1, -1, 0, 0]),
        ("number", ["yes", None, "no", "no"], [1, np.nan, 0, 0]),
        ("number", [2.5, None, 1, 4], [2.5, np.nan, 1, 4]),
        ("columns", ["b", None, "a", "c"], [1, -1, 0, 2]),
    ],
)
def test_gaps_are_kept_only_where_the_role_allows(kind, cells, expected):
    variable = read(Role(kind, may_have_gaps=True), cells * 30)["groups"]
    np.testing.assert_array_equal(variable.values, expected * 30)
    np.testing.assert_array_equal(variable.observed, np.array(expected * 30) >= 0)
    with pytest.raises(ValueError, match=r"groups has \d+ missing"):
        read(Role(kind), cells * 30)


@pytest.mark.parametrize("kind", ["levels", "number", "columns"])
def test_a_constant_is_kept_only_where_the_role_allows(kind):
    assert np.ptp(read(Role(kind, may_be_constant=True), np.ones(120))["groups"].values) == 0
    with pytest.raises(ValueError, match="only one level"):
        read(Role(kind, may_have_gaps=True), np.resize([1, np.nan], 120))


def test_any_role_may_have_a_reference_and_known_probabilities():
    roles = {"offer": Role("levels", reference="b"), "odds": Role("chance", of="offer")}
    offer = np.resize(["a", "b", "b", "b"], 120)
    sample = read_sample(None, {"y": Y, "offer": offer, "odds": 0.25}, roles)
    assert sample["offer"].levels == ("b", "a")
    assert [each[0] for each in sample.probabilities["offer"]] == [0.75, 0.25]


class Grouped(CrossFitEstimand):
    outcome_model: Any = None
    roles: ClassVar = GROUPS

    def nuisances(self, sample):
        return [Nuisance("outcome", self.outcome_model, sample.y, Features(sample.X))]

    def solve(self, sample, predicted):
        return Solution(sample.mean(sample.y - predicted["outcome"]))


def test_a_covariate_that_is_constant_within_groups_is_no_copy_of_them():
    table = TABLE[["x", "store"]].assign(size=np.cos(ROWS // 2))
    fit = Grouped(LinearRegression(), random_state=0).fit(table, Y, groups="store")
    assert fit.named_columns_ == ["store"]
    assert fit.score(table.assign(store="new"), Y) == fit.score(table, Y)
