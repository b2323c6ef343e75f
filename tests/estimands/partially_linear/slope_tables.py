"""A table with two treatments, three instruments, modifiers, groups and weights."""

import numpy as np
import pandas as pd
from scipy.special import expit

from skeif import PartiallyLinearEffect
from skeif.learners import LeastSquares


def draw(n=600, seed=0):
    rng = np.random.default_rng(seed)
    t = pd.DataFrame(rng.normal(size=(n, 6)), columns=["x", "v", "z1", "z2", "z3", "hidden"])
    t["v"] += 5
    t["g"], t["period"] = rng.integers(60, size=n), rng.integers(5, size=n)
    t["w"] = rng.uniform(0.5, 2, n)
    t["a"] = t.x + t.z1 + 0.5 * t.z3 + t.hidden + rng.normal(size=n) + t.g % 3
    t["b"] = 0.5 * t.a + t.z2 + rng.normal(size=n)
    t["y"] = t.a - t.b + t.x + t.hidden + rng.normal(size=n) + t.g % 4
    t["treated"] = rng.binomial(1, expit(0.5 * t.x))
    t["event"] = rng.binomial(1, expit(0.8 * t.treated + 0.5 * t.x - 1))
    t["count"] = rng.poisson(np.exp(0.2 * t.b + 0.3 * t.x))
    return t


TABLE = draw()


def linear(**parameters):
    return PartiallyLinearEffect(*[LeastSquares()] * 3, **{"random_state": 0} | parameters)


def fit(estimand, y="y", table=TABLE, **roles):
    """With x and v as the covariates, and every role given by name."""
    named = [each for value in roles.values() for each in np.ravel(value)]
    return estimand.fit(table[list(dict.fromkeys(["x", "v", y, *named]))], y, **roles)
