"""What happens to a probability before it is divided by, and when to doubt the result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.isotonic import IsotonicRegression

from skeif.data import Sample, Variable
from skeif.exceptions import OverlapWarning, warn
from skeif.utils.advice import CUTOFF
from skeif.utils.arrays import Array, Mask, effective_size

Clip = float | str | None

LESS_OVERLAP = (
    'These need less overlap: population="treated" or "control", PartiallyLinearEffect, and '
    "IncrementalEffect, which needs none. skeif.diagnostics.overlap shows the details."
)


def automatic_floor(share: Any, size: Any) -> Any:
    """A floor that shrinks as the arm grows, and scales with its share so as to spare a rare one."""
    return share * np.minimum(0.5, 6 / (np.sqrt(size) * np.log(np.maximum(size, 2))))


def floor_for(clip: Clip, sample: Sample, event: Mask, given: Mask | None = None) -> float:
    """The floor that `clip` puts on the probability of `event`, which may lie within `given`."""
    if not isinstance(clip, str):
        return float(clip or 0.0)
    size = np.count_nonzero(event if sample.sample_weight is None else event & (sample.weights > 0))
    share = sample.average(event) / (1 if given is None else sample.average(given))
    return automatic_floor(float(share), max(int(size), 1))


def inverse_weight(event: Mask, chance: Array) -> Array:
    """1{event} / probability, which is zero off the event even where the probability is zero."""
    weight = event / chance
    return weight if chance.all() else np.where(event, weight, 0.0)


def calibrated(chances: Sequence[Array], events: Sequence[Mask], weights: Array) -> list[Array]:
    """Each probability replaced by the event's rate among rows ranked alike (isotonic regression).

    A row's own event counts towards its rate. Where m rows ranked alike never have the event, they
    get half an event in m + 1, since some formulas divide by the probability of another row's arm.
    """
    rates = [
        IsotonicRegression(out_of_bounds="clip")
        .fit(chance, event.astype(float), np.array(weights))
        .predict(chance)
        for chance, event in zip(chances, events, strict=True)
    ]
    total = np.maximum(sum(rates), np.finfo(float).tiny)
    return [
        np.where(rate > 0, rate / total, 0.5 / (1 + weights[rate == 0].sum())) for rate in rates
    ]


def weighting_table(
    sample: Sample, arms: Variable, own: Array, weight: Array, clipped: Mask
) -> pd.DataFrame:
    """`weighting_`: how each row was weighted to stand for the population."""
    levels = pd.Index(list(arms.levels), name=arms.name, dtype=object)
    columns = {
        "arm": pd.Categorical.from_codes(arms.values, levels),
        "propensity": own,
        "clipped": clipped,
        "sample_weight": np.array(sample.weights),
        "weight": weight if sample.sample_weight is None else weight * sample.weights,
    }
    return pd.DataFrame(columns, index=sample.index, copy=False)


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
