"""Time, passes and memory, on tables over twice as large as the workers' memory together."""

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

WIDE, LONG = (3_000_000, 100), (25_000_000, 10)
ROUNDS = 5
TREES = {"n_estimators": 200, "max_depth": 3, "learning_rate": 0.2, "max_bin": 128}


def table(folder: Path, shape: tuple[int, int] = WIDE) -> list[Path]:
    files = write(folder / "{}x{}".format(*shape), *shape)
    assert sum(each.stat().st_size for each in files) >= 2 * 2 * WORKER_MEMORY
    return files


def _effect(learners: str = "linear", cv: int = 5) -> skeif.AverageTreatmentEffect:
    models: tuple[Any, ...] = (LeastSquares(), Logistic()) if learners == "linear" else ()
    if learners == "xgboost.dask":
        from xgboost.dask import DaskXGBClassifier, DaskXGBRegressor

        models, cv = (DaskXGBRegressor(**TREES), DaskXGBClassifier(**TREES)), 2
    return skeif.AverageTreatmentEffect(*models, cv=cv, random_state=0, verbose=False)


def _warm_up(client: Any, files: list[Path]) -> int:
    """Load the libraries everywhere, with a tiny fit, and give the client's memory after that."""
    few = read(files[:1] * 2 * len(client.nthreads()))[["y", "a", "x0"]]
    with warnings.catch_warnings(action="ignore"):  # of the repeated rows
        _effect(cv=2).fit(few.map_partitions(lambda part: part[:500]), "y", treatment="a")
    return psutil.Process().memory_info().rss


def _fit(learners: str, files: list[Path], design: bool) -> dict[str, Any]:
    X, fit = read(files, design), _effect(learners)
    roles = {"sample_weight": "w", "clusters": "home"} if design else {}
    with cluster() as client:
        start = _warm_up(client, files)
        cost = measure(client, lambda: fit.fit(X, "y", treatment="a", **roles))
    row = {
        "learners": learners,
        "rows": len(fit.influence_),
        "weights and clusters": design,
        "passes": fit.n_passes_,
        "wall, s": cost.wall,
        "CPU, s": cost.cpu,
        "client, bytes a row": (cost.client_peak - start) / len(fit.influence_),
        "worker peak, MB": cost.worker_peak / 1e6,
        "least share trained on": fit.training_rows_.eval("used / available").min(),
        "error / stderr": (fit.estimate_ - TRUTH) / fit.stderr_,
    }
    if learners == "linear":
        in_memory = _effect().fit(X.compute(), "y", treatment="a", **roles)
        row["gap to the fit in memory"] = abs(fit.estimate_ - in_memory.estimate_)
    return row


def _apart(learners: str, files: list[Path], design: bool = False) -> dict[str, Any]:
    """In a process of its own, since memory that one fit has freed would hide the next one's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_fit, learners, files, design).result()


def linear(folder: Path) -> pd.DataFrame:
    cases = (WIDE, False), (WIDE, True), (LONG, True)
    return pd.DataFrame([_apart("linear", table(folder, shape), design) for shape, design in cases])


def defaults(folder: Path) -> pd.DataFrame:
    return pd.DataFrame([_apart("defaults", table(folder))])


def boosting(folder: Path) -> pd.DataFrame:
    return pd.DataFrame([_apart("xgboost.dask", table(folder))])


def _round(files: list[Path]) -> dict[str, float]:
    def fit(own: list[Path]) -> Any:
        return measure(client, lambda: _effect().fit(read(own), "y", treatment="a").n_passes_)

    def reading() -> float:
        return measure(client, lambda: read_once(read(files))).wall

    with cluster(1) as client:
        _warm_up(client, files)
        alone = fit(files)
    with cluster(2) as client:
        _warm_up(client, files)
        before, whole, after = reading(), fit(files), reading()
        tenth = fit(files[: len(files) // 10])
    return {
        "the fit over reading as often": whole.wall / (whole.result * (before + after) / 2),
        "two workers over one": whole.wall / alone.wall,
        "ten times the rows, wall": whole.wall / tenth.wall,
        "ten times the rows, CPU": whole.cpu / tenth.cpu,
    }


def ratios(folder: Path) -> pd.DataFrame:
    """Times of the linear fit, each as a ratio within one round. It needs two idle cores."""
    rounds = pd.DataFrame([_round(table(folder)) for _ in range(ROUNDS)])
    return rounds.agg(["median", "min", "max"]).T.reset_index(names="ratio")
