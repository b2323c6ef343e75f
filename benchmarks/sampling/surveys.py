"""Coverage in a stratified two-stage sample with informative weights, with the default learners."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.store import run_missing
from benchmarks.tables import markdown
from skeif import AverageTreatmentEffect, QuantileTreatmentEffect, SurvivalEffect

DRAWS = {"average effect": 1000, "effect on the median": 400, "effect on survival": 400}
STRATA, UNITS, PEOPLE = 20, 200, 100  # units in a stratum, and people in a unit
DRAWN_UNITS, DRAWN_PEOPLE = 2, 40
HORIZON = 1.0


@cache
def population() -> tuple[pd.DataFrame, dict[str, float]]:
    """Strata and units differ in their covariates, their outcomes and their effects."""
    rng, count = np.random.default_rng(0), STRATA * UNITS * PEOPLE
    unit = np.arange(count) // PEOPLE
    stratum = unit // UNITS
    wealth = np.linspace(-1, 1, STRATA)[stratum]
    level, response, place = rng.normal(size=(3, STRATA * UNITS))[:, unit]
    u, v, w = rng.normal(size=(3, count)) + np.array([[0.5], [0], [0]]) * (wealth + place)
    push = 0.6 * np.tanh(u) + 0.5 * np.sin(1.5 * v)
    a = rng.binomial(1, expit(push))
    untreated = push + 0.3 * v**2 + 0.5 * w + 0.5 * wealth + 0.4 * level + rng.normal(size=count)
    treated = untreated + 1 + 0.7 * wealth + 0.4 * response + 0.5 * rng.normal(size=count)
    lives = np.exp(np.array([untreated, treated]) / 2 - 0.3) * rng.weibull(1.5, count)
    life, dropout = np.where(a, lives[1], lives[0]), rng.exponential(4 * np.exp(0.3 * np.tanh(u)))
    y = np.where(a, treated, untreated)
    table = pd.DataFrame({"u": u, "v": v, "w": w, "a": a, "y": y, "stratum": stratum, "unit": unit})
    table = table.assign(time=np.minimum(life, dropout), event=life <= dropout)
    # Units that respond well, and people with high outcomes, are the likelier to be drawn.
    table = table.assign(size=0.5 + expit(2 * response), appeal=0.3 + expit(y - 1))
    truth = {
        "average effect": np.mean(treated - untreated),
        "effect on the median": np.median(treated) - np.median(untreated),
        "effect on survival": np.mean(lives[1] > HORIZON) - np.mean(lives[0] > HORIZON),
    }
    return table, truth


def draw_sample(seed: int) -> pd.DataFrame:
    """Units in proportion to their size, with replacement; then each person by their own chance."""
    (table, _), rng, parts = population(), np.random.default_rng([seed, 1]), []
    sizes = table["size"].to_numpy()[::PEOPLE].reshape(STRATA, UNITS)
    for stratum, shares in enumerate(sizes / sizes.sum(axis=1, keepdims=True)):
        for psu, unit in enumerate(rng.choice(UNITS, DRAWN_UNITS, p=shares)):
            people = table.iloc[(stratum * UNITS + unit) * PEOPLE :].iloc[:PEOPLE]
            chance = np.minimum(DRAWN_PEOPLE * people["appeal"] / people["appeal"].sum(), 1)
            weight = 1 / (DRAWN_UNITS * shares[unit] * chance)
            parts.append(people.assign(psu=psu, weight=weight)[rng.random(PEOPLE) < chance])
    return pd.concat(parts, ignore_index=True)


def run(draw: int) -> list[dict]:
    data, truth, rows = draw_sample(draw), population()[1], []
    estimands = {
        "average effect": (AverageTreatmentEffect(), {"y": data["y"]}),
        "effect on the median": (QuantileTreatmentEffect(q=0.5), {"y": data["y"]}),
        "effect on survival": (
            SurvivalEffect(at=HORIZON),
            {"y": data["time"], "event": data["event"]},
        ),
    }
    weighted = {"sample_weight": data["weight"]}
    designs = {
        "the design": weighted | {"strata": data["stratum"], "clusters": data["psu"]},
        "weights alone": weighted,
        "no weights": {"strata": data["stratum"], "clusters": data["psu"]},
    }
    for name, (estimand, roles) in estimands.items():
        if draw >= DRAWS[name]:
            continue
        estimand.set_params(random_state=draw)
        held = None  # the other designs take the first one's predictions
        for given, design in designs.items():
            with warnings.catch_warnings(action="ignore"):
                fit = estimand.fit(
                    data[["u", "v", "w"]], treatment=data["a"], predictions=held, **roles, **design
                )
            held, (lower, upper) = fit.predictions_, fit.conf_int()
            found = {"error": fit.estimate_ - truth[name], "stderr": fit.stderr_}
            found |= {"covered": int(lower <= truth[name] <= upper), "warned": len(fit.warnings_)}
            rows.append({"estimand": name, "given": given, **found})
    return rows


def summarised(results: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    groups = results.groupby(by, sort=False)
    columns = {
        "draws": groups.size(),
        "coverage, %": (100 * groups["covered"].mean()).map("{:.1f}".format),
        "bias": groups["error"].mean().map("{:.3f}".format),
        "spread": groups["error"].std().map("{:.3f}".format),
        "mean standard error": groups["stderr"].mean().map("{:.3f}".format),
        "warned, %": groups["warned"].agg(lambda each: f"{100 * each.gt(0).mean():.1f}"),
    }
    return pd.DataFrame(columns).reset_index()


if __name__ == "__main__":
    tasks = [{"draw": draw} for draw in range(max(DRAWS.values()))]
    results = run_missing(Path(__file__).with_suffix(".csv"), tasks, run)
    print(markdown(summarised(results, ["estimand", "given"])))
