"""Fit one draw of one case under every method."""

import time
import warnings

import numpy as np
from sklearn.base import clone

from benchmarks.coverage.cases import Case, Target

ROWS = 1000


def run_draw(case: Case, draw: int) -> list[dict]:
    data = case.simulate(ROWS, random_state=draw)
    rows, first, truths = [], None, {}
    for target in case.targets:
        for method in getattr(target.estimand, "methods", [None]):
            estimand = clone(target.estimand)
            shared = {} if method is None or first is None else {"predictions": first.predictions_}
            if method:
                estimand.set_params(method=method, random_state=draw, verbose=False)
            start = time.process_time()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    estimand.fit(data.X, data.y, **data.roles, **target.roles, **shared)
                except ValueError as error:
                    if method == "tmle" and "tmle" in str(error).lower():
                        continue  # an expression for which TMLE is refused
                    raise
            seconds = time.process_time() - start
            first = first or estimand
            if target.name not in truths:
                truths[target.name] = np.atleast_1d(target.truth(data.truth, estimand))
            common = {"target": target.name, "method": method or "empirical"}
            rows += [
                {**common, **row, "warned": int(bool(caught)), "seconds": round(seconds, 2)}
                for row in _judge(target, estimand, truths[target.name])
            ]
    return rows


def _judge(target: Target, fit, truth: np.ndarray) -> list[dict]:
    result = target.read(fit) if target.read else fit.result_
    plug_in = np.full(len(truth), np.nan) if target.read else np.atleast_1d(fit.plug_in_)

    def covers(joint: bool) -> np.ndarray:
        lower, upper = np.atleast_2d(result.conf_int(joint=joint)).T
        return (lower <= truth) & (truth <= upper)

    band = int(covers(True).all())
    columns = {
        "label": result.labels or [""],
        "covered": covers(False).astype(int),
        "error": np.atleast_1d(result.value) - truth,
        "plug_in_error": plug_in - truth,
        "stderr": np.atleast_1d(result.stderr),
        "rejected": (np.atleast_1d(result.pvalue()) < 0.05).astype(int),
    }
    return [
        {**dict(zip(columns, values, strict=True)), "band": band}
        for values in zip(*columns.values(), strict=True)
    ]
