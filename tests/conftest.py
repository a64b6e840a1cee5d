import importlib
import signal
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_limits

from support import make_problem
from wgc_mpi import prepare_arrays
from wgc_mpi.fitting.signals import STOP_SIGNALS


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Two mpiruns at a time, as they mostly wait, with the other tests beside them."""
    for number, item in enumerate(item for item in items if item.get_closest_marker("mpi")):
        item.add_marker(pytest.mark.xdist_group(f"mpi-{number % 2}"))


def pytest_make_parametrize_id(val, argname):
    """Parallel workers must agree on test names, and packed bytes often hold a time stamp."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """As the commands have it. The threads of two test processes would spin against each other."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(scope="session")
def regression(tmp_path_factory):
    return prepare_arrays(*make_problem(), tmp_path_factory.mktemp("regression"))


@pytest.fixture(scope="session")
def classification(tmp_path_factory):
    return prepare_arrays(*make_problem("logistic"), tmp_path_factory.mktemp("classification"))


@pytest.fixture
def small_shards(monkeypatch):
    monkeypatch.setattr("wgc_mpi.dataset.build.SHARD_BYTES", 8000)
    monkeypatch.setattr("wgc_mpi.storage.stamped.CHUNK_BYTES", 400)


@pytest.fixture
def wgc(capsys):
    """Run a command in this process."""

    def run(command, *arguments):
        status = importlib.import_module(f"wgc_mpi.{command}").main([str(a) for a in arguments])
        return SimpleNamespace(status=status, output="".join(capsys.readouterr()))

    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)
