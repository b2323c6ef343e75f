"""CPU time of this checkout's fits over that of another's, on one thread.

Each checkout has a process of its own, and the two take turns on the same tables.
"""

import argparse
import importlib
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.speed.measuring import make_data
from benchmarks.tables import markdown

# skeif, and whatever imports it, is imported only once a process has been given its checkout.

Fit = Callable[[], Any]
DOSES = ("AverageDerivative", "ShiftEffect", "DoseResponseCurve")
ACIC_SETTINGS = range(1, 78, 11)


def _effect(X: Any, y: np.ndarray, treatment: np.ndarray) -> Fit:
    from skeif import AverageTreatmentEffect

    effect = AverageTreatmentEffect(random_state=0, verbose=False)
    return partial(effect.fit, X, y, treatment=treatment)


def _simulated(name: str, rows: int | None) -> Fit:
    from benchmarks.defaults.laws import LAWS

    law, rng = LAWS[name], np.random.default_rng(0)
    X, propensity, control, treated = law.surfaces(rng, rows or law.n_rows)
    treatment = rng.binomial(1, propensity)
    return _effect(X, law.noise(rng, np.where(treatment, treated, control)), treatment)


def _linear(rows: int) -> Fit:
    return _effect(*make_data(rows))


def _acic(data: Path, setting: int) -> Fit:
    from benchmarks.defaults.acic import read

    return _effect(*read(data, setting)[:3])


def _dose(name: str, rows: int) -> Fit:
    """As in the table of growth: with clusters, and linear learners wherever one can be given."""
    import skeif

    options = {"ShiftEffect": {"shift": [-0.5, 0.5, 1]}}
    options["DoseResponseCurve"] = {"grid": [-1.5, -0.75, 0, 0.75, 1.5]}
    estimand = getattr(skeif, name)(random_state=0, verbose=False, **options.get(name, {}))
    models = [key for key in estimand.get_params() if key.endswith("_model")]
    estimand.set_params(**dict.fromkeys(models, skeif.learners.LeastSquares()))
    data = skeif.datasets.make_continuous_treatment(rows, random_state=0)
    return partial(estimand.fit, data.X, data.y, **data.roles, clusters=np.arange(rows) // 2)


def _tasks(rows: int, data: Path | None) -> dict[str, list[Callable[[], Fit]]]:
    from benchmarks.defaults.laws import LAWS

    return {
        "small": [partial(_simulated, name, None) for name in LAWS],
        "acic": [partial(_acic, data, setting) for setting in ACIC_SETTINGS] if data else [],
        "linear": [partial(_linear, rows)],
        "smooth": [partial(_simulated, "smooth", rows)],
        **{name: [partial(_dose, name, rows)] for name in DOSES},
    }


def _start(folder: Path) -> None:
    sys.path.insert(0, str(folder))
    found = Path(importlib.import_module("skeif").__file__).parents[1]
    if found != folder:
        raise RuntimeError(f"skeif was imported from {found}, and not from {folder}.")
    sys.path.pop(0)
    _time("small", 0, 0, None)  # pays for the imports


def _time(part: str, position: int, rows: int, data: Path | None) -> tuple[float, Any, Any]:
    fit = _tasks(rows, data)[part][position]()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        start = time.process_time()
        fitted = fit()
        seconds = time.process_time() - start
    return seconds, np.asarray(fitted.estimate_), np.asarray(fitted.stderr_)


def compare(other: Path, parts: list[str], rows: int, data: Path | None) -> pd.DataFrame:
    """For each part, the mean seconds of a fit, and how far the estimates moved at most."""
    spawn, table = get_context("spawn"), []
    with (
        ProcessPoolExecutor(1, spawn, _start, (Path(__file__).resolve().parents[2],)) as here,
        ProcessPoolExecutor(1, spawn, _start, (other.resolve(),)) as there,
    ):
        for part in parts:
            runs = []
            for position in range(len(_tasks(rows, data)[part])):
                (ours, estimate, _), (theirs, before, stderr) = (
                    side.submit(_time, part, position, rows, data).result()
                    for side in (here, there)
                )
                runs.append((ours, theirs, np.max(np.abs(estimate - before) / stderr)))
            if runs:
                ours, theirs, _ = np.mean(runs, axis=0)
                times = {"this, s": ours, "other, s": theirs, "ratio": ours / theirs}
                table.append({"part": part, **times, "moved, SE": max(run[2] for run in runs)})
    return pd.DataFrame(table)


def main() -> None:
    parts = list(_tasks(0, None))
    parser = argparse.ArgumentParser("python -m benchmarks.speed.checkouts", description=__doc__)
    parser.add_argument("--against", type=Path, required=True, help="the other checkout's folder")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the large tables")
    parser.add_argument(
        "--data", type=Path, help="as for benchmarks.defaults.acic; else it is skipped"
    )
    options = parser.parse_args()
    print(markdown(compare(options.against, options.parts, options.rows, options.data)))


if __name__ == "__main__":
    main()
