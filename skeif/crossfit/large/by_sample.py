"""Train any learner on rows that one worker holds. One pass gathers the rows for all of them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from skeif.crossfit.fitted import Model
from skeif.crossfit.large.lessons import Lesson, PortableLesson, covariates_of
from skeif.crossfit.workers import Sender
from skeif.partitions.partitioned import Partitioned, Piece, stacked


def train_by_sample(lessons: Sequence[Lesson]) -> None:
    from dask import delayed

    pools, pool_of = _pools(lessons)
    source, sender = pools[0].source, Sender()
    holders: list[list[int]] = []  # for each partition that is read, the pools with rows in it

    def job(span: slice) -> Any:
        pieces = {j: piece for j, pool in enumerate(pools) if (piece := pool.piece(span))}
        if not pieces:
            return None
        holders.append(list(pieces))
        return partial(_take, pieces)

    taken = [task for task, _ in source.tasks(job)]
    gathered = [
        delayed(stacked, name="skeif-sample", pure=False)(
            [task[j] for task, own in zip(taken, holders, strict=True) if j in own]
        )
        for j in range(len(pools))
    ]
    fits = []
    for lesson, j in zip(lessons, pool_of, strict=True):
        fit = sender.wrap(partial(_fit, lesson.portable()))
        fits.append((delayed(fit, name="skeif-fit", pure=False)(gathered[j]), 0))
    models: list[Model] = []
    source.run(fits, len(fits), lambda report: models.append(sender.unwrap(report)), unit="fit")
    for lesson, model in zip(lessons, models, strict=True):
        lesson.model = model


def _pools(lessons: Sequence[Lesson]) -> tuple[list[Partitioned], list[int]]:
    """The distinct tables to gather, and which of them each lesson needs."""
    pools: dict[Any, Partitioned] = {}
    pool_of = []
    for lesson in lessons:
        features = lesson.nuisance.features
        key = id(features.covariates), features.columns, lesson.rows.bits.tobytes()
        if key not in pools:
            pools[key] = covariates_of(lesson.nuisance).take_rows(lesson.rows.positions())
        pool_of.append(list(pools).index(key))
    return list(pools.values()), pool_of


def _take(pieces: dict[int, Piece], part: Any) -> dict[int, Any]:
    return {j: piece.of(part) for j, piece in pieces.items()}


def _fit(lesson: PortableLesson, pool: Any) -> Model:
    return lesson.fit(pool)
