"""Run Dask tasks on the current client, or else on Dask's local scheduler. Dask loads on use."""

import os
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

# Tasks carry their rows' numbers, so they are handed over a batch at a time: the scheduler never
# holds a copy of all of them.
BATCH_BYTES = 2**23
# Results wait on the workers for their turn, and the local scheduler returns a batch's together.
BATCH_TASKS = 64


def is_collection(value: Any) -> bool:
    """Whether it is a Dask frame, series or array."""
    lazy = hasattr(type(value), "__dask_graph__") and hasattr(type(value), "to_delayed")
    return lazy and hasattr(value, "ndim")


def is_shuffled(value: Any) -> bool:
    """Whether computing it shuffles rows on disk or between workers, in an order that can change."""
    from dask.utils import key_split

    # Both kinds of shuffle wait at a barrier. A shuffle by tasks has none, and a fixed order.
    keys = value.__dask_graph__() if is_collection(value) else ()
    return any(key_split(key).endswith("barrier") for key in keys)


def current_client() -> Any:
    """The client that `compute` would use, or None."""
    from dask.base import get_scheduler

    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def worker_limits() -> list[tuple[int, int]]:
    """The memory limit and the threads of each worker. Empty unless all of them have a limit."""
    if (client := current_client()) is None:
        return []
    # A client is told of a few workers only, which then stand for the others.
    listed = client.scheduler_info().get("workers", {}).values()
    limits = [(each["memory_limit"], each["nthreads"]) for each in listed]
    if not limits or not all(memory for memory, _ in limits):
        return []
    return limits + [min(limits)] * (len(client.nthreads()) - len(limits))


def frame_partitions(frame: Any) -> list[Any]:
    """What `on_partition` takes: each partition as a delayed value, or the task that alone makes it."""
    parts = list(frame.to_delayed())
    try:
        from dask.task_spec import Task
    except ImportError:  # an older Dask
        return parts
    graph = dict(parts[0].__dask_graph__())
    tasks = (graph.get(part.key) for part in parts)
    return [
        task if isinstance(task, Task) and not task.dependencies else part
        for task, part in zip(tasks, parts, strict=True)
    ]


def on_partition(function: Callable[..., Any], part: Any, *others: Any, name: str) -> Any:
    """The delayed result of `function(part, *others)`.

    Where it can, the same task reads the partition, which Dask then never measures, moves or spills.
    """
    from dask import delayed, is_dask_collection

    if is_dask_collection(part):
        return delayed(function, name=name, pure=False)(part, *others)
    return delayed(partial(_read_and_call, function, part), name=name, pure=False)(*others)


def _read_and_call(function: Callable[..., Any], read: Callable[[], Any], *others: Any) -> Any:
    return function(read(), *others)


def run(
    tasks: Iterable[tuple[Any, int]],
    receive: Callable[[Any], Any],
    advance: Callable[[int], Any],
    *,
    together: bool = False,
) -> None:
    """Compute delayed `tasks`, each given with its size in bytes, and `receive` results in order.

    The order makes sums the same whichever worker finishes first. Tasks that share costly inputs
    must go `together`. However this ends, none of its tasks or results stays on the cluster.
    """
    client = current_client()
    threads = max(1, (os.cpu_count() or 1) if client is None else sum(client.nthreads().values()))
    most = max(BATCH_TASKS, 4 * threads)
    batches = [[task for task, _ in tasks]] if together else _batches(tasks, threads, most)
    if client is None:
        for batch in batches:
            for result in _compute_here(batch, advance):
                receive(result)
        return

    waiting: deque[Any] = deque()

    def collect(leaving: int) -> None:
        while len(waiting) > leaving:
            receive(waiting[0].result())
            waiting.popleft().release()
            advance(1)

    try:
        for batch in batches:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                waiting.extend(client.compute(batch))
            collect(leaving=2 * threads)
        collect(leaving=0)
    finally:
        if waiting:
            client.cancel(list(waiting))


def _batches(tasks: Iterable[tuple[Any, int]], least: int, most: int) -> Iterator[list[Any]]:
    batch, total = [], 0
    for task, size in tasks:
        batch.append(task)
        total += size
        if len(batch) == most or (total > BATCH_BYTES and len(batch) >= least):
            yield batch
            batch, total = [], 0
    if batch:
        yield batch


def _compute_here(batch: list[Any], advance: Callable[[int], Any]) -> tuple[Any, ...]:
    import dask
    from dask.callbacks import Callback

    keys = {task.key for task in batch}
    with Callback(posttask=lambda key, *_: key in keys and advance(1)):
        return tuple(dask.compute(*batch))
