"""Coverage in small trials that are adjusted by least squares, with cv=1.

    python -m benchmarks.small.trials

Half of the rows are treated, at random. The outcome is linear in seven normal covariates, and the
effect is 1. In the "hard" law the covariates are skewed, the effect varies with one of them, another
acts through its square, and the noise is skewed and larger among the treated.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import store
from benchmarks.tables import markdown
from skeif import AverageTreatmentEffect, PartiallyLinearEffect
from skeif.exceptions import silenced
from skeif.learners import LeastSquares, Logistic

DRAWS, COVARIATES = 1000, 7
RESULTS = Path(__file__).parent / "results" / "trials.csv"
DESIGNS = [("normal", 50), ("hard", 50), ("normal", 30), ("normal", 100)]


def covers(estimand, X, y, arm, **roles) -> int:
    with silenced():
        lower, upper = estimand.fit(X, y, arm, **roles).conf_int()
    return int(lower <= 1 <= upper)


def run(law: str, rows: int, draw: int) -> dict:
    rng = np.random.default_rng([draw, rows])
    arm = rng.permutation(rows) % 2
    if law == "normal":
        X, noise = rng.standard_normal((rows, COVARIATES)), rng.standard_normal(rows)
    else:
        X = (rng.gamma(4, size=(rows, COVARIATES)) - 4) / 2
        noise = (rng.gamma(4, size=rows) - 4) / 2 * (1 + arm / 2)
        noise += arm * X[:, 0] / 2 + X[:, 1] ** 2 / 4
    data = X, X.sum(axis=1) / 2 + arm + noise, arm
    linear = LeastSquares()
    effect = AverageTreatmentEffect(linear, Logistic(), cv=1)
    return {
        "a model per arm": covers(effect, *data, propensity=0.5),
        "and a fitted propensity": covers(effect, *data),
        "pool=True": covers(effect.set_params(pool=True), *data, propensity=0.5),
        "PartiallyLinearEffect": covers(PartiallyLinearEffect(linear, linear, cv=1), *data),
    }


def main() -> None:
    tasks = ({"law": law, "rows": n, "draw": d} for d in range(DRAWS) for law, n in DESIGNS)
    runs = store.run_missing(RESULTS, tasks, run).drop(columns="draw")
    print(
        markdown(pd.DataFrame(100 * runs.groupby(["law", "rows"], sort=False).mean()).reset_index())
    )


if __name__ == "__main__":
    main()
