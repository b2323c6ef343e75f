"""The nuisances' losses, and the score that model selection maximises."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from skeif.crossfit.engine import Models
from skeif.crossfit.fitted import Block, Model
from skeif.crossfit.large.answers import read_outputs
from skeif.crossfit.nuisance import Loss, Nuisance, Outputs, Predictions
from skeif.crossfit.training import naming
from skeif.data import Sample
from skeif.utils.arrays import is_constant


class Measured(NamedTuple):
    """A loss, and its share of the score: zero where the target is nested or constant."""

    loss: float
    score: float


def columns_read(loss: Loss, nuisance: Nuisance) -> list[str]:
    """The outputs that a loss compares with the target, found by trying it on one row."""
    if nuisance.target is None or loss.scale is not None:
        return []
    asked: dict[str, np.ndarray] = defaultdict(lambda: np.full(1, 0.5))
    try:
        if np.shape(loss.pointwise(asked, np.zeros(1, int))) != (1,):
            return []
    except (ValueError, IndexError):  # a loss of the user's own that holds all n rows
        return []
    return list(asked) if set(asked) <= set(nuisance.columns) else []


def measure(
    nuisances: Sequence[Nuisance],
    sample: Sample,
    runs: Iterator[Predictions] | Sequence[Predictions],
) -> dict[str, Measured]:
    """Each loss, averaged over several sets of predictions for the rows of `sample`."""
    losses: dict[str, list[float]] = {}
    for predicted in runs:
        for nuisance in nuisances:
            target = nuisance.target
            if callable(target) and nuisance.scored:
                target = target(np.arange(len(sample)), predicted)
            for name, loss in nuisance.scored.items():
                mean = _mean(loss.pointwise(predicted, target), loss, sample)
                losses.setdefault(name, []).append(mean)
    return {
        name: Measured(value := float(np.mean(losses[name])), _score(value, nuisance, loss))
        for nuisance in nuisances
        for name, loss in nuisance.scored.items()
    }


def _mean(values: np.ndarray, loss: Loss, sample: Sample) -> float:
    rows = slice(None) if loss.rows is None else np.flatnonzero(loss.rows)
    values, weights = values[rows], sample.weights[rows]
    if not weights.any():  # new rows may lack an arm
        return np.nan
    return float(
        values.mean() if sample.sample_weight is None else weights @ values / weights.sum()
    )


def _score(value: float, nuisance: Nuisance, loss: Loss) -> float:
    # A nested regression looks good when the one before it is bad.
    if callable(nuisance.target) or np.isnan(value):
        return 0.0
    if loss.scale is not None:
        return -value / loss.scale
    if nuisance.target is not None and is_constant(nuisance.target, loss.rows):
        return 0.0
    return -float(np.log(max(value, np.finfo(float).tiny)))


def held_out_score(nuisances: Sequence[Nuisance], sample: Sample, models: Models) -> float:
    """The score of new rows, with each loss averaged over the models of all folds."""
    available = [each for each in nuisances if each.known or each.name in models]
    observed = [each for each in available if each.scored and not callable(each.target)]
    block = Block(np.arange(len(sample)))

    def predict(number: int) -> Predictions:
        fitted = {each: None if each.known else models[each.name][number] for each in available}
        return read_outputs(partial(read, number), fitted)

    def read(number: int, fitted: Mapping[Nuisance, Model | None]) -> Predictions:
        outputs = Outputs(fitted, block, number)
        predicted: dict[str, np.ndarray] = {}
        for nuisance in observed:
            with naming(nuisance, "while scoring"):
                predicted |= {column: outputs[column] for column in nuisance.columns}
        return predicted

    runs = map(predict, range(len(next(iter(models.values())))))
    return sum(each.score for each in measure(observed, sample, runs).values())
