"""A simulated study in which a treatment and a marker drive each other over time."""

from collections.abc import Callable
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from skeif.datasets.simulation import Simulation, generator
from skeif.utils.arrays import Array

OLDER, NOISE, LOW = 0.4, 0.6, -0.5
RULES: dict[str, Callable[[Array], Array]] = {
    "always": np.ones_like,
    "never": np.zeros_like,
    "when_low": lambda marker: 1.0 * (marker < LOW),
}


def _next_marker(marker: Array, treated: Array, older: Any) -> Array:
    return 0.7 * marker + treated * (0.35 - 0.15 * np.tanh(marker)) - 0.2 * older - 0.05


def _final(marker: Array, treated: Array, older: Any) -> Array:
    return _next_marker(marker, treated, older) + 0.4 * np.sin(1.5 * marker) - 0.3 * older


def _hazard(marker: Array, treated: Array, older: Any) -> Array:
    return expit(-2.8 - 0.7 * marker + 0.4 * older - 0.3 * treated)


def make_time_varying_treatment(
    n: int = 1000,
    *,
    periods: int = 3,
    outcome: str = "final",
    dropout: bool = True,
    random_state: Any = None,
) -> Simulation:
    """A long table of patients: a low `marker` prompts treatment, and treatment raises the marker.

    Patients tend to keep their treatment. `older` never changes, and lowers the marker. The current
    marker and the previous treatment hold all that matters of the past.

    Parameters
    ----------
    n : int, default 1000
        The number of units.
    periods : int, default 3
    outcome : {"final", "event"}, default "final"
        A measure of health in the last period, or an event that a low marker brings on.
    dropout : bool, default True
        Let about 5% leave after each period, more often the treated and those with a low marker.

    Returns
    -------
    Simulation
        Its roles are `treatment`, `unit` and `time`. Its truths are the mean outcomes under
        `always`, `never`, and `when_low`, which treats whenever the marker is below −0.5.
    """
    rng = generator(n, random_state)
    if not isinstance(periods, Integral) or periods < 1:
        raise ValueError(f"periods must be a positive whole number, got {periods!r}.")
    if outcome not in ("final", "event"):
        raise ValueError(f"outcome must be 'final' or 'event', got {outcome!r}.")
    older, marker = rng.binomial(1, OLDER, n), rng.standard_normal(n)
    habit, present, parts = np.zeros(n), np.ones(n, bool), []
    for time in range(1, periods + 1):
        treated = rng.binomial(1, expit(habit - np.tanh(marker - LOW) + 0.3 * older + 0.2))
        y, ends = np.full(n, np.nan), np.zeros(n, bool)
        if outcome == "event":
            ends = rng.random(n) < _hazard(marker, treated, older)
            y = 1.0 * ends
        elif time == periods:
            y = _final(marker, treated, older) + NOISE * rng.standard_normal(n)
        columns = {"marker": marker, "older": older, "treatment": treated, "y": y}
        parts.append(pd.DataFrame({"unit": np.arange(n), "time": time, **columns})[present])
        leaves = rng.random(n) < dropout * expit(-3.2 - 0.5 * marker + 0.3 * treated)
        present &= ~ends & ~leaves
        marker = _next_marker(marker, treated, older) + NOISE * rng.standard_normal(n)
        habit = 2.0 * (2 * treated - 1)
    table = pd.concat(parts).sort_values(["unit", "time"], ignore_index=True)
    roles = {name: table[name].to_numpy(copy=True) for name in ("treatment", "unit", "time")}
    truth = {name: _mean(name, int(periods), outcome) for name in RULES}
    return Simulation(
        table[["marker", "older"]].copy(), table["y"].to_numpy(copy=True), roles, truth
    )


@cache
def _mean(strategy: str, periods: int, outcome: str) -> float:
    """Carry the marker's distribution through the periods, on a grid with an edge at `LOW`."""
    edges = LOW + np.arange(-350, 351) / 50
    marker, total = (edges[1:] + edges[:-1]) / 2, 0.0
    treated = RULES[strategy](marker)
    for older, share in enumerate([1 - OLDER, OLDER]):
        mass = share * np.diff(ndtr(edges))
        moves = np.diff(ndtr((edges - _next_marker(marker, treated, older)[:, None]) / NOISE))
        hazard = _hazard(marker, treated, older) * (outcome == "event")
        for _ in range(periods - 1):
            total += mass @ hazard
            mass = (mass * (1 - hazard)) @ moves
        total += mass @ (hazard if outcome == "event" else _final(marker, treated, older))
    return float(total)
