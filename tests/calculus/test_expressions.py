import copy
import pickle

import numpy as np
import pytest
from scipy.special import expit
from sklearn.base import clone

from skeif import Functional
from skeif.calculus import A, E, Expression, X, Y, column, density, quantile
from skeif.exceptions import NotPathwiseDifferentiableError, SkeifWarning

mu, m = E(Y, given=(A, X)), E(Y, given=X)
tau = mu.at(A, 1) - mu.at(A, 0)


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        (E(tau), "E[E[Y | A=1, X] - E[Y | A=0, X]]"),
        (1 - E((Y - m) ** 2) / E(Y**2), "1 - E[(Y - E[Y | X])^2] / E[Y^2]"),
        (E(Y, given=[X, column("m"), A]).at(A, "drug"), "E[Y | A='drug', m, X]"),
        (mu.at(A, A + 0.5), "E[Y | A←A + 0.5, X]"),
        (mu.at(X["age"], 40), "E[Y | A, X[age]=40, X without X[age]]"),
        ((A * mu).derivative(A), "A * (∂E[Y | A, X]/∂A) + E[Y | A, X]"),
        (E(0.6 * quantile(Y, 0.5) >= Y), "P(Y <= 0.6 * quantile(Y, 0.5))"),
        (-expit(density(Y)) / (A * Y), "-expit(f_Y(Y)) / (A * Y)"),
        ((Y**2) ** 0.5 * column("A"), "(Y^2)^0.5 * column('A')"),
    ],
)
def test_expressions_print_as_mathematics(expression, text):
    assert str(expression) == repr(expression) == text


def test_the_average_effect_has_its_textbook_formula():
    assert str(E(tau).influence_function()).splitlines() == [
        "φ = 1{A=1} / P(A=1 | X) * (Y - E[Y | A=1, X])",
        "    - 1{A=0} / P(A=0 | X) * (Y - E[Y | A=0, X])",
        "    + E[Y | A=1, X] - E[Y | A=0, X] - ψ",
        "ψ = E[E[Y | A=1, X] - E[Y | A=0, X]]",
    ]


@pytest.mark.parametrize(
    ("expression", "formula"),
    [
        (E(Y), "Y - ψ"),
        (E((Y - E(Y)) ** 2), "(Y - E[Y])^2 - ψ"),
        (E(Y, given=A).at(A, 1), "1{A=1} / P(A=1) * (Y - ψ)"),
        (E((A - E(A, given=X)) * (Y - m)), "(A - E[A | X]) * (Y - E[Y | X]) - ψ"),
        (E(density(Y)), "2 * (f_Y(Y) - ψ)"),
        (quantile(Y, 0.5), "(0.5 - 1{Y <= ψ}) / E[δ(Y - ψ)]"),
    ],
)
def test_other_formulas_are_the_papers(expression, formula):
    assert str(expression.influence_function()).split("\nψ")[0] == f"φ = {formula}"


def test_a_notebook_gets_latex():
    latex = E(tau * column("pack_years")).influence_function()._repr_latex_()
    assert r"\frac{\mathbf{1}\{A=1\}}{P\left(A=1 \mid X\right)}" in latex
    assert r"\text{pack\_years}" in latex
    assert latex.count("{") == latex.count("}")
    assert latex.count(r"\left") == latex.count(r"\right")
    assert E(Y)._repr_latex_() == r"$E\left[Y\right]$"


def test_expressions_are_immutable_and_survive_copying():
    expression = total = E(expit(tau) * (column("m") > X[0]))
    total += 1
    assert str(total) == f"{expression} + 1"
    with pytest.raises(AttributeError):
        expression._node = None
    copies = pickle.loads(pickle.dumps(expression)), copy.copy(expression)
    for other in (*copies, clone(Functional(expression)).expression):
        assert isinstance(other, Expression)
        assert (other == expression) is True
        assert hash(other) == hash(expression)
        assert list(Functional(other).declared_roles()) == ["treatment", "column('m')"]
    assert (E(Y) != E(A)) is True


