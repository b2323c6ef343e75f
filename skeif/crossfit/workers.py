"""Run tasks that share one large object: here, through joblib, or on a Dask cluster."""

import os
import platform
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any, NamedTuple, Self

import joblib
from sklearn import config_context, get_config

from skeif.adapters import estimators
from skeif.crossfit import dask_workers
from skeif.exceptions import record, recorded
from skeif.utils.process import Warned, process_preserved, recorded_warnings
from skeif.utils.progress import Progress
from skeif.utils.threads import thread_limit

Work = Callable[[Any, Any, Callable[[int], Any]], Any]

# In these libraries n_jobs=None means every core, and not one as in scikit-learn.
GREEDY_LIBRARIES = {"xgboost", "lightgbm"}


class Report(NamedTuple):
    """What a worker sends back."""

    result: Any
    warned: list[Warned]
    recorded: list[Warning]


class Workers:
    """Maps `work(shared, task, count)` over tasks. `work` calls `count(k)` after k fits."""

    def __init__(self, shared: Any, *, n_jobs: int | None, verbose: bool | str, total: int) -> None:
        self._backend, _ = joblib.parallel.get_active_backend()
        self._shared, self._progress = shared, Progress(total, verbose)
        self._dask, self._count = None, 1
        if n_jobs != 1 and not dask_workers.is_dask(self._backend):
            self._count = joblib.effective_n_jobs(n_jobs)
        elif n_jobs != 1 and not dask_workers.inside_worker():
            self._dask = dask_workers.DaskWorkers(self._backend.client, shared)
        self.is_parallel = self._dask is not None or self._count > 1
        # In a forked process, GNU OpenMP hangs if it is asked for a second thread.
        self._forks = isinstance(self._backend, joblib.parallel.MultiprocessingBackend)
        share = max(1, joblib.cpu_count() // self._count)
        self._threads = 1 if self._dask or self._forks else share
        self._idle, self._closed = threading.Semaphore(self._count), False

    def __enter__(self) -> Self:
        self._cleanup = ExitStack()
        self._cleanup.enter_context(process_preserved())
        self._cleanup.callback(self._progress.close)
        if self._dask:
            self._cleanup.callback(self._dask.close)
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        with self._cleanup:
            self._closed = True
            # Threads cannot be stopped, so an error waits for them. Ctrl-C does not.
            for _ in range(self._count) if isinstance(error, Exception) else ():
                self._idle.acquire()
            self._idle.release(self._count)

    def limit_threads(self, clones: Any) -> None:
        """Hold the clones' `n_jobs` to one worker's share of the cores."""
        if self.is_parallel:
            limit_jobs(clones, self._threads)

    def map(self, work: Work, tasks: Sequence[Any]) -> Iterator[Any]:
        """The results, in the order of the tasks."""
        if not self.is_parallel or not tasks:
            yield from (work(self._shared, task, self._progress.advance) for task in tasks)
            return
        # joblib limits the threads of its default workers itself, as the user has set it to.
        limited = getattr(self._backend, "supports_inner_max_num_threads", False)
        sender = Sender(None if limited else self._threads)
        run = sender.wrap(partial(_counting, work))
        for report in (self._dask.map if self._dask else self._map_with_joblib)(run, tasks):
            result, fits = sender.unwrap(report)
            self._progress.advance(fits)
            yield result

    def _map_with_joblib(self, run: Callable[..., Any], tasks: Sequence[Any]) -> Iterator[Report]:
        run = partial(run, self._shared)
        if getattr(self._backend, "uses_threads", False):
            run = partial(self._run_in_thread, run)
        elif self._forks:
            run = _cloudpickled(partial(_run_cloudpickled, run))
        streams = getattr(self._backend, "supports_return_generator", False)
        parallel = joblib.Parallel(self._count, return_as="generator" if streams else "list")
        sent = map(_cloudpickled, tasks) if self._forks else tasks
        return parallel(joblib.delayed(run)(task) for task in sent)

    def _run_in_thread(self, run: Callable[[Any], Report], task: Any) -> Report | None:
        with self._idle:
            return None if self._closed else run(task)


class Sender:
    """Has functions run elsewhere with this process's settings, and brings their warnings back."""

    def __init__(self, threads: int | None = 1) -> None:
        self._run = partial(_run, get_config(), _process(), threads)
        self._seen: dict[Any, Any] = {}

    def wrap(self, function: Callable[..., Any]) -> Callable[..., Report]:
        return partial(self._run, function)

    def unwrap(self, report: Report) -> Any:
        for message, category, filename, line in report.warned:
            warnings.warn_explicit(message, category, filename, line, registry=self._seen)
        for warning in report.recorded:
            record(warning)
        return report.result


def limit_jobs(clones: Any, threads: int) -> None:
    """Hold the clones' `n_jobs` to so many threads."""
    for part in estimators.parts(clones):
        wanted = part.get_params(deep=False).get("n_jobs", 1) if hasattr(part, "fit") else 1
        is_greedy = estimators.libraries(part) & GREEDY_LIBRARIES
        if is_greedy if wanted is None else not 0 < wanted <= threads:
            part.set_params(n_jobs=threads)


def _counting(work: Work, shared: Any, task: Any) -> tuple[Any, int]:
    fits: list[int] = []
    return work(shared, task, fits.append), sum(fits)


def _run(
    config: Any, caller: tuple, threads: int | None, function: Any, *given: Any, **named: Any
) -> Report:
    warned: list[Warned] = []
    with (
        # A warning in another process would never reach the user, so it travels with the result.
        process_preserved() if _process() == caller else recorded_warnings(warned),
        # OpenMP keeps a limit for each thread, so only the worker can set it.
        thread_limit(threads) if threads else nullcontext(),
        config_context(**config),
        recorded() as found,
    ):
        result = function(*given, **named)
    return Report(result, warned, found)


def _process() -> tuple[str, int]:
    return platform.node(), os.getpid()  # containers often give their processes the same number


def _cloudpickled(value: Any) -> Any:
    """The multiprocessing backend uses plain pickle, which cannot send a lambda."""
    return joblib.wrap_non_picklable_objects(value, keep_wrapper=False)


def _run_cloudpickled(run: Callable[[Any], Report], task: Any) -> Any:
    return _cloudpickled(run(task))
