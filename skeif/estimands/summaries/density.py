"""The average density, whose three debiased estimators all differ."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq

from skeif.base import CrossFitEstimand, Solution
from skeif.crossfit import Nuisance, Predictions
from skeif.crossfit.fitted import Fitted
from skeif.data import Sample
from skeif.estimands.summaries import questions
from skeif.exceptions import LearnerWarning, warn
from skeif.learners import KernelDensity
from skeif.nuisances.density import UNDERSMOOTHING, Quadrature, density_nuisance
from skeif.utils.arrays import Array

# TMLE integrates functions of f against f. Gauss's rule does that from a few heights and masses.
N_HEIGHTS = 5
LONGEST_STEP = 3.0  # in the logarithm of the highest density
HEIGHTS = [f"density[height {j + 1}]" for j in range(N_HEIGHTS)]
MASSES = [f"density[mass {j + 1}]" for j in range(N_HEIGHTS)]


class AverageDensity(CrossFitEstimand):
    """The mean height of the outcome's density f, a measure of how concentrated it is.

        ψ = ∫ f² = E[f(Y)],    φ = 2 (f(Y) − ψ).

    It describes the population that was sampled, makes no causal claim, and ignores X. The plug-in
    is ∫f², the one-step 2 · mean f(Y) − ∫f², and the estimating equation mean f(Y), which keeps
    the smoothing bias of the fitted f. TMLE tilts f by exp(εφ) until the three agree.

    For a uniform law φ is zero, and the interval is only a rough guide.

    Parameters
    ----------
    density_model : estimator, default None
        Anything whose `score_samples` is a log density, such as scikit-learn's `KernelDensity` or
        `GaussianMixture`. None is `skeif.learners.KernelDensity`, slightly undersmoothed.

    Examples
    --------
    >>> import numpy as np
    >>> from skeif import AverageDensity
    >>> y = np.random.default_rng(0).standard_normal(20_000)
    >>> round(AverageDensity(random_state=0).fit(None, y).estimate_, 2)  # 1 / (2√π)
    0.28
    """

    density_model: Any = None

    question = questions.density

    def _default_learner(self, name: str) -> Any:
        return KernelDensity(adjust=UNDERSMOOTHING) if name == "density_model" else None

    def nuisances(self, sample: Sample) -> list[Nuisance]:
        rule = {name: partial(_gauss_entry, j) for j, name in enumerate(HEIGHTS + MASSES)}
        return [density_nuisance(sample, "density", self.density_model, sample.y, rule)]

    def solve(self, sample: Sample, predicted: Predictions) -> Solution:
        density, integral = predicted["density"], predicted["density[mean]"]
        plug_in = sample.average(integral)
        if self.method == "tmle":
            density, integral = _tilted(sample, predicted)
        if self.method == "estimating_equation":
            value = sample.average(density)
            return Solution(sample.estimate(value, 2 * (density - value)), plug_in)
        value = 2 * sample.average(density) - sample.average(integral)
        return Solution(sample.mean(2 * density).with_value(value), plug_in)

    def conclude(self, sample: Sample, repeats: Sequence[Predictions]) -> None:
        gap = abs(self.estimate_ - self.plug_in_) / self.stderr_ if self.stderr_ else 0.0
        # The default is undersmoothed for this purpose, and its gaps are noise.
        model = self.density_model
        default = model is None or (type(model) is KernelDensity and model.adjust == UNDERSMOOTHING)
        if self.method == "estimating_equation" and not default and gap > 1.5:
            warn(
                f"The estimating equation keeps the density's smoothing bias, and lies {gap:.1f} "
                'standard errors from the one-step. Smooth less, or use method="one_step".',
                LearnerWarning,
            )


def _tilted(sample: Sample, predicted: Predictions) -> tuple[Array, Array]:
    """f(Y) and ∫f² once f has been replaced, again and again, by its likeliest f · exp(εf) / C."""
    _, firsts, model = np.unique(predicted["density[mean]"], return_index=True, return_inverse=True)
    heights, masses = (
        np.column_stack([predicted[name][firsts] for name in names]) for names in (HEIGHTS, MASSES)
    )
    density, shares = predicted["density"], np.bincount(model, sample.weights) / len(sample)

    def score(step: float) -> float:
        tilted = masses * np.exp(step * heights)
        return sample.average(density) - shares @ np.average(heights, axis=1, weights=tilted)

    for _ in range(200):
        if abs(score(0)) < 1e-12 * heights.max():
            return density, (masses * heights).sum(axis=1)[model]
        step = np.sign(score(0)) * LONGEST_STEP / heights.max()
        if score(step) * score(0) < 0:
            step = brentq(score, 0, step, xtol=1e-14 * abs(step))
        tilts = np.exp(step * heights)
        totals = (masses * tilts).sum(axis=1, keepdims=True)
        heights, masses = heights * tilts / totals, masses * tilts / totals
        density = density * np.exp(step * density) / totals[model, 0]
    raise ValueError(
        f"TMLE did not converge: on these {len(sample)} rows, tilting the density raises its "
        'likelihood without end. Use method="one_step".'
    )


def _gauss_entry(position: int, fitted: Fitted, rule: Quadrature) -> float:
    return fitted.once("Gauss's rule", lambda: _gauss_rule(rule.heights, rule.masses))[position]


def _gauss_rule(heights: Array, masses: Array) -> Array:
    """The nodes, and then the weights, of Gauss's rule for the law of f(Y) under f.

    After Golub and Welsch, they are read from the Jacobi matrix of its orthonormal polynomials.
    """
    powers = np.vander(heights / (masses @ heights) - 1, N_HEIGHTS, increasing=True)
    polynomials = np.linalg.qr(np.sqrt(masses)[:, None] * powers).Q
    nodes, vectors = np.linalg.eigh((polynomials.T * heights) @ polynomials)
    return np.append(nodes, vectors[0] ** 2)
