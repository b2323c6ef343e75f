"""Coverage of learned rankings and rules over several orders, also under a cap on spending."""

import argparse
import warnings
from functools import cache

import numpy as np
from scipy.special import ndtr

import skeif
from benchmarks.decisions.coverage import (
    LINEAR,
    RESULTS,
    judge,
    judge_ranking,
    true_gains,
    true_ranking,
)
from benchmarks.store import run_missing
from benchmarks.tables import markdown
from skeif.datasets import make_varying_effect
from skeif.learners import LeastSquares

ROWS, POPULATION, SPEND = 600, 5000, 0.05
LINES = LINEAR | {"effect_model": LeastSquares(), "n_orders": 8}
# How much the effect varies, the learners and the number of draws.
CASES = {
    "linear, varying": (1, LINES, 200),
    "linear, constant": (0, LINES, 200),
    "default, varying": (1, {}, 40),
}


def priced(X):
    return X.assign(price=0.02 + 0.5 * ndtr(X["x1"] + X["x0"]))


@cache
def population(variation):
    """New rows, their true effects, and the mean outcome if nobody is treated."""
    data = make_varying_effect(10**6, variation=variation, random_state=2**31)
    effects = np.asarray(data.truth["conditional_effect"](data.X))
    untreated = np.mean(data.y - data.roles["treatment"] * effects)
    return priced(data.X[:POPULATION]), effects[:POPULATION], untreated


def true_capped_gain(predicted, effects, prices):
    order = np.argsort(-predicted / prices)
    treated = order[(prices[order].cumsum() <= SPEND * len(prices)) & (predicted > prices)[order]]
    return (effects - prices)[treated].sum() / len(prices)


def run(draw, case):
    variation, learners, _ = CASES[case]
    new, effects, untreated = population(variation)
    data = make_varying_effect(ROWS, variation=variation, random_state=draw)
    given, options = (priced(data.X), data.y, data.roles["treatment"]), {"random_state": draw}
    learned = skeif.RankingCurve(**learners, **options).fit(*given)
    # The truth is the mean over the models of every order's later folds.
    names = [name for name in learned.models_ if name.startswith("effect[1 vs 0]")]
    priorities = [model.predict(new) for name in names for model in learned.models_[name][1:]]
    truth = np.mean([true_ranking(each, effects) for each in priorities], axis=0)
    rows = judge_ranking("learned", learned, truth)

    prices = new["price"].to_numpy()
    gains = {
        "rule": ({}, [true_gains(each, effects, None)[0] for each in priorities]),
        "capped rule": (
            {"cost": "price", "spend": SPEND},
            [true_capped_gain(each, effects, prices) for each in priorities],
        ),
    }
    for kind, (goal, gain) in gains.items():
        # The folds' rules come with the predictions. This model only serves `predict`.
        rule = skeif.OptimalRuleValue(effect_model=LeastSquares(), **goal, **options)
        rule.fit(*given, predictions=learned.predictions_)
        rows.append(judge(f"{kind}: value", rule.result_, untreated + np.mean(gain)))
        rows.append(judge(f"{kind}: gain_ over treating none", rule.gain_[0], np.mean(gain)))
    return rows


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.decisions.orders", description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=list(CASES), default=list(CASES))
    tasks = [
        {"draw": draw, "case": case}
        for case in parser.parse_args().cases
        for draw in range(CASES[case][2])
    ]
    with warnings.catch_warnings(action="ignore"):
        runs = run_missing(RESULTS / "orders.csv", tasks, run)
    print(f"Draws: {runs.groupby('case', sort=False)['draw'].nunique().to_dict()}")
    shares = 100 * runs.groupby(["target", "case"], sort=False)[["covered", "rejected"]].mean()
    for name in shares:
        table = shares[name].unstack(sort=False).map("{:.1f}".format)
        print(f"\n{markdown(table.rename_axis(name).reset_index())}")


if __name__ == "__main__":
    main()
