"""How each estimand's time and memory grow with ten times the rows, under linear-time learners."""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from benchmarks.coverage.cases import all_cases
from skeif.learners import LeastSquares, Logistic

SIZES = (100_000, 1_000_000)
CLASSIFIERS = {"propensity_model", "missingness_model", "instrument_model", "classifier"}


def _with_linear_learners(estimand):
    estimand = clone(estimand)
    for name in estimand.get_params(deep=False):
        if name.endswith("_model") or name in ("regressor", "classifier"):
            learner = Logistic() if name in CLASSIFIERS else LeastSquares()
            estimand.set_params(**{name: None if name == "density_model" else learner})
    return estimand


def _cost(target, data) -> tuple[float, float]:
    """CPU seconds and peak bytes of a fit with clusters, and its joint band."""
    estimand, clusters = _with_linear_learners(target.estimand), np.arange(len(data.y)) // 2

    def run() -> float:
        start = time.process_time()
        # Idle threads spin, and their time would flatter the ratios.
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            estimand.fit(data.X, data.y, **data.roles, **target.roles, clusters=clusters)
            estimand.conf_int(joint=True)
        return time.process_time() - start

    seconds = run()
    if seconds < 2:  # a short run is noisy, and may have paid for imports
        seconds = min(seconds, run())
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def growth() -> pd.DataFrame:
    rows = {}
    for case in all_cases().values():
        samples = [case.simulate(n, random_state=0) for n in SIZES]
        for target in case.targets:
            if (name := type(target.estimand).__name__) not in rows:
                (small_time, small_peak), (seconds, peak) = (
                    _cost(target, data) for data in samples
                )
                rows[name] = {
                    "time": seconds / small_time,
                    "memory": peak / small_peak,
                    "seconds": seconds,
                }
    return pd.DataFrame(rows).T.rename_axis("estimand").reset_index()
