"""Fitting a job to its memory: a lower s, a refusal, and what the ranks are found to have."""

import re
import resource
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

from mpi_jobs import TRAIN, Job, read_summary, run_job, startup_hook
from support import assert_one_message, make_problem, relative_error, theta_of
from wgc_mpi import InputError, Settings, fit, fit_arrays, prepare_arrays
from wgc_mpi.console import Console
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.recipe import Recipe
from wgc_mpi.design.diagnosis import opened_inputs
from wgc_mpi.engine import memory
from wgc_mpi.engine.memory import MemoryLimit
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.transports.local import LocalTransport
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.fitting import sources
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.planning import planner, room
from wgc_mpi.fitting.planning.estimate import estimate_shape
from wgc_mpi.fitting.planning.footprint import PROGRAM_BYTES
from wgc_mpi.fitting.training import train
from wgc_mpi.readers import limits
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.runs.folder import RunFolder
from wgc_mpi.sizes import parse_size

ROWS, WIDTH = 40_000, 24
X, Y = make_problem(rows=ROWS, width=WIDTH)
BEST = np.linalg.lstsq(np.column_stack([X, np.ones(ROWS)]), Y, rcond=None)[0]
SHARE = (X.nbytes + Y.nbytes) / 4  # of each of 4 workers


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    prepare_arrays(X, Y, folder / "shards")
    np.save(folder / "X.npy", X)
    np.save(folder / "columns.npy", np.asfortranarray(X))
    np.save(folder / "y.npy", Y)
    table = pd.DataFrame(X).add_prefix("x").assign(y=Y)
    table.to_parquet(folder / "table.parquet", row_group_size=2000)
    table.to_csv(folder / "table.csv", index=False, float_format="%.6f")
    return folder


def simulate(path, out, workers=4, resume=False, **settings):
    """Train on simulated workers, from a dataset or a file."""
    folder = RunFolder(out)
    with folder.claim(resume=resume, overwrite=not resume):
        server = Server(SimulatedTransport(workers), console=Console())
        context = Context(server, Settings(**settings), folder, resume)
        if path.is_dir():
            return train(sources.from_folder(path, context, lambda: folder), context)
        options = ReadOptions(labels=(path.with_name("y.npy"),) * (path.suffix == ".npy"))
        return train(
            sources.from_files(Recipe.of([path], options, Layout()), context, folder), context
        )


def needed(path, out, **settings):
    """What a worker is said to need, by the refusal of a job whose rank 0 has just enough."""
    with pytest.raises(InputError, match="rank 0's own need") as refusal:
        simulate(path, out, memory=1, **settings)
    least = 1.01 * parse_size(re.search(r"needs about ([\d.]+ \w+)", str(refusal.value))[1])
    with pytest.raises(InputError, match="a worker needs") as refusal:
        simulate(path, out, memory=least, **settings)
    return parse_size(re.search(r"needs about ([\d.]+ \w+)", str(refusal.value))[1])


@pytest.mark.parametrize("name", ["shards", "X.npy", "columns.npy", "table.parquet", "table.csv"])
def test_the_default_s_comes_down_and_a_chosen_one_does_not(data, tmp_path, capsys, name):
    memory = needed(data / name, tmp_path, stragglers=1) - SHARE / 2
    assert not list(tmp_path.iterdir())
    model = simulate(data / name, tmp_path, memory=memory)
    assert model.summary["settings"]["stragglers"] == 0
    assert "lowered s from 1 to 0" in capsys.readouterr().err
    assert relative_error(theta_of(model), BEST) < 1e-6
    with pytest.raises(InputError, match="fit as it is with --stragglers 0"):
        simulate(data / name, tmp_path, memory=memory, stragglers=1)
    assert read_summary(tmp_path)["converged"]  # the run that was to be replaced
    assert simulate(data / name, tmp_path, memory=memory + SHARE).summary["settings"]["stragglers"]
    assert not capsys.readouterr().err


@pytest.mark.parametrize("code", ["reed-solomon", "binary", "staggered"])
def test_a_refusal_names_the_fewest_workers_that_fit(data, tmp_path, code):
    run = partial(simulate, data / "shards", tmp_path, code=code, memory=PROGRAM_BYTES + 1.8e6)
    with pytest.raises(InputError, match="does not fit in memory") as refusal:
        run(workers=2)
    count = int(re.search(r"would fit on (\d+) workers", str(refusal.value))[1])
    assert 5 <= count <= 7  # for 8 MB of rows
    assert run(workers=count).summary["converged"]
    with pytest.raises(InputError, match=f"would fit on {count} workers"):
        run(workers=count - 1)


def test_more_workers_are_not_advised_where_they_cannot_help(data, tmp_path):
    with pytest.raises(InputError, match=r"No number of workers would fit.*--partitions"):
        simulate(data / "shards", tmp_path, partitions=2, memory=PROGRAM_BYTES + 2e6)


