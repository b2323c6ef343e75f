"""What a plot of the discontinuity needs, kept small: means in narrow bins, and the two lines."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from skeif.estimands.discontinuity.sides import SIDES, AroundCutoff, Polynomial
from skeif.utils.arrays import Array

N_BINS = 120  # on each side, which a plot can merge evenly in many ways
BANDWIDTHS_SHOWN = 4  # a long tail would squeeze the rows that matter


def bins(sample: AroundCutoff, columns: Mapping[str, Array], width: float) -> pd.DataFrame:
    """Each bin's place from 0 to 1, its rows, share of the weight, width and weighted means."""
    gap, found = sum(side.values[0] for side in sample.sides), {}
    for name, side in zip(SIDES, sample.sides, strict=True):
        reach = min(BANDWIDTHS_SHOWN * width, side.distances[-1] * (1 + 1e-9))
        count = side.n_rows(reach)
        rows, weights, distances = side.rows[:count], side.weights[:count], side.distances[:count]
        codes = (N_BINS * distances / reach).astype(int)
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        # A bin ends halfway to the next value, so that a grid of values has an even density.
        inner = (distances[starts[1:] - 1] + distances[starts[1:]]) / 2
        last = (distances[-1] + side.reach(side.n_values(reach))) / 2
        totals = np.add.reduceat(weights, starts)
        table = {
            "place": (codes[starts] + 0.5) / N_BINS,
            "rows": np.diff(starts, append=count),
            "share": totals / len(sample),
            "width": np.diff(inner, prepend=distances[0] - gap / 2, append=last),
        }
        for role, values in {"running": sample["running"].values, **columns}.items():
            table[role] = np.add.reduceat(weights * values[rows], starts) / totals
        found[name] = pd.DataFrame(table)
    return pd.concat(found, names=["side", "bin"])


def lines(sample: AroundCutoff, columns: Mapping[str, Array], width: float) -> pd.DataFrame:
    """The two ends of each side's local line."""
    found = {}
    for name, side in zip(SIDES, sample.sides, strict=True):
        line = Polynomial(side, 1, width)
        ends = side.sign * np.array([0, min(width, side.distances[-1])])
        shares = line.shares(0) + np.outer(ends, line.shares(1))
        table = {role: shares @ values[line.rows] for role, values in columns.items()}
        found[name] = pd.DataFrame({"running": sample.cutoff + ends, **table}, ["near", "far"])
    return pd.concat(found, names=["side", "end"])
