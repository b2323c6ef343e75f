"""lifelines' regression fitters, which take one frame and its column names, as survival learners."""

import warnings
from copy import copy, deepcopy
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from skeif import tables
from skeif.adapters import estimators
from skeif.utils.arrays import Array

ROLES = {"duration_col": "_time", "event_col": "_event", "weights_col": "_weight"}
# lifelines' warnings about its own standard errors and medians, which nothing here reads.
UNUSED_RESULTS = "(?s).*(weights are not integers|Non-integer weights|Approximating using)"


def adapted(learner: Any) -> Any:
    """The learner, with a wrapper if it is a fitter of lifelines or a pipeline that ends in one."""
    if isinstance(learner, Pipeline):
        (name, last), learner = learner.steps[-1], copy(learner)
        learner.steps = [*learner.steps[:-1], (name, adapted(last))]
    elif "lifelines" in estimators.libraries(learner):
        from lifelines import CoxTimeVaryingFitter
        from lifelines.fitters import RegressionFitter

        if not isinstance(learner, RegressionFitter) or isinstance(learner, CoxTimeVaryingFitter):
            raise TypeError(
                f"{type(learner).__name__} gives no survival curve from a row's covariates. Use one "
                "of lifelines' regression fitters, such as CoxPHFitter or WeibullAFTFitter."
            )
        return LifelinesLearner(learner)
    return learner


class LifelinesLearner(BaseEstimator):
    """Fits a copy of `fitter`, kept as `fitter_`, to scikit-survival's structured array.

    lifelines fails on text, and on a column that is constant or that the others determine, as one
    may be within an arm and a fold. So text becomes 0/1 columns, and such columns are left out.
    """

    def __init__(self, fitter: Any) -> None:
        self.fitter = fitter

    def fit(self, X: Any, y: np.ndarray, sample_weight: Array | None = None) -> Self:
        numbers, strata = self._split(X)
        centred = (numbers - numbers.mean()).to_numpy()
        if np.isnan(centred).any():
            raise ValueError(
                f"{type(self.fitter).__name__} takes no missing values. Fill them in, or put the "
                "fitter at the end of a Pipeline with an imputer."
            )
        self.columns_ = numbers.columns[_independent(centred)]
        # The parametric fitters refuse a time of 0.
        time = np.maximum(y["time"], y["time"][y["time"] > 0].min(initial=y["time"].max() or 1) / 2)
        weights = 1.0 if sample_weight is None else sample_weight
        roles = dict(zip(ROLES.values(), (time, y["event"], weights), strict=True))
        names = dict(ROLES)
        if "entry" in (y.dtype.names or ()):
            names["entry_col"], roles["_entry"] = "_entry", y["entry"]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", UNUSED_RESULTS)
            frame = numbers[self.columns_].join(strata).assign(**roles)
            self.fitter_ = deepcopy(self.fitter).fit(frame, **names)
        return self

    def predict_survival_function(self, X: Any, times: Array) -> Array:
        """Each row's survival at `times`."""
        numbers, strata = self._split(X)
        frame = numbers.reindex(columns=self.columns_, fill_value=0.0).join(strata)
        curves = self.fitter_.predict_survival_function(frame, times=np.unique(times))
        # Aalen's model answers at its own times, and a stratified one in its own order of rows.
        return curves[frame.index].reindex(times, method="ffill").fillna(1.0).to_numpy().T

    def _split(self, X: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The covariates as numbers, and the columns that the fitter is stratified by."""
        X = X.toarray() if sparse.issparse(X) else X
        names = tables.column_names(X) or [f"x{j}" for j in range(X.shape[1])]
        columns = (tables.get_column(X, j).reset_index(drop=True) for j in range(len(names)))
        frame = pd.DataFrame(dict(zip(map(str, names), columns, strict=True))).infer_objects()
        strata = np.atleast_1d(getattr(self.fitter, "strata", None) or []).tolist()
        others = frame.drop(columns=strata)
        numbers = pd.get_dummies(others, prefix_sep="=") if others.shape[1] else others
        return numbers.astype(float), frame[strata]


def _independent(centred: Array) -> list[int]:
    """The positions of columns that together span all of them."""
    varying = np.flatnonzero(np.ptp(centred, axis=0) > 0)
    if not len(varying):
        return []
    scaled = centred[:, varying] / linalg.norm(centred[:, varying], axis=0)
    triangle, order = linalg.qr(scaled, mode="r", pivoting=True)
    return sorted(varying[order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-7)]])
