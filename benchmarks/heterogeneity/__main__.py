"""Run the missing draws of the comparison, and print its table."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from doubleml import DoubleMLData, DoubleMLQTE
from econml.dr import DRLearner
from sklearn.ensemble import RandomForestRegressor
from xgboost import XGBClassifier

import skeif
from benchmarks.store import load, run_missing
from benchmarks.tables import markdown
from skeif.datasets import make_binary_treatment

QUARTILES = [0.25, 0.5, 0.75]
NEW_ROWS = make_binary_treatment(2000, random_state=2**31).X


def _quantile_errors(data, estimates, stderrs) -> dict:
    errors = estimates - [data.truth["quantile_effect"](q) for q in QUARTILES]
    return {
        "squared_error": np.mean(errors**2),
        "covered": np.mean(np.abs(errors) <= 1.96 * stderrs),
    }


def _effect_errors(data, effects) -> dict:
    errors = effects - data.truth["conditional_effect"](NEW_ROWS)
    return {"squared_error": np.mean(errors**2), "covered": np.nan}


def our_quantiles(data, seed):
    fit = skeif.QuantileTreatmentEffect(q=QUARTILES, random_state=seed).fit(
        data.X, data.y, **data.roles
    )
    return _quantile_errors(data, fit.estimate_, fit.stderr_)


def doubleml_quantiles(data, seed):
    np.random.seed(seed)  # noqa: NPY002 (DoubleML draws its folds from the global stream)
    learner = XGBClassifier(n_estimators=100, max_depth=3, learning_rate=0.1, n_jobs=1)
    arrays = DoubleMLData.from_arrays(data.X.to_numpy(), data.y, data.roles["treatment"])
    fit = DoubleMLQTE(arrays, learner, learner, quantiles=QUARTILES).fit()
    return _quantile_errors(data, fit.coef, fit.se)


def our_effects(data, seed):
    fit = skeif.ConditionalEffect(random_state=seed).fit(data.X, data.y, **data.roles)
    return _effect_errors(data, fit.predict(NEW_ROWS))


def econml_effects(data, seed, **options):
    fit = DRLearner(random_state=seed, **options).fit(data.y, data.roles["treatment"], X=data.X)
    return _effect_errors(data, fit.effect(NEW_ROWS))


def econml_forest_effects(data, seed):
    forest = RandomForestRegressor(min_samples_leaf=20, random_state=seed)
    return econml_effects(data, seed, model_final=forest)


CONTENDERS = {
    "skeif": {"QuantileTreatmentEffect": our_quantiles, "ConditionalEffect": our_effects},
    "peers": {
        "DoubleMLQTE with XGBoost": doubleml_quantiles,
        "DRLearner on its defaults": econml_effects,
        "DRLearner with a final forest": econml_forest_effects,
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.heterogeneity", description=__doc__)
    parser.add_argument("--draws", type=int, default=40)
    parser.add_argument("--only", nargs="+", choices=list(CONTENDERS), default=list(CONTENDERS))
    options, folder = parser.parse_args(), Path(__file__).parent
    for side in options.only:

        def run(draw, contender, side=side):
            data, start = make_binary_treatment(1000, random_state=draw), time.process_time()
            with warnings.catch_warnings(action="ignore"):
                errors = CONTENDERS[side][contender](data, draw)
            return {**errors, "seconds": time.process_time() - start}

        tasks = [
            {"draw": d, "contender": name}
            for d in range(options.draws)
            for name in CONTENDERS[side]
        ]
        run_missing(folder / f"{side}.csv", tasks, run)
    means = (
        pd.concat(load(folder / f"{side}.csv") for side in CONTENDERS)
        .groupby("contender", sort=False)
        .mean()
    )
    columns = {
        "RMSE": np.sqrt(means["squared_error"]),
        "Coverage": means["covered"],
        "CPU seconds": means["seconds"],
    }
    print(markdown(pd.DataFrame(columns).astype(object).where(pd.notna, "").reset_index()))


if __name__ == "__main__":
    main()
