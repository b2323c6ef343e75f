"""A simulated study whose effect varies by as much as is asked for, and its true values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.special import expit, log_ndtr, ndtr, ndtri

from skeif.datasets.simulation import Columns, Simulation, begin_study
from skeif.utils.arrays import Array

AVERAGE_EFFECT = 0.25


def _curve(x0: Any) -> Any:
    return 0.6 * np.sin(1.2 * x0)


def _weighted_curve(weight: Callable[[float], float], lowest: float = -10.0) -> float:
    """E[weight(x0) · curve(x0) · 1{x0 > lowest}]."""
    area, _ = quad(lambda x0: weight(x0) * _curve(x0) * np.exp(-(x0**2) / 2), lowest, 10)
    return float(area / np.sqrt(2 * np.pi))


def make_varying_effect(
    n: int = 1000, *, variation: float = 1.0, random_state: Any = None
) -> Simulation:
    """An observational study whose effect rises with `x0` and `x2`, and harms some rows.

    Parameters
    ----------
    variation : float, default 1.0
        Multiplies each row's departure from the average effect. With 0 all have the same effect.

    Returns
    -------
    Simulation
        Its truths are `average_effect`, `conditional_effect(X)`, `propensity(X)` and
        `effect_curve(x0)`; and with `x0` as the priority, `ranking_curve(share)`, `autoc` and `qini`.
    """

    def effect(x: Columns) -> Array:
        return AVERAGE_EFFECT + variation * (_curve(x["x0"]) + 0.5 * (x["x2"] - 0.5))

    def propensity(x: Columns) -> Array:
        return expit(0.4 * x["x0"] - 0.4 * x["x1"])

    rng, X, x = begin_study(n, random_state)
    treatment = rng.binomial(1, propensity(x))
    baseline = 0.5 * x["x0"] + np.sin(x["x1"]) + 0.5 * x["x2"]
    truth = {
        "average_effect": AVERAGE_EFFECT,
        "conditional_effect": effect,
        "propensity": propensity,
        "effect_curve": lambda x0: AVERAGE_EFFECT + variation * _curve(x0),
        "ranking_curve": lambda q: variation * _weighted_curve(lambda _: 1 / q, ndtri(1 - q)),
        "autoc": variation * _weighted_curve(lambda x0: -log_ndtr(-x0) - 1),
        "qini": variation * _weighted_curve(lambda x0: ndtr(x0) - 0.5),
    }
    y = baseline + treatment * effect(x) + rng.standard_normal(n)
    return Simulation(X, y, {"treatment": treatment}, truth)
