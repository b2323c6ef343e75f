"""CPU time of a policy tree beside the default average effect, and of a ranking beside one sort."""

import time

import numpy as np
import pandas as pd

import skeif
from skeif.learners import PolicyTree


def seconds(function, *arguments, **keywords):
    start = time.process_time()
    function(*arguments, **keywords)
    return time.process_time() - start


def experiment(rows, columns):
    rng = np.random.default_rng(0)
    X, treatment = rng.standard_normal((rows, columns)), rng.integers(2, size=rows)
    return X, np.sin(X[:, 0]) + treatment * X[:, -1] + rng.standard_normal(rows), treatment


def main():
    skeif.AverageTreatmentEffect().fit(*experiment(200, 2))  # loads the learners' libraries
    X, y, treatment = experiment(100_000, 20)
    tree = seconds(PolicyTree().fit, X, (4 * treatment - 2) * y)
    average = seconds(skeif.AverageTreatmentEffect(verbose=False).fit, X, y, treatment)
    print(f"100,000 rows by 20: tree {tree:.2f} s, default average effect {average:.2f} s")

    for rows in (100_000, 1_000_000):
        X, y, treatment = experiment(rows, 1)
        outcomes = pd.DataFrame({f"outcome[{a}]": np.sin(X[:, 0]) + a * X[:, 0] for a in (0, 1)})
        given = {"priority": X[:, 0], "propensity": 0.5, "predictions": outcomes}
        ranking = seconds(skeif.RankingCurve().fit, None, y, treatment, **given)
        sort = seconds(np.argsort, X[:, 0])
        print(f"{rows:,} rows, given predictions: ranking {ranking:.2f} s, one sort {sort:.3f} s")


if __name__ == "__main__":
    main()
