"""The level, power and coverage of VariableImportance, and how much it moves with the seed."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesRegressor

from benchmarks.store import run_missing
from benchmarks.tables import markdown
from skeif import VariableImportance
from skeif.learners import LeastSquares

DRAWS, ROWS, SEEDS = 400, 500, 10
# Each column's coefficient. With noise of variance 1, least squares gives t of about 0, 5 and 10.
COLUMNS = {"useless": 0.0, "weak": 5 / ROWS**0.5, "clear": 10 / ROWS**0.5}
LEARNERS = {
    "default": None,
    "least squares": LeastSquares(),
    "forest": ExtraTreesRegressor(15, min_samples_leaf=5),
}


def run(draw: int, learner: str) -> list[dict]:
    rng = np.random.default_rng(draw)
    X = pd.DataFrame(rng.normal(size=(ROWS, 4)), columns=["strong", *COLUMNS])
    X["useless"] += X["strong"]  # it predicts the outcome, but adds nothing
    y = 2 * X["strong"] + X[list(COLUMNS)] @ pd.Series(COLUMNS) + rng.normal(size=ROWS)
    truth = np.square(list(COLUMNS.values()))
    truth /= 5 + truth.sum()
    fit = VariableImportance(LEARNERS[learner], features=list(COLUMNS), random_state=draw)
    with warnings.catch_warnings(action="ignore"):
        lower, upper = fit.fit(X, y).conf_int().T
    covered = (lower <= truth) & (truth <= upper)
    return [
        {"column": name, "rejected": int(fit.pvalue_[j] < 0.05), "covered": int(covered[j])}
        for j, name in enumerate(COLUMNS)
    ]


def simulation() -> pd.DataFrame:
    tasks = [{"draw": draw, "learner": name} for draw in range(DRAWS) for name in LEARNERS]
    results = run_missing(Path(__file__).with_suffix(".csv"), tasks, run)
    shares = results.groupby(["learner", "column"], sort=False)[["rejected", "covered"]].mean()
    return (100 * shares).add_suffix(", %").reset_index()


def seeds() -> pd.DataFrame:
    from causaldata import close_college

    wages = close_college.load_pandas().data.dropna()
    fits = [VariableImportance(random_state=seed).fit(wages, "lwage") for seed in range(SEEDS)]
    estimates, errors = (
        np.array([getattr(f, name) for f in fits]) for name in ("estimate_", "stderr_")
    )
    columns = {
        "column": fits[0].labels_,
        "importance": estimates.mean(axis=0),
        "largest p-value": np.max([fit.pvalue_ for fit in fits], axis=0),
        "spread over seeds, in standard errors": estimates.std(axis=0, ddof=1)
        / errors.mean(axis=0),
    }
    return pd.DataFrame(columns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.importance", description=__doc__)
    parser.add_argument("part", choices=["simulation", "seeds"])
    print(markdown(simulation() if parser.parse_args().part == "simulation" else seeds()))
