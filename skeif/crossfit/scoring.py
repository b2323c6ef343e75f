"""The nuisances' losses, and the score that model selection maximises."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from skeif.crossfit.fitted import Block, Model
from skeif.crossfit.large.calls import read_outputs
from skeif.crossfit.nuisance import Loss, Nuisance, Outputs, Predictions
from skeif.crossfit.plan import Models
from skeif.crossfit.training import naming
from skeif.data import Sample
from skeif.utils.arrays import Array, Mask, is_constant


class Measured(NamedTuple):
    """A loss, and its share of the score: zero where the target is nested or constant."""

    loss: float
    score: float


class JointLoss(NamedTuple):
    """A loss of several nuisances together. It may also read the others that are scored or known."""

    nuisances: Sequence[Nuisance]
    pointwise: Callable[[Predictions], Array]

    def score(self, sample: Sample, runs: Iterable[tuple[Predictions, Array]]) -> float:
        """Its share of the score, from sets of predictions and how much each row counts in them."""
        mean = _Mean(sample)
        for predicted, share in runs:
            mean.add(self.pointwise(predicted), share)
        return _minus_log(mean.value)


class _Mean:
    """A weighted mean of losses in some `rows`, over several sets of predictions."""

    def __init__(self, sample: Sample, rows: Mask | None = None) -> None:
        self.weights, self.rows, self.total, self.weight = sample.sample_weight, rows, 0.0, 0.0

    def add(self, values: Array, share: Array | None = None) -> None:
        rows = slice(None) if self.rows is None else np.flatnonzero(self.rows)
        values, factors = values[rows], [e[rows] for e in (self.weights, share) if e is not None]
        weights = reduce(np.multiply, factors) if factors else None
        self.total += values.sum() if weights is None else weights @ values
        self.weight += len(values) if weights is None else weights.sum()

    @property
    def value(self) -> float:
        return float(self.total / self.weight) if self.weight else np.nan  # rows may lack an arm


class _Means:
    """The mean of each of the nuisances' own losses."""

    def __init__(self, nuisances: Sequence[Nuisance], sample: Sample) -> None:
        self.nuisances, self.count = [each for each in nuisances if each.scored], len(sample)
        self.means = {
            name: _Mean(sample, loss.rows)
            for each in nuisances
            for name, loss in each.scored.items()
        }

    def add(self, predicted: Predictions, share: Array | None = None) -> None:
        for nuisance in self.nuisances:
            target = nuisance.target
            if callable(target):
                target = target(np.arange(self.count), predicted)
            for name, loss in nuisance.scored.items():
                self.means[name].add(loss.pointwise(predicted, target), share)

    def measured(self) -> dict[str, Measured]:
        return {
            name: Measured(value := self.means[name].value, _score(value, nuisance, loss))
            for nuisance in self.nuisances
            for name, loss in nuisance.scored.items()
        }


def measure(
    nuisances: Sequence[Nuisance], sample: Sample, runs: Iterable[Predictions]
) -> dict[str, Measured]:
    """Each loss, averaged over several sets of predictions for the rows of `sample`."""
    means = _Means(nuisances, sample)
    for predicted in runs:
        means.add(predicted)
    return means.measured()


def _score(value: float, nuisance: Nuisance, loss: Loss) -> float:
    # A nested regression looks good when the one before it is bad.
    if callable(nuisance.target) or np.isnan(value):
        return 0.0
    if loss.scale is not None:
        return -value / loss.scale
    if nuisance.target is not None and is_constant(nuisance.target, loss.rows):
        return 0.0
    return _minus_log(value)


def _minus_log(value: float) -> float:
    return 0.0 if np.isnan(value) else -float(np.log(max(value, np.finfo(float).tiny)))


def held_out_score(
    nuisances: Sequence[Nuisance],
    sample: Sample,
    models: Models,
    shares: Iterator[Array] | None = None,
    joint: JointLoss | None = None,
) -> float:
    """The score of some rows, with each loss averaged over the models of all folds.

    `shares` says for each fold how much of each row it judges. By default all folds are alike.
    """
    available = {each.name: each for each in nuisances if each.known or each.name in models}
    observed = [each for each in available.values() if each.scored and not callable(each.target)]
    wanted = {each.name: each for each in observed}
    if joint is not None:
        available |= {each.name: each for each in joint.nuisances}
        known = [each for each in available.values() if each.known]
        wanted |= {each.name: each for each in (*known, *joint.nuisances)}
    block = Block(np.arange(len(sample)))

    def read(number: int, fitted: Mapping[Nuisance, Model | None]) -> Predictions:
        outputs = Outputs(fitted, block, number)
        predicted: dict[str, np.ndarray] = {}
        for nuisance in (available[name] for name in wanted):
            if nuisance in observed or nuisance.known or fitted[nuisance] is not None:
                with naming(nuisance.label("while scoring")):
                    predicted |= {column: outputs[column] for column in nuisance.columns}
        return predicted

    means, joint_mean = _Means(observed, sample), _Mean(sample)
    for number in range(len(next(iter(models.values())))):
        share = None if shares is None else next(shares)
        if share is not None and not share.any():
            continue
        fitted = {e: None if e.known else models[name][number] for name, e in available.items()}
        means.add(predicted := read_outputs(partial(read, number), fitted), share)
        # What learns from the earlier folds has no model in the first.
        if joint is not None and all(models[each.name][number] for each in joint.nuisances):
            joint_mean.add(joint.pointwise(predicted), share)
    return sum(each.score for each in means.measured().values()) + _minus_log(joint_mean.value)
