import dask
import pytest


@pytest.fixture(autouse=True)
def one_thread():
    """Tiny tasks run fastest without Dask's thread pool. Tests that want it ask for it."""
    with dask.config.set(scheduler="synchronous"):
        yield
