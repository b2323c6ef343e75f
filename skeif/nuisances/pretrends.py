"""The joint test that the cells before treatment are zero, in a form that small cohorts can bear."""

from collections import defaultdict

import numpy as np
from scipy import special

from skeif.inference import Estimate
from skeif.nuisances.comparisons import Study
from skeif.utils.arrays import Mask, effective_size

# Wald's test is kept while, at the 5% level, it would falsely reject at most this often.
WORST_LEVEL = 0.10


def pretrend_test(sample: Study, cells: Estimate, events: Estimate) -> tuple[float, str | None]:
    """The p-value, and the name of its test. `events` holds the cells' averages by event time.

    Wald's test inverts each cohort's own covariance, which takes many units for each cell. With
    fewer, each cell and each event time gets a t test, and Šidák's rule adjusts the smallest p-value.
    """
    labels = dict(zip(sample.design.cells, cells.labels, strict=True))
    sizes: dict[object, float] = {}
    cohorts: dict[int, list[float]] = defaultdict(list)
    pooled: dict[int, list[Mask]] = {}
    for comparison in sample.design.comparisons:
        for cell in (each for each in comparison.cells if each.event_time < 0):
            groups = comparison.groups(cell)
            sizes[labels[cell]] = _fewest(sample, groups)
            cohorts[cell.cohort].append(sizes[labels[cell]])
            so_far = pooled.get(cell.event_time, groups)
            pooled[cell.event_time] = [a | b for a, b in zip(so_far, groups, strict=True)]
    if not sizes:
        return np.nan, None
    if _wald_level([(len(each), min(each)) for each in cohorts.values()]) <= WORST_LEVEL:
        return cells[list(sizes)].joint_pvalue(), "wald"
    entries = [(cells[label], size) for label, size in sizes.items()]
    if len(cohorts) > 1:  # pooled cohorts have the units, and so the power, that each one lacks
        entries += [(events[time], _fewest(sample, groups)) for time, groups in pooled.items()]
    pvalues = [_t_test(each, size) for each, size in entries if size > 1.5 and each.stderr > 0]
    return (1 - (1 - min(pvalues)) ** len(pvalues), "max_t") if pvalues else (np.nan, None)


def _fewest(sample: Study, groups: list[Mask]) -> float:
    """The effective number of independent units in the smallest of the groups."""
    weights, clusters = sample.weights, sample.clusters
    return min(
        effective_size(weights[rows], None if clusters is None else clusters[rows])
        for rows in groups
    )


def _wald_level(cohorts: list[tuple[int, float]]) -> float:
    """About how often Wald's test rejects at 5%. Each cohort adds kn / (n − k − 2) to its mean."""
    if any(n <= k + 2 for k, n in cohorts):  # k cells from n units
        return 1.0
    degrees, mean = sum(k for k, _ in cohorts), sum(k * n / (n - k - 2) for k, n in cohorts)
    return float(special.chdtrc(degrees, special.chdtri(degrees, 0.05) * degrees / mean))


def _t_test(estimate: Estimate, size: float) -> float:
    statistic = abs(estimate.value) / estimate.stderr * np.sqrt(1 - 1 / size)
    return float(2 * special.stdtr(size - 1, -statistic))
