"""The data of each row: DoubleML's own simulators, where it has one whose truth is known."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from doubleml.did.datasets import make_did_SZ2020
from doubleml.irm import datasets as irm
from doubleml.plm import datasets as plm
from doubleml.rdd.datasets import make_simple_rdd_data
from scipy.special import expit

from skeif.datasets import make_staggered_adoption

COVARIATES = 10
SHARE = 0.75  # the quantile, and where the tail begins
POPULATION = 2_000_000


@dataclass(frozen=True)
class Draw:
    """A table with the outcome `y` and covariates `x0`, `x1`, ...; and `fit`'s other arguments."""

    table: pd.DataFrame
    roles: Mapping[str, Any]
    truth: Any

    @property
    def covariates(self) -> list[str]:
        return [name for name in self.table if name.startswith("x")]


def draw(law: Any, n: int, seed: int) -> Draw:
    np.random.seed(seed)  # noqa: NPY002 - DoubleML's simulators and folds have no other seed
    return law(n, np.random.default_rng(seed))


def _table(X: Any, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(X)).add_prefix("x").assign(**columns)


def slope(n: int, rng: np.random.Generator) -> Draw:
    X, y, d = plm.make_plr_CCDDHNR2018(n, COVARIATES, 0.5, "array")
    return Draw(_table(X, y=y, d=d), {"treatment": "d"}, 0.5)


def two_slopes(n: int, rng: np.random.Generator) -> Draw:
    table = slope(n, rng).table
    table["e"] = np.sin(table["x1"]) + 0.4 * table["d"] + rng.standard_normal(n)
    table["y"] -= 0.3 * table["e"]
    return Draw(table, {"treatment": ["d", "e"]}, [0.5, -0.3])


def instrumented(n: int, rng: np.random.Generator, count: int = 1) -> Draw:
    X, y, d, z = plm.make_pliv_CHS2015(n, 1.0, COVARIATES, count, "array")
    columns = {f"z{j}": z[:, j] for j in range(count)}
    roles = {"treatment": "d", "instrument": list(columns) if count > 1 else "z0"}
    return Draw(_table(X, y=y, d=d, **columns), roles, 1.0)


def odds(n: int, rng: np.random.Generator) -> Draw:
    """Its continuous treatment is a function of the covariates, so this takes the binary one."""
    X, y, d, _ = plm.make_lplr_LZZ2020(n, 13, 0.5, "array", treatment="binary")
    return Draw(_table(X, y=y, d=d), {"treatment": "d"}, 0.5)


