"""Coverage of the event study's windows, where the cohorts' effects differ and their sizes are random.

    python -m benchmarks.did.windows

There are 10 periods and no covariates. Each unit's noise is skewed and autocorrelated. Early cohorts
gain more, so the error in the cohorts' shares is part of the variance. The window runs from -3 to 2.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks import store
from benchmarks.tables import markdown
from skeif import DifferenceInDifferences
from skeif.exceptions import silenced

DRAWS, PERIODS, FIRST, LAST = 500, 10, -3, 2
RESULTS = Path(__file__).parent / "results" / "windows.csv"
SHARES = {3: 0.1, 5: 0.2, 7: 0.1, 9: 0.1, 0: 0.5}  # by first treated period, where 0 is never
WINDOWS = {
    "dropped ends": {},
    "pooled ends": {"ends": "pool"},
    "balanced": {"balanced": True},
    "balanced, pooled ends": {"ends": "pool", "balanced": True},
}


def effect(cohort, time):
    return (cohort > 0) * (time >= 0) * (10 - cohort) * (0.5 + 0.1 * time)


def truth(time: int, ends: str = "drop", balanced: bool = False) -> float:
    if time < 0:
        return 0.0
    cohorts = [g for g in ((5, 7) if balanced else SHARES) if 0 < g <= PERIODS - time]
    latest = {g: PERIODS - g if (ends, time) == ("pool", LAST) else time for g in cohorts}
    means = [effect(g, np.arange(time, latest[g] + 1)).mean() for g in cohorts]
    return float(np.average(means, weights=[SHARES[g] for g in cohorts]))


def run(units: int, draw: int) -> list[dict]:
    rng = np.random.default_rng(draw)
    unit, period = np.divmod(np.arange(units * PERIODS), PERIODS)
    first = rng.choice(list(SHARES), units, p=list(SHARES.values()))[unit]
    noise = lfilter([1], [1, -0.5], rng.exponential(size=(units, PERIODS)) - 1)
    y = (noise * rng.uniform(1, 3, (units, 1))).ravel() + effect(first, period + 1 - first)
    with silenced():
        fit = DifferenceInDifferences().fit(
            None, y, unit=unit, time=period + 1, first_treated=first
        )
    rows = []
    for name, options in WINDOWS.items():
        study = fit.event_study(FIRST, LAST, **options)
        true = np.array([truth(time, **options) for time in study.labels])
        points, band = (
            (ends[:, 0] <= true) & (true <= ends[:, 1])
            for ends in (study.conf_int(), study.conf_int(joint=True))
        )
        covered = {"first": points[0], "last": points[-1], "band": band.all()}
        rows.append({"window": name, **{key: int(each) for key, each in covered.items()}})
    return rows


def main() -> None:
    tasks = ({"units": units, "draw": draw} for draw in range(DRAWS) for units in (60, 400))
    runs = store.run_missing(RESULTS, tasks, run).groupby(["units", "window"], sort=False)
    shares = runs[["first", "last", "band"]].mean().map("{:.1%}".format)
    print(markdown(pd.DataFrame(shares).reset_index()))


if __name__ == "__main__":
    main()
