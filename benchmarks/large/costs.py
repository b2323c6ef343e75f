"""Time, passes and memory, on a table over twice as large as the workers' memory together."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

import skeif
from benchmarks.large.setting import TRUTH, WORKER_MEMORY, cluster, measure, read, read_once, write
from skeif.learners import LeastSquares, Logistic

ROWS, WIDTH, NARROW = 3_000_000, 100, 10


def table(folder: Path, width: int = WIDTH, rows: int = ROWS) -> list[Path]:
    return write(folder / f"{rows}x{width}", rows, width)


def _linear(cv: int = 5) -> skeif.AverageTreatmentEffect:
    return skeif.AverageTreatmentEffect(
        LeastSquares(), Logistic(), cv=cv, random_state=0, verbose=True
    )


def _apart(function: Any, *arguments: Any) -> Any:
    """In a process of its own, since memory that one fit has freed would hide the next one's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _row(name: str, cost: Any, start: int) -> dict[str, Any]:
    fit = cost.result
    used = fit.training_rows_["used"] / fit.training_rows_["available"]
    row = {
        "case": name,
        "rows": len(fit.influence_),
        "passes": fit.n_passes_,
        "wall, s": cost.wall,
        "CPU, s": cost.cpu,
        "client, bytes a row": (cost.client_peak - start) / len(fit.influence_),
        "worker peak, MB": cost.worker_peak / 1e6,
        "least share trained on": used.min(),
        "error / stderr": (fit.estimate_ - TRUTH) / fit.stderr_,
        "estimate": fit.estimate_,
    }
    print(row, flush=True)
    return row


def _warm_up(client: Any, files: list[Path]) -> int:
    """Load the libraries everywhere, with a tiny fit, and give the client's memory after that."""
    few = read(files[:1] * 2 * len(client.nthreads()))[["y", "a", "x0"]]
    with warnings.catch_warnings(action="ignore"):  # of the repeated rows
        _linear(2).fit(few.map_partitions(lambda part: part[:500]), "y", treatment="a")
    return psutil.Process().memory_info().rss


def _linear_rows(files: list[Path], narrow: list[Path]) -> list[dict[str, Any]]:
    def fit(name: str, X: Any, **roles: str) -> dict[str, Any]:
        return _row(name, measure(client, lambda: _linear().fit(X, "y", "a", **roles)), start)

    X = read(files)
    with cluster() as client:
        start = _warm_up(client, files)
        whole, once = fit("linear", X), measure(client, lambda: read_once(X))
        tenth = fit("linear, a tenth", read(files[: len(files) // 10]))
        del tenth["client, bytes a row"]  # it reuses the first one's memory
        for unit, reading in (("wall", once.wall), ("CPU", once.cpu)):
            whole[f"{unit} over reading"] = whole[f"{unit}, s"] / whole["passes"] / reading
            whole[f"{unit} over a tenth"] = whole[f"{unit}, s"] / tenth[f"{unit}, s"]
        print(whole, flush=True)
        design = {"sample_weight": "w", "clusters": "home"}
        weighted = fit(f"{NARROW} covariates, weights, clusters", read(narrow, True), **design)
    in_memory = _linear().fit(X.compute(), "y", "a").estimate_
    whole["gap to the fit in memory"] = abs(whole["estimate"] - in_memory)
    return [whole, tenth, weighted]


def linear(folder: Path) -> pd.DataFrame:
    files = table(folder)
    assert sum(each.stat().st_size for each in files) >= 2 * 2 * WORKER_MEMORY
    return pd.DataFrame(_apart(_linear_rows, files, table(folder, NARROW)))


def _learner(name: str, files: list[Path]) -> dict[str, Any]:
    effect, X = skeif.AverageTreatmentEffect(random_state=0, verbose=True), read(files)
    if name == "xgboost.dask":
        from xgboost.dask import DaskXGBClassifier, DaskXGBRegressor

        trees = {"n_estimators": 30, "max_depth": 3, "learning_rate": 0.5, "max_bin": 32}
        effect.set_params(outcome_model=DaskXGBRegressor(**trees), cv=2)
        effect.set_params(propensity_model=DaskXGBClassifier(**trees))
    with cluster() as client:
        start = _warm_up(client, files)
        return _row(name, measure(client, lambda: effect.fit(X, "y", treatment="a")), start)


def defaults(folder: Path) -> pd.DataFrame:
    return pd.DataFrame([_apart(_learner, "defaults", table(folder))])


def boosting(folder: Path) -> pd.DataFrame:
    return pd.DataFrame([_apart(_learner, "xgboost.dask", table(folder))])


def workers(folder: Path) -> pd.DataFrame:
    """The wall time of two workers over that of one. It needs two idle cores."""
    X, times = read(files := table(folder, rows=ROWS // 2)), {}
    for count in (1, 2):
        with cluster(count) as client:
            _warm_up(client, files)
            times[count] = measure(client, lambda: _linear().fit(X, "y", treatment="a")).wall
    ratios = [each / times[1] for each in times.values()]
    return pd.DataFrame({"workers": list(times), "wall, s": list(times.values()), "ratio": ratios})
