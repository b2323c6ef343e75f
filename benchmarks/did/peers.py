"""The peers' staggered estimators on a simulated study: pip install doubleml diff-diff dml-rs."""

from typing import Any

import numpy as np
import pandas as pd

from skeif.datasets import Simulation


def long_table(data: Simulation, never: float) -> pd.DataFrame:
    first = data.roles["first_treated"]
    roles = {**data.roles, "first_treated": np.where(first > 0, first, never)}
    return data.X.assign(y=data.y, **roles)


def doubleml(data: Simulation, regressor: Any, classifier: Any) -> Any:
    from doubleml.data import DoubleMLPanelData
    from doubleml.did import DoubleMLDIDMulti

    roles = {"y_col": "y", "d_cols": "first_treated", "t_col": "time", "id_col": "unit"}
    table = DoubleMLPanelData(long_table(data, np.inf), x_cols=list(data.X), **roles)
    return DoubleMLDIDMulti(table, regressor, classifier).fit()


def diff_diff(data: Simulation, regressor: Any, classifier: Any, **options: Any) -> Any:
    from diff_diff import DMLDiD

    estimator = DMLDiD(classifier, regressor, **options)
    return estimator.fit(long_table(data, 0), "y", "unit", "time", "first_treated", list(data.X))


def dml_rs(data: Simulation) -> Any:
    """With its own compiled linear learners."""
    from dml_rs import LogisticRegression, Ols, StaggeredDID

    table, estimator = long_table(data, np.inf), StaggeredDID(Ols(), LogisticRegression())
    return estimator.fit_frame(table, "y", "unit", "time", "first_treated", list(data.X))
