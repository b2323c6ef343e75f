"""Coverage, and the pre-trend test's level, in a panel of 50 states with small cohorts.

    python -m benchmarks.did.small_cohorts

There are 8 periods, no covariates and no effect. Each state's noise is autocorrelated, and some
states are three times as noisy as others. Cohorts start in periods 4 to 8.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks import store
from benchmarks.tables import markdown
from skeif import DifferenceInDifferences
from skeif.exceptions import silenced

DRAWS, STATES, PERIODS = 500, 50, 8
RESULTS = Path(__file__).parent / "results" / "small_cohorts.csv"
SIZES = {
    " ".join(map(str, each)): each
    for each in (
        [1, 2, 1, 2, 1],
        [1, 13, 4, 2, 1],
        [2, 3, 5, 0, 0],
        [3, 0, 2, 0, 0],
        [5, 0, 0, 0, 0],
    )
}


def run(cohorts: str, draw: int) -> dict:
    rng, first = np.random.default_rng(draw), np.repeat(np.arange(4, 9), SIZES[cohorts])
    first = np.append(first, np.zeros(STATES - len(first), int))
    noise = lfilter([1], [1, -0.5], rng.standard_normal((STATES, PERIODS)))
    y = noise * rng.uniform(1, 3, (STATES, 1))
    unit, period = np.divmod(np.arange(y.size), PERIODS)
    with silenced():
        fit = DifferenceInDifferences().fit(
            None, y.ravel(), unit=unit, time=period + 1, first_treated=first[unit]
        )
    early = [j for j, (g, t) in enumerate(fit.cells_.labels) if t < g]
    before = fit.cells_.take(early, leverage=False)
    return {
        "overall_pvalue": fit.pvalue_,
        "first_pvalue": fit.by_cohort_[4].pvalue(),
        "pretrend_pvalue": fit.pretrend_pvalue_,
        "wald_pvalue": before.joint_pvalue(),
    }


def main() -> None:
    tasks = ({"cohorts": cohorts, "draw": draw} for draw in range(DRAWS) for cohorts in SIZES)
    rows = [
        {
            "states in each cohort": cohorts,
            "draws": len(runs),
            "overall interval covers": f"{(runs['overall_pvalue'] > 0.05).mean():.1%}",
            "that of the first cohort": f"{(runs['first_pvalue'] > 0.05).mean():.1%}",
            "pre-trend test rejects": f"{(runs['pretrend_pvalue'] < 0.05).mean():.1%}",
            "a Wald test would": f"{(runs['wald_pvalue'] < 0.05).mean():.1%}",
        }
        for cohorts, runs in store.run_missing(RESULTS, tasks, run).groupby("cohorts", sort=False)
    ]
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