def panel(n: int, rng: np.random.Generator) -> Draw:
    table = plm.make_plpr_CP2025(n // 5, 5, COVARIATES, 0.5, "dgp3")
    roles = {"treatment": "d", "fixed_effects": "id", "clusters": "id"}
    return Draw(table.drop(columns="time"), roles, 0.5)


def two_arms(n: int, rng: np.random.Generator, truth: str = "effect") -> Draw:
    X, y, d = irm.make_irm_data(n, COVARIATES, 0.5, return_type="array")
    # A row's effect is 0.5 plus a standard normal score, which also moves its log odds.
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    treated = np.average(nodes, weights=weights * expit(nodes * np.pi / np.sqrt(3)))
    # The score's slope on x0 is its covariance with x0, since x0 has variance 1.
    lags = np.arange(COVARIATES)
    beta, covariance = 1 / (1 + lags) ** 2, 0.5 ** np.abs(lags[:, None] - lags)
    line = [0.5, covariance[0] @ beta / np.sqrt(beta @ covariance @ beta)]
    truths = {"effect": 0.5, "treated": 0.5 + treated, "means": [0.0, 0.5], "line": line}
    roles = {"treatment": "d"} | ({"modifiers": ["x0"]} if truth == "line" else {})
    return Draw(_table(X, y=y, d=d), roles, truths[truth])


def three_arms(n: int, rng: np.random.Generator) -> Draw:
    X = rng.standard_normal((n, 5))
    score = np.sin(X[:, 0]) + 0.5 * X[:, 1]
    d = np.argmax(np.outer(score, [0, 0.4, 0.8]) + rng.gumbel(size=(n, 3)), axis=1)
    y = score + X[:, 2] ** 2 - 1 + d * (0.5 + 0.25 * X[:, 0]) + rng.standard_normal(n)
    return Draw(_table(X, y=y, d=d), {"treatment": "d"}, [0.0, 0.5, 1.0])


def offered(n: int, rng: np.random.Generator) -> Draw:
    X, y, d, z = irm.make_iivm_data(n, COVARIATES, 1.0, 1.0, "array")
    return Draw(_table(X, y=y, d=d, z=z), {"treatment": "d", "instrument": "z"}, 1.0)


def selected(n: int, rng: np.random.Generator) -> Draw:
    X, y, d, _, seen = irm.make_ssm_data(n, COVARIATES, 1.0, True, "array")
    return Draw(_table(X, y=np.where(seen, y, np.nan), d=d), {"treatment": "d"}, 1.0)


def _potential(n: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Covariates, an assignment, who complies with it, and both outcomes of a row."""
    X, (hidden, noise) = rng.standard_normal((n, 5)), rng.standard_normal((2, n))
    score = np.sin(X[:, 0]) + 0.5 * X[:, 1]
    untreated = score + 0.5 * X[:, 2] ** 2 + 0.5 * hidden + noise
    treated = untreated + 1 + 0.5 * noise * (X[:, 3] > 0)
    kind = np.digitize(hidden + 0.3 * X[:, 0], [-1.0, 1.0])  # never, complier, always
    return X, 1.0 * (rng.random(n) < expit(0.7 * score)), kind, untreated, treated


@cache
def _truths(of: str) -> tuple[float, float]:
    """Each arm's quantile, compliers' quantile or tail mean."""
    *_, kind, untreated, treated = _potential(POPULATION, np.random.default_rng(2**40))
    arms = [y[kind == 1] if of == "compliers" else y for y in (untreated, treated)]
    ends = [np.quantile(y, SHARE) for y in arms]
    first, second = (
        y[y > q].mean() if of == "tail" else q for y, q in zip(arms, ends, strict=True)
    )
    return first, second


def spread(n: int, rng: np.random.Generator, of: str, effect: bool) -> Draw:
    """A treatment that shifts and widens the outcome. The truth is an `effect`, or arm 1's own."""
    X, assigned, kind, untreated, treated = _potential(n, rng)
    columns, roles = {"d": assigned}, {"treatment": "d"}
    if of == "compliers":
        columns = {"d": np.where(kind == 1, assigned, kind / 2), "z": assigned}
        roles["instrument"] = "z"
    table = _table(X, y=np.where(columns["d"], treated, untreated), **columns)
    return Draw(table, roles, _truths(of)[1] - effect * _truths(of)[0])


def two_periods(n: int, rng: np.random.Generator, panel: bool) -> Draw:
    """Sant'Anna and Zhao's fourth design, in which neither nuisance is linear."""
    roles = {"time": "t", "first_treated": "first"}
    if not panel:
        X, y, d, t = make_did_SZ2020(n, 4, True, "array")
        return Draw(_table(X, y=y, t=t.astype(int) + 1, first=2 * d.astype(int)), roles, 0.0)
    X, change, d, _ = make_did_SZ2020(n, 4, False, "array")
    units = _table(X, id=np.arange(n), first=2 * d.astype(int))
    table = pd.concat([units.assign(t=1, y=0.0), units.assign(t=2, y=change)])
    return Draw(table.sort_values(["id", "t"], ignore_index=True), roles | {"unit": "id"}, 0.0)


def staggered(n: int, rng: np.random.Generator) -> Draw:
    data = make_staggered_adoption(n, random_state=rng)
    roles = {"unit": "id", "time": "t", "first_treated": "first"}
    table = data.X.assign(y=data.y, **{name: data.roles[role] for role, name in roles.items()})
    return Draw(table, roles, data.truth["att"])


def cutoff(n: int, rng: np.random.Generator, fuzzy: bool) -> Draw:
    data = make_simple_rdd_data(n, fuzzy=fuzzy)
    table = _table(data["X"], y=data["Y"], r=data["score"])
    if fuzzy:
        return Draw(table.assign(d=data["D"]), {"running": "r", "treatment": "d"}, 1.0)
    return Draw(table, {"running": "r"}, 1.0)
