"""Coverage of StrategyMean at 2, 5 and 10 periods, with feedback between marker and treatment."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from benchmarks import store
from benchmarks.tables import markdown
from skeif import StrategyMean
from skeif.datasets import make_time_varying_treatment
from skeif.learners import LeastSquares, Logistic

DRAWS, UNITS = 400, 4000
FOLDS = 2  # a fit costs in proportion to its folds, and fewer leave the learners less to train on
RESULTS = Path(__file__).parent / "results"
STRATEGIES = {"always": 1, "never": 0, "when_low": lambda now: now[0] < -0.5}


class Design(NamedTuple):
    periods: int
    dropout: bool = True
    outcome: str = "final"
    method: str = "one_step"
    linear: bool = False
    in_turn: bool = False  # each draw fits one of the strategies, which saves half the time
    draws: range = range(DRAWS)
    strategies: tuple[str, ...] = tuple(STRATEGIES)


DESIGNS = {
    "2": Design(2),
    "2-rule": Design(2, draws=range(DRAWS, DRAWS + 1000), strategies=("when_low",)),
    "5": Design(5, in_turn=True),
    "10": Design(10, dropout=False, in_turn=True),
    "10-dropout": Design(10, in_turn=True, draws=range(150)),
    "10-dropout-linear": Design(10, linear=True),
    "5-event-linear": Design(5, outcome="event", linear=True),
    "5-tmle-linear": Design(5, method="tmle", linear=True),
}


def run(design: str, draw: int) -> list[dict[str, Any]]:
    own, start = DESIGNS[design], time.process_time()
    data = make_time_varying_treatment(
        UNITS, periods=own.periods, outcome=own.outcome, dropout=own.dropout, random_state=draw
    )
    names = [own.strategies[draw % len(own.strategies)]] if own.in_turn else own.strategies
    fit = StrategyMean(
        *((LeastSquares(), Logistic(), Logistic()) if own.linear else ()),
        strategies={name: STRATEGIES[name] for name in names},
        outcome=own.outcome,
        method=own.method,
        cv=FOLDS,
        random_state=draw,
        verbose=False,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.fit(data.X.to_numpy(), data.y, **data.roles)
    said, seconds = " ".join(str(each.message) for each in caught), time.process_time() - start
    rows = []
    for name in names:
        estimate, truth = fit.result_[name], data.truth[name]
        lower, upper = estimate.conf_int()
        rows.append(
            {
                "strategy": name,
                "error": float(estimate.value - truth),
                "stderr": float(estimate.stderr),
                "covered": int(lower <= truth <= upper),
                "warned": int(f"strategy {name!r}" in said),
                "cpu": seconds,
            }
        )
    return rows


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    runs = pd.concat([runs.assign(strategy="all three"), runs]).astype({"design": str})
    groups = runs.groupby([pd.Categorical(runs["design"], DESIGNS), "strategy"], observed=True)
    columns = {
        "draws": groups["draw"].nunique(),
        "coverage": groups["covered"].mean().map("{:.1%}".format),
        "bias": groups["error"].mean().map("{:.3f}".format),
        "spread": groups["error"].std().map("{:.3f}".format),
        "mean standard error": groups["stderr"].mean().map("{:.3f}".format),
        "warned of support": groups["warned"].mean().map("{:.0%}".format),
    }
    return pd.DataFrame(columns).rename_axis(["design", "strategy"]).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.strategies.coverage", description=__doc__
    )
    parser.add_argument(
        "designs", nargs="*", help=f"any of {', '.join(DESIGNS)}; none only reports"
    )
    for design in parser.parse_args().designs:
        tasks = ({"design": design, "draw": draw} for draw in DESIGNS[design].draws)
        store.run_missing(RESULTS / f"{design}.csv", tasks, run)
    if stored := [store.load(path) for path in sorted(RESULTS.glob("*.csv"))]:
        print(markdown(summary(pd.concat(stored))))


if __name__ == "__main__":
    main()
