"""From a long table to one row per unit."""

import datetime
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from skeif.base import Solution
from skeif.base.long_tables import UNIT_AND_TIME, LongTableEstimand
from skeif.crossfit import Features, Nuisance
from skeif.data.panel import Panel
from skeif.learners import LeastSquares

ROLES = {"unit": "id", "time": "t"}


class LastMean(LongTableEstimand):
    """The mean of the last outcome, with its regression on the first period's covariates."""

    roles: ClassVar = UNIT_AND_TIME

    def prepare(self, long):
        self.panel = Panel.of(long)
        return self.panel.sample(self.panel.wide(long.y)[:, -1], {})

    def nuisances(self, sample):
        return [Nuisance("m", LeastSquares(), sample.y, Features(sample.panel.covariates(0)))]

    def solve(self, sample, predicted):
        return Solution(sample.mean(sample.y))


def table(units=30):
    unit, period = np.divmod(np.arange(3 * units), 3)
    rng = np.random.default_rng(0)
    columns = {"id": [f"u{each:02}" for each in unit], "t": np.array([2, 9, 10])[period]}
    columns |= {"fixed": rng.normal(size=units)[unit], "moving": rng.normal(size=3 * units)}
    return pd.DataFrame({**columns, "y": rng.normal(size=3 * units)})


def panel_of(X, y="y", **roles):
    return Panel.of(LastMean()._read(X, {"y": y, **ROLES, **roles}))


@pytest.mark.parametrize(
    "periods",
    [
        [-1.5, 0, 20],
        pd.to_datetime(["2019-12-01", "2020-01-01", "2020-06-01"]),
        [datetime.date(2020, month, 1) for month in (2, 10, 11)],
        pd.period_range("2020Q3", periods=3, freq="Q"),
        pd.Categorical(["pre", "mid", "end"], ["unused", "pre", "mid", "end"], ordered=True),
    ],
)
def test_shuffled_rows_with_gaps_match_a_pivot(periods):
    plain = table().drop([0, 4, 89]).sample(frac=1, random_state=0)
    data = plain.assign(t=pd.Series(periods).array.take(np.searchsorted([2, 9, 10], plain["t"])))
    panel, expected = panel_of(data), plain.pivot(index="id", columns="t", values="y")
    assert list(panel.units) == list(expected.index)
    assert list(panel.periods) == list(periods)
    np.testing.assert_array_equal(panel.wide(panel.long.y), expected)


@pytest.mark.parametrize("kind", ["pandas", "polars", "pyarrow", "numpy", "sparse"])
def test_covariates_keep_their_container(kind):
    data = table().drop([4]).sample(frac=1, random_state=0)
    X = data[["fixed", "moving"]]
    if kind in ("polars", "pyarrow"):
        library = pytest.importorskip(kind)
        X = getattr(library, "DataFrame" if kind == "polars" else "table")(X.to_dict("list"))
    elif kind != "pandas":
        X = X.to_numpy() if kind == "numpy" else sparse.csr_matrix(X.to_numpy())
    panel = panel_of(X, data["y"].to_numpy(), unit=list(data["id"]), time=data["t"].to_numpy())
    taken = panel.covariates(1)
    assert type(taken) is type(X)
    values = taken.toarray() if kind == "sparse" else np.asarray(taken)
    expected = data[data["t"] == 9].sort_values("id")[["fixed", "moving"]]
    np.testing.assert_array_equal(values[panel.present[:, 1]], expected)
    assert panel.changing == [1]


def test_text_and_missing_covariates_that_never_change():
    data = table().assign(text=lambda d: d["id"].str[-1].where(d["fixed"] > 0))
    data = data.assign(fixed=data["fixed"].where(data["fixed"] > 0), late=data["t"].astype(str))
    assert panel_of(data).changing == [1, 3]


def test_weights_clusters_and_folds_are_by_unit_in_any_order():
    data = table().assign(w=lambda d: np.exp(d["fixed"]), c=lambda d: d["id"].str[-1])
    roles = {**ROLES, "sample_weight": "w", "clusters": "c"}
    fit = LastMean(random_state=0).fit(data, "y", **roles)
    other = LastMean(random_state=0).fit(data.sample(frac=1, random_state=0), "y", **roles)
    last = data[data["t"] == 10]
    assert fit.estimate_ == pytest.approx(np.average(last["y"], weights=last["w"]))
    assert fit.result_.degrees_of_freedom == 9
    assert list(fit.units_) == list(fit.predictions_.index) == list(last["id"])
    pd.testing.assert_frame_equal(fit.predictions_, other.predictions_)
    assert (fit.result_ - other.result_).stderr == pytest.approx(0, abs=1e-12)
    assert np.isfinite(fit.score(data[30:], "y"))


@pytest.mark.filterwarnings("ignore:.*in another order")  # the reversed table, before its refusal
def test_stored_predictions_are_by_unit():
    stored = LastMean().fit(table(), "y", **ROLES).predictions_
    assert LastMean().fit(table(), "y", **ROLES, predictions=stored).predictions_.equals(stored)
    with pytest.raises(ValueError, match="one row for each of the 30 units"):
        LastMean().fit(table(), "y", **ROLES, predictions=stored[::-1])


def test_refusals_name_the_unit_and_the_period():
    data = table()
    with pytest.raises(ValueError, match="more than one row for unit 'u02' in period 9"):
        panel_of(pd.concat([data, data.iloc[[7]]]))
    for role in ("sample_weight", "clusters"):
        values = np.where(data.index == 7, 100, 1 + data.index // 3)
        with pytest.raises(
            ValueError, match=f"{role} must be .* unit 'u02' in period 9 .* period 2"
        ):
            LastMean().fit(data, "y", **ROLES, **{role: values})
    with pytest.raises(ValueError, match="order is not plain"):
        panel_of(data.assign(t=data["t"].astype(str)))
    with pytest.raises(ValueError, match="unit must be one column"):
        panel_of(data, unit=["id", "fixed"])
    with pytest.raises(ValueError, match="share no periods"):
        panel_of(table(600).assign(t=np.arange(1800)))
