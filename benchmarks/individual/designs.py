"""Tables whose rows' true effects are known. None of them was used to tune the estimator."""

from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

ROWS, NEW_ROWS = 1_000, 1_000
DRAWS = {"IHDP": 30, "ACIC 2016": 10}
EFFECTS = ["steps", "weak overlap", "no heterogeneity", "binary outcome"]
SLOPES = ["price", "dose with steps", "constant slope"]


class Study(NamedTuple):
    """The rows to fit, and new rows with their true effects."""

    X: np.ndarray
    y: np.ndarray
    treatment: np.ndarray
    new: np.ndarray
    truth: np.ndarray


def draw(design: str, number: int, data: Path | None = None) -> Study:
    rng = np.random.default_rng([number, len(design)])
    if design in DRAWS:
        X, y, treatment, truth = _ihdp(data, number) if design == "IHDP" else _acic(number)
        held = rng.permutation(len(y)) < len(y) // 10
    else:
        X, y, treatment, truth = _simulate(design, rng)
        held = np.arange(len(y)) >= ROWS
    return Study(X[~held], y[~held], treatment[~held], X[held], truth[held])


def _ihdp(data: Path, number: int) -> tuple:
    with np.load(data / "ihdp_100.npz") as file:
        y, treatment, mu0, mu1 = (file[name][number] for name in ("y", "treatment", "mu0", "mu1"))
        return file["X"], y, treatment.astype(int), mu1 - mu0


def _acic(number: int) -> tuple:
    """The ten sets that come with the package causallib."""
    folder = files("causallib") / "datasets/data/acic_challenge_2016"
    X = pd.get_dummies(pd.read_csv(folder / "x.csv"), drop_first=True).to_numpy(float)
    rows = pd.read_csv(folder / f"zymu_{number + 1}.csv")
    y = np.where(rows["z"], rows["y1"], rows["y0"])
    return X, y, rows["z"].to_numpy(), (rows["mu1"] - rows["mu0"]).to_numpy()


def _simulate(design: str, rng: np.random.Generator) -> tuple:
    X = rng.normal(size=(ROWS + NEW_ROWS, 8))
    x0, x1, x2, x3, x4 = X.T[:5]
    base, noise = x0 + np.sin(2 * x1) + 0.5 * x2 * (x3 > 0), rng.normal(size=len(X))
    push = 0.5 * x0 - 0.4 * x2
    if design in SLOPES:
        dose = push + 0.3 * x1**2 + rng.normal(size=len(X)) * np.exp(0.2 * x4)
        effect = {
            "price": -0.3 - 1.5 * expit(1.5 * x0 + x4),
            "dose with steps": 0.2 + 0.8 * (x1 > 0.3) - 0.5 * (x4 < -0.5),
            "constant slope": np.full(len(X), 0.5),
        }[design]
        return X, base + effect * dose + noise, dose, effect
    treatment = 1 * (rng.random(len(X)) < expit(push * (3.5 if design == "weak overlap" else 1)))
    if design == "binary outcome":
        risks = expit(0.7 * base - 1 + np.outer([0, 1], 0.5 + 0.8 * x4))
        y = rng.random(len(X)) < np.where(treatment, risks[1], risks[0])
        return X, 1.0 * y, treatment, risks[1] - risks[0]
    effect = {
        "steps": 2.0 * (x1 > 0.3) - 1.0 * (x4 < -0.5) + 1.0 * (x0 > 0) * (x2 > 0),
        "weak overlap": 1 + 0.6 * x0 + 0.5 * np.tanh(2 * x4),
        "no heterogeneity": np.ones(len(X)),
    }[design]
    return X, base + effect * treatment + noise, treatment, effect
