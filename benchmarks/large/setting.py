"""The Parquet files, the cluster, and a meter of what a fit costs on it."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from dask.distributed import Client, LocalCluster
from scipy.special import expit

WORKER_MEMORY = 600_000_000
PARTITION_BYTES = 20_000_000
TRUTH = 1.0
SETTINGS = {
    "xgboost.scheduler_address": "127.0.0.1",
    # The libraries fill half of so small a worker, which would then pause for good. It is still
    # killed if it reaches its limit.
    "distributed.worker.memory.pause": False,
    # As the manual advises. The scheduler runs in the client's process, and would count with it.
    "distributed.admin.low-level-log-length": 0,
    # Dask's watch on itself would count as work.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.worker.memory.monitor-interval": "500ms",
}


def write(folder: Path, rows: int, width: int) -> list[Path]:
    """Files of random covariates, which do not compress. The first five confound."""
    folder.mkdir(exist_ok=True)
    files = [folder / f"{j:05}.parquet" for j in range(-(-rows * width * 8 // PARTITION_BYTES))]
    for number, path in enumerate(files):
        if path.exists():
            continue
        rng, size = np.random.default_rng(number), rows // len(files)
        x = rng.uniform(-1.7, 1.7, (width, size))
        a = rng.binomial(1, expit(0.3 * x[:5].sum(axis=0)))
        y = TRUTH * a + x[:5].sum(axis=0) + rng.normal(size=size)
        columns = {f"x{j}": column for j, column in enumerate(x)}
        others = {"w": rng.uniform(1, 2, size), "home": (number * size + np.arange(size)) // 20}
        pd.DataFrame({"y": y, "a": a, **others, **columns}).to_parquet(path, use_dictionary=False)
    return files


def read(files: list[Path], design: bool = False) -> dd.DataFrame:
    """With `design`, also the weights `w` and the clusters `home`."""
    table = dd.read_parquet([str(each) for each in files])
    return table if design else table[[name for name in table.columns if name not in ("w", "home")]]


@contextmanager
def cluster(workers: int = 2) -> Iterator[Client]:
    with (
        dask.config.set(SETTINGS),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=WORKER_MEMORY,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=40,
        ) as local,
        Client(local) as client,
    ):
        yield client


class Cost(NamedTuple):
    """`cpu` is that of all processes, and the peaks are bytes. The client holds the scheduler too."""

    result: Any
    wall: float
    cpu: float
    client_peak: int
    worker_peak: int


def measure(client: Client, work: Callable[[], Any]) -> Cost:
    """It fails if a worker is lost, as when one passes its memory limit."""
    own = psutil.Process()
    workers = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]
    peak, done = [own.memory_info().rss], threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            peak[0] = max(peak[0], own.memory_info().rss)

    def cpu() -> float:
        return sum(sum(each.cpu_times()[:2]) for each in (own, *workers))

    watcher, start = threading.Thread(target=watch), (time.perf_counter(), cpu())
    watcher.start()
    try:
        result = work()
    finally:
        done.set()
        watcher.join()
    wall, used = time.perf_counter() - start[0], cpu() - start[1]
    return Cost(result, wall, used, peak[0], max(_highest(each.pid) for each in workers))


def _highest(pid: int) -> int:
    """A process's peak of memory, on Linux. `getrusage` would count its parent's too."""
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])


def read_once(table: dd.DataFrame) -> int:
    """Read every cell, and do nothing with it, in one task for each partition."""
    return int(table.map_partitions(len).compute().sum())
