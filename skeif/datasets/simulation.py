"""What every simulator returns, and the covariates that they share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from skeif.utils.arrays import Array

Columns = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated study. Fit it with `estimand.fit(data.X, data.y, **data.roles)`.

    Every simulator takes its size `n`, and a `random_state` that seeds the draw: an int, a
    Generator, a RandomState or None.

    Attributes
    ----------
    X : DataFrame or None
        The covariates.
    y : array of shape (n,)
        The outcome.
    roles : dict
        The other arguments of `fit`, such as `treatment`.
    truth : dict
        The population's values by name: numbers, or functions of a point or a level.
    """

    X: pd.DataFrame | None
    y: Array
    roles: Mapping[str, Any]
    truth: Mapping[str, Any]


def generator(n: int, random_state: Any) -> np.random.Generator:
    if not isinstance(n, Integral) or n < 1:
        raise ValueError(f"n must be a positive whole number of rows, got {n!r}.")
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    return np.random.default_rng(random_state)


def draw_covariates(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Five independent covariates: `x2` is a fair coin, and the others are standard normal."""
    X = pd.DataFrame(rng.standard_normal((n, 5)), columns=[f"x{j}" for j in range(5)])
    return X.assign(x2=(X["x2"] > 0).astype(float))


def begin_study(n: int, random_state: Any) -> tuple[np.random.Generator, pd.DataFrame, Columns]:
    """The generator, and the covariates that it draws first: as a frame, and as arrays by name."""
    X = draw_covariates(n, rng := generator(n, random_state))
    return rng, X, {name: X[name].to_numpy() for name in X}


def expectation(function: Callable[[Columns], Any]) -> float:
    """The population mean of a smooth function of `x0`, `x1` and `x2`, by quadrature."""
    nodes, weights = hermegauss(80)
    x0, x1, x2 = np.meshgrid(nodes, nodes, [0.0, 1.0], indexing="ij")
    mass = np.outer(weights, weights)[:, :, None] / (2 * weights.sum() ** 2)
    return float((function({"x0": x0, "x1": x1, "x2": x2}) * mass).sum())
