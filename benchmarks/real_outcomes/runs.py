"""Fit skeif and DoubleML on the same draws, and store one row for each."""

import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.model_selection import StratifiedKFold

from benchmarks.defaults.runs import WARNINGS
from benchmarks.real_outcomes.trial import DESIGNS, Draw, draw, is_large_enough
from benchmarks.store import Row, run_missing
from skeif import AverageTreatmentEffect

RESULTS = Path(__file__).parent / "results"
DRAWS = {500: 30, 2_000: 30, 20_000: 8}
# Of those tried on the tuning tables, these gave DoubleML its least error.
LIGHTGBM = {"n_estimators": 100, "learning_rate": 0.05, "num_leaves": 8, "n_jobs": 1, "verbose": -1}


def fit_skeif(data: Draw, seed: int) -> Row:
    """The default fit, and the same outcome model with the true propensity."""
    effect = AverageTreatmentEffect(random_state=seed, verbose=False)
    start = time.process_time()
    effect.fit(data.X, data.y, data.treatment)
    row = {"seconds": time.process_time() - start, "estimate": effect.estimate_}
    row["covered"] = int(np.prod(effect.conf_int()) <= 0)
    row |= {name: int(words in str(effect.warnings_)) for name, words in WARNINGS.items()}
    chances = {"propensity[0]": 1 - data.propensity, "propensity[1]": data.propensity}
    row["stderr"], known = effect.stderr_, effect.predictions_.assign(**chances)
    effect.fit(data.X, data.y, data.treatment, predictions=known)
    return row | {
        "true_estimate": effect.estimate_,
        "true_covered": int(np.prod(effect.conf_int()) <= 0),
    }


def fit_doubleml(data: Draw, seed: int) -> Row:
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor

    start = time.process_time()
    X = pd.get_dummies(data.X, dtype=float).to_numpy(float)
    model = DoubleMLIRM(
        DoubleMLData.from_arrays(X, data.y, data.treatment, force_all_x_finite="allow-nan"),
        (LGBMClassifier if len(np.unique(data.y)) == 2 else LGBMRegressor)(**LIGHTGBM),
        LGBMClassifier(**LIGHTGBM),
        draw_sample_splitting=False,
    )
    folds = StratifiedKFold(5, shuffle=True, random_state=seed).split(X, data.treatment)
    model.set_sample_splitting(list(folds)).fit()
    covered = int(model.confint().to_numpy().prod() <= 0)
    seconds = time.process_time() - start
    return {
        "seconds": seconds,
        "estimate": model.coef[0],
        "covered": covered,
        "stderr": model.se[0],
    }


CONTENDERS: dict[str, Callable[[Draw, int], Row]] = {"skeif": fit_skeif, "doubleml": fit_doubleml}


def run(contender: str, tables: Iterable[str]) -> pd.DataFrame:
    def fit(table: str, design: str, rows: int, number: int) -> Row:
        data = draw(table, design, rows, number)
        with warnings.catch_warnings(action="ignore"):
            return CONTENDERS[contender](data, number)

    tasks = [
        {"table": table, "design": design, "rows": rows, "number": number}
        for rows, count in DRAWS.items()
        for table in tables
        if is_large_enough(table, rows)
        for design in DESIGNS
        for number in range(count)
    ]
    return run_missing(RESULTS / f"{contender}.csv", tasks, fit)
