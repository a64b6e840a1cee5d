"""What back-ups cost a calm fit: whole jobs under `staggered` at s = 2, beside `uncoded`.

Each is a default logistic fit on 8 workers, of about 1.9 GB of shards or 0.4 GB of text in the page
cache. The schemes take turns, and each figure is a median. CPU seconds are those of all ranks.
"""

import resource
import shutil
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.csv

import wgc_mpi
from benchmarks.harness import run_benchmark
from benchmarks.problems import logistic_problem
from benchmarks.sparse import sparse_problem
from tests.mpi_jobs import TRAIN, read_summary, run_job

SCHEMES = {"uncoded": (), "staggered": ("--stragglers", 2)}


def dense_shards(folder, scale):
    X, y = logistic_problem(int(1_200_000 * scale), 200)
    return [wgc_mpi.prepare_arrays(X, y, folder / "set")]


def sparse_shards(folder, scale):
    X, y = sparse_problem(int(3_000_000 * scale), like_words=True, width=20_000)
    return [wgc_mpi.prepare_arrays(X, y, folder / "set")]


def text_in_place(folder, scale):
    X, y = logistic_problem(int(1_000_000 * scale), 40, 0.1, np.float32)
    columns = {f"x{j}": column for j, column in enumerate(X.T)}
    pyarrow.csv.write_csv(pa.table(columns | {"y": y}), folder / "rows.csv")
    return [folder / "rows.csv", "--target", "y"]


def children_cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def fit(ranks, source, run, code):
    """Return a whole job's seconds and CPU seconds, and whether its result was confirmed."""
    flags = ("--l2", 1e-5, "--code", code, *SCHEMES[code], "--out", run, "--overwrite")
    before = children_cpu_seconds()
    job = run_job(ranks, *TRAIN, *source, *flags, timeout=3600, check=True)
    return job.seconds, children_cpu_seconds() - before, read_summary(run)["confirmed"]


def compare(args, write):
    (folder := args.scratch / "data").mkdir()
    ranks, scale, turns = (4, 1e-3, 1) if args.quick else (9, 1, 5)
    source = write(folder, scale)
    size = sum(path.stat().st_size for path in folder.rglob("*"))
    jobs = [[fit(ranks, source, folder / "run", code) for code in SCHEMES] for _ in range(turns)]
    shutil.rmtree(folder)
    plain, coded = (list(zip(*own, strict=True)) for own in zip(*jobs, strict=True))
    return {
        "input": write.__name__.replace("_", " "),
        "GB": size / 1e9,
        "uncoded seconds": median(plain[0]),
        "staggered seconds": median(coded[0]),
        "ratio": median(coded[0]) / median(plain[0]),
        "ratio of CPU seconds": median(coded[1]) / median(plain[1]),
        "confirmed": all(coded[2]),
    }


def measure(args):
    inputs = (dense_shards, sparse_shards, text_in_place)
    return {"calm fits": [compare(args, write) for write in inputs]}


if __name__ == "__main__":
    run_benchmark("loading", __doc__, measure)
