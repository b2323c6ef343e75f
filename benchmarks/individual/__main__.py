"""The error of individual effects and slopes on new rows, and the coverage of their intervals."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import skeif
from benchmarks.individual.designs import DRAWS, EFFECTS, SLOPES, Study, draw
from benchmarks.store import load, run_missing
from benchmarks.tables import markdown
from skeif.learners import DefaultRegressor

RESULTS = Path(__file__).parent / "results"
SIMULATED_DRAWS = 20
DATA_HELP = (
    "folder with ihdp_100.npz: arrays X, and treatment, y, mu0 and mu1 with a row for each set"
)


def ours(study: Study, seed: int, **options) -> tuple:
    is_dose = len(np.unique(study.treatment)) > 2
    estimand = skeif.ConditionalSlope if is_dose else skeif.ConditionalEffect
    fit = estimand(random_state=seed, verbose=False, **options).fit(*study[:3])
    ends = np.full((2, len(study.new)), np.nan) if options else fit.predict_interval(study.new).T
    return fit.predict(study.new), *ends


def one_regression(study: Study, seed: int) -> tuple:
    return ours(study, seed, effect_model=DefaultRegressor())


def causal_forest(study: Study, seed: int) -> tuple:
    from econml.dml import CausalForestDML

    discrete = len(np.unique(study.treatment)) == 2
    forest = CausalForestDML(discrete_treatment=discrete, n_jobs=1, random_state=seed)
    forest.fit(study.y, study.treatment, X=study.X)
    return forest.effect(study.new), *forest.effect_interval(study.new)


def bayesian_forest(study: Study, seed: int) -> tuple:
    from stochtree import BCFModel

    model, options = BCFModel(), {"random_seed": seed, "num_threads": 1}
    model.sample(study.X, 1.0 * study.treatment, study.y, general_params=options)
    draws = model.predict(study.new, np.ones(len(study.new)), terms="cate")
    return draws.mean(axis=1), *np.quantile(draws, [0.025, 0.975], axis=1)


CONTENDERS = {
    "skeif": {"skeif": ours, "skeif, one regression": one_regression},
    "peers": {"EconML's causal forest": causal_forest, "stochtree's BCF": bayesian_forest},
}


def report() -> None:
    runs = pd.concat(load(RESULTS / f"{side}.csv") for side in CONTENDERS)
    means = runs.groupby(["design", "contender"], sort=False).mean()
    order = [each for each in (*DRAWS, *EFFECTS, *SLOPES) if each in means.index]
    means = means.loc[order]
    ours = means.xs("skeif", level="contender")["seconds"]
    table = pd.DataFrame(
        {
            "RMSE": means["rmse"],
            "Coverage, %": 100 * means["covered"],
            "Width / RMSE": means["width"] / means["rmse"],
            "CPU time / skeif's": means["seconds"].div(ours, level="design"),
        }
    )
    print(markdown(table.astype(object).where(pd.notna, "").reset_index()))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.individual", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help=DATA_HELP)
    parser.add_argument("--only", nargs="*", choices=list(CONTENDERS), default=list(CONTENDERS))
    options = parser.parse_args()
    counts = DRAWS | dict.fromkeys(EFFECTS + SLOPES, SIMULATED_DRAWS)
    for side in options.only:

        def run(number: int, design: str, contender: str, side: str = side) -> dict:
            study, start = draw(design, number, options.data), time.process_time()
            with warnings.catch_warnings(action="ignore"):
                effects, lower, upper = CONTENDERS[side][contender](study, number)
            inside = (lower <= study.truth) & (study.truth <= upper)
            return {
                "rmse": np.sqrt(np.mean((effects - study.truth) ** 2)),
                "covered": np.nan if np.isnan(lower).all() else inside.mean(),
                "width": np.mean(upper - lower),
                "seconds": time.process_time() - start,
            }

        tasks = [
            {"number": number, "design": design, "contender": contender}
            for number in range(max(counts.values()))
            for design, count in counts.items()
            for contender, fit in CONTENDERS[side].items()
            if number < count and not (design in SLOPES and fit is bayesian_forest)
        ]
        run_missing(RESULTS / f"{side}.csv", tasks, run)
    report()


if __name__ == "__main__":
    main()
