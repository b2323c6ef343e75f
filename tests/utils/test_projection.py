"""The projection against least squares on dummies, for every way of linking the groups."""

import numpy as np
import pytest

from skeif.utils import projection
from skeif.utils.projection import Projection


def effects_of(shape, levels, rows):
    rng = np.random.default_rng(0)
    first, other = rng.integers(levels, size=(2, rows))
    near, nearer = first + rng.integers(2, size=(2, rows))
    return {
        "chain": [first, near],
        "crossed": [first, other],
        "three in a chain": [first, near, nearer],
        "a chain and years": [first, near, other % 7],
        "a core and a chain": [first, np.where(first < levels // 2, other // 2 + 1, near)],
        "islands": [first, first // 5 * 3 + other % 3],
        "nested": [first, first // 2],
    }[shape]


SHAPES = [
    "a core and a chain",
    "chain",
    "crossed",
    "three in a chain",
    "a chain and years",
    "islands",
    "nested",
]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("passes", [0, 10**6], ids=["iterated", "factored"])
def test_it_equals_weighted_least_squares_on_dummies(shape, passes, monkeypatch):
    monkeypatch.setattr(projection, "PASSES", passes)
    effects, rng = effects_of(shape, 60, 600), np.random.default_rng(1)
    values, weights = rng.normal(size=600), rng.uniform(0.1, 3, 600) * (rng.random(600) < 0.8)
    design = np.hstack([np.eye(each.max() + 1)[each] for each in effects])
    root = np.sqrt(weights)
    expected = values - design @ np.linalg.lstsq(design * root[:, None], values * root, 1e-10)[0]
    found = Projection(effects, weights).residual(values)
    np.testing.assert_allclose(found[weights > 0], expected[weights > 0], atol=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_nothing_is_left_of_the_levels_of_thousands_of_groups(shape):
    effects = effects_of(shape, 5000, 100_000)
    levels = sum(each / 5000 + np.sin(each) for each in effects)
    assert np.abs(Projection(effects, None).residual(levels)).max() < 1e-11
