"""Run tasks on a Dask cluster, with the data sent once to each worker.

joblib's own Dask backend sends nested data with every task, and hangs if the worker that holds
them is lost. So only its client is used.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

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
        self._paused = False

    def map(self, run: Callable[..., Any], tasks: Sequence[Any]) -> Iterator[Any]:
        """The results in order. Dask reruns a lost worker's tasks; lost data are sent again."""
        done = losses = 0
        while done < len(tasks):
            if self._sent is None:
                self._send()
            self._futures = [
                self._client.submit(partial(run, task=task), self._sent, pure=False)
                for task in tasks[done:]
            ]
            try:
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

    def _send(self) -> None:
        self._client.wait_for_workers(1)
        # Dask's memory manager drops a copy whenever no task waits for it, and it is sent again.
        if self._client.amm.running():
            self._paused = True
            self._client.amm.stop()
        (self._sent,) = self._client.scatter([self._shared], broadcast=True, hash=False)

    def close(self) -> None:
        """Stop what is still running, free the data, and leave the cluster as it was found."""
        if self._paused:
            self._client.amm.start()
        if self._sent is not None:
            self._client.cancel([*self._futures, self._sent])
        self._sent, self._futures, self._paused = None, [], False
