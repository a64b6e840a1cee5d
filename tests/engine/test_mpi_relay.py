"""Large messages under a real launcher: wide fits, faults while relaying, and gigabytes."""

import numpy as np
import psutil
import pytest
import scipy.sparse

from bad_nodes import BAD_NODES
from hosts import bytes_through, can_make_hosts, make_hosts, one_rank_each
from mpi_jobs import TRAIN, ULFM, read_rounds, read_summary, read_theta, run_job
from support import SLOW_DESCENT, relative_error, skip_without_ulfm, theta_of
from wgc_mpi import Settings, fit, prepare_arrays

pytestmark = pytest.mark.mpi

WIDTH = 150_000
GRADIENT_BYTES = 8 * WIDTH


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    rng, rows, each = np.random.default_rng(0), 3000, 20
    places = np.repeat(np.arange(rows), each), rng.integers(WIDTH, size=rows * each)
    X = scipy.sparse.csr_array((rng.standard_normal(rows * each), places), (rows, WIDTH))
    y = (X @ rng.standard_normal(WIDTH) + rng.logistic(size=rows) > 0).astype(float)
    return prepare_arrays(X, y, tmp_path_factory.mktemp("wide") / "set")


@pytest.fixture(scope="module")
def descended(wide):
    return theta_of(fit(wide, Settings(optimizer="nesterov", step=1e-5, tol=0, max_iter=12)))


@pytest.mark.library
@pytest.mark.parametrize("code", ["reed-solomon", "staggered"])
def test_a_wide_fit_passes_few_gradients_through_rank_0(wide, tmp_path, code):
    flags = ("--l2", 0.01, "--code", code, "--stragglers", 1, "--tol", 1e-9, "--out", tmp_path)
    run_job(6, *TRAIN, wide, *flags, check=True)
    alone = theta_of(fit(wide, Settings(l2=0.01, tol=1e-9)))
    assert relative_error(read_theta(tmp_path), alone) < 1e-7
    assert read_summary(tmp_path)["confirmed"]
    plain = [row for row in read_rounds(tmp_path) if row["curvature"] == "0"]
    for column in ("bytes_in", "bytes_out"):
        assert 1 <= np.median([int(row[column]) for row in plain]) / GRADIENT_BYTES < 2.1


@pytest.mark.parametrize(
    ("fault", "code"),
    [
        ("dies-spreading", "staggered"),
        ("dies-adding", "reed-solomon"),
        ("freezes-relaying", "binary"),
        pytest.param("dies-adding", "uncoded", marks=pytest.mark.slow),
        pytest.param("freezes-relaying", "staggered", marks=pytest.mark.slow),
        pytest.param("adds-wrongly", "reed-solomon", marks=pytest.mark.library),
    ],
)
def test_a_fault_while_relaying_costs_no_time_out(wide, descended, tmp_path, fault, code):
    if dies := fault.startswith("dies"):
        skip_without_ulfm()
    flags = ("--code", code, "--worker-timeout", 600, "--out", tmp_path)
    arguments = (BAD_NODES, f"2={fault}", "train", wide, *SLOW_DESCENT, "--max-iter", 12, *flags)
    job = run_job(5, *arguments, launcher_flags=ULFM * dies, check=True)
    assert relative_error(read_theta(tmp_path), descended) < 1e-10
    assert read_summary(tmp_path)["lost_workers"] == [2]
    assert ("rank 2 on" in job.output and "adds or passes on" in job.output) == ("wrong" in fault)


@pytest.mark.library
def test_each_slice_stays_in_memory_until_it_is_sent():
    script = """
import weakref, numpy as np
from mpi4py import MPI
from wgc_mpi.engine.transports.mpi.peers import MpiPeers

world, tags = MPI.COMM_WORLD, (1, 1, 2)
peers, slices = MpiPeers(world), [np.full(10**6, 1.0 * world.rank) for _ in tags]
if world.rank:
    alive = list(map(weakref.ref, slices))
    for tag in tags:
        peers.send(-1, tag, slices.pop())
    assert all(each() is not None for each in alive)
world.Barrier()
for tag, room in zip(tags, slices):
    is_filled = peers.receive(0, tag, room)
    while not is_filled():
        pass
    assert room.min() == 1
while peers.unfinished():
    pass
assert not world.rank or all(each() is None for each in alive)
"""
    run_job(2, "-m", "mpi4py", "-c", script, timeout=60, check=True)


def test_every_rank_gets_a_wide_model_and_large_statistics_arrive_whole():
    script = """
import numpy as np, scipy.sparse, wgc_mpi
from mpi4py import MPI

rng = np.random.default_rng(0)
places = np.repeat(np.arange(400), 9), rng.integers(200_000, size=3600)
X = scipy.sparse.csr_array((rng.standard_normal(3600), places), (400, 200_000))
y, settings = rng.standard_normal(400), wgc_mpi.Settings(l2=0.1, tol=1e-10, intercept=False)
model = wgc_mpi.fit_arrays(X, y, settings, comm=MPI.COMM_WORLD)
best = X.T @ np.linalg.solve((X @ X.T).toarray() + 400 * 0.1 * np.eye(400), y)
print("right" if np.abs(model.coef - best).max() < 1e-9 else "wrong", flush=True)
"""
    assert run_job(4, "-c", script, check=True).output.count("right") == 4


@pytest.mark.slow
def test_rank_0s_link_carries_no_more_with_more_workers(wide, tmp_path):
    skip_without_ulfm()  # for Open MPI's flags
    if not can_make_hosts():
        pytest.skip("network namespaces need root and iproute2")
    with make_hosts(9, tmp_path) as (hosts, _):
        flags = ("--l2", 1e-3, "--stragglers", 0, "--out", tmp_path / "run")
        run_job(9, *TRAIN, wide, *flags, check=True, **one_rank_each(hosts, tmp_path))
        rounds = read_summary(tmp_path / "run")["rounds"]
        assert 2 < bytes_through(hosts[0]) / GRADIENT_BYTES / rounds < 8  # a star takes 16


@pytest.mark.slow
def test_messages_of_over_2_gib_travel_both_ways():
    if psutil.virtual_memory().available < 12 << 30:
        pytest.skip("this takes 12 GB of memory")
    script = """
from functools import partial
import numpy as np
from mpi4py import MPI
from wgc_mpi.coding import CODES
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.session import session

def huge(*_):
    values = np.zeros((1 << 31) + 1001, np.uint8)
    values[[0, 1 << 30, -1]] = 1, 2, 3
    return values

def marks(values, *_):
    return len(values), values[[0, 1 << 30, -1]].tolist()

with session(MPI.COMM_WORLD, 1, (), None) as server:
    if isinstance(server, Server):
        server.place([slice], Scheme(CODES["uncoded"], 0, worker_timeout=600))
        print(marks(server.collect(huge, max)), server.collect(partial(marks, huge()), max))
"""
    output = run_job(2, "-c", script, timeout=400, check=True).output
    assert output.count(f"({(1 << 31) + 1001}, [1, 2, 3])") == 2
