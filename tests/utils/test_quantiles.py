import numpy as np
from numpy.testing import assert_allclose

from skeif.nuisances.names import quantiles_for_names
from skeif.utils.quantiles import quantiles

RNG = np.random.default_rng(0)
LEVELS = np.linspace(0, 1, 23)


def test_quantiles_of_distinct_values_are_hazens():
    values = RNG.normal(size=40)
    expected = np.quantile(values, LEVELS, method="hazen")
    assert_allclose(quantiles(values, np.full(40, 0.3), LEVELS), expected)


def test_quantiles_count_a_weight_as_repeats():
    values, counts = RNG.normal(size=60).round(1), RNG.integers(4, size=60)
    repeated = values.repeat(counts)
    expected = quantiles(repeated, np.ones(len(repeated)), LEVELS)
    assert_allclose(quantiles(values, counts / 7, LEVELS), expected, atol=1e-12)


def test_the_quantiles_in_column_names_differ_only_by_rounding():
    values, weights = RNG.normal(size=200).round(1), RNG.integers(4, size=200) / 7
    expected = quantiles(values, weights, LEVELS)
    assert_allclose(quantiles_for_names(values, weights, LEVELS), expected, atol=1e-12)
