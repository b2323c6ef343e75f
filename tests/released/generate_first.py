"""Write `files/` with the released code, commit 64eb36c. Never run it with later code.

git worktree add ../released 64eb36c
cd ../released && PYTHONPATH=. python ../skeif/tests/released/generate_first.py
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from cases import (
    FILES,
    MOSTLY_ZERO,
    PLAIN,
    RESULTS,
    TABLES,
    fit_mostly_zero,
    fitted_attributes,
    numbers,
)
from names import parameters, public_paths
from scipy.special import expit

import skeif
from skeif.exceptions import SkeifWarning

RELEASE = Path(skeif.__file__).parents[1]


def draw_study(n=150):
    rng = np.random.default_rng(0)
    age, income, height, noise = rng.normal(size=(4, n))
    propensity = expit(0.5 * age)
    treated, offered = rng.binomial(1, propensity), rng.binomial(1, expit(0.3 * income))
    taken = rng.binomial(1, expit(0.5 * age + 4 * offered - 2))
    dose = 0.3 * age + rng.normal(size=n)
    baseline = age - 0.7 * income + noise - 0.5
    y = baseline + treated * (0.5 + height)
    columns = {
        "age": age,
        "income": income,
        "height": height,
        "treated": treated,
        "propensity": propensity,
        "arm": rng.choice(["control", "high", "low"], size=n),
        "offered": offered,
        "taken": taken,
        "dose": dose,
        "mediator": 0.3 * treated + rng.normal(size=n),
        "region": rng.choice(["north", "south"], size=n),
        "weight": rng.uniform(0.5, 2, n),
        "village": np.arange(n) // 3,
        "y": y,
        "earned": baseline + taken,
        "response": baseline + dose,
        "event": rng.binomial(1, expit(0.5 * y)),
        "reported": np.where(rng.random(n) < expit(1.5 + 0.3 * age), y, np.nan),
    }
    return pd.DataFrame(columns).round(4)


def write(name, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    (FILES / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def rounded(fit):
    return {name: [float(f"{v:.8g}") for v in values] for name, values in numbers(fit).items()}


def write_mostly_zero():
    fits = {name: fit_mostly_zero(name, None) for name in MOSTLY_ZERO}
    for name, fit in fits.items():
        fit.predictions_.to_csv(FILES / f"predictions_{name}.csv", float_format="%.9g")
    write("mostly_zero", {name: rounded(fit) for name, fit in fits.items()})


if __name__ == "__main__":
    assert (RELEASE / "skeif/crossfit/anatomy.py").exists() and not (
        RELEASE / "skeif/utils"
    ).exists()
    warnings.simplefilter("ignore", SkeifWarning)
    draw_study().to_csv(FILES / "study.csv", index=False)
    write("signatures", {path: parameters(path) for path in public_paths(RELEASE)})
    tables = {name: case.fit(predictions=None).predictions_ for name, case in TABLES.items()}
    for name, table in tables.items():
        table.to_csv(FILES / f"predictions_{name}.csv", float_format="%.7g")
    # Parquet keeps a frame's attrs as JSON, and its numbers in full.
    tables["effect"].to_csv(FILES / "predictions_effect.csv")
    write("attrs", {"effect": tables["effect"].attrs})
    write("attributes", {name: fitted_attributes(case.fit()) for name, case in PLAIN.items()})
    write("results", {name: rounded(case.fit()) for name, case in RESULTS.items()})
    write_mostly_zero()
