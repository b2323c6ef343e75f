"""Train any learner on rows that one worker holds: choose them, and gather them in one pass."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from numbers import Integral
from typing import Any

import numpy as np

from skeif.adapters import boosters
from skeif.crossfit.fitted import Block, Model
from skeif.crossfit.large.fits import FoldFit
from skeif.crossfit.training import Trainer, naming
from skeif.crossfit.workers import Sender, limit_jobs
from skeif.data.large import kept_table
from skeif.exceptions import LearnerWarning, warn
from skeif.partitions.partitioned import Partitioned, delayed_pieces, stacked
from skeif.partitions.source import Source
from skeif.utils.arrays import Positions

SETTING = "skeif.training-rows"
FEWEST_ROWS, MOST_ROWS = 1_000, 1_000_000
FEWEST_OF_A_CLASS = 20
# What one thread is taken to have, where no worker states a limit.
ASSUMED_MEMORY = 2**31
# A worker also holds partitions and other fits' samples, and a learner copies and expands its table.
SHARE_OF_MEMORY = 1 / 40
# A distributed booster keeps a number and a bin for each cell, and gradients for each row.
BOOSTER_CELL, BOOSTER_ROW = 6, 80
# It may fill a worker up to where Dask begins to spill, less what the libraries take.
BOOSTER_SHARE, LEAST_BOOSTER_SHARE, LIBRARIES = 0.6, 0.1, 2.5e8


class Sampler:
    """Draws as many of a fold's training rows as fit in memory.

    Each row draws one number per fold, and a sample is the rows with the lowest. So it does not
    depend on the partitions, and the folds' learners err independently, which averages out.
    """

    def __init__(self, source: Source, seed: int) -> None:
        import dask

        self.source, self.seed = source, seed
        self.setting = dask.config.get(SETTING, None)
        is_count = isinstance(self.setting, Integral) and int(self.setting) >= FEWEST_OF_A_CLASS
        if self.setting is not None and not is_count:
            raise ValueError(
                f"Dask's setting {SETTING!r} must be a whole number of rows, at least "
                f"{FEWEST_OF_A_CLASS}, got {self.setting!r}."
            )
        self._warn_once = cache(partial(warn, category=LearnerWarning))
        self._limits: dict[Trainer, int] = {}

    def draw(
        self, trainer: Trainer, rows: Positions, trained_by: str, fold: tuple[int, int]
    ) -> Positions:
        """All of `rows` if they fit. Else a sample, with a few of each rare label and class."""
        if trainer not in self._limits:
            self._limits[trainer] = self._limit(trainer, trained_by)
        if len(rows) > (limit := self._limits[trainer]) and trainer.counted is not None:
            rows = rows[trainer.counted[rows]]
        if len(rows) <= limit:
            return rows
        if trained_by == "cluster":
            self._warn_once(
                f"{type(trainer.learner).__name__} keeps its training rows in the workers' memory, "
                f"which holds about {limit:,} of them, so it is trained on a sample of that size. To "
                "train on all, add workers or memory."
            )
        rng, nuisance = np.random.default_rng([self.seed, 1, *fold]), trainer.nuisance
        draws = rng.random(self.source.count, np.float32)[rows]
        rare = self.source.rare_rows(limit / len(rows))[: limit // 10]
        places = np.minimum(np.searchsorted(rows, rare), len(rows) - 1)
        draws[places[rows[places] == rare]] = -1
        if nuisance.classes and isinstance(nuisance.target, np.ndarray):
            target = nuisance.target[rows]
            for value in nuisance.classes:
                own = np.flatnonzero(target == value)
                if len(own) and len(own) * limit < FEWEST_OF_A_CLASS * len(rows):
                    draws[own[np.argsort(draws[own])[:FEWEST_OF_A_CLASS]]] = -1
                    self._warn_once(
                        f"The learner for {nuisance.name!r} trains on a sample of {limit:,} rows, "
                        f"which would hold fewer than {FEWEST_OF_A_CLASS} of a rare class. More of "
                        "that class were taken, so its probability may be overstated. Raise Dask's "
                        f"setting {SETTING!r}, or use Logistic, which trains on all rows."
                    )
        return rows[np.sort(np.argpartition(draws, limit)[:limit])]

    def _limit(self, trainer: Trainer, trained_by: str) -> int:
        """The most rows that this learner can be trained on."""
        kept, workers = kept_table(trainer.nuisance.features.selected), self.source.workers
        if trained_by == "cluster" and workers and boosters.library(trainer.learner):
            room = sum(
                max(BOOSTER_SHARE * memory - LIBRARIES, LEAST_BOOSTER_SHARE * memory)
                for memory, _ in workers
            )
            return max(int(room / (BOOSTER_CELL * kept.shape[1] + BOOSTER_ROW)), FEWEST_ROWS)
        if trained_by != "worker":
            return self.source.count
        if self.setting is not None:
            return int(self.setting)
        memory = min((memory / threads for memory, threads in workers), default=ASSUMED_MEMORY)
        size = kept.nbytes if isinstance(kept, np.ndarray) else kept.memory_usage(deep=True).sum()
        per_row = max(size / len(kept), 8 * kept.shape[1]) + 32
        return int(np.clip(SHARE_OF_MEMORY * memory / per_row, FEWEST_ROWS, MOST_ROWS))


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
