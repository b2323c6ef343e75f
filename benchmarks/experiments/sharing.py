"""The time of one MultiOutcome against that of its single fits, and the level of a ratio metric.

Run `python -m benchmarks.experiments.sharing time` or `python -m benchmarks.experiments.sharing level`.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.store import run_missing
from skeif import AverageTreatmentEffect, MultiOutcome
from skeif.learners import LeastSquares, Logistic

HERE = Path(__file__).parent
ROWS, COVARIATES, METRICS, RUNS = 300_000, 20, 30, 3
USERS, DRAWS = 2000, 500


def effect(seed: int, contrast: str = "difference") -> AverageTreatmentEffect:
    return AverageTreatmentEffect(
        LeastSquares(), Logistic(), contrast=contrast, random_state=seed, verbose=False
    )


def seconds(propensity: str, run: int) -> dict[str, float]:
    """Processor time for the same metrics, a third of them binary, together and one by one."""
    rng = np.random.default_rng(run)
    X = pd.DataFrame(rng.normal(size=(ROWS, COVARIATES))).add_prefix("x")
    X["arm"] = rng.integers(2, size=ROWS)
    y = {f"m{j}": X[f"x{j % COVARIATES}"] + rng.normal(size=ROWS) for j in range(METRICS)}
    y |= {name: y[name] > 0 for name in list(y)[::3]}
    roles = {"treatment": "arm", "propensity": 0.5 if propensity == "known" else None}
    effect(run).fit(X, y["m0"], **roles)  # so that neither side pays for imports
    start = time.process_time()
    singles = [effect(run).fit(X, each, **roles).estimate_ for each in y.values()]
    middle = time.process_time()
    joint = MultiOutcome(effect(run)).fit(X, y, **roles)
    together, apart = time.process_time() - middle, middle - start
    gap = np.max(np.abs(joint.estimate_ - singles) / joint.stderr_)
    return {"together": together, "apart": apart, "ratio": together / apart, "gap": float(gap)}


def pvalues(unit: str, treated: int, draw: int) -> dict[str, float]:
    """A test that raises views by 30%, and leaves every user's clicks per view alone."""
    rng = np.random.default_rng([treated, draw])
    before, arm = rng.normal(size=USERS), rng.binomial(1, treated / 100, USERS)
    views = 1 + rng.poisson(
        1.3**arm * np.exp(1.2 + 0.4 * before + rng.normal(0, 0.5, USERS)) + 0.3 * arm
    )
    rate = 1 / (1 + np.exp(1.5 - 0.6 * before - rng.normal(0, 0.5, USERS)))
    table = pd.DataFrame({"before": before, "arm": arm, "views": views})
    table["clicks"] = rng.binomial(views, rate)
    roles: dict[str, object] = {"treatment": "arm", "propensity": treated / 100}
    if unit == "cluster":
        table = table.loc[table.index.repeat(views)].reset_index(names="user")
        table = table.assign(clicks=table.groupby("user").cumcount() < table["clicks"], views=1)
        roles["clusters"] = "user"
    fit = effect(draw, "lift").fit(table, "clicks", denominator="views", **roles)
    return {"lift": fit.estimate_, "stderr": fit.stderr_, "pvalue": fit.pvalue_}


def main(part: str) -> None:
    if part == "time":
        tasks = [{"propensity": p, "run": run} for run in range(RUNS) for p in ("learned", "known")]
        print(run_missing(HERE / "sharing.csv", tasks, seconds).groupby("propensity").median())
        return
    designs = [("row", 50), ("cluster", 50), ("cluster", 20)]
    tasks = [{"unit": u, "treated": t, "draw": draw} for draw in range(DRAWS) for u, t in designs]
    found = run_missing(HERE / "ratio_level.csv", tasks, pvalues)
    groups = found.assign(rejected=found["pvalue"] < 0.05).groupby(["unit", "treated"])
    print(groups[["rejected", "lift", "stderr"]].mean().assign(spread=groups["lift"].std()))


if __name__ == "__main__":
    main(sys.argv[1])
