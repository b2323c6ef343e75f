"""The rows that move an estimate most."""

from typing import Any

import numpy as np
import pandas as pd

from skeif.diagnostics.arguments import check_count, offers, result_of


def influential_rows(fit: Any, n: int = 10) -> pd.DataFrame:
    """The rows whose removal would move the estimate most, the most influential first.

    The move is −φ / (rows − 1), where φ is the row's influence. That is exact for an unweighted
    mean and a first-order approximation otherwise. The learners are not refitted, and a row that
    holds much of its arm's weight moves the estimate further than this says.

    Parameters
    ----------
    fit : fitted estimand
    n : int, default 10
        How many rows to return, at most.

    Returns
    -------
    DataFrame
        Indexed as the input was or, for a long table, by unit. The columns are

        - `position`: the row's position, for `iloc`, or the unit's in `units_`;
        - `label`: for a vector estimand, the entry that moves by the most standard errors;
        - `change`: the estimate without the row, minus the estimate with it;
        - `change_in_stderrs`: that change over the standard error, which orders the rows;
        - `arm`, `propensity`, `weight`: from `weighting_`, where the fit has it.
    """
    result = result_of(fit)
    check_count(n)
    count = len(result.influence)
    changes = -result.influence.reshape(count, -1) / (count - 1)
    # An entry that does not vary holds only rounding, which must not outrank the others.
    varies = result.stderr > 1e-14 * np.abs(result.value)
    scaled = changes / np.where(varies, result.stderr, np.inf)
    rows = np.argsort(-np.abs(scaled).max(axis=1), kind="stable")[:n]
    entries = np.abs(scaled[rows]).argmax(axis=1)

    columns: dict[str, Any] = {"position": rows}
    if result.labels is not None:
        columns["label"] = [result.labels[entry] for entry in entries]
    columns |= {"change": changes[rows, entries], "change_in_stderrs": scaled[rows, entries]}
    if offers(fit, "arm weights"):
        weighting = fit.weighting_.iloc[rows]
        columns |= {name: weighting[name].array for name in ("arm", "propensity", "weight")}
    return pd.DataFrame(columns, index=fit.predictions_.index[rows])
