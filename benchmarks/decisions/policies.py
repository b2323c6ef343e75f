"""How often the intervals of `PolicyValue` cover on bandit logs, and how often it warns."""

import argparse
import time
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import softmax

import skeif
from benchmarks.decisions.coverage import RESULTS, excludes
from benchmarks.store import run_missing
from benchmarks.tables import markdown
from skeif.exceptions import OverlapWarning
from skeif.learners import LeastSquares, Logistic

DRAWS, POPULATION, COLUMNS = 300, 200_000, 3


@dataclass(frozen=True)
class Log:
    """The logger is a softmax of a poor model's scores or, with `explores`, epsilon-greedy."""

    rows: int
    actions: int
    given: str | None
    explores: float | None = None
    clicks: bool = False

    def world(self, X):
        """Each action's mean outcome, the logger's probabilities, and the policies to judge."""
        rng = np.random.default_rng(self.actions)
        true, error = (X @ rng.normal(size=(COLUMNS, self.actions)) / 3 for _ in range(2))
        # No linear model of the outcome is right.
        means = true + np.sin(2 * X[:, :1] + np.arange(self.actions)) / 2 + X[:, 1:2] ** 2 / 4
        chances, one_hot = softmax(true / 2 + error, axis=1), np.eye(self.actions)
        if self.explores:
            greedy = one_hot[chances.argmax(axis=1)]
            chances = (1 - self.explores) * greedy + self.explores / self.actions
        policies = {"greedy": one_hot[true.argmax(axis=1)], "soft": softmax(3 * true, axis=1)}
        return 0.04 / (1 + np.exp(-means)) if self.clicks else means, chances, policies

    def draw(self, seed):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(self.rows, COLUMNS))
        means, chances, policies = self.world(X)
        action = (chances.cumsum(axis=1)[:, :-1] < rng.random((self.rows, 1))).sum(axis=1)
        own = np.arange(self.rows), action
        y = rng.binomial(1, means[own]) if self.clicks else means[own] + rng.normal(size=self.rows)
        known = {"propensity": chances, "logged_propensity": chances[own]}
        return (X, y, action), {"policy": policies} | {
            n: known[n] for n in known if n == self.given
        }


LOGS = {
    "5 actions, 1,000 rows, learned propensities": Log(1000, 5, None),
    "50 actions, 5,000 rows": Log(5000, 50, "logged_propensity"),
    "20 actions, 10,000 rows, 2% click": Log(10_000, 20, "logged_propensity", clicks=True),
    "20 actions, 5,000 rows, 30% exploration": Log(5000, 20, "propensity", 0.3),
    "20 actions, 2,000 rows, 2% exploration": Log(2000, 20, "propensity", 0.02),
}


@cache
def truths(name):
    means, _, policies = LOGS[name].world(
        np.random.default_rng(0).normal(size=(POPULATION, COLUMNS))
    )
    greedy, soft = ((each * means).sum(axis=1).mean() for each in policies.values())
    return {"greedy": greedy, "soft": soft, "difference": greedy - soft}


def run(draw, log):
    data, roles = LOGS[log].draw(draw)
    fit = skeif.PolicyValue(LeastSquares(), Logistic(), random_state=draw).fit(*data, **roles)
    greedy, soft = fit.result_
    found = {"greedy": greedy, "soft": soft, "difference": greedy - soft}
    covered = {name: int(not excludes(found[name], truths(log)[name])) for name in found}
    return covered | {"warned": int(any(isinstance(w, OverlapWarning) for w in fit.warnings_))}


def times():
    """CPU seconds of a fit of both policies with 100 actions."""
    linear, lines = (LeastSquares(), Logistic()), []
    for rows, name, learners in [
        (10_000, "linear", linear),
        (100_000, "linear", linear),
        (10_000, "default", ()),
    ]:
        data, roles = Log(rows, 100, "logged_propensity").draw(0)
        start = time.process_time()
        skeif.PolicyValue(*learners, random_state=0, verbose=False).fit(*data, **roles)
        lines.append({"Rows": rows, "Learner": name, "Seconds": time.process_time() - start})
    print(markdown(pd.DataFrame(lines)))


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.decisions.policies", description=__doc__)
    parser.add_argument("--draws", type=int, default=DRAWS)
    parser.add_argument("--times", action="store_true", help="time 100 actions instead")
    options = parser.parse_args()
    tasks = [{"draw": draw, "log": log} for draw in range(options.draws) for log in LOGS]
    with warnings.catch_warnings(action="ignore"):
        if options.times:
            times()
            return
        runs = run_missing(RESULTS / "policies.csv", tasks, run)
    shares = 100 * runs.drop(columns="draw").groupby("log", sort=False).mean()
    print(f"Draws: {runs['draw'].nunique()}\n{markdown(shares.map('{:.1f}'.format).reset_index())}")


if __name__ == "__main__":
    main()
