"""Coverage when a confounder has gaps: multiple imputation beside the usual ways out.

python -m benchmarks.imputation [LAW ...]

Each law gives a whole table, and the cells to hide. The numbers of draws were fixed beforehand.
"""

import sys
import time
import warnings
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skeif
from benchmarks.store import run_missing
from benchmarks.tables import markdown
from skeif.learners import LeastSquares, Logistic

PATH, ROWS, SHARE = Path(__file__).with_suffix(".csv"), 1000, 0.35
LINEAR = LeastSquares(), Logistic()
NODES, MASSES = np.polynomial.hermite_e.hermegauss(60)


@dataclass
class Study:
    estimand: Any
    table: pd.DataFrame
    hidden: dict[str, np.ndarray]
    truth: float
    roles: dict[str, Any] = field(default_factory=lambda: {"treatment": "a"})


def normal_mean(function, spread):
    return MASSES @ function(spread * NODES) / MASSES.sum()


def start(rng, count=ROWS):
    """Two complete covariates, and a standard normal confounder that is correlated with one."""
    z, w = rng.normal(size=(2, count))
    return z, w, 0.4 * z + np.sqrt(0.84) * rng.normal(size=count)


def treated(rng, log_odds):
    return rng.binomial(1, expit(log_odds))


def at_random(rng, log_odds):
    """Gaps in 35% of the rows, more often where the log odds are high."""
    noisy = log_odds + rng.logistic(size=len(log_odds))
    return noisy > np.quantile(noisy, 1 - SHARE)


def flat(rng, x, pull, z, w, estimand=None, gain=0.0, by_outcome=0.4):
    a = treated(rng, 0.8 * pull + 0.3 * z)
    y = a * (1 + gain) + pull + z + w + rng.normal(size=ROWS)
    table = pd.DataFrame({"x": x, "z": z, "w": w, "a": a, "y": y})
    hidden = {"x": at_random(rng, by_outcome * (y - z - w + a))}
    return Study(estimand or skeif.AverageTreatmentEffect(*LINEAR), table, hidden, 1.0)


def linear_in(terms):
    """The average effect, with learners that are linear in a function of the table."""
    learners = (make_pipeline(FunctionTransformer(terms), each) for each in LINEAR)
    return skeif.AverageTreatmentEffect(*learners, cv=2)


def plain(rng):
    z, w, x = start(rng)
    return flat(rng, x, x, z, w, by_outcome=0)


def skewed(rng):
    z, w, x = start(rng)
    x = np.exp(x / 2) - np.exp(1 / 8)
    return flat(rng, x, 1.5 * x, z, w, gain=x)


def labels(rng):
    z, w, x = start(rng)
    codes = np.digitize(x, [-1, -0.4, 0, 0.4, 1])
    pull = np.array([1, -1, 0.5, -1.5, 0, 1.2])[codes]
    estimand = linear_in(partial(pd.get_dummies, drop_first=True, dtype=float))
    return flat(rng, pd.Categorical.from_codes(codes, list("abcdef")), pull, z, w, estimand)


def wavy(rng):
    z, w, x = start(rng)
    estimand = linear_in(lambda X: X.assign(x=np.sin(3 * X["x"])))
    return flat(rng, x, 1.4 * np.sin(3 * x), z, w, estimand)


def several(rng):
    z, w, x = start(rng)
    study = flat(rng, x, x, z, w, by_outcome=0)
    study.hidden |= {name: rng.random(ROWS) < 0.2 for name in "zw"}
    return study


def ratio(rng):
    z, w, x = start(rng)
    a = treated(rng, 0.8 * x + 0.3 * z)
    y = treated(rng, -1 + 0.7 * a + x + 0.5 * w)
    risks = [normal_mean(lambda u, a=a: expit(-1 + 0.7 * a + u), np.sqrt(1.25)) for a in (0, 1)]
    estimand = skeif.AverageTreatmentEffect(Logistic(), Logistic(), contrast="ratio")
    table = pd.DataFrame({"x": x, "z": z, "w": w, "a": a, "y": y})
    return Study(estimand, table, {"x": at_random(rng, y + 0.5 * a)}, risks[1] / risks[0])


