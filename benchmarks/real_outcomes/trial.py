"""Real rows with their real outcome, and a treatment that follows the prognosis and does nothing.

The prognosis is learned once, on rows that are never drawn. Its normal scores are the log odds of
treatment, so overlap is good, the true effect is zero, and the confounding is as irregular as the data.
"""

import zlib
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, QuantileTransformer, SplineTransformer

from benchmarks.real_outcomes.sources import SOURCES

DESIGNS = ("smooth", "trees")
FEWEST_PROGNOSIS_ROWS, MOST_PROGNOSIS_ROWS = 2_000, 20_000


class Draw(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    treatment: np.ndarray
    propensity: np.ndarray


def _prognosis_model(design: str, X: pd.DataFrame) -> Any:
    numbers = X.select_dtypes("number").columns
    indicators = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    if design == "trees":
        table = make_column_transformer(("passthrough", numbers), remainder=indicators)
        return make_pipeline(table, HistGradientBoostingRegressor(random_state=0))
    curves = make_pipeline(
        SimpleImputer(strategy="median", add_indicator=True),
        QuantileTransformer(n_quantiles=20),
        SplineTransformer(n_knots=3),
    )
    table = make_column_transformer((curves, numbers), remainder=indicators)
    return make_pipeline(table, RidgeCV(np.logspace(-1, 3, 9)))


def is_large_enough(table: str, rows: int) -> bool:
    return len(SOURCES[table].read()[1]) >= rows + FEWEST_PROGNOSIS_ROWS


@cache
def population(table: str, design: str, rows: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The covariates, outcome and propensity of the rows that may be drawn."""
    X, y = SOURCES[table].read()
    order = np.random.default_rng(0).permutation(len(y))[:100_000]
    learned, kept = np.split(order, [min(MOST_PROGNOSIS_ROWS, len(y) // 2, len(y) - rows)])
    model = _prognosis_model(design, X).fit(X.iloc[learned], y.iloc[learned])
    ranks = stats.rankdata(model.predict(X.iloc[kept]).round(8)) / (len(kept) + 1)
    return X.iloc[kept], y.to_numpy()[kept], expit(stats.norm.ppf(ranks))


def draw(table: str, design: str, rows: int, number: int) -> Draw:
    X, y, propensity = population(table, design, rows)
    rng = np.random.default_rng([zlib.crc32(f"{table} {design}".encode()), rows, number])
    chosen = rng.choice(len(y), rows, replace=False)
    treatment = rng.binomial(1, propensity[chosen])
    return Draw(X.iloc[chosen].reset_index(drop=True), y[chosen], treatment, propensity[chosen])
