"""The exact test: on discrete data, full trees are the empirical distribution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skeif.calculus.algebra import as_node
from skeif.calculus.nodes import holds
from tests.calculus.grid import WEIGHTS, A, E, M, U, V, X, Y, call, fit, truth

# The columns of the grid are independent, so its variances of effects are indeed about zero.
pytestmark = pytest.mark.filterwarnings("ignore:The influence function")

mu, b, m, e = E(Y, A, X), E(Y, A, M, X), E(Y, X), E(A, X)
tau = mu.at(A, 1) - mu.at(A, 0)

LINEAR = {
    "effect": E(tau),
    "ratio": E(mu.at(A, 2)) / E(mu.at(A, 0) + 3),
    "on the treated": E((A == 1) * tau) / E(A == 1),
    "against the observed": E(mu.at(A, 1) - mu),
    "controlled direct": E(b.at(A, 1).at(M, 0) - b.at(M, 0).at(A, 0)),
    "cross-world": E(E(b.at(A, 1), A, X).at(A, 0)),
    "two periods": E(E(b.at(M, 1), A, X).at(A, 2)),
    "two periods, set inside": E(E(E(Y, A, M, X).at(M, 1).at(A, 2), A, U).at(A, 2)),
    "front door": E(E(E(b.at(A, 0) * 1.0, M, X), A).at(A, 1) * V),
    "covariate set": E(mu.at(U, 1) - mu.at(V, 2).at(A, 1)),
    "a column that cancels": E((M * mu).at(M, 1).at(A, 0)),
    "all set": E(Y, A, M).at(A, 1).at(M, 0) - E(Y, U).at(U, 1),
    "all covariates set": E(m.at(U, 1).at(V, 1) * A),
    "mean within an arm": E(m, A).at(A, 1),
    "rule": E(mu.at(A, U + (V > 1))),
    "rule from the mediator": E(mu.at(A, M) * Y),
    "capped shift": E(mu.at(A, call(np.minimum, A + 1, 2, real=True))),
    "guarded shift": E((A < 2) * (mu.at(A, A + 1) - Y)),
    "flip": E(b.at(M, 1 - M) * A),
    "flip within groups": E(E(Y, M).at(M, 1 - M) * A),
    "nonlinear in a flip": E(call(np.exp, E(Y, M).at(M, 1 - M))),
    "swap": E(E(Y, U, M).at(U, M) * V),
    "shift, then set": E(mu.at(A, A + 1).at(A, 0)),
    "data and regression set together": E((A * mu + A**2 * Y).at(A, 2)),
    "outcome given": E(E(A, Y, X).at(Y, 2) * Y),
    "number in a target": E(E((Y - E(Y)) ** 2, A, X).at(A, 1)),
    "debiased number in a target": E(E(call(np.exp, Y * E(tau)), A, X).at(A, 1)),
    "threshold in a target": E(E(E(Y) + 0.6 >= Y, A, X).at(A, 1)),
    "centred weight": E((V - E(V)) * tau) / E((V - E(V)) ** 2),
}
OTHERS = {
    "explained variance": 1 - E((Y - m) ** 2) / E((Y - E(Y)) ** 2),
    "variance of effects": E((tau - E(tau)) ** 2),
    "inverse weights": E((A == 1) * Y / E(A == 1, X)),
    "conditional correlation": E(
        E((A - e) * (Y - m), X) / (E((A - e) ** 2, X) * E((Y - m) ** 2, X)) ** 0.5
    ),
    "mutual information": E(call(np.log, E(M, A, X) / E(M, X)) * M),
    "regression of a regression, reused": E(E(call(np.tanh, b) * mu, A, U).at(A, 0) * mu),
    "estimated power": E((2 + M) ** m),
    "corner": E(call(np.maximum, V, 1.5, real=True) * tau**2),
}
CASES = LINEAR | OTHERS


def check_exact(estimand, weights=None, **options):
    value, influence = truth(estimand, weights)
    fitted = fit(estimand, weights=weights, **options)
    scale = 1 + np.abs(influence).max()
    assert_allclose([fitted.estimate_, fitted.plug_in_], value, atol=1e-9 * scale)
    assert_allclose(fitted.influence_, influence, atol=1e-8 * scale)


def errors(estimand, size, weights=None, **options):
    fitted = fit(estimand, size, weights, **options)
    return np.abs(np.array([fitted.plug_in_, fitted.estimate_]) - truth(estimand, weights)[0])


def check_second_order(estimand, weights=None, **options):
    """Return the plug-in's error, so that a caller can see that the nuisances did move."""
    (_, large), (plug_in, small) = (errors(estimand, s, weights, **options) for s in (1e-3, 1e-5))
    assert small <= 3e-4 * large + 1e-12 * (1 + abs(truth(estimand, weights)[0]))
    return plug_in


