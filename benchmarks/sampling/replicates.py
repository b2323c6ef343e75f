"""What 160 replicate columns add to the time of a fit to 100,000 rows."""

import time

import numpy as np
import pandas as pd

from benchmarks.tables import markdown
from skeif import AverageTreatmentEffect
from skeif.learners import LeastSquares, Logistic

ROWS, REPLICATES, COVARIATES = 100_000, 160, 10


def measure() -> pd.DataFrame:
    rng, found = np.random.default_rng(0), []
    X = pd.DataFrame(rng.normal(size=(ROWS, COVARIATES))).add_prefix("x")
    a = 1 * (X["x0"] + 2 * rng.normal(size=ROWS) > 0)
    table = X.assign(
        a=a, y=a + X["x0"] + X["x1"] + rng.normal(size=ROWS), w=rng.uniform(1, 5, ROWS)
    )
    matrix = table[["w"]].to_numpy() * rng.choice([0.3, 1, 1, 1.7], size=(ROWS, REPLICATES))
    columns, scale = pd.DataFrame(matrix).add_prefix("r"), {"replicate_scale": 4 / REPLICATES}
    forms = {
        "without, s": (table, {}),
        "as names, s": (table.join(columns), {"replicate_weights": list(columns), **scale}),
        "as a matrix, s": (table, {"replicate_weights": matrix, **scale}),
    }
    for name, learners, runs in [("default", (), 3), ("linear", (LeastSquares(), Logistic()), 15)]:
        seconds = dict.fromkeys(forms, np.inf)
        for form, (data, design) in list(forms.items()) * runs:
            start = time.process_time()
            effect = AverageTreatmentEffect(*learners, random_state=0)
            effect.fit(data, "y", "a", sample_weight="w", **design).summary()
            seconds[form] = min(seconds[form], time.process_time() - start)
        ratio = max(seconds.values()) / seconds["without, s"]
        found.append({"learners": name, **seconds, "largest ratio": ratio})
    return pd.DataFrame(found)


if __name__ == "__main__":
    print(markdown(measure()))
