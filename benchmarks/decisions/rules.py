"""The regret of learned rules and the error of learned effects, beside EconML's on its defaults."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import skeif
from benchmarks.decisions.designs import DESIGNS, errors
from benchmarks.store import load, run_missing
from benchmarks.tables import markdown

DRAWS = 5
RESULTS = Path(__file__).parent / "results"


def default(data, new, seed):
    # OptimalRuleValue.predict treats where this same model predicts above zero, as a test checks.
    effects = skeif.ConditionalEffect(random_state=seed).fit(*data).predict(new)
    return effects > 0, effects


def policy_tree(data, new, seed):
    fit = skeif.ConditionalEffect(effect_model=skeif.learners.PolicyTree(), random_state=seed)
    return fit.fit(*data).predict(new) > 0, None


def causal_forest(data, new, seed):
    from econml.dml import CausalForestDML

    X, y, treatment = data
    forest = CausalForestDML(discrete_treatment=True, n_jobs=1, random_state=seed)
    effects = forest.fit(y, treatment, X=X).effect(new)
    return effects > 0, effects


def dr_learner(data, new, seed):
    from econml.dr import DRLearner

    X, y, treatment = data
    effects = DRLearner(random_state=seed).fit(y, treatment, X=X).effect(new)
    return effects > 0, effects


def dr_policy_tree(data, new, seed):
    from econml.policy import DRPolicyTree

    X, y, treatment = data
    return DRPolicyTree(max_depth=2, random_state=seed).fit(y, treatment, X=X).predict(new), None


CONTENDERS = {
    "skeif": {"skeif": default, "skeif with PolicyTree": policy_tree},
    "peers": {
        "CausalForestDML": causal_forest,
        "DRLearner": dr_learner,
        "DRPolicyTree": dr_policy_tree,
    },
}


def run(draw, design, contender):
    data, new, truth = DESIGNS[design].draw(draw)
    fit, start = (CONTENDERS["skeif"] | CONTENDERS["peers"])[contender], time.process_time()
    with warnings.catch_warnings(action="ignore"):
        found = fit(data, new, draw)
    return {**errors(truth, *found), "seconds": time.process_time() - start}


def report():
    runs = pd.concat(load(RESULTS / f"rules_{side}.csv") for side in CONTENDERS)
    # Only the draws that every contender has finished.
    finished = runs.groupby(["draw", "design"])["contender"].transform("size")
    runs = runs[finished == runs["contender"].nunique()]
    print(f"{len(runs.groupby(['draw', 'design'])) / len(DESIGNS):g} draws of each design")
    means = runs.groupby(["design", "contender"], sort=False).mean()
    for name, values in {"Regret": means["regret"], "RMSE": means["squared_error"] ** 0.5}.items():
        table = values.unstack().loc[list(DESIGNS), runs["contender"].unique()].dropna(axis=1)
        table.loc["geometric mean"] = np.exp(np.log(table).mean())
        print(f"\n{markdown(table.rename_axis(name).reset_index())}")


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.decisions.rules", description=__doc__)
    parser.add_argument("--draws", type=int, default=DRAWS)
    parser.add_argument("--only", nargs="*", choices=list(CONTENDERS), default=list(CONTENDERS))
    options = parser.parse_args()
    for side in options.only:
        tasks = [
            {"draw": draw, "design": design, "contender": contender}
            for draw in range(options.draws)
            for design in DESIGNS
            for contender in CONTENDERS[side]
        ]
        run_missing(RESULTS / f"rules_{side}.csv", tasks, run)
    report()


if __name__ == "__main__":
    main()
