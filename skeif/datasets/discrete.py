"""Simulated studies with a binary treatment, or with none, and their true values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import expit, log_ndtr, ndtr, ndtri
from scipy.stats import norm

from skeif.datasets.simulation import Columns, Simulation, begin_study, expectation, generator
from skeif.utils.arrays import Array

AVERAGE_EFFECT = 0.25


def _propensity(x: Columns) -> Array:
    return expit(0.7 * x["x0"] + 0.6 * np.sin(1.5 * x["x1"]) - 0.5 * x["x2"] + 0.1)


def _effect(x: Columns) -> Array:
    return 0.75 + 0.75 * x["x0"] + 0.5 * x["x2"]


def _regression(x: Columns, level: Any) -> Array:
    baseline = x["x0"] + np.sin(1.5 * x["x1"]) + 0.5 * x["x0"] * x["x2"] + 0.3 * x["x1"] ** 2
    return baseline + level * _effect(x)


def _weighted_mean(function: Callable[[Columns], Array], weight: Callable[[Columns], Any]) -> float:
    return expectation(lambda x: weight(x) * function(x)) / expectation(weight)


def make_two_groups(n: int = 1000, *, random_state: Any = None) -> Simulation:
    """A normal outcome in two groups, without covariates.

    40% are in group 1, where the outcome is N(1, 1); in group 0 it is N(0, 1).

    Returns
    -------
    Simulation
        Its truths are `mean`, `covariance`, `cdf(at)`, `quantile(q)`, `lower_tail_mean(threshold)`,
        `conditional_mean(level)` and `conditional_cdf(level, at)`.
    """
    rng = generator(n, random_state)
    group = rng.binomial(1, 0.4, n)

    def cdf(at: float) -> float:
        return float(0.6 * ndtr(at) + 0.4 * ndtr(at - 1))

    def lower_tail_mean(t: float) -> float:
        return float(0.4 * (ndtr(t - 1) - norm.pdf(t - 1)) - 0.6 * norm.pdf(t)) / cdf(t)

    truth = {
        "mean": 0.4,
        "covariance": 0.4 * 0.6,
        "cdf": cdf,
        "quantile": lambda q: brentq(lambda at: cdf(at) - q, ndtri(q), ndtri(q) + 1),
        "lower_tail_mean": lower_tail_mean,
        "conditional_mean": float,
        "conditional_cdf": lambda level, at: float(ndtr(at - level)),
    }
    return Simulation(None, group + rng.standard_normal(n), {"treatment": group}, truth)


def make_binary_treatment(
    n: int = 1000, *, binary_outcome: bool = False, missing: bool = False, random_state: Any = None
) -> Simulation:
    """An observational study with non-linear confounding, whose effect varies with `x0` and `x2`.

    Parameters
    ----------
    binary_outcome : bool, default False
        Report only whether the outcome exceeds 1.
    missing : bool, default False
        Hide about a fifth of the outcomes, at random given treatment and covariates.

    Returns
    -------
    Simulation
        Its truths are `average_effect`, `effect_on_treated`, `effect_on_control`,
        `partially_linear_effect`, `conditional_covariance`, `potential_outcome_mean(level)`,
        `incremental_effect(odds_multiplier)`, `subgroup_effect(x2)`, `regression(X, level)`,
        `conditional_effect(X)` and `propensity(X)`. A continuous outcome adds
        `potential_outcome_cdf(level, at)` and `quantile_effect(q)`.
    """
    rng, X, x = begin_study(n, random_state)
    treatment = rng.binomial(1, _propensity(x))
    y: Array = _regression(x, treatment) + rng.standard_normal(n)
    if binary_outcome:
        y = 1.0 * (y > 1)
    if missing:
        y[rng.random(n) > expit(1.5 + 0.7 * x["x0"] - 0.5 * treatment + 0.5 * x["x2"])] = np.nan
    truth = _mean_truths(binary_outcome) | ({} if binary_outcome else _distribution_truths())
    return Simulation(X, y, {"treatment": treatment}, truth)


def _mean_truths(binary_outcome: bool) -> dict[str, Any]:
    def regression(x: Columns, level: Any) -> Array:
        return ndtr(_regression(x, level) - 1) if binary_outcome else _regression(x, level)

    def effect(x: Columns) -> Array:
        return regression(x, 1) - regression(x, 0)

    def variance(x: Columns) -> Array:
        return _propensity(x) * (1 - _propensity(x))

    def incremental(delta: float) -> float:
        def mean(x: Columns) -> Array:
            odds = delta * _propensity(x) / (1 - _propensity(x))
            return regression(x, 0) + odds / (1 + odds) * effect(x)

        return expectation(mean)

    return {
        "average_effect": expectation(effect),
        "effect_on_treated": _weighted_mean(effect, _propensity),
        "effect_on_control": _weighted_mean(effect, lambda x: 1 - _propensity(x)),
        "partially_linear_effect": _weighted_mean(effect, variance),
        "conditional_covariance": expectation(lambda x: variance(x) * effect(x)),
        "potential_outcome_mean": lambda level: expectation(lambda x: regression(x, level)),
        "incremental_effect": incremental,
        "subgroup_effect": lambda x2: _weighted_mean(effect, lambda x: x["x2"] == x2),
        "regression": regression,
        "conditional_effect": effect,
        "propensity": _propensity,
    }


def _distribution_truths() -> dict[str, Any]:
    def cdf(level: int, at: float) -> float:
        return expectation(lambda x: ndtr(at - _regression(x, level)))

    def quantile(level: int, q: float) -> float:
        return brentq(lambda at: cdf(level, at) - q, -30, 30)

    return {
        "potential_outcome_cdf": cdf,
        "quantile_effect": lambda q: quantile(1, q) - quantile(0, q),
    }


def make_instrument(
    n: int = 1000, *, one_sided: bool = False, strength: float = 1.0, random_state: Any = None
) -> Simulation:
    """A binary instrument that is random given X, for a treatment with a hidden confounder.

    Parameters
    ----------
    one_sided : bool, default False
        Nobody is treated without the instrument.
    strength : float, default 1.0
        From 0 to 1: scales the share of compliers, which is about 55% at 1.

    Returns
    -------
    Simulation
        Its truths are `local_effect` and `partially_linear_effect`.
    """
    if not 0 <= strength <= 1:
        raise ValueError(f"strength must be from 0 to 1, got {strength!r}.")
    rng, X, x = begin_study(n, random_state)

    def compliance(x: Columns) -> Array:
        return 0.3 + 0.5 * expit(x["x0"])

    instrument, reluctance = rng.binomial(1, _propensity(x)), rng.random(n)
    always = 0.0 if one_sided else 0.15
    treatment = 1 * (reluctance < always + strength * instrument * compliance(x))
    y = _regression(x, treatment) + 2 * (0.5 - reluctance) + rng.standard_normal(n)

    truth = {
        "local_effect": _weighted_mean(_effect, compliance),
        "partially_linear_effect": _weighted_mean(
            _effect, lambda x: compliance(x) * _propensity(x) * (1 - _propensity(x))
        ),
    }
    return Simulation(X, y, {"treatment": treatment, "instrument": instrument}, truth)


def make_mediation(n: int = 1000, *, random_state: Any = None) -> Simulation:
    """A treatment that acts directly and through two mediators, one continuous and one binary.

    Returns
    -------
    Simulation
        Its truths are `direct`, `indirect`, `total` and `cross_world_mean`.
    """
    rng, X, x = begin_study(n, random_state)

    def means(x: Columns, level: Any) -> tuple[Array, Array]:
        return 0.6 * level + 0.5 * np.tanh(x["x0"]), expit(0.8 * level - 0.4 + 0.5 * x["x1"])

    def outcome(x: Columns, level: Any, continuous: Array, binary: Array) -> Array:
        return _regression(x, level) + (0.6 + 0.3 * level) * continuous + 0.7 * binary

    def theta(level: int, mediators_at: int) -> float:
        return expectation(lambda x: outcome(x, level, *means(x, mediators_at)))

    treatment = rng.binomial(1, _propensity(x))
    centre, chance = means(x, treatment)
    mediators = np.column_stack([centre + rng.standard_normal(n), rng.binomial(1, chance)])
    y = outcome(x, treatment, *mediators.T) + rng.standard_normal(n)
    truth = {
        "direct": theta(1, 0) - theta(0, 0),
        "indirect": theta(1, 1) - theta(1, 0),
        "total": theta(1, 1) - theta(0, 0),
        "cross_world_mean": theta(1, 0),
    }
    return Simulation(X, y, {"treatment": treatment, "mediator": mediators}, truth)


def make_importance(n: int = 1000, *, random_state: Any = None) -> Simulation:
    """An outcome that depends on `x0`, `x1` and `x2`, and not on `x3` or `x4`.

    Returns
    -------
    Simulation
        Its truth `importance` maps each column to the share of variance that it alone explains.
    """
    rng, X, x = begin_study(n, random_state)
    y = x["x0"] + np.sin(1.5 * x["x1"]) + x["x2"] + rng.standard_normal(n)
    parts = {"x0": 1.0, "x1": (1 - np.exp(-4.5)) / 2, "x2": 0.25, "x3": 0.0, "x4": 0.0}
    importance = {name: float(part / (1 + sum(parts.values()))) for name, part in parts.items()}
    return Simulation(X, y, {}, {"importance": importance})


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
