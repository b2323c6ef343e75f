"""An influence function that vanishes is warned of, and one that does not is left alone."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from skeif import Functional
from skeif.calculus import A, E, X, Y
from skeif.exceptions import SkeifWarning
from tests.common.learners import Discriminant, Line


class Interacted(Line):
    """Least squares in which the last column changes every slope."""

    def fit(self, X, y):
        return super().fit(self._crossed(X), y)

    def predict(self, X):
        return super().predict(self._crossed(X))

    def _crossed(self, X):
        X = np.asarray(X, dtype=float)
        return np.column_stack([X, X[:, :-1] * X[:, -1:]])


MU, FULL, REDUCED = E(Y, given=(A, X)), E(Y, given=X), E(Y, given=X["v"])
TAU = MU.at(A, 1) - MU.at(A, 0)
ON_V = E(X["v"], given=A).at(A, 1) - E(X["v"], given=A).at(A, 0)

# Each expression, with the outcome's mean where φ vanishes and where it does not.
CASES = {
    "squared mean": (E(Y) ** 2, "0 * u", "0.3 + 0 * u"),
    "cubed gap": ((E(Y) - 2) ** 3, "2 + 0 * u", "0 * u"),
    "product of effects": (E(TAU) * ON_V, "u", "u + a"),
    "variance of a fair coin": (E(((Y > 0) - E(Y > 0)) ** 2), "0 * u", "1 + 0 * u"),
    "variance of effects": (E((TAU - E(TAU)) ** 2), "u + a", "u + a * u"),
    "the same, expanded": (E(TAU**2) - E(TAU) ** 2, "u + a", "u + a * u"),
    "mean squared effect": (E(TAU**2), "u", "u + a"),
    "explained share": (E((FULL - E(Y)) ** 2) / E((Y - E(Y)) ** 2), "0 * u", "u / 2"),
    "importance": (E((Y - REDUCED) ** 2) - E((Y - FULL) ** 2), "v", "v + u / 2"),
}
NULLS = [
    E(TAU),
    E(Y) - E(X["u"]),
    E((Y - FULL) * (A - E(A, given=X))),
    np.exp(10 * E(Y)),
    E((Y - E(Y)) ** 2),
    E(Y) / E(A),
]


def fit(expression, mean, seed=0, n=1000):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 2)), columns=["u", "v"])
    table["a"] = rng.binomial(1, expit(0.5 * table.u - 0.5))
    y = table.eval(mean) + rng.normal(size=n)
    return Functional(expression, Interacted(), Discriminant(), random_state=0).fit(table, y, "a")


@pytest.mark.parametrize("name", CASES)
def test_it_is_warned_of_only_where_it_vanishes(name):
    expression, degenerate, regular = CASES[name]
    with pytest.warns(SkeifWarning, match="influence function.*vanishes"):
        fit(expression, degenerate)
    fit(expression, regular)


@pytest.mark.parametrize("expression", NULLS, ids=str)
def test_an_ordinary_null_is_left_alone(expression):
    fit(expression, "0 * u")
