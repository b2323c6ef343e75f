"""Coverage of `PartiallyLinearEffect` with several columns, modifiers or a link, on hard data.

    python -m benchmarks.slopes

Every table has 1,000 rows and six covariates, one of them skewed and two of no use. They confound
through a curve, a step and a product. The learners are the defaults.
"""

import argparse
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from benchmarks.store import run_missing
from skeif import PartiallyLinearEffect

RESULTS = Path(__file__).with_suffix(".csv")
ROWS, DRAWS = 1000, 200


def covariates(rng, n):
    """The table, and two functions of it that are correlated: one for causes, one for outcomes."""
    X = pd.DataFrame(rng.normal(size=(n, 6))).add_prefix("x")
    X["x3"] = np.exp(X["x3"] / 2)
    x0, x1, x2, x3 = X.to_numpy().T[:4]
    cause = np.sin(1.5 * x0) + (x1 > 0.5) + 0.4 * x1 * x2 + 0.6 * np.log(x3) - 0.3
    outcome = np.tanh(2 * x0) + (x1 > 0.5) + 0.3 * x1 * x2 + 0.6 * np.sqrt(x3) - 0.9
    return X, cause, outcome


def noise(rng, X):
    """With heavy tails, and a spread that depends on a covariate."""
    return rng.standard_t(4, len(X)) * (0.5 + 0.5 * X["x0"].abs().to_numpy())


def two_treatments(rng):
    X, cause, outcome = covariates(rng, ROWS)
    treated = rng.binomial(1, expit(1.2 * cause - 0.5))
    dose = cause + treated + 0.8 * rng.normal(size=ROWS)
    y = treated - 0.5 * dose + 2 * outcome + noise(rng, X)
    return X, y, {"treatment": pd.DataFrame({"treated": treated, "dose": dose})}, [1, -0.5]


def modifiers(rng):
    X, cause, outcome = covariates(rng, ROWS)
    X["site"] = rng.choice(["large", "small"], ROWS, p=[0.85, 0.15])
    dose = cause + rng.normal(size=ROWS)
    y = dose * (1 + 0.5 * X["x3"] - (X["site"] == "small")) + 2 * outcome + noise(rng, X)
    return X, y, {"treatment": dose, "modifiers": ["x3", "site"]}, [1, 0.5, -1]


def instruments(rng, count, strength):
    X, cause, outcome = covariates(rng, ROWS)
    hidden, z = rng.normal(size=ROWS), rng.normal(size=(ROWS, 3)) + 0.7 * cause[:, None]
    z[:, 0] = z[:, 0] > 0
    pushes = strength * z @ np.array([[2, 0.3, 0.6], [0.5, 1, -0.4]])[:count].T
    a = pushes + (cause + hidden)[:, None] + 0.7 * rng.normal(size=(ROWS, count))
    truth = [1, -0.5][:count]
    y = a @ truth + 2 * outcome + hidden + noise(rng, X)
    return X, y, {"treatment": a, "instrument": z}, truth


def linked_law(rng, n, link, binary):
    """The table, the treatment, its mean given X, and the outcome's mean. No GLM holds."""
    X, cause, outcome = covariates(rng, n)
    expected = expit(cause - 0.3) if binary else 0.7 * cause
    a = rng.binomial(1, expected) if binary else expected + 0.8 * rng.normal(size=n)
    effect = (0.7 * a if binary else 0.4 * a + 0.3 * np.tanh(a)) * (1 + 0.4 * np.tanh(X["x2"]))
    index = effect.to_numpy() + 0.8 * outcome
    return X, a, expected, expit(index - 2.8) if link == "logit" else np.exp(index - 0.5)


@cache
def linked_truth(link, binary):
    """The estimand's definition, on two million rows. Its error is under 0.002."""
    _, a, expected, mean = linked_law(np.random.default_rng(0), 2_000_000, link, binary)
    linked = logit(mean) if link == "logit" else np.log(mean)
    return [np.mean((a - expected) * (linked - linked.mean())) / np.mean((a - expected) ** 2)]


def linked(rng, link, binary):
    X, a, _, mean = linked_law(rng, ROWS, link, binary)
    if link == "logit":
        y = rng.binomial(1, mean)
    elif binary:  # a cost, which is zero in 40% of the rows
        y = mean * rng.binomial(1, 0.6, ROWS) * rng.lognormal(0, 0.8, ROWS)
    else:  # a count, with more spread than Poisson's
        y = rng.poisson(mean * rng.gamma(1.5, 1 / 1.5, ROWS))
    return X, y, {"treatment": a}, linked_truth(link, binary)


CASES = {
    "odds ratio, binary treatment": ("logit", lambda rng: linked(rng, "logit", True)),
    "odds ratio, dose": ("logit", lambda rng: linked(rng, "logit", False)),
    "ratio of costs, binary treatment": ("log", lambda rng: linked(rng, "log", True)),
    "ratio of counts, dose": ("log", lambda rng: linked(rng, "log", False)),
    "two treatments": ("identity", two_treatments),
    "modifiers": ("identity", modifiers),
    "two treatments, three instruments": ("identity", lambda rng: instruments(rng, 2, 0.4)),
    "three weak instruments": ("identity", lambda rng: instruments(rng, 1, 0.06)),
}


def run(case, draw):
    link, simulate = CASES[case]
    X, y, roles, truth = simulate(np.random.default_rng([draw, list(CASES).index(case)]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = PartiallyLinearEffect(link=link, random_state=draw).fit(X, y, **roles)
    is_weak = case == "three weak instruments"
    sets = [fit.robust_conf_set()] if is_weak else np.reshape(fit.conf_int(), (-1, 1, 2))
    errors, stderrs = np.ravel(fit.estimate_) - truth, np.ravel(fit.stderr_)
    return [
        {
            "entry": entry,
            "error": errors[entry],
            "stderr": stderrs[entry],
            "covers": int(any(lower <= true <= upper for lower, upper in pieces)),
            "warns": int(bool(fit.warnings_)),
            "overidentification": getattr(fit, "overidentification_pvalue_", np.nan),
        }
        for entry, (true, pieces) in enumerate(zip(truth, sets, strict=True))
    ]


def summarise(rows):
    spread, pvalues = rows["error"].std(), rows["overidentification"].dropna()
    return pd.Series(
        {
            "draws": len(rows),
            "coverage": 100 * rows["covers"].mean(),
            "bias / sd": rows["error"].mean() / spread,
            "stderr / sd": np.sqrt((rows["stderr"] ** 2).mean()) / spread,
            "warns": 100 * rows["warns"].mean(),
            "J rejects": 100 * (pvalues < 0.05).mean(),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=DRAWS)
    tasks = [{"case": c, "draw": d} for d in range(parser.parse_args().draws) for c in CASES]
    stored = run_missing(RESULTS, tasks, run)
    groups = stored.groupby(["case", "entry"], sort=False)[list(stored.columns[3:])]
    print(groups.apply(summarise).round(2).to_string())
