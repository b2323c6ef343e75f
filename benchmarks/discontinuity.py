"""Regression discontinuity beside rdrobust and rddensity: python -m benchmarks.discontinuity

The first three curves are those of Calonico, Cattaneo and Titiunik (2014). Delete a CSV file to
measure again.
"""

import argparse
import contextlib
import io
import time
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval
from rddensity import rddensity
from rdrobust import rdrobust
from scipy.special import expit

from benchmarks.store import run_missing
from skeif import RegressionDiscontinuity
from skeif.learners import LeastSquares

HERE = Path(__file__).parent
DRAWS, DEFAULT_DRAWS, SORTING_DRAWS, FUZZY_DRAWS = 400, 100, 1000, 200
# Each curve's coefficients below the cutoff, and above it.
ELECTIONS = [0.48, 1.27, 7.18, 20.21, 21.54, 7.33], [0.52, 0.84, -3, 7.99, -9.01, 3.56]
HEAD_START = [3.71, 2.3, 3.28, 1.45, 0.23, 0.03], [0.26, 18.49, -54.81, 74.3, -45.02, 9.83]
BENT = [0.48, 1.27, -3.59, 14.147, 23.694, 10.995], [0.52, 0.84, -0.3, -2.397, -0.901, 3.56]
# The rows, and the curve.
DESIGNS = {
    "elections": (500, ELECTIONS),
    "head start": (500, HEAD_START),
    "bent": (500, BENT),
    "skewed noise": (1000, ELECTIONS),
    "binary": (2000, ELECTIONS),
    "grid of 50": (2000, ELECTIONS),
    "60 clusters": (1200, ELECTIONS),
    "weights": (1000, ELECTIONS),
    "fuzzy": (2000, ELECTIONS),
    "fuzzy, small jump": (1000, ELECTIONS),
}
WITH_DEFAULT = ("elections", "fuzzy")
PEER_ROLES = {"treatment": "fuzzy", "clusters": "cluster", "sample_weight": "weights"}


def generator(name, draw):
    return np.random.default_rng([zlib.crc32(name.encode()), draw])


def simulate(design, draw, n=None):
    """Covariates that explain much of the noise, the outcome, the roles and the truth."""
    rng, (usual, curves) = generator(design, draw), DESIGNS[design]
    n = n or usual
    X, noise, score = rng.normal(size=(n, 4)), rng.normal(size=n), 2 * rng.beta(2, 4, n) - 1
    known, roles = X[:, 0] + 0.7 * X[:, 1] + 0.5 * (X[:, 2] ** 2 - 1), {}
    if design == "grid of 50":
        score = np.floor(25 * score) / 25
    if design == "60 clusters":  # of uneven sizes, each with a narrow range of scores
        roles["clusters"] = group = (60 * rng.uniform(size=n) ** 1.5).astype(int)
        score = (0.8 * (2 * rng.beta(2, 3, 60) - 1))[group] + rng.uniform(-0.1, 0.1, n)
        noise = 0.7 * (noise + rng.normal(size=60)[group])
    if design == "skewed noise":
        noise = (rng.lognormal(size=n) - np.exp(0.5)) / 2.16 * (1 + (score >= 0))
    if design == "weights":
        roles["sample_weight"] = rng.lognormal(sigma=0.8, size=n)
    mean = np.where(score < 0, *(polyval(score, each) for each in curves))
    y, truth = mean + 0.075 * (known + noise), curves[1][0] - curves[0][0]
    if design == "binary":  # 6% have the event below the cutoff, and 12% above it
        risk = (0.12 + 0.12 * (score >= 0)) * (1 + score / 2) * expit(3 * X[:, 0])
        y, truth = 1.0 * (rng.uniform(size=n) < risk), 0.06
    if design.startswith("fuzzy"):  # uptake is confounded
        push = (0.4 if "small" in design else 1.2) * np.sign(score)
        roles["treatment"] = 1.0 * (push + score + 0.5 * X[:, 0] + 0.7 * noise > rng.normal(size=n))
        y, truth = y - truth * (score >= 0) + 0.2 * roles["treatment"], 0.2
    return X, y, {"running": score, **roles}, truth


def peer_fit(y, roles):
    named = {PEER_ROLES[name]: values for name, values in roles.items() if name != "running"}
    with contextlib.redirect_stdout(io.StringIO()):
        return rdrobust(y, roles["running"], **named)


def judged(name, interval, truth):
    lower, upper = interval
    return {f"{name} covers": int(lower <= truth <= upper), f"{name} width": float(upper - lower)}


def beside_peer(design, draw):
    X, y, roles, truth = simulate(design, draw)
    plain, peer = RegressionDiscontinuity().fit(None, y, **roles), peer_fit(y, roles)
    linear = RegressionDiscontinuity(LeastSquares(), LeastSquares(), random_state=draw)
    linear.fit(X, y, **roles)
    pieces = plain.robust_conf_set() if "treatment" in roles else [plain.conf_int()]
    return {
        **judged("rdrobust", peer.ci.iloc[2], truth),
        **judged("plain", plain.conf_int(), truth),
        **judged("linear", linear.conf_int(), truth),
        "set covers": int(any(lower <= truth <= upper for lower, upper in pieces)),
        "bandwidth ratio": plain.bandwidth_[0] / float(peer.bws.iloc[0, 0]),
        "warns": int(bool(linear.warnings_)),
    }