def test_depth_has_a_limit_and_length_has_none():
    assert str(sum(E(Y**k) for k in range(1, 300))).count("E[") == 299
    with pytest.raises(ValueError, match=r"nested too deeply.*50"):
        deep = Y
        for _ in range(51):
            deep = np.sin(deep)
    with pytest.raises(ValueError, match=r"nested too deeply.*8 means"):
        deep = Y
        for _ in range(9):
            deep = E(deep * Y, given=X)


@pytest.mark.filterwarnings("ignore:The influence function")
def test_a_node_used_twice_at_every_depth_is_visited_once():
    deep, value, slope = E(Y), 0.5, 1.0
    for _ in range(24):
        deep = np.sin(deep) + np.cos(deep)
        value, slope = np.sin(value) + np.cos(value), slope * (np.cos(value) - np.sin(value))
    fit = Functional(pickle.loads(pickle.dumps(deep)), cv=1).fit(None, [0.0, 1.0])
    np.testing.assert_allclose(fit.influence_, [-slope / 2, slope / 2], rtol=1e-6)
    assert len(str(deep.influence_function())) < 20_000


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: density(Y).at(Y, 0), r"f_Y\(0\) is a density at a point.*E\(density\(Y\)\)"),
        (lambda: density(Y).at(Y, quantile(Y, 0.5)), "density at a point"),
        (lambda: m.at(X, 0), "regression at a point.*Average over X"),
        (lambda: mu.derivative(A).at(A, 1), "slope at one value"),
        (lambda: tau > 0, r"E\[Y \| A=1, X\].*indicator of a fitted.*OptimalRuleValue"),
        (lambda: m >= Y, "indicator of a fitted"),
        (lambda: np.maximum(tau, 0), "corner"),
        (lambda: quantile(tau, 0.5), "indicator of a fitted"),
        (lambda: E(Y) > 0, "estimated numbers alone"),
        (lambda: E((A > 0) * mu.derivative(A)).influence_function(), "jumps"),
    ],
)
def test_what_has_no_root_n_estimator_says_so(write, message):
    with pytest.raises(NotPathwiseDifferentiableError, match=message):
        write()


@pytest.mark.parametrize(
    ("write", "error", "message"),
    [
        (lambda: tau.influence_function(), ValueError, "random variable.*needs E"),
        (lambda: 0 < Y < 3, TypeError, "neither true nor false"),
        (lambda: (A == 1) and (Y > 0), TypeError, "neither true nor false"),
        (lambda: Y & A, TypeError, "join comparisons"),
        (lambda: np.floor(Y), TypeError, "no derivative rule"),
        (lambda: X + 1, TypeError, "all the covariates"),
        (lambda: Y * "age", TypeError, "not a number"),
        (lambda: Y * np.ones(3), TypeError, "cannot hold a ndarray"),
        (lambda: Y / 0, ValueError, "division by zero"),
        (lambda: E(Y, given=A == 1), TypeError, "takes a variable"),
        (lambda: E(Y, given="age"), TypeError, "takes a variable"),
        (lambda: X[["age", "sex"]], TypeError, "one column"),
        (lambda: quantile(Y, 50), ValueError, "between 0 and 1"),
        (lambda: mu.at(A, A + E(A)), ValueError, "something estimated"),
        (lambda: mu.derivative(A).derivative(A), ValueError, "not supported"),
        (lambda: mu.derivative(A).at(A, A + 1), ValueError, "not supported"),
        (lambda: density(Y).at(Y, Y + 1), ValueError, "not supported"),
        (lambda: (A == "drug").at(A, 1), ValueError, "in one way"),
        (
            lambda: E(E(Y * (E(A) < A), given=A) ** 2).influence_function(),
            ValueError,
            "take it outside",
        ),
    ],
)
def test_a_malformed_expression_is_named(write, error, message):
    with pytest.raises(error, match=message):
        write()


@pytest.mark.parametrize("expression", [Y, m])
def test_setting_what_a_regression_is_not_given_warns(expression):
    with pytest.warns(SkeifWarning, match="has it in given="):
        expression.at(A, 1)
