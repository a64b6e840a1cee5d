"""Time and peak private memory: `prepare` on 4 GB sorted by class and on a tenth, then `train`.

`prepare` has 2 ranks and `train` 4 workers with s = 1. Memory is sampled every 10 ms.
"""

import os
import shutil

import h5py
import numpy as np

from benchmarks.harness import run_benchmark
from tests.mpi_jobs import PREPARE, TRAIN, Job

WIDTH, SLAB = 100, 2000


def write_input(folder, kind, size):
    """A file of about `size` bytes, with class 0 first, and the flags to read it."""
    rng = np.random.default_rng(0)
    if kind == "npy":
        slabs = 2 * round(size / (8 * WIDTH * SLAB) / 2)
        with (folder / "input").open("wb") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": (slabs * SLAB, WIDTH)}
            np.lib.format.write_array_header_1_0(file, header)
            for _ in range(slabs):
                rng.random((SLAB, WIDTH)).tofile(file)
        np.save(folder / "y.npy", np.repeat([0, 1], slabs * SLAB // 2))
        return "--labels", folder / "y.npy"
    # Formatting is slow, so each class repeats one slab of lines.
    lines = [",".join(f"{value:.9f}" for value in row) for row in rng.random((SLAB, WIDTH))]
    with (folder / "input").open("w") as file:
        file.write("".join(f"x{i}," for i in range(WIDTH)) + "y\n")
        for label in (0, 1):
            slab = "".join(f"{line},{label}\n" for line in lines)
            file.writelines(slab for _ in range(round(size / len(slab) / 2)))
    return "--target", "y"


def worst_imbalance(dataset):
    """How far from half any shard's share of class 1 is. Without a global shuffle: 0.5."""
    shares = []
    for path in dataset.glob("train-*.h5"):
        with h5py.File(path) as shard:
            shares.append(shard["y"][()].mean())
    return float(np.abs(np.array(shares) - 0.5).max())


def prepare_row(folder, kind, size):
    shutil.rmtree(folder / "set", ignore_errors=True)
    flags = write_input(folder, kind, size)
    os.sync()  # or `prepare` would wait for the writing of its input
    with Job(2, *PREPARE, folder / "input", *flags, "--out", folder / "set") as job:
        peaks = job.wait_and_weigh(3600)
        job.check()
    gigabytes = (folder / "input").stat().st_size / 1e9
    (folder / "input").unlink()
    return {
        "input": kind,
        "GB": gigabytes,
        "seconds": job.seconds,
        "MB a rank": max(peaks.values()) / 1e6,
        "worst class imbalance": worst_imbalance(folder / "set"),
    }


def train_row(folder, size):
    flags = ("--stragglers", 1, "--tol", 0, "--max-iter", 15, "--overwrite")
    with Job(5, *TRAIN, folder / "set", *flags, "--out", folder / "run") as job:
        peaks = job.wait_and_weigh(3600)
        job.check()
    held, worker = size / 2, max(peak for rank, peak in peaks.items() if rank)
    return {
        "dataset MB": size / 1e6,
        "rank 0 MB": peaks[0] / 1e6,
        "a worker's partitions MB": held / 1e6,
        "worker MB": worker / 1e6,
        "1.2 x partitions + 100": 1.2 * held / 1e6 + 100,
    }


def measure(args):
    prepared, trained = [], []
    for kind in ("npy", "csv"):
        rows = []
        for size in (5e6,) if args.quick else (4e8, 4e9):
            rows.append(prepare_row(args.scratch, kind, size))
            if kind == "npy":
                trained.append(train_row(args.scratch, rows[-1]["GB"] * 1e9))
        prepared += [
            row | {"time / a tenth's": row["seconds"] / rows[0]["seconds"]} for row in rows
        ]
    return {"prepare": prepared, "train": trained}


if __name__ == "__main__":
    run_benchmark("memory", __doc__, measure)
