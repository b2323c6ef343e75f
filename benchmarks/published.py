"""Default fits on public data, beside the figures that others published."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import skeif
from benchmarks.tables import markdown

SOURCES = (
    "the folder with sipp1991_401k.csv.gz and penn_bonus.csv.gz: the SIPP 1991 and Pennsylvania "
    "extracts of github.com/VC2015/DMLonGitHub, saved as CSV"
)
SAVINGS = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]


def analyses(folder: Path):
    """Yield a name, an estimand, its data, and each entry's published (estimate, stderr) pairs.

    The 401(k) and Pennsylvania figures are from DoubleML's documentation, by forest and then by
    XGBoost. The NHEFS ones are the weighting estimates of *Causal Inference: What If*.
    """
    Effect, Slope = skeif.AverageTreatmentEffect, skeif.PartiallyLinearEffect
    savings = pd.read_csv(folder / "sipp1991_401k.csv.gz")
    eligible = {"X": savings[SAVINGS], "y": savings["net_tfa"], "treatment": savings["e401"]}
    enrolled = {**eligible, "treatment": savings["p401"], "instrument": savings["e401"]}
    yield "401(k), average effect", Effect(), eligible, [[(8020, 1140), (8232, 1232)]]
    yield "401(k), partially linear", Slope(), eligible, [[(8910, 1322), (8817, 1417)]]
    yield (
        "401(k), local effect",
        skeif.LocalAverageTreatmentEffect(),
        enrolled,
        [[(11550, 1638), (12413, 1679)]],
    )
    quartiles = skeif.QuantileTreatmentEffect(q=[0.25, 0.5, 0.75])
    yield (
        "401(k), quantile effect",
        quartiles,
        eligible,
        [[(1000, 245)], [(4601, 448)], [(12410, 1018)]],
    )

    bonus = pd.read_csv(folder / "penn_bonus.csv.gz").drop(columns="inuidur1")
    offered = {"X": bonus, "y": "log_inuidur1", "treatment": "bonus"}
    yield "Pennsylvania, average effect", Effect(), offered, [[(-0.077, 0.036)]]
    yield "Pennsylvania, partially linear", Slope(), offered, [[(-0.079, 0.035)]]

    smokers = {"X": skeif.datasets.load_nhefs(), "y": "wt82_71", "treatment": "qsmk"}
    yield (
        "NHEFS, complete rows",
        Effect(),
        {**smokers, "X": smokers["X"].dropna()},
        [[(3.44, 0.53)]],
    )
    yield "NHEFS, missing outcomes", Effect(missing="adjust"), smokers, [[(3.50, 0.53)]]


def _pair(estimate: float, stderr: float) -> str:
    decimals = max(0, 1 - int(np.floor(np.log10(stderr))))
    return f"{estimate:,.{decimals}f} ({stderr:,.{decimals}f})"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.published", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help=SOURCES)
    parser.add_argument("--seeds", type=int, default=3, help="splits to try, from seed 0")
    options, rows = parser.parse_args(), []
    for name, estimand, data, published in analyses(options.data):
        with warnings.catch_warnings(action="once"):
            fits = [
                estimand.set_params(random_state=seed).fit(**data).summary()
                for seed in range(options.seeds)
            ]
        for entry, figures in enumerate(published):
            first = fits[0].iloc[entry]
            gaps = [
                abs(fit["estimate"].iloc[entry] - value) / error
                for fit in fits
                for value, error in figures
            ]
            rows.append(
                {
                    "Analysis": name + (f" at {first.name}" if len(published) > 1 else ""),
                    "skeif": _pair(first["estimate"], first["stderr"]),
                    "Published": "; ".join(_pair(*figure) for figure in figures),
                    "Largest gap": f"{max(gaps):.2f}",
                }
            )
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
