"""Train the learners that take Dask collections themselves, such as those of `xgboost.dask`.

A table is split into stratified random shards, so that each worker holds a fair sample of it.
LightGBM's workers each number the classes, and choose the bins of some columns, from their own
rows. On a sorted table they would disagree on what a class is, or take a column for constant.
"""

import gc
import io
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, redirect_stdout
from functools import partial
from itertools import cycle, islice
from typing import Any

import numpy as np
import pandas as pd

from skeif.adapters import boosters, cloning, estimators, routing
from skeif.adapters.labels import Coder
from skeif.crossfit.fitted import Model
from skeif.crossfit.large.fits import FoldFit
from skeif.crossfit.training import naming
from skeif.data.large import kept_table
from skeif.partitions import dask_tasks
from skeif.partitions.partitioned import Partitioned, delayed_pieces, stacked
from skeif.partitions.source import with_categories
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


def train_by_collection(fits: Sequence[FoldFit]) -> None:
    """One after the other, since each uses all the workers."""
    source = fits[0].nuisance.features.covariates.source
    with closing(source.progress(len(fits), description="skeif, a pass per fit")) as bar:
        for fit in fits:
            source.passes += 1
            with naming(fit.label):
                try:
                    fit.model = _fit(fit)
                except BaseException as error:
                    # The learner's futures live as long as the frames of its traceback hold them.
                    traceback.clear_frames(error.__traceback__)
                    gc.collect()
                    raise
            bar.advance(1)


def _fit(fit: FoldFit) -> Model:
    trainer, rows = fit.trainer, fit.rows.positions()
    whole, learner = trainer.table(), cloning.clone_learner(trainer.learner)
    keywords, target = dict(fit.extra), fit.target(rows)
    y = [] if target is None else [trainer.coded(target)]
    library = boosters.library(learner)
    coder = _common_categories(whole) if library else trainer.coder
    table = whole.take_rows(rows).then(_coded, (coder, library == "xgboost"))
    if library:
        keywords = boosters.fit_arguments(learner, table.empty, None, keywords, None)[2]
    # Each of the `shares` holds the rows of one partition of the collections.
    shares: list[Any]
    if library == "lightgbm":
        client = cloning.own_client(learner) or dask_tasks.current_client()
        classes = y[0] if trainer.classes else np.zeros(len(rows), np.int8)
        shares = stratified(classes, len(client.nthreads()))
        parts = on_own_workers([table.take_rows(own) for own in shares], client)
    else:
        shares = [own for own in map(table.within, table.source.spans) if own.start < own.stop]
        (parts,) = delayed_pieces([table])
    weights = trainer.weights_at(rows, fit.extra)
    if weights is not None and routing.takes(learner, "sample_weight"):
        keywords["sample_weight"] = _numbers(table, weights, shares)
    X = _collection(parts, [len(rows[own]) for own in shares], table.empty)
    with _quiet(learner):
        learner.fit(X, *(_numbers(table, each, shares) for each in y), **keywords)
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
    kinds = {j: kept.iloc[:, j].astype("category").dtype for j in boosters.label_positions(kept)}
    return partial(with_categories, categories=kinds) if kinds else None


def _coded(table: Any, coding: tuple[Coder | None, bool]) -> Any:
    coder, single = coding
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


def _numbers(table: Partitioned, values: np.ndarray, shares: Sequence[Any]) -> Any:
    """A number for each row, partitioned like the covariates."""
    from dask import delayed

    kind = np.asarray if isinstance(table.empty, np.ndarray) else pd.Series
    pieces = [values[own] for own in shares]
    parts = [delayed(partial(kind, each), name="skeif-numbers", pure=False)() for each in pieces]
    return _collection(parts, list(map(len, pieces)), kind(values[:0]))


def _collection(parts: list[Any], sizes: list[int], empty: Any) -> Any:
    if not isinstance(empty, np.ndarray):
        import dask.dataframe as dd

        return dd.from_delayed(parts, meta=empty, verify_meta=False)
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


def stratified(classes: Positions, workers: int) -> list[Positions]:
    """Each shard's rows. There is one for each worker, or as many as can each hold every class."""
    sizes = np.bincount(classes)
    count = max(min(workers, sizes[sizes > 0].min()), 1)
    order = np.random.default_rng(0).permutation(len(classes))
    order = order[np.argsort(classes[order], kind="stable")]
    return [np.sort(order[shard::count]) for shard in range(count)]


def on_own_workers(shards: Sequence[Partitioned], client: Any) -> list[Any]:
    """Each shard as a delayed table, on a worker of its own."""
    from dask import delayed

    pieces = delayed_pieces(shards)
    futures = iter(client.compute([piece for own in pieces for piece in own]))
    return [
        delayed(client.submit(_joined, *islice(futures, len(own)), workers=[worker], pure=False))
        for own, worker in zip(pieces, cycle(client.nthreads()))
    ]


def _joined(*parts: Any) -> Any:
    table = stacked(parts)
    return table if isinstance(table, np.ndarray) else table.reset_index(drop=True)
