"""Run tasks that share one large object: here, through joblib, or on a Dask cluster.

On a cluster the data are sent once to each worker. joblib's own Dask backend sends nested data with
every task, and hangs if the worker that holds them is lost. So only its client is used.
"""

import os
import platform
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, nullcontext
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple, Self
from uuid import uuid4

import joblib
from sklearn import config_context, get_config

from skeif.adapters import estimators
from skeif.exceptions import record, recorded
from skeif.utils.process import Warned, process_preserved, recorded_warnings
from skeif.utils.progress import Progress
from skeif.utils.threads import thread_limit

Work = Callable[[Any, Any, Callable[[int], Any]], Any]

# In these libraries n_jobs=None means every core, and not one as in scikit-learn.
GREEDY_LIBRARIES = {"xgboost", "lightgbm"}
MOST_LOSSES = 3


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
        client = getattr(self._backend, "client", None)
        if n_jobs != 1 and not type(client).__module__.startswith("distributed."):
            self._count = joblib.effective_n_jobs(n_jobs)
        elif n_jobs != 1 and not inside_worker():
            self._dask = DaskWorkers(client, shared)
        self.is_parallel = self._dask is not None or self._count > 1
        # In a forked process, GNU OpenMP hangs if it is asked for a second thread.
        self._forks = isinstance(self._backend, joblib.parallel.MultiprocessingBackend)
        shares = self._count > 1 and not self._forks
        self._threads = max(1, joblib.cpu_count() // self._count) if shares else 1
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
        run = bound = partial(run, self._shared)
        if getattr(self._backend, "uses_threads", False):
            run = partial(self._run_in_thread, run)
        elif self._forks:
            run = _cloudpickled(lambda task: _cloudpickled(bound(task)))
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


def inside_worker() -> bool:
    """Whether this is itself a task of the cluster, which must not wait for further ones."""
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


class DaskWorkers:
    """Maps `run(shared, task)` over tasks."""

    def __init__(self, client: Any, shared: Any) -> None:
        self._client, self._shared = client, shared
        self._sent: Any = None
        self._futures: list[Any] = []

    def map(self, run: Callable[..., Any], tasks: Sequence[Any]) -> Iterator[Any]:
        """The results in order. Dask reruns a lost worker's tasks; lost data are sent again."""
        done = losses = 0
        while done < len(tasks):
            try:
                self._submit(run, tasks[done:])
                while self._futures:
                    result = self._futures[0].result()
                    del self._futures[0]
                    done += 1
                    yield result
            except CancelledError:
                losses += 1
                if losses > MOST_LOSSES:
                    raise
                self.close()

    def _submit(self, run: Callable[..., Any], tasks: Sequence[Any]) -> None:
        """Deal out all tasks at once. Each worker then fetches the data from one that has them.

        Dask's memory manager would drop a copy sent ahead of its tasks, and keeps one that a task
        waits for. Idle and new workers can still take over tasks.
        """
        while not (threads := self._client.nthreads()):
            # An adaptive cluster starts a worker only for a task, and not for data.
            self._futures = [self._client.submit(int, pure=False)]
            self._futures[0].result()
        if self._sent is None:
            (self._sent,) = self._client.scatter([self._shared], hash=False)
        slots = [w for k in range(max(threads.values())) for w in threads if k < threads[w]]
        self._futures = []
        for task, worker in zip(tasks, cycle(slots), strict=False):
            place = {
                "key": f"skeif-{uuid4().hex}",
                "workers": [worker],
                "allow_other_workers": True,
            }
            self._futures.append(self._client.submit(partial(run, task=task), self._sent, **place))

    def close(self) -> None:
        """Stop what is still waiting, and free the data."""
        if held := [each for each in (*self._futures, self._sent) if each is not None]:
            self._client.cancel(held)
        self._sent, self._futures = None, []
