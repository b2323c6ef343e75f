"""Against R's `did` 2.5.1, whose numbers for `table` are in did_r.csv.

They come from `att_gt(xformla = ~x, est_method = "dr", bstrap = FALSE)` and `aggte`.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skeif import DifferenceInDifferences
from skeif.learners import LeastSquares, Logistic

OPTIONS = ["design", "controls", "base_period", "anticipation"]
THEIRS = pd.read_csv(Path(__file__).with_name("did_r.csv"))


def table(design):
    """A covariate that changes, and drives both the cohort and the trend."""
    rng, n = np.random.default_rng(0), 500
    x = rng.normal(size=(n, 6)).cumsum(axis=1) / 2
    first = np.where(rng.normal(size=n) > x[:, 0], 0, rng.choice([4, 5, 6], n))[:, None]
    years = np.arange(1, 7)
    gain = (first > 0) * np.maximum(years - first + 1, 0)
    y = (np.sin(x) + rng.normal(size=(n, 6))).cumsum(axis=1) + gain
    columns = {"id": np.arange(n)[:, None], "year": years, "first": first, "x": x, "y": y}
    data = pd.DataFrame({k: np.broadcast_to(v, (n, 6)).ravel() for k, v in columns.items()})
    if design == "sections":
        return data.drop(columns="id")[rng.random(len(data)) < 0.7]
    return data[data["year"] != 4] if design == "skipped" else data


@pytest.mark.parametrize(OPTIONS, THEIRS[OPTIONS].drop_duplicates().to_numpy().tolist())
def test_cells_and_averages_are_those_of_r(design, controls, base_period, anticipation):
    options = {"controls": controls, "base_period": base_period, "anticipation": anticipation}
    theirs = THEIRS[(THEIRS[OPTIONS] == [design, *options.values()]).all(axis=1)]
    did = DifferenceInDifferences(LeastSquares(), Logistic(), cv=1, clip=None, step=1, **options)
    unit = None if design == "sections" else "id"
    did.fit(table(design), "y", unit=unit, time="year", first_treated="first")
    cells, events, means = (theirs[theirs["kind"] == kind] for kind in ("cell", "event", "average"))
    assert did.cells_.labels == list(zip(cells["cohort"], cells["period"], strict=True))
    assert did.by_event_time_.labels == list(events["period"])
    assert_allclose(did.cells_.value, cells["estimate"], atol=1e-6)
    assert_allclose(did.averages_.value, means["estimate"], atol=1e-6)
    # After a skipped year, R averages one cohort's base period, as a zero, with another's cell.
    mixed = (design, base_period) == ("skipped", "universal")
    alike = (events["period"] != -2 - anticipation).to_numpy() | (not mixed)
    assert_allclose(did.by_event_time_.value[alike], events["estimate"][alike], atol=1e-6)
