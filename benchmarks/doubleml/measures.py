"""What is measured on each row: agreement, time, and coverage and error."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.stats import norm
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.doubleml.laws import draw
from benchmarks.doubleml.peers import Learners
from benchmarks.doubleml.rows import Row
from benchmarks.real_outcomes.runs import LIGHTGBM
from benchmarks.speed.measuring import interleave

LINEAR = Learners(LinearRegression(), LogisticRegression())
BOOSTED = Learners(LGBMRegressor(**LIGHTGBM), LGBMClassifier(**LIGHTGBM))
AGREEMENT_SIZE, STUDY_SIZE = 2000, 1000
# The learners, the size and the rounds of each timing.
TIMINGS = {
    "linear, 1,000": (LINEAR, 1000, 21),
    "linear, 100,000": (LINEAR, 100_000, 3),
    "LightGBM, 2,000": (BOOSTED, 2000, 7),
}


def agreement(row: Row, learners: Learners = BOOSTED, n: int = AGREEMENT_SIZE) -> dict[str, float]:
    """The largest gap in standard errors, and the ratio of standard errors that is furthest from 1."""
    data, unclipped = draw(row.law, n, 0), Learners(*learners["rc"], clips=False)
    with warnings.catch_warnings(action="ignore"):
        fit = row.fit_ours(data, unclipped, 0, pool=bool(row.pooled))
        if row.pooled:
            held = fit.predictions_.filter(like=row.pooled)
            fit = row.fit_ours(data, unclipped, 0, predictions=held)
        value, stderr = row.fit_theirs(data, unclipped, fit.folds_)
    ours = row.pick(fit)
    ratios = np.ravel(ours.stderr / stderr)
    return {
        "gap": float(np.max(np.abs(ours.value - value) / stderr)),
        "stderr_ratio": float(ratios[np.argmax(np.abs(np.log(ratios)))]),
    }


def timing(row: Row, setting: str) -> dict[str, float]:
    """Median CPU seconds from a table to an estimate and its standard error."""
    learners, n, rounds = TIMINGS[setting]
    if n > row.largest:
        return {"skeif": np.nan, "DoubleML": np.nan}
    data = draw(row.law, n, 0)

    def ours(data: Any) -> float:
        return float(np.max(row.pick(row.fit_ours(data, learners, 0)).stderr))

    def theirs(data: Any) -> float:
        return float(np.max(row.fit_theirs(data, learners)[1]))

    calls = {"skeif": partial(ours, data), "DoubleML": partial(theirs, data)}
    return {name: float(each) for name, each in interleave(calls, rounds)["cpu"].items()}


def one_draw(row: Row, library: str, seed: int) -> list[dict[str, Any]]:
    """Each entry's error and coverage. A fit that fails covers nothing."""
    data = draw(row.law, STUDY_SIZE, seed)
    truth = np.ravel(data.truth)
    try:
        with warnings.catch_warnings(action="ignore"):
            if library == "skeif":
                result = row.pick(row.fit_ours(data, Learners(), seed))
                value, (lower, upper) = result.value, result.conf_int().T
            else:
                value, stderr = row.fit_theirs(data, BOOSTED)
                lower, upper = (value + norm.ppf(each) * stderr for each in (0.025, 0.975))
    except (ValueError, RuntimeError) as error:
        print(f"{library} failed on {row.name}, draw {seed}: {error}")
        value = lower = upper = np.nan
    errors, covered = value - truth, (lower <= truth) & (truth <= upper)
    return [
        {"entry": j, "error": float(errors[j]), "covered": int(covered[j])}
        for j in range(len(truth))
    ]