def survival(rng):
    z, w, x = start(rng)
    a = treated(rng, 0.8 * x + 0.3 * z)
    end, lost = rng.exponential(np.exp(0.5 * a - 0.7 * x - 0.3 * w)), rng.exponential(3, ROWS)
    table = pd.DataFrame({"x": x, "z": z, "w": w, "a": a, "y": np.minimum(end, lost)})
    table["event"] = end <= lost
    spread = np.hypot(0.7, 0.3)
    alive = [normal_mean(lambda u, a=a: np.exp(-np.exp(u - 0.5 * a)), spread) for a in (0, 1)]
    estimand = skeif.SurvivalEffect(Logistic(), Logistic(), Logistic(), at=1.0, cv=2)
    hidden, roles = {"x": at_random(rng, 0.5 * a + table["event"].to_numpy())}, {"treatment": "a"}
    return Study(estimand, table, hidden, alive[1] - alive[0], roles | {"event": "event"})


def fixed_effects(rng):
    z, w, x = start(rng)
    firm = np.arange(ROWS) // 10
    level = rng.normal(size=ROWS // 10)[firm]
    x = x + level
    a = 0.6 * x + level + rng.normal(size=ROWS)
    y = a + x + z - 2 * level + rng.normal(size=ROWS)
    table = pd.DataFrame({"x": x, "z": z, "w": w, "a": a, "y": y, "firm": firm})
    estimand = skeif.PartiallyLinearEffect(LeastSquares(), LeastSquares())
    roles = {"treatment": "a", "fixed_effects": "firm", "clusters": "firm"}
    return Study(estimand, table, {"x": at_random(rng, 0.3 * a)}, 1.0, roles)


def survey(rng):
    """Twenty strata of three clusters. Rows with a large effect are drawn three times as often."""
    z, w, x = start(rng, 2 * ROWS)
    cluster = np.arange(2 * ROWS) * 60 // (2 * ROWS)
    x = 0.8 * x + 0.6 * rng.normal(size=60)[cluster]
    a, gain = treated(rng, 0.8 * x + 0.3 * z), rng.choice([-0.5, 0.5], 2 * ROWS)
    y = a * (1 + gain) + x + z + w + 0.5 * rng.normal(size=60)[cluster] + rng.normal(size=2 * ROWS)
    table = pd.DataFrame({"x": x, "z": z, "w": w, "a": a, "y": y, "weight": 1 / (0.5 + gain / 2)})
    table = table.assign(psu=cluster, stratum=cluster // 3)
    table = table[rng.random(2 * ROWS) < 1 / table["weight"]]
    roles = {"treatment": "a", "sample_weight": "weight", "clusters": "psu", "strata": "stratum"}
    hidden = {"x": at_random(rng, 0.2 * table["y"].to_numpy())}
    return Study(skeif.AverageTreatmentEffect(*LINEAR), table, hidden, 1.0, roles)


def panel(rng):
    """Three periods. The confounder sets each unit's trend, and a unit lacks it in all or none."""
    z, w, x = start(rng)
    a = treated(rng, 0.8 * x + 0.3 * z - 0.5)
    unit, period = np.divmod(np.arange(3 * ROWS), 3)
    table = pd.DataFrame({"x": x, "z": z, "w": w, "start": 3 * a}).iloc[unit]
    y = (a + rng.normal(size=ROWS))[unit] + period * (x + 0.5 * z)[unit] + a[unit] * (period == 2)
    table = table.reset_index(names="unit").assign(time=period + 1, y=y + rng.normal(size=3 * ROWS))
    roles = {"unit": "unit", "time": "time", "first_treated": "start"}
    hidden = {"x": at_random(rng, 0.5 * a + 0.5 * z)[unit]}
    return Study(skeif.DifferenceInDifferences(*LINEAR), table, hidden, 1.0, roles)


def defaults(rng):
    z, w, x = start(rng)
    return flat(rng, x, 0.7 * x + 0.3 * (x**2 - 1), z, w, skeif.AverageTreatmentEffect())


# Each law's title, its number of draws, and its number of imputations.
LAWS = {
    plain: ("Average effect, gaps completely at random", 400, 20),
    skewed: ("A skewed confounder that also modifies the effect", 200, 10),
    labels: ("A confounder with six labels", 200, 10),
    wavy: ("A confounder that acts through sin 3x", 200, 10),
    several: ("Two more covariates lack 20% each", 200, 10),
    ratio: ("Risk ratio", 200, 10),
    survival: ("Difference in survival", 200, 5),
    fixed_effects: ("Slope with 100 fixed effects", 200, 10),
    survey: ("Survey with strata, clusters and informative weights", 200, 10),
    panel: ("Difference in differences", 200, 10),
    defaults: ("A curved confounder, with the default learners", 150, 5),
}
NAMED = {law.__name__: law for law in LAWS}


def with_indicators(table, hidden):
    """Each gap at the median, or as a label of its own, beside an indicator."""
    for name, gaps in hidden.items():
        if table[name].dtype == "category":
            table = table.assign(**{name: table[name].cat.add_categories("gap").mask(gaps, "gap")})
        else:
            filled = table[name].mask(gaps, table[name][~gaps].median())
            table = table.assign(**{name: filled, f"{name}_gap": 1.0 * gaps})
    return table


def run(law, draw):
    study = NAMED[law](np.random.default_rng([draw, 2024]))
    table, hidden = study.table, study.hidden
    estimand = clone(study.estimand).set_params(random_state=draw)
    imputing = skeif.MultipleImputation(
        estimand, n_imputations=LAWS[NAMED[law]][2], random_state=draw
    )
    ways = {
        "no gaps": (estimand, table),
        "indicator": (estimand, with_indicators(table, hidden)),
        "complete rows": (estimand, table[~np.any(list(hidden.values()), axis=0)]),
        "imputation": (imputing, table.assign(**{n: table[n].mask(g) for n, g in hidden.items()})),
    }
    rows = []
    for way, (fit, given) in ways.items():
        began = time.process_time()
        lower, upper = np.ravel(fit.fit(given, "y", **study.roles).conf_int())
        found = {
            "error": float(np.ravel(fit.estimate_)[0]) - study.truth,
            "stderr": float(np.ravel(fit.stderr_)[0]),
        }
        covers = int(lower <= study.truth <= upper)
        rows.append({"way": way, **found, "covers": covers, "seconds": time.process_time() - began})
    return rows


def summarised(results):
    for law, (title, _, count) in LAWS.items():
        if len(own := results[results["law"] == law.__name__]):
            covers = own.groupby("way", sort=False)["covers"].mean().map("{:.1%}".format)
            imputed, spread = own[own["way"] == "imputation"], own.groupby("way")["error"].std()
            yield {
                "Law": title,
                "Draws": len(imputed),
                "M": count,
                **covers.rename(str.capitalize),
                "Bias / SD": f"{imputed['error'].mean() / spread['imputation']:.2f}",
                "SE / SD": f"{np.sqrt((imputed['stderr'] ** 2).mean()) / spread['imputation']:.2f}",
            }


def main():
    warnings.simplefilter("ignore")
    laws = sys.argv[1:] or list(NAMED)
    tasks = ({"law": law, "draw": d} for law in laws for d in range(LAWS[NAMED[law]][1]))
    print(markdown(pd.DataFrame(summarised(run_missing(PATH, tasks, run)))))


if __name__ == "__main__":
    main()
