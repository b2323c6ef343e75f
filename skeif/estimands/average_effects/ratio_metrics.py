"""Ratio metrics, such as clicks per view: in each arm, E[Y(a)] / E[D(a)] for a denominator D."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skeif.crossfit import Features, Nuisance, Predictions
from skeif.data import Role
from skeif.data.cluster_sizes import size_factors
from skeif.inference import Estimate
from skeif.nuisances.arms import Arms
from skeif.nuisances.group_means import arm_means
from skeif.utils.arrays import Array

DENOMINATOR = {"denominator": Role("number", required=False, may_be_constant=True)}


def denominator_regressions(arms: Arms, learner: Any) -> list[Nuisance]:
    """E[D | A = a, X], from the rows that the outcome is learned from. None without a denominator."""
    sample = arms.sample
    if "denominator" not in sample:
        return []
    if arms.method == "tmle" and _size_factors(arms) is not None:
        raise ValueError(
            'method="tmle" has no ratio metric for randomised clusters of unequal size. Use '
            'method="one_step", or sum the table to one row for each cluster.'
        )
    target, features = sample["denominator"].values, Features(sample.X)
    return arms.regressions(Nuisance("denominator", learner, target, features, rows=arms.observed))


def metric_by_arm(
    arms: Arms, predicted: Predictions, weights: Sequence[Array], fixed: bool
) -> tuple[list[Estimate], list[float]]:
    """Each reported arm's mean, or its ratio metric if there is a denominator; and their plug-ins."""
    sample, regressions = arms.sample, arms.read(predicted)
    if "denominator" not in sample:
        return arm_means(arms, regressions, weights, fixed), _plug_ins(arms, regressions)
    below = replace(arms, sample=replace(sample, outcome=sample["denominator"]))
    parts = [regressions, arms.read(predicted, "denominator")]
    if (factors := _size_factors(arms)) is not None:
        parts = [[mu * by for mu, by in zip(each, factors, strict=True)] for each in parts]
    tops, bottoms = (
        arm_means(each, part, weights, fixed)
        for each, part in zip((arms, below), parts, strict=True)
    )
    if (least := min(each.value for each in bottoms)) <= 0:
        raise ValueError(
            f"The denominator {sample['denominator'].name} has a mean of {least:.4g} in one arm, "
            "and a ratio metric needs a positive one. Estimate the effect on each part by itself."
        )
    ratios = [y.within(None) / d.within(None) for y, d in zip(tops, bottoms, strict=True)]
    return ratios, list(np.divide(_plug_ins(arms, parts[0]), _plug_ins(arms, parts[1])))


def _plug_ins(arms: Arms, regressions: Sequence[Array]) -> list[float]:
    sample, codes = arms.sample, range(len(regressions)) if arms.reported is None else arms.reported
    if arms.population is None:
        return [sample.average(regressions[a]) for a in codes]
    share = sample.average(arms.members)
    return [sample.average(arms.members * regressions[a]) / share for a in codes]


def _size_factors(arms: Arms) -> list[Array] | None:
    return None if arms.known is None else size_factors(arms.sample.design, arms.variable)
