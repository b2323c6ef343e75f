"""StrategyMean beside R's lmtp, on lmtp's own tables. First run: Rscript lmtp.R FOLDER"""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.strategies.speed import timed
from benchmarks.tables import markdown
from skeif import Modify, StrategyMean
from skeif.learners import LeastSquares, Logistic

STRATEGIES = {
    "one_less": Modify(lambda now: now["A"] - (now["A"] >= 2)),
    "half_more": Modify(lambda now: now["A"] + 0.5),
    "natural": None,
    "always": 1,
    "never": 0,
}


def periods(name: str, wide: pd.DataFrame) -> list[dict[str, Any]]:
    """The columns of each period. "C" is 1 for the units that are still seen at its end."""
    match name:
        case "sim_t4" | "sim_t4_as_factor":
            return [{"L": wide[f"L_{t}"], "A": wide[f"A_{t}"], "Y": wide["Y"]} for t in range(1, 5)]
        case "sim_cens":
            return [{x: wide[f"{x}{t}"] for x in "LAC"} | {"Y": wide["Y"]} for t in (1, 2)]
        case "sim_point_surv" | "sim_point_surv_to_4":
            fixed = dict(wide[["W1", "W2"]], A=wide["trt"])
            times = range(4 if name.endswith("4") else 6)
            return [fixed | {"C": wide[f"C.{t}"], "Y": wide[f"Y.{t + 1}"]} for t in times]
        case "sim_timevary_surv":
            return [
                dict(wide.filter(like="L0"), **(t * wide.filter(like="L1").fillna(0)))
                | {"A": wide[f"A{t}"], "C": wide[f"C{t}"], "Y": wide[f"Y{t + 1}"]}
                for t in (0, 1)
            ]
    fixed = dict(wide.filter(like="W"), A=wide["A"])
    ends = {t: wide[f"Y{t}"].mask(wide[f"D{t}"] == 1, 2) for t in range(1, 6)}
    return [fixed | {"C": wide[f"C{t}"], "Y": y} for t, y in ends.items()]


def lengthened(name: str, wide: pd.DataFrame, of_events: bool) -> pd.DataFrame:
    """lmtp's table with a row per unit and period, up to its event or dropout. It is not timed."""
    present, parts = pd.Series(True, wide.index), []
    for time, columns in enumerate(periods(name, wide), start=1):
        seen = columns.pop("C", 1) == 1
        parts.append(pd.DataFrame(columns).assign(unit=wide.index, time=time)[present])
        present &= seen & (columns["Y"] == 0 if of_events else True)
    return pd.concat(parts, ignore_index=True)


def ours(folder: Path, table: str, strategy: str, method: str, seed: int) -> dict[str, float]:
    of_events = not table.startswith(("sim_t4", "sim_cens"))
    long = lengthened(table, pd.read_csv(folder / f"{table}.csv"), of_events)
    fit = StrategyMean(
        LeastSquares(),
        Logistic(),
        Logistic(),
        strategies={strategy: STRATEGIES[strategy]},
        outcome="event" if of_events else "final",
        method=method,
        random_state=seed,
        verbose=False,
    )
    seconds, _ = timed(fit.fit, long, "Y", treatment="A", unit="unit", time="time")
    return {"estimate": fit.result_.value[0], "stderr": fit.result_.stderr[0], "cpu": seconds}


def compared(folder: Path) -> pd.DataFrame:
    theirs = pd.read_csv(folder / "results.csv", index_col=["table", "strategy", "method", "round"])
    ours(folder, *theirs.index[0])  # so that it does not pay for its imports
    own = pd.DataFrame([ours(folder, *case) for case in theirs.index], theirs.index)
    own, theirs = (each.groupby(level=[0, 1, 2], sort=False).mean() for each in (own, theirs))
    columns = {
        "skeif": own.apply("{0.estimate:.4f} ({0.stderr:.4f})".format, axis=1),
        "lmtp": theirs.apply("{0.estimate:.4f} ({0.stderr:.4f})".format, axis=1),
        "gap in lmtp's standard errors": (own["estimate"] - theirs["estimate"]) / theirs["stderr"],
        "time over lmtp's": own["cpu"] / theirs["cpu"],
    }
    return pd.DataFrame(columns).reset_index()


if __name__ == "__main__":
    name = "python -m benchmarks.strategies.beside_lmtp"
    parser = argparse.ArgumentParser(name, description=__doc__)
    parser.add_argument("folder", type=Path, help="where lmtp.R wrote the tables and its results")
    print(markdown(compared(parser.parse_args().folder)))
