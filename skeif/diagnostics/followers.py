"""How many units followed each strategy through each period, and what they are worth."""

from typing import Any

import numpy as np
import pandas as pd

from skeif.utils.arrays import effective_size


def overlap_by_period(fit: Any) -> pd.DataFrame:
    """`overlap` for a fit that has `followers_`: a row per strategy and period."""
    followers = fit.followers_
    strategy, period = followers["strategy"].cat, followers["period"].cat
    cells = strategy.codes.to_numpy(int) * len(period.categories) + period.codes.to_numpy(int)
    levels = [strategy.categories, period.categories]
    index = pd.MultiIndex.from_product(levels, names=["strategy", "period"])
    rows = [{"followers": 0, "effective_size": 0.0} for _ in index]
    for cell, part in followers.groupby(cells):
        weights = part["weight"].to_numpy()
        rows[cell] = {
            "followers": len(part),
            "effective_size": effective_size(weights),
            "min_propensity": part["propensity"].min(),
            "share_clipped": part["clipped"].mean(),
            "max_weight_share": np.max(weights) / weights.sum(),
        }
    columns = ["followers", "effective_size", "min_propensity", "share_clipped", "max_weight_share"]
    return pd.DataFrame(rows, index, columns)
