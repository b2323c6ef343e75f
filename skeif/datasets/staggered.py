"""A simulator for difference in differences."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import softmax

from skeif.datasets.simulation import Columns, Simulation, draw_covariates, expectation, generator
from skeif.utils.arrays import Array


def make_staggered_adoption(
    n: int = 1000, *, n_periods: int = 4, panel: bool = True, random_state: Any = None
) -> Simulation:
    """A long table in which cohorts take up a treatment in different periods, or never.

    The periods are 1, 2, ..., and a cohort starts in each from the third on (with two periods, in
    the second). Trends are parallel given the covariates only: `x0` drives both the trend and
    the cohort through a sine, and `x1` through a bell. The effect grows with time since treatment,
    is larger in earlier cohorts, and varies with `x0`.

    Parameters
    ----------
    n : int, default 1000
        The number of units in each period.
    n_periods : int, default 4
    panel : bool, default True
        False draws new units in each period, and leaves out the role `unit`.

    Returns
    -------
    Simulation
        `roles` holds `unit`, `time` and `first_treated`, which is 0 for never. `truth` holds `att`,
        the mean effect among the ever treated; `shares`, each cohort's share of the units; and
        the functions `cell(cohort, period)` and `event_time(e)`, which are zero before treatment.
    """
    rng = generator(n, random_state)
    if not isinstance(n_periods, Integral) or n_periods < 2:
        raise ValueError(f"n_periods must be a whole number, 2 or more, got {n_periods!r}.")
    cohorts = np.arange(min(3, n_periods), n_periods + 1)
    X = draw_covariates(n if panel else n * n_periods, rng)
    x = {name: X[name].to_numpy() for name in X}
    drawn = (rng.random(len(X)) > _probabilities(x, cohorts).cumsum(axis=0)[:-1]).sum(axis=0)
    first = np.append(0, cohorts)[drawn]
    level = x["x0"] + 0.5 * (first > 0) + rng.standard_normal(len(X))

    unit, time = np.divmod(np.arange(n * n_periods), n_periods)
    rows, time = unit if panel else np.arange(len(X)), time + 1
    x, first = {name: values[rows] for name, values in x.items()}, first[rows]
    trend = 0.5 * np.sin(2 * x["x0"]) + _bell(x["x1"]) + 0.25 * x["x2"]
    effect = np.where((first > 0) & (time >= first), _effect(x, first, time, n_periods), 0)
    y = level[rows] + time * trend + effect + rng.standard_normal(len(rows))
    roles = {"unit": unit} if panel else {}
    roles |= {"time": time, "first_treated": first}
    return Simulation(X.iloc[rows].reset_index(drop=True), y, roles, _truth(cohorts, n_periods))


def _bell(x: Array) -> Array:
    return np.exp(-(x**2))


def _probabilities(x: Columns, cohorts: Array) -> Array:
    """Those of never and of each cohort, along the first axis. Earlier cohorts are more selected."""
    score = 0.6 * np.sin(2 * x["x0"]) + 1.2 * (_bell(x["x1"]) - 0.45) + 0.4 * (x["x2"] - 0.5)
    strengths = np.linspace(1, 0.5, len(cohorts))
    odds = [strength * score + np.log(1.5 / len(cohorts)) for strength in strengths]
    return softmax(np.array([0 * score, *odds]), axis=0)


def _effect(x: Columns, cohort: Any, period: Any, n_periods: int) -> Array:
    return 1 + 0.5 * (period - cohort) + 2 * (n_periods - cohort) / n_periods + 0.5 * x["x0"]


def _truth(cohorts: Array, n_periods: int) -> dict[str, Any]:
    def moment(position: int, power: int) -> float:
        return expectation(lambda x: _probabilities(x, cohorts)[position] * x["x0"] ** power)

    shares = {int(g): moment(position, 0) for position, g in enumerate(cohorts, start=1)}
    x0 = {g: moment(position, 1) / shares[g] for position, g in enumerate(shares, start=1)}

    def cell(cohort: int, period: int) -> float:
        mean: Any = {"x0": x0[cohort]}  # the effect is linear in x0
        return float(_effect(mean, cohort, period, n_periods)) if period >= cohort else 0.0

    def event_time(e: int) -> float:
        seen = [g for g in shares if 1 <= g + e <= n_periods]
        return float(np.average([cell(g, g + e) for g in seen], weights=[shares[g] for g in seen]))

    means = [np.mean([cell(g, t) for t in range(g, n_periods + 1)]) for g in shares]
    att = float(np.average(means, weights=list(shares.values())))
    return {"att": att, "shares": shares, "cell": cell, "event_time": event_time}
