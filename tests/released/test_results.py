"""Seeded fits give the released numbers, and released tables of predictions still load."""

import warnings

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skeif.design import variance
from skeif.exceptions import SkeifWarning
from skeif.nuisances import group_means
from tests.released.cases import (
    FILES,
    MOSTLY_ZERO,
    RESULTS,
    TABLES,
    fit_mostly_zero,
    numbers,
    stored,
    study,
)

RELEASED, ATTRIBUTES = stored("results"), stored("attributes")

# The study is small, and what a fit says of it is tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore::skeif.exceptions.SkeifWarning")


def assert_released(fit, name, keys):
    found = numbers(fit)
    for key in keys:
        assert_allclose(found[key], RELEASED[name][key], rtol=1e-6, atol=1e-6, err_msg=key)


def read_table(name):
    header = [0, 1] if name.endswith("_repeated") else 0
    path = FILES / f"predictions_{name}.csv"
    return pd.read_csv(path, header=header, index_col=0, float_precision="round_trip")


@pytest.mark.parametrize("name", sorted({*RESULTS, *RELEASED}))
def test_a_seeded_fit_gives_the_released_numbers(name, monkeypatch):
    # Skewed influence values and few events now move an interval, which tests/inference checks.
    monkeypatch.setattr(group_means, "are_few", lambda *_: False)
    monkeypatch.setattr(variance, "FEWEST_FOR_SKEW", float("inf"))
    fit = RESULTS[name].fit()
    # The importance is now measured on all rows. Its released tables keep their estimates, below.
    assert_released(fit, name, ["plug_in_"] if name.startswith("importance") else RELEASED[name])
    assert not [each for each in ATTRIBUTES.get(name, []) if not hasattr(fit, each)]


@pytest.mark.parametrize("random_state", [0, 1], ids=["same_folds", "other_folds"])
@pytest.mark.parametrize("name", TABLES)
def test_a_released_table_gives_its_estimate(name, random_state):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*predictions", SkeifWarning)
        fit = TABLES[name].but(random_state=random_state).fit(predictions=read_table(name))
    assert_released(fit, name, ["estimate_", "stderr_", "plug_in_"])
    assert fit.models_ == {}


@pytest.mark.parametrize("name", MOSTLY_ZERO)
def test_a_released_table_of_a_mostly_zero_dose_gives_its_estimate(name):
    fit, released = fit_mostly_zero(name, read_table(name)), stored("mostly_zero")[name]
    assert fit.models_ == {}
    for key in ("estimate_", "stderr_"):
        assert_allclose(numbers(fit)[key], released[key], rtol=1e-6, atol=1e-6)


def test_the_tables_hold_the_columns_that_mark_folds():
    assert "half" in read_table("importance")
    assert "has_rule" in read_table("rule")


def test_released_attrs_still_tell_which_outcome_was_fitted():
    table = read_table("effect")
    table.attrs = stored("attrs")["effect"]
    with warnings.catch_warnings():
        warnings.simplefilter("error", SkeifWarning)
        assert_released(TABLES["effect"].fit(predictions=table), "effect", ["estimate_", "stderr_"])
    with pytest.warns(SkeifWarning, match="another outcome"):
        TABLES["effect"].fit(predictions=table, y=study()["response"])
