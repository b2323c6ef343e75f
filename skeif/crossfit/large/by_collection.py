"""Train the learners that take Dask collections themselves, such as those of `xgboost.dask`."""

import gc
import io
import traceback
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skeif.adapters import boosters, cloning, estimators, routing
from skeif.adapters.labels import Coder
from skeif.crossfit.fitted import Model
from skeif.crossfit.large import dealing
from skeif.crossfit.large.lessons import Lesson, features_of
from skeif.crossfit.training import naming
from skeif.data.large import kept_table
from skeif.partitions import dask_tasks
from skeif.partitions.partitioned import Partitioned, Piece
from skeif.utils.arrays import Positions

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
        if boosters.library(part) and not (cloning.own_client(part) or dask_tasks.current_client()):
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
            keywords["sample_weight"] = weights
        elif "sample_weight" in keywords:
            raise TypeError(
                "it must be fitted with weights. Use a learner that takes sample_weight."
            )
    y = [] if target is None else [trainer._coded(target)]
    library, coder, hands = boosters.library(learner), trainer.coder, None
    if library:
        coder = _common_categories(features_of(lesson))
        empty = table.empty if coder is None else coder(table.empty)
        keywords = boosters.fit_arguments(learner, empty, None, keywords, None)[2]
    client = cloning.own_client(learner) or dask_tasks.current_client()
    if library == "lightgbm":
        classes = y[0] if trainer.classes else np.zeros(len(rows), np.int8)
        hands = dealing.deal(classes, len(client.nthreads()))
    if "sample_weight" in keywords:
        keywords["sample_weight"] = _numbers(table, keywords["sample_weight"], hands)
    X = _covariates(table, partial(_coded, coder, library == "xgboost"), hands, client)
    with _quiet(learner):
        learner.fit(X, *(_numbers(table, each, hands) for each in y), **keywords)
    return Model(_for_partitions(learner), trainer.names, trainer.classes, coder)


@contextmanager
def _quiet(learner: Any) -> Iterator[None]:
    """Hold back what `lightgbm.dask` says in every fit, whatever its parameters."""
    with ExitStack() as stack:
        if boosters.library(learner) == "lightgbm":
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", "Parameter n_jobs will be ignored")
            stack.enter_context(redirect_stdout(io.StringIO()))  # that it is looking for ports
        yield


def _common_categories(table: Partitioned) -> Coder | None:
    """Labels as categories. Left to itself, each worker would number those that it happens to hold."""
    kept = kept_table(table)
    kinds = {
        kept.columns[j]: kept.iloc[:, j].astype("category").dtype
        for j in boosters.label_positions(kept)
    }
    return partial(_as_categories, kinds) if kinds else None


def _as_categories(kinds: Mapping[Any, pd.CategoricalDtype], table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy(deep=False)
    for name, kind in kinds.items():
        table[name] = table[name].astype("category").cat.set_categories(kind.categories)
    return table


def _coded(coder: Coder | None, single: bool, table: Any) -> Any:
    table = table if coder is None else coder(table)
    table = _in_single_precision(table) if single else table
    return table if isinstance(table, np.ndarray) else table.reset_index(drop=True)


def _in_single_precision(table: Any) -> Any:
    """As XGBoost reads it anyway. The workers then hold half as much."""
    if isinstance(table, np.ndarray):
        return table.astype(np.float32) if table.dtype == float else table
    return table.astype(
        {name: np.float32 for name, kind in table.dtypes.items() if kind == "float64"}
    )


def _spans(table: Partitioned) -> list[slice]:
    return [own for own in map(table.within, table.source.spans) if own.start < own.stop]


def _covariates(table: Partitioned, coder: Coder, hands: Positions | None, client: Any) -> Any:
    """The table as a collection: in its own partitions, or with a partition for each hand."""

    def job(span: slice) -> Any:
        piece = table.piece(span)
        return piece and partial(_of_piece, piece, coder)

    parts, spans = [task for task, _ in table.source.tasks(job)], _spans(table)
    if hands is None:
        return _collection(parts, [own.stop - own.start for own in spans], coder(table.empty))
    parts = dealing.gathered(parts, [hands[own] for own in spans], client)
    return _collection(parts, np.bincount(hands).tolist(), coder(table.empty))


def _of_piece(piece: Piece, coder: Coder, part: Any) -> Any:
    return coder(piece.of(part))


def _numbers(table: Partitioned, values: np.ndarray, hands: Positions | None) -> Any:
    """A number for each row, partitioned like the covariates."""
    from dask import delayed

    kind = np.asarray if isinstance(table.empty, np.ndarray) else pd.Series
    shares = _spans(table) if hands is None else [hands == each for each in range(hands.max() + 1)]
    pieces = [values[own] for own in shares]
    parts = [delayed(partial(kind, each), name="skeif-numbers", pure=False)() for each in pieces]
    return _collection(parts, list(map(len, pieces)), kind(values[:0]))


def _collection(parts: list[Any], sizes: list[int], empty: Any) -> Any:
    if not isinstance(empty, np.ndarray):
        import dask.dataframe as dd

        return dd.from_delayed(parts, meta=empty.reset_index(drop=True), verify_meta=False)
    import dask.array as da

    shapes = [(size, *empty.shape[1:]) for size in sizes]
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
