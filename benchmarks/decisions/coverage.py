"""How often the intervals cover and the tests reject, for rankings, rules and effect curves."""

import argparse
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import skeif
from benchmarks.store import load, run_missing
from benchmarks.tables import markdown
from skeif.datasets import Simulation, make_varying_effect
from skeif.learners import DefaultRegressor, LeastSquares, Logistic, PolicyTree

DRAWS, POPULATION, BUDGET = 400, 20_000, 0.3
SHARES, GRID = np.arange(1, 10) / 10, np.linspace(-1.2, 1.2, 7)
RESULTS = Path(__file__).parent / "results"


def campaign(n, *, variation, random_state):
    """An experiment that treats 30% of households of two, with a rare outcome and tied scores."""

    def curve(x0):
        return variation * 0.04 * (1 + np.tanh(x0))

    rng = np.random.default_rng(random_state)
    household = np.arange(n) // 2
    X = pd.DataFrame(rng.standard_normal((n // 2, 3))[household], columns=["x0", "x1", "x2"])
    X["score"] = np.digitize(X["x0"], [-1, -0.3, 0.6, 1.4])
    treatment = rng.binomial(1, 0.3, n // 2)[household]
    risk = 0.02 + 0.16 * expit(2 * X["x1"] * X["x2"]) + treatment * curve(X["x0"])
    luck = np.where(rng.random(n) < 0.7, rng.random(n // 2)[household], rng.random(n))
    roles = {"treatment": treatment, "propensity": 0.3, "clusters": household}
    truth = {"conditional_effect": lambda X: curve(X["x0"]), "effect_curve": curve}
    return Simulation(X, 1.0 * (luck < risk), roles, truth)


@dataclass(frozen=True)
class Case:
    simulate: Callable[..., Simulation]
    rows: int
    priority: str
    learners: dict = field(default_factory=dict)
    effect_model: object = None


LINEAR = {"outcome_model": LeastSquares(), "propensity_model": Logistic()}
CASES = {
    "study, varying": Case(
        partial(make_varying_effect, variation=1), 600, "x0", {}, DefaultRegressor()
    ),
    # Where the effect does not vary, a line learns pure noise, which is the hardest on the tests.
    "study, constant": Case(
        partial(make_varying_effect, variation=0), 600, "x0", LINEAR, LeastSquares()
    ),
    "campaign, no effect": Case(
        partial(campaign, variation=0), 4000, "score", LINEAR, LeastSquares()
    ),
    "campaign, varying": Case(
        partial(campaign, variation=1), 4000, "score", LINEAR, PolicyTree(max_depth=1)
    ),
}


@cache
def population(name):
    """Many new rows and their true effects, which the truths are means over."""
    data = CASES[name].simulate(POPULATION, random_state=2**31)
    return data.X, np.asarray(data.truth["conditional_effect"](data.X))


def in_order(priority, effects):
    """The effects from the highest priority down. Rows that tie get their mean."""
    return pd.Series(effects).groupby(priority).transform("mean").to_numpy()[np.argsort(-priority)]


def true_ranking(priority, effects):
    """The curve at each share, then the two areas."""
    counts = np.arange(1, len(effects) + 1)
    curve = np.cumsum(in_order(priority, effects)) / counts - effects.mean()
    at_shares = curve[np.rint(SHARES * len(effects)).astype(int) - 1]
    return np.array([*at_shares, curve.mean(), np.mean(curve * counts / len(effects))])


def true_gains(benefit, effects, budget):
    """What the rule gains over treating nobody, and over treating everyone."""
    count = min(np.count_nonzero(benefit > 0), round((budget or 1) * len(effects)))
    gain = in_order(benefit, effects)[:count].sum() / len(effects)
    return np.array([gain, gain - effects.mean()])


def excludes(result, values):
    """Whether the interval, or a vector's band, misses these values."""

    def misses(**options):
        lower, upper = np.atleast_2d(result.conf_int(**options)).T
        return bool(np.any((values < lower - 1e-12) | (upper + 1e-12 < values)))

    # The band is slow to simulate, and lies between the pointwise and Bonferroni's intervals.
    return misses() and (misses(alpha=0.05 / np.size(values)) or misses(joint=True))


def judge(target, result, truth):
    single = result.labels is None
    return {
        "target": target,
        "covered": int(not excludes(result, truth)),
        "rejected": int(excludes(result, np.zeros_like(truth))),
        "error": result.value - truth if single else "",
        "stderr": result.stderr if single else "",
    }


def judge_ranking(kind, fit, truth):
    return [
        judge(f"{kind} priority: band", fit.result_, truth[:-2]),
        judge(f"{kind} priority: autoc_", fit.autoc_, truth[-2]),
        judge(f"{kind} priority: qini_", fit.qini_, truth[-1]),
    ]


def run(draw, case):
    setting, (new, effects) = CASES[case], population(case)
    data = setting.simulate(setting.rows, random_state=draw)
    options = {**setting.learners, "random_state": draw, "verbose": False}
    learned = skeif.RankingCurve(effect_model=setting.effect_model, **options)
    learned.fit(data.X, data.y, **data.roles)

    def fit(estimand, **roles):
        return estimand.fit(data.X, data.y, **data.roles, **roles, predictions=learned.predictions_)

    # The truth for what is learned is the mean over the later folds' own models.
    models = learned.models_["effect[1 vs 0]"][1:]
    priorities = [model.predict(new) for model in models]
    truth = np.mean([true_ranking(each, effects) for each in priorities], axis=0)
    rows = judge_ranking("learned", learned, truth)

    fixed = fit(skeif.RankingCurve(**options), priority=setting.priority)
    rows += judge_ranking("fixed", fixed, true_ranking(new[setting.priority].to_numpy(), effects))

    for budget, kind in {None: "rule", BUDGET: "budgeted rule"}.items():
        # The folds' rules come with the predictions. This model only serves `predict`.
        rule = fit(skeif.OptimalRuleValue(effect_model=LeastSquares(), budget=budget, **options))
        truth = np.mean([true_gains(each, effects, budget) for each in priorities], axis=0)
        rows.append(judge(f"{kind}: gain_ over treating none", rule.gain_[0], truth[0]))
        rows.append(judge(f"{kind}: gain_ over treating all", rule.gain_[1], truth[1]))

    curve = fit(skeif.EffectCurve(grid=GRID, **options), modifiers="x0").result_
    truth = data.truth["effect_curve"](GRID)
    rows.append(judge("effect curve: band", curve, truth))
    pairs = zip(curve, GRID, truth, strict=True)
    return rows + [judge(f"effect curve: at {at:z.1f}", each, true) for each, at, true in pairs]


def report(runs):
    cases = runs.groupby("case", sort=False)["draw"].nunique()
    print(f"Draws: {cases.to_dict()}")
    shares = 100 * runs.groupby(["target", "case"], sort=False)[["covered", "rejected"]].mean()
    order = runs["target"].unique(), runs["case"].unique()
    covered, rejected = (shares[name].unstack().loc[order] for name in shares)
    rejected = rejected[rejected.index.str.contains("priority")]
    for title, table in {"Coverage, %": covered, "Rejections, %": rejected}.items():
        print(f"\n{markdown(table.map('{:.1f}'.format).rename_axis(title).reset_index())}")


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.decisions.coverage", description=__doc__)
    parser.add_argument("--draws", type=int, default=DRAWS)
    parser.add_argument("--cases", nargs="*", choices=list(CASES), default=list(CASES))
    options = parser.parse_args()
    paths = {case: RESULTS / f"{re.sub('[, ]+', '_', case)}.csv" for case in CASES}
    with warnings.catch_warnings(action="ignore"):
        for case in options.cases:
            tasks = [{"draw": draw} for draw in range(options.draws)]
            run_missing(paths[case], tasks, partial(run, case=case))
    report(pd.concat(load(path).assign(case=case) for case, path in paths.items()))


if __name__ == "__main__":
    main()
