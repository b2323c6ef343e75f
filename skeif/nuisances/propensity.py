"""What happens to a probability before it is divided by."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.isotonic import IsotonicRegression

from skeif.data import Sample, Variable
from skeif.utils.arrays import Array, Mask

Clip = float | str | None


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
