"""Variance, level and time of an experiment's readout, beside CUPED and tea-tasting.

`variance` reads out Hillstrom's experiment and a million simulated users. `level` reads out A/A
tests: Hillstrom's customers who got no e-mail, split at random, and 5,000 simulated users at a time.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tea_tasting
from scipy import stats
from threadpoolctl import threadpool_limits

import skeif
from benchmarks.experiments.users import METRICS, users
from benchmarks.store import load, run_missing
from benchmarks.tables import markdown
from skeif.exceptions import SkeifWarning
from skeif.learners import LeastSquares

RESULTS = Path(__file__).parent / "results"
DRAWS = 100
Readout = dict[tuple[str, Any], tuple[float, float, float]]  # estimate, standard error, p-value


@dataclass(frozen=True)
class Experiment:
    """A table with an `arm`, whose arms were equally likely. `before` names CUPED's covariates."""

    table: pd.DataFrame
    metrics: Mapping[str, tuple[str, ...]]
    before: Mapping[str, str]
    reference: Any

    @property
    def others(self) -> list[Any]:
        return sorted(set(self.table["arm"].unique().tolist()) - {self.reference})


def hillstrom(data: Path, draw: int | None) -> Experiment:
    table = pd.read_csv(data / "hillstrom.csv.gz").rename(columns={"segment": "arm"})
    metrics = {name: (name,) for name in ("visit", "conversion", "spend")}
    before = dict.fromkeys(metrics, "history")  # last year's spending is the only earlier outcome
    if draw is None:
        return Experiment(table, metrics, before, "No E-Mail")
    table = table[table["arm"] == "No E-Mail"].reset_index(drop=True)
    arm = np.random.default_rng(draw).integers(2, size=len(table))
    return Experiment(table.assign(arm=arm), metrics, before, 0)


def simulated(data: Path, draw: int | None) -> Experiment:
    table = users(1_000_000, 0, effect=0.01) if draw is None else users(5000, 1 + draw)
    before = {name: f"{name}_before" for names in METRICS.values() for name in names}
    return Experiment(table, METRICS, before, 0)


def by_hand(test: Experiment, adjust: bool) -> Readout:
    """The difference of means or, with `adjust`, CUPED's. A ratio goes by the delta method."""

    def linearised(names: list[str], rows: np.ndarray) -> np.ndarray:
        top, *bottom = (test.table[name].to_numpy(float)[rows] for name in names)
        if not bottom:
            return top
        ratio = top.mean() / bottom[0].mean()
        return ratio + (top - ratio * bottom[0]) / bottom[0].mean()

    found = {}
    for arm in test.others:
        own, other = ((test.table["arm"] == each).to_numpy() for each in (arm, test.reference))
        for metric, names in test.metrics.items():
            pair = [linearised([*names], rows) for rows in (own, other)]
            if adjust:
                earlier = [test.before[name] for name in names]
                x = [linearised(earlier, rows) for rows in (own, other)]
                moments = np.cov(np.concatenate(x), np.concatenate(pair))
                pair = [y - moments[0, 1] / moments[0, 0] * x for y, x in zip(pair, x, strict=True)]
            value = pair[0].mean() - pair[1].mean()
            stderr = np.sqrt(sum(each.var(ddof=1) / len(each) for each in pair))
            found[metric, arm] = value, stderr, 2 * stats.norm.sf(abs(value) / stderr)
    return found


def by_tea_tasting(test: Experiment) -> Readout:
    metrics = {
        metric: tea_tasting.RatioOfMeans(*names, *(test.before[name] for name in names))
        if len(names) == 2
        else tea_tasting.Mean(names[0], test.before[names[0]])
        for metric, names in test.metrics.items()
    }
    experiment = tea_tasting.Experiment(metrics, variant="arm")
    results = experiment.analyze(test.table, control=test.reference, all_variants=True)
    return {
        (metric, arm): (each.effect_size, each.effect_size / each.statistic, each.pvalue)
        for (_, arm), result in results.items()
        for metric, each in result.items()
    }


