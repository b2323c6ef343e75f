"""Train the learners that take Dask collections themselves, such as those of `xgboost.dask`."""

import gc
import traceback
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skeif.crossfit.fitted import Model
from skeif.crossfit.large.lessons import Lesson, features_of
from skeif.crossfit.training import naming
from skeif.utils import boosters, cloning, dask_tasks, estimators, routing
from skeif.utils.partitioned import Partitioned, Piece

MODULES = ("xgboost.dask", "lightgbm.dask")


def takes_collections(learner: Any) -> bool:
    known = any(base.__module__.startswith(MODULES) for base in type(learner).__mro__)
    return bool(getattr(learner, "takes_dask", known))


def check_learner(name: str, learner: Any) -> None:
    """Refuse the uses of such a learner that cannot work."""
    for part in filter(takes_collections, estimators.parts(learner)):
        subject = f"{type(part).__name__}, in {name},"
        if not takes_collections(learner):
            raise TypeError(
                f"{subject} needs Dask collections, but {type(learner).__name__} would give it rows "
                "in memory. Pass it alone, or use its ordinary version."
            )
        if part is learner and boosters.stops_early(part):
            raise ValueError(
                f"{subject} cannot stop early on a Dask table. Set n_estimators instead."
            )
        if boosters.library(part) and dask_tasks.current_client() is None:
            raise ValueError(f"{subject} needs a cluster. Start a dask.distributed.Client first.")


def train_by_collection(lessons: Sequence[Lesson]) -> None:
    """One after the other, since each uses all the workers."""
    source = features_of(lessons[0]).source
    bar = source.progress and source.progress(len(lessons), "skeif, a pass per fit", "fit")
    try:
        for lesson in lessons:
            source.passes += 1
            with naming(lesson.label, lesson.place):
                lesson.model = _fit_or_release(lesson)
            if bar:
                bar.advance(1)
    finally:
        if bar:
            bar.close()


def _fit_or_release(lesson: Lesson) -> Model:
    try:
        return _fit(lesson)
    except BaseException as error:
        # The learner's futures live as long as the frames of its traceback hold them.
        traceback.clear_frames(error.__traceback__)
        gc.collect()
        raise


def _fit(lesson: Lesson) -> Model:
    trainer, rows = lesson.trainer, lesson.rows.positions()
    table, learner = features_of(lesson).take_rows(rows), cloning.clone_learner(trainer.learner)
    keywords, target = dict(lesson.extra), lesson.target(rows)
    if (weights := lesson.weights(rows)) is not None:
        if routing.takes(learner, "sample_weight"):
            keywords["sample_weight"] = _numbers(table, weights)
        elif "sample_weight" in keywords:
            raise TypeError(
                "it must be fitted with weights. Use a learner that takes sample_weight."
            )
    y = [] if target is None else [_numbers(table, trainer._coded(target))]
    coder = trainer.coder
    if coder is None and boosters.library(learner) == "xgboost":
        coder = _in_single_precision
    learner.fit(_covariates(table, coder), *y, **keywords)
    return Model(_for_partitions(learner), trainer.names, trainer.classes, trainer.coder)


def _in_single_precision(table: Any) -> Any:
    """As XGBoost reads it anyway. The workers then hold half as much."""
    if isinstance(table, np.ndarray):
        return table.astype(np.float32) if table.dtype == float else table
    return table.astype(
        {name: np.float32 for name, kind in table.dtypes.items() if kind == "float64"}
    )


def _spans(table: Partitioned) -> list[slice]:
    return [own for own in map(table.within, table.source.spans) if own.start < own.stop]


def _covariates(table: Partitioned, coder: Any) -> Any:
    def job(span: slice) -> Any:
        piece = table.piece(span)
        return piece and partial(_coded, piece, coder)

    parts = [task for task, _ in table.source.tasks(job)]
    return _collection(table, parts, table.empty if coder is None else coder(table.empty))


def _coded(piece: Piece, coder: Any, part: Any) -> Any:
    table = piece.of(part) if coder is None else coder(piece.of(part))
    return table if isinstance(table, np.ndarray) else table.reset_index(drop=True)


def _numbers(table: Partitioned, values: np.ndarray) -> Any:
    """A number for each row, partitioned like the table."""
    from dask import delayed

    kind = np.asarray if isinstance(table.empty, np.ndarray) else pd.Series
    parts = [
        delayed(partial(kind, values[own]), name="skeif-numbers", pure=False)()
        for own in _spans(table)
    ]
    return _collection(table, parts, kind(values[:0]))


def _collection(table: Partitioned, parts: list[Any], empty: Any) -> Any:
    if not isinstance(empty, np.ndarray):
        import dask.dataframe as dd

        return dd.from_delayed(parts, meta=empty.reset_index(drop=True), verify_meta=False)
    import dask.array as da

    shapes = [(own.stop - own.start, *empty.shape[1:]) for own in _spans(table)]
    return da.concatenate(
        [da.from_delayed(*each, dtype=empty.dtype) for each in zip(parts, shapes, strict=True)]
    )


def _for_partitions(learner: Any) -> Any:
    """The fitted learner in a form that predicts for a table in memory."""
    if hasattr(learner, "to_local"):
        return learner.to_local()
    if boosters.library(learner) != "xgboost":
        return learner
    import xgboost

    local = xgboost.XGBClassifier() if estimators.classifies(learner) else xgboost.XGBRegressor()
    given = learner.get_params()
    local.set_params(**{name: given[name] for name in ("missing", "enable_categorical")})
    local.load_model(learner.get_booster().save_raw())
    return local
