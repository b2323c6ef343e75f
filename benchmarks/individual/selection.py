"""How near a search by `score` comes to the `effect_model` with the least true error."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

import skeif
from benchmarks.individual.designs import EFFECTS, draw
from benchmarks.store import run_missing
from benchmarks.tables import markdown
from skeif.learners import LeastSquares

RESULTS = Path(__file__).parent / "results" / "selection.csv"
CANDIDATES = [
    DummyRegressor(),
    LeastSquares(),
    DecisionTreeRegressor(max_depth=2, min_samples_leaf=20),
    DecisionTreeRegressor(max_depth=6),
    KNeighborsRegressor(50),
    HistGradientBoostingRegressor(max_iter=30, max_depth=2),
]


def run(number: int, design: str) -> dict:
    study = draw(design, number)
    table = pd.DataFrame(study.X).add_prefix("x")
    new = pd.DataFrame(study.new, columns=table.columns)
    table["treatment"] = study.treatment
    estimand = skeif.ConditionalEffect(cv=3, random_state=number, verbose=False)
    search = GridSearchCV(estimand, {"effect_model": CANDIDATES}, cv=3, refit=False)
    with warnings.catch_warnings(action="ignore"):
        search.fit(table, study.y, treatment="treatment")
        average = skeif.AverageTreatmentEffect(cv=3, random_state=number, verbose=False)
        shared = average.fit(table, study.y, "treatment").predictions_
        errors = []
        for candidate in CANDIDATES:
            estimand.set_params(effect_model=candidate)
            estimand.fit(table, study.y, "treatment", predictions=shared)
            errors.append(np.sqrt(np.mean((estimand.predict(new) - study.truth) ** 2)))
    chosen = errors[search.best_index_]
    return {"best": min(errors), "chosen": chosen, "a random one": np.mean(errors)}


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.individual.selection", description=__doc__
    )
    parser.add_argument("--draws", type=int, default=10)
    tasks = [{"number": n, "design": d} for n in range(parser.parse_args().draws) for d in EFFECTS]
    table = (
        run_missing(RESULTS, tasks, run).drop(columns="number").groupby("design", sort=False).mean()
    )
    table["Regret, %"] = 100 * (table["chosen"] / table["best"] - 1)
    print(markdown(table.reset_index()))


if __name__ == "__main__":
    main()
