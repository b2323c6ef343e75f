"""Coverage and error on `make_survival`, and the variance saved in a trial."""

import argparse
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from benchmarks.store import run_missing
from benchmarks.survival import rivals
from benchmarks.tables import markdown
from skeif import CumulativeIncidenceEffect, RestrictedMeanEffect, SurvivalEffect
from skeif.datasets import make_survival
from skeif.inference import Estimate, intervals

RESULTS = Path(__file__).with_name("results")
DRAWS, TRIAL_DRAWS, ROWS, AT = 400, 50, 1000, [0.5, 1.0, 1.5]
ORACLE_DRAWS = 4 * DRAWS
CLASSES = {
    "survival": SurvivalEffect,
    "restricted_mean": RestrictedMeanEffect,
    "incidence": CumulativeIncidenceEffect,
}
# The percentage that drops out, and what is estimated there.
CASES = {60: ("survival", "restricted_mean"), 20: ("incidence",)}


@cache
def truth(value: str, level: int, at: float) -> float:
    return make_survival(1, dropout=0, competing=value == "incidence").truth[value](level, at)


def true_effects(value: str) -> np.ndarray:
    return np.array([truth(value, 1, t) - truth(value, 0, t) for t in AT])


def covers(estimate, true_values, joint: bool = False) -> np.ndarray:
    lower, upper = estimate.conf_int(joint=joint).T
    return (lower <= true_values) & (true_values <= upper)


def rival_arms(data) -> dict[str, list[dict]]:
    X, time, arm, event = data.X.to_numpy(), data.y, data.roles["treatment"], data.roles["event"]
    weights = 1 / LogisticRegression(C=1e6).fit(X, arm).predict_proba(X)[np.arange(len(X)), arm]
    arms, both = [arm == 0, arm == 1], np.column_stack([X, arm])
    given = [np.column_stack([X, np.full(len(X), level)]) for level in (0, 1)]
    return {
        "true nuisances": [rivals.with_true_nuisances(data, level, AT) for level in (0, 1)],
        "Cox": [rivals.cox_standardised(both, time, event, each, AT) for each in given],
        "Cox per arm": [rivals.cox_standardised(X[a], time[a], event[a], X, AT) for a in arms],
        "weighted KM": [rivals.kaplan_meier(time[a], event[a], weights[a], AT) for a in arms],
    }


def fit(value: str, data, draw: int, predictions=None, **parameters):
    estimand = CLASSES[value](at=AT, random_state=draw, **parameters)
    return estimand.fit(data.X, data.y, **data.roles, predictions=predictions)


def by_time(name: str, values) -> dict:
    return {f"{name} {t}": each for t, each in zip(AT, values, strict=True)}


