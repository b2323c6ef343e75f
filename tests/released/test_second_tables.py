"""A table of predictions that the second release wrote gives its results, in every family."""

import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skeif import DifferenceInDifferences
from skeif.exceptions import SkeifWarning
from skeif.nuisances import group_means
from tests.released.cases import TABLES, numbers, stored, study
from tests.released.second_cases import NAMED, SECOND, table

CASES, RELEASED = TABLES | NAMED, stored("second/results")
ATTRIBUTES = stored("second/attributes")

# The tables are small, and what a fit says of them is tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore::skeif.exceptions.SkeifWarning")


def saved(name):
    return pd.read_parquet(SECOND / f"{name}.parquet")


def through_csv(frame):
    header = list(range(frame.columns.nlevels))
    return pd.read_csv(io.StringIO(frame.to_csv()), header=header, index_col=0)


@pytest.mark.parametrize("form", [lambda frame: frame, through_csv], ids=["parquet", "csv"])
@pytest.mark.parametrize("name", CASES)
def test_a_saved_table_gives_its_results_with_no_fit(name, form, monkeypatch):
    if name in ("arm_cdf", "incidence"):  # few events now move an interval: see tests/inference
        monkeypatch.setattr(group_means, "are_few", lambda *_: False)
    fit = CASES[name].fit(predictions=form(saved(name)))
    assert fit.models_ == {}
    assert not [each for each in fit.warnings_ if "of predictions" in str(each)]
    assert not [each for each in ATTRIBUTES[name] if not hasattr(fit, each)]
    for key, released in RELEASED[name].items():
        if (name, key) == ("did_anticipation", "pretrend_pvalue_"):
            continue  # the release wrongly tested the cells in which units may already react
        if key not in ("predict", "effects_"):  # from the effect model, which no table holds
            assert_allclose(numbers(fit)[key], released, rtol=1e-6, atol=1e-6, err_msg=key)


def test_saved_checksums_still_tell_which_data_were_fitted():
    with pytest.warns(SkeifWarning, match="another outcome"):
        TABLES["effect"].fit(predictions=saved("effect"), y=study()["response"])
    squared = table("panel").assign(y=lambda each: each["y"] ** 2)
    with pytest.warns(SkeifWarning, match="another outcome"):
        DifferenceInDifferences().fit(squared, **NAMED["did"].roles, predictions=saved("did"))
