"""What the estimates are compared with. None of it shares code with skeif's estimators.

Each returns one arm's "survival", "restricted_mean" and "incidence" of cause 1, at each time.
"""

import numpy as np
from scipy.optimize import minimize

STEPS = 120


def _summaries(times: np.ndarray, alive: np.ndarray, incidence: np.ndarray, at) -> dict:
    """From step functions that jump at `times`."""
    times, alive, incidence = np.append(0, times), np.append(1, alive), np.append(0, incidence)
    last = np.searchsorted(times, at, "right") - 1
    areas = [alive @ np.diff(np.minimum(times, t), append=t) for t in at]
    return {
        "survival": alive[last],
        "restricted_mean": np.array(areas),
        "incidence": incidence[last],
    }


def kaplan_meier(time, event, weights, at) -> dict:
    """With Aalen and Johansen's incidence. Events must not be tied."""
    order = np.argsort(time)
    time, event, weights = time[order], event[order], weights[order]
    hazard = weights / weights[::-1].cumsum()[::-1]
    alive = np.cumprod(1 - hazard * (event > 0))
    return _summaries(time, alive, np.cumsum(np.append(1, alive[:-1]) * hazard * (event == 1)), at)


def cox_coefficients(X: np.ndarray, case: np.ndarray) -> np.ndarray:
    """The maximum of the partial likelihood, for rows in order of time."""

    def loss(beta):
        risk = np.exp(X @ beta)
        total = risk[::-1].cumsum()[::-1]
        residual = case - risk * np.cumsum(case / total)
        return -case @ np.log(risk / total) / len(X), -residual @ X / len(X)

    return minimize(loss, np.zeros(X.shape[1]), jac=True).x


def cox_standardised(X, time, event, everyone, at) -> dict:
    """A Cox model for each cause, with Breslow's baseline, averaged over the rows of `everyone`."""
    order = np.argsort(time)
    X, time, event = X[order], time[order], event[order]
    jumps = (event > 0) & (time <= max(at))
    hazard = np.zeros((len(everyone), jumps.sum()))
    for cause in np.unique(event[jumps]):
        beta = cox_coefficients(X, 1.0 * (event == cause))
        baseline = (event == cause) / np.exp(X @ beta)[::-1].cumsum()[::-1]
        hazard += np.outer(np.exp(everyone @ beta), baseline[jumps])
    alive = np.exp(-hazard.cumsum(axis=1)).mean(axis=0)
    incidence = np.cumsum(-np.diff(alive, prepend=1) * (event[jumps] == 1))
    return _summaries(time[jumps], alive, incidence, at)


def with_true_nuisances(data, level: int, at) -> dict:
    return {name: rows.mean(axis=1) for name, rows in true_scores(data, level, at).items()}


def true_scores(data, level: int, at, values=("survival", "restricted_mean", "incidence")) -> dict:
    """The efficient estimator's scores in continuous time, written as augmented censoring weights.

    With m(u) the mean outcome of a row that is event-free at u, an arm's row has the outcome
    m(exit) / G(exit) − ∫ m(u) / G(u) dΛ_censoring(u), where m(exit) is the outcome if that is known.
    """
    x = {name: data.X[name].to_numpy()[:, None] for name in data.X}
    treated = data.truth["propensity"](x)[:, 0]
    weight = (data.roles["treatment"] == level) / (treated if level else 1 - treated)
    found = {name: [] for name in values}
    for t in at:
        grid = t * np.linspace(0, 1, STEPS + 1) ** 2
        first, second, censoring = data.truth["cumulative_hazards"](x, level, grid)
        alive, inverse = np.exp(-first - second), np.exp(censoring)
        exit_time, event = np.minimum(data.y, t), data.roles["event"] * (data.y <= t)
        known = (event > 0) | (data.y > t)
        step = np.minimum(np.searchsorted(grid, exit_time, "right"), STEPS)
        part, rows = (grid[step] - exit_time) / np.diff(grid)[step - 1], np.arange(len(step))

        def at_exit(values, step=step, part=part, rows=rows):
            return (1 - part) * values[rows, step] + part * values[rows, step - 1]

        area, incidence = _integral(alive, grid), _integral(alive, first)
        outcomes = {
            "survival": (data.y > t, alive[:, -1:] / alive),
            "restricted_mean": (exit_time, grid + (area[:, -1:] - area) / alive),
            "incidence": (event == 1, (incidence[:, -1:] - incidence) / alive),
        }
        for name in values:
            seen, mean = outcomes[name]
            own = np.where(known, seen, at_exit(mean)) * at_exit(inverse)
            own -= at_exit(_integral(mean, inverse))
            found[name].append(mean[:, 0] + weight * (own - mean[:, 0]))
    return {name: np.array(values) for name, values in found.items()}


def _integral(values: np.ndarray, against: np.ndarray) -> np.ndarray:
    pieces = (values[:, 1:] + values[:, :-1]) / 2 * np.diff(against)
    return np.column_stack([np.zeros(len(values)), pieces.cumsum(axis=1)])