def test_raw_files_are_refused_before_they_are_prepared(data, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "build_shards", None)
    with pytest.raises(InputError, match="does not fit"):
        simulate(data / "X.npy", tmp_path, rho=2, memory=PROGRAM_BYTES + 1e6)


@pytest.mark.parametrize(
    ("more", "advice"),
    [({"standard_errors": "robust"}, "standard_errors"), ({"l2": [1, 0.1]}, "folds")],
)
def test_errors_and_searches_count_for_rank_0(tmp_path, more, advice):
    dataset = prepare_arrays(*make_problem(rows=700, width=300), tmp_path / "set")
    settings = {"memory": PROGRAM_BYTES + 7.5e6, "l2": 1}
    assert simulate(dataset, tmp_path / "run", **settings).summary["converged"]
    with pytest.raises(InputError, match=f"rank 0's own need.*{advice}"):
        fit(dataset, Settings(**settings | more | {"memory": PROGRAM_BYTES + 6e6}))


def test_a_resume_is_planned_anew_unless_nothing_is_left_to_do(data, tmp_path):
    run = partial(simulate, data / "shards", tmp_path, optimizer="gd")
    run(max_iter=2)
    with pytest.raises(InputError, match="does not fit"):
        run(resume=True, memory=1)
    assert run(resume=True, max_iter=2, memory=1).summary["iterations"] == 2
    resumed = run(resume=True, memory=PROGRAM_BYTES + 1.5 * SHARE)
    assert resumed.summary["settings"]["stragglers"] == 0
    assert relative_error(theta_of(resumed), BEST) < 1e-4


def test_features_that_only_the_survey_shows_lower_s_too(data, tmp_path, monkeypatch, capsys):
    def misses_them(*arguments, estimate=estimate_shape):
        return planner.replace(estimate(*arguments), has_unseen_levels=True)

    memory = needed(data / "table.parquet", tmp_path, stragglers=1)
    monkeypatch.setattr(sources, "estimate_shape", misses_them)
    monkeypatch.setattr("wgc_mpi.fitting.planning.footprint._WORKER_VECTORS", 30_000)
    model = simulate(data / "table.parquet", tmp_path, memory=memory + SHARE / 4)
    assert model.summary["settings"]["stragglers"] == 0 and "lowered" in capsys.readouterr().err
    assert relative_error(theta_of(model), BEST) < 1e-9


@pytest.fixture
def free(monkeypatch):
    """Let this process find so many bytes free."""
    monkeypatch.setattr(planner, "SMALL_BYTES", 0)
    monkeypatch.setattr(sources, "SMALL_BYTES", 0)

    def let(size, **more):
        limit = MemoryLimit("available memory", "", size, **more)
        monkeypatch.setattr(room, "own_limits", lambda: [limit])

    return let


def test_only_memory_that_is_really_needed_refuses_a_job(wgc, data, tmp_path, free):
    free(X.nbytes / 2)
    train = partial(wgc, "train", "--overwrite", "--out", tmp_path)
    for mapped in train(data / "shards"), train(data / "X.npy", "--labels", data / "y.npy"):
        assert mapped.status == 0 and mapped.output.count("read again in each round") == 1
    assert fit_arrays(X, Y).summary["converged"]
    assert fit_arrays(np.load(data / "X.npy", mmap_mode="r"), Y).summary["converged"]
    with pytest.raises(InputError, match=r"does not fit.*`memory`"):
        fit_arrays(np.asfortranarray(X), Y)
    copied = data / "columns.npy", "--labels", data / "y.npy"
    assert_one_message(train(*copied), 2, "going by available memory")
    assert train(*copied, "--memory", "1G").status == 0
    free(X.nbytes / 2, counts_maps=True)
    assert_one_message(train(data / "shards"), 2, "does not fit")


@pytest.mark.parametrize(("name", "item"), [("X.npy", 4), ("columns.npy", 8)])
def test_rows_that_are_converted_count_in_their_larger_form(data, tmp_path, name, item):
    options = ReadOptions(labels=(data / "y.npy",), dtype="float32")
    with opened_inputs([data / name], options, tmp_path, Server(LocalTransport())) as inputs:
        shape = estimate_shape(inputs, Layout())
    assert (shape.copied_bytes, shape.mapped_bytes) == (8 + item * WIDTH, 0)


