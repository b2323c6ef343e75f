"""Measure calls in turn, so that the machine's moods fall on all of them alike."""

import gc
import re
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

STATUS, RESET = Path("/proc/self/status"), Path("/proc/self/clear_refs")


def make_data(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """20 covariates, an outcome and a binary treatment whose effect is 1."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 20))
    treatment = rng.binomial(1, expit(X[:, :5].sum(axis=1) / 4))
    return X, treatment + X @ np.linspace(1, 0, 20) + rng.standard_normal(n), treatment


def _megabytes(field: str) -> float:
    found = STATUS.exists() and re.search(rf"{field}:\s+(\d+)", STATUS.read_text())
    return int(found[1]) / 1024 if found else np.nan


def measure(call: Callable[[], float]) -> dict[str, float]:
    """Seconds, and the rise in this process's peak resident memory (on Linux only)."""
    gc.collect()
    if RESET.exists():
        RESET.write_text("5")
    memory, wall, cpu = _megabytes("VmRSS"), time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        estimate = call()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return {
        "seconds": wall,
        "cpu": cpu,
        "megabytes": _megabytes("VmHWM") - memory,
        "estimate": estimate,
    }


def interleave(calls: Mapping[str, Callable[[], float]], rounds: int) -> pd.DataFrame:
    """Each call's median over the rounds."""
    runs = [{"name": name, **measure(call)} for _ in range(rounds) for name, call in calls.items()]
    return pd.DataFrame(runs).groupby("name", sort=False).median()
