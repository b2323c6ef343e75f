import dask
import pytest
from dask.distributed import Client, LocalCluster


@pytest.fixture
def local():
    """Dask's local scheduler, whatever client another test has left open."""
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"xgboost.scheduler_address": "127.0.0.1"}),
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **local) as cluster,
        Client(cluster) as client,
    ):
        yield client
