"""The engine: run every fit of every fold and repeat, and gather out-of-fold predictions."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from skeif.crossfit.fitted import Block, Model
from skeif.crossfit.large.engine import InStep
from skeif.crossfit.nuisance import Nuisance, Outputs
from skeif.crossfit.plan import Models, Plan
from skeif.crossfit.training import Trainer, naming
from skeif.crossfit.workers import Workers
from skeif.utils.arrays import Array
from skeif.utils.process import process_preserved


@dataclass(frozen=True)
class Task:
    """Nuisances to fit on one fold, in order. Those in `ready` only need to predict."""

    repeat: int
    fold: int
    names: Sequence[str]
    ready: Mapping[str, Model] = field(default_factory=dict)


def cross_fit(
    plan: Plan, *, n_jobs: int | None, verbose: bool | str
) -> tuple[list[dict[str, Array]], Models]:
    """Each repeat's out-of-fold predictions by column, and each nuisance's models by fold."""
    trainers, partitions = plan.trainers, plan.partitions
    columns = [column for each in plan.nuisances.values() for column in each.columns]
    predictions = [{c: np.empty(len(each.fold_of)) for c in columns} for each in partitions]
    if any(each.nuisance.features.on_dask for each in trainers.values()):
        with process_preserved():
            return predictions, InStep(trainers.values()).cross_fit(plan, predictions)
    models: Models = {name: [] for name in trainers}
    total = len(trainers) * len(plan.folds)
    with Workers(plan, n_jobs=n_jobs if trainers else 1, verbose=verbose, total=total) as workers:
        workers.limit_threads([trainer.learner for trainer in trainers.values()])
        tasks = _tasks(plan, workers)
        for task, (outputs, fitted) in zip(tasks, workers.map(_fit_fold, tasks), strict=True):
            test = plan.test_block(task.repeat, task.fold).rows
            for column, values in outputs.items():
                predictions[task.repeat][column][test] = values
            for name, model in fitted.items():
                models[name].append(model)
    return predictions, models


def _tasks(plan: Plan, workers: Workers) -> list[Task]:
    """One task per fold and chain of nuisances, after the learners that fit all folds at once."""
    shared = [
        (repeat, name)
        for repeat, partition in enumerate(plan.partitions)
        for name, trainer in plan.trainers.items()
        if trainer.shares_work(partition)
    ]
    ready = dict(zip(shared, workers.map(_fit_all_folds, shared), strict=True))
    # Alone, a worker takes a whole fold, so that its rows are copied once.
    groups = [list(plan.nuisances)]
    if workers.is_parallel:  # long tasks first, so that no worker is left with one at the end
        groups = sorted(
            chains(list(plan.nuisances.values())), key=partial(_cost, plan), reverse=True
        )
    return [
        Task(
            repeat, fold, names, {n: ready[repeat, n][fold] for n in names if (repeat, n) in ready}
        )
        for names in groups
        for repeat, fold in plan.folds
    ]


def _cost(plan: Plan, names: Sequence[str]) -> float:
    """The rows that these nuisances train on, in units of the whole sample."""
    masks = [plan.nuisances[name].rows for name in names]
    return sum(1.0 if rows is None else float(rows.mean()) for rows in masks)


def chains(nuisances: Sequence[Nuisance]) -> list[list[str]]:
    """The names of the nuisances, grouped with those that they need or are needed by."""
    group_of: dict[str, set[str]] = {}
    for nuisance in nuisances:
        if nuisance.name in group_of or not set(nuisance.needs) <= set(group_of):
            raise ValueError(
                f"The nuisance {nuisance.name!r} needs a name of its own, and must be declared "
                f"after all that it needs: {list(nuisance.needs)}."
            )
        group = {nuisance.name}.union(*(group_of[name] for name in nuisance.needs))
        group_of |= dict.fromkeys([nuisance.name, *group], group)
    distinct = {id(group): group for group in group_of.values()}
    return [[name for name in group_of if name in group] for group in distinct.values()]


def _fit_all_folds(plan: Plan, task: tuple[int, str], count: Callable[[int], Any]) -> list[Model]:
    repeat, name = task
    with naming(plan.nuisances[name].label(plan.place(repeat))):
        models = plan.trainers[name].fit_folds(plan.partitions[repeat], plan.shared, repeat)
    count(len(models))
    return models


def _fit_fold(
    plan: Plan, task: Task, count: Callable[[int], Any]
) -> tuple[dict[str, Array], dict[str, Model | None]]:
    partition, fold = plan.partitions[task.repeat], task.fold
    nuisances = [plan.nuisances[name] for name in task.names]
    needed = {name for nuisance in nuisances for name in nuisance.needs}
    models: dict[Nuisance, Model | None] = {}
    tested = Outputs(models, plan.test_block(task.repeat, fold), fold)
    training = Outputs(models, Block(partition.train(fold)), fold) if needed else None
    # Nuisances with the same training rows share them, until the last has been fitted.
    keys = {each: (id(each.rows), each.sequential, each.name in plan.unsplit) for each in nuisances}
    uses, trained = Counter(keys.values()), {}
    outputs: dict[str, Array] = {}
    kept = {}
    for nuisance, key in keys.items():
        model = task.ready.get(nuisance.name)
        with naming(nuisance.label(plan.place(task.repeat, fold))):
            if model is None and not nuisance.known:
                if key not in trained:
                    rows = plan.train(nuisance, task.repeat, fold)
                    trained[key] = Outputs(models, Block(rows), fold, training)
                if len(trained[key].block.rows) and not plan.is_idle(nuisance, task.repeat, fold):
                    model = plan.trainers[nuisance.name].fit(trained[key].block, trained[key])
                count(1)
            models[nuisance] = model
            outputs |= {column: tested[column] for column in nuisance.columns}
        uses[key] -= 1
        if not uses[key] and key in trained:
            trained.pop(key).release()
        tested.release()
        if training is not None:
            training.release()
        if not nuisance.known:
            kept[nuisance.name] = plan.kept(model, task.repeat, task.fold)
        if nuisance.name not in needed:
            del models[nuisance]
    return outputs, kept


def fit_everywhere(trainer: Trainer, count: int) -> Model:
    """Fit one nuisance on all its rows, of `count`, for a model that is to serve new ones."""
    nuisance, place = trainer.nuisance, "on all rows"
    rows = np.arange(count) if nuisance.rows is None else np.flatnonzero(nuisance.rows)
    with process_preserved():
        if nuisance.features.on_dask:
            return InStep([trainer]).fit_rows(trainer, rows, place)
        with naming(nuisance.label(place)):
            return trainer.fit_rows(rows)
