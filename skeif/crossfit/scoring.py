"""The nuisances' losses, and the score that model selection maximises."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, Self

import numpy as np

from skeif import tables
from skeif.crossfit.fitted import Block, Model
from skeif.crossfit.large.calls import read_outputs
from skeif.crossfit.nuisance import Loss, Nuisance, Outputs, Predictions
from skeif.crossfit.plan import Models
from skeif.crossfit.training import naming
from skeif.data import Sample
from skeif.data.identity import row_hashes
from skeif.design.folds import Partition
from skeif.utils.arrays import Array, Mask, Positions, is_constant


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


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """Recognises a fit's own rows in `score`, so that each is judged by a model that never saw it.

    It holds a hash of each training row. With no `width`, that leaves the covariates out.
    """

    hashes: np.ndarray
    clusters: Positions | None
    width: int

    @classmethod
    def of(cls, sample: Sample) -> Self:
        # Covariates on Dask would cost a pass. Those that an estimand adds depend on other rows.
        readable = sample.X is not None and sample.source is None
        width = min(len(sample.schema.covariates), sample.X.shape[1]) if readable else 0
        return cls(_hashes(sample, width), sample.clusters, width)

    def shares(self, sample: Sample, partitions: Sequence[Partition]) -> Iterator[Array] | None:
        """For each fold, how much of each row of `sample` it is to judge. None if all are new.

        A row with copies in several test folds is shared among those, and a new row among all.
        """
        hashes = _hashes(sample, self.width)
        folds = [(each, fold) for each in partitions for fold in range(each.size)]
        if np.array_equal(hashes, self.hashes):  # even rows that look alike are then known
            return (1.0 * (each.fold_of == fold) for each, fold in folds)
        kinds, kind_of, counts = np.unique(self.hashes, return_inverse=True, return_counts=True)
        places = np.searchsorted(kinds, hashes).clip(max=len(kinds) - 1)
        found = kinds[places] == hashes
        whole = found.all() and np.array_equal(np.bincount(places, minlength=len(kinds)), counts)
        # In a table of a few discrete columns, new rows equal old ones too, as old ones do each other.
        holders = counts  # of each kind of row: a twin counts only if it is in another cluster
        if self.clusters is not None:
            size = int(self.clusters.max()) + 1
            holders = np.bincount(np.unique(kind_of * size + self.clusters) // size)
        chance = np.mean(holders[kind_of] > 1)
        doubt = 4 * np.sqrt(chance * (1 - chance) * (1 / len(hashes) + 2 / len(self.hashes)))
        if not whole and found.mean() <= chance + doubt:
            return None

        def share(partition: Partition, fold: int) -> Array:
            tested = np.bincount(kind_of[partition.test(fold)], minlength=len(kinds))
            return np.where(found, (tested / counts)[places], 1 / partition.size)

        return (share(*each) for each in folds)


def _hashes(sample: Sample, width: int) -> np.ndarray:
    parts = [sample.y[:, None]]
    parts += [sample["treatment"].values[:, None]] if "treatment" in sample else []
    hashes = reduce(np.add, (row_hashes(part, salt) for salt, part in enumerate(parts)))
    if width:
        hashes = hashes + sample.shared.once(
            "row hashes",
            [sample.X, width],
            lambda: row_hashes(tables.take_columns(sample.X, range(width)), len(parts)),
        )
    inside = sample.design.inside  # a stand-in must not pass for a copy of its row
    return hashes if inside is None else hashes * inside
