"""A simulated study of a censored time to an event, and its true values."""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.optimize import brentq
from scipy.special import expit

from skeif.datasets.simulation import Columns, Simulation, begin_study, expectation
from skeif.utils.arrays import Array

CLOSING_TIME = 3.0
NODES, MASSES = (each / 2 for each in leggauss(24))
NODES = NODES + 0.5  # on 0 to 1


def _propensity(x: Columns) -> Array:
    return expit(0.5 * x["x0"] + 0.9 * np.cos(1.5 * x["x1"]) - 0.4 * x["x2"] - 0.1)


def _even(x: Columns) -> Array:
    return 0.5 + 0 * x["x0"]


def _event(x: Columns, level: Any, time: Any) -> Array:
    """The cumulative hazard. Treatment raises the hazard at first, and lowers it later."""
    risk = (
        0.5 * x["x0"]
        + 0.8 * np.cos(1.5 * x["x1"])
        + 0.4 * x["x0"] * x["x2"]
        - 0.2 * level * x["x2"]
    )
    return 0.35 * np.exp(risk) * time ** _shape(level)


def _shape(level: Any) -> Any:
    return 1.4 - 0.6 * level


def _competing(x: Columns, level: Any) -> Array:
    """A constant hazard."""
    return 0.15 * np.exp(0.4 * x["x0"] - 0.5 * x["x2"] + 0.3 * level)


def _dropout(x: Columns, level: Any) -> Array:
    """A constant hazard, up to a factor. The rows most at risk leave soonest."""
    return np.exp(0.5 * np.tanh(x["x0"]) + 0.4 * np.cos(1.5 * x["x1"]) + 0.3 * level)


def _over_time(function: Any, at: float) -> Any:
    """The integral from 0 to `at`, in a variable that makes it smooth at 0."""
    return sum(
        3 * at * node**2 * mass * function(at * node**3)
        for node, mass in zip(NODES, MASSES, strict=True)
    )


def _survival(x: Columns, level: Any, at: float, competing: bool) -> Array:
    return np.exp(-_event(x, level, at) - competing * _competing(x, level) * at)


@lru_cache
def _dropout_rate(share: float, competing: bool, randomised: bool) -> float:
    """The factor of the dropout hazard at which this share of the rows drop out."""

    def dropped(x: Columns, level: int, rate: float) -> Array:
        hazard, treated = rate * _dropout(x, level), (_even if randomised else _propensity)(x)
        staying = _over_time(
            lambda t: np.exp(-hazard * t) * _survival(x, level, t, competing), CLOSING_TIME
        )
        return hazard * staying * (treated if level else 1 - treated)

    def excess(rate: float) -> float:
        return expectation(lambda x: dropped(x, 0, rate) + dropped(x, 1, rate)) - share

    return float(brentq(excess, 0, 20, xtol=1e-4)) if share else 0.0


def make_survival(
    n: int = 1000,
    *,
    dropout: float = 0.3,
    competing: bool = False,
    randomised: bool = False,
    random_state: Any = None,
) -> Simulation:
    """A time to an event with non-linear confounding, crossing hazards and informative censoring.

    The study closes at time 3. The roles are `treatment` and `event`.

    Parameters
    ----------
    dropout : float, default 0.3
        The share of rows that are censored before the study closes, from 0 to 0.9.
    competing : bool, default False
        Whether a second cause, with `event` 2, competes with the first.
    randomised : bool, default False
        Whether each arm has probability one half. The roles then include `propensity`.

    Returns
    -------
    Simulation
        Its truths are `survival(level, at)`, `restricted_mean(level, at)` and, of the first cause,
        `incidence(level, at)`. The true nuisances are `propensity(X)` and
        `cumulative_hazards(X, level, at)`: of the event, the competing event and censoring.
    """
    if not 0 <= dropout <= 0.9:
        raise ValueError(f"dropout must be a share from 0 to 0.9, got {dropout!r}.")
    rng, X, x = begin_study(n, random_state)
    propensity = _even if randomised else _propensity
    survival = partial(_survival, competing=competing)
    rate = _dropout_rate(float(dropout), bool(competing), bool(randomised))

    def incidence(level: int, at: float) -> float:
        def density(x: Columns, t: float) -> Array:
            return _shape(level) * _event(x, level, t) / t * survival(x, level, t)

        return expectation(lambda x: _over_time(lambda t: density(x, t), at)) if at else 0.0

    arm = rng.binomial(1, propensity(x))
    waits = rng.exponential(size=(3, n))
    never = np.full(n, np.inf)
    times = [
        np.minimum(waits[0] / (rate * _dropout(x, arm)) if rate else never, CLOSING_TIME),
        (waits[1] / _event(x, arm, 1.0)) ** (1 / _shape(arm)),
        waits[2] / _competing(x, arm) if competing else never,
    ]
    truth = {
        "survival": lambda level, at: expectation(lambda x: survival(x, level, at)),
        "restricted_mean": lambda level, at: expectation(
            lambda x: _over_time(lambda t: survival(x, level, t), at)
        ),
        "incidence": incidence,
        "propensity": propensity,
        "cumulative_hazards": lambda x, level, at: (
            _event(x, level, at),
            competing * _competing(x, level) * at,
            rate * _dropout(x, level) * at,
        ),
    }
    roles = {"treatment": arm, "event": np.argmin(times, axis=0)}
    return Simulation(
        X, np.min(times, axis=0), roles | ({"propensity": 0.5} if randomised else {}), truth
    )
