"""An estimate whose influence is made on demand answers as one that holds it all."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skeif.design.sampling import Design
from skeif.estimands.did import cell_averages
from skeif.inference import Estimate

N = 300
DESIGNS = {
    "plain": (None, np.ones(N)),
    "one heavy row": (None, np.append(60.0, np.ones(N - 1))),
    "weightless rows": (None, 1.0 * (np.arange(N) % 7 > 0)),
    "uneven clusters": (np.sqrt(np.arange(N) / 3).astype(int) * (np.arange(N) % 2), np.ones(N)),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_it_agrees_with_the_whole_matrix(design, monkeypatch):
    monkeypatch.setattr(cell_averages, "AT_ONCE", 2 * N)
    (clusters, weights), rng = DESIGNS[design], np.random.default_rng(0)
    basis = rng.exponential(size=(6, N)) * (np.arange(N) // 50 == np.arange(6)[:, None]) * weights
    jacobian = rng.normal(size=(5, 6)) * (rng.random((5, 6)) < 0.5) + np.eye(5, 6)
    rows, value, labels = (
        Design(N, clusters=clusters).weighted(weights),
        rng.normal(size=5) / 20,
        list("abcde"),
    )
    whole = Estimate(value, (jacobian @ basis).T, labels, rows=rows, null=0)
    parts = map(sparse.csr_array, (jacobian, basis))
    lazy = pickle.loads(pickle.dumps(cell_averages.SparseEstimate(value, labels, *parts, rows)))

    assert_allclose(lazy.summary(joint=True), whole.summary(joint=True))
    assert_allclose(lazy.covariance, whole.covariance, atol=1e-15)
    assert_allclose(lazy["d"].summary(), whole["d"].summary())
    assert lazy.take([3, 1]).joint_pvalue() == pytest.approx(whole[["d", "b"]].joint_pvalue())
    assert "_influence" not in vars(lazy)
    assert_allclose(lazy.influence, whole.influence, atol=1e-12)
    assert_allclose((2 * lazy).sum().summary(), (2 * whole).sum().summary())
