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

from skeif.crossfit import dask_workers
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


class Workers:
    """Maps `work(shared, task, count)` over tasks. `work` calls `count(k)` after k fits."""

    def __init__(self, shared: Any, *, n_jobs: int | None, verbose: bool | str, total: int) -> None:
        backend, _ = joblib.parallel.get_active_backend()
        self._shared, self._progress = shared, Progress(total, verbose)
        self._dask, self._count = None, 1
        if n_jobs != 1 and not dask_workers.is_dask(backend):
            self._count = joblib.effective_n_jobs(n_jobs)
        elif n_jobs != 1 and not dask_workers.inside_worker():
            self._dask = dask_workers.DaskWorkers(backend.client, shared)
        self._threaded = getattr(backend, "uses_threads", False)
        self._streams = getattr(backend, "supports_return_generator", False)
        self.is_parallel = self._dask is not None or self._count > 1
        self._threads = 1 if self._dask else max(1, joblib.cpu_count() // self._count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._progress.close()
        if self._dask:
            self._dask.close()

    def limit_threads(self, clones: Any) -> None:
        """Hold the clones' `n_jobs` to one worker's share of the cores."""
        for part in estimators.parts(clones) if self.is_parallel else ():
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
        for report in (
            self._dask.map(run, tasks) if self._dask else self._map_with_joblib(run, tasks)
        ):
            self._progress.advance(report.fits)
            for message, category, filename, line in report.warned:
                warnings.warn_explicit(message, category, filename, line, registry=seen)
            yield report.result

    def _map_with_joblib(
        self, run: Callable[..., Report], tasks: Sequence[Any]
    ) -> Iterator[Report]:
        parallel = joblib.Parallel(self._count, return_as="generator" if self._streams else "list")
        # joblib limits the threads of worker processes, but not those of worker threads.
        with threadpool_limits(self._threads) if self._threaded else nullcontext():
            yield from parallel(joblib.delayed(run)(self._shared, task) for task in tasks)


def _run(work: Work, config: dict[str, Any], caller_pid: int, shared: Any, task: Any) -> Report:
    fits: list[int] = []
    # A warning in another process would never reach the user, so it travels with the result.
    remote = os.getpid() != caller_pid
    with warnings.catch_warnings(record=True) if remote else nullcontext([]) as caught:
        if remote:
            warnings.simplefilter("always")
        with config_context(**config):
            result = work(shared, task, fits.append)
    warned = [(str(each.message), each.category, each.filename, each.lineno) for each in caught]
    return Report(result, sum(fits), warned)
