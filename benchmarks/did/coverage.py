"""Coverage of the overall effect and of the event study's joint band, and the pre-trend test's level.

    python -m benchmarks.did.coverage [skeif] [DoubleML] [diff-diff] [--units 2000] [--draws 400]

Each gets the same 400 draws of `make_staggered_adoption`: 2,000 units in 4 periods, with trends
that depend on the covariates non-linearly. skeif has its default learners. The peers have no
flexible default in common. They get linear learners on only the covariates that matter, with
cubic splines for the two that act non-linearly. With no name, it prints the stored results.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.preprocessing import SplineTransformer

from benchmarks import store
from benchmarks.did import peers
from benchmarks.tables import markdown
from skeif import DifferenceInDifferences
from skeif.datasets import Simulation, make_staggered_adoption
from skeif.learners import LeastSquares, Logistic

DRAWS = 400
RESULTS = Path(__file__).parent / "results"


def on_splines(data: Simulation) -> tuple:
    """The study with a spline basis that suits its trends, and the learners for it."""
    splines = SplineTransformer(n_knots=7, knots="quantile", include_bias=False)
    basis = splines.set_output(transform="pandas").fit_transform(data.X[["x0", "x1"]])
    return replace(data, X=basis.assign(x2=data.X["x2"])), LeastSquares(0.1), Logistic(1.0)


# Each returns the overall effect, its standard error, the band by event time and the test's p-value.


def skeif(data: Simulation, draw: int) -> tuple:
    fit = DifferenceInDifferences(random_state=draw).fit(data.X, data.y, **data.roles)
    events = fit.by_event_time_
    band = dict(zip(events.labels, events.conf_int(joint=True), strict=True))
    return fit.estimate_, fit.stderr_, band, fit.pretrend_pvalue_


def doubleml(data: Simulation, draw: int) -> tuple:
    np.random.seed(draw)  # noqa: NPY002 (its folds come from the global stream)
    fit = peers.doubleml(*on_splines(data))
    overall = fit.aggregate("group").overall_aggregated_framework
    events = fit.aggregate("eventstudy")
    ends = events.aggregated_frameworks.bootstrap(n_rep_boot=1000).confint(joint=True).to_numpy()
    band = dict(zip(map(float, events.aggregation_names), ends, strict=True))
    return overall.thetas[0], overall.ses[0], band, np.nan


def diff_diff(data: Simulation, draw: int) -> tuple:
    fit = peers.diff_diff(*on_splines(data), seed=draw, n_bootstrap=999)
    events = fit.aggregate("event_study")
    ends = zip(events.event_time, events.cband_lower, events.cband_upper, strict=True)
    return fit.overall_att, fit.overall_se, {e: pair for e, *pair in ends}, np.nan


CONTENDERS = {"skeif": skeif, "DoubleML": doubleml, "diff-diff": diff_diff}


def truth_of(name: str, data: Simulation) -> float:
    """diff-diff's overall effect weights cells, and not cohorts, so its target is another."""
    if name != "diff-diff":
        return data.truth["att"]
    shares = data.truth["shares"]
    cells = [(g, t) for g in shares for t in range(g, max(shares) + 1)]
    effects = [data.truth["cell"](*cell) for cell in cells]
    return float(np.average(effects, weights=[shares[g] for g, _ in cells]))


def run(name: str, units: int, draw: int) -> dict:
    data, start = make_staggered_adoption(units, random_state=draw), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate, stderr, band, pvalue = CONTENDERS[name](data, draw)
    covered = all(
        low <= data.truth["event_time"](int(e)) <= high for e, (low, high) in band.items()
    )
    return {
        "error": float(estimate - truth_of(name, data)),
        "stderr": float(stderr),
        "band_covers": int(covered),
        "pretrend_pvalue": float(pvalue),
        "warnings": len(caught),
        "cpu": time.process_time() - start,
    }


def summary(name: str, runs: pd.DataFrame) -> dict:
    pvalues = runs["pretrend_pvalue"].dropna()
    return {
        "": name,
        "draws": len(runs),
        "bias": runs["error"].mean(),
        "root mean squared error": np.sqrt((runs["error"] ** 2).mean()),
        "interval covers": f"{(runs['error'].abs() <= 1.96 * runs['stderr']).mean():.1%}",
        "band covers": f"{runs['band_covers'].mean():.1%}",
        "pre-trend test rejects": f"{(pvalues < 0.05).mean():.1%}" if len(pvalues) else "",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--units", type=int, default=2000)
    parser.add_argument("--draws", type=int, default=DRAWS)
    options = parser.parse_args()
    paths = {name: RESULTS / f"{name}_{options.units}.csv" for name in CONTENDERS}
    for draw in range(options.draws):  # in turn, so that an interrupted run has common draws
        for name in options.names:
            task = {"name": name, "units": options.units, "draw": draw}
            store.run_missing(paths[name], [task], run)
    stored = {name: store.load(path) for name, path in paths.items() if path.exists()}
    common = min(map(len, stored.values()), default=0)
    rows = [summary(name, runs) for name, runs in stored.items() if len(runs) > common]
    rows += [summary(name, runs[:common]) for name, runs in stored.items()]
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
