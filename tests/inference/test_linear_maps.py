"""weights @ result, and result.sum()."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skeif import ConditionalMean, Estimate, Mean

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(1, size=(90, 3)), columns=["low", "middle", "high"])
SITE = np.arange(90) % 15
MATRIX = np.array([[1, -1, 0], [0.2, 0.3, 0.5]])


def mean(values):
    return Mean().fit(TABLE, np.asarray(values), clusters=SITE).result_


MEANS = Estimate.stack({name: mean(TABLE[name]) for name in TABLE})


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csr_array, np.asmatrix])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_map_of_means_is_the_mean_of_the_map(form):
    expected = [mean(TABLE.to_numpy() @ row).conf_int() for row in MATRIX]
    assert_allclose((form(MATRIX) @ MEANS).conf_int(), expected)
    assert_allclose((MEANS @ form(MATRIX.T)).conf_int(), expected)


def test_one_row_of_weights_gives_a_number():
    assert (MATRIX[1] @ MEANS).labels is None
    assert_allclose((MATRIX[1] @ MEANS).conf_int(), mean(TABLE @ MATRIX[1]).conf_int())
    assert_allclose(MEANS.sum().conf_int(), mean(TABLE.sum(axis=1)).conf_int())


def test_pandas_weights_are_matched_by_label():
    weights = pd.DataFrame({"high": [1, 2], "low": [-1, 0]}, index=["gap", "twice"])
    expected = [mean(TABLE.high - TABLE.low).conf_int(), mean(2 * TABLE.high).conf_int()]
    assert (MEANS @ weights.T).labels == ["gap", "twice"]
    assert_allclose((MEANS @ weights.T).conf_int(), expected)
    assert_allclose((MEANS @ weights.loc["gap"]).conf_int(), expected[0])
    for on_left in (weights, weights.loc["gap"]):
        with pytest.raises(TypeError, match=r"result @ weights\.T"):
            on_left @ MEANS
    assert len(pd.Series([MEANS, MEANS])) == 2


def test_estimated_weights_add_their_own_noise():
    y, group = TABLE.low, np.arange(90) % 4 % 3
    means = ConditionalMean().fit(TABLE, y, group, clusters=SITE).result_
    shares = Estimate.stack({level: mean(group == level) for level in (2, 0, 1)})
    assert_allclose((shares @ means).influence, y - y.mean(), atol=1e-12)


def test_contrasts_and_sums_of_effects_are_tested_against_zero():
    assert_allclose((MATRIX @ MEANS).null, [0, np.nan])
    assert_allclose((MATRIX @ MEANS.against(0)).null, [0, 0])
    assert np.isnan(MEANS.sum().null)
    assert (MEANS @ MEANS.against(0)).null == 0


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 2], r"shape \(2,\), but the estimate has 3"),
        (2, "has 3 entries"),
        ([1, np.nan, 1], "missing"),
        ({"low": 1}, "pandas.Series"),
        (pd.Series([1, 2, 3]), "no label 0.*to_numpy"),
        (pd.Series([1, 2], ["low", "low"]), "twice"),
        (MEANS["low"], "single number"),
    ],
)
def test_refusals(weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MEANS @ weights
