"""The means of arms and other groups, which know how few units or how few events they rest on."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from skeif.data import Sample
from skeif.design.leverage import GroupMeans
from skeif.inference import Estimate
from skeif.inference.estimate import with_sources
from skeif.inference.limits import PROBABILITY
from skeif.inference.risks import MOST_SKEWNESS, Risk, are_few
from skeif.inference.sequential import UnseenTails
from skeif.inference.sources import Sources
from skeif.nuisances.arms import Arms
from skeif.nuisances.least_squares import arm_errors
from skeif.utils.arrays import Array, Mask, binary_limits, effective_size, is_constant, pick

Values = tuple[float, float] | None


def arm_means(
    arms: Arms, regressions: Sequence[Array], weights: Sequence[Array], fixed: bool = False
) -> list[Estimate]:
    """The mean of each reported arm in the population, from μ_a and the arms' weights.

    If the covariates are `fixed`, it stands for μ_a's mean over the rows in hand: only Y is random.
    """
    sample, y, member = arms.sample, arms.y, arms.members
    codes = range(len(weights)) if arms.reported is None else arms.reported
    share = 1.0 if arms.population is None else sample.mean(member)
    errors, limits, means = arm_errors(arms, regressions, weights), two_outcomes(sample), []
    tails = None if limits else _unseen_tails(arms, regressions, weights)
    for code in codes:
        weight = weights[code]
        mu = arms.targeted(regressions[code], weight)  # only TMLE moves it
        mean = sample.mean(weight * (y - mu) + member * mu) / share
        if fixed:
            mean = (sample.mean(weight * (y - mu)) / sample.average(member)).with_value(mean.value)
        if errors:
            mean += sample.mean(errors[code] / sample.average(member)).with_value(0.0)
        if tails:
            mean = with_sources(mean, {tails: np.eye(len(weights))[code]})
        means.append(mean.within(limits))
    return of_groups(sample, means, [weights[code] for code in codes])


def _unseen_tails(
    arms: Arms, regressions: Sequence[Array], weights: Sequence[Array]
) -> UnseenTails | None:
    """What sequential intervals need, if some arm is too small for the skewness of the residuals."""
    sample = arms.sample
    residual = arms.y - pick(list(regressions), arms.variable.values)
    counted = sample.weights if arms.observed is None else sample.weights * arms.observed
    squares, total = residual * residual, counted.sum()
    variance = np.einsum("i,i", counted, squares) / total
    skewness = np.einsum("i,i,i", counted, squares, residual) / total / variance**1.5
    fewest = sample.design.n_units * min(each.mean() for each in arms.variable.masks)
    if not skewness**2 > MOST_SKEWNESS**2 * fewest:
        return None
    shares = (
        each * sample.weights / (len(sample) * sample.average(arms.members)) for each in weights
    )
    return UnseenTails(np.array([each**2 @ (variance - squares) for each in shares]))


def of_groups(
    sample: Sample,
    means: Sequence[Estimate],
    weights: Sequence[Array],
    target: Array | None = None,
    values: Values = None,
) -> list[Estimate]:
    """Each mean, as that of the rows with one of the `weights`, which multiply the sample's own.

    They are means of the outcome, or else of a `target`, which may have two `values`.
    """
    found = group_sources(sample, means.__getitem__, weights, target, values)
    return [with_sources(*each) for each in zip(means, found, strict=True)]


def group_sources(
    sample: Sample,
    mean: Callable[[int], Estimate],
    weights: Sequence[Array],
    target: Array | None = None,
    values: Values = None,
) -> list[Sources]:
    """The sources of those means. `mean(position)` is called only if some group has few events."""
    if target is None:
        target, values = sample.y, two_outcomes(sample)
    found: list[Sources] = [{} for _ in weights]
    # Among plain rows, a risk's variance follows from its value and needs no degrees of freedom.
    if (values is None or sample.clusters is not None) and not weights[0].all():
        groups = [[np.flatnonzero(each)] for each in weights]
        if leverage := GroupMeans.of(sample.design, groups, np.arange(len(weights))):
            found = [{leverage: own} for own in np.eye(len(weights))]
    if values is None:
        return found
    risks = risk_sources(
        sample, lambda j: with_sources(mean(j), found[j]), weights, target == values[1], values
    )
    return [{**own, **risk} for own, risk in zip(found, risks, strict=True)]


def of_all(
    sample: Sample,
    mean: Estimate,
    target: Array | None = None,
    values: Values = None,
) -> Estimate:
    """The same for a mean of all rows."""
    return of_groups(sample, [mean], [np.broadcast_to(True, len(sample))], target, values)[0]


def two_outcomes(sample: Sample) -> Values:
    """The values of a binary outcome. One that is always 0 or always 1 is taken for an event."""
    y = sample.y if sample.sample_weight is None else sample.y[sample.weights > 0]
    if (values := binary_limits(y)) or not is_constant(y := y[y == y], None):
        return values
    return (0.0, 1.0) if y[0] in (0, 1) else None


def risk_sources(
    sample: Sample,
    mean: Callable[[int], Estimate],
    weights: Sequence[Array],
    events: Mask,
    values: tuple[float, float] = PROBABILITY,
    below: float = np.inf,
) -> list[Sources]:
    """Those of the groups' risks, if in some group few rows have `events` or lack them.

    That group's count must also be `below` a number.
    """
    design, (lower, upper) = sample.design, values
    masks = [w != 0 if design.counted is None else (w != 0) & design.counted for w in weights]
    counts = [[int(np.count_nonzero(m & each)) for each in (events, ~events)] for m in masks]
    # A survey keeps its own standard interval, unless that would be a single point.
    below = 1 if design.scheme else below
    few = [sum(each) > 0 and min(each) < below and are_few(*sorted(each)) for each in counts]
    found: list[Sources] = [{} for _ in weights]
    excess = 1.0 if design.clusters is not None else design.n_units / (design.n_units - 1)
    for j, mask in enumerate(masks if any(few) else ()):
        estimate, unit = mean(j), upper - lower
        if mask.any() and np.isfinite([estimate.value, stderr := estimate.stderr]).all():
            value, size = (
                estimate.value - lower,
                effective_size((sample.weights * weights[j])[mask]),
            )
            risk = Risk.of(value / unit, stderr / unit, size, min(counts[j]), excess)
            found[j] = {replace(risk, few=few[j]): np.array([unit])}
    return found
