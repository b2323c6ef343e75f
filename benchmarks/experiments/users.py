"""Simulated users of a shop, measured before an experiment and during it."""

import numpy as np
import pandas as pd

# Each metric's columns. CUPED's covariate is the same column before the experiment.
METRICS = {
    "sessions": ("sessions",),
    "bought": ("bought",),
    "revenue": ("revenue",),
    "clicks per view": ("clicks", "views"),
    "linear score": ("score",),
    "pure noise": ("noise",),
}


def users(n: int, seed: int, effect: float = 0.0) -> pd.DataFrame:
    """Half of `n` users at random have `arm` 1, which raises their sessions by the share `effect`.

    Each user has lasting habits that no column shows. A fifth are new, with nothing but zeros
    before. The score is linear in its earlier value, and the noise depends on nothing: for those
    two, no adjustment can beat CUPED's.
    """
    rng = np.random.default_rng(seed)
    arm, mobile, new = rng.binomial(1, [[0.5], [0.6], [0.2]], (3, n))
    activity = rng.gamma(1.5, 2.0, n) * (1 + 0.5 * mobile)
    buying, basket = rng.beta(1, 12, n) * (1 - 0.4 * mobile), rng.lognormal(3, 0.6, n)
    clicking, level = rng.beta(2, 10, n), rng.normal(50, 8, n)

    def period(rate: np.ndarray) -> pd.DataFrame:
        sessions = rng.poisson(rate)
        orders, views = rng.binomial(sessions, buying), rng.poisson(4 * sessions)
        columns = {
            "sessions": sessions,
            "bought": 1 * (orders > 0),
            "revenue": orders * basket * rng.lognormal(0, 0.5, n),
            "views": views,
            "clicks": rng.binomial(views, clicking),
            "score": level + rng.normal(0, 6, n),
            "noise": rng.normal(50, 10, n),
        }
        return pd.DataFrame(columns)

    before, during = period(activity * (1 - new)), period(activity * (1 + effect * arm))
    return during.join(before.add_suffix("_before")).assign(mobile=mobile, new=new, arm=arm)
