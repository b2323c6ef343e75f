"""The 401(k) quantile, local quantile and tail mean effects: skeif's defaults beside DoubleML's."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from doubleml import DoubleMLData, DoubleMLQTE
from lightgbm import LGBMClassifier, LGBMRegressor

import skeif
from benchmarks.published import SAVINGS, SOURCES
from benchmarks.tables import markdown
from skeif.exceptions import silenced

QUARTILES = [0.25, 0.5, 0.75]
BOOSTING = {
    "n_estimators": 150,
    "learning_rate": 0.05,
    "num_leaves": 10,
    "verbose": -1,
    "n_jobs": 1,
}
# By DoubleML's score: our estimand, the treatment and the instrument.
ANALYSES = {
    "PQ": ("Quantile effect", skeif.QuantileTreatmentEffect(q=QUARTILES), "e401", None),
    "LPQ": ("Local quantile effect", skeif.QuantileTreatmentEffect(q=QUARTILES), "p401", "e401"),
    "CVaR": ("Upper tail mean effect", skeif.TailMeanEffect(quantile=QUARTILES), "e401", None),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.savings", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help=SOURCES)
    table, rows = pd.read_csv(parser.parse_args().data / "sipp1991_401k.csv.gz").astype(float), []
    for score, (name, estimand, treatment, instrument) in ANALYSES.items():
        roles = {"instrument": table[instrument]} if instrument else {}
        with silenced():  # of mass points
            ours = estimand.set_params(random_state=0)
            ours.fit(table[SAVINGS], table["net_tfa"], table[treatment], **roles)
        np.random.seed(0)  # noqa: NPY002 (its folds come from the global stream)
        data = DoubleMLData(table, "net_tfa", treatment, SAVINGS, z_cols=instrument)
        outcome = (LGBMRegressor if score == "CVaR" else LGBMClassifier)(**BOOSTING)
        theirs = DoubleMLQTE(
            data, outcome, LGBMClassifier(**BOOSTING), QUARTILES, score=score
        ).fit()
        rows += [
            {
                "Analysis": f"{name} at {q}",
                "skeif": f"{ours.estimate_[j]:,.0f} ({ours.stderr_[j]:,.0f})",
                "DoubleML": f"{theirs.coef[j]:,.0f} ({theirs.se[j]:,.0f})",
                "Gap": f"{abs(ours.estimate_[j] - theirs.coef[j]) / theirs.se[j]:.2f}",
            }
            for j, q in enumerate(QUARTILES)
        ]
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
