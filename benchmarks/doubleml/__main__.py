"""One table with a row for each model class of the installed DoubleML.

python -m benchmarks.doubleml [--draws 40] [--rows IRM QTE] [--parts agreement time coverage]

It prints what is stored, after measuring what is missing. It fails if a class has no row, or if two
estimators that should agree do not.
"""

import argparse
import gc
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.doubleml import measures, peers
from benchmarks.doubleml.rows import ROWS, UNMEASURED, Row
from benchmarks.store import load, run_missing
from benchmarks.tables import markdown

RESULTS = Path(__file__).parent / "results"
PARTS = ("agreement", "time", "coverage")
LIBRARIES = ("skeif", "DoubleML")
EQUAL = 1e-6  # of a standard error


def measure(rows: list[Row], parts: list[str], draws: int) -> None:
    named = {row.name: row for row in ROWS}
    if "agreement" in parts:
        tasks = [{"row": row.name} for row in rows]
        run_missing(RESULTS / "agreement.csv", tasks, lambda row: measures.agreement(named[row]))
    if "time" in parts:
        tasks = [{"row": row.name, "setting": each} for each in measures.TIMINGS for row in rows]
        run_missing(
            RESULTS / "time.csv", tasks, lambda row, setting: measures.timing(named[row], setting)
        )
    studied = list(dict.fromkeys(row.draws_of or row.name for row in rows))
    for library in LIBRARIES if "coverage" in parts else ():
        run_missing(
            RESULTS / f"{library.lower()}.csv",
            [{"row": name, "draw": draw} for draw in range(draws) for name in studied],
            lambda row, draw, library=library: measures.one_draw(named[row], library, draw),
        )


def stored(file: str, name: str) -> pd.DataFrame:
    table = load(RESULTS / f"{file.lower()}.csv")
    return table if table.empty else table[table["row"] == name]


def cells(row: Row, draws: int) -> dict[str, str]:
    found = {}
    for each in stored("agreement", row.name).itertuples():
        gap = "equal" if each.gap < EQUAL else f"{each.gap:.2g}"
        found["gap"] = f"{gap}†" if row.differs else gap if each.gap < EQUAL else f"**{gap}**"
        found["standard error ratio"] = f"{each.stderr_ratio:.2f}"
    for each in stored("time", row.name).dropna().itertuples():
        ratio = each.skeif / each.DoubleML
        found[f"time: {each.setting}"] = f"{ratio:.2f}" if ratio < 0.995 else f"**{ratio:.2f}**"
    ours, theirs = (stored(library, row.draws_of or row.name) for library in LIBRARIES)
    if len(ours) and len(theirs):
        both = ours.merge(theirs, on=["draw", "entry"]).query(f"draw < {draws}")
        found["draws"] = str(both["draw"].nunique())
        for suffix, heading in (("x", "coverage, %"), ("y", "DoubleML's, %")):
            failed = both.loc[both[f"error_{suffix}"].isna(), "draw"].nunique()
            found[heading] = f"{100 * both[f'covered_{suffix}'].mean():.0f}"
            found[heading] += f" ({failed} failed)" * bool(failed)
        squares = both[["error_x", "error_y"]].dropna().pow(2).mean()
        found["RMSE ratio"] = f"{np.sqrt(squares['error_x'] / squares['error_y']):.2f}"
    return found


def report(draws: int) -> list[str]:
    """Print the table, and return what is wrong with it."""
    lines = [{"DoubleML": row.name, "skeif": row.counterpart, **cells(row, draws)} for row in ROWS]
    lines += [{"DoubleML": name, "skeif": text} for name, text in UNMEASURED.items()]
    mapped = {line["DoubleML"].split(",")[0] for line in lines}
    unmapped = [name for name in peers.CLASSES if name not in mapped]
    lines += [{"DoubleML": name, "skeif": "**Not mapped**"} for name in unmapped]
    table = pd.DataFrame(lines)
    if "draws" in table and table["draws"].nunique() == 1:
        draws = int(table.pop("draws").dropna().iloc[0])
    print(markdown(table.fillna("")), end="\n\n")
    error = 100 * np.sqrt(0.05 * 0.95 / draws)
    print(f"With {draws} draws, a coverage of 95% has a Monte Carlo error of {error:.1f} points.\n")
    for reason in dict.fromkeys(row.differs for row in ROWS if row.differs):
        print(f"- † {'; '.join(row.name for row in ROWS if row.differs == reason)}: {reason}.")
    apart = [line["DoubleML"] for line in lines if line.get("gap", "").startswith("**")]
    return [f"{name} has no row" for name in unmapped] + [f"{name} disagrees" for name in apart]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=40)
    parser.add_argument("--rows", nargs="*", default=[""], help="those whose names end so")
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    gc.freeze()  # or the collection before each timing takes longer than the fits
    rows = [row for row in ROWS if row.name.endswith(tuple(options.rows))]
    measure([row for row in rows if row.theirs.name in peers.CLASSES], options.parts, options.draws)
    if faults := report(options.draws):
        sys.exit("; ".join(faults))


if __name__ == "__main__":
    main()
