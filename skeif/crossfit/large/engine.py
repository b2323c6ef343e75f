"""Cross-fit on a Dask table. All folds move in step, so that they share each pass.

Nuisances are trained in stages, each after those that it needs. One more pass predicts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skeif import tables
from skeif.crossfit.fitted import Block, Model
from skeif.crossfit.large import by_collection
from skeif.crossfit.large.answers import Answers
from skeif.crossfit.large.by_sample import train_by_sample
from skeif.crossfit.large.by_sums import can_refit, train_by_sums
from skeif.crossfit.large.lessons import Lesson, RowSet, covariates_of
from skeif.crossfit.large.sampling import Sampler
from skeif.crossfit.nuisance import Nuisance, Outputs
from skeif.crossfit.reports import reports_only
from skeif.crossfit.training import Trainer, naming, warn_before_fitting
from skeif.crossfit.workers import limit_jobs
from skeif.data import Sample
from skeif.data.large import kept_table
from skeif.design.folds import Partition, fold_text
from skeif.partitions.partitioned import Partitioned
from skeif.partitions.source import Source
from skeif.utils.arrays import Array, Positions
from skeif.utils.process import process_preserved

# In this order, so that learners that go on from their samples share a pass with the linear ones.
TRAIN = {
    "cluster": by_collection.train_by_collection,
    "worker": train_by_sample,
    "sums": train_by_sums,
}


class Training(NamedTuple):
    """How one fit was made, on how many of its training rows, and whether it went on to all."""

    nuisance: str
    trained_by: str
    used: int
    available: int
    refitted: bool


@dataclass
class Fold:
    """One fold of one repeat. `remote` holds its models as the readers of outputs see them."""

    repeat: int
    number: int
    partition: Partition
    place: str
    models: dict[str, Model | None] = field(default_factory=dict)
    remote: dict[Nuisance, Model | None] = field(default_factory=dict)


class Engine:
    """Trains and reads the nuisances of one sample."""

    def __init__(self, nuisances: Sequence[Nuisance], sample: Sample, seed: int) -> None:
        self.nuisances, self.sample, self.seed = nuisances, sample, seed
        self.source: Source = sample.X.source
        self.answers, self.sampler = Answers(), Sampler(self.source, seed)
        self._kept: dict[int, tables.Table] = {}
        self.trainers = {each.name: self._trainer(each) for each in nuisances if not each.known}

    def _trainer(self, nuisance: Nuisance) -> Trainer:
        """It checks the learner and codes the text from the rows that stand for the table."""
        table = nuisance.features.covariates
        if id(table) not in self._kept:
            self._kept[id(table)] = kept_table(table)
        features = replace(nuisance.features, covariates=self._kept[id(table)])
        by_collection.check_learner(f"the learner for {nuisance.name!r}", nuisance.learner)
        trainer = Trainer(replace(nuisance, features=features), self.sample, self.seed)
        if _way(trainer, nuisance) == "worker":
            limit_jobs(trainer.learner, 1)
        return trainer

    def train(self, folds: Sequence[Fold]) -> None:
        for stage in _stages(self.nuisances):
            lessons: dict[Lesson, Fold] = {}
            for nuisance in stage:
                lessons |= self._lessons(nuisance, folds)
            nested = [(lesson, fold) for lesson, fold in lessons.items() if lesson.is_nested]
            self.answers.settle([partial(_read_earlier, *each) for each in nested])
            self._teach(list(lessons))
            for lesson, fold in lessons.items():
                fold.models[lesson.nuisance.name] = lesson.model
            for fold in folds:
                for nuisance in stage:
                    model = fold.models.get(nuisance.name)
                    on_dask = isinstance(covariates_of(nuisance), Partitioned)
                    fold.remote[nuisance] = self.answers.remote(model) if on_dask else model

    def _lessons(self, nuisance: Nuisance, folds: Sequence[Fold]) -> dict[Lesson, Fold]:
        """The fits that the nuisance needs. A fold that needs none gets its model at once."""
        if nuisance.known:
            return {}
        trainer, name, lessons = self.trainers[nuisance.name], nuisance.name, {}
        is_read = any(name in each.needs for each in self.nuisances)
        constants: list[Model] = []
        for fold in folds:
            if trainer.cell.is_small and not trainer.cell.nested:
                if not fold.number:
                    constants = trainer.cell.models(
                        fold.partition, partial(self._fit_other, nuisance)
                    )
                fold.models[name] = constants[fold.number]
                continue
            rows = fold.partition.train(fold.number, nuisance.rows, nuisance.sequential)
            asked = nuisance.predict_rows
            if not len(rows):
                fold.models[name] = None
            elif asked is None or is_read or asked[fold.partition.test(fold.number)].any():
                lessons[self._lesson(trainer, nuisance, rows, fold)] = fold
            else:
                fold.models[name] = Model(None)
        return lessons

    def _lesson(
        self, trainer: Trainer, nuisance: Nuisance, rows: Positions, fold: Fold | None
    ) -> Lesson:
        way, count = _way(trainer, nuisance), len(self.sample)
        used = self.sampler.draw(trainer, rows, way, (fold.repeat, fold.number) if fold else (0, 0))
        place = fold.place if fold else "on its common classes"
        own, whole = RowSet(used, count), RowSet(rows, count)
        is_sample = own.size_among(trainer.counted) < whole.size_among(trainer.counted)
        return Lesson(trainer, nuisance, own, place, whole if is_sample else None)

    def _fit_other(self, original: Nuisance, other: Nuisance, rows: Positions) -> Model:
        nuisance = replace(other, features=original.features)
        lesson = self._lesson(self._trainer(nuisance), nuisance, rows, None)
        self._teach([lesson])
        return lesson.model  # type: ignore[return-value]

    def _teach(self, lessons: Sequence[Lesson]) -> None:
        by_way: dict[str, list[Lesson]] = {way: [] for way in TRAIN}
        for lesson in lessons:
            if (way := _way(lesson.trainer, lesson.nuisance)) == "client":
                table, rows = covariates_of(lesson.nuisance), lesson.rows.positions()
                table = None if table is None else tables.take_rows(table, rows)
                lesson.model = lesson.portable().fit(table)
            elif _is_constant(lesson):  # the trainer then reads no covariate
                lesson.model = lesson.portable().fit(None)
            else:
                by_way[way].append(lesson)
        for way, own in by_way.items():
            if own:
                TRAIN[way](own)
            if way == "worker":  # the copies share their learners, which are refitted in place
                by_way["sums"] += [replace(e, rows=e.whole or e.rows) for e in own if can_refit(e)]
        self.source.training.extend(map(_record, lessons))

    def predict(self, fold: Fold, predictions: dict[str, Array]) -> None:
        """Fill in the fold's rows. What a run with dummy answers writes, the last run replaces."""
        outputs = Outputs(fold.remote, Block(fold.partition.test(fold.number)), fold.number)
        for nuisance in self.nuisances:
            for column in nuisance.columns:
                with self.answers.guessing(), naming(nuisance, fold.place):
                    predictions[column][outputs.block.rows] = outputs[column]
        outputs.release()


