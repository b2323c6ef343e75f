"""Declare the density of one variable as a nuisance, and integrate any fitted density."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from skeif.crossfit import Features, Nuisance, Predictions
from skeif.crossfit.fitted import Fitted
from skeif.crossfit.nuisance import LossWithBaseline
from skeif.data import Sample
from skeif.exceptions import NotPathwiseDifferentiableError
from skeif.learners.density import KernelDensity
from skeif.nuisances.smoothing import spread_of
from skeif.nuisances.ties import mass_point
from skeif.utils.arrays import Array

# A mean of the density keeps its smoothing bias, so the default smooths less than is best for f.
UNDERSMOOTHING = 0.8
NODES, WEIGHTS = leggauss(4)


class Quadrature(NamedTuple):
    """A rule for integrals against f: masses @ g(points) is ∫ g f. `heights` are f at the points."""

    points: Array
    heights: Array
    masses: Array


def density_nuisance(
    sample: Sample, name: str, learner: Any, values: Array, outputs: Mapping[str, Any] | None = None
) -> Nuisance:
    """The density f of `values`, by any learner with `score_samples`; None is the default.

    The column `name` is f at each row's value, and `{name}[mean]` is ∫f². Each of the further
    `outputs` takes the `Fitted` and its `Quadrature`. To read f elsewhere, use `density_at`.
    """
    if learner is None:
        learner = KernelDensity(adjust=UNDERSMOOTHING)
    if not hasattr(learner, "score_samples"):
        raise TypeError(
            f"The density model is {type(learner).__name__}, which has no score_samples. Use "
            "skeif.learners.KernelDensity, or scikit-learn's KernelDensity or GaussianMixture."
        )
    sample.check_once(("continuous", name), lambda: _refuse_discrete(values[sample.weights > 0]))
    spread = spread_of(sample, name, values)
    edges = sample.chosen_in_fit(
        ("panels", name), lambda: _panels(values[sample.weights > 0], spread)
    )

    def integral(function: Any, fitted: Fitted) -> Array:
        return function(
            fitted, fitted.once("quadrature", lambda: _quadrature(fitted.learner, edges))
        )

    def squared_error(predicted: Predictions, _: None) -> Array:
        return predicted[f"{name}[mean]"] - 2 * predicted[name]

    flat = -1 / np.ptp(values[sample.weights > 0])  # the loss of the uniform density
    loss = LossWithBaseline(
        squared_error, scale=1 / spread, baseline=lambda _: flat, margin=0.05 / spread
    )
    integrals = {f"{name}[mean]": lambda _, rule: rule.masses @ rule.heights, **(outputs or {})}
    return Nuisance(
        name,
        learner,
        None,
        Features(None, {name: values}),
        outputs={
            name: lambda fitted: density_at(fitted.learner, values[fitted.rows]),
            **{column: partial(integral, function) for column, function in integrals.items()},
        },
        losses={name: loss},
    )


def density_at(learner: Any, points: Array) -> Array:
    """A fitted density at `points`, of any shape."""
    logarithms = np.asarray(learner.score_samples(np.array(points).reshape(-1, 1)), dtype=float)
    return np.exp(logarithms).reshape(np.shape(points))


def _refuse_discrete(values: Array) -> None:
    count, found = len(np.unique(values)), ""
    if count <= min(20, len(values) / 2):
        found = f"has only {count} distinct values in {len(values)} rows"
    elif lump := mass_point(values):
        found = f"has a mass point, with {lump[1]:.0%} of the rows at {lump[0]:g}"
    if found:
        raise NotPathwiseDifferentiableError(
            f"The variable {found}, so it is discrete there and has no density. Estimate its "
            "probabilities with CDF or with Mean of y == value, or keep only its continuous part."
        )


def _panels(values: Array, spread: float) -> Array:
    """Where to cut the line: finely among the data, and ever more coarsely far beyond them."""
    lower, upper = values.min(), values.max()
    far = spread * np.geomspace(0.05, 1e8, 24)
    middle = np.median(values)
    first, last = np.arcsinh((np.array([lower, upper]) - middle) / spread)
    steps = np.linspace(first, last, 65)[1:-1]
    inner = [np.quantile(values, np.linspace(0, 1, 49)), middle + spread * np.sinh(steps)]
    return np.unique(np.concatenate([lower - far, *inner, upper + far]))


def _quadrature(learner: Any, edges: Array) -> Quadrature:
    """Adaptive Gauss–Legendre quadrature: a panel is halved until its two halves agree with it."""

    def rule(starts: Array, widths: Array) -> Array:
        points = starts[:, None] + widths[:, None] * (NODES + 1) / 2
        heights = density_at(learner, points)
        return np.array([points, heights, heights * widths[:, None] * WEIGHTS / 2])

    starts, widths = edges[:-1], np.diff(edges)
    coarse, done = rule(starts, widths)[2].sum(axis=1), []
    for rounds_left in reversed(range(12)):
        starts, widths = np.append(starts, starts + widths / 2), np.tile(widths / 2, 2)
        halves = rule(starts, widths)
        fine = halves[2].sum(axis=1)
        rough = np.tile(np.abs(fine.reshape(2, -1).sum(axis=0) - coarse) > 1e-6, 2)
        rough &= rounds_left > 0 and len(starts) < 20_000
        done.append(halves[:, ~rough].reshape(3, -1))
        starts, widths, coarse = starts[rough], widths[rough], fine[rough]
        if not rough.any():
            break
    points, heights, masses = np.concatenate(done, axis=1)
    if not abs(masses.sum() - 1) < 0.01:
        raise ValueError(
            f"exp(score_samples) integrates to {masses.sum():.3g}, not 1. It must be a density in "
            "the variable's own units: put no scaler before it, and suit its bandwidth to them."
        )
    return Quadrature(points, heights, masses / masses.sum())
