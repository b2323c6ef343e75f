"""Coverage of the natural course, curves, competing events, a known propensity and modified doses."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks import store
from benchmarks.strategies.trials import PLANS, study, truth
from benchmarks.tables import markdown
from skeif import Modify, StrategyMean

DRAWS, UNITS, FOLDS = 200, 1500, 2
RESULTS = Path(__file__).parent / "results" / "curves"


class Design(NamedTuple):
    periods: int
    outcome: str
    plans: tuple[str, ...]
    draws: int = DRAWS


DESIGNS = {
    "competing": Design(3, "event", ("natural", "always", "never"), 2 * DRAWS),
    "randomised": Design(3, "each", ("natural", "always", "when_low")),
    "doses": Design(2, "each", ("natural", "add", "scale", "cap")),
}


def strategy(plan: str) -> Any:
    if plan == "natural":
        return None
    if plan in DESIGNS["doses"].plans:
        return Modify(lambda now: PLANS[plan](now["marker"], now["treatment"]))
    return lambda now: PLANS[plan](now["marker"], now["marker"])


def run(design: str, draw: int) -> list[dict[str, Any]]:
    (periods, outcome, plans, _), start = DESIGNS[design], time.process_time()
    table = study(design, UNITS, periods, draw)
    chance = table.pop("chance")
    known = {"propensity": chance} if design == "randomised" else {}
    strategies = {plan: strategy(plan) for plan in plans}
    fit = StrategyMean(
        strategies=strategies, outcome=outcome, cv=FOLDS, random_state=draw, verbose=False
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.fit(table, "y", treatment="treatment", unit="unit", time="time", **known)
    shared = {"warned": int(bool(caught)), "cpu": time.process_time() - start}

    def judged(name: str, curve: Any, true: Any) -> dict[str, Any]:
        (lower, upper), band = curve.conf_int()[-1], curve.conf_int(joint=True)
        return {
            "quantity": name,
            "error": float(curve.value[-1] - true[-1]),
            "stderr": float(curve.stderr[-1]),
            "covered": int(lower <= true[-1] <= upper),
            "band": int(((band[:, 0] <= true) & (true <= band[:, 1])).all()),
            **shared,
        }

    curves, true = fit.curves_, {plan: truth(design, periods, plan) for plan in plans}
    rows = [judged(plan, curves[plan], true[plan]) for plan in plans]
    rows += [
        judged(f"{plan} - natural", curves[plan] - curves["natural"], true[plan] - true["natural"])
        for plan in plans[1:]
    ]
    together = judged("all curves", curves, np.concatenate(list(true.values())))
    return [*rows, together | dict.fromkeys(["error", "stderr", "covered"], np.nan)]


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    groups = runs.groupby(["design", "quantity"], sort=False)
    percent, number = "{:.1%}".format, "{:.4f}".format
    columns = {
        "draws": groups.size(),
        "last period": groups["covered"].mean().map(percent, "ignore"),
        "band": groups["band"].mean().map(percent),
        "bias": groups["error"].mean().map(number, "ignore"),
        "spread": groups["error"].std().map(number, "ignore"),
        "mean standard error": groups["stderr"].mean().map(number, "ignore"),
        "warned": groups["warned"].mean().map(percent),
    }
    return pd.DataFrame(columns).fillna("").reset_index()


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.strategies.curves", description=__doc__)
    parser.add_argument(
        "designs", nargs="*", help=f"any of {', '.join(DESIGNS)}; none only reports"
    )
    for design in parser.parse_args().designs:
        tasks = ({"design": design, "draw": draw} for draw in range(DESIGNS[design].draws))
        store.run_missing(RESULTS / f"{design}.csv", tasks, run)
    if stored := [store.load(path) for path in sorted(RESULTS.glob("*.csv"))]:
        print(markdown(summary(pd.concat(stored))))


if __name__ == "__main__":
    main()
