"""How time and memory grow with the number of periods.

    python -m benchmarks.did.growth days
    python -m benchmarks.did.growth sections [--cohorts 4] [--covariates 0]

`days` fits 260 units in 12 cohorts, with no covariates, over 36 and 360 days. `sections` fits
120,000 rows of cross-sections in 120 periods, once, so that no freed memory is reused. Both also
make the event study's table. Set OMP_NUM_THREADS=1 and OPENBLAS_NUM_THREADS=1.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.speed.measuring import interleave
from benchmarks.tables import markdown
from skeif import DifferenceInDifferences
from skeif.learners import LeastSquares, Logistic


def table_of(
    time: np.ndarray, group: np.ndarray, cohorts: int, covariates: int = 0
) -> pd.DataFrame:
    """Cohorts that start at even intervals, one group that never does, and an effect of 1."""
    rng = np.random.default_rng(0)
    starts = np.linspace(0, time.max() + 1, cohorts + 2)[1:-1].round()
    start = np.append(starts, np.nan)[group]
    y = 0.01 * time + 0.1 * group + (time >= start) + rng.normal(size=len(time))
    others = {f"x{j}": rng.normal(size=len(time)) for j in range(covariates)}
    return pd.DataFrame({"y": y, "time": time, "first_treated": start, **others})


def daily(days: int) -> pd.DataFrame:
    unit, time = np.divmod(np.arange(260 * days), days)
    return table_of(time, unit % 13, 12).assign(unit=unit)


def sections(rows: int, periods: int, cohorts: int, covariates: int) -> pd.DataFrame:
    group = np.random.default_rng(1).integers(cohorts + 1, size=rows)
    return table_of(np.arange(rows) % periods, group, cohorts, covariates)


def fit(table: pd.DataFrame) -> float:
    roles = {role: role for role in ("unit", "time", "first_treated") if role in table}
    did = DifferenceInDifferences(LeastSquares(), Logistic(), random_state=0)
    did.fit(table, "y", **roles).by_event_time_.summary()
    return did.estimate_


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["days", "sections"])
    parser.add_argument("--cohorts", type=int, default=4)
    parser.add_argument("--covariates", type=int, default=0)
    options = parser.parse_args()
    interleave({"so that no import is timed": partial(fit, sections(900, 3, 1, 1))}, 1)
    if options.part == "days":
        found = interleave({f"{days} days": partial(fit, daily(days)) for days in (36, 360)}, 3)
        found = found.drop(columns="megabytes").assign(growth=found["cpu"] / found["cpu"].iloc[0])
    else:
        table = sections(120_000, 120, options.cohorts, options.covariates)
        found = interleave({"120,000 rows": partial(fit, table)}, 1)
    print(markdown(found.drop(columns="seconds").reset_index()))


if __name__ == "__main__":
    main()