def is_needed(nuisances: Sequence[Nuisance]) -> bool:
    """Whether any of them is learned from a table on Dask."""
    return any(isinstance(e.features.covariates, Partitioned) and not e.known for e in nuisances)


def _way(trainer: Trainer, nuisance: Nuisance) -> str:
    if not isinstance(covariates_of(nuisance), Partitioned):
        return "client"
    if hasattr(type(trainer.learner), "fit_by_sums") and nuisance.target is not None:
        return "sums"
    return "cluster" if by_collection.takes_collections(trainer.learner) else "worker"


def _record(lesson: Lesson) -> Training:
    trainer, nuisance = lesson.trainer, lesson.nuisance
    used, available = (
        e.size_among(trainer.counted) for e in (lesson.rows, lesson.whole or lesson.rows)
    )
    return Training(nuisance.name, _way(trainer, nuisance), used, available, can_refit(lesson))


def _is_constant(lesson: Lesson) -> bool:
    if lesson.nuisance.target is None or lesson.nuisance.n_classes:
        return False
    rows, counted = lesson.rows.positions(), lesson.trainer.counted
    target: Any = lesson.target(rows)
    target = target if counted is None else target[counted[rows]]
    return bool(target.min() == target.max())


def _read_earlier(lesson: Lesson, fold: Fold) -> None:
    nuisance, rows = lesson.nuisance, lesson.rows.positions()
    earlier = Outputs(fold.remote, Block(rows), fold.number)
    with naming(nuisance, fold.place):
        if callable(nuisance.target):
            lesson.nested_target = nuisance.target_at(rows, earlier)
        if nuisance.fit_params:
            lesson.extra = dict(nuisance.fit_params(rows, earlier))
    earlier.release()


def _stages(nuisances: Sequence[Nuisance]) -> Iterator[list[Nuisance]]:
    depth: dict[str, int] = {}
    for each in nuisances:
        depth[each.name] = 1 + max((depth[name] for name in each.needs), default=-1)
    for level in sorted(set(depth.values())):
        yield [each for each in nuisances if depth[each.name] == level]


def cross_fit(
    nuisances: Sequence[Nuisance],
    sample: Sample,
    partitions: Sequence[Partition],
    seed: int,
    keep_models: bool,
) -> tuple[list[dict[str, Array]], dict[str, list[Model | None]]]:
    """As `crossfit.engine.cross_fit`."""
    engine = Engine(nuisances, sample, seed)
    for trainer in engine.trainers.values():
        for partition in partitions:
            trainer.check_rows(partition)
    warn_before_fitting(list(engine.trainers.values()))
    folds = [
        Fold(repeat, number, partition, fold_text(partitions, repeat, number))
        for repeat, partition in enumerate(partitions)
        for number in range(partition.size)
    ]
    with process_preserved():
        engine.train(folds)
        predictions = [
            {column: np.empty(len(sample)) for each in nuisances for column in each.columns}
            for _ in partitions
        ]
        engine.answers.settle([partial(engine.predict, f, predictions[f.repeat]) for f in folds])
    models = {name: [fold.models[name] for fold in folds] for name in engine.trainers}
    for each in () if keep_models else models.values():
        each[:] = [model and Model(reports_only(model.learner)) for model in each]
    return predictions, models


def fit_everywhere(nuisance: Nuisance, sample: Sample, seed: int) -> Model:
    """As `crossfit.engine.fit_everywhere`."""
    engine = Engine([nuisance], sample, seed)
    warn_before_fitting(list(engine.trainers.values()))
    fold = Fold(0, 0, Partition(np.zeros(len(sample), np.int8), 1), "on all rows")
    with process_preserved():
        engine.train([fold])
    return fold.models[nuisance.name]  # type: ignore[return-value]
