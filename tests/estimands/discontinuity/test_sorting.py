"""The densities at the cutoff, and their test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skeif import RegressionDiscontinuity
from skeif.estimands.discontinuity import sorting
from skeif.exceptions import SkeifWarning


def fit(score, **design):
    y = np.random.default_rng(1).normal(size=len(score))
    return RegressionDiscontinuity().fit(None, y, running=score, **design)


@pytest.mark.parametrize("digits", [10, 1])
def test_a_density_is_the_slope_of_a_cubic_through_the_distribution_function(digits, monkeypatch):
    monkeypatch.setattr(sorting, "_choose_width", lambda _: 1.5)
    rng = np.random.default_rng(0)
    score, weights = rng.normal(0.3, size=1500).round(digits), rng.uniform(1, 3, 1500)
    distribution = (1 + np.sign(score[:, None] - score)) / 2 @ weights / weights.sum()
    roots = np.sqrt(weights * np.clip(1 - np.abs(score) / 1.5, 0, 1))
    slopes = [
        np.polyfit(score[side], distribution[side], 3, w=roots[side])[-2]
        for side in (score < 0, score >= 0)
    ]
    assert_allclose(fit(score, sample_weight=weights).densities_.value, slopes)


def test_sorting_is_found_and_weights_can_undo_it():
    rng = np.random.default_rng(0)
    score = rng.uniform(-1, 1, 30_000)
    score = score[(score >= 0) | (rng.uniform(size=len(score)) < 0.5)]
    with pytest.warns(SkeifWarning, match="The density of running jumps at the cutoff"):
        found = fit(score)
    assert found.density_pvalue_ < 1e-4
    assert_allclose(found.densities_.value, [1 / 3, 2 / 3], rtol=0.2)
    assert fit(score, sample_weight=1 + (score < 0)).density_pvalue_ > 0.01


def test_a_heap_exactly_at_the_cutoff_is_found():
    score = np.random.default_rng(0).integers(-50, 50, 20_000)
    with pytest.warns(SkeifWarning, match="running = 0, the nearest value at or above the cutoff"):
        fit(np.where(score == -1, 0, score))


def test_copies_in_one_cluster_are_no_evidence():
    score, rows = np.random.default_rng(0).normal(size=1000), np.repeat(np.arange(1000), 5)
    once, copied = fit(score).densities_, fit(score[rows], clusters=rows).densities_
    assert_allclose([copied.value, copied.stderr], [once.value, once.stderr], rtol=1e-2)
