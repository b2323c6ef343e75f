"""How often a trial with few events wrongly declares non-inferiority, by exact enumeration.

    python -m benchmarks.small.events

The new arm's risk exceeds the control's by exactly the margin. Non-inferiority is declared if the 95%
interval of the difference ends below the margin, so the nominal rate is 2.5%. For each count of the
control's events, the fits find the largest count in the new arm that declares it, and binomial
probabilities do the rest. "plain" is the estimate plus 1.96 standard errors.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import store
from benchmarks.tables import markdown
from skeif import ConditionalMean
from skeif.exceptions import silenced

RESULTS = Path(__file__).parent / "results" / "events.csv"
SIZES = (50, 100, 150, 300, 1000)
RATIOS = {"1 to 1": (1, 1), "2 to 1": (2, 1), "1 to 2": (1, 2)}
RISKS = (0.001, 0.0025, 0.005, 0.01, 0.02, 0.03, 0.05, 0.1)
MARGINS = (0.005, 0.01, 0.02, 0.03, 0.05, 0.1)
AHEAD = 3  # counts to try beyond one that does not declare it


@cache
def upper_end(new: int, control: int, events: int, controls_events: int) -> float:
    y = np.append(np.arange(new) < events, np.arange(control) < controls_events)
    with silenced():
        risks = ConditionalMean().fit(None, 1.0 * y, np.arange(len(y)) < new).result_
    # The tests check that AverageTreatmentEffect, which is slower, has the same interval.
    return (risks[True] - risks[False]).conf_int()[1]


def run(ratio: str, size: int, margin: float) -> list[dict]:
    new, control = (size * each for each in RATIOS[ratio])
    counts, largest = np.arange(int(stats.binom.isf(1e-6, control, max(RISKS))) + 1), [-1]
    for count in counts.tolist():
        found = max(largest[-1] - 1, -1)
        while declaring := [
            events
            for events in range(found + 1, min(found + AHEAD, new) + 1)
            if upper_end(new, control, events, count) < margin
        ]:
            found = declaring[-1]
        largest.append(found)
    own, other = np.arange(new + 1)[:, None] / new, counts / control
    plain = own - other + 1.96 * np.sqrt(own * (1 - own) / new + other * (1 - other) / control)
    rows = []
    for risk in RISKS:
        chances, law = stats.binom.pmf(counts, control, risk), stats.binom(new, risk + margin)
        rows.append(
            {
                "risk": risk,
                "skeif": law.cdf(largest[1:]) @ chances,
                "plain": law.pmf(np.arange(new + 1)) @ (plain < margin) @ chances,
            }
        )
    return rows


def main() -> None:
    tasks = ({"ratio": r, "size": n, "margin": m} for r in RATIOS for n in SIZES for m in MARGINS)
    runs = store.run_missing(RESULTS, tasks, run)
    rows = [
        {
            "new arm to control": ratio,
            "trials": len(own),
            "median, %": 100 * own["skeif"].median(),
            "largest, %": 100 * own["skeif"].max(),
            "plain: median, %": 100 * own["plain"].median(),
            "plain: largest, %": 100 * own["plain"].max(),
        }
        for ratio, own in runs.groupby("ratio", sort=False)
    ]
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
