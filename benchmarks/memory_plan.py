"""The memory that `--dry-run` plans for each rank, over the peak that the same job then reaches.

Each job has 4 workers with s = 1 and one thread. A peak is of private memory, sampled every 10 ms.
It lacks mapped rows, which are taken off the plan, and the program's code, which is not.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import scipy.sparse

from benchmarks.harness import run_benchmark
from tests.mpi_jobs import TRAIN, Job, run_job
from wgc_mpi import prepare_arrays
from wgc_mpi.sizes import parse_size


def write_inputs(folder, scale):
    rng = np.random.default_rng(0)

    def dense(rows, width):
        X = rng.standard_normal((max(int(rows * scale), 200), width))
        return X, 1.0 * (X[:, :5].sum(axis=1) + rng.logistic(size=len(X)) > 0)

    X, y = dense(500_000, 100)
    np.save(folder / "X.npy", X)
    np.save(folder / "y.npy", y)
    prepare_arrays(X, y, folder / "tall")
    prepare_arrays(*dense(12_000, max(int(2000 * scale), 20)), folder / "wide")
    X, y = dense(40_000, max(int(150 * scale), 20))
    prepare_arrays(X, (X[:, :10] + rng.gumbel(size=(len(X), 10))).argmax(1), folder / "classes")

    X, y = dense(1_500_000, 12)
    columns = {f"x{i}": X[:, i].round(4) for i in range(12)} | {"y": y}
    for name, levels in (("a", 5), ("b", 20), ("c", 50)):
        columns[name] = np.array([f"level{i}" for i in range(levels)])[
            rng.integers(levels, size=len(y))
        ]
    pyarrow.csv.write_csv(pa.table(columns), folder / "table.csv")
    columns["user"] = np.char.add("u", (rng.zipf(1.2, len(y)) % max(len(y) // 5, 9)).astype(str))
    pyarrow.parquet.write_table(pa.table(columns), folder / "users.parquet", row_group_size=62_500)

    rows, width = max(int(200_000 * scale), 200), max(int(1_000_000 * scale), 100)
    words = np.sort(rng.integers(width // 40, size=(rows, 40)) + width // 40 * np.arange(40))
    X = scipy.sparse.csr_array((np.ones(words.size), words.ravel(), 40 * np.arange(rows + 1)))
    prepare_arrays(X, y := rng.integers(2, size=rows), folder / "sparse")
    with (folder / "words.svm").open("w") as file:
        file.writelines(
            f"{c} {':1 '.join(map(str, w))}:1\n"
            for c, w in zip(y, (words + 1).tolist(), strict=True)
        )


JOBS = {
    "Dense shards, 500000 x 100": "tall",
    "The same as .npy": "X.npy --labels y.npy",
    "The shards, sampled": "tall --rho 2",
    "The .npy, prepared and sampled": "X.npy --labels y.npy --rho 2",
    "Dense shards, 12000 x 2000": "wide",
    "The same with robust errors": "wide --standard-errors robust",
    "The same with a search": "wide --l2 0.1,0.01 --folds 3",
    "Softmax, 10 classes x 150": "classes --loss softmax",
    "CSV, 1500000 x 15": "table.csv --target y",
    "Parquet, with a column of users": "users.parquet --target y",
    "Sparse shards, a million features": "sparse",
    "The same as LIBSVM text": "words.svm",
}


def compare(folder, name, arguments):
    flags = ("--l2", 0.01, "--stragglers", 1, "--threads", 1, "--max-iter", 20, *arguments.split())
    plan = run_job(None, *TRAIN, *flags, "--dry-run", "--workers", 4, cwd=folder, check=True).output
    sizes = re.findall(r"(?:takes|of which) ([\d.]+ \w+)", plan)
    server, worker, *mapped = (parse_size(size) / 1e6 for size in sizes)
    with Job(5, *TRAIN, *flags, "--out", "run", "--overwrite", cwd=folder) as job:
        peaks = job.wait_and_weigh(1800)
        job.check()
    first, fullest = peaks.pop(0, 1) / 1e6, max(peaks.values(), default=1) / 1e6
    return {
        "job": name,
        "rank 0 MB": first,
        "rank 0, plan / peak": server / first,
        "worker MB": fullest,
        "worker, plan / peak": (worker - sum(mapped)) / fullest,
    }


def measure(args):
    write_inputs(args.scratch, 0.002 if args.quick else 1)
    jobs = list(JOBS.items())[:: 4 if args.quick else 1]
    return {"memory": [compare(args.scratch, name, job) for name, job in jobs]}


if __name__ == "__main__":
    run_benchmark("memory_plan", __doc__, measure)
