"""Tables from the stored rows. A cell is one table under one design at one size."""

import numpy as np
import pandas as pd

from benchmarks.defaults.runs import WARNINGS
from benchmarks.real_outcomes.sources import SOURCES
from benchmarks.tables import markdown

CELL = ["table", "design", "rows"]
# A cell is biased if its mean estimate is this many standard errors, and unbiased below the second.
BIASED, UNBIASED = 1.0, 0.5


def _geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def _cells(skeif: pd.DataFrame, doubleml: pd.DataFrame) -> pd.DataFrame:
    both = skeif.merge(doubleml, on=[*CELL, "number"], suffixes=("", "_peer"))
    errors = ["estimate", "true_estimate", "estimate_peer"]
    cells = both.assign(**(both[errors] ** 2)).groupby(CELL, sort=False).mean()
    return cells.assign(
        ratio=np.sqrt(cells["estimate"] / cells["estimate_peer"]),
        true_ratio=np.sqrt(cells["true_estimate"] / cells["estimate_peer"]),
    )


def _summary(cells: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    groups = cells.groupby(by, sort=False)
    columns = {
        "RMSE over DoubleML's": groups["ratio"].agg(_geometric_mean).map("{:.2f}".format),
        "with the true propensity": groups["true_ratio"].agg(_geometric_mean).map("{:.2f}".format),
        "coverage, %": 100 * groups["covered"].mean(),
        "DoubleML's, %": 100 * groups["covered_peer"].mean(),
    }
    return pd.DataFrame(columns).reset_index()


def _warnings(skeif: pd.DataFrame) -> pd.DataFrame:
    cells = skeif.groupby(CELL)
    bias = cells["estimate"].transform("mean").abs() / cells["stderr"].transform("mean")
    warned = skeif[list(WARNINGS)].assign(either=skeif[list(WARNINGS)].max(axis=1))
    kinds = {
        f"bias under {UNBIASED} standard errors": bias < UNBIASED,
        f"bias over {BIASED:g} standard error": bias > BIASED,
        "interval covered": skeif["covered"] == 1,
        "interval missed": skeif["covered"] == 0,
    }
    rows = [
        {"fits": kind, "count": mask.sum(), **(100 * warned[mask].mean()).add_suffix(", %")}
        for kind, mask in kinds.items()
    ]
    return pd.DataFrame(rows)


def print_tables(skeif: pd.DataFrame, doubleml: pd.DataFrame) -> None:
    cells = _cells(skeif, doubleml)
    by_table = _summary(cells, ["table"])
    by_table.insert(1, "outcome", [SOURCES[name].kind for name in by_table["table"]])
    for table in _summary(cells, ["rows", "design"]), by_table, _warnings(skeif):
        print(markdown(table), end="\n\n")
    print(
        f"RMSE over DoubleML's, geometric mean of the cells: {_geometric_mean(cells['ratio']):.3f}"
    )
    print(f"The same with the true propensity: {_geometric_mean(cells['true_ratio']):.3f}")
    print(f"The largest of a cell: {cells['ratio'].max():.2f}, {cells['ratio'].idxmax()}")
    print(f"The lowest coverage: {cells['covered'].min():.0%}, {cells['covered'].idxmin()}")
    print(f"CPU time over DoubleML's: {cells['seconds'].sum() / cells['seconds_peer'].sum():.2f}")
