"""Compare every number with those of R's `did` on its minimum-wage panel.

    python -m benchmarks.did.mpdta --data FOLDER

The folder holds `mpdta.csv.gz`, the data set `mpdta` of the R package `did` (GPL, so not shipped
here), and `mpdta_results.csv`, the output of its `att_gt` and `aggte` with the columns controls,
base_period, anticipation, covariate, kind, cohort, period, estimate and stderr.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.tables import markdown
from skeif import DifferenceInDifferences
from skeif.exceptions import silenced
from skeif.learners import LeastSquares, Logistic

OPTIONS = ["controls", "base_period", "anticipation", "covariate"]
ROLES = {"unit": "countyreal", "time": "year", "first_treated": "first.treat"}


def ours(fit: DifferenceInDifferences, row: pd.Series):
    if row.kind.startswith("average:"):
        return fit.averages_[row.kind.removeprefix("average:")]
    if row.kind == "cell":
        return fit.cells_[row.cohort, row.period]
    return getattr(fit, f"{row.kind}_")[row.cohort if row.kind == "by_cohort" else row.period]


def compare(data: pd.DataFrame, theirs: pd.DataFrame, covariate: bool, **options) -> dict:
    table = data[["lemp", *ROLES.values(), *["lpop"] * int(covariate)]]
    with silenced():  # with anticipation, the first cohort has no base period
        fit = DifferenceInDifferences(LeastSquares(), Logistic(), cv=1, **options)
        fit.fit(table, "lemp", **ROLES)
    is_test = theirs["kind"] == "pretrend_pvalue"
    numbers = theirs[~is_test]
    found = [ours(fit, row) for row in numbers.itertuples()]
    parts = (fit.cells_, fit.by_cohort_, fit.by_period_, fit.by_event_time_, fit.averages_)
    assert sum(len(part.labels) for part in parts) == len(numbers)
    # R divides variances by n, and skeif by n − 1.
    shrink = np.sqrt(1 - 1 / len(fit.units_))
    estimates = np.array([each.value for each in found]) - numbers["estimate"]
    stderrs = shrink * np.array([each.stderr for each in found]) / numbers["stderr"] - 1
    return {
        "numbers": len(numbers),
        "largest gap in estimates": f"{np.abs(estimates).max():.1e}",
        "in standard errors, relative": f"{np.abs(stderrs).max():.1e}",
        "pre-trend p": f"{fit.pretrend_pvalue_:.4f}",
        "R's": f"{theirs['estimate'][is_test].item():.4f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    folder = parser.parse_args().data
    data, results = (pd.read_csv(folder / name) for name in ("mpdta.csv.gz", "mpdta_results.csv"))
    rows = []
    for values, theirs in results.groupby(OPTIONS):
        options = dict(zip(OPTIONS, values, strict=True))
        rows.append(options | compare(data, theirs, **options))
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
