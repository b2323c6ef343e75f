"""Warn of an arm that some rows could hardly have had, or that a few rows carry."""

from collections.abc import Sequence

import numpy as np

from skeif.crossfit import Predictions
from skeif.data import Sample
from skeif.exceptions import CUTOFF, OverlapWarning, warn
from skeif.nuisances.arms import Arms
from skeif.nuisances.propensity import Clip, floor_for
from skeif.utils.arrays import Array, Mask, effective_size, pick

LESS_OVERLAP = (
    'These need less overlap: population="treated" or "control", PartiallyLinearEffect, and '
    "IncrementalEffect, which needs none. skeif.diagnostics.overlap shows the details."
)


def check_arms(arms: Arms, predicted: Predictions, weights: Array, advice: str) -> None:
    """Warn once, of the first arm that overlaps too little. `weights` are the rows' own."""
    sample, variable, probabilities = arms.sample, arms.variable, arms.probabilities(predicted)
    advice = f"{advice} {CUTOFF}" if arms.known is None else advice
    for code in arms.divisors:
        fitted = probabilities[code] if arms.known is None else None
        what, mask = f"{variable.name} = {variable.levels[code]!r}", variable.masks[code]
        if warn_of_overlap(sample, fitted, weights, mask, variable.masks, arms.clip, what, advice):
            break
    if arms.observed is not None:
        own = pick(arms.read(predicted, "observed"), variable.values)
        warn_if_small(sample, own, arms.observed, arms.clip, "being observed")


def warn_if_small(
    sample: Sample,
    probability: Array,
    event: Mask,
    clip: Clip,
    what: str,
    advice: str = LESS_OVERLAP,
) -> bool:
    """Warn if `event` is next to impossible for many rows, so that their outcome is a guess."""
    least = min(floor_for("auto", sample, event), 0.02 * sample.average(event))
    small = max(floor_for(clip, sample, event), least)
    share = sample.average(probability < small)
    if share <= 0.05 + 1 / np.sqrt(len(sample)):  # the allowance for noise in the fitted values
        return False
    warn(
        f"Weak overlap: {share:.0%} of rows have a probability of {what} below {small:.2g}. "
        f"There the estimate rests on extrapolation. {advice}",
        OverlapWarning,
    )
    return True


def warn_of_overlap(
    sample: Sample,
    fitted: Array | None,
    weights: Array,
    event: Mask,
    arms: Sequence[Mask],
    clip: Clip,
    what: str,
    advice: str = f"{LESS_OVERLAP} {CUTOFF}",
) -> bool:
    """Warn if the `fitted` probability of one of the `arms` is often small, or a few rows carry it."""
    if fitted is not None and warn_if_small(sample, fitted, event, clip, what, advice):
        return True
    weights = weights.compress(event & (sample.weights > 0))
    if not len(weights):
        return False
    counted = (sample.weights.compress(mask) for mask in arms)
    smallest = min(effective_size(each) for each in counted if each.any())
    size, largest = effective_size(weights), weights.max() / weights.sum()
    if size >= 0.15 * smallest and largest <= max(0.15, 15 / smallest):
        return False
    warn(
        f"Weak overlap: a few rows carry the estimate. The {len(weights)} rows with {what} count "
        f"as {size:.0f} after weighting, and one of them holds {largest:.0%} of the weight. "
        f"{advice}",
        OverlapWarning,
    )
    return True
