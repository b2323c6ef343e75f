"""Laws with a known average effect. Changing one invalidates the stored results."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit

# Covariates, the propensity, and the mean outcome without and with treatment.
Surfaces = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
Noise = Callable[[Generator, np.ndarray], np.ndarray]


class Draw(NamedTuple):
    """One data set, with the nuisances that made it where they are known."""

    X: np.ndarray
    treatment: np.ndarray
    y: np.ndarray
    propensity: np.ndarray | None
    control_mean: np.ndarray
    treated_mean: np.ndarray
    truth: float


def normal(rng: Generator, mean: np.ndarray) -> np.ndarray:
    return mean + rng.normal(size=len(mean))


def bernoulli(rng: Generator, mean: np.ndarray) -> np.ndarray:
    return rng.binomial(1, mean).astype(float)


def student(rng: Generator, mean: np.ndarray) -> np.ndarray:
    """Three degrees of freedom, and a spread that grows with the mean."""
    return mean + (0.5 + 0.25 * np.abs(mean)) * rng.standard_t(3, len(mean))


@dataclass
class Law:
    """A way to make data. Only the laws marked `tuning` were used to design the learners."""

    surfaces: Callable[[Generator, int], Surfaces]
    n_rows: int
    tuning: bool
    noise: Noise = normal

    @cached_property
    def truth(self) -> float:
        """The population's average effect, from two million rows."""
        rng = np.random.default_rng(0)
        blocks = (self.surfaces(rng, 20_000) for _ in range(100))
        return float(np.mean([np.mean(treated - control) for _, _, control, treated in blocks]))

    def draw(self, number: int, n_rows: int | None = None) -> Draw:
        rng = np.random.default_rng([zlib.crc32(self.surfaces.__name__.encode()), number])
        X, propensity, control, treated = self.surfaces(rng, n_rows or self.n_rows)
        treatment = rng.binomial(1, propensity)
        y = self.noise(rng, np.where(treatment == 1, treated, control))
        return Draw(X, treatment, y, propensity, control, treated, self.truth)


def correlated(rng: Generator, n: int, width: int, correlation: float) -> np.ndarray:
    """Standard normal columns, each with the given correlation to the one before."""
    x = rng.normal(size=(width, n))
    for j in range(1, width):
        x[j] = correlation * x[j - 1] + np.sqrt(1 - correlation**2) * x[j]
    return x


def smooth(rng: Generator, n: int) -> Surfaces:
    """Smooth non-linear confounding with interactions."""
    x = rng.normal(size=(10, n))
    logit = 0.7 * np.sin(1.5 * x[0]) + 0.5 * x[1] * x[2] + 0.3 * (x[3] ** 2 - 1) + 0.3 * x[4]
    control = 2 * np.sin(1.5 * x[0]) + 1.2 * x[1] * x[2] + 0.8 * x[3] ** 2 + x[4] + 0.5 * x[5]
    return x.T, expit(logit), control, control + 1 + 0.5 * x[0]


def friedman(rng: Generator, n: int) -> Surfaces:
    """Friedman's first test function drives both the outcome and the treatment."""
    x = rng.uniform(size=(8, n))
    wave, bowl = np.sin(np.pi * x[0] * x[1]), (x[2] - 0.5) ** 2
    logit = 1.8 * wave + 5 * bowl + x[3] - 1.9
    control = 5 * wave + 10 * bowl + 5 * x[3] + 2.5 * x[4]
    return x.T, expit(logit), control, control + x[0] + x[1]


def thresholds(rng: Generator, n: int) -> Surfaces:
    """Steps in skewed covariates, some of them only for one level of a binary one."""
    x, flag = rng.lognormal(size=(4, n)), rng.binomial(1, [[0.5], [0.3], [0.6], [0.2]], (4, n))
    high, both, low = x[0] > 1.5, (x[1] > 0.8) * flag[0], x[2] < 0.5
    logit = -0.7 + 1.2 * high + both - 0.9 * low + 0.5 * flag[1]
    control = 2.5 * high + 2 * both - 1.5 * low + flag[1] + flag[1] * flag[2]
    return np.vstack([x, flag]).T, expit(logit), control, control + 1 + 0.5 * high


def eligibility(rng: Generator, n: int) -> Surfaces:
    """Rules on age, income and a count, as in administrative data."""
    age, income = rng.integers(18, 85, n), rng.gamma(2, 20, n)
    visits, flag = rng.poisson(1 + age / 40), rng.binomial(1, 0.4, (3, n))
    X = np.column_stack([age, income, visits, *flag, *rng.exponential(size=(2, n))])
    old, poor, ill = age >= 65, (income < 25) & (flag[0] == 0), visits >= 4
    logit = -1 + 1.1 * old + 1.2 * poor + 0.8 * ill * flag[1] + 0.3 * flag[2]
    control = 2 * old + 2 * poor + 1.5 * ill * flag[1] + 0.02 * age + 0.5 * flag[2]
    return X, expit(logit), control, control + 0.5 + poor


def sparse(rng: Generator, n: int) -> Surfaces:
    """Five linear confounders, of falling strength, among 200 correlated covariates."""
    x = correlated(rng, n, 200, 0.5)
    confounders = x[[3, 40, 41, 120, 177]]
    logit = np.array([0.5, 0.4, 0.3, -0.4, 0.4]) @ confounders
    control = np.array([1.2, 0.8, 0.6, -0.5, 0.3]) @ confounders
    return x.T, expit(logit), control, control + 1


