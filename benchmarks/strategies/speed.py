"""CPU time of StrategyMean: beside the package cleverly, and as units and periods grow."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.strategies.trials import study
from benchmarks.tables import markdown
from skeif import StrategyMean
from skeif.datasets import Simulation, make_time_varying_treatment
from skeif.learners import LeastSquares, Logistic

STRATEGIES = {"always": 1, "never": 0}
BOOSTING = {"max_iter": 30, "max_depth": 3, "early_stopping": False}
LEARNERS = {
    "linear": (LinearRegression(), LogisticRegression()),
    "boosting": (
        HistGradientBoostingRegressor(**BOOSTING),
        HistGradientBoostingClassifier(**BOOSTING),
    ),
}
ROUNDS = 5
SETTINGS = [("linear", 2000, 5), ("linear", 20_000, 5), ("boosting", 2000, 3)]


def timed(fit: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        found = fit(*arguments, **options)
    return time.process_time() - start, found


def ours(data: Simulation, learners: str, **options: Any) -> float:
    regressor, classifier = LEARNERS[learners]
    fit = StrategyMean(
        regressor, classifier, classifier, strategies=STRATEGIES, random_state=0, **options
    )
    return fit.fit(data.X, data.y, **data.roles).estimate_[0]


def widened(data: Simulation) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table and the lists of columns that cleverly takes. Making them is not timed."""
    long = data.X.assign(**data.roles, y=data.y)
    wide, last = long.pivot(index="unit", columns="time"), long["time"].max()
    columns = {"older": wide["older", 1], "Y": wide["y", last]}
    for t in range(1, last + 1):
        stays = wide["marker", t + 1] if t < last else wide["y", last]
        columns |= {f"L{t}": wide["marker", t], f"A{t}": wide["treatment", t]}
        columns[f"C{t}"] = (1.0 * stays.notna()).where(wide["marker", t].notna())
    periods = range(1, last + 1)
    return pd.DataFrame(columns), {
        "outcome": "Y",
        "baseline": ["older"],
        "time_varying": [[f"L{t}"] for t in periods],
        "treatment": [f"A{t}" for t in periods],
        "censoring": [f"C{t}" for t in periods],
    }


def theirs(wide: pd.DataFrame, names: dict[str, Any], learners: str, method: str) -> float:
    from cleverly.longitudinal import LTMLE, SDR

    regressor, classifier = LEARNERS[learners]
    fit = (LTMLE if method == "tmle" else SDR)(
        STRATEGIES,
        outcome_learner=regressor,
        pseudo_learner=regressor,
        treatment_learner=classifier,
        censoring_learner=classifier,
        n_folds=5,
        q_bounds=(-10, 10),
        simultaneous=False,
        random_state=0,
    )
    return fit.fit(wide, **names).psi("ey_regimen[always]")


def peer() -> pd.DataFrame:
    small, rows = make_time_varying_treatment(500, periods=2, random_state=0), []
    for learners in LEARNERS:  # so that neither pays for its imports
        timed(ours, small, learners)
        timed(theirs, *widened(small), learners, "one_step")
    for learners, units, periods in SETTINGS:
        data = make_time_varying_treatment(units, periods=periods, random_state=0)
        wide = widened(data)
        for method in ("one_step", "tmle"):
            rounds = [
                (timed(ours, data, learners, method=method), timed(theirs, *wide, learners, method))
                for _ in range(ROUNDS)
            ]
            (own, estimate), (other, their_estimate) = np.median(rounds, axis=0)
            rows.append(
                {"learners": learners, "units": units, "periods": periods, "method": method}
                | {"skeif, s": own, "cleverly, s": other, "ratio": own / other}
                | {"skeif's estimate": estimate, "cleverly's": their_estimate}
            )
    return pd.DataFrame(rows)


def growth() -> pd.DataFrame:
    timed(ours, make_time_varying_treatment(500, random_state=0), "linear")
    rows = []
    for units, periods in [(5000, 10), (5000, 40), (20_000, 10), (80_000, 10)]:
        data = make_time_varying_treatment(units, periods=periods, dropout=False, random_state=0)
        seconds = timed(ours, data, "linear", history=2, cv=2)[0]
        rows.append({"units": units, "periods": periods, "CPU seconds": seconds})
    return pd.DataFrame(rows)


def lasting(periods: int, changes: float, units: int = 300) -> pd.DataFrame:
    """Units change treatment `changes` times in 365 periods, so both strategies keep followers."""
    rng = np.random.default_rng(0)
    switches = np.cumsum(rng.random((units, periods)) < changes / 365, axis=1)
    treatment = ((rng.integers(2, size=(units, 1)) + switches) % 2).ravel()
    unit, period = np.divmod(np.arange(units * periods), periods)
    marker, noise = rng.normal(size=(2, len(unit)))
    columns = {"unit": unit, "time": period, "treatment": treatment, "marker": marker}
    return pd.DataFrame(columns | {"y": treatment + marker + noise})


def long() -> pd.DataFrame:
    def seconds(periods: int, changes: float, history: int | None) -> float:
        fit = StrategyMean(LeastSquares(), Logistic(), history=history, cv=2, random_state=0)
        roles = {name: name for name in ("treatment", "unit", "time")}
        return timed(fit.fit, lasting(periods, changes), "y", **roles)[0]

    rows = []
    for changes, history in [(0, 2), (1, 2), (0, None)]:
        short = np.median([seconds(36, changes, history) for _ in range(ROUNDS)])
        year = seconds(365, changes, history)
        rows.append(
            {"changes in 365 periods": changes, "history": str(history), "36 periods, s": short}
            | {"365 periods, s": year, "ratio": year / short}
        )
    return pd.DataFrame(rows)


def curves() -> pd.DataFrame:
    """Ten periods' curves, over the last period alone."""

    def seconds(table: pd.DataFrame, learners: tuple[Any, ...], **options: Any) -> float:
        fit = StrategyMean(*learners, strategies=STRATEGIES, cv=2, random_state=0, **options)
        roles = {name: name for name in ("treatment", "unit", "time")}
        return timed(fit.fit, table.drop(columns="chance"), "y", **roles)[0]

    linear, rows = (LeastSquares(), Logistic(), Logistic()), []
    seconds(study("competing", 500, 2, 0), ())  # so that no fit pays for the imports
    last_alone = {"each": {"outcome": "final"}, "event": {"outcome": "event", "n_horizons": 1}}
    for name, learners in {"linear": linear, "default": ()}.items():
        for outcome, kind in {"each": "randomised", "event": "competing"}.items():
            table = study(kind, 3000, 10, 0)
            last = seconds(table, learners, **last_alone[outcome])
            every = seconds(table, learners, outcome=outcome)
            rows.append(
                {"learners": name, "outcome": outcome, "last period, s": last}
                | {"all periods, s": every, "ratio": every / last}
            )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parts = {"peer": peer, "growth": growth, "long": long, "curves": curves}
    parser = argparse.ArgumentParser("python -m benchmarks.strategies.speed", description=__doc__)
    parser.add_argument("part", choices=list(parts))
    print(markdown(parts[parser.parse_args().part]()))