@pytest.mark.parametrize("kind", ["csv", "parquet", "svm", "npz"])
def test_a_sample_tells_the_shape(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(limits, "SAMPLE_BYTES", 20_000)
    rng, path, rows = np.random.default_rng(0), tmp_path / f"rows.{kind}", 20_000
    y = rng.integers(3, size=rows)
    if kind in ("csv", "parquet"):
        zone = rng.choice([f"z{i}" for i in range(30)], rows)
        table = pd.DataFrame({"a": rng.random(rows), "b": rng.random(rows), "zone": zone, "y": y})
        getattr(table, f"to_{kind}")(path, index=False)
        width, held = 32, 2 * 8 + 4 + 8
    else:
        features = scipy.sparse.random(rows, 500, 0.02, "csr", random_state=0)
        width, held = 500, 10 * 12 + 16
        if kind == "svm":
            dump_svmlight_file(features, y, str(path), zero_based=False)
        else:
            scipy.sparse.save_npz(path, features)
            np.save(tmp_path / "y.npy", y)
    options = ReadOptions(labels=(tmp_path / "y.npy",) * (kind == "npz"))
    with opened_inputs([path], options, tmp_path, Server(LocalTransport())) as inputs:
        shape = estimate_shape(inputs, Layout())
    assert shape.schema.width == width and len(shape.schema.labels) == 3
    assert shape.rows == pytest.approx(rows, rel=0.1)
    assert shape.copied_bytes + shape.mapped_bytes == pytest.approx(held, rel=0.1)


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("4G", 4 << 30),
        ("1.5GiB", 3 << 29),
        ("512 mb", 512e6),
        ("2e9", 2e9),
        ("100B", 100),
        (7.0, 7),
    ],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("size", ["", "much", "-1G", "0", "4X", "1e999", np.nan, True, [1]])
def test_a_bad_size_is_refused(size):
    with pytest.raises(InputError, match="`memory` must be a size"):
        Settings(memory=size)


@pytest.mark.parametrize(
    ("line", "files", "slurm"),
    [
        ("0::/job/step", ("", "memory.max", "memory.current", ""), {"SLURM_MEM_PER_NODE": "6"}),
        (
            "4:cpu,memory:/job/step",
            ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
            {"SLURM_MEM_PER_CPU": "2", "SLURM_CPUS_ON_NODE": "3"},
        ),
    ],
)
def test_the_limits_of_a_process(tmp_path, monkeypatch, line, files, slurm):
    mount, limit, usage, prefix = files
    content = {
        "proc/meminfo": "MemFree: 1 kB\nMemAvailable:   900 kB\nSwapFree: 100 kB\n",
        "proc/self/status": "VmSize:\t 30 kB\nRssAnon:\t 10 kB\n",
        "proc/self/cgroup": f"{line}\n",
        f"groups/{mount}/job/{limit}": "5000\n",
        f"groups/{mount}/job/{usage}": "4000\n",
        f"groups/{mount}/job/memory.stat": f"{prefix}active_file 200\n{prefix}inactive_file 300\n",
        f"groups/{mount}/job/step/{limit}": "max\n",
    }
    for name, text in content.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "groups")
    monkeypatch.setattr(memory.os, "environ", slurm)
    most = {resource.RLIMIT_AS: 1 << 20}
    monkeypatch.setattr(resource, "getrlimit", lambda k: [most.get(k, resource.RLIM_INFINITY)])
    assert {own.source: own.free - own.own_use for own in memory.own_limits()} == {
        "available memory": 1000 << 10,
        "its control group": 1500,
        "SLURM's allocation": (6 << 20) - (10 << 10),
        "ulimit -v": (1024 - 30) << 10,
    }


def test_a_poll_does_not_wait_for_a_frozen_worker():
    server = Server(transport := SimulatedTransport(5))
    transport.freeze(2)
    transport.kill(4)
    assert server.poll(lambda: 7, stragglers=1) == {0: 7, 2: 7, 4: 7}
    assert transport.now() < 0.2


_SHORT_HOST = """
from wgc_mpi.engine import launcher
launcher.cap_blas_threads()
import os, signal
from wgc_mpi.engine import memory
from wgc_mpi.fitting import sources
from wgc_mpi.fitting.planning import planner
planner.SMALL_BYTES = sources.SMALL_BYTES = 0
def numbers_in(path, rank=launcher.find_launch().rank):
    if rank == int(os.environ["FROZEN"]):
        os.kill(os.getpid(), signal.SIGSTOP)
    return {"MemAvailable": int(os.environ["FREE"])} if path.name == "meminfo" else {}
memory._numbers_in = numbers_in
"""


@pytest.mark.slow
@pytest.mark.mpi
def test_ranks_of_one_host_share_its_memory_and_its_maps(data, tmp_path):
    env = startup_hook(tmp_path, _SHORT_HOST) | {"FREE": str(int(3 * X.nbytes)), "FROZEN": "-1"}
    flags = "--labels", data / "y.npy", "--overwrite", "--out", tmp_path / "run"
    job = run_job(4, *TRAIN, data / "columns.npy", *flags, env=env, check=True)
    assert "lowered s from 1 to 0" in job.output and "rank 0 and 3 more" in job.output
    job = run_job(4, *TRAIN, data / "X.npy", *flags, "--stragglers", 2, env=env, check=True)
    assert "warning" not in job.output


@pytest.mark.mpi
def test_a_worker_that_freezes_when_asked_holds_nothing_up(data, tmp_path):
    env = startup_hook(tmp_path, _SHORT_HOST) | {"FREE": str(1 << 40), "FROZEN": "2"}
    with Job(4, *TRAIN, data / "shards", "--out", tmp_path / "run", env=env) as job:
        job.wait_until(Path(tmp_path, "run", "model.h5").exists, timeout=50)
