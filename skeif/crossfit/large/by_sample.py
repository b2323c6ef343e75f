"""Train any learner on rows that one worker holds. One pass gathers the rows for all of them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skeif.crossfit.fitted import Block, Model
from skeif.crossfit.large.fits import FoldFit
from skeif.crossfit.training import Trainer, naming
from skeif.crossfit.workers import Sender, limit_jobs
from skeif.partitions.partitioned import Partitioned, delayed_pieces, stacked


def train_by_sample(fits: Sequence[FoldFit]) -> None:
    from dask import delayed

    samples = {_key(fit): fit for fit in fits}  # fits on the same rows share one table
    wanted: list[Partitioned] = [
        fit.nuisance.features.selected.take_rows(fit.rows.positions()) for fit in samples.values()
    ]
    stack = delayed(stacked, name="skeif-sample", pure=False)
    gathered = dict(zip(samples, map(stack, delayed_pieces(wanted)), strict=True))
    sender, tasks = Sender(), []
    for fit in fits:
        limit_jobs(fit.trainer.learner, 1)
        rows = fit.rows.positions()
        train = partial(_fit, fit.trainer.portable(rows), fit.target(rows), fit.extra, fit.label)
        task = delayed(sender.wrap(train), name="skeif-fit", pure=False)
        tasks.append((task(gathered[_key(fit)]), 0))
    models: list[Model] = []
    wanted[0].source.run(tasks, len(tasks), lambda r: models.append(sender.unwrap(r)), unit="fit")
    for fit, model in zip(fits, models, strict=True):
        fit.model = model


def _key(fit: FoldFit) -> tuple[Any, ...]:
    features = fit.nuisance.features
    return id(features.covariates), features.columns, fit.rows.bits.tobytes()


def _fit(trainer: Trainer, target: Any, extra: Any, label: str, covariates: Any) -> Model:
    features = replace(trainer.nuisance.features, covariates=covariates)
    trainer = trainer.of(replace(trainer.nuisance, features=features))
    with naming(label):
        return trainer.fit_to(Block(np.arange(len(covariates))), target, extra)
