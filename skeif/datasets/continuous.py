"""Simulators for the average density, and for the estimands of a continuous treatment."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.stats import norm

from skeif.datasets.simulation import Columns, Simulation, begin_study, expectation, generator
from skeif.utils.arrays import Array

SHARES, MEANS, DEVIATIONS = np.array([[0.6, 0.4], [-1.0, 1.5], [0.6, 1.0]])


def make_density(n: int = 1000, *, random_state: Any = None) -> Simulation:
    """An outcome with two modes of different widths, and no covariates.

    Returns
    -------
    Simulation
        `truth` holds `average_density`, and the function `density(y)`.
    """
    rng = generator(n, random_state)
    part = rng.choice(len(SHARES), size=n, p=SHARES)
    overlaps = norm.pdf(MEANS[:, None], MEANS, np.hypot(DEVIATIONS[:, None], DEVIATIONS))
    truth = {"average_density": float(SHARES @ overlaps @ SHARES), "density": _density}
    return Simulation(None, rng.normal(MEANS[part], DEVIATIONS[part]), {}, truth)


def _density(y: Any) -> Any:
    return norm.pdf(np.asarray(y)[..., None], MEANS, DEVIATIONS) @ SHARES


def make_continuous_treatment(n: int = 1000, *, random_state: Any = None) -> Simulation:
    """A dose whose centre and spread depend on X, with a curved effect that varies with X.

    The confounding is not linear: `x0` acts on both through a sine, and `x1` through a bell.

    Returns
    -------
    Simulation
        `truth` holds `average_derivative`, and the functions `weighted_derivative(weight)` for a
        smooth `weight(treatment, X)` that reads at most `x0`, `x1` and `x2`, `shift_effect(shift)`
        and `dose_response(dose)`.
    """
    rng, X, x = begin_study(n, random_state)
    dose = _dose(x, rng.standard_normal(n))
    truth = {
        "average_derivative": _over_doses(_slope),
        "weighted_derivative": _weighted_derivative,
        "shift_effect": _shift_effect,
        "dose_response": _dose_response,
    }
    return Simulation(X, _outcome(dose, x) + rng.standard_normal(n), {"treatment": dose}, truth)


def _dose(x: Columns, noise: Any) -> Array:
    centre = 0.5 * np.sin(1.5 * x["x0"]) + np.exp(-(x["x1"] ** 2)) + 0.3 * x["x2"] - 0.75
    return centre + (0.9 + 0.2 * x["x2"]) * noise


def _outcome(dose: Any, x: Columns) -> Array:
    baseline = np.sin(1.5 * x["x0"]) + 1.5 * np.exp(-(x["x1"] ** 2)) + 0.5 * x["x2"]
    return baseline + np.sin(dose) + (0.3 + 0.2 * x["x0"]) * dose


def _slope(dose: Array, x: Columns) -> Array:
    return np.cos(dose) + 0.3 + 0.2 * x["x0"]


def _over_doses(function: Callable[[Array, Columns], Array]) -> float:
    """The population mean of a smooth function of the dose and the covariates."""
    nodes, weights = hermegauss(24)
    pairs = list(zip(nodes, weights / weights.sum(), strict=True))
    return expectation(lambda x: sum(share * function(_dose(x, z), x) for z, share in pairs))


def _weighted_derivative(weight: Callable[[Array, Any], Array]) -> float:
    return _over_doses(lambda dose, x: weight(dose, x) * _slope(dose, x))


def _shift_effect(shift: float) -> float:
    return _over_doses(lambda dose, x: _outcome(dose + shift, x) - _outcome(dose, x))


def _dose_response(dose: float) -> float:
    return expectation(lambda x: _outcome(dose, x))