@pytest.mark.parametrize("name", CASES)
def test_estimate_and_influence_are_exact(name):
    check_exact(CASES[name])
    check_exact(CASES[name], WEIGHTS, method="estimating_equation")


@pytest.mark.parametrize("name", LINEAR)
def test_tmle_is_exact_and_second_order(name):
    check_exact(LINEAR[name], WEIGHTS, method="tmle")
    check_second_order(LINEAR[name], WEIGHTS, method="tmle")
    moved = fit(LINEAR[name], 0.1, WEIGHTS, method="tmle")
    assert abs(moved.influence_.mean()) < 1e-10


def test_the_one_step_is_second_order_where_the_plug_in_is_not():
    first_order = {name for name, each in CASES.items() if check_second_order(each) > 1e-8}
    # The others hold only group means, or have an adjoint of zero.
    assert set(CASES) - first_order == {
        "all set",
        "flip within groups",
        "swap",
        "nonlinear in a flip",
        "explained variance",
    }


def test_the_deepest_nesting_allowed():
    inner = Y
    for depth in range(7):
        given, value = ((A, X), depth % 3) if depth % 2 else ((A, M, U), 1)
        inner = E(call(np.sin, inner) + M * V, *given).at(A, value)
    check_exact(E(inner), WEIGHTS)
    assert check_second_order(E(inner), WEIGHTS) > 1e-9


def test_tmle_is_not_the_one_step():
    estimates = [fit(LINEAR["effect"], 0.3, method=each).estimate_ for each in ("tmle", "one_step")]
    assert abs(estimates[0] - estimates[1]) > 1e-5


@pytest.mark.parametrize("name", OTHERS)
def test_tmle_is_refused_beyond_linear_means(name):
    with pytest.raises(ValueError, match=r"tmle.*linear"):
        fit(OTHERS[name], method="tmle")


class Writer:
    """Writes random expressions. Whatever it has written may be used again."""

    def __init__(self, seed):
        self.rng, self.written = np.random.default_rng(seed), []

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def write(self, depth):
        if self.written and self.rng.random() < 0.15:
            return self.pick(*self.written)
        if not depth:
            return self.pick(Y, Y, Y, A, M, U, V, A == 1, A != 0, Y > 0, M == U, A >= V)
        step = self.pick(*[self.regression, self.setting, self.joined] * 2, self.bent, self.centred)
        self.written.append(step(depth - 1))
        return self.written[-1]

    def regression(self, depth):
        given = self.pick((X,), (A, X), (A, X), (A, M, X), (M, X), (A,), (A, M), (U, A), (Y, V))
        return E(self.write(depth) + self.pick(0, Y, M * Y), *given)

    def setting(self, depth):
        result = self.pick(self.regression, self.regression, self.joined)(depth)
        for _ in range(self.pick(1, 1, 2, 3)):
            variable, *values = self.pick(
                (A, 0, 1, 2, 2 - A, U + M, A * U),
                (A, 0, 1, 2),
                (M, 0, 1, 1 - M, A > 0),
                (U, 0, 1, 1 - U),
                (V, 2, 1 + M),
                (Y, 0.5),
            )
            if holds(as_node(result.expression).free, as_node(variable.expression)):
                result = result.at(variable, self.pick(*values))
        return result

    def joined(self, depth):
        left, right = self.write(depth), self.write(depth)
        return self.pick(left + right, left - 0.7 * right, left * right, left / (1 + right**2))

    def bent(self, depth):
        inner = self.write(depth)
        smooth = (call(each, inner) for each in (np.sin, np.tanh, np.arctan))
        return self.pick(*smooth, call(np.log, 1 + inner**2), call(np.sqrt, 2 + inner**2))

    def centred(self, depth):
        inner, number = self.write(depth), E(self.write(depth))
        return self.pick(inner - number, inner * number, call(np.cos, inner * number))

    def estimand(self):
        first, second = E(self.write(3) * self.pick(1, Y, 1 + A)), E(self.write(2) + Y)
        return self.pick(first + second, first * second + second, first / (1 + second**2) + second)


@pytest.mark.parametrize("seed", range(50))
def test_random_expressions(seed):
    estimand, weights = Writer(seed).estimand(), WEIGHTS if seed % 2 else None
    check_exact(estimand, weights)
    if seed % 4 < 2:
        check_second_order(estimand, weights)
