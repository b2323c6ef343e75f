"""A small stratified two-stage survey, with two kinds of replicate weights."""

import numpy as np
import pandas as pd
from scipy.linalg import hadamard


def survey():
    """Seven strata of two to four units, whose labels repeat."""
    rng, n = np.random.RandomState(0), 420
    sizes = np.array([2, 3, 4, 2, 3, 2, 4])
    unit = np.sort(np.r_[np.arange(20), rng.randint(20, size=n - 20)])
    stratum = np.repeat(np.arange(7), sizes)[unit]
    psu = np.concatenate([np.arange(1, size + 1) for size in sizes])[unit]
    x = rng.normal(size=n) + 0.3 * stratum
    a = 1 * (x + rng.normal(size=n) + rng.normal(size=20)[unit] / 2 > 1)
    y = a + x + stratum + rng.normal(size=20)[unit] + rng.normal(size=n)
    columns = {"stratum": stratum, "psu": psu, "size": (sizes * [2, 5, 3, 20, 1, 4, 2])[stratum]}
    columns |= {"w": rng.randint(50, 400, size=n) * (1 + stratum % 3), "x": x, "a": a, "y": y}
    # The subpopulation misses one stratum, and one unit of two others.
    columns["inside"] = (rng.uniform(size=n) < 0.6) & (stratum != 3) & ~np.isin(unit, [0, 7])
    return pd.DataFrame(columns)


def jackknife(table):
    """R's JKn: a replicate leaves out a unit, and the rest of its stratum makes up for it."""
    columns, scales = {}, []
    for (stratum, psu), _ in table.groupby(["stratum", "psu"]):
        own = table["stratum"] == stratum
        size = table.loc[own, "psu"].nunique()
        factor = np.where(own, (table["psu"] != psu) * size / (size - 1), 1)
        columns[f"r{len(columns)}"] = table["w"] * factor
        scales.append((size - 1) / size)
    return pd.DataFrame(columns), scales


def fay(table, rho=0.3):
    signs = hadamard(8)[1:][table["stratum"]] * np.where(table[["psu"]] % 2, 1, -1)
    weights = table[["w"]].to_numpy() * (1 + (1 - rho) * signs)
    return pd.DataFrame(weights).add_prefix("r"), 1 / (8 * (1 - rho) ** 2)
