"""CPU time and memory beside the cross-fitted peers, with linear learners and five folds.

    python -m benchmarks.did.speed [--units 100000] [--rounds 3]

The panel has 8 periods, 6 cohorts and 4 covariates, so 42 cells. Each contender also computes its
event study. Set OMP_NUM_THREADS=1, OPENBLAS_NUM_THREADS=1 and RAYON_NUM_THREADS=1.
"""

import argparse
from dataclasses import replace

from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.did import peers
from benchmarks.speed.measuring import interleave
from benchmarks.tables import markdown
from skeif import DifferenceInDifferences
from skeif.datasets import Simulation, make_staggered_adoption
from skeif.learners import LeastSquares, Logistic


def study(units: int) -> Simulation:
    data = make_staggered_adoption(units, n_periods=8, random_state=0)
    return replace(data, X=data.X.iloc[:, :4])


def contenders(data: Simulation) -> dict:
    """Each returns its effect in the first treated period."""

    def skeif(*learners):
        fit = DifferenceInDifferences(*learners, random_state=0).fit(data.X, data.y, **data.roles)
        return fit.by_event_time_[0].value

    def dml_rs():
        return peers.dml_rs(data).aggregate("eventstudy").coef[-6]

    def diff_diff():
        return peers.diff_diff(data, "linear", "logit", seed=0).aggregate("event_study").att[-6]

    def doubleml():
        fit = peers.doubleml(data, LinearRegression(), LogisticRegression())
        return fit.aggregate("eventstudy").aggregated_frameworks.thetas[-6]

    return {
        "skeif": lambda: skeif(LeastSquares(), Logistic()),
        "skeif, scikit-learn's learners": lambda: skeif(LinearRegression(), LogisticRegression()),
        "dml-rs": dml_rs,
        "diff-diff": diff_diff,
        "DoubleML": doubleml,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    interleave(contenders(study(500)), 1)  # so that no import is timed
    calls = contenders(study(options.units))
    first = interleave(calls, 1)  # later rounds reuse the memory that it frees
    table = interleave(calls, options.rounds).drop(columns="seconds")
    table["megabytes"] = first["megabytes"]
    table["times skeif's CPU"] = table["cpu"] / table["cpu"]["skeif"]
    print(markdown(table.reset_index()))
    print(f"\nThe cells' influence values take {options.units * 42 * 8 / 2**20:.0f} MB.")


if __name__ == "__main__":
    main()
