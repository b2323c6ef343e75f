"""Coverage of fixed effects with the default learners, their speed beside pyfixest, and growth."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.store import run_missing
from benchmarks.tables import markdown
from skeif import AverageTreatmentEffect, PartiallyLinearEffect
from skeif.learners import LeastSquares

DRAWS, ROWS, SIZES = 400, 1000, (2, 5, 25)


def panel(size: int, binary: bool, seed: int) -> pd.DataFrame:
    """A group's level drives its covariates, treatment and outcome. The effect is 1 in every row.

    The covariates confound through a square and a sine, and the noise grows with one of them.
    """
    rng = np.random.default_rng([seed, size])
    group = np.arange(ROWS) // size
    level = rng.normal(size=ROWS // size)[group]
    u, v, w = rng.normal(size=(3, ROWS)) + 0.5 * level
    push = level + 0.4 * (u**2 - 1.25) + np.sin(1.5 * v)
    a = rng.binomial(1, expit(0.7 * push)) if binary else push + rng.normal(size=ROWS)
    noise = rng.normal(size=ROWS) * np.sqrt(0.5 + expit(w))
    y = a + 2 * level + 0.6 * u**2 + np.sin(1.5 * v) + 0.5 * w + noise
    return pd.DataFrame({"group": group, "u": u, "v": v, "w": w, "a": a, "y": y})


def run(draw: int, size: int, estimand: str) -> list[dict]:
    binary = estimand == "AverageTreatmentEffect"
    data, rows = panel(size, binary, draw), []
    fits = {
        "default learners": (AverageTreatmentEffect if binary else PartiallyLinearEffect)(
            random_state=draw
        ),
        "least squares": PartiallyLinearEffect(LeastSquares(), LeastSquares(), cv=1),
    }
    for name, fit in fits.items():
        with warnings.catch_warnings(action="ignore"):
            fit.fit(data, "y", treatment="a", fixed_effects="group")
        lower, upper = fit.conf_int()
        rows.append(
            {
                "fit": name,
                "error": fit.estimate_ - 1,
                "stderr": fit.stderr_,
                "covered": int(lower <= 1 <= upper),
            }
        )
    return rows


def coverage() -> pd.DataFrame:
    estimands = ("PartiallyLinearEffect", "AverageTreatmentEffect")
    tasks = [
        {"draw": d, "size": s, "estimand": e}
        for d in range(DRAWS)
        for s in SIZES
        for e in estimands
    ]
    results = run_missing(Path(__file__).with_suffix(".csv"), tasks, run)
    ours, lines = (each.groupby(["estimand", "size"]) for _, each in results.groupby("fit"))
    columns = {
        "coverage, %": (100 * ours["covered"].mean()).map("{:.1f}".format),
        "bias": ours["error"].mean().map("{:.3f}".format),
        "spread": ours["error"].std().map("{:.3f}".format),
        "mean standard error": ours["stderr"].mean().map("{:.3f}".format),
        "coverage of least squares, %": (100 * lines["covered"].mean()).map("{:.1f}".format),
    }
    return pd.DataFrame(columns).reset_index()


def speed(rows: int = 1_000_000) -> pd.DataFrame:
    import pyfixest

    rng, found = np.random.default_rng(0), []
    for width in (3, 10):
        store, month = rng.integers(rows // 10, size=rows), rng.integers(20, size=rows)
        level = rng.normal(size=rows // 10)[store]
        X = pd.DataFrame(rng.normal(size=(rows, width)) + level[:, None]).add_prefix("x")
        a = X["x0"] + level + rng.normal(size=rows)
        data = X.assign(
            store=store, month=month, a=a, y=a + X["x1"] + level + month + rng.normal(size=rows)
        )
        ours = PartiallyLinearEffect(LeastSquares(), LeastSquares(), random_state=0)
        seconds = []
        for _ in range(4):
            marks = [time.process_time()]
            ours.fit(data, "y", treatment="a", fixed_effects=["store", "month"])
            marks.append(time.process_time())
            with warnings.catch_warnings(action="ignore"):
                pyfixest.feols(f"y ~ a + {' + '.join(X)} | store + month", data, vcov="hetero")
            seconds.append(np.diff([*marks, time.process_time()]))
        own, peer = np.min(seconds, axis=0)
        found.append(
            {"covariates": width, "skeif, s": own, "pyfixest, s": peer, "ratio": own / peer}
        )
    return pd.DataFrame(found)


def linked(shape: str, levels: int, rows: int) -> pd.DataFrame:
    """Effects of `levels` levels each. In a chain, a group meets only its two neighbours."""
    rng = np.random.default_rng(0)
    first = rng.integers(levels, size=rows)
    near, nearer = first + rng.integers(2, size=(2, rows))
    effects = {
        "two, chained": [first, near],
        "two, crossed at random": [first, rng.integers(levels, size=rows)],
        "three, chained": [first, near, nearer],
        "two chained, and 20 years": [first, near, rng.integers(20, size=rows)],
    }[shape]
    level = sum(rng.normal(size=levels + 1)[each] for each in effects)
    x = level + rng.normal(size=rows)
    a = level + x + rng.normal(size=rows)
    columns = {f"effect{j}": each for j, each in enumerate(effects)}
    return pd.DataFrame({"x": x, "a": a, "y": a + x + level + rng.normal(size=rows), **columns})


def growth(rows: int = 500_000) -> pd.DataFrame:
    """CPU seconds of a fit, by the number of levels and the way that the effects are linked."""
    shapes = "two, chained", "two, crossed at random", "three, chained", "two chained, and 20 years"
    fit, found = PartiallyLinearEffect(LeastSquares(), LeastSquares(), random_state=0), []
    for shape in shapes:
        found.append({"effects": shape})
        for levels in (900, 1100, 10_000, 50_000):
            data = linked(shape, levels, rows)
            start = time.process_time()
            fit.fit(data, "y", "a", fixed_effects=list(data.filter(like="effect")))
            found[-1][f"{levels:,} levels"] = f"{time.process_time() - start:.1f}"
    return pd.DataFrame(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.panels", description=__doc__)
    parts = {"coverage": coverage, "speed": speed, "growth": growth}
    parser.add_argument("part", choices=parts)
    print(markdown(parts[parser.parse_args().part]()))