def run(draw: int, dropout: int) -> list[dict]:
    """The cases of one draw have the same covariates and arms."""
    values = CASES[dropout]
    data = make_survival(
        ROWS, dropout=dropout / 100, competing="incidence" in values, random_state=draw
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        first = fit(values[0], data, draw)
        fits = {(values[0], "one_step"): first}
        fits[values[0], "tmle"] = fit(values[0], data, draw, first.predictions_, method="tmle")
        fits |= {(v, "one_step"): fit(v, data, draw, first.predictions_) for v in values[1:]}
    rows = []
    for (value, method), each in fits.items():
        effects, curves = true_effects(value), each.curves_
        on_curves = [truth(values[0], *label) for label in curves.labels]
        row = {"value": value, "fit": method, **by_time("error", each.estimate_ - effects)}
        row |= by_time("stderr", each.stderr_)
        row |= by_time("covered", 1 * covers(each.result_, effects))
        row["effects band"] = int(covers(each.result_, effects, joint=True).all())
        if value == values[0]:
            row["curves pointwise"] = covers(curves, on_curves).mean()
            row["curves band"] = int(covers(curves, on_curves, joint=True).all())
        rows.append(row | {"warned": int(bool(caught))})
    for name, (control, treated) in rival_arms(data).items():
        for value in values:
            errors = treated[value] - control[value] - true_effects(value)
            rows.append({"value": value, "fit": name, **by_time("error", errors)})
    return rows


def results() -> pd.DataFrame:
    intervals.BAND_DRAWS = 20_000  # a tenth of the usual, which moves a band's width by about 0.3%
    tasks = [{"draw": draw, "dropout": each} for each in CASES for draw in range(DRAWS)]
    return run_missing(RESULTS / "coverage.csv", tasks, run)


def coverage(found: pd.DataFrame) -> pd.DataFrame:
    ours = found.dropna(subset="effects band").groupby(["value", "dropout", "fit"], sort=False)
    columns = [*by_time("covered", AT), "effects band", "curves pointwise", "curves band", "warned"]
    return (100 * ours[columns].mean()).map("{:.1f}".format).replace("nan", "").reset_index()


def error(found: pd.DataFrame) -> pd.DataFrame:
    """The RMSE at each time, as a multiple of that with the true nuisances."""
    keys = [found[name] for name in ("fit", "value", "dropout")]
    rmse = np.sqrt((found.filter(like="error") ** 2).groupby(keys).mean())
    ratios = {
        name: (rmse.loc[name] / rmse.loc["true nuisances"]).dropna().map("{:.2f}".format)
        for name in found["fit"].unique()
        if name != "true nuisances"
    }
    cells = {name: each.agg(", ".join, axis=1) for name, each in ratios.items()}
    return pd.DataFrame(cells).fillna("").reset_index()


def run_oracle(draw: int) -> dict:
    """The band of the three effects with the true nuisances. The first draws are those of `run`."""
    data = make_survival(ROWS, dropout=0.6, random_state=draw)
    control, treated = (rivals.true_scores(data, a, AT, ["survival"])["survival"] for a in (0, 1))
    scores = (treated - control).T
    effects = Estimate(scores.mean(axis=0), scores - scores.mean(axis=0), AT)
    row = by_time("error", effects.value - true_effects("survival")) | by_time(
        "stderr", effects.stderr
    )
    return row | {"effects band": int(covers(effects, true_effects("survival"), joint=True).all())}


def oracle() -> pd.DataFrame:
    intervals.BAND_DRAWS = 20_000
    tasks = [{"draw": draw} for draw in range(ORACLE_DRAWS)]
    found = run_missing(RESULTS / "oracle.csv", tasks, run_oracle)
    by_block = found.groupby(found["draw"] // DRAWS * DRAWS)["effects band"].mean()
    return (100 * by_block).map("{:.1f}".format).reset_index()


def run_trial(draw: int) -> list[dict]:
    """Entry is staggered, so censoring is independent and Kaplan-Meier is unbiased too."""
    data = make_survival(ROWS, dropout=0, randomised=True, random_state=draw)
    closing = np.random.default_rng([draw, 1]).uniform(0.5, 3, ROWS)
    time = np.minimum(data.y, closing)
    roles = {"treatment": data.roles["treatment"], "event": data.y < closing}
    rows, predictions = [], None
    for value in ("survival", "restricted_mean"):
        adjusted = CLASSES[value](at=AT[-1], random_state=draw)
        adjusted.fit(data.X, time, **roles, propensity=0.5, predictions=predictions)
        predictions = adjusted.predictions_
        plain = CLASSES[value](at=AT[-1], cv=1).fit(None, time, **roles)
        for name, each in (("adjusted", adjusted), ("Kaplan-Meier", plain)):
            gap = each.estimate_ - true_effects(value)[-1]
            rows.append({"value": value, "fit": name, "error": gap, "stderr": each.stderr_})
    return rows


def trial() -> pd.DataFrame:
    found = run_missing(RESULTS / "trial.csv", [{"draw": d} for d in range(TRIAL_DRAWS)], run_trial)
    variance = (found["stderr"] ** 2).groupby([found["fit"], found["value"]]).mean()
    saved = 100 * (1 - variance.loc["adjusted"] / variance.loc["Kaplan-Meier"])
    return saved.rename("variance saved, %").reset_index()


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.survival.coverage", description=__doc__)
    parser.add_argument("part", choices=["observational", "oracle", "trial"])
    if (part := parser.parse_args().part) != "observational":
        print(markdown(trial() if part == "trial" else oracle()))
    else:
        found = results()
        print(markdown(coverage(found)), markdown(error(found)), sep="\n\n")
