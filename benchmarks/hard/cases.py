"""The form of a hard case, and one draw of it."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skeif import Estimate

COVARIATES = ["x0", "x1", "x2", "x3"]
POPULATION = 400_000
SEED = 31


@dataclass(frozen=True)
class Target:
    """One quantity whose interval is checked.

    `truth(population)` is its true value: a number, or one per label. `roles` name columns of the
    table. `read(fit)` is its `Estimate`, by default `result_`. With `reuses`, it gets the
    `predictions_` of the last target that was fitted without.
    """

    name: str
    estimand: Any
    truth: Callable[[pd.DataFrame], Any]
    roles: Mapping[str, Any] = field(default_factory=lambda: {"treatment": "a"})
    read: Callable[[Any], Estimate] | None = None
    reuses: bool = False


@dataclass(frozen=True)
class Case:
    """Targets on the same draws of `simulate(rows, rng)`.

    That table holds the covariates, `y`, the roles, and what nobody could observe. With
    `whole=True` it is the population, before any weighted or clustered sampling.
    """

    name: str
    simulate: Callable[..., pd.DataFrame]
    rows: int
    targets: Sequence[Target]

    @cached_property
    def truths(self) -> list[np.ndarray]:
        population = self.simulate(POPULATION, np.random.default_rng(2**40), whole=True)
        return [np.atleast_1d(target.truth(population)) for target in self.targets]

    @property
    def file(self) -> str:
        return self.name.replace(",", "").replace(" ", "_")

    def run(self, draw: int, saved: Path | None = None) -> list[dict]:
        """A row for each entry of each target. The folder `saved` keeps the fits' `predictions_`."""
        table = self.simulate(self.rows, np.random.default_rng([SEED, draw]))
        design = {name: table[name] for name in ("sample_weight", "clusters") if name in table}
        X, rows, held = table[COVARIATES].to_numpy(), [], None
        for target, truth in zip(self.targets, self.truths, strict=True):
            fit = clone(target.estimand)
            roles = {
                role: table[name] if role == "modifiers" else table[name].to_numpy()
                for role, name in ({"y": "y"} | dict(target.roles)).items()
            }
            path = saved and saved / f"{self.file}-{draw}-{target.name}.pkl"
            if learns := "random_state" in fit.get_params():
                fit.set_params(random_state=draw, verbose=False)
                earlier = pd.read_pickle(path) if path and path.exists() else None
                roles["predictions"] = held if target.reuses else earlier
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    fit.fit(X, **roles, **design)
                except ValueError:  # a refusal gives no interval, and is counted apart
                    found = _refused(len(truth))
                else:
                    if learns and not target.reuses:
                        held = fit.predictions_
                        if path and earlier is None:
                            held.to_pickle(path)
                    found = _judge(target.read(fit) if target.read else fit.result_, truth)
            rows += [{"target": target.name, **row, "warned": int(bool(caught))} for row in found]
        return rows


def _judge(result: Estimate, truth: np.ndarray) -> list[dict]:
    value, stderr = np.atleast_1d(result.value), np.atleast_1d(result.stderr)
    lower, upper = np.atleast_2d(result.conf_int()).T
    # A ratio's interval is made for its logarithm, so it is judged there.
    error = np.log(value / truth) if result.log_scale else value - truth
    stderr = stderr / value if result.log_scale else stderr
    return [
        {
            "entry": entry,
            "label": label,
            "covered": int(lower[entry] <= truth[entry] <= upper[entry]),
            "error": f"{error[entry]:.4g}",
            "stderr": f"{stderr[entry]:.4g}",
        }
        for entry, label in enumerate(result.labels or [""])
    ]


def _refused(size: int) -> list[dict]:
    blank = dict.fromkeys(("label", "covered", "error", "stderr"), "")
    return [{"entry": entry, **blank} for entry in range(size)]


def covariates(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """A normal, a skewed, a binary and a useless column."""
    return pd.DataFrame(
        {
            "x0": rng.standard_normal(n),
            "x1": (rng.gamma(4, size=n) - 4) / 2,
            "x2": 1.0 * (rng.random(n) < 0.4),
            "x3": rng.uniform(-1, 1, n),
        }
    )
