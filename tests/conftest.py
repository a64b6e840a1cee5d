import gc
import importlib
import os
import signal
from types import SimpleNamespace
from unittest import mock

import pytest
from threadpoolctl import threadpool_limits

from mpi_jobs import Brake, startup_hook
from support import make_problem
from transports import never_changes
from wgc_mpi import prepare_arrays
from wgc_mpi.fitting.signals import STOP_SIGNALS


def pytest_configure():
    gc.set_threshold(100_000)


def pytest_collection_finish():
    gc.freeze()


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


@pytest.fixture(scope="session", autouse=True)
def quick_python(tmp_path_factory):
    with mock.patch.dict(os.environ, startup_hook(tmp_path_factory.mktemp("startup"))):
        yield


@pytest.fixture(autouse=True)
def quick_open_mpi(request, monkeypatch):
    """No search for network hardware, unless the library is what is tested."""
    if request.node.get_closest_marker("mpi") and not request.node.get_closest_marker("library"):
        monkeypatch.setenv("OMPI_MCA_pml", "ob1")
        monkeypatch.setenv("OMPI_MCA_btl", "^ofi,uct,usnic")


@pytest.fixture(scope="session")
def regression(tmp_path_factory):
    return never_changes(prepare_arrays(*make_problem(), tmp_path_factory.mktemp("regression")))


@pytest.fixture(scope="session")
def classification(tmp_path_factory):
    folder = tmp_path_factory.mktemp("classification")
    return never_changes(prepare_arrays(*make_problem("logistic"), folder))


@pytest.fixture
def brake(tmp_path_factory):
    return Brake(tmp_path_factory.mktemp("brake"))


@pytest.fixture
def small_shards(monkeypatch):
    monkeypatch.setattr("wgc_mpi.dataset.build.SHARD_BYTES", 8000)
    monkeypatch.setattr("wgc_mpi.storage.stamped.CHUNK_BYTES", 400)
    monkeypatch.setattr("wgc_mpi.storage.stamped.BATCH_CHUNK_BYTES", 400)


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
