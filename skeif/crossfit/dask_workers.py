"""Run tasks on a Dask cluster, with the data sent once to each worker.

joblib's own Dask backend sends nested data with every task, and hangs if the worker that holds
them is lost. So only its client is used.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from itertools import cycle
from typing import Any
from uuid import uuid4

MOST_LOSSES = 3


def is_dask(backend: Any) -> bool:
    return type(getattr(backend, "client", None)).__module__.startswith("distributed.")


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
