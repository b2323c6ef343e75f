"""Each row of the benchmark whose two estimators are the same gives one estimate."""

import pytest

pytest.importorskip("doubleml", "0.11.4")

from benchmarks.doubleml.measures import LINEAR, agreement
from benchmarks.doubleml.rows import ROWS


@pytest.mark.parametrize("row", [row for row in ROWS if not row.differs], ids=lambda row: row.name)
def test_the_estimates_are_equal(row):
    assert agreement(row, LINEAR, n=600)["gap"] < 1e-6
