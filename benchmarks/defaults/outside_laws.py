"""Laws that other people designed, and on which the default learners were never tuned."""

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from benchmarks.defaults.laws import Law, Surfaces, correlated


def _centred(x: np.ndarray, chance: np.ndarray, mean: np.ndarray, effect: np.ndarray) -> Surfaces:
    return x.T, chance, mean - effect / 2, mean + effect / 2


def nie_wager_a(rng: Generator, n: int) -> Surfaces:
    """Set-up A of Nie and Wager (Biometrika, 2021): both nuisances are hard."""
    x = rng.uniform(size=(6, n))
    wave = np.sin(np.pi * x[0] * x[1])
    mean = wave + 2 * (x[2] - 0.5) ** 2 + x[3] + x[4] / 2
    return _centred(x, wave.clip(0.1, 0.9), mean, x[:2].mean(axis=0))


def nie_wager_b(rng: Generator, n: int) -> Surfaces:
    """Their set-up B: a trial with a kinked outcome."""
    x = rng.normal(size=(6, n))
    mean = np.maximum(x[0] + x[1], x[2]).clip(0) + (x[3] + x[4]).clip(0)
    return _centred(x, np.full(n, 0.5), mean, x[0] + np.logaddexp(0, x[1]))


def nie_wager_c(rng: Generator, n: int) -> Surfaces:
    """Their set-up C: strong confounding through a curve in a sum of three."""
    x = rng.normal(size=(6, n))
    return _centred(x, expit(-x[1] - x[2]), 2 * np.logaddexp(0, x[:3].sum(axis=0)), np.ones(n))


def nie_wager_d(rng: Generator, n: int) -> Surfaces:
    """Their set-up D: the arms have nothing in common."""
    x = rng.normal(size=(6, n))
    chance = 1 / (1 + np.exp(-x[:2]).sum(axis=0))
    return x.T, chance, x[3:5].sum(axis=0).clip(0), x[:3].sum(axis=0).clip(0)


def belloni(rng: Generator, n: int) -> Surfaces:
    """The defaults of DoubleML's `make_irm_data`, after Belloni and others (Econometrica, 2017)."""
    x, place = correlated(rng, n, 20, 0.5), np.arange(1, 21)
    slopes = 1 / place**2
    index = slopes @ x / np.sqrt(slopes @ 0.5 ** np.abs(place - place[:, None]) @ slopes)
    return x.T, expit(np.pi / np.sqrt(3) * index), np.zeros(n), index


OUTSIDE_LAWS = {
    surfaces.__name__: Law(surfaces, n_rows, tuning=False)
    for surfaces, n_rows in {
        nie_wager_a: 1000,
        nie_wager_b: 1000,
        nie_wager_c: 1000,
        nie_wager_d: 1000,
        belloni: 500,
    }.items()
}
