"""Whether the arms are as large as a known propensity implies: the check for a sample ratio mismatch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from skeif.data.sample import Sample
from skeif.design.scheme import sums_by
from skeif.exceptions import warn
from skeif.inference.display import pvalue_text
from skeif.utils.arrays import Array, Mask, Positions

MISMATCH = 0.001
MANY_EXPECTED = (
    100  # units in the smallest arm, from which Pearson's test holds that far in its tail
)


@dataclass(frozen=True, eq=False, repr=False)
class SampleRatio:
    """What `sample_ratio` returns.

    Attributes
    ----------
    counts : DataFrame
        For each arm, the units `observed` and `expected`. Any weights are scaled to mean 1.
    pvalue : float
        The probability that the design gives counts so far from those expected.
    unit : {"row", "cluster"}
        What was counted: clusters if each lies in one arm, and otherwise rows.
    mismatch : bool
        Whether the p-value is below 0.001, at which `fit` warns.
    """

    counts: pd.DataFrame
    pvalue: float
    unit: str

    @property
    def mismatch(self) -> bool:
        return self.pvalue < MISMATCH

    def __repr__(self) -> str:
        verdict = "do not match" if self.mismatch else "match"
        heading = (
            f"The arms' {self.unit}s {verdict} the design (p-value {pvalue_text(self.pvalue)})"
        )
        return f"{heading}\n{self.counts.round(1)}"


def sample_ratios(sample: Sample) -> dict[str, SampleRatio]:
    """The check of each role whose probabilities are known, made once for a fit."""

    def check() -> dict[str, SampleRatio]:
        return {role: compare_counts(sample, role) for role in sample.probabilities}

    inputs = [*sample.probabilities.values(), sample.sample_weight, sample.design.ways]
    return sample.chosen_in_fit("sample ratios", lambda: sample.shared.once("split", inputs, check))


def warn_of_mismatch(sample: Sample) -> None:
    if not sample.probabilities:  # an estimand may yet read them by itself
        return
    for role, found in sample_ratios(sample).items():
        if not found.mismatch:
            continue
        arms, (observed, expected) = sample[role], (found.counts / found.counts.sum()).to_numpy().T
        code = max(arms.others, key=lambda a: abs(observed[a] - expected[a]) / expected[a] ** 0.5)
        units = "weighted " * (sample.sample_weight is not None) + found.unit
        warn(
            f"Sample ratio mismatch: the known propensity gives {arms.name} = {arms.levels[code]!r} "
            f"a probability of {expected[code]:.2%} on average, but {observed[code]:.2%} of the "
            f"{units}s have it, which the design cannot explain (p-value "
            f"{pvalue_text(found.pvalue)}). If one arm lost rows, the estimate may be biased: check "
            "the logging and any filter. If groups of rows were assigned together, pass clusters=. "
            "One number or column is the probability of the level that is not the reference; a "
            "mapping from level to probability leaves no doubt."
        )


def compare_counts(sample: Sample, role: str) -> SampleRatio:
    """The counts of a role's levels against their known probabilities."""
    # Either of two ways of clustering may be the one that was randomised.
    ways: Sequence[Positions | None] = sample.design.ways or [None]
    return max((_compare(sample, role, way) for way in ways), key=lambda each: each.pvalue)


def _compare(sample: Sample, role: str, clusters: Positions | None) -> SampleRatio:
    variable, counted = sample[role], sample.design.counted
    rows = slice(None) if counted is None else counted
    codes, weights = variable.values[rows], sample.weights[rows]
    chances = [np.broadcast_to(each, len(sample))[rows] for each in sample.probabilities[role]]
    unit = "row"
    if clusters is not None:
        clusters = clusters[rows]
        sizes = np.bincount(clusters)
        member = np.zeros(len(sizes), np.intp)
        member[clusters] = np.arange(len(clusters))
        if all(np.array_equal(each, each[member[clusters]]) for each in (codes, *chances)):
            weights = np.bincount(clusters, weights)[sizes > 0] / sizes[sizes > 0]
            codes, *chances = (each[member[sizes > 0]] for each in (codes, *chances))
            unit, clusters = "cluster", None
    weighted = bool(np.ptp(weights) > 1e-9 * weights.max())
    weights = weights / weights.mean() if weighted else np.ones(len(weights))
    observed = np.bincount(codes, weights, len(chances))
    expected = np.array([weights @ each for each in chances])

    # Replicate weights stand for clusters that the table does not name.
    replicated = sample.design.scheme is not None and not sample.design.ways
    if not (weighted or replicated) and clusters is None and expected.min() >= MANY_EXPECTED:
        pvalue = _pearson(observed - expected, chances)
    else:
        variances = [_variance(codes == a, p, weights, clusters) for a, p in enumerate(chances)]
        if replicated:
            pairs = zip(variable.masks, sample.probabilities[role], strict=True)
            by_design = [(len(codes) * sample.mean(mask - p).stderr) ** 2 for mask, p in pairs]
            variances = list(np.maximum(variances, by_design))
        pvalue = _binomial(observed, expected, np.array(variances))
    index = pd.Index(list(variable.levels), name=variable.name, tupleize_cols=False)
    counts = {"observed": observed if weighted else observed.astype(int), "expected": expected}
    return SampleRatio(pd.DataFrame(counts, index=index), pvalue, unit)


def _pearson(excess: Array, chances: Sequence[Array]) -> float:
    """Pearson's test, with the covariance that the counts have if each unit has its own chances."""
    free = chances[1:]
    covariance = np.diag([p.sum() for p in free]) - [[p @ q for p in free] for q in free]
    return float(special.chdtrc(len(free), excess[1:] @ np.linalg.solve(covariance, excess[1:])))


def _variance(inside: Mask, chance: Array, weights: Array, clusters: Positions | None) -> float:
    """That of one arm's weighted count, erring high where the design leaves it open."""
    spreads, errors = weights * np.sqrt(chance * (1 - chance)), weights * (inside - chance)
    variance = spreads @ spreads
    if np.ptp(weights):  # they may depend on the arm, as when only some controls were kept
        variance = max(variance, errors @ errors)
    if clusters is not None:
        # Parts of a cluster may have been assigned together. All of it at once is the worst case.
        totals = sums_by(clusters, np.column_stack([errors, spreads]))
        variance = max(variance, np.square(totals).sum(axis=0).min())
    return float(variance)


def _binomial(observed: Array, expected: Array, variances: Array) -> float:
    """Each arm's exact test, at the number of trials that has its variance, with Bonferroni's bound."""
    total = expected.sum()
    share, trials = expected / total, expected * (total - expected) / variances
    hits = np.clip(observed / total, 1e-12, 1 - 1e-12) * trials
    above = special.betainc(hits, trials - hits + 1, share)
    below = special.betainc(trials - hits, hits + 1, 1 - share)
    tests = len(share) if len(share) > 2 else 1
    return float(min(2 * tests * np.minimum(above, below).min(), 1))
