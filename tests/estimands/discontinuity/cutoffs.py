"""Tables with a cutoff at 50, and the cases in which a peer's numbers are known."""

import numpy as np
import pandas as pd

FUZZY, WEIGHTS, CLUSTERS = {"treatment": "took"}, {"sample_weight": "w"}, {"clusters": "class"}
# The rows, the bandwidth and the further roles.
PEER_CASES = {
    "sharp": (4000, 15, {}),
    "wider for the bias": (4000, (12, 20), {}),
    "narrower for the bias": (4000, (20, 12), {}),
    "fuzzy": (4000, (12, 20), FUZZY),
    "weights": (4000, (12, 20), WEIGHTS),
    "clusters": (4000, (12, 20), CLUSTERS),
    "all three": (4000, (12, 20), FUZZY | WEIGHTS | CLUSTERS),
    "few rows": (200, (15, 25), {}),
    "few rows, fuzzy and weighted": (200, (25, 30), FUZZY | WEIGHTS),
}


def table(n=2000, seed=0):
    """Crossing the cutoff raises uptake by 0.8, and the treatment adds 2 to the outcome."""
    rng = np.random.RandomState(seed)  # its stream never changes, as the peer's numbers need
    score, (before, noise) = rng.uniform(0, 100, n), rng.normal(size=(2, n))
    took = 1 * (rng.uniform(size=n) < 0.1 + 0.8 * (score >= 50))
    group = 2 * rng.randint(n // 10, size=n) + (score >= 50)
    y = 2 * took + np.sin(score / 15) + before + 0.4 * noise + 0.2 * rng.normal(size=n)[group]
    columns = {"y": y, "score": score, "took": took, "before": before, "class": group}
    return pd.DataFrame(columns | {"w": rng.uniform(1, 3, n)})