def kang_schafer(rng: Generator, n: int) -> Surfaces:
    """Kang and Schafer's design: linear in four normals that are seen only distorted."""
    z = rng.normal(size=(4, n))
    X = np.column_stack(
        [
            np.exp(z[0] / 2),
            z[1] / (1 + np.exp(z[0])) + 10,
            (z[0] * z[2] / 25 + 0.6) ** 3,
            (z[1] + z[3] + 20) ** 2,
        ]
    )
    control = 210 + np.array([27.4, 13.7, 13.7, 13.7]) @ z
    return X, expit(np.array([-1, 0.5, -0.25, -0.1]) @ z), control, control + 10


def distorted(rng: Generator, n: int) -> Surfaces:
    """Linear in five normals that are seen through an invertible non-linear mixing."""
    z = rng.normal(size=(5, n))
    X = np.column_stack(
        [
            np.exp(z[0]),
            (z[1] + 0.5 * z[0]) ** 3,
            z[2] * np.exp(0.4 * z[1]),
            expit(z[3] + 0.5 * z[2] ** 2),
            np.sinh(z[4]) + z[0] * z[3],
        ]
    )
    control = np.array([2, 1.5, 1.5, -1, 1]) @ z
    return X, expit(np.array([0.5, 0.4, 0.5, -0.4, 0.3]) @ z), control, control + 1


def weak_overlap(rng: Generator, n: int) -> Surfaces:
    """A fifth of the propensities lie outside 0.05 to 0.95."""
    x = correlated(rng, n, 6, 0.3)
    logit = 1.5 * x[0] + x[1] - 0.8 * x[3] + 0.5 * x[2]
    control = 1.5 * x[0] + x[1] + 0.3 * x[1] ** 2 - np.tanh(x[3]) + 0.5 * x[4]
    return x.T, expit(logit), control, control + 1 + 0.5 * x[0]


def rare_outcome(rng: Generator, n: int) -> Surfaces:
    """A binary outcome with about one event in twenty rows."""
    x = correlated(rng, n, 6, 0.2)
    x[5] = x[5] > 0.5
    logit = 0.6 * x[0] + 0.4 * x[1] - 0.4 * x[2] + 0.5 * x[5] - 0.3
    risk = -4.4 + 0.8 * x[0] + 0.5 * x[1] + 0.25 * x[1] ** 2 - 0.4 * x[2] + 0.6 * x[5]
    return x.T, expit(logit), expit(risk), expit(risk + 0.6)


def rare_treatment(rng: Generator, n: int) -> Surfaces:
    """About one row in sixteen is treated, and the effect varies."""
    x = correlated(rng, n, 8, 0.2)
    logit = -3 + 0.6 * x[0] + 0.4 * x[1] - 0.3 * x[2]
    control = 1.5 * x[0] + np.exp(0.5 * x[1]) - x[2] + 0.5 * x[0] * x[3]
    return x.T, expit(logit), control, control + 1 + 0.5 * x[0] + 0.3 * x[4]


def heavy_tails(rng: Generator, n: int) -> Surfaces:
    """Costs: a log-linear mean, used with Student noise whose spread grows with it."""
    x = correlated(rng, n, 6, 0.2)
    logit = 0.6 * x[0] + 0.4 * x[1] - 0.3 * x[2]
    control = 2 * np.exp(0.5 * x[0] + 0.3 * x[1]) - x[2]
    return x.T, expit(logit), control, 1.2 * control + 0.5


def small_trial(rng: Generator, n: int) -> Surfaces:
    """A fair coin, not revealed to the estimator, and a linear outcome."""
    x = correlated(rng, n, 10, 0.2)
    control = x[0] + 0.6 * x[1] - 0.4 * x[2] + 0.2 * x[3]
    return x.T, np.full(n, 0.5), control, control + 0.5


LAWS = {
    law.surfaces.__name__: law
    for law in [
        Law(smooth, 1000, tuning=True),
        Law(thresholds, 1000, tuning=True),
        Law(sparse, 400, tuning=True),
        Law(kang_schafer, 1000, tuning=True),
        Law(weak_overlap, 1000, tuning=True),
        Law(small_trial, 150, tuning=True),
        Law(friedman, 800, tuning=False),
        Law(eligibility, 1000, tuning=False),
        Law(distorted, 1000, tuning=False),
        Law(rare_outcome, 1000, tuning=False, noise=bernoulli),
        Law(rare_treatment, 1000, tuning=False),
        Law(heavy_tails, 800, tuning=False, noise=student),
    ]
}
DISTORTED = ("kang_schafer", "distorted")
IHDP_REPLICATIONS = 100


def draw(law: str, number: int, data: Path | None = None) -> Draw:
    """One draw of a law, or for ``"ihdp"`` one replication from the folder `data`."""
    if law != "ihdp":
        return LAWS[law].draw(number)
    if data is None:
        raise ValueError("IHDP is not simulated: name the folder of ihdp_100.npz with --data.")
    with np.load(data / "ihdp_100.npz") as file:
        X = file["X"].astype(float)
        treatment, y, control, treated = (
            file[name][number].astype(float) for name in ("treatment", "y", "mu0", "mu1")
        )
    return Draw(X, treatment.astype(int), y, None, control, treated, np.mean(treated - control))
