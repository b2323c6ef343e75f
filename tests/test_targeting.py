import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from skeif.targeting import fluctuate

RNG = np.random.default_rng(0)
DIRECTIONS = np.column_stack([np.ones(300), RNG.normal(size=(300, 2))])
TARGET = RNG.binomial(1, 1 / (1 + np.exp(-DIRECTIONS[:, 1]))).astype(float)
WEIGHTS = RNG.exponential(size=300) * (RNG.random(300) < 0.8)


@pytest.mark.parametrize("bounds", [None, (0.0, 1.0)])
@pytest.mark.parametrize(
    "directions",
    [None, DIRECTIONS, DIRECTIONS * [1e-8, 1, 1e8], DIRECTIONS[:, [1, 1, 2]], 0 * DIRECTIONS],
)
@pytest.mark.parametrize(
    "start", [RNG.random(300), RNG.integers(2, size=300) * 1.0, RNG.normal(size=300)]
)
def test_the_score_equation_is_solved_from_any_start(start, directions, bounds):
    moved = fluctuate(start, np.where(WEIGHTS > 0, TARGET, np.nan), WEIGHTS, directions, bounds)
    basis = np.ones((300, 1)) if directions is None else directions
    score = basis.T @ (WEIGHTS * (TARGET - moved)) / np.maximum(np.abs(basis).sum(axis=0), 1e-300)
    assert_allclose(score, 0, atol=1e-10)
    assert bounds is None or 0 <= moved.min() <= moved.max() <= 1


def test_from_a_flat_start_the_bounded_path_is_logistic_regression_in_the_targets_units():
    model = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12)
    expected = model.fit(DIRECTIONS[:, 1:], TARGET, WEIGHTS).predict_proba(DIRECTIONS[:, 1:])[:, 1]
    moved = fluctuate(np.full(300, 15.0), 10 + 10 * TARGET, WEIGHTS, DIRECTIONS, (10.0, 20.0))
    assert_allclose(moved, 10 + 10 * expected, atol=1e-7)


def test_a_target_on_the_boundary_is_reached():
    start = RNG.random(300)
    assert (fluctuate(start, np.zeros(300), WEIGHTS, bounds=(0.0, 1.0)) == 0).all()
    separated = 1.0 * (DIRECTIONS[:, 1] > 0)
    moved = fluctuate(start, separated, np.ones(300), DIRECTIONS, (0.0, 1.0))
    assert_allclose(moved, separated, atol=1e-6)