def by_skeif(test: Experiment, learner: Any) -> Readout:
    metrics = {name: each if len(each) == 2 else each[0] for name, each in test.metrics.items()}
    effect = skeif.AverageTreatmentEffect(learner, reference=test.reference, random_state=0)
    shares = dict.fromkeys(test.others, 1 / (len(test.others) + 1))
    fit = skeif.MultiOutcome(effect).fit(test.table, metrics, treatment="arm", propensity=shares)
    labels = [each if isinstance(each, tuple) else (each, *test.others) for each in fit.labels_]
    numbers = zip(fit.estimate_, fit.stderr_, fit.pvalue_, strict=True)
    return dict(zip(labels, numbers, strict=True))


TABLES = {"hillstrom": hillstrom, "users": simulated}
METHODS: dict[str, Callable[[Experiment], Readout]] = {
    "plain": partial(by_hand, adjust=False),
    "CUPED": partial(by_hand, adjust=True),
    "tea-tasting": by_tea_tasting,
    "skeif, linear": partial(by_skeif, learner=LeastSquares()),
    "skeif": partial(by_skeif, learner=None),
}


def read_out(data: Path, table: str, draw: int | None = None) -> list[dict[str, Any]]:
    test, rows = TABLES[table](data, draw), []
    for method, run in METHODS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SkeifWarning)
            start = time.process_time()
            found = run(test)
            cost = {"seconds": time.process_time() - start}
        cost["warnings"] = sum(issubclass(each.category, SkeifWarning) for each in caught)
        rows += [
            {"method": method, "metric": metric, "arm": arm, **cost}
            | dict(zip(("estimate", "stderr", "pvalue"), map(float, numbers), strict=True))
            for (metric, arm), numbers in found.items()
        ]
    return rows


def show(values: pd.Series, form: str) -> None:
    wide = values.unstack("method", sort=False)[list(METHODS)]
    print(markdown(wide.map(form.format).reset_index()), end="\n\n")


def show_variance(rows: pd.DataFrame) -> None:
    variance = rows.set_index(["table", "metric", "arm", "method"])["stderr"] ** 2
    print("Variance over CUPED's, and CPU seconds")
    cuped = variance.xs("CUPED", level="method").reindex(variance.index.droplevel("method"))
    show(variance / cuped.to_numpy(), "{:.4f}")
    show(rows.groupby(["table", "method"])["seconds"].first(), "{:.2f}")


def show_level(rows: pd.DataFrame) -> None:
    rows = rows.assign(rejects=100 * (rows["pvalue"] < 0.05), squared=rows["estimate"] ** 2)
    cells = rows.assign(variance=rows["stderr"] ** 2).groupby(["table", "metric", "method"])
    print("Percent of A/A tests with p < 0.05, by metric and in all")
    show(cells["rejects"].mean(), "{:.1f}")
    show(rows.groupby(["table", "method"])["rejects"].mean(), "{:.1f}")
    print("The mean squared error, and then the mean estimated variance, over CUPED's")
    for means in (cells["squared"].mean(), cells["variance"].mean()):
        show(means / means.xs("CUPED", level="method"), "{:.3f}")
    print(rows.groupby("table")["draw"].nunique().rename("draws").to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["variance", "level"])
    parser.add_argument("--data", type=Path, required=True, help="the folder of hillstrom.csv.gz")
    parser.add_argument("--tables", nargs="*", choices=list(TABLES), default=list(TABLES))
    options = parser.parse_args()
    path = RESULTS / f"cuped_{options.study}.csv"
    tasks: list[dict[str, Any]] = [{"table": name} for name in options.tables]
    if options.study == "level":
        tasks = [task | {"draw": draw} for task in tasks for draw in range(DRAWS)]
    with threadpool_limits(1):
        read_out(options.data, "users", 0)  # so that no method is timed with its imports
        run_missing(path, tasks, partial(read_out, options.data))
    (show_level if options.study == "level" else show_variance)(load(path))


if __name__ == "__main__":
    main()
