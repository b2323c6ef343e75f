"""Whether the default learners' intervals cover when their samples are a twentieth of the rows."""

import warnings
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd

import skeif
from benchmarks import store
from benchmarks.defaults.laws import DISTORTED, LAWS

RESULTS = Path(__file__).parent / "coverage.csv"
DRAWS, ROWS, FOLDS = 200, 50_000, 5
SAMPLE = ROWS * (FOLDS - 1) // FOLDS // 20


def one_draw(law: str, draw: int) -> dict[str, float]:
    data = LAWS[law].draw(draw, ROWS)
    with (
        dask.config.set({"scheduler": "synchronous", "skeif.training-rows": SAMPLE}),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        X = da.from_array(data.X, chunks=(ROWS // 2, -1))
        effect = skeif.AverageTreatmentEffect(cv=FOLDS, random_state=draw)
        effect.fit(X, data.y, treatment=data.treatment)
    a, own = data.treatment, np.where(data.treatment, data.treated_mean, data.control_mean)
    weight = a / data.propensity - (1 - a) / (1 - data.propensity)
    oracle = data.treated_mean - data.control_mean + weight * (data.y - own)
    return {
        "error": effect.estimate_ - data.truth,
        "stderr": effect.stderr_,
        "oracle_error": oracle.mean() - data.truth,
        "oracle_stderr": oracle.std() / np.sqrt(ROWS),
        "warned": int(any("not include that bias" in str(each.message) for each in caught)),
    }


def run() -> pd.DataFrame:
    tasks = [{"law": law, "draw": draw} for draw in range(DRAWS) for law in LAWS]
    found = store.run_missing(RESULTS, tasks, one_draw)
    for who in ("", "oracle_"):
        found[f"{who}covers"] = 100 * (found[f"{who}error"].abs() <= 1.96 * found[f"{who}stderr"])
    # The estimate from the true nuisances has the same noise, so the difference shows bias clearly.
    found["bias"] = (found["error"] - found["oracle_error"]) / found["stderr"]
    others = found[~found["law"].isin(DISTORTED)].assign(law="all but the distorted")
    columns = {
        "draws": ("draw", "size"),
        "coverage, %": ("covers", "mean"),
        "oracle, %": ("oracle_covers", "mean"),
        "bias / stderr": ("bias", "mean"),
        "warned of bias": ("warned", "sum"),
    }
    return pd.concat([found, others]).groupby("law", sort=False).agg(**columns).reset_index()
