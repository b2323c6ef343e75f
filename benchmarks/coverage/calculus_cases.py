"""Three estimands that have no class, each written as an expression."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import norm

from benchmarks.coverage.cases import Case, Target
from skeif import Functional
from skeif.calculus import A, E, X, Y, column, quantile
from skeif.datasets import Simulation
from skeif.datasets.simulation import draw_covariates, expectation


def chance(x):
    return expit(0.6 * x["x0"] - 0.4 * x["x2"] + 0.2)


def baseline(x):
    return np.sin(1.5 * x["x0"]) + np.exp(-(x["x1"] ** 2)) + 0.5 * x["x2"]


def effect(x):
    return 1 + 1.5 * x["x1"] + x["x2"]


def varying_effects(n, random_state):
    rng = np.random.default_rng(random_state)
    x = draw_covariates(n, rng)
    treated = rng.binomial(1, chance(x))
    y = (baseline(x) + treated * effect(x)).to_numpy() + rng.standard_normal(n)
    return Simulation(x, y, {"treatment": treated}, {"value": 1.5**2 + 0.25})


def log_income(x, treated):
    return 0.5 * baseline(x) + 0.3 * treated


def share_below(log_line, treated=None):
    """The chance of an income below a line: as things are, or with everyone in one arm."""

    def given(x):
        one, zero = (norm.cdf(log_line, log_income(x, arm), 0.7) for arm in (1, 0))
        share = chance(x) if treated is None else treated
        return share * one + (1 - share) * zero

    return expectation(given)


POVERTY = share_below(np.log(0.6) + brentq(lambda t: share_below(t) - 0.5, -2, 2), treated=1)


def incomes(n, random_state):
    rng = np.random.default_rng(random_state)
    x = draw_covariates(n, rng)
    treated = rng.binomial(1, chance(x))
    y = np.exp(log_income(x, treated).to_numpy() + 0.7 * rng.standard_normal(n))
    return Simulation(x, y, {"treatment": treated}, {"value": POVERTY})


def two_periods(n, random_state):
    """The first treatment moves a marker, which drives the second treatment and the outcome."""
    rng = np.random.default_rng(random_state)
    x = draw_covariates(n, rng)
    first = rng.binomial(1, chance(x))
    marker = 0.5 * first + np.sin(x["x0"].to_numpy()) + rng.standard_normal(n)
    second = rng.binomial(1, expit(0.5 * marker + 0.6 * first - 0.4))
    y = baseline(x).to_numpy() + marker + 0.5 * first + second * (1 + 0.3 * marker)
    table = x.assign(marker=marker, second=second)
    truth = {"value": 0.5 + 0.5 + 1 + 0.3 * 0.5}
    return Simulation(table, y + rng.standard_normal(n), {"treatment": first}, truth)


def regime(level):
    last = E(Y, given=(A, column("marker"), column("second"), X)).at(column("second"), level)
    return E(E(last, given=(A, X)).at(A, level))


def case(name, simulate, expression):
    target = Target(f"Functional, {name}", Functional(expression), lambda truth, _: truth["value"])
    return Case(name, simulate, [target])


OUTCOME = E(Y, given=(A, X))
EFFECT = OUTCOME.at(A, 1) - OUTCOME.at(A, 0)
POOR = Y <= 0.6 * quantile(Y, 0.5)  # noqa: SIM300

CASES = [
    case("variance of effects", varying_effects, E((EFFECT - E(EFFECT)) ** 2)),
    case("poverty if all were treated", incomes, E(E(POOR, given=(A, X)).at(A, 1))),
    case("always against never treated", two_periods, regime(1) - regime(0)),
]