def with_default(design, draw):
    X, y, roles, truth = simulate(design, draw)
    plain = RegressionDiscontinuity().fit(None, y, **roles)
    default = RegressionDiscontinuity(random_state=draw).fit(X, y, **roles)
    return judged("plain", plain.conf_int(), truth) | judged("default", default.conf_int(), truth)


def fuzzy_bandwidths(design, draw):
    """The peer's fuzzy rule, also with the treatment's codes swapped, and its sharp one on Y − ψA."""
    _, y, roles, truth = simulate(design, draw)
    fit, peer = RegressionDiscontinuity().fit(None, y, **roles), peer_fit(y, roles)
    swapped = peer_fit(y, roles | {"treatment": 1 - roles["treatment"]})
    sharp = peer_fit(y - fit.plug_in_ * roles["treatment"], {"running": roles["running"]})
    fits = {"rdrobust": peer, "swapped": swapped, "sharp": sharp}
    return {name: float(each.bws.iloc[0, 0]) for name, each in fits.items()} | {
        "skeif": fit.bandwidth_[0],
        "skeif error": float(abs(fit.estimate_ - truth)),
        "rdrobust error": float(abs(peer.coef.iloc[2, 0] - truth)),
    }


def show_fuzzy(found):
    """The shares of draws with one bandwidth within a fifth of another, and the median errors."""
    pairs = [("skeif", "rdrobust"), ("skeif", "sharp"), ("swapped", "rdrobust")]
    near = pd.DataFrame({f"{a} / {b}": (found[a] / found[b]).between(0.8, 1.2) for a, b in pairs})
    errors = found.filter(like="error").groupby(found["design"]).median()
    print(near.groupby(found["design"]).mean().join(errors).round(4).to_string())


def moved(rng, share, reach):
    """A share of the rows just below the cutoff have moved to just above it."""
    score = rng.normal(0.3, size=3000)
    return np.where((-reach < score) & (rng.uniform(size=3000) < share), np.abs(score), score)


SCORES = {
    "normal, 300 rows": lambda rng: rng.normal(0.5, size=300),
    "beta, 1,000 rows": lambda rng: 2 * rng.beta(2, 4, 1000) - 1,
    "lognormal, 5,000 rows": lambda rng: rng.lognormal(size=5000) - 0.7,
    "two humps, 5,000 rows": lambda rng: rng.normal(rng.choice([-0.6, 1], 5000), 0.4),
    "whole numbers, 5,000 rows": lambda rng: np.floor(rng.normal(5, 15, 5000)),
    "sorting: 25% move, from within 0.5": lambda rng: moved(rng, 0.25, 0.5),
    "sorting: 50% move, from within 0.1": lambda rng: moved(rng, 0.5, 0.1),
}


def sorting(design, draw):
    score = SCORES[design](rng := generator(design, draw))
    fit = RegressionDiscontinuity().fit(None, rng.normal(size=len(score)), running=score)
    peer = rddensity(score, bino_flag=False).test["p_jk"]
    return {"skeif": float(fit.density_pvalue_), "rddensity": float(peer)}


def seconds():
    X, y, roles, _ = simulate("elections", 0, 1_000_000)
    fits = {
        "rdrobust": lambda: peer_fit(y, roles),
        "no covariates": lambda: RegressionDiscontinuity().fit(None, y, **roles),
        "least squares": lambda: RegressionDiscontinuity(LeastSquares()).fit(X, y, **roles),
        "default learner": lambda: RegressionDiscontinuity().fit(X, y, **roles),
    }
    for name, fit in fits.items():
        start = time.process_time()
        fit()
        print(
            f"A million rows, {name}: {time.process_time() - start:.1f} seconds of processor time"
        )


def stored(name, run, designs, draws):
    tasks = ({"design": design, "draw": draw} for draw in range(draws) for design in designs)
    return run_missing(HERE / f"discontinuity_{name}.csv", tasks, run).drop(columns="draw")


def show_intervals(found, base):
    """Coverage, and the median of each width over that of the `base`."""
    for name in found.filter(like=" width").columns.drop(f"{base} width"):
        found[name] /= found[f"{base} width"]
    if "bandwidth ratio" in found:
        found["within a fifth"] = found["bandwidth ratio"].between(0.8, 1.2)
    groups = found.drop(columns=f"{base} width").groupby("design", sort=False)
    table = groups.mean()
    table.update(groups.median().filter(like="width"))
    print(table.round(3).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["coverage", "default", "fuzzy", "sorting", "speed"]
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    chosen = parser.parse_args().only
    warnings.simplefilter("ignore")
    if "coverage" in chosen:
        show_intervals(stored("coverage", beside_peer, DESIGNS, DRAWS), "rdrobust")
    if "default" in chosen:
        show_intervals(stored("default", with_default, WITH_DEFAULT, DEFAULT_DRAWS), "plain")
    if "fuzzy" in chosen:
        designs = [each for each in DESIGNS if each.startswith("fuzzy")]
        show_fuzzy(stored("fuzzy", fuzzy_bandwidths, designs, FUZZY_DRAWS))
    if "sorting" in chosen:
        pvalues = stored("sorting", sorting, SCORES, SORTING_DRAWS).set_index("design")
        rejects = {a: pvalues < a for a in (0.05, 0.001)}
        print(pd.concat(rejects, axis=1).groupby("design", sort=False).mean().round(3).to_string())
    if "speed" in chosen:
        seconds()


if __name__ == "__main__":
    main()
