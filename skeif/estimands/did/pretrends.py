"""The joint test that the cells before treatment are zero, in a form that small cohorts can bear."""

from collections import defaultdict

import numpy as np
from scipy import special

from skeif.estimands.did.cell_averages import SparseEstimate
from skeif.estimands.did.comparisons import Study
from skeif.utils.arrays import Positions

# Wald's test is kept while, at the 5% level, it would falsely reject at most this often.
WORST_LEVEL = 0.10


def pretrend_test(
    sample: Study, cells: SparseEstimate, events: SparseEstimate
) -> tuple[float, str | None]:
    """The p-value, and the name of its test. `events` holds the cells' averages by event time.

    Wald's test inverts each cohort's own covariance, which takes many units for each cell. With
    fewer, each cell and each event time gets a t test, and Šidák's rule adjusts the smallest p-value.
    Cells in which units may already react are left out.
    """
    layout = sample.layout
    position = {cell: number for number, cell in enumerate(layout.cells)}
    sizes: dict[int, float] = {}
    cohorts: dict[int, list[float]] = defaultdict(list)
    pooled: dict[int, list[list[Positions]]] = defaultdict(list)
    for comparison in layout.comparisons:
        before = [cell for cell in comparison.cells if cell.event_time < -layout.anticipation]
        for cell in before:
            if cell is before[0] or sample.panel is None:  # a panel's cells share their groups
                groups = comparison.groups(cell)
                size = _fewest(sample, groups)
            sizes[position[cell]] = size
            cohorts[cell.cohort].append(size)
            pooled[cell.event_time].append(groups)
    if not sizes:
        return np.nan, None
    if _wald_level([(len(each), min(each)) for each in cohorts.values()]) <= WORST_LEVEL:
        return cells.take(list(sizes)).joint_pvalue(), "wald"
    # These t tests allow for the groups' sizes by themselves.
    tested = cells.take(list(sizes), leverage=False)
    events = events.take(range(len(events.value)), leverage=False)
    entries = list(zip(tested.value, tested.stderr, sizes.values(), strict=True))
    if len(cohorts) > 1:  # pooled cohorts have the units, and so the power, that each one lacks
        for time, value, stderr in zip(events.labels, events.value, events.stderr, strict=True):
            if time in pooled:
                joined = map(np.concatenate, zip(*pooled[time], strict=True))
                groups = [np.flatnonzero(np.bincount(rows)) for rows in joined]
                entries.append((value, stderr, _fewest(sample, groups)))
    pvalues = [_t_test(value / error, n) for value, error, n in entries if n > 1.5 and error > 0]
    return (1 - (1 - min(pvalues)) ** len(pvalues), "max_t") if pvalues else (np.nan, None)


def _fewest(sample: Study, groups: list[Positions]) -> float:
    """The effective number of independent units in the smallest of the groups."""
    return min(map(sample.design.effective_units, groups))


def _wald_level(cohorts: list[tuple[int, float]]) -> float:
    """About how often Wald's test rejects at 5%. Each cohort adds kn / (n − k − 2) to its mean."""
    if any(n <= k + 2 for k, n in cohorts):  # k cells from n units
        return 1.0
    degrees, mean = sum(k for k, _ in cohorts), sum(k * n / (n - k - 2) for k, n in cohorts)
    return float(special.chdtrc(degrees, special.chdtri(degrees, 0.05) * degrees / mean))


def _t_test(statistic: float, size: float) -> float:
    return float(2 * special.stdtr(size - 1, -abs(statistic) * np.sqrt(1 - 1 / size)))
