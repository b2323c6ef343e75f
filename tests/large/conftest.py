import dask
import pytest


@pytest.fixture
def local():
    """Dask's local scheduler, whatever client another test has left open."""
    with dask.config.set(scheduler="synchronous"):
        yield
