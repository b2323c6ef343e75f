"""Rows that a join repeated, and rows that agree by coincidence."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.dummy import DummyRegressor

from skeif import Mean, PartiallyLinearEffect, bootstrap
from skeif.exceptions import SkeifWarning


def people(kind, count=400):
    rng = np.random.default_rng(0)
    age, sex, a = rng.integers(20, 80, count), *rng.integers(2, size=(2, count))
    table = pd.DataFrame(
        {"age": age, "sex": sex, "a": a, "y": a + age / 20 + rng.normal(size=count)}
    )
    if kind != "coarse covariates":
        table["income"] = rng.lognormal(size=count)
    return table.assign(y=table.y > 3) if kind == "binary outcome" else table


def estimand():
    return PartiallyLinearEffect(DummyRegressor(), DummyRegressor(), cv=2, random_state=0)


def fit(table, **roles):
    return estimand().fit(table, "y", treatment="a", **roles)


def joined(table, copies):
    rows = np.repeat(np.arange(len(table)), copies)
    return table.iloc[np.random.default_rng(1).permutation(rows)].reset_index(names="person")


KINDS = ["measurements", "binary outcome", "coarse covariates"]
COPIES = {
    "twice": lambda count: 2,
    "thirty times": lambda count: 30,
    "a fifth of the rows": lambda count: 1 + (np.arange(count) % 5 == 0),
    "any number": lambda count: np.random.default_rng(2).geometric(0.4, count),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("copies", COPIES)
def test_repeated_rows_are_counted(kind, copies):
    table = joined(people(kind), COPIES[copies](400))
    with pytest.warns(SkeifWarning, match=f"^{len(table) - 400:,} of {len(table):,} rows repeat"):
        fit(table.drop(columns="person"))
    fit(table, clusters="person")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("extra", [["visit"], ["visit", "bill"]])
def test_the_columns_that_the_join_added_are_named(kind, extra):
    table = joined(people(kind), 3)
    added = {"visit": table.groupby("person").cumcount(), "bill": np.sin(np.arange(1200))}
    table = table.drop(columns="person").assign(**{name: added[name] for name in extra})
    with pytest.warns(SkeifWarning, match=f"800 of 1,200 .* except {', '.join(map(repr, extra))},"):
        fit(table)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_long_table_is_searched_in_slices(kind):
    table = joined(people(kind, 20_000), COPIES["a fifth of the rows"](20_000))
    with pytest.warns(SkeifWarning, match="4,000 of 24,000 .* except 'bill'"):
        fit(table.drop(columns="person").assign(bill=np.sin(np.arange(24_000))))


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, pl.from_pandas])
def test_any_container_is_searched(container):
    table = joined(people("binary outcome"), 2)
    with pytest.warns(SkeifWarning, match="400 of 800 rows repeat"):
        estimand().fit(container(table[["age", "income"]]), table.y, table.a)


def test_copies_in_different_clusters_are_named():
    table = joined(people("measurements"), 2).drop(columns="person")
    with pytest.warns(SkeifWarning, match="repeat an earlier row of another cluster"):
        fit(table, clusters=np.arange(800) // 4)


@pytest.mark.parametrize("copies", ["twice", "a fifth of the rows"])
def test_an_estimand_without_covariates_is_checked(copies):
    y = joined(people("measurements"), COPIES[copies](400)).y
    with pytest.warns(SkeifWarning, match="rows repeat"):
        Mean().fit(None, y)


@pytest.mark.parametrize("count", [60, 500, 12_000])
@pytest.mark.parametrize("outcome", ["binary", "count", "heaped", "noiseless"])
def test_discrete_tables_repeat_by_coincidence(count, outcome):
    rng = np.random.default_rng(count)
    age, school, a = rng.integers(20, 60, count), rng.poisson(3, count), rng.integers(2, size=count)
    wage = rng.lognormal(3 + age / 50, 0.3)
    y = {
        "binary": rng.random(count) < age / 100,
        "count": rng.poisson(school + 1),
        "heaped": np.log(np.where(rng.random(count) < 0.6, wage.round(-1) + 1, wage)),
        "noiseless": (age // 10) * (a + 1) + (school > 2),
    }[outcome]
    table = pd.DataFrame({"age": age, "square": age**2, "school": school, "a": a, "y": y})
    for columns in (["age", "square", "school"], ["school"]):
        fit(table[[*columns, "a", "y"]])
    Mean().fit(None, y)


@pytest.mark.parametrize("replicates", [2, 3])
def test_a_replicated_design_is_no_join(replicates):
    cells = list(itertools.product(range(6), range(6), range(5), range(2))) * replicates
    table = pd.DataFrame(cells, columns=["heat", "time", "batch", "a"])
    fit(table.assign(y=np.random.default_rng(0).random(len(table)) < 0.1 + table.heat / 20))


def test_the_bootstrap_repeats_rows_on_purpose():
    bootstrap(estimand(), people("measurements"), "y", treatment="a", n_resamples=3, random_state=0)


def test_one_common_count_among_many_is_coincidence():
    """As with the reading scores of Project STAR, where 11 pairs of score and arm occur 35 times."""
    often = np.full(40, 3)
    often[35:37] = 11, 0
    counts = np.repeat(np.arange(40), often)
    y = np.repeat(np.arange(len(counts), dtype=float), counts)
    assert not Mean().fit(None, y).warnings_
