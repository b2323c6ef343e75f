"""Simulated studies with feedback and dropout, whose truths come from running each strategy."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from skeif.utils.arrays import Array

TRUTH_UNITS = 2_000_000  # its error is a thirtieth of a study's standard error, or less

# Each gives the treatment from the period's marker, and the treatment as it would be by itself.
PLANS: dict[str, Callable[[Array, Array], Array]] = {
    "natural": lambda marker, own: own,
    "always": lambda marker, own: np.ones(len(own), int),
    "never": lambda marker, own: np.zeros(len(own), int),
    "when_low": lambda marker, own: 1 * (marker < -0.5),
    "add": lambda marker, own: own + 0.3,
    "scale": lambda marker, own: 0.9 * own,
    "cap": lambda marker, own: np.minimum(own, 3.5),
}


def study(kind: str, units: int, periods: int, seed: int, plan: str | None = None) -> pd.DataFrame:
    """A long table. Under a `plan`, everyone follows it and nobody drops out.

    "competing" has events of two causes. "randomised" draws each treatment with a known chance, and
    "doses" has a continuous treatment. Those two measure an outcome in every period.
    """
    rng = np.random.default_rng(seed)
    older, marker = rng.binomial(1, 0.4, units), rng.standard_normal(units)
    before, present, parts = np.zeros(units), np.ones(units, bool), []
    for time in range(1, periods + 1):
        chance = expit(1.5 * before - np.tanh(marker + 0.5) + 0.3 * older + 0.2)
        if kind == "randomised":
            chance = np.where(marker < -0.5, 0.7, 0.4)
        treatment = rng.binomial(1, chance)
        if kind == "doses":
            treatment = 3 + 0.3 * before - 0.6 * np.tanh(marker) + rng.normal(0, 0.8, units)
        if plan is not None:
            treatment = PLANS[plan](marker, treatment)
        before = treatment - 3 if kind == "doses" else 2 * treatment - 1
        push = (np.tanh(before) if kind == "doses" else treatment) * (0.5 - 0.15 * np.tanh(marker))
        y = 0.7 * marker + push + 0.4 * np.sin(1.5 * marker) - 0.5 * older
        y, ends = y + rng.normal(0, 0.6, units), np.zeros(units, bool)
        if kind == "competing":
            first = expit(-2.4 - 0.7 * marker + 0.4 * older - 0.4 * treatment)
            second = expit(-3 + 0.3 * np.abs(marker) + 0.8 * older + 0.4 * treatment)
            y = np.select([rng.random(units) < second, rng.random(units) < first], [2, 1], 0)
            ends = y > 0
        columns = {"marker": marker, "older": older, "treatment": treatment, "chance": chance}
        parts.append(pd.DataFrame({"unit": range(units), "time": time, **columns, "y": y})[present])
        leaves = rng.random(units) < expit(-2.6 - 0.6 * marker + 0.2 * before)
        present &= ~ends & ~(leaves & (plan is None))
        marker = 0.7 * marker + push - 0.2 * older - 0.05 + rng.normal(0, 0.6, units)
    return pd.concat(parts, ignore_index=True)


@cache
def truth(kind: str, periods: int, plan: str) -> Array:
    """The risk of the first cause by each period, or the mean outcome in it."""
    table = study(kind, TRUTH_UNITS, periods, 2**31, plan)
    if kind == "competing":
        return np.cumsum(np.bincount(table["time"], table["y"] == 1)[1:]) / TRUTH_UNITS
    return table.groupby("time")["y"].mean().to_numpy()
