"""Run tasks that share one large object, here or through joblib, with a progress bar."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

Work = Callable[[Any, Any, Callable[[int], Any]], Any]


class Pool:
    """Maps `work(shared, task, count)` over tasks. `work` calls `count(k)` after k fits."""

    def __init__(self, shared: Any, *, n_jobs: int | None, verbose: bool | str, total: int) -> None:
        self.shared, self.n_jobs = shared, n_jobs
        self.is_parallel = effective_n_jobs(n_jobs) > 1
        self.bar: Any = None
        if total and (verbose is True or (verbose == "auto" and sys.stderr.isatty())):
            from tqdm.auto import tqdm

            self.bar = tqdm(total=total, unit="fit", delay=0 if verbose is True else 2)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def count(self, fits: int) -> None:
        if self.bar is not None:
            self.bar.update(fits)

    def map(self, work: Work, tasks: Sequence[Any]) -> Iterator[Any]:
        """The results, in the order of the tasks."""
        if not self.is_parallel or not tasks:
            yield from (work(self.shared, task, self.count) for task in tasks)
            return
        parallel = Parallel(self.n_jobs, return_as="generator")
        for result, fits in parallel(delayed(_counted)(work, self.shared, task) for task in tasks):
            self.count(fits)
            yield result


def _counted(work: Work, shared: Any, task: Any) -> tuple[Any, int]:
    fits: list[int] = []
    return work(shared, task, fits.append), sum(fits)
