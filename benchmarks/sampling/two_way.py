"""Coverage with 25 by 25 two-way clusters: the default learners, beside DoubleML."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.sampling.surveys import summarised
from benchmarks.store import run_missing
from benchmarks.tables import markdown
from skeif import AverageTreatmentEffect, PartiallyLinearEffect

DRAWS, SIZE = {"skeif": 400, "DoubleML": 200}, 25
WAYS = ["first", "second"]


def grid(seed: int, binary: bool) -> pd.DataFrame:
    """A row for each pair of clusters. Half of each variable's variance is its two clusters'."""
    rng, (first, second) = np.random.default_rng(seed), np.divmod(np.arange(SIZE**2), SIZE)

    def variable() -> np.ndarray:
        shared = rng.normal(size=SIZE)[first] + rng.normal(size=SIZE)[second]
        return shared / 2 + rng.normal(size=SIZE**2) / np.sqrt(2)

    X = pd.DataFrame({f"x{j}": variable() for j in range(5)})
    push = 0.6 * X["x0"] + np.sin(1.5 * X["x1"])
    a = 1 * (0.6 * push + variable() > 0) if binary else push + variable()
    y = a + X["x0"] + np.sin(1.5 * X["x1"]) + 2 * expit(2 * X["x2"]) + variable()
    return X.assign(first=first, second=second, a=a, y=y)


def with_skeif(data: pd.DataFrame, binary: bool, seed: int) -> tuple:
    fit = (AverageTreatmentEffect if binary else PartiallyLinearEffect)(random_state=seed)
    fit.fit(data, "y", "a", clusters=WAYS)
    return fit.estimate_, fit.stderr_, *fit.conf_int(), len(fit.warnings_)


def with_doubleml(data: pd.DataFrame, binary: bool, seed: int) -> tuple:
    import doubleml
    from lightgbm import LGBMClassifier, LGBMRegressor

    np.random.seed(seed)  # noqa: NPY002, its folds come from the global state
    trees = {"n_estimators": 60, "num_leaves": 4, "n_jobs": 1, "verbose": -1}
    table = doubleml.DoubleMLData(data, "y", "a", list(data.filter(like="x")), cluster_cols=WAYS)
    if binary:
        fit = doubleml.DoubleMLIRM(table, LGBMRegressor(**trees), LGBMClassifier(**trees))
    else:
        fit = doubleml.DoubleMLPLR(table, LGBMRegressor(**trees), LGBMRegressor(**trees))
    fit.fit()
    return fit.coef[0], fit.se[0], *fit.confint().iloc[0], 0


def run(draw: int, estimand: str, library: str) -> dict:
    binary, fit = estimand == "average effect", LIBRARIES[library]
    with warnings.catch_warnings(action="ignore"):
        estimate, stderr, lower, upper, warned = fit(grid(draw, binary), binary, draw)
    covered = int(lower <= 1 <= upper)
    return {"error": estimate - 1, "stderr": stderr, "covered": covered, "warned": warned}


LIBRARIES = {"skeif": with_skeif, "DoubleML": with_doubleml}

if __name__ == "__main__":
    for library in sys.argv[1:] or LIBRARIES:
        tasks = [
            {"draw": draw, "estimand": estimand, "library": library}
            for draw in range(DRAWS[library])
            for estimand in ("partially linear", "average effect")
        ]
        path = Path(__file__).with_name(f"two_way_{library.lower()}.csv")
        print(markdown(summarised(run_missing(path, tasks, run), ["estimand", "library"])))
