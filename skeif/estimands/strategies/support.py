"""Whether the data hold enough units that were treated as each strategy says."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skeif.checks.overlap import ends_abruptly
from skeif.estimands.strategies.periods import Period
from skeif.estimands.strategies.plans import Assignment
from skeif.estimands.strategies.stages import Stages
from skeif.exceptions import OverlapWarning, warn
from skeif.utils.arrays import Array, effective_size

FEW_FOLLOWERS = 20  # in effective size: below it, the standard error is itself a guess
FEW_CLUSTERS = 10
UNLIKELY = 0.02  # of the usual probability of following through a period
# Shares of the population: for which a stage is impossible, unlikely, and that no follower stands for.
MOST_IMPOSSIBLE, MOST_UNLIKELY, MOST_UNREPRESENTED = 0.02, 0.05, 0.25
MOST_BEYOND_TAIL, MOST_LEVELLED = 0.1, 0.25


def warn_of_support(strategies: Sequence[Stages]) -> None:
    """Warn once, with the first period in which each strategy lacks support."""
    found = [
        f"The support of the strategy {stages.strategy!r} runs out in period {text}."
        for stages in strategies
        if (text := _shortfall(stages))
    ]
    if found:
        warn(
            f"Weak overlap. {' '.join(found)} From there the estimate rests on extrapolation by the "
            "outcome model, and its interval may be too narrow. Use fewer periods, or strategies "
            "closer to what was done. skeif.diagnostics.overlap shows the details.",
            OverlapWarning,
        )


def _shortfall(stages: Stages) -> str | None:
    """The first period without support, and the reason."""
    sample, impossible, unlikely = stages.sample, 0.0, 0.0
    before: Array = np.array(sample.weights)
    for t, weight in enumerate(stages.weights()):
        period = stages.periods[t // stages.per_period]
        follows, probability, at_risk = stages.follows[t], stages.support[t], stages.at_risk[t]
        own = weight[at_risk & (weight > 0)]
        size = effective_size(own) if len(own) else 0.0
        # Where most have had their event, few followers are needed for the rest.
        needed = FEW_FOLLOWERS * (1 - sample.average(follows & ~at_risk))
        if cause := _beyond_doses(period, period.steps[stages.strategy]):
            return f"{period.text}: {cause}"
        if not len(own):
            return f"{period.text}: no unit has followed it that far"
        if size < needed:
            return (
                f"{period.text}: {len(own)} unit(s) have followed it that far, and they count as "
                f"{size:.0f} after weighting"
            )
        if sample.design.unit == "cluster":
            held, count = sample.design.n_units_among(weight > 0), sample.design.n_units
            if held < max(min(FEW_CLUSTERS, count / 3), 2):
                return f"{period.text}: its followers lie in only {held} of the {count} clusters"
        facing = before * at_risk / before.sum()
        usual = facing @ follows / facing.sum()
        impossible += facing @ (probability == 0)
        unlikely += facing @ (probability < UNLIKELY * usual)
        if impossible > MOST_IMPOSSIBLE or unlikely > MOST_UNLIKELY + 1 / np.sqrt(len(sample)):
            return (
                f"{period.text}: by then it asks of {min(unlikely, 1):.0%} of the units what next to "
                "none with their history did"
            )
        represented = sample.mean(weight / np.where(weight > 0, sample.weights, 1))
        if represented.value + 3 * represented.stderr < 1 - MOST_UNREPRESENTED:
            return (
                f"{period.text}: after weighting, its followers stand for only "
                f"{represented.value:.0%} of the units"
            )
        before = weight
    return None


def _beyond_doses(period: Period, step: Assignment) -> str | None:
    """How a modification gives doses that no unit had in the period, if it does for many."""
    if (dose := period.dose) is None or step.kind != "modified":
        return None
    weights = period.sample.weights * period.at_risk
    seen, weights = dose.values[weights > 0], weights / weights.mean()
    among = replace(period.sample, design=period.sample.design.weighted(weights))
    discrete = bool(period.arms.variable.levels)
    for side, word in ((1, "above the highest"), (-1, "below the lowest")):
        limit = side * np.max(side * seen)
        outside = among.average(side * (step.given - limit) > 1e-9 * np.ptp(seen))
        # Any change takes a few units past the last one in a thin tail. Past a hard limit, few are many.
        if outside > max(MOST_BEYOND_TAIL, 2 / np.sqrt(len(seen))) or (
            outside > MOST_IMPOSSIBLE and (discrete or ends_abruptly(among, dose, side))
        ):
            return (
                f"it takes {outside:.0%} of the units outside the observed range, {word} "
                f"{dose.name} of {limit:.4g}"
            )
    if discrete and (unseen := among.average(~np.isin(step.given, seen))) > MOST_IMPOSSIBLE:
        return f"it gives {unseen:.0%} of the units a {dose.name} between the values that occur"
    if step.levelled is not None:
        values, counts = np.unique(seen, return_counts=True)
        exact = among.average(step.levelled & ~np.isin(step.given, values[counts >= FEW_FOLLOWERS]))
        if exact > MOST_LEVELLED:
            return (
                f"it gives {exact:.0%} of the units an exact {dose.name} whatever their own, and next "
                "to no unit has that value"
            )
    return None
