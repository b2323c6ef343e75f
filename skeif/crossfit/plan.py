"""The fits of every fold and repeat, checked before the first is made."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.pipeline import Pipeline

from skeif import tables
from skeif.adapters import bare
from skeif.adapters.estimators import holds, reads_frames_slowly
from skeif.crossfit.fitted import Block, Model, Packed, reports_only
from skeif.crossfit.nuisance import Nuisance, both
from skeif.crossfit.training import Trainer
from skeif.data import Sample
from skeif.design.folds import Partition, fold_text
from skeif.utils.arrays import Positions

Models = dict[str, list[Model | None]]


class Plan:
    """Everything that the tasks share. It is sent to each worker once."""

    def __init__(
        self,
        nuisances: Sequence[Nuisance],
        sample: Sample,
        partitions: Sequence[Partition],
        seed: int,
        keep_models: bool,
    ) -> None:
        nuisances = _packed(nuisances)
        self.nuisances = {each.name: each for each in nuisances}
        self.trainers = {e.name: Trainer(e, sample, seed) for e in nuisances if not e.known}
        self.partitions, self.keep_models, self.shared = partitions, keep_models, sample.shared
        self.folds = [(r, fold) for r, each in enumerate(partitions) for fold in range(each.size)]
        self.needed = {name for each in nuisances for name in each.needs}
        # With no covariates a model is a mean. It cannot overfit, and folds would only add noise.
        self.unsplit = {
            each.name
            for each in nuisances
            if sample.X is None and each.features.empty and not (each.needs or each.sequential)
        }
        for trainer in self.trainers.values():
            for partition in partitions:
                trainer.check_rows(partition)

    def place(self, repeat: int, fold: int | None = None) -> str:
        return fold_text(self.partitions, repeat, fold)

    def test_block(self, repeat: int, fold: int) -> Block:
        """A fold's test rows. The fits of several outcomes take their covariates once."""
        partition = self.partitions[repeat]
        learned = (each.nuisance.features.covariates for each in self.trainers.values())
        # Holding the tables keeps their ids, by which the block knows them, from being used again.
        held = {id(table): table for table in learned}
        inputs = [partition, *held, *held.values()]
        step = "test rows", repeat, fold
        return self.shared.once(
            step, inputs, lambda: Block(partition.test(fold), self.shared.active)
        )

    def train(self, nuisance: Nuisance, repeat: int, fold: int) -> Positions:
        """The rows that its model of that fold learns from."""
        partition = self.partitions[repeat]
        if nuisance.name in self.unsplit:
            rows = both(nuisance.rows, partition.inside)
            return np.arange(len(partition.fold_of)) if rows is None else np.flatnonzero(rows)
        return partition.train(fold, nuisance.rows, nuisance.sequential)

    def is_idle(self, nuisance: Nuisance, repeat: int, fold: int) -> bool:
        """Whether nothing would read its model of that fold."""
        if nuisance.predict_rows is None or nuisance.name in self.needed:
            return False
        return not nuisance.predict_rows[self.partitions[repeat].test(fold)].any()

    def kept(self, model: Model | None, repeat: int, fold: int) -> Model | None:
        """The model or, without `keep_models`, only what its learner reported.

        A pipeline's first fit stays until its steps have been checked for lost columns.
        """
        if self.keep_models or model is None or getattr(model.learner, "_outlasts_fold", False):
            return model
        checked = repeat == fold == 0 and holds(model.learner, Pipeline)
        return model if checked else Model(reports_only(model.learner))


def _packed(nuisances: Sequence[Nuisance]) -> list[Nuisance]:
    """The same, with a small frame's numbers at hand for the learners that can do with those."""
    found, packed = {}, []
    for each in nuisances:
        features, table = each.features, each.features.covariates
        suits = reads_frames_slowly(each.learner) or bare.is_lightgbm(each.learner)
        if suits and features.columns is None:
            if id(table) not in found:
                found[id(table)] = tables.few_doubles(table)
            if (numbers := found[id(table)]) is not None:
                own = Packed(table, features.roles, focus=features.focus, numbers=numbers)
                each = replace(each, features=own)
        packed.append(each)
    return packed
