"""The effect among the treated on the 2016 ACIC competition's data, beside its 24 entries.

Runs only the settings that benchmarks/defaults/results/acic.csv does not hold yet.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone

from benchmarks.store import Row, load, run_missing
from benchmarks.tables import markdown
from skeif import AverageTreatmentEffect

RESULTS = Path(__file__).parent / "results" / "acic.csv"
N_SETTINGS = 77
DATA_HELP = (
    "folder of the first replication of each setting, from github.com/vdorie/aciccomp: "
    "acic2016_covariates.csv.gz; acic2016.npz, with arrays y, treatment and truth (the mean effect "
    "among the treated rows) that have a row for each setting; and acic2016_entries.csv.gz, with "
    "columns entry, setting (from 1), estimate, lower and upper"
)


def read(data: Path, setting: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, float]:
    """The covariates, outcome, treatment and true effect of a setting, counted from 1."""
    with np.load(data / "acic2016.npz") as file:
        y, treatment, truth = (file[name][setting - 1] for name in ("y", "treatment", "truth"))
    return pd.read_csv(data / "acic2016_covariates.csv.gz"), y, treatment, float(truth)


def run(data: Path) -> pd.DataFrame:
    """skeif's estimate in every setting, with intervals for the population and for these rows."""

    def fit(setting: int) -> list[Row]:
        X, y, treatment, _ = read(data, setting)
        effect = AverageTreatmentEffect(population="treated", random_state=0, verbose=False)
        fixed = clone(effect).set_params(fixed_covariates=True)
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):  # half the settings lack overlap by design
            effect.fit(X, y, treatment=treatment)
            seconds = time.process_time() - start
            fixed.fit(X, y, treatment=treatment, predictions=effect.predictions_)
        return [
            {"entry": entry, "estimate": each.estimate_, "seconds": seconds}
            | dict(zip(("lower", "upper"), np.ravel(each.conf_int()), strict=True))
            for entry, each in {"skeif": effect, "skeif, fixed covariates": fixed}.items()
        ]

    return run_missing(RESULTS, [{"setting": i + 1} for i in range(N_SETTINGS)], fit)


def summary(data: Path) -> pd.DataFrame:
    """Each entry's error and width in standard deviations of the outcome, the best first."""
    entries = pd.read_csv(data / "acic2016_entries.csv.gz")
    fits = pd.concat([load(RESULTS), entries], ignore_index=True)
    with np.load(data / "acic2016.npz") as file:
        rows = fits["setting"].to_numpy() - 1
        truth, spread = file["truth"][rows], file["y"].std(axis=1)[rows]
    measures = {
        "RMSE": ((fits["estimate"] - truth) / spread) ** 2,
        "coverage, %": 100 * ((fits["lower"] <= truth) & (truth <= fits["upper"])),
        "width": (fits["upper"] - fits["lower"]) / spread,
    }
    table = pd.DataFrame(measures).groupby(fits["entry"]).mean()
    return table.assign(RMSE=np.sqrt(table["RMSE"])).sort_values("RMSE").reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.defaults.acic", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER", help=DATA_HELP)
    data = parser.parse_args().data
    seconds = run(data)["seconds"].mean()
    print(f"{markdown(summary(data))}\n\nskeif took {seconds:.1f} CPU seconds for each setting.")


if __name__ == "__main__":
    main()
