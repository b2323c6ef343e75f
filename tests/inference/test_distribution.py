import numpy as np

from skeif.inference.quantiles import Distribution
from skeif.utils.arrays import effective_size


def test_weights_too_large_to_square_have_the_effective_size_of_small_ones():
    assert effective_size(np.array([1e200, 1e200, 0])) == 2


def test_the_search_for_a_slope_ends_at_a_level_that_is_not_a_number():
    assert np.isnan(Distribution(np.arange(5.0), np.ones(5)).sparsity(np.nan))
