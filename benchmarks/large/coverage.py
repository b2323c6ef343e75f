"""Whether the default learners' intervals cover when each trains on a twentieth of its rows."""

from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd

import skeif
from benchmarks import store
from benchmarks.defaults.laws import LAWS

RESULTS = Path(__file__).parent / "coverage.csv"
NAMES, DRAWS = ("smooth", "friedman", "thresholds", "eligibility"), 50
ROWS, FOLDS = 50_000, 5
SAMPLE = ROWS * (FOLDS - 1) // FOLDS // 20


def one_draw(law: str, draw: int) -> dict[str, float]:
    data = LAWS[law].draw(draw, ROWS)
    with dask.config.set({"scheduler": "synchronous", "skeif.training-rows": SAMPLE}):
        X = da.from_array(data.X, chunks=(ROWS // 2, -1))
        effect = skeif.AverageTreatmentEffect(cv=FOLDS, random_state=draw)
        effect.fit(X, data.y, treatment=data.treatment)
    a, own = data.treatment, np.where(data.treatment, data.treated_mean, data.control_mean)
    weight = a / data.propensity - (1 - a) / (1 - data.propensity)
    oracle = np.mean(data.treated_mean - data.control_mean + weight * (data.y - own))
    return {
        "error": effect.estimate_ - data.truth,
        "stderr": effect.stderr_,
        "oracle_error": oracle - data.truth,
    }


def run() -> pd.DataFrame:
    tasks = [{"law": law, "draw": draw} for draw in range(DRAWS) for law in NAMES]
    found = store.run_missing(RESULTS, tasks, one_draw)
    found["covered"] = found["error"].abs() <= 1.96 * found["stderr"]
    # The estimate from the true nuisances has the same noise, so the difference shows bias clearly.
    found["bias"] = (found["error"] - found["oracle_error"]) / found["stderr"]
    found = pd.concat([found, found.assign(law="all")])
    columns = {
        "draws": ("draw", "size"),
        "covered": ("covered", "sum"),
        "bias / stderr": ("bias", "mean"),
    }
    return found.groupby("law", sort=False).agg(**columns).reset_index()
