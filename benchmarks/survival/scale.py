"""Time beside the default average effect, peak memory and bias, up to a million distinct times."""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.store import run_missing
from benchmarks.tables import markdown
from skeif import AverageTreatmentEffect, CumulativeIncidenceEffect, SurvivalEffect
from skeif.datasets.simulation import expectation

RESULTS = Path(__file__).with_name("results") / "scale.csv"
COLUMNS, AT = 10, [0.25, 0.75, 1.5]
RUNS = [(1000, 1), (1000, 2), (10_000, 1), (10_000, 2), (100_000, 1), (100_000, 2), (1_000_000, 1)]


def weibull(x, arm) -> tuple:
    """The event's rate and shape. The shape varies with a covariate, which a grid would blur."""
    return 0.6 * np.exp(0.6 * x["x0"] + 0.5 * np.cos(x["x1"]) - 0.4 * arm), 0.7 + 0.9 * x["x2"]


def survival(level: int, at: float) -> float:
    def given(x):
        rate, shape = weibull(x, level)
        return np.exp(-rate * at**shape)

    return expectation(given)


def draw(rows: int, causes: int) -> pd.DataFrame:
    """Censoring depends on the arm and the covariates, and its hazards cross too."""
    rng = np.random.default_rng(rows)
    x = pd.DataFrame(rng.normal(size=(rows, COLUMNS))).add_prefix("x")
    x["x2"] = 1.0 * (x["x2"] > 0)
    arm = rng.binomial(1, expit(0.5 * x["x0"] - 0.5 * x["x2"]))
    (rate, shape), waits = weibull(x, arm), rng.exponential(size=(3, rows))
    censoring = waits[0] / (0.3 * np.exp(0.5 * np.tanh(x["x0"]) + 0.3 * arm))
    ends = [
        censoring ** (1 / (1.5 - 0.7 * x["x2"])),
        (waits[1] / rate) ** (1 / shape),
        4 * waits[2],
    ]
    ends = np.array(ends[: 1 + causes])
    return x.assign(arm=arm, time=ends.min(axis=0), event=ends.argmin(axis=0))


def timed(estimand, table: pd.DataFrame, **roles) -> float:
    start = time.process_time()
    estimand.fit(table, "time", treatment="arm", **roles)
    return time.process_time() - start


def run(rows: int, causes: int) -> dict:
    """The peak is that of the whole process, so the runs go from small to large."""
    table = draw(rows, causes)
    fit = (SurvivalEffect, CumulativeIncidenceEffect)[causes - 1](at=AT, random_state=0)
    average = AverageTreatmentEffect(random_state=0)
    seconds = [
        (timed(fit, table, event="event"), timed(average, table.drop(columns="event")))
        for _ in range(3 if rows <= 1000 else 1)
    ]
    own, other = np.min(seconds, axis=0)
    errors = fit.means_.value - [survival(*label) for label in fit.means_.labels]
    errors *= 1 if causes == 1 else np.nan
    return {
        "CPU seconds": own,
        "over the average effect": own / other,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "largest error": np.abs(errors).max(),
        "in standard errors": np.abs(errors / fit.means_.stderr).max(),
    }


if __name__ == "__main__":
    argparse.ArgumentParser("python -m benchmarks.survival.scale", description=__doc__).parse_args()
    tasks = [{"rows": rows, "causes": causes} for rows, causes in RUNS]
    print(markdown(run_missing(RESULTS, tasks, run).fillna("")))
