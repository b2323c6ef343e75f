"""Coverage with delayed entry, among the treated, in subgroups, and of one curve with no treatment."""

import argparse
import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.store import run_missing
from benchmarks.survival.coverage import AT, CLASSES, RESULTS, ROWS, by_time, covers
from benchmarks.tables import markdown
from skeif.datasets import make_survival
from skeif.inference import intervals

DRAWS = {"late": 200, "late-competing": 200, "dropout": 200}
FIRST_DRAW = 1000  # after those of coverage.py
STEPS = np.linspace(0, max(AT), 61)


@cache
def true_curves(value: str) -> dict[str, np.ndarray]:
    """For each population, its values by arm, subgroup and time in `STEPS`, from 400,000 rows."""
    data = make_survival(400_000, dropout=0, competing=value == "incidence", random_state=0)
    treated, x2 = data.truth["propensity"](data.X), data.X["x2"].to_numpy()
    x = {name: data.X[name].to_numpy() for name in data.X}
    weights = np.array([treated**0, treated, 1 - treated, x2 == 0, x2 == 1], float)
    weights /= weights.sum(axis=1, keepdims=True)
    found = np.zeros((2, len(weights), len(STEPS)))
    for level in (0, 1):
        alive, before, total = 1.0, 0.0, np.zeros(len(x2))
        for j, at in enumerate(STEPS):
            event, competing, _ = data.truth["cumulative_hazards"](x, level, at)
            now = np.exp(-event - competing)
            total += (
                (alive + now) / 2 * (event - before if value == "incidence" else STEPS[1] * (j > 0))
            )
            alive, before = now, event
            found[level, :, j] = weights @ (now if value == "survival" else total)
    share = np.mean(treated)
    return {
        "all": found[:, :1],
        "treated": found[:, 1:2],
        "control": found[:, 2:3],
        "subgroups": found[:, 3:],
        "one curve": share * found[1:, 1:2] + (1 - share) * found[:1, 2:3],
    }


def at_times(curves: np.ndarray, times) -> np.ndarray:
    return np.apply_along_axis(lambda each: np.interp(times, STEPS, each), -1, curves)


def draw_table(case: str, draw: int) -> pd.DataFrame:
    """With late entry, those at most risk and the treated enter latest, and dropout starts at entry."""
    if case == "dropout":
        data = make_survival(ROWS, dropout=0.6, random_state=draw)
        return data.X.assign(time=data.y, **data.roles)
    data = make_survival(3 * ROWS, dropout=0, competing="competing" in case, random_state=draw)
    rng, table = np.random.default_rng([draw, 1]), data.X.assign(time=data.y, **data.roles)
    prognosis = 0.8 * table["x0"] + 0.6 * np.cos(1.5 * table["x1"]) + 0.3 * table["treatment"]
    entry = rng.uniform(-0.5, 0.8 + 1.2 * expit(2 * prognosis)).clip(0)
    leaves = entry + rng.exponential(3 * np.exp(-0.5 * np.tanh(table["x0"])))
    table = table.assign(entry=entry, event=table["event"] * (data.y <= leaves))
    return table.assign(time=np.minimum(data.y, leaves)).query("time > entry").head(ROWS)


def run(draw: int, case: str) -> list[dict]:
    table, rows, held = draw_table(case, draw), [], None
    main = "incidence" if "competing" in case else "survival"
    roles = {role: role for role in ("treatment", "event", "entry") if role in table}
    fits = [(main, "all", "one_step"), (main, "all", "tmle"), (main, "treated", "one_step")]
    fits += [(main, "subgroups", "one_step")]
    if main == "survival":
        fits += [(main, "control", "one_step"), ("restricted_mean", "all", "one_step")]
        fits += [(main, "one curve", "one_step")]
    for value, whom, method in fits:
        population = whom if whom in ("treated", "control") else "all"
        fit = CLASSES[value](at=AT, method=method, population=population, random_state=draw)
        given = roles | {"predictions": held, "subgroup": "x2" if whom == "subgroups" else None}
        if whom == "one curve":  # the arm is then a covariate
            given |= {"treatment": None, "predictions": None}
        with warnings.catch_warnings(action="ignore"):
            fit.fit(table, "time", **given)
        held = fit.predictions_ if held is None else held
        truth = at_times(true_curves(value)[whom], AT)
        truth = (truth[1] - truth[0] if len(truth) > 1 else truth).ravel()
        shown = list(
            dict.fromkeys(np.reshape(fit.curves_.labels, (len(fit.curves_.labels), -1))[:, -1])
        )
        curves = at_times(true_curves(main)[whom], shown).ravel()
        row = {"value": value, "whom": whom, "fit": method}
        for name, each in {
            "error": fit.estimate_ - truth,
            "stderr": fit.stderr_,
            "covered": covers(fit.result_, truth),
        }.items():
            row |= by_time(name, np.reshape(each, (-1, len(AT))).mean(axis=0))
        row["band"] = int(covers(fit.result_, truth, joint=True).all())
        row["curves band"] = int(covers(fit.curves_, curves, joint=True).all())
        rows.append(row | {"warned": int(bool(fit.warnings_))})
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        "python -m benchmarks.survival.populations", description=__doc__
    )
    parser.add_argument("cases", nargs="+", choices=list(DRAWS))
    cases = parser.parse_args().cases
    intervals.BAND_DRAWS = 20_000
    tasks = [{"draw": FIRST_DRAW + d, "case": case} for case in cases for d in range(DRAWS[case])]
    found = run_missing(RESULTS / "populations.csv", tasks, run)
    columns = [*by_time("covered", AT), "band", "curves band", "warned"]
    means = found.groupby(["case", "value", "whom", "fit"], sort=False)[columns].mean()
    print(markdown((100 * means).map("{:.1f}".format).reset_index()))
