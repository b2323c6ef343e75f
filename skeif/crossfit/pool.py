"""Run tasks that share one large object: here, through joblib, or on a Dask cluster."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple, Self

import joblib
from sklearn import config_context, get_config
from threadpoolctl import threadpool_limits

from skeif.crossfit import cluster
from skeif.crossfit.progress import Progress
from skeif.utils import estimators

Work = Callable[[Any, Any, Callable[[int], Any]], Any]

# In these libraries n_jobs=None means every core, and not one as in scikit-learn.
GREEDY_LIBRARIES = {"xgboost", "lightgbm"}


class Report(NamedTuple):
    """What a worker sends back."""

    result: Any
    fits: int
    warned: list[tuple[str, type[Warning], str, int]]


class Pool:
    """Maps `work(shared, task, count)` over tasks. `work` calls `count(k)` after k fits."""

    def __init__(self, shared: Any, *, n_jobs: int | None, verbose: bool | str, total: int) -> None:
        backend, _ = joblib.parallel.get_active_backend()
        self._shared, self._progress = shared, Progress(total, verbose)
        self._cluster, self._workers = None, 1
        if n_jobs != 1 and not cluster.is_dask(backend):
            self._workers = joblib.effective_n_jobs(n_jobs)
        elif n_jobs != 1 and not cluster.inside_worker():
            self._cluster = cluster.Cluster(backend.client, shared)
        self._threaded = getattr(backend, "uses_threads", False)
        self.is_parallel = self._cluster is not None or self._workers > 1
        self._threads = 1 if self._cluster else max(1, joblib.cpu_count() // self._workers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._progress.close()
        if self._cluster:
            self._cluster.close()

    def restrain(self, estimator: Any) -> None:
        """Hold a clone's threads to one worker's share of the cores."""
        for part in estimators.parts(estimator) if self.is_parallel else ():
            wanted = part.get_params(deep=False).get("n_jobs", 1) if hasattr(part, "fit") else 1
            libraries = {base.__module__.split(".")[0] for base in type(part).__mro__}
            if libraries & GREEDY_LIBRARIES if wanted is None else not 0 < wanted <= self._threads:
                part.set_params(n_jobs=self._threads)

    def map(self, work: Work, tasks: Sequence[Any]) -> Iterator[Any]:
        """The results, in the order of the tasks."""
        if not self.is_parallel or not tasks:
            yield from (work(self._shared, task, self._progress.advance) for task in tasks)
            return
        run = partial(_run, work, get_config(), os.getpid())
        seen: dict[Any, Any] = {}
        for report in self._cluster.map(run, tasks) if self._cluster else self._spread(run, tasks):
            self._progress.advance(report.fits)
            for message, category, filename, line in report.warned:
                warnings.warn_explicit(message, category, filename, line, registry=seen)
            yield report.result

    def _spread(self, run: Callable[..., Report], tasks: Sequence[Any]) -> Iterator[Report]:
        backend, _ = joblib.parallel.get_active_backend()
        streams = getattr(backend, "supports_return_generator", False)
        parallel = joblib.Parallel(self._workers, return_as="generator" if streams else "list")
        # joblib limits the threads of worker processes, but not those of worker threads.
        with threadpool_limits(self._threads) if self._threaded else nullcontext():
            yield from parallel(joblib.delayed(run)(self._shared, task) for task in tasks)


def _run(work: Work, config: dict[str, Any], home: int, shared: Any, task: Any) -> Report:
    fits: list[int] = []
    # A warning in another process would never reach the user, so it travels with the result.
    abroad = os.getpid() != home
    with warnings.catch_warnings(record=True) if abroad else nullcontext([]) as caught:
        if abroad:
            warnings.simplefilter("always")
        with config_context(**config):
            result = work(shared, task, fits.append)
    warned = [(str(each.message), each.category, each.filename, each.lineno) for each in caught]
    return Report(result, sum(fits), warned)
